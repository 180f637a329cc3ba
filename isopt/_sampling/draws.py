"""Weighted draws, kept in memory."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.checks import as_count, as_key, as_real
from isopt._core.control import compiled, is_concrete
from isopt._core.entry import public
from isopt._core.function import Function, stage_scalar
from isopt._core.harmless import harmless_points
from isopt._core.invalid import clean
from isopt._core.layout import Layout
from isopt._core.logs import with_offset
from isopt._core.pytrees import PyTree, finite_or, pytree, safe_divide, static, take
from isopt._core.result import Estimate
from isopt._core.status import warn_unless_ok
from isopt._sampling.source import REPLICATES, sobol_draws
from isopt._sampling.weighted import stage_values
from isopt._weights.estimators import (
    is_small,
    is_tiny,
    norm,
    relative_weights,
    self_normalised,
    weight_status,
    with_rounding,
    with_unseen,
)
from isopt._weights.inputs import Weighted, as_weighted
from isopt._weights.replicates import replicate_error
from isopt._weights.resample import resample
from isopt.proposals._base import Proposal
from isopt.proposals._foreign import as_proposal


@pytree
class WeightedDraws:
    """Draws from a proposal, with the log weights that turn them into draws from the target.

    Attributes:
        points: The draws, on axis 0 of every leaf. A DataFrame, a Dataset or a DataTree serves too.
        log_weights: log π − log q, shape `(N,)`.
        replicates: For Sobol points, the number of independent, adjacent blocks. Otherwise None.

    Examples:
        >>> import jax, isopt
        >>> proposal = isopt.proposals.normal(0.0, 2.0)
        >>> draws = isopt.sample(jax.random.key(0), lambda x: -0.5 * (x - 1) ** 2, proposal, 100_000)
        >>> round(float(draws.quantile(0.5)), 1)
        1.0
    """

    points: PyTree
    log_weights: Array
    replicates: int | None = static(default=None)

    @property
    def _layout(self) -> Layout:
        return Layout.of(self.points, batch_axes=1, keep_integers=True)

    def _parsed(self, exact: bool = False) -> Weighted:
        """A user may have built these draws from any containers."""
        return as_weighted(self.log_weights, self.points, names=("log_weights", "points"), exact=exact)

    def _plain(self) -> "WeightedDraws":
        """The same draws as arrays that compiled code can take. log Z and the chains are lost."""
        parsed = self._parsed()
        return WeightedDraws(parsed.values, parsed.log_weights, self.replicates)

    @public
    def expect(self, f: Callable[..., Any] | None = None, *, args: tuple[Any, ...] = ()) -> Estimate:
        """The self-normalised estimate Σ w̄ f(x, *args), and log Z. `f` defaults to the identity."""
        parsed = self._parsed()
        draws = WeightedDraws(parsed.values, parsed.log_weights, self.replicates)
        result = _expect(draws, *stage_values(f, draws._layout, args), parsed.num_chains)
        return with_offset(result, parsed.offset)._warn()

    @public
    def quantile(self, q: Any) -> PyTree:
        """For each coordinate, the least draw with a share `q` of the weight at or below it.

        The axes of `q` come first in every leaf.
        """
        q = as_real("q", q)
        if is_concrete(q) and not np.all((q >= 0) & (q <= 1)):
            raise ValueError(f"q must lie between 0 and 1, but got {q}.")
        quantiles, status = _quantile(self._plain(), q)
        warn_unless_ok(status)
        return quantiles

    @public
    def resample(self, key: Array, num_samples: int, *, method: str = "systematic") -> PyTree:
        """Equally weighted points, in random order. `method` is that of `isopt.resample`."""
        key, order_key = jax.random.split(as_key(key))
        parsed = self._parsed()
        indices = jax.random.permutation(
            order_key, resample(key, parsed.log_weights, num_samples, method=method)
        )

        def pick(leaf: Array) -> Array:  # under jit, a failed draw has index −1, and becomes NaN
            return jnp.take(leaf, jnp.where(indices < 0, len(leaf), indices), axis=0)

        return jax.tree.map(pick, parsed.values)


def _is_brief(draws: WeightedDraws, f: Function | None, *_: object) -> bool:
    return is_small(draws) and (f is None or f.program.work * draws.log_weights.size < 1e8)


def _is_trivial(draws: WeightedDraws, f: Function | None, *_: object) -> bool:
    return is_tiny(draws) and (f is None or f.program.work * draws.log_weights.size < 1e6)


@compiled("output", "num_chains", is_brief=_is_brief, is_trivial=_is_trivial)
def _expect(draws: WeightedDraws, f: Function | None, output: Layout, num_chains: int | None) -> Estimate:
    x = draws._layout.to_rows(draws.points)
    if f is not None:  # f may have NaN derivatives where the weight is zero
        x = harmless_points(x, draws.log_weights != -jnp.inf, draws.log_weights)
    rows = x if f is None else f(x)
    result = self_normalised(draws.log_weights, output.unravel(rows), False, num_chains)
    if draws.replicates is None:
        return result
    count, mean = draws.replicates, output.ravel(result.value)
    log_weights, rows, _ = clean(draws.log_weights, rows)
    weights = relative_weights(log_weights)[0]
    weights = safe_divide(weights, weights.sum())
    terms = jnp.vstack([weights - 1 / weights.size, weights * (rows - mean[:, None])])
    stderr = replicate_error(terms.reshape(len(terms), count, -1).sum(2))
    stderr = jnp.maximum(stderr, norm(terms) / weights.size**0.5)  # a typical draw's worth
    assert result.log_z is not None and result.ess is not None
    stderr = with_rounding(stderr, jnp.append(1 + jnp.abs(result.log_z), mean))
    stderr = jnp.where(result.ess > 0, stderr.at[1:].set(with_unseen(stderr[1:], rows, result.ess)), jnp.inf)
    return dataclasses.replace(
        result, stderr=output.unravel_errors(stderr[1:]), log_z_stderr=stderr[0], dof=jnp.asarray(count - 1.0)
    )


@compiled(is_brief=is_small, is_trivial=is_tiny)
def _quantile(draws: WeightedDraws, q: Array) -> tuple[PyTree, Array]:
    layout, status = Layout.of(draws.points, batch_axes=1), weight_status(draws.log_weights)
    weights = relative_weights(finite_or(draws.log_weights, -jnp.inf))[0]

    def of_row(row: Array) -> Array:
        row, ordered = take((row, weights), jnp.argsort(jnp.where(weights > 0, row, jnp.inf)))
        below = jax.lax.associative_scan(jnp.add, ordered)  # pairwise, so float32 does not drift
        return row[jnp.minimum(jnp.searchsorted(below, q * below[-1]), (weights > 0).sum() - 1)]

    rows = jax.lax.map(of_row, layout.to_rows(draws.points))
    return layout.unravel(jnp.where(status == 0, rows, jnp.nan)), status


@compiled("count", "sobol")
def _sample(
    key: Array, target: Function, proposal: Proposal, count: int, sobol: bool
) -> tuple[WeightedDraws, Array]:
    x, log_q = sobol_draws(key, proposal, count, REPLICATES) if sobol else proposal._draw(key, count)
    log_weights = target(x) - log_q
    draws = WeightedDraws(proposal.layout.unravel(x), log_weights, REPLICATES if sobol else None)
    return draws, weight_status(log_weights)


@public
def sample(
    key: Array,
    log_density: Callable[..., Any],
    proposal: Any,
    num_samples: int,
    *,
    args: tuple[Any, ...] = (),
    sobol: bool = False,
) -> WeightedDraws:
    """Draw from a proposal, and weight each draw by w = π/q.

    Args:
        key: A JAX random key.
        log_density: The target at one point, as `log_density(x, *args)`. It may be unnormalised.
        proposal: Any proposal, such as one from `isopt.fit`. It is held fixed in derivatives.
        num_samples: How many draws. All are kept in memory; `isopt.estimate` keeps none.
        args: Further arguments of `log_density`.
        sobol: Use 16 scramblings of Sobol points. They are more accurate, but a slice of them is
            no random sample, and only `expect` gives their error. `num_samples` must be a power of two.

    Examples:
        >>> import jax, isopt
        >>> proposal = isopt.proposals.student_t(4, 0.0)
        >>> draws = isopt.sample(jax.random.key(0), lambda x: -0.5 * x**2, proposal, 100_000)
        >>> round(float(draws.expect(lambda x: x**2).value), 1)
        1.0

    References:
        Owen (2013), Monte Carlo theory, methods and examples, section 9.2.
    """
    proposal, count = as_proposal(proposal), as_count("num_samples", num_samples, maximum=2**31 - 1)
    if sobol and proposal.unit_dim is None:
        raise ValueError("sobol=True needs a proposal with from_unit. Use independent draws.")
    if sobol and (count < REPLICATES or count & (count - 1)):
        raise ValueError(
            f"With sobol=True, num_samples must be a power of two from {REPLICATES}, but got {count:,}."
        )
    target = stage_scalar(log_density, proposal.layout, args)
    fixed = proposal if is_concrete(proposal) else jax.lax.stop_gradient(proposal)
    draws, status = _sample(as_key(key), target, fixed, count, sobol)
    warn_unless_ok(status)
    return draws
