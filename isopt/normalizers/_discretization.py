"""The trapezoid rule's error on a schedule that has not been run yet."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.control import compiled
from isopt._core.entry import public
from isopt._core.pytrees import real_dtype, safe_divide
from isopt._core.result import Estimate
from isopt._core.status import Status, first_failure
from isopt._weights.chains import chain_mean
from isopt._weights.correlation import MIN_EFFECTIVE
from isopt._weights.estimators import is_small, is_tiny, norm, with_rounding
from isopt.normalizers._ladder import (
    as_betas,
    as_ladder,
    chance_noise,
    curve_of,
    hidden_area,
    in_order,
    is_inconsistent,
)

_LEAST_SD = 1e-6  # of log L, so that its inverse is finite


def _centroid(growth: Array) -> Array:
    """The mean of 1/r² on (−½, ½) as a density, where r is linear and grows by this log factor."""
    is_slight = jnp.abs(growth) < 0.3  # where the closed form cancels
    safe = jnp.where(is_slight, 1, jnp.clip(growth, -40, 40))
    closed = (safe - jnp.sinh(safe)) / (2 * jnp.cosh(safe) - 2)
    return jnp.where(is_slight, -growth / 6 * (1 - growth**2 / 30), closed)


def _error(sd: Array, betas: Array, nodes: Array) -> Array:
    """Σ ∫(β − the middle of its step) E′ dβ. Between the pilot's temperatures, 1/√E′ is linear."""
    edges = jnp.sort(jnp.concatenate([betas, nodes]))
    cell = jnp.clip(jnp.searchsorted(betas, edges, "right") - 1, 0, betas.size - 2)
    along = safe_divide(edges - betas[cell], betas[cell + 1] - betas[cell])
    inverse = (1 - along) / sd[cell] + along / sd[cell + 1]

    # Each piece between two edges lies within one step, and within one cell of the pilot.
    widths = jnp.diff(edges)
    rises = widths / inverse[:-1] / inverse[1:]
    step = jnp.clip(jnp.searchsorted(nodes, edges[:-1], "right") - 1, 0, nodes.size - 2)
    off_middle = ((edges[:-1] - nodes[step]) + (edges[1:] - nodes[step + 1])) / 2
    return (rises * (off_middle + widths * _centroid(jnp.log(inverse[1:] / inverse[:-1])))).sum()


@compiled(is_brief=is_small, is_trivial=is_tiny)
def _discretization_error(nodes: Array, betas: Array, values: Array) -> Estimate:
    nodes = jnp.sort(nodes)
    betas, values, status = in_order(betas, values)
    curve = curve_of(values.reshape(betas.size, -1))
    deviations, sd = curve.deviations.reshape(values.shape), jnp.maximum(curve.sd, _LEAST_SD)
    error, slopes = jax.value_and_grad(_error)(sd, betas, nodes)

    # Three doubts: the noise in each sd, the curve between them, and a leap of E that no sd shows.
    sd_errors = chain_mean((deviations / sd[:, None, None]) ** 2).stderr * sd / 2
    thinned = np.unique(np.append(np.arange(0, betas.size, 2), betas.size - 1))
    interpolation = _error(sd[thinned], betas[thinned], nodes) - error
    means = chain_mean(deviations)
    noise = chance_noise(curve, means)
    doubts = jnp.stack([norm(slopes * sd_errors), interpolation, hidden_area(betas, curve, noise)])
    status = first_failure(
        (status != 0, status),
        ((nodes[0] != 0) | (nodes[-1] != 1), Status.COARSE_LADDER),
        (means.size.min() < MIN_EFFECTIVE, Status.FEW_DRAWS),
        (is_inconsistent(values, curve, noise), Status.DRAWS_MISMATCH),
    )
    return Estimate(error, with_rounding(norm(doubts), error), status, jnp.asarray(values.size, real_dtype()))


@public
def discretization_error(
    schedule: ArrayLike, *, betas: ArrayLike, log_likelihoods: ArrayLike, chains: bool = False
) -> Estimate:
    """By how much `thermodynamic` would exceed log Z on a schedule, predicted from a pilot.

    With E(β) the mean of log L, a step adds ∫(β − its middle) E′ dβ, and E′ is the variance of log L.
    For n steps of density p, the sum tends to ∫E″/p² dβ / (12n²). Where E″ keeps its sign, its size is at
    best (∫|E″|^⅓ dβ)³ / (12n²), which the method "optimal" of `schedule` reaches.

    Between the pilot's temperatures, 1/√E′ is taken to be linear, as it is for a normal model. `stderr`
    holds the pilot's noise, the change when half of its temperatures are dropped, and any leap in E.

    Args:
        schedule: The inverse temperatures to judge. They include 0 and 1.
        betas: The pilot's temperatures, at least three, as for `thermodynamic`.
        log_likelihoods: The pilot's log likelihoods.
        chains: Whether those have shape `(temperature, chain, draw)`.

    Examples:
        >>> import numpy as np, isopt
        >>> betas = np.linspace(0, 1, 30) ** 5
        >>> x = np.random.default_rng(0).normal(size=(30, 1000)) / (1 + 99 * betas[:, None]) ** 0.5
        >>> even = np.linspace(0, 1, 101)
        >>> found = isopt.normalizers.discretization_error(even, betas=betas, log_likelihoods=-49.5 * x**2)
        >>> round(float(found.value), 2)
        -0.04

    References:
        Llorente and Martino (2025), Optimality in importance sampling: a gentle survey, section 8.4.2.
    """
    nodes = as_betas(schedule, "schedule")
    pilot, values, _ = as_ladder(betas, log_likelihoods, chains)
    if pilot.size < 3:
        raise ValueError(
            f"The pilot needs at least 3 temperatures to show its own error, but has {pilot.size}."
        )
    return _discretization_error(nodes, pilot, values)._warn()
