"""Ratio importance sampling, also called umbrella sampling."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.arrays import as_log_ratio
from isopt._core.checks import as_real, as_tolerance
from isopt._core.control import compiled
from isopt._core.entry import public
from isopt._core.logs import log_z_as_value
from isopt._core.pytrees import finite_or
from isopt._core.result import Estimate
from isopt._core.status import Status, first_failure
from isopt._weights.chains import chain_mean
from isopt._weights.correlation import MIN_EFFECTIVE
from isopt._weights.estimators import is_small, is_tiny, log_mean_weight, with_rounding
from isopt._weights.inputs import as_weighted
from isopt._weights.tails import diagnose_terms
from isopt.normalizers._means import as_alike, as_estimate, log_mean


@compiled(is_brief=is_small, is_trivial=is_tiny)
def ratio_of(log_density: Array, log_auxiliary: Array, log_proposal: Array) -> Estimate:
    """`ratio` without its checks and its warning."""
    chex.assert_equal_shape([log_density, log_auxiliary, log_proposal])
    above, below = log_mean(log_density - log_proposal), log_mean(log_auxiliary - log_proposal)
    # Only the difference matters. Under the optimal q each mean alone has infinite variance.
    residuals, num_invalid = above.terms - below.terms, above.num_invalid + below.num_invalid
    mean, magnitude = chain_mean(residuals), 1 + jnp.abs(above.value) + jnp.abs(below.value)
    noise = with_rounding(jnp.zeros(()), 8 * finite_or(magnitude, 1)) * (above.terms + below.terms)
    judged = jnp.stack([above.terms, jnp.where(jnp.abs(residuals) > noise, residuals, 0)]).reshape(2, -1)
    diagnosis = diagnose_terms(judged, num_invalid, judge_weights=False)
    is_empty, is_lopsided = ~jnp.isfinite(magnitude), jnp.minimum(above.ess, below.ess) < 2
    status = first_failure(
        (jnp.any(log_proposal == -jnp.inf), Status.DRAWS_OUTSIDE),
        ((num_invalid > 0) | jnp.any(log_proposal == jnp.inf), Status.NOT_FINITE),
        (is_empty, Status.ZERO_WEIGHTS),
        (diagnosis.status != 0, diagnosis.status),
        (mean.size < MIN_EFFECTIVE, Status.FEW_DRAWS),
        (is_lopsided & (mean.stderr > 0.1), Status.LOW_ESS),
    )
    combined = above._replace(
        value=above.value - below.value,
        stderr=jnp.where(is_empty, jnp.inf, with_rounding(mean.stderr, magnitude)),
        status=status,
        ess=mean.size,
        pareto_k=diagnosis.pareto_k,
        dof=mean.dof,
        num_invalid=num_invalid,
    )
    return as_estimate(combined, log_density.size)


@public
def ratio(log_density: Any, log_auxiliary: Any, log_proposal: Any, *, chains: bool = False) -> Estimate:
    """Ratio importance sampling: Ẑ = Σ π/q ÷ Σ φ/q, over draws from q.

    φ = q gives plain importance sampling, and q = π gives `reciprocal`. The best q lies between
    the two densities: see `optimal_umbrella`, and `umbrella`, which draws from it.

    Args:
        log_density: log π at draws from q, in the order they were made.
        log_auxiliary: log φ there. If φ is not normalised, the result is the ratio of the two constants.
        log_proposal: log q there, up to a constant. q must cover both π and φ.
        chains: Whether the arrays have shape `(chain, draw)`.

    Examples:
        >>> import jax, isopt
        >>> x = 2 * jax.random.normal(jax.random.key(0), (10_000,))
        >>> log_phi = jax.scipy.stats.norm.logpdf(x, 0.2)
        >>> round(float(isopt.normalizers.ratio(-0.5 * x**2, log_phi, -(x**2) / 8).value), 1)
        0.9

    References:
        Chen and Shao (1997), On Monte Carlo methods for estimating ratios of normalizing constants.
    """
    arrays, offsets = as_alike(
        chains, log_density=log_density, log_auxiliary=log_auxiliary, log_proposal=log_proposal
    )
    return log_z_as_value(ratio_of(*arrays), offsets[0] - offsets[1])._warn()


@public
def optimal_umbrella(log_density: Any, log_auxiliary: Any, log_z: Any, *, floor: Any = 0.0) -> Array:
    """log |π/Z − φ|: the best q for `ratio`, with relative mean squared error ‖π̄ − φ‖₁² / N.

    It holds the unknown Z, so draw from it, estimate Z by `ratio`, and repeat.

    Args:
        log_density: log π, of any shape.
        log_auxiliary: log φ at the same points.
        log_z: The current estimate of log Z.
        floor: Adds this share of π/Z + φ in quadrature, so that q does not vanish where they cross.

    Examples:
        >>> import jax.numpy as jnp, isopt
        >>> round(float(jnp.exp(isopt.normalizers.optimal_umbrella(jnp.log(6.0), 0.0, jnp.log(2.0)))), 4)
        2.0

    References:
        Chen and Shao (1997), On Monte Carlo methods for estimating ratios of normalizing constants.
    """
    target, log_z = as_log_ratio(log_density, "log_density", log_z)
    other = as_real("log_auxiliary", log_auxiliary)
    if target.shape != other.shape or log_z.shape != ():
        raise ValueError(
            "log_density and log_auxiliary must have one shape, and log_z must be a scalar, but their "
            f"shapes are {target.shape}, {other.shape} and {jnp.shape(log_z)}."
        )
    return _distance(target, other, log_z, as_tolerance("floor", floor))


@jax.jit
def _distance(target: Array, other: Array, log_z: Array, floor: Array) -> Array:
    high, low = jnp.maximum(target - log_z, other), jnp.minimum(target - log_z, other)
    gap = low - jnp.where(high == -jnp.inf, 0, high)
    return high + jnp.log(jnp.hypot(jnp.expm1(gap), floor * (1 + jnp.exp(gap))))


@public
def naive_monte_carlo(log_likelihood: Any, *, chains: bool = False) -> Estimate:
    """Naive Monte Carlo, Ẑ = mean L over draws from the prior: `ratio` with the prior as φ and q.

    It serves only where the data say little. Otherwise its status reports a low effective sample size.

    Args:
        log_likelihood: log L at the draws, shape `(N,)`.
        chains: Whether the draws come from MCMC, as for `isopt.snis`.

    Examples:
        >>> import jax, isopt
        >>> x = jax.random.normal(jax.random.key(0), (10_000,))
        >>> round(float(isopt.normalizers.naive_monte_carlo(-0.5 * x**2).value), 2)  # −log √2
        -0.35

    References:
        Llorente, Martino, Delgado and López-Santiago (2023), Marginal likelihood computation for model
        selection and hypothesis testing: an extensive review.
    """
    return log_mean_weight(as_weighted(log_likelihood, chains=chains, names=("log_likelihood", "")))._warn()
