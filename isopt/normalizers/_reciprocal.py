"""Estimators of 1/Z from draws of the target alone."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.checks import as_vector, check_finite
from isopt._core.control import compiled, is_concrete
from isopt._core.entry import public
from isopt._core.logs import log_z_as_value
from isopt._core.pytrees import finite_or, safe_divide
from isopt._core.result import Estimate
from isopt._core.status import Status, combine, first_failure
from isopt._weights.chains import as_chains
from isopt._weights.estimators import is_small, is_tiny
from isopt._weights.tails import MIN_TAIL, tail_length
from isopt.normalizers._means import as_alike, as_estimate, is_ill_weighted, log_mean


def _outgrows(log_density: Array, log_terms: Array, sigmas: float = 2.0) -> Array:
    """Whether φ/π grows like π^−b with b > ½ where π is least. Then E[(φ/π)²] = ∫π^(1 − 2b) diverges.

    The slope b shows in few draws, where a Pareto fit to the terms alone is still too noisy.
    """
    count = tail_length(log_density.size)
    if count < MIN_TAIL:
        return jnp.array(False)
    depths, places = jax.lax.top_k(-jax.lax.stop_gradient(log_density).ravel(), count)
    heights = jax.lax.stop_gradient(log_terms).ravel()[places]
    depths = depths - depths.mean()
    heights = heights - heights.mean()  # NaN if φ ends before the draws do, which is safe
    slope = safe_divide((depths * heights).sum(), (depths**2).sum())
    variance = safe_divide(((heights - slope * depths) ** 2).sum(), (count - 2) * (depths**2).sum())
    return slope - sigmas * jnp.sqrt(variance) > 0.5


@compiled(is_brief=is_small, is_trivial=is_tiny)
def _reciprocal(log_density: Array, log_auxiliary: Any, is_harmonic: Any) -> Estimate:
    log_terms = jnp.where(log_density == jnp.inf, jnp.nan, log_auxiliary - log_density)
    mean = log_mean(log_terms)
    # A negative k shows that the terms end, as they do where π stays above zero on a bounded support.
    is_heavy = (mean.status == 0) & (mean.pareto_k > 0) & _outgrows(log_density, log_terms)
    cause = first_failure(
        (jnp.any(log_density == -jnp.inf), Status.DRAWS_OUTSIDE),
        (is_harmonic & (mean.num_invalid == 0), Status.HARMONIC_MEAN),
        (mean.status == Status.ZERO_WEIGHTS, Status.POOR_OVERLAP),
        (is_ill_weighted(mean.status) | is_heavy, Status.HEAVY_AUXILIARY),
    )
    return as_estimate(mean._replace(value=-mean.value, status=combine(cause, mean.status)), log_density.size)


@public
def reciprocal(log_density: Any, log_auxiliary: Any, *, chains: bool = False) -> Estimate:
    """Reciprocal importance sampling: 1/Ẑ = mean φ/π, over draws from the target.

    φ must have lighter tails than the target. The status checks the Pareto k of φ/π, and how fast
    φ/π grows as π falls. Neither can reveal mass that φ puts outside the target's support, or in a
    tail that begins beyond all the draws.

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
    arrays, offsets = as_alike(chains, log_density=log_density, log_auxiliary=log_auxiliary)
    return log_z_as_value(_reciprocal(arrays[0], arrays[1], False), offsets[0] - offsets[1])._warn()


@public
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
    values, offset = as_chains("log_likelihood", log_likelihood, chains)
    return log_z_as_value(_reciprocal(values, np.zeros(values.shape, values.dtype), True), offset)._warn()


@compiled(is_brief=is_small, is_trivial=is_tiny)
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


@public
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
    # Indices are no logs, and must keep their constant.
    cells = as_chains("cells", cells, chains, offset=0.0)[0]
    log_density, offset = as_chains("log_density", log_density, chains)
    if cells.shape != log_density.shape:
        raise ValueError(
            "log_density and cells must hold one number for each draw, but have shapes "
            f"{log_density.shape[not chains :]}, {cells.shape[not chains :]}."
        )
    log_volumes = as_vector("log_volumes", log_volumes)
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
    return log_z_as_value(_partition_kernel(log_density, cells, log_volumes), offset)._warn()
