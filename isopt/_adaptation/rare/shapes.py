"""Fit the place and the shape of components to the points that they claim.

In d dimensions the noise in a mean fitted to n points multiplies the variance by exp(d/n). So a
component departs from the nearest design point's direction, and from unit widths, only as far as
the points prove.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array
from scipy import special

from isopt._core.pytrees import matmul, safe_divide
from isopt.proposals._patches import NO_BEND, NO_SHELL, Patches, mirror_onto


def _denoise(values: Array, noise: Array) -> Array:
    """Keep the entries of each row that stand out alone, and shrink the others as James and Stein do."""
    dim, squares = values.shape[1], (values / noise) ** 2
    stands_out = squares > (math.sqrt(2 * math.log(dim)) + 1) ** 2
    energy = jnp.where(stands_out, 1, squares).mean(1, keepdims=True)
    shrink = jnp.where(energy > 1 + 3 * math.sqrt(2 / dim), 1 - 1 / energy, 0)
    return values * jnp.where(stands_out, 1, shrink)


def _full(block: Patches, u: Array, shares: Array, size: Array, mean: Array, centre: Array) -> Patches:
    """A full covariance, in the frame whose first axis points at the centre."""
    dim, mirror = len(u), mirror_onto(centre)
    offsets = u - mean[:, :, None]
    reflection = jnp.eye(dim) - mirror[:, :, None] * mirror[:, None]
    cov = matmul(offsets * shares[:, None], offsets.swapaxes(1, 2))
    cov = matmul(reflection, matmul(cov, reflection))
    # Shrink toward a flat boundary's covariance, which is the identity but for its first entry.
    widths = jnp.ones_like(mean).at[:, 0].set(jnp.sqrt(cov[:, 0, 0] + 1e-12))
    flat, entries = widths[:, :, None] * widths[:, None] * jnp.eye(dim), dim * (dim + 1)
    ratios = cov / (widths[:, :, None] * widths[:, None])
    misfit = (jnp.where(jnp.eye(dim), jnp.log(jnp.abs(ratios) + 1e-12), ratios) ** 2).sum((1, 2))
    energy = (misfit + 2 * ((mean - centre) ** 2).sum(1)) * size[:, 0] / entries
    is_significant = energy > 1 + 4 / math.sqrt(entries)
    trust = jnp.where(energy > 4, 1, jnp.where(is_significant, 1 - 1 / energy, 0))[:, None]
    room = 1 + 0.1 / dim + 3 * trust / size
    cov = flat + trust[:, :, None] * (cov - flat)
    cov = cov.at[:, 0, 0].multiply(1 + 3 / size[:, 0]) * room[:, :, None]
    mean = centre + trust * (mean - centre)
    typical = jnp.trace(cov, axis1=1, axis2=2)[:, None] / dim
    ridge = typical * (1e-5 + trust * jnp.minimum((dim / size) ** 2, 1)) + size**-4 + 1e-10
    factor = jax.lax.linalg.cholesky(cov + ridge[:, :, None] * jnp.eye(dim))
    return dataclasses.replace(block, loc=mean, scale=jnp.ones_like(mean), mirror=mirror, factor=factor)


def _axial(block: Patches, u: Array, shares: Array, size: Array, mean: Array, centre: Array) -> Patches:
    """A diagonal covariance, with one more width along the axis through the centre."""
    axis = safe_divide(centre, jnp.linalg.norm(centre, axis=1, keepdims=True))
    along = matmul(axis, u) - (axis * mean).sum(1, keepdims=True)
    variance = (shares * along**2).sum(1, keepdims=True)
    # The variance that each coordinate would have if that along the axis were 1.
    across = matmul(shares, u.T**2) - mean**2 - 2 * axis * matmul(shares * along, u.T)
    logs = 0.5 * jnp.log(jnp.maximum((across + axis**2 * (variance + 1)) * (1 + 2 / size), 0.01))
    common, noise = logs.mean(1, keepdims=True), jax.lax.rsqrt(2 * size) * (1 + 4 / size)
    is_proven = jnp.abs(common) > 3 * noise / math.sqrt(len(u)) + 2 / size
    scale = jnp.exp(jnp.where(is_proven, common, 0) + _denoise(logs - common, noise))
    variance = jnp.where((axis != 0).any(1, keepdims=True), variance * (1.05 + 3 / size) + size**-2, 1)
    stretch = jnp.linalg.norm(scale * axis, axis=1, keepdims=True)
    factor = (jnp.sqrt(variance) / jnp.where(stretch > 0, stretch, 1))[:, :, None]
    return dataclasses.replace(
        block, loc=centre, scale=scale, mirror=mirror_onto(scale * axis), factor=factor
    )


def _curved(block: Patches, u: Array, shares: Array, size: Array) -> Patches:
    """Bend each component, or make it a shell, where its points clearly call for that."""

    def moments(rows: Array) -> tuple[Array, Array, Array]:
        mean = (shares * rows).sum(1, keepdims=True)
        return mean, rows - mean, (shares * (rows - mean) ** 2).sum(1, keepdims=True)

    dim, (along, across) = len(u), block.whitened(u)
    (middle, heights, variance), (typical, widths, spread) = moments(along), moments(across)
    curvature = safe_divide((shares * heights * widths).sum(1, keepdims=True), spread)
    explained = safe_divide(curvature**2 * spread, variance).clip(0, 0.9999)
    thickness = jnp.sqrt(variance * (1 - explained) * (1.1 + 10 / size))
    is_bent = (explained > 0.15 + 15 / size) & (thickness < 1) & (thickness > 0)
    bend = jnp.where(
        is_bent, jnp.hstack([middle - curvature * typical, curvature, thickness]), jnp.array(NO_BEND)
    )

    centre, _, variance = moments(jnp.log(jnp.maximum((along**2 + across) / dim, 1e-20)))
    power = (
        jnp.sqrt(variance / float(special.polygamma(1, dim / 2))) * (1.05 + 3 * jax.lax.rsqrt(size)) + 1e-3
    )
    shift = centre - power * float(special.digamma(dim / 2) - math.log(dim / 2))
    is_shell = (power < 0.6) & (size > 30 + 2 * dim) & (~is_bent | (power < thickness))
    shell = jnp.where(is_shell, jnp.hstack([shift, power]), jnp.array(NO_SHELL))
    return dataclasses.replace(block, bend=jnp.where(is_shell, jnp.array(NO_BEND), bend), shell=shell)


def fit_shapes(block: Patches, u: Array, shares: Array, guides: Array) -> tuple[Patches, Array]:
    """New components, and the effective number of points behind each.

    Each row of `shares` sums to 1. The rows of `guides` are the directions of the design points.
    """
    size = 1 / jnp.clip((shares**2).sum(1, keepdims=True), 1e-6, 1)
    mean = matmul(shares, u.T)
    guide = guides[matmul(mean, guides.T).argmax(1)]
    known = guide * (guide * mean).sum(1, keepdims=True)
    spread = matmul(shares, (u**2).mean(0))[:, None] - (mean**2).mean(1, keepdims=True)
    centre = known + _denoise(mean - known, jnp.sqrt((jnp.maximum(spread, 1e-6) + size**-2) / size))
    fitted = (_full if block.factor.shape[1] == len(u) else _axial)(block, u, shares, size, mean, centre)
    return _curved(fitted, u, shares, size), size
