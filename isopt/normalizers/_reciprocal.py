"""Estimators of 1/Z from draws of the target alone."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.checks import as_log_weights, check_finite
from isopt._core.control import compiled, is_concrete
from isopt._core.pytrees import finite_or
from isopt._core.result import Estimate
from isopt._core.status import Status, combine, first_failure
from isopt._weights.chains import as_chains
from isopt.normalizers._means import as_alike, as_estimate, is_ill_weighted, is_small, log_mean


@compiled(is_brief=is_small)
def _reciprocal(log_density: Array, log_auxiliary: Any, is_harmonic: Any) -> Estimate:
    mean = log_mean(jnp.where(log_density == jnp.inf, jnp.nan, log_auxiliary - log_density))
    cause = first_failure(
        (jnp.any(log_density == -jnp.inf), Status.DRAWS_OUTSIDE),
        (is_harmonic & (mean.num_invalid == 0), Status.HARMONIC_MEAN),
        (mean.status == Status.ZERO_WEIGHTS, Status.POOR_OVERLAP),
        (is_ill_weighted(mean.status), Status.HEAVY_AUXILIARY),
    )
    return as_estimate(mean._replace(value=-mean.value, status=combine(cause, mean.status)), log_density.size)


def reciprocal(log_density: Any, log_auxiliary: Any, *, chains: bool = False) -> Estimate:
    """Reciprocal importance sampling: 1/Ẑ = mean φ/π, over draws from the target.

    φ must have lighter tails than the target. The Pareto k of φ/π checks that, but nothing can
    reveal mass that φ puts outside the target's support.

    Args:
        log_density: log π at draws from the target, in the order they were made.
        log_auxiliary: log φ at those draws. φ is normalised, and was not fitted to them.
        chains: Whether the arrays have shape `(chain, draw)`.

    Examples:
        >>> import jax, isopt
        >>> x = jax.random.normal(jax.random.key(0), (10_000,))
        >>> log_phi = jax.scipy.stats.norm.logpdf(x, 0, 0.9)
        >>> round(float(isopt.normalizers.reciprocal(-0.5 * x**2, log_phi).value), 1)
        0.9

    References:
        Gelfand and Dey (1994), Bayesian model choice: asymptotics and exact calculations.
    """
    log_density, log_auxiliary = as_alike(chains, log_density=log_density, log_auxiliary=log_auxiliary)
    return _reciprocal(log_density, log_auxiliary, False)._warn()


def harmonic_mean(log_likelihood: Any, *, chains: bool = False) -> Estimate:
    """The harmonic mean, 1/Ẑ = mean 1/L over posterior draws: `reciprocal` with the prior as φ.

    It is never `ok`. A prior is wider than its posterior, so the variance is nearly always infinite.

    Args:
        log_likelihood: log L at draws from the posterior.
        chains: Whether it has shape `(chain, draw)`.

    Examples:
        >>> import jax, jax.numpy as jnp, isopt
        >>> result = jax.jit(isopt.normalizers.harmonic_mean)(jnp.log(jnp.array([1.0, 3.0])))
        >>> round(float(jnp.exp(result.value)), 4), bool(result.ok)
        (1.5, False)

    References:
        Newton and Raftery (1994), Approximate Bayesian inference with the weighted likelihood bootstrap.
    """
    values = as_chains("log_likelihood", log_likelihood, chains)
    return _reciprocal(values, np.zeros(values.shape, values.dtype), True)._warn()


@compiled(is_brief=is_small)
def _partition_kernel(log_density: Array, cells: Array, log_volumes: Array) -> Estimate:
    size, half = log_volumes.size, log_density.shape[1] // 2
    is_wrong = jnp.any((cells >= size) | (cells % 1 != 0))
    cells = jnp.where(cells < 0, size, cells).astype(jnp.int32)
    labels, inverse = cells[:, :half].ravel(), -finite_or(log_density[:, :half].ravel(), 0)
    top = jax.ops.segment_max(inverse, labels, size + 1)
    first, second = (
        jax.ops.segment_sum(jnp.exp(k * (inverse - top[labels])), labels, size + 1) for k in (1, 2)
    )
    # E[1/π] over a cell estimates its volume. Using that, not the true one, cancels the noise in its count.
    is_seen = (first > 0).at[size].set(False)
    heights = jnp.where(is_seen, jnp.log(first / second) - (top - inverse.min()), -jnp.inf)
    heights = jax.lax.stop_gradient(heights)
    heights -= finite_or(jax.nn.logsumexp(heights[:size] + log_volumes), 0)
    result = _reciprocal(log_density[:, half:], heights[cells[:, half:]], False)
    unusable = first_failure(
        (jnp.any(log_density == -jnp.inf), Status.DRAWS_OUTSIDE),
        (is_wrong | ~jnp.isfinite(log_density).all(), Status.NOT_FINITE),
    )
    return dataclasses.replace(
        result,
        status=combine(unusable, result.status),
        num_evaluations=result.num_evaluations + labels.size,
        details={"log_heights": heights[:size]},
    )


def partition_kernel(log_density: Any, cells: Any, log_volumes: Any, *, chains: bool = False) -> Estimate:
    """The partition weighted kernel: `reciprocal` with a φ that is constant on cells A_k.

    The heights of least variance, ∝ |A_k| / ∫_{A_k} 1/π, are estimated from the first half of each
    chain, and Z from the second. A cell that the first half never visits gets height zero.

    Args:
        log_density: log π at draws from the target, in the order they were made.
        cells: The index of each draw's cell, or −1 for a draw in none.
        log_volumes: log |A_k|. The cells are disjoint, and lie inside the target's support.
        chains: Whether the first two arrays have shape `(chain, draw)`.

    Returns:
        An `Estimate` of log Z. `details["log_heights"]` is log φ in each cell.

    Examples:
        >>> import jax, jax.numpy as jnp, isopt
        >>> x = jax.random.normal(jax.random.key(0), (10_000,))
        >>> cells = jnp.where(abs(x) < 3, abs(x) // 0.5, -1)  # six shells of volume 1
        >>> round(float(isopt.normalizers.partition_kernel(-0.5 * x**2, cells, jnp.zeros(6)).value), 1)
        0.9

    References:
        Wang, Chen, Kuo and Lewis (2018), A new Monte Carlo method for estimating marginal likelihoods.
    """
    log_density, cells = as_alike(chains, log_density=log_density, cells=cells)
    log_volumes = as_log_weights(log_volumes, "log_volumes")
    check_finite("log_volumes", log_volumes)
    if log_density.shape[1] < 4:
        raise ValueError(f"log_density must hold at least 4 draws a chain, but holds {log_density.shape[1]}.")
    if is_concrete(cells):
        host = np.asarray(cells)
        if (bad := (host >= log_volumes.size) | (host % 1 != 0)).any():
            raise ValueError(
                f"cells must hold whole numbers below {log_volumes.size}, the number of volumes, "
                f"but holds {host[bad][0]:g}."
            )
    return _partition_kernel(log_density, cells, log_volumes)._warn()
