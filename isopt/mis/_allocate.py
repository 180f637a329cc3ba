"""How many draws each proposal should make."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.box import Box
from isopt._core.checks import as_count, as_key, as_real
from isopt._core.control import always, compiled, is_concrete
from isopt._core.entry import public
from isopt._core.function import Function, stage_scalar
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, epsilon, finite_or, real_dtype, safe_divide
from isopt._core.status import warn_unless_ok
from isopt._sampling.standard import as_log_z
from isopt._sampling.weighted import Weighted, stage_values
from isopt._weights.estimators import norm
from isopt.mis._design import Design, as_bank
from isopt.mis._draws import MAX_COUNT, draw, expect, whole_counts
from isopt.proposals._defensive import floor_weights

_DEFENSIVE_SHARE = 0.05  # spread equally, since a pilot may not see what a proposal guards against


@compiled("total", "minimum", is_brief=always)
def _allocate(sd: Array, total: int, minimum: int) -> Array:
    sd = jnp.maximum(finite_or(jax.lax.stop_gradient(sd), 0), 0)
    sd = jnp.where(sd.max() > 0, safe_divide(sd, sd.max()), 1)

    def counts_at(reach: Array) -> Array:
        """A further draw lowers the variance by σ² / (n(n + 1)). Take all that give 1 / reach² or more."""
        return jnp.maximum(jnp.floor(0.5 + jnp.hypot(0.5, reach * sd)), minimum)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        fits = counts_at(middle).sum() <= total * (1 - 8 * epsilon())
        return jnp.where(fits, middle, bracket[0]), jnp.where(fits, bracket[1], middle)

    def add_one(counts: Array) -> Array:
        sizes = counts.astype(real_dtype())
        return counts.at[(sd**2 / (sizes * (sizes + 1))).argmax()].add(1)

    reach, _ = jax.lax.fori_loop(0, 50, halve, (jnp.zeros(()), jnp.asarray(total, real_dtype())))
    start = counts_at(reach).astype(jnp.int32)
    return jax.lax.while_loop(lambda counts: counts.sum() < total, add_one, start)


def _as_total(num_samples: Any, minimum: Any, size: int) -> tuple[int, int]:
    total, minimum = as_count("num_samples", num_samples, maximum=MAX_COUNT), as_count("minimum", minimum)
    if total < minimum * size:
        raise ValueError(
            f"num_samples must allow {minimum} draws from each of {size} proposals, but is {total:,}."
        )
    return total, minimum


@public
def allocate(sd: Any, num_samples: int, *, minimum: int = 2) -> Array:
    """The whole numbers n_k, summing to `num_samples`, that minimise Σ σ_k² / n_k.

    They are nearly proportional to σ_k, as Neyman's are, but are exactly optimal, which rounding is not.

    Args:
        sd: The standard deviations σ_k, such as `details["sd"]` of an estimate from `pool`.
        num_samples: The total.
        minimum: The fewest draws from any proposal. An error bar needs two.

    Examples:
        >>> import isopt
        >>> isopt.mis.allocate([3.0, 1.0, 0.0], 102).tolist()
        [75, 25, 2]

    References:
        Wright (2012), The equivalence of Neyman optimum allocation for sampling and equal
        proportions for apportioning the U.S. House of Representatives.
    """
    sd = as_real("sd", sd)
    if sd.ndim != 1 or sd.size == 0:
        raise ValueError(f"sd must have one entry for each proposal, but has shape {sd.shape}.")
    if is_concrete(sd) and not np.all(np.isfinite(host := np.asarray(sd)) & (host >= 0)):
        raise ValueError(f"sd must be finite and not negative, but got {sd}.")
    return _allocate(sd, *_as_total(num_samples, minimum, sd.size))


@compiled("output", "count", "rounds", "total", "minimum", is_brief=always)
def _tune(
    key: Array,
    design: Design,
    weighted: Weighted,
    f: Function | None,
    log_z: Array | None,
    output: Layout,
    count: int,
    rounds: int,
    total: int,
    minimum: int,
) -> tuple[Array, Array]:
    weighted, f, log_z = jax.lax.stop_gradient((weighted, f, log_z))
    size = len(design.bank.logits)

    def trial(shares: Array, key: Array) -> tuple[Array, Any]:
        counts = 2 + whole_counts(shares, count - 2 * size)
        result = expect(draw(key, design, weighted, counts, count)[0], f, output, log_z)
        assert result.details is not None
        sd = finite_or(result.details["sd"], 0)
        error = jnp.where(result.ok, norm(sd / jnp.sqrt(counts)), jnp.inf)
        moved = floor_weights(sd, _DEFENSIVE_SHARE)  # Neyman's allocation
        return moved, (shares, error, result.status)

    tried: tuple[Array, Array, Array]
    _, tried = jax.lax.scan(trial, jnp.full(size, 1 / size), jax.random.split(key, rounds))
    shares, errors, statuses = tried
    # The weights move with the counts, so a round need not improve on the last.
    best = errors.argmin()
    return _allocate(shares[best], total, minimum), statuses[best]


@public
def tune(
    key: Array,
    log_density: Callable[..., Any],
    proposals: Any,
    num_samples: int,
    f: Callable[..., Any] | None = None,
    *,
    log_z: Any = None,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    heuristic: str = "balance",
    power: float = 2.0,
    cutoff: float = 0.1,
    strata: Callable[..., Any] | None = None,
    num_pilot: int = 4096,
    num_rounds: int = 5,
    minimum: int = 2,
) -> Array:
    """Cochran–Neyman counts for scheme N3, from pilot runs.

    Starting from equal counts, each round measures the σ_k and sets n_k ∝ σ_k, with 5% of the draws
    spread equally. It returns the allocation that measured the least variance, summed over the outputs.
    Use it with a fresh key. Outside `jit`, it warns if no round was `ok`, and returns equal counts.

    Args:
        key: A JAX random key.
        log_density: As in `estimate`.
        proposals: As in `estimate`.
        num_samples: The total to share out.
        f: As in `estimate`. One that returns `()` tunes for log Z.
        log_z: As in `estimate`.
        args: As in `estimate`.
        lower: As in `estimate`.
        upper: As in `estimate`.
        heuristic: See `weights`.
        power: See `weights`.
        cutoff: See `weights`.
        strata: See `sample`.
        num_pilot: The draws in each round.
        num_rounds: The number of rounds.
        minimum: As in `allocate`.

    Examples:
        >>> import jax, isopt
        >>> strata = [isopt.proposals.uniform(0.0, 1.0), isopt.proposals.uniform(1.0, 3.0)]  # σ as 1 to 4
        >>> isopt.mis.tune(jax.random.key(0), lambda x: 0.0, strata, 20, lower=0, upper=3, log_z=0).tolist()
        [4, 16]

    References:
        Cochran (1977), Sampling techniques, section 5.5.
    """
    bank, shares = as_bank(proposals, None)
    design = Design.of(bank, "N3", heuristic, power, cutoff, strata, args)
    sizes = (
        as_count("num_pilot", num_pilot, 3 * len(shares), MAX_COUNT),
        as_count("num_rounds", num_rounds, 2, 1000),
        *_as_total(num_samples, minimum, len(shares)),
    )
    weighted = Weighted(stage_scalar(log_density, bank.layout, args), None, Box.of(bank.layout, lower, upper))
    values, output = stage_values(f, bank.layout, args)
    counts, status = _tune(as_key(key), design, weighted, values, as_log_z(log_z), output, *sizes)
    warn_unless_ok(status)
    return counts
