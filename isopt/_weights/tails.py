"""How heavy a tail is, and whether an error bar survives it."""

import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.pytrees import real_dtype, safe_divide, tiny
from isopt._core.status import Status, first_failure
from isopt._core.sums import Sums

MIN_TAIL = 5  # exceedances that a Pareto fit needs
_MAX_STREAMED_TAIL = 192
MIN_ESS = 20
_MIN_HITS = 5


def tail_length(num_samples: int) -> int:
    """⌈min(N/5, 3√N)⌉, as in Pareto-smoothed importance sampling."""
    return min(math.ceil(min(num_samples / 5, 3 * math.sqrt(num_samples))), num_samples - 1)


def fit_pareto(excess: Array) -> tuple[Array, Array]:
    """The shape k and the scale of a generalised Pareto, from excesses in falling order.

    Zhang and Stephens (2009), with k shrunk toward 0.5 as in Vehtari et al. (2024). Ties with the
    threshold, whose excess is 0, are left out.
    """
    count = jnp.maximum((excess > 0).sum(), 1)
    largest = jnp.maximum(excess[0], tiny())
    excess = excess / largest
    quartile = jnp.maximum(excess[count - jnp.maximum((count + 2) // 4, 1)], math.sqrt(tiny()))
    nodes = 30 + math.isqrt(excess.size)
    steps = (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))).astype(real_dtype())
    thetas = 1 + steps / (3 * quartile)

    def shape_and_scale(theta: Array) -> tuple[Array, Array]:
        theta = jnp.where(theta == 0, 1e-6, theta)
        k = jnp.log1p(-theta[..., None] * excess).sum(-1) / count
        return k, jnp.maximum(-k / theta, tiny())

    shapes, scales = shape_and_scale(thetas)
    k, scale = shape_and_scale((jax.nn.softmax(-count * (jnp.log(scales) + shapes)) * thetas).sum())
    return (count * k + 5) / (count + 10), scale * largest


def tail_index(top: Array) -> Array:
    """The Pareto k of the largest values, in falling order and ending with the threshold."""
    if top.size < 2:
        return jnp.zeros(())
    excess = top[:-1] - top[-1]
    count = (excess > 0).sum()
    # Too few excesses for a fit: Hill's estimate gives 0 for a flat tail, and inf for a lone spike.
    hill = jnp.where(excess > 0, jnp.log(top[:-1]) - jnp.log(top[-1]), 0).sum() / jnp.maximum(count, 1)
    return jnp.where(count >= MIN_TAIL, fit_pareto(excess)[0], hill)


def _spacings(top: Array) -> Array:
    """Rank × log spacing, which for a power tail of index k has mean k at every rank."""
    logs = jnp.log(jnp.maximum(top, tiny()))
    return jnp.where(top[1:] > 0, jnp.arange(1, top.size) * (logs[:-1] - logs[1:]), 0)


def _is_power_tail(spacings: Array) -> Array:
    """Whether most stretches of ranks show one: one step between two levels is no tail."""
    groups = min(5, spacings.size)
    means = spacings[: spacings.size // groups * groups].reshape(groups, -1).mean(1)
    return (means > 0.3).sum() > groups // 2


def hill_index(top: Array) -> Array:
    """Hill's (1975) tail index of the largest values, in falling order, or 0 if they are no power tail."""
    spacings = _spacings(top)
    return jnp.where(_is_power_tail(spacings), spacings.mean(), 0)


def carries_mass(top: Array) -> Array:
    """Whether the tail, or its very top, is heavy relative to its level. Nearly constant weights' is not."""
    spacings = _spacings(top)
    return _is_power_tail(spacings) | (spacings[:16].mean() > 0.6)


class Diagnosis(NamedTuple):
    status: Array
    ess: Array
    pareto_k: Array


def largest(terms: Array, count: int) -> Array:
    """The largest values of each row in falling order, relative to the first."""
    relative = safe_divide(terms, terms.max(-1, keepdims=True))
    # XLA has a fast top-k for float32 alone, and falls back on a full sort if later slices merge into it.
    top = jax.lax.optimization_barrier(jax.lax.top_k(relative.astype(jnp.float32), count)[0])
    return top.astype(terms.dtype)


def diagnose(
    peaks: Array,
    squares: Array,
    total: Array,
    *,
    num_samples: ArrayLike,
    num_invalid: Array,
    tail: int,
    no_hits: ArrayLike = False,
    judge_weights: bool = True,
) -> Diagnosis:
    """Judge an importance-sampling estimate by the terms that it averages.

    Args:
        peaks: `(1 + outputs, n)`: weights, then absolute weighted values, among them the largest.
        squares: `(1 + outputs,)`: the sums of squares of all terms, on the scale of `peaks`.
        total: The sum of all weights, on that scale.
        num_samples: The number of draws.
        num_invalid: The number of draws that were not finite.
        tail: How many of the largest terms to fit.
        no_hits: Whether every value was zero.
        judge_weights: False if only the weighted values matter, as when Z is known.
    """
    chex.assert_rank([peaks, squares, total], [2, 1, 0])
    chex.assert_equal_shape_prefix([peaks, squares], 1)
    peaks, squares, total = jax.lax.stop_gradient((peaks, squares, total))
    ess = safe_divide(total**2, squares[0])
    judged = slice(0 if judge_weights else 1, None)
    top = largest(peaks[judged], tail + 1)
    k = jax.vmap(tail_index)(top)
    heavy = jnp.zeros((), bool)
    if tail >= MIN_TAIL:
        # Variance ends at k = 0.5. Allow for the noise in the worst of many fitted k.
        limit = min(0.7, 0.5 + (1 + math.sqrt(2 * math.log(max(len(top), 1)))) / (2 * math.sqrt(tail)))
        fitted = top[:, MIN_TAIL - 1] > top[:, -1]
        heavy = jnp.any(fitted & (k > limit) & jax.vmap(carries_mass)(top))
    # (Σt²)² / Σt⁴ counts the draws that the variance rests on.
    highest = peaks[judged].max(1)
    hits = safe_divide(safe_divide(squares[judged], highest**2) ** 2, (top**4).sum(1))
    few_hits = jnp.any((hits > 0) & (hits < _MIN_HITS)) & jnp.greater_equal(num_samples, 100)
    low_ess = (ess < 2 - 1e-4) | ((ess < MIN_ESS) & (ess < 0.45 * jnp.asarray(num_samples)))
    status = first_failure(
        (num_invalid > 0, Status.NOT_FINITE),
        (total == 0, Status.ZERO_WEIGHTS),
        (low_ess if judge_weights else jnp.less(num_samples, 2), Status.LOW_ESS),
        (no_hits, Status.NO_HITS),
        (heavy, Status.HEAVY_TAIL),
        (few_hits, Status.FEW_HITS),
    )
    return Diagnosis(status, ess, jnp.where(total > 0, k.max(initial=-jnp.inf), jnp.inf))


def diagnose_sums(sums: Sums, draws: Array, no_hits: ArrayLike, *, judge_weights: bool = True) -> Diagnosis:
    """`diagnose`, given running sums. They keep one large term for each place in a chunk."""
    return diagnose(
        sums.peaks,
        sums.squares,
        sums.totals[0],
        num_samples=draws,
        num_invalid=sums.num_invalid,
        tail=min(sums.peaks.shape[1] // 5, _MAX_STREAMED_TAIL),
        no_hits=no_hits,
        judge_weights=judge_weights,
    )


def diagnose_terms(
    terms: Array, num_invalid: Array, *, no_hits: ArrayLike = False, judge_weights: bool = True
) -> Diagnosis:
    """`diagnose`, given all terms: the weights in the first row, and weighted values in the others."""
    terms = jnp.abs(jax.lax.stop_gradient(terms))
    terms = safe_divide(terms, terms.max(1, keepdims=True))
    count = terms.shape[1]
    return diagnose(
        terms,
        (terms**2).sum(1),
        terms[0].sum(),
        num_samples=float(count),
        num_invalid=num_invalid,
        tail=tail_length(count),
        no_hits=no_hits,
        judge_weights=judge_weights,
    )
