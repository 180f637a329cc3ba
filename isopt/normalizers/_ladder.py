"""log Z from draws at a ladder of temperatures, each from prior × likelihood^β."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.checks import as_vector
from isopt._core.control import compiled, is_concrete
from isopt._core.entry import public
from isopt._core.logs import add_offset, log_z_as_value
from isopt._core.pytrees import finite_or, real_dtype, safe_divide
from isopt._core.result import Estimate
from isopt._core.status import Status, first_failure
from isopt._weights.bridge import log_z_estimate
from isopt._weights.chains import Mean, as_chains, chain_mean, pooled_dof
from isopt._weights.correlation import MIN_EFFECTIVE
from isopt._weights.estimators import is_small, is_tiny, norm, weighted_mean, with_rounding
from isopt.normalizers._means import is_ill_weighted, log_mean

_SIGMAS = 6  # by which a mean must be off for that to be no chance, on a ladder of any length
_MAX_OVERSHOOT = 20  # times the share of draws that should lie above all those of the temperature below


def as_betas(betas: Any, name: str = "betas") -> Array:
    """Inverse temperatures that include 0 and 1, in any order."""
    betas = as_vector(name, betas)
    host = np.asarray(betas) if is_concrete(betas) else None
    if betas.size < 2 or (host is not None and (host.min(), host.max()) != (0, 1)):
        raise ValueError(
            f"{name} must run from 0 to 1 and include both, but got {betas!s:.80}. "
            "What lies beyond a ladder's ends cannot be estimated."
        )
    return betas


def as_ladder(betas: Any, log_likelihoods: Any, chains: bool) -> tuple[Array, Array, float]:
    """The temperatures, the log likelihoods as `(temperature, chain, draw)`, and their `offset_of`."""
    betas = as_betas(betas)
    values, offset = as_chains("log_likelihoods", log_likelihoods, chains, ("num_temperatures",))
    if len(values) != betas.size:
        raise ValueError(
            f"log_likelihoods must have {betas.size} rows, one for each of betas, but has {len(values)}."
        )
    return betas, values, offset


def _restored(result: Estimate, offset: float, **shifts: ArrayLike) -> Estimate:
    """With the log likelihood's constant given back to log Z, and its shares to some of the details."""
    assert result.details is not None
    details = result.details | {
        name: add_offset(result.details[name], shift) for name, shift in shifts.items()
    }
    return dataclasses.replace(log_z_as_value(result, offset), details=details)


def in_order(betas: Array, values: Array) -> tuple[Array, Array, Array]:
    """The ladder from 0 upward, and whether it is usable."""
    order = jnp.argsort(betas)
    betas, values = betas[order], values[order]
    status = first_failure(
        (jnp.any(~(values < jnp.inf)), Status.NOT_FINITE),
        (jnp.any((values == -jnp.inf).any((1, 2)) & (betas > 0)), Status.DRAWS_OUTSIDE),
        (jnp.all(values[0] == -jnp.inf), Status.ZERO_WEIGHTS),
        ((betas[0] != 0) | (betas[-1] != 1), Status.COARSE_LADDER),
    )
    return betas, values, status


class Curve(NamedTuple):
    """E(β), the mean of log L, and the roots of its first two derivatives. All leave out where L = 0."""

    mean: Array
    sd: Array
    bend: Array  # the cube root of |E″|, the third central moment
    deviations: Array  # of each draw, scaled so that their plain mean has the error of `mean`
    share: Array  # of the draws with L > 0


def curve_of(values: Array) -> Curve:
    """From log likelihoods shaped `(..., draw)`."""
    counts = jnp.isfinite(values)
    weights, share = safe_divide(counts, counts.sum(-1, keepdims=True)), counts.mean(-1, dtype=real_dtype())
    mean, deviations = weighted_mean(weights, finite_or(values, 0))
    deviations = jnp.where(counts, deviations, 0)
    sd = norm(deviations * jnp.sqrt(weights))
    skewness = (weights * safe_divide(deviations, sd[..., None]) ** 3).sum(-1)
    bend = jax.lax.stop_gradient(sd * jnp.cbrt(jnp.abs(skewness)))
    return Curve(mean, sd, bend, safe_divide(deviations, share[..., None]), share)


def trapezoid_weights(betas: Array) -> Array:
    """The weight of each node."""
    widths = jnp.diff(betas)
    return (jnp.append(0, widths) + jnp.append(widths, 0)) / 2


def trapezoid_error(betas: Array, curve: Curve) -> Array:
    """The trapezoid minus the integral: Σ Δβ² ΔE′ / 12, each term within what a rising E allows."""
    widths = jnp.diff(betas)
    bound = widths * jnp.abs(jnp.diff(curve.mean)) / 2
    return jnp.clip(((widths * curve.sd[1:]) ** 2 - (widths * curve.sd[:-1]) ** 2) / 12, -bound, bound).sum()


def is_inconsistent(values: Array, curve: Curve, noise: Array) -> Array:
    """Whether E falls between any two temperatures, beyond noise. It cannot, as its slope is a variance."""
    highest = jax.lax.cummax(jax.lax.stop_gradient(curve.mean - noise))
    return jnp.any(curve.mean + noise < highest) & (values[0].size >= 30)


def chance_noise(curve: Curve, means: Mean) -> Array:
    """The most that chance moves each E."""
    return _SIGMAS * with_rounding(means.stderr, curve.mean)


def hidden_area(betas: Array, curve: Curve, noise: Array) -> Array:
    """The area in doubt where E rises faster than its slopes at both ends allow, as at a phase transition."""
    widths, sd = jnp.diff(betas), jnp.maximum(curve.sd[:-1], curve.sd[1:])
    leaps = jnp.diff(curve.mean) - 2 * widths * sd * sd - noise[:-1] - noise[1:]
    return (widths * jnp.maximum(leaps, 0)).sum() / 2


def _overshoots(values: Array, largest_weights: Array, sizes: Array) -> Array:
    """Whether too many draws lie above all those of the temperature below, whose stone leaves them out.

    At a phase transition a stone's own weights are even, and show nothing.
    """
    shares = (values[1:] > values[:-1].max((1, 2), keepdims=True)).mean((1, 2))
    return jnp.any(shares > _MAX_OVERSHOOT * largest_weights / jnp.minimum(sizes[:-1], sizes[1:]))


@compiled(is_brief=is_small, is_trivial=is_tiny)
def _thermodynamic(betas: Array, values: Array) -> Estimate:
    betas, values, status = in_order(betas, values)
    curve, weights = curve_of(values.reshape(betas.size, -1)), trapezoid_weights(betas)
    # Where the likelihood is zero on a part of the prior, log Z(β) jumps at β = 0.
    jump = safe_divide(jnp.isfinite(values[0]), curve.share[0])
    means = chain_mean(curve.deviations.reshape(values.shape))
    first = chain_mean(weights[0] * curve.deviations[0].reshape(jump.shape) + jump).stderr
    errors = (weights * means.stderr).at[0].set(first)
    log_z = curve.mean[-1] + (weights * (curve.mean - curve.mean[-1])).sum() + jnp.log(curve.share[0])
    stderr, bias = with_rounding(norm(errors), 1 + jnp.abs(log_z)), trapezoid_error(betas, curve)
    noise = chance_noise(curve, means)
    status = first_failure(
        (status != 0, status),
        (means.size.min() < MIN_EFFECTIVE, Status.FEW_DRAWS),
        (is_inconsistent(values, curve, noise), Status.DRAWS_MISMATCH),
        (~(jnp.abs(bias) + hidden_area(betas, curve, noise) <= stderr / 2), Status.COARSE_LADDER),
    )
    details = {"discretization_error": bias, "betas": betas, "mean": curve.mean, "variance": curve.sd**2}
    dof = pooled_dof(errors, means.dof)
    return log_z_estimate(log_z, stderr, status, values.size, ess=means.size.min(), dof=dof, details=details)


@public
def thermodynamic(betas: Any, log_likelihoods: Any, *, chains: bool = False) -> Estimate:
    """Thermodynamic integration: log Z = ∫₀¹ E(β) dβ by the trapezoid rule, with E the mean of log L.

    `stderr` is the sampling error alone. The rule's own error, Σ Δβ² ΔE′ / 12, is reported apart
    from it, and the result is `ok` only if that is under half of `stderr`. A leap in E between two
    temperatures, as at a phase transition, counts against that limit too.

    Args:
        betas: Inverse temperatures that include 0 and 1, in any order. See `schedule`.
        log_likelihoods: Shape `(temperature, draw)`: log L at draws from prior × L^β, made
            independently for each temperature. The prior must be proper.
        chains: Whether the shape is `(temperature, chain, draw)`.

    Returns:
        An `Estimate` of log Z. `details` holds "discretization_error", which estimates `value` minus
        the exact integral, and in rising order "betas" with the "mean" and "variance" of log L.

    Examples:
        >>> import jax, isopt
        >>> betas = isopt.normalizers.schedule(100)
        >>> x = jax.random.normal(jax.random.key(0), (100, 1000)) / (1 + 99 * betas[:, None]) ** 0.5
        >>> round(float(isopt.normalizers.thermodynamic(betas, -49.5 * x**2).value), 1)  # −log 10
        -2.3

    References:
        Friel, Hurn and Wyse (2014), Improving power posterior estimation of statistical evidence.
    """
    betas, values, offset = as_ladder(betas, log_likelihoods, chains)
    return _restored(_thermodynamic(betas, values), offset, mean=offset)._warn()


@compiled(is_brief=is_small, is_trivial=is_tiny)
def _stepping_stones(betas: Array, values: Array) -> Estimate:
    betas, values, status = in_order(betas, values)
    widths, level = jnp.diff(betas)[:, None, None], jax.lax.stop_gradient(finite_or(values[-1].max(), 0))
    stones = jax.vmap(log_mean)(jnp.where(widths > 0, widths * (values[:-1] - level), 0))
    log_z = level + stones.value.sum()
    curve = curve_of(values.reshape(betas.size, -1))
    means, stderr = chain_mean(curve.deviations.reshape(values.shape)), norm(stones.stderr)
    # One of many stones may fail a test of its tail by chance. Nearly even weights are sound.
    failed = (stones.status != 0) & ((stones.ess < 0.5 * values[0].size) | ~is_ill_weighted(stones.status))
    worst = stones.status[failed.argmax()]
    status = first_failure(
        (status != 0, status),
        (failed.any(), jnp.where(is_ill_weighted(worst), Status.COARSE_LADDER, worst)),
        (is_inconsistent(values, curve, chance_noise(curve, means)), Status.DRAWS_MISMATCH),
        (_overshoots(values, stones.terms.max((1, 2)), means.size), Status.COARSE_LADDER),
    )
    return log_z_estimate(
        log_z,
        jnp.where(jnp.isfinite(log_z), with_rounding(stderr, 1 + jnp.abs(log_z)), jnp.inf),
        status,
        values.size,
        ess=stones.ess.min(),
        pareto_k=stones.pareto_k.max(),
        dof=pooled_dof(stones.stderr, stones.dof),
        details={"betas": betas, "log_ratios": stones.value + level * widths.ravel()},
    )


@public
def stepping_stones(betas: Any, log_likelihoods: Any, *, chains: bool = False) -> Estimate:
    """Stepping stones: log Z = Σᵢ log mean L^(βᵢ₊₁ − βᵢ), with each mean over the draws at βᵢ.

    It takes the same draws as `thermodynamic`, and has no discretisation error. A step that is too
    long shows as uneven weights, or as draws that lie above all those of the step before. The status
    reports both.

    Args:
        betas: Inverse temperatures that include 0 and 1, in any order.
        log_likelihoods: Shape `(temperature, draw)`, as for `thermodynamic`.
        chains: Whether the shape is `(temperature, chain, draw)`.

    Returns:
        An `Estimate` of log Z. `details` holds rising "betas", and "log_ratios", the terms of the sum.

    Examples:
        >>> import jax, isopt
        >>> betas = isopt.normalizers.schedule(100)
        >>> x = jax.random.normal(jax.random.key(0), (100, 1000)) / (1 + 99 * betas[:, None]) ** 0.5
        >>> round(float(isopt.normalizers.stepping_stones(betas, -49.5 * x**2).value), 1)
        -2.3

    References:
        Xie, Lewis, Fan, Kuo and Chen (2011), Improving marginal likelihood estimation for Bayesian
        phylogenetic model selection.
    """
    betas, values, offset = as_ladder(betas, log_likelihoods, chains)
    xp: Any = np if is_concrete(betas) else jnp
    shares = offset * xp.diff(xp.sort(betas))
    return _restored(_stepping_stones(betas, values), offset, log_ratios=shares)._warn()
