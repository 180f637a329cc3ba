"""A mixture of many bent normals, cheap enough to tile a curved boundary or hundreds of regions."""

from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.box import HALF_LOG_2PI
from isopt._core.control import when
from isopt._core.layout import Layout
from isopt._core.pytrees import frozen, matmul, pytree, real_dtype, safe_divide, static, take, tiny
from isopt.proposals._base import Proposal, normal_quantile
from isopt.proposals._mixture import UNUSED

T = TypeVar("T")

BLOCK = 8  # components that are evaluated together
MAX_FULL_DIM = 12  # beyond it, a covariance is diagonal but for one axis
NO_BEND, NO_SHELL = (0.0, 0.0, 1.0), (0.0, 1.0)


def mirror_onto(axis: Array) -> Array:
    """For each row, the m with which I − m mᵀ reflects the first coordinate onto that direction."""
    axis = safe_divide(axis, jnp.linalg.norm(axis, axis=1, keepdims=True))
    bisector = axis.at[:, 0].add(jnp.where(axis[:, 0] < 0, -1, 1))
    return bisector * jax.lax.rsqrt(0.5 * (bisector**2).sum(1, keepdims=True))


@pytree
class Patches(Proposal):
    """Components x = loc + scale · (I − m mᵀ) L y, where L acts on the leading coordinates of y alone.

    The reflection lays the first Sobol coordinate across the boundary of an event. That coordinate
    also chooses the component, so a flat boundary leaves an integral in one dimension.
    y is z bent into a paraboloid: y₀ = bend · (1, |z₁…|², z₀).
    z is normal, with s = |z|² / dim raised to a power; below 1, that makes a component a shell.
    Components come in blocks, and a block without weight costs nothing.
    """

    loc: Array  # (components, dim)
    logits: Array
    scale: Array = frozen()  # (components, dim)
    mirror: Array = frozen()  # (components, dim)
    factor: Array = frozen()  # (components, rank, rank), lower triangular
    bend: Array = frozen()  # (components, 3)
    shell: Array = frozen()  # (components, 2): log s becomes shell[0] + shell[1] · log s
    layout: Layout = static()

    @classmethod
    def round(cls, loc: Array, logits: Array, width: Array | float = 1.0) -> Self:
        """Spherical components, with their axes through the origin."""
        count, dim = loc.shape
        rank = dim if dim <= MAX_FULL_DIM else 1
        scale = jnp.broadcast_to(jnp.asarray(width, real_dtype()).reshape(-1, 1), loc.shape)
        factor = jnp.broadcast_to(jnp.eye(rank), (count, rank, rank))
        bend, shell = (
            jnp.tile(jnp.asarray(plain, real_dtype()), (count, 1)) for plain in (NO_BEND, NO_SHELL)
        )
        return cls(loc, logits, scale, mirror_onto(loc), factor, bend, shell, Layout.vector(dim))

    @property
    def is_used(self) -> Array:
        return self.logits > UNUSED / 2

    @property
    def _has_path(self) -> bool:
        return False

    def packed(self) -> Self:
        """The same mixture, with the components in use first."""
        return take(self, jnp.argsort(~self.is_used))

    def scan_blocks(self, step: Callable[[T, Self], tuple[T, Self]], state: T) -> tuple[T, Self]:
        """`lax.scan` over the blocks in use, each of which may be replaced."""

        def visit(state: T, block: Self) -> tuple[T, Self]:
            return when(block.is_used.any(), lambda: step(state, block), (state, block))

        blocks = jax.tree.map(lambda leaf: leaf.reshape(-1, BLOCK, *leaf.shape[1:]), self)
        state, blocks = jax.lax.scan(visit, state, blocks)
        return state, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), blocks)

    def whitened(self, x: Array) -> tuple[Array, Array]:
        """The first coordinate of y, and the squared length of the others, each as `(components, n)`."""
        dim, rank = len(x), self.factor.shape[1]
        rows = (jnp.eye(rank, dim) - self.mirror[:, :rank, None] * self.mirror[:, None]) / self.scale[:, None]
        if rank == dim:
            rows = jax.lax.linalg.triangular_solve(self.factor, rows, left_side=True, lower=True)
        y = matmul(rows, x) - matmul(rows, self.loc[:, :, None])
        if rank == dim:
            return y[:, 0], (y[:, 1:] ** 2).sum(1)
        precision = self.scale**-2
        length = matmul(precision, x**2) - 2 * matmul(precision * self.loc, x)
        length += (precision * self.loc**2).sum(1, keepdims=True)
        return y[:, 0] / self.factor[:, 0], length - y[:, 0] ** 2

    def unbent(self, along: Array, across: Array) -> Array:
        """|z|², from the results of `whitened`."""
        offset, curvature, thickness = self.bend.T[:, :, None]
        return ((along - offset - curvature * across) / thickness) ** 2 + across

    def log_terms(self, x: Array) -> Array:
        """Each component's logit plus its log density."""
        dim, distances, (shift, power) = len(x), self.unbent(*self.whitened(x)), self.shell.T[:, :, None]

        def as_shells() -> Array:
            seen = jnp.log(jnp.maximum(distances / dim, 1e-20))
            drawn = jnp.minimum((seen - shift) / power, 40)
            return dim * (jnp.exp(drawn) - drawn + seen) + 2 * jnp.log(power)

        energy = when((power != 1).any(), as_shells, distances)
        log_det = jnp.log(self.scale).sum(1) + jnp.log(jnp.diagonal(self.factor, axis1=1, axis2=2)).sum(1)
        log_det += jnp.log(self.bend[:, 2])
        level = jnp.where(self.is_used, self.logits - log_det - dim * HALF_LOG_2PI, -1e30)
        return level[:, None] - 0.5 * energy

    def _log_density(self, x: Array) -> Array:
        def add(sums: tuple[Array, Array], block: Self) -> tuple[tuple[Array, Array], Self]:
            terms = block.log_terms(x)
            top = jax.lax.stop_gradient(jnp.maximum(sums[0], terms.max(0)))
            return (top, sums[1] * jnp.exp(sums[0] - top) + jnp.exp(terms - top).sum(0)), block

        (top, total), _ = self.scan_blocks(add, (jnp.full(x.shape[1], -1e30, x.dtype), jnp.zeros(x.shape[1])))
        return top + jnp.log(total) - jax.nn.logsumexp(self.logits)

    def _choose(self, u: Array) -> tuple[Array, Array]:
        """The component of each uniform number, and where in that component's stretch it lies."""
        weights = jax.nn.softmax(jax.lax.stop_gradient(self.logits))
        edges = jnp.cumsum(weights)
        last = jnp.where(weights > 0, jnp.arange(len(weights)), 0).max()
        chosen = jnp.minimum(jnp.searchsorted(edges, u * edges[-1]), last)
        return chosen, (edges[chosen] - u * edges[-1]) / jnp.maximum(weights[chosen], tiny())

    def _transport(self, base: Array) -> tuple[Array, Array]:
        chosen, within = self._choose(base[0])
        z, rank = normal_quantile(base.at[0].set(within)), self.factor.shape[1]
        shift, power = self.shell[chosen].T
        z *= jnp.exp(0.5 * (shift + (power - 1) * jnp.log((z**2).mean(0) + 1e-20)))
        offset, curvature, thickness = self.bend[chosen].T
        z = z.at[0].set(offset + curvature * (z[1:] ** 2).sum(0) + thickness * z[0])
        z = z.at[:rank].set((self.factor.transpose(1, 2, 0)[:, :, chosen] * z[:rank]).sum(1))
        loc, scale, mirror = (leaf[chosen].T for leaf in (self.loc, self.scale, self.mirror))
        x = loc + scale * (z - mirror * (mirror * z).sum(0))
        return x, self._log_density(x)
