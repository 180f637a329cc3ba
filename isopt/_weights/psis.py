"""Pareto-smoothed importance weights."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.arrays import shifted
from isopt._core.control import compiled
from isopt._core.entry import public
from isopt._core.pytrees import finite_or, tiny
from isopt._core.status import warn_unless_ok
from isopt._weights.estimators import is_small, is_tiny, weight_status
from isopt._weights.inputs import as_weighted
from isopt._weights.tails import MIN_TAIL, fit_pareto, tail_index, tail_length


def largest_weights(log_weights: Array, count: int) -> tuple[Array, Array, Array]:
    """The largest weights in falling order and relative to the first, its log, and their places."""
    # XLA falls back on a full sort if later slices merge into its top-k.
    top_logs, where = jax.lax.optimization_barrier(jax.lax.top_k(finite_or(log_weights, -jnp.inf), count))
    reference = finite_or(top_logs[0], 0)
    return jnp.exp(top_logs - reference), reference, where


def smooth_tail(log_weights: Array, top: Array, reference: Array, where: Array) -> tuple[Array, Array, Array]:
    """The smoothed log weights, k and a status, given `largest_weights`, whose last is the threshold."""
    status = weight_status(log_weights)
    reported = jnp.where(status == 0, tail_index(jax.lax.stop_gradient(top)), jnp.inf)
    if top.size <= MIN_TAIL:
        return log_weights, reported, status
    excess = top[:-1] - top[-1]
    count = (excess > 0).sum()
    usable = (count >= MIN_TAIL) & (status == 0)
    k, scale = fit_pareto(jnp.where(usable, excess, jnp.linspace(1, 0.1, excess.size)))
    k = jnp.where(k == 0, 1e-6, k)
    log_survival = jnp.log(jnp.minimum((jnp.arange(excess.size) + 0.5) / jnp.maximum(count, 1), 1))
    quantiles = top[-1] + scale * jnp.expm1(jnp.minimum(-k * log_survival, 80)) / k
    smoothed = reference + jnp.log(jnp.clip(quantiles, tiny(), 1))
    tail = jnp.where(usable & (excess > 0), smoothed, log_weights[where[:-1]])
    return log_weights.at[where[:-1]].set(tail), reported, status


@compiled(is_brief=is_small, is_trivial=is_tiny)
def _smooth(log_weights: Array) -> tuple[Array, Array, Array]:
    return smooth_tail(log_weights, *largest_weights(log_weights, tail_length(log_weights.size) + 1))


@public
def psis(log_weights: Any, *, chains: bool = False) -> tuple[Array, Array]:
    """Pareto-smoothed log weights, and the tail index k.

    The largest M = ⌈min(N/5, 3√N)⌉ weights are replaced by the quantiles of a generalised Pareto
    fitted to them, capped at the largest raw weight. The others, and the scale, stay as they are.
    A smoothed estimate is reliable for k below min(1 − 1/log₁₀N, 0.7).

    With fewer than five weights above the threshold nothing is smoothed, and k is Hill's estimate:
    0 for a flat tail, and large for a lone spike. A NaN or +inf, or no positive weight, gives k = inf.

    Args:
        log_weights: Shape `(N,)`, up to an additive constant. If they are float64, and so large that
            float32 would blur them, the smoothed ones come back as float64 in NumPy.
        chains: Whether they have shape `(chain, draw)`. All chains share one fit, and keep their shape.

    Examples:
        >>> import jax, isopt
        >>> log_weights = 0.3 * jax.random.exponential(jax.random.key(0), (10_000,))  # k = 0.3
        >>> smoothed, k = isopt.psis(log_weights)
        >>> bool(0.1 < k < 0.5)
        True

    References:
        Vehtari, Simpson, Gelman, Yao and Gabry (2024), Pareto smoothed importance sampling, JMLR 25.
    """
    draws = as_weighted(log_weights, chains=chains)
    with jax.core.eval_context() if draws.offset else contextlib.nullcontext():
        smoothed, k, status = _smooth(draws.log_weights)
    warn_unless_ok(status)
    if draws.offset:
        smoothed = shifted(smoothed, draws.offset)
    # A table's column keeps its rows, and a DataArray comes back as (chain, draw).
    return smoothed if np.ndim(log_weights) == 1 else smoothed.reshape(draws.num_chains, -1), k
