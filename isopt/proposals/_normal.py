"""Normal proposals."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from isopt._core.entry import public
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, matmul, pytree, static
from isopt.proposals._affine import Affine, affine_of
from isopt.proposals._base import Proposal, normal_quantile, standard_normal


def log_normal(frame: Affine, points: Array) -> Array:
    """The log density of the normal that a frame describes."""
    return standard_normal(frame.inverse(points)) - frame.log_det


@pytree
class Elliptical(Proposal):
    """A spherical distribution under an affine map."""

    affine: Affine
    layout: Layout = static()

    @property
    def loc(self) -> PyTree:
        """The centre, shaped like a point."""
        return self.layout.unravel(self.affine.shift)

    @property
    def scale(self) -> PyTree:
        """The scale of each coordinate, shaped like a point."""
        factor = self.affine.factor
        return self.layout.unravel(factor if factor.ndim == 1 else jnp.linalg.norm(factor, axis=1))

    @property
    def _matrix(self) -> Array:
        factor = self.affine.factor
        return jnp.diag(factor**2) if factor.ndim == 1 else matmul(factor, factor.T)

    def _transport(self, base: tuple[Array, Array]) -> tuple[Array, Array]:
        z, log_base = base
        return self.affine.forward(z), log_base - self.affine.log_det


@pytree
class Normal(Elliptical):
    """What `normal` returns. It has `loc`, `scale` and `cov`."""

    @property
    def cov(self) -> Array:
        """The covariance of the flattened point."""
        return self._matrix

    def _base(self, u: Array) -> tuple[Array, Array]:
        z = normal_quantile(u)
        return z, standard_normal(z)

    def _log_density(self, x: Array) -> Array:
        return log_normal(self.affine, x)


@public
def normal(loc: PyTree, scale: PyTree = 1.0, *, cov: Any = None) -> Normal:
    """A normal proposal: x = loc + scale · L z, with z standard normal and L Lᵀ = cov.

    Args:
        loc: The mean: an array or a pytree. It gives the structure of a point.
        scale: Standard deviations, broadcastable to `loc`. With `cov`, a factor on top of it.
        cov: The covariance of the flattened point. Without it the proposal is diagonal, and
            stays so when it is adapted.

    Examples:
        >>> import isopt
        >>> round(float(isopt.proposals.normal([0.0, 0.0], cov=[[1.0, 0.6], [0.6, 1.0]]).log_prob([0, 0])), 4)
        -1.6147

    References:
        Owen (2013), Monte Carlo theory, methods and examples, section 5.2.
    """
    return Normal(*affine_of(loc, scale, cov, "cov"))
