"""Weighted moments, shrunk toward a prior, and the frames that have them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isopt._core.pytrees import epsilon, matmul, safe_divide, tiny
from isopt.proposals._affine import Affine
from isopt.proposals._flow import MAX_DENSE_DIM


class Moments(NamedTuple):
    """Of weighted points. Leading axes, if any, run over the components of a mixture."""

    mean: Array
    covariance: Array
    ess: Array  # n = 1 / Σw²

    def shrunk(self, prior: ArrayLike, prior_count: ArrayLike) -> "Moments":
        """With the covariance (n S + n₀ S₀) / (n + n₀), as if n₀ more points had shown the prior S₀."""
        trust = safe_divide(self.ess, self.ess + prior_count)[..., None, None]
        return self._replace(covariance=trust * self.covariance + (1 - trust) * prior)

    def frame(self) -> Affine:
        """Of one component. It has NaN unless the covariance is positive definite."""
        return Affine.from_factor(self.mean, jax.lax.linalg.cholesky(self.covariance, symmetrize_input=False))


def weighted_moments(points: Array, weights: Array) -> Moments:
    """m = Σ wᵢ xᵢ and S = Σ wᵢ (xᵢ − m)(xᵢ − m)ᵀ, of finite points of shape `(dim, count)`.

    The weights sum to 1 along their last axis. Forming S squares the condition number, so give points
    that are roughly whitened, or else use `standardise`.
    """
    mean = matmul(weights, points.T)
    offsets = points - mean[..., None]
    covariance = matmul(offsets * weights[..., None, :], offsets.mT)
    return Moments(mean, covariance, safe_divide(1, (weights**2).sum(-1)))


def lower_factor(rows: Array) -> Array:
    """L with L Lᵀ = rows rowsᵀ. QR keeps the digits that forming the product would lose."""
    lower = jnp.linalg.qr(rows.T, mode="r").T
    return lower * jnp.where(lower.diagonal() < 0, -1, 1)


def standardise(points: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Means, standard deviations, and rows whose product is the correlation."""
    mean = points[:, 0] + ((points - points[:, :1]) * weights).sum(1)
    rows = (points - mean[:, None]) * jnp.sqrt(weights)
    reach = jnp.abs(rows).max(1, keepdims=True)
    sd = reach * jnp.linalg.norm(safe_divide(rows, reach), axis=1, keepdims=True)
    return mean, jnp.maximum(sd[:, 0], tiny() ** 0.5), safe_divide(rows, sd)


def shrunk(mean: Array, sd: Array, rows: Array, shrinkage: Array | float) -> Affine:
    """The normal whose correlation is moved toward the identity."""
    identity = jnp.sqrt(shrinkage + epsilon() ** 2) * jnp.eye(len(mean))
    factor = lower_factor(jnp.hstack([jnp.sqrt(1 - shrinkage) * rows, identity]))
    return Affine.from_factor(mean, sd[:, None] * factor)


def bulk_frame(points: Array) -> Affine:
    """The frame of the points without their outliers, which would set the scale of a heavy tail."""
    dim, count = points.shape

    def trim(_: Array, weights: Array) -> Array:
        mean, sd, _ = standardise(points, weights)
        is_near = (jnp.abs(points - mean[:, None]) <= 6 * sd[:, None]).all(0)
        return jnp.where(is_near.sum() > count / 2, is_near / is_near.sum(), weights)

    mean, sd, rows = standardise(
        points, jax.lax.fori_loop(0, 5, trim, jnp.full(count, 1 / count, points.dtype))
    )
    if dim > MAX_DENSE_DIM:
        return Affine.from_factor(mean, sd)
    return shrunk(mean, sd, rows, 0.0 if 20 * dim < count else min(2 * dim / count, 1.0))
