"""Affine maps: a triangular one with unconstrained parameters, and one of low rank for many dimensions."""

from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.checks import as_real, check_finite
from isopt._core.containers import is_instance
from isopt._core.control import is_concrete
from isopt._core.layout import Layout, point_layout
from isopt._core.pytrees import PyTree, matmul, pytree


@pytree
class Affine:
    """x = shift + exp(log_scale) · (I + N) z, with N the part of `lower` below its diagonal."""

    shift: Array
    log_scale: Array
    lower: Array | None  # None for a diagonal map

    @classmethod
    def identity(cls, dim: int, *, dense: bool) -> Self:
        return cls(jnp.zeros(dim), jnp.zeros(dim), jnp.zeros((dim, dim)) if dense else None)

    @classmethod
    def from_factor(cls, shift: Any, factor: Any) -> Self:
        """From a vector of scales, or a lower-triangular matrix with a positive diagonal."""
        xp = np if isinstance(factor, np.ndarray) else jnp
        if factor.ndim == 1:
            return cls(shift, xp.log(factor), None)
        scale = factor.diagonal()
        return cls(shift, xp.log(scale), xp.tril(factor / scale[:, None], -1))

    @property
    def factor(self) -> Array:
        """The inverse of `from_factor`."""
        scale = jnp.exp(self.log_scale)
        if self.lower is None:
            return scale
        return scale[:, None] * (jnp.tril(self.lower, -1) + jnp.eye(len(scale)))

    @property
    def log_det(self) -> Array:
        return self.log_scale.sum()

    @property
    def variances(self) -> Array:
        """Of each coordinate of x, for a standard normal z."""
        scales = jnp.exp(2 * self.log_scale)
        return scales if self.lower is None else scales * (1 + (jnp.tril(self.lower, -1) ** 2).sum(-1))

    def forward(self, z: Array) -> Array:
        moved = self.factor[:, None] * z if self.lower is None else matmul(self.factor, z)
        return self.shift[:, None] + moved

    def after(self, inner: "Affine") -> "Affine":
        """The map z ↦ self(inner(z)). Both are diagonal, or neither is."""
        factor = self.factor * inner.factor if self.lower is None else matmul(self.factor, inner.factor)
        return Affine.from_factor(self.forward(inner.shift[:, None])[:, 0], factor)

    def inverse(self, x: Array) -> Array:
        z = (x - self.shift[:, None]) * jnp.exp(-self.log_scale)[:, None]
        if self.lower is None:
            return z
        return jax.lax.linalg.triangular_solve(self.lower, z, left_side=True, lower=True, unit_diagonal=True)


@pytree
class LowRank:
    """x = shift + exp(log_scale) · (I + U diag(s − 1) Uᵀ) z, with U = `axes` and s = exp(log_stretch)."""

    shift: Array
    log_scale: Array
    axes: Array  # (dim, rank); its columns are orthonormal, or zero where s = 1
    log_stretch: Array

    @property
    def log_det(self) -> Array:
        return self.log_scale.sum() + self.log_stretch.sum()

    @property
    def variances(self) -> Array:
        """Of each coordinate of x, for a standard normal z."""
        shares = self.axes**2
        along = (shares * jnp.exp(2 * self.log_stretch)[..., None, :]).sum(-1)
        return jnp.exp(2 * self.log_scale) * (jnp.maximum(1 - shares.sum(-1), 0) + along)

    def stretched(self, z: Array, power: float = 1) -> Array:
        """(I + U diag(s − 1) Uᵀ) to this power, times z."""
        along = jnp.expm1(power * self.log_stretch)[:, None] * matmul(self.axes.T, z)
        return z + matmul(self.axes, along)

    def forward(self, z: Array) -> Array:
        return self.shift[:, None] + jnp.exp(self.log_scale)[:, None] * self.stretched(z)

    def inverse(self, x: Array) -> Array:
        return self.stretched((x - self.shift[:, None]) * jnp.exp(-self.log_scale)[:, None], -1)


Frame: TypeAlias = Affine | LowRank


def _in_order(matrix: Any, layout: Layout) -> Any:
    """A DataFrame with a point's names, in the order of its coordinates. JAX sorts a dict by its keys."""
    point = layout.treedef.unflatten(layout.shapes)
    is_named = is_instance(matrix, "pandas", "DataFrame") and isinstance(point, dict)
    return matrix.loc[list(point), list(point)] if is_named and set(matrix) == set(point) else matrix


def affine_of(loc: PyTree, scale: PyTree, matrix: Any, matrix_name: str) -> tuple[Affine, Layout]:
    """The map that a user's location, scale and optional covariance describe."""
    layout = point_layout(loc, "loc")
    shift, scales = layout.ravel(loc, "loc"), layout.broadcast(scale, "scale")
    check_finite("loc", shift)
    check_finite("scale", scales, positive=True)
    matrix = _in_order(matrix, layout)
    factor = scales if matrix is None else scales[:, None] * _cholesky(matrix, layout.size, matrix_name)
    return jax.tree.map(jnp.asarray, Affine.from_factor(shift, factor)), layout


def _cholesky(matrix: Any, dim: int, name: str) -> Any:
    matrix = as_real(name, matrix)
    matrix = matrix.reshape(1, 1) if matrix.size == dim == 1 else matrix
    if matrix.shape != (dim, dim):
        raise ValueError(f"{name} must have shape ({dim}, {dim}) to match loc, but has shape {matrix.shape}.")
    if not is_concrete(matrix):
        return jnp.linalg.cholesky(matrix)
    check_finite(name, matrix)
    exact = np.asarray(matrix, np.float64)
    spread = np.sqrt(np.abs(exact.diagonal()))
    if np.any(np.abs(exact - exact.T) > 1e-3 * np.outer(spread, spread)):
        raise ValueError(f"{name} must be symmetric. If you have a Cholesky factor L, pass L @ L.T.")
    try:
        return np.linalg.cholesky(exact).astype(matrix.dtype)
    except np.linalg.LinAlgError as error:
        least = np.linalg.eigvalsh(exact)[0]
        raise ValueError(f"{name} must be positive definite, but has the eigenvalue {least:.3g}.") from error
