"""Exact numbers of draws from several proposals, kept in memory."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.box import Box
from isopt._core.checks import as_count, as_key
from isopt._core.control import compiled, is_concrete
from isopt._core.entry import public
from isopt._core.function import Function, stage_scalar
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, pytree, static
from isopt._core.result import Estimate
from isopt._core.status import warn_unless_ok
from isopt._sampling.draws import WeightedDraws
from isopt._sampling.standard import Guarded, as_log_z, values_where_weighted
from isopt._sampling.weighted import Weighted, stage_values
from isopt._weights.estimators import weight_status
from isopt.mis._audit import Missed, blind_spots, gaps, matters, verdict
from isopt.mis._design import Design, as_bank
from isopt.mis._strata import stratified

MAX_COUNT = 2**30
_BRIEF_COUNT = 2**17


@pytree
class Draws(WeightedDraws):
    """`isopt.WeightedDraws` that know which proposal made each. Any run of them is a fair mix.

    Attributes:
        sources: The index of the proposal that made each draw, shape `(N,)`.

    Examples:
        >>> import jax, numpy as np, isopt
        >>> proposals = [isopt.proposals.normal(-1.0), isopt.proposals.normal(1.0)]
        >>> draws = isopt.mis.sample(jax.random.key(0), lambda x: -0.5 * x**2, proposals, [70, 30])
        >>> np.bincount(draws.sources).tolist()
        [70, 30]
    """

    sources: Array = dataclasses.field(kw_only=True)
    _missed: tuple[Missed, ...] = dataclasses.field(kw_only=True, repr=False)
    _num_probes: Array = dataclasses.field(kw_only=True, repr=False)
    _num_sources: int = static(kw_only=True, repr=False)
    _sweep: int | None = static(kw_only=True, repr=False)

    @public
    def expect(
        self, f: Callable[..., Any] | None = None, *, args: tuple[Any, ...] = (), log_z: Any = None
    ) -> Estimate:
        """E[f(x, *args)], with the error of the scheme that made the draws.

        It is self-normalised unless `log_z` is given. Its `details` are those of `pool`.
        """
        return expect(self, *stage_values(f, self._layout, args), as_log_z(log_z))._warn()


@compiled("output", is_brief=lambda draws, *_: draws.log_weights.size < _BRIEF_COUNT)
def expect(draws: Draws, f: Function | None, output: Layout, log_z: Array | None) -> Estimate:
    parts = [Missed(draws._layout.to_rows(draws.points), draws.log_weights), *draws._missed]
    x, log_weights = (jnp.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    edges = list(itertools.accumulate(part.log_weights.size for part in parts))
    rows, *audited = jnp.split(values_where_weighted(f, x, log_weights), edges[:-1], axis=1)
    result = stratified(
        draws.log_weights, rows, output, draws.sources, draws._num_sources, log_z, sweep=draws._sweep
    )
    has_gap, *is_blind = (
        matters(missed.log_weights, values, result, output, log_z)
        for missed, values in zip(draws._missed, audited, strict=True)
    )
    return dataclasses.replace(
        result,
        status=verdict(result.status, has_gap, is_blind[0] if is_blind else False),
        num_evaluations=result.num_evaluations + draws._num_probes,
    )


def whole_counts(shares: Any, total: int) -> Any:
    """Whole numbers in proportion to the shares. A positive share gets at least one draw."""
    xp: Any = np if is_concrete(shares) else jnp
    shares = np.asarray(shares, np.float64) if xp is np else jax.lax.stop_gradient(shares)
    sums, needed = xp.cumsum(shares), xp.cumsum(shares > 0)
    edges = xp.where(sums == sums[-1], total, xp.round(sums / sums[-1] * total).astype(np.int32))
    spare = xp.maximum.accumulate(xp.clip(edges - needed, 0, total - needed[-1]))
    return xp.diff(spare + needed, prepend=0).astype(np.int32)


def _interleaved(key: Array, count: int) -> Array:
    """A permutation whose every run is spread evenly: steps of the golden ratio, from a random start."""
    stride = next(s for s in itertools.count(round(0.618034 * count)) if math.gcd(s, count) == 1)
    side = math.isqrt(count) + 1
    # Two short tables, since the products overflow 32 bits.
    low, high = (
        (np.arange(side) * (step % count) % count).astype(np.int32) for step in (stride, stride * side)
    )
    start = jax.random.randint(key, (), 0, count, jnp.int32)
    return (((start + high) % count)[:, None] + low).ravel()[:count] % count


@compiled("count", is_brief=lambda *inputs: inputs[-1] < _BRIEF_COUNT)
def draw(key: Array, design: Design, weighted: Weighted, counts: Array, count: int) -> tuple[Draws, Array]:
    """`sample` without its checks and its warning."""
    design, (order_key, key) = design.with_shares(counts), jax.random.split(key)
    if design.is_stratified:
        order = jnp.searchsorted(jnp.cumsum(counts), _interleaved(order_key, count), side="right")
    else:
        edges = jnp.cumsum(counts) // max(count // design.sweep, 1)
        order = design.order(
            order_key, count, jnp.searchsorted(edges, jnp.arange(design.sweep), side="right")
        )
    sources = order.ravel()[:count].astype(jnp.int32)
    x = design.place(key, sources)
    weighing = design.weigh(x, order, count)
    log_balance_weights, points = weighted(x, weighing.log_mixture, key)
    log_weights = log_balance_weights + (weighing.log_mixture - weighing.log_denominator)

    probed, num_probes = gaps(design, jax.lax.stop_gradient(weighted), x, weighing.log_mixture, key)
    blind = () if design.is_safe else (blind_spots(x, log_balance_weights, weighing.blind),)
    # Given its sources, one sweep of R2 is a stratified sample. N2's terms are uncorrelated.
    is_stratified = design.is_stratified or (design.scheme == "R2" and design.sweep == count)
    draws = Draws(
        design.layout.unravel(points),
        log_weights,
        sources=sources,
        _missed=jax.lax.stop_gradient((probed, *blind)),
        _num_probes=num_probes,
        _num_sources=counts.size,
        _sweep=None if is_stratified else design.sweep if design.scheme == "R2" else 1,
    )
    return draws, weight_status(log_weights)


def _as_counts(num_samples: Any, shares: Any, has_shares: bool) -> tuple[Any, int]:
    size = len(shares)
    if not isinstance(num_samples, list | tuple) and np.ndim(num_samples) == 0:
        count = as_count("num_samples", num_samples, maximum=MAX_COUNT)
        if count < (needed := np.count_nonzero(shares) if is_concrete(shares) else size):
            raise ValueError(
                f"num_samples must allow a draw from each of {needed} proposals, but is {count}."
            )
        return whole_counts(shares, count), count
    if has_shares:
        raise ValueError("Give either a count for each proposal, or a total and shares, but not both.")
    if not is_concrete(num_samples):
        raise TypeError(
            "Traced counts cannot fix a shape. Give their total as num_samples, and them as shares."
        )
    if len(num_samples) != size:
        raise ValueError(
            f"num_samples must have a count for each of {size} proposals, but has {len(num_samples)}."
        )
    given = num_samples if isinstance(num_samples, list | tuple) else np.asarray(num_samples)
    counts = [as_count("num_samples", each, 0) for each in given]
    count = as_count("The sum of num_samples", sum(counts), maximum=MAX_COUNT)
    return np.array(counts, np.int32), count


@public
def sample(
    key: Array,
    log_density: Callable[..., Any],
    proposals: Any,
    num_samples: Any,
    *,
    shares: Any = None,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    scheme: str = "N3",
    heuristic: str = "balance",
    power: float = 2.0,
    cutoff: float = 0.1,
    strata: Callable[..., Any] | None = None,
) -> Draws:
    """Independent draws from several proposals, with weights that make mean(w f) unbiased for ∫fπ.

    N schemes make exactly n_k draws from q_k; R schemes pick each source at random, with
    probability n_k / N. A sweep is the shortest run that holds the counts' proportions.

    | scheme | the weight divides by |
    |---|---|
    | N1, R1 | the density of the draw's own proposal |
    | N2 | the mixture of the sweep's remaining sources, which come in random order |
    | R2 | the mixture of the sweep's sources |
    | N3, R3 | the mixture Σ n_k q_k / N; or, with another heuristic, q_k n_k / (N ω_k) |

    Args:
        key: A JAX random key.
        log_density: The target at one point, as `log_density(x, *args)`. It may be unnormalised.
        proposals: A list of proposals, or a mixture. They are held fixed in derivatives.
        num_samples: The total number of draws, or a list with the number from each proposal.
        shares: How to split a total; they may be traced. By default equally, or by a mixture's weights.
        args: Further arguments of `log_density` and `strata`.
        lower: Lower bounds of the target, broadcastable to the point.
        upper: Upper bounds.
        scheme: A name from the table.
        heuristic: For N3 and R3: see `weights`.
        power: See `weights`.
        cutoff: See `weights`.
        strata: For the stratified heuristic, `strata(x, *args)`: the index of the proposal that owns x.

    Examples:
        >>> import jax, isopt
        >>> proposals = [isopt.proposals.normal(0.0), isopt.proposals.normal(5.0)]
        >>> target = isopt.proposals.mixture(proposals, [0.9, 0.1]).log_prob
        >>> draws = isopt.mis.sample(jax.random.key(0), target, proposals, [900, 100])
        >>> bool(abs(draws.log_weights).max() < 1e-5)
        True

    References:
        Elvira, Martino, Luengo and Bugallo (2019), Generalized multiple importance sampling.
    """
    key, has_shares = as_key(key), shares is not None
    bank, shares = as_bank(proposals, shares)
    design = Design.of(bank, scheme, heuristic, power, cutoff, strata, args)
    counts, count = _as_counts(num_samples, shares, has_shares)
    if design.has_sweeps:
        if is_concrete(counts) and np.ndim(num_samples) == 0 and np.ptp(shares) == 0 and np.ptp(counts):
            raise ValueError(
                f"Scheme {scheme} draws in sweeps, so num_samples must be a multiple of the "
                f"{len(counts)} proposals, but is {count:,}."
            )
        design = dataclasses.replace(design, sweep=count // (math.gcd(*counts) if is_concrete(counts) else 1))
    density = Guarded.of(stage_scalar(log_density, bank.layout, args))
    draws, status = draw(
        key, design, Weighted(density, None, Box.of(bank.layout, lower, upper)), counts, count
    )
    warn_unless_ok(status)
    return draws
