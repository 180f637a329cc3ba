"""The weights of a blend's parts, from all the draws made so far."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import logsumexp

from isopt._core.pytrees import finite_or, matmul, safe_divide
from isopt._tasks.integral.batches import Batch
from isopt.proposals._blend import Blend

_SPIKE = 30.0  # times the mean


class Pool(NamedTuple):
    """Batches taken together as draws from one mixture r."""

    densities: Array  # (parts, n): of each part, relative to r
    terms: Array  # (n,): ‖f‖ / r, with mean 1
    log_scales: Array

    def risk(self, weights: Array) -> Array:
        """The variance from spikes of f / q. A trial of q may miss them, but draws from elsewhere do not."""
        ratios = self.terms / jnp.maximum(matmul(weights, self.densities), 1e-25)
        return jnp.where(ratios > _SPIKE, self.terms * ratios, 0).mean()


def pool(source: Blend, batches: list[Batch]) -> Pool:
    """Pool batches by the balance heuristic. Each part of `source` has its share of all their draws."""
    joined = Batch(*(jnp.concatenate(parts, axis=-1) for parts in zip(*batches, strict=True)))
    densities = source.part_densities(joined.y)
    joined = joined._replace(log_q=logsumexp(densities + jnp.log(source.weights)[:, None], axis=0))
    terms = finite_or(jnp.exp(joined.log_terms()), 0)
    relative = finite_or(jnp.exp(densities - joined.log_q), 0)
    return Pool(relative, safe_divide(terms, terms.mean()), joined.log_scales)


def best_weights(draws: Pool, weights: Array, grain: float) -> Array:
    """The weights of least variance, from a start, as multiples of `grain`.

    Each part then gets a whole number of a replicate's Sobol points. The flat part stays in, as a
    defence, unless the spline alone is nowhere far below it.
    """

    def improve(_: Array, weights: Array) -> Array:
        ratios = jnp.minimum(draws.terms / jnp.maximum(matmul(weights, draws.densities), 1e-25), 1e12)
        slopes = matmul(draws.densities, ratios**2)
        weights = weights * jnp.minimum(safe_divide(slopes, matmul(weights, slopes)), 100) ** 0.6
        return jnp.where(weights.sum() > 0, safe_divide(weights, weights.sum()), 0).at[0].max(grain)

    is_used = weights > 0
    weights = jax.lax.fori_loop(0, 24, improve, weights / weights.sum())
    # A bump keeps a few draws, for a light peak is still no part of the background.
    least = jnp.full(weights.size, 4 * grain).at[:2].set(0) * (weights > 1e-7)
    weights = jnp.maximum(weights, least * is_used).at[1].multiply(weights[1] > 0.05)
    units = jnp.round(weights / weights.sum() / grain)
    is_defended = jnp.all(draws.densities[1] >= grain * draws.densities[0]) & (units[2:].sum() == 0)
    units = units.at[0].set(jnp.where(is_defended & (units[0] <= 1), 0, jnp.maximum(units[0], 1)))
    return units.at[units.argmax()].add(round(1 / grain) - units.sum()) * grain


def grain_for(trial_size: int) -> float:
    """One point of each replicate of a trial, within limits."""
    return 2.0 ** -min(max(int(math.log2(trial_size)) - 4, 7), 10)
