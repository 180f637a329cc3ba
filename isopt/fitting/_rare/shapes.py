"""The M step for `Patches`: the place and the shape of components, from the points that they claim."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from isopt._core.pytrees import matmul, safe_divide
from isopt.proposals._moments import weighted_moments
from isopt.proposals._patches import NO_BEND, NO_SHELL, Patches, mirror_onto


def fit_shapes(block: Patches, u: Array, weights: Array, ess: Array, directions: Array) -> Patches:
    """New components in place of `block`.

    Args:
        block: Gives the shapes of the arrays.
        u: The points, as columns.
        weights: For each component, a row that sums to 1.
        ess: The effective sample size n of each row, as a column.
        directions: Those of the design points, as rows.
    """
    is_full = block.factor.shape[1] == len(u)
    straight = _full(block, u, weights, ess) if is_full else _axial(block, u, weights, ess, directions)
    return _curved(straight, u, weights, ess)


def _full(block: Patches, u: Array, weights: Array, ess: Array) -> Patches:
    """A full covariance, in the frame whose first axis points at the mean."""
    dim = len(u)
    identity = np.eye(dim, dtype=u.dtype)
    moments = weighted_moments(u, weights)
    # Few points leave some directions far too narrow, so those get (dim/n)² of the mean variance.
    mean_variance = (moments.covariance * identity).sum((1, 2), keepdims=True) / dim
    shrunk = moments.shrunk(mean_variance * identity, dim**2 / ess[:, 0]).covariance
    # Too narrow a proposal costs more than too wide a one.
    n = ess[:, :, None]
    covariance = shrunk * (1 + 0.1 / dim + 3 / n) + (1e-5 * mean_variance + n**-4 + 1e-10) * identity

    mirror = mirror_onto(moments.mean)
    reflection = identity - mirror[:, :, None] * mirror[:, None]
    factor = jax.lax.linalg.cholesky(
        matmul(reflection, matmul(covariance, reflection)), symmetrize_input=False
    )
    scale = jnp.ones_like(mirror)
    return dataclasses.replace(block, loc=moments.mean, scale=scale, mirror=mirror, factor=factor)


def _denoised(values: Array, noise: Array) -> Array:
    """Keep the entries of each row that stand out alone, and shrink the others as James and Stein do."""
    dim = values.shape[1]
    squares = (values / noise) ** 2
    stands_out = squares > (math.sqrt(2 * math.log(dim)) + 1) ** 2  # beyond the largest of dim normals
    mean_square = jnp.where(stands_out, 1, squares).mean(1, keepdims=True)
    is_significant = mean_square > 1 + 3 * math.sqrt(2 / dim)  # three deviations of χ²/dim
    return values * jnp.where(stands_out, 1, jnp.where(is_significant, 1 - 1 / mean_square, 0))


def _axial(block: Patches, u: Array, weights: Array, ess: Array, directions: Array) -> Patches:
    """A diagonal covariance, with one more width along the axis through the centre.

    The noise in a mean of n points multiplies the variance of the weights by exp(dim/n). So a component
    departs from the nearest design point's direction, and from unit widths, only as far as its points prove.
    """
    mean = matmul(weights, u.T)
    variances = matmul(weights, u.T**2) - mean**2
    direction = directions[matmul(mean, directions.T).argmax(1)]
    explained = direction * (direction * mean).sum(1, keepdims=True)
    mean_noise = jnp.sqrt((jnp.maximum(variances.mean(1, keepdims=True), 1e-6) + ess**-2) / ess)
    centre = explained + _denoised(mean - explained, mean_noise)

    axis = safe_divide(centre, jnp.linalg.norm(centre, axis=1, keepdims=True))
    along = matmul(axis, u) - (axis * mean).sum(1, keepdims=True)
    variance_along = (weights * along**2).sum(1, keepdims=True)
    # What each coordinate's variance would be if that along the axis were 1.
    variances += axis**2 * (variance_along + 1) - 2 * axis * matmul(weights * along, u.T)
    log_widths = 0.5 * jnp.log(jnp.maximum(variances * (1 + 2 / ess), 0.01))
    common = log_widths.mean(1, keepdims=True)
    width_noise = jax.lax.rsqrt(2 * ess) * (1 + 4 / ess)
    is_proven = jnp.abs(common) > 3 * width_noise / math.sqrt(len(u)) + 4 / ess**2
    scale = jnp.exp(jnp.where(is_proven, common, 0) + _denoised(log_widths - common, width_noise))

    scale_along = jnp.linalg.norm(scale * axis, axis=1, keepdims=True)
    width_along = jnp.sqrt(variance_along * (1.05 + 3 / ess) + ess**-2)
    factor = jnp.where(scale_along > 0, width_along / scale_along, 1)[:, :, None]
    return dataclasses.replace(
        block, loc=centre, scale=scale, mirror=mirror_onto(scale * axis), factor=factor
    )


def _curved(block: Patches, u: Array, weights: Array, ess: Array) -> Patches:
    """Bend each component, or make it a shell, where its points clearly call for that."""
    dim = len(u)
    along, across = block.whitened(u)
    log_s = jnp.log(jnp.maximum((along**2 + across) / dim, 1e-20))
    means, covariances, _ = jax.vmap(weighted_moments)(jnp.stack([along, across, log_s], axis=1), weights)
    n = ess[:, 0]

    # The regression of y₀ on |y₁…|².
    curvature = safe_divide(covariances[:, 0, 1], covariances[:, 1, 1])
    r_squared = safe_divide(curvature * covariances[:, 0, 1], covariances[:, 0, 0]).clip(0, 0.9999)
    thickness = jnp.sqrt(covariances[:, 0, 0] * (1 - r_squared) * (1.1 + 10 / n))
    bend = jnp.stack([means[:, 0] - curvature * means[:, 1], curvature, thickness], axis=1)
    is_bent = (r_squared > 0.15 + 15 / n) & (thickness < 1) & (thickness > 0)

    # Under a normal, log s has the mean ψ(dim/2) − log(dim/2) and the variance ψ′(dim/2).
    narrowing = jnp.sqrt(covariances[:, 2, 2] / float(special.polygamma(1, dim / 2)))
    power = narrowing * (1.05 + 3 * jax.lax.rsqrt(n)) + 1e-3
    shift = means[:, 2] - power * float(special.digamma(dim / 2) - math.log(dim / 2))
    is_shell = (power < 0.6) & (n > 30 + 2 * dim) & (~is_bent | (power < thickness))
    return dataclasses.replace(
        block,
        bend=jnp.where((is_bent & ~is_shell)[:, None], bend, np.array(NO_BEND, u.dtype)),
        shell=jnp.where(is_shell[:, None], jnp.stack([shift, power], axis=1), np.array(NO_SHELL, u.dtype)),
    )
