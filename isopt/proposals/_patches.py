"""A mixture of many bent normals, cheap enough to tile a curved boundary or hundreds of regions."""

import dataclasses
import math
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.box import HALF_LOG_2PI
from isopt._core.control import lane_max
from isopt._core.layout import Layout
from isopt._core.pytrees import epsilon, frozen, matmul, pytree, real_dtype, safe_divide, static, tiny
from isopt.proposals._base import Proposal, normal_quantile
from isopt.proposals._mixture import UNUSED

T = TypeVar("T")

BLOCK = 8  # components that are evaluated together
MAX_FULL_DIM = 12  # beyond it, a covariance is diagonal but for one axis
NO_BEND = (0.0, 0.0, 1.0)
NO_SHELL = (0.0, 1.0)
_LOG_ZERO = -1e30  # finite, so that differences of it are too


def mirror_onto(axis: Array) -> Array:
    """For each row, the m with which I − m mᵀ reflects the first coordinate onto that direction."""
    length = jnp.sqrt((axis**2).sum(1, keepdims=True))
    axis = safe_divide(axis, length)
    first = axis[:, :1]
    bisector = axis + jnp.where(first < 0, -1, 1) * (np.arange(axis.shape[1]) == 0)
    return bisector * jax.lax.rsqrt(jnp.where(length > 0, 1 + jnp.abs(first), 0.5))


def _rank(dim: int) -> int:
    return dim if dim <= MAX_FULL_DIM else 1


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
    def spherical(cls, loc: Array, logits: Array, width: float = 1.0) -> Self:
        """Normals of one width, with their axes through the origin."""
        plain = cls.centred(loc.shape[1], np.full(len(loc), width), 0.0)
        return dataclasses.replace(plain, loc=loc, logits=logits, mirror=mirror_onto(loc))

    @classmethod
    def centred(cls, dim: int, widths: ArrayLike, logits: ArrayLike) -> Self:
        """Normals about the origin, of known widths and logits. They are NumPy's, so nothing is compiled."""

        def repeated(value: ArrayLike, *shape: int) -> Array:
            return np.full((np.size(widths), *shape), value, real_dtype())  # type: ignore[return-value]

        rank = _rank(dim)
        return cls(
            loc=repeated(0.0, dim),
            logits=repeated(logits),
            scale=repeated(np.reshape(widths, (-1, 1)), dim),
            mirror=repeated(math.sqrt(2) * np.eye(1, dim), dim),
            factor=repeated(np.eye(rank), rank, rank),
            bend=repeated(np.array(NO_BEND), 3),
            shell=repeated(np.array(NO_SHELL), 2),
            layout=Layout.vector(dim),
        )

    @classmethod
    def standard(cls, dim: int, capacity: int = BLOCK) -> Self:
        """The standard normal, with room for more components."""
        return cls.centred(dim, np.ones(capacity), np.where(np.arange(capacity) == 0, 0, UNUSED))

    @property
    def is_used(self) -> Array:
        return self.logits > UNUSED / 2

    @property
    def _has_path(self) -> bool:
        return False

    def block(self, start: Array) -> "Patches":
        return jax.tree.map(lambda leaf: _block_of(leaf, start), self)

    def whitened(self, x: Array) -> tuple[Array, Array]:
        """y₀ and |y₁…|², each as `(components, n)`."""
        dim = len(x)
        rank = self.factor.shape[1]
        reflection = np.eye(rank, dim, dtype=x.dtype) - self.mirror[:, :rank, None] * self.mirror[:, None]
        rows = reflection / self.scale[:, None]
        if rank == dim:
            rows = jax.lax.linalg.triangular_solve(self.factor, rows, left_side=True, lower=True)
        y = matmul(rows, x) - (rows * self.loc[:, None]).sum(2, keepdims=True)
        if rank == dim:
            return y[:, 0], (y[:, 1:] ** 2).sum(1)
        # A reflection keeps lengths, so |y|² is |(x − loc) / scale|².
        precision = self.scale**-2
        length = matmul(precision, x**2) - 2 * matmul(precision * self.loc, x)
        length += (precision * self.loc**2).sum(1, keepdims=True)
        return y[:, 0] / self.factor[:, 0], length - y[:, 0] ** 2

    def log_terms(self, x: Array) -> Array:
        """Each component's logit plus its log density, as `(components, n)`."""
        dim = len(x)
        along, across = self.whitened(x)
        offset, curvature, thickness = _columns(self.bend)
        shift, power = _columns(self.shell)
        squares = ((along - offset - curvature * across) / thickness) ** 2 + across

        def as_shells() -> Array:
            log_s = jnp.log(jnp.maximum(squares / dim, 1e-20))
            log_s_drawn = jnp.minimum((log_s - shift) / power, 40)
            return dim * (jnp.exp(log_s_drawn) - log_s_drawn + log_s) + 2 * jnp.log(power)

        energy = jax.lax.cond(lane_max((power != 1).any()), as_shells, lambda: squares)
        widths = jnp.hstack([self.scale, jnp.diagonal(self.factor, axis1=1, axis2=2), thickness])
        log_height = self.logits - jnp.log(widths).sum(1) - dim * HALF_LOG_2PI
        return jnp.where(self.is_used, log_height, _LOG_ZERO)[:, None] - 0.5 * energy

    def _log_density(self, x: Array) -> Array:
        return log_sum_of_terms(self, x) - jnp.log(jnp.exp(self.logits).sum())

    def _choose(self, u: Array) -> tuple[Array, Array]:
        """The component of each uniform number, and where in that component's stretch it lies."""
        weights = jnp.exp(jax.lax.stop_gradient(self.logits))
        edges = jnp.cumsum(weights)
        # Rounding in the sums must not carry a number on to the unused components at the end.
        position = jnp.minimum(u, 1 - 8 * epsilon()) * edges[-1]
        chosen = jnp.searchsorted(edges, position)
        return chosen, (edges[chosen] - position) / jnp.maximum(weights[chosen], tiny())

    def points(self, unit: Array) -> Array:
        """The points that those of the unit cube map to."""
        chosen, within = self._choose(unit[0])
        is_first = np.arange(len(unit))[:, None] == 0
        z = normal_quantile(jnp.where(is_first, within, unit))
        shift, power = self.shell[chosen].T
        z *= jnp.exp(0.5 * (shift + (power - 1) * jnp.log((z**2).mean(0) + 1e-20)))
        offset, curvature, thickness = self.bend[chosen].T
        y = jnp.where(is_first, offset + curvature * (z[1:] ** 2).sum(0) + thickness * z[0], z)
        if self.factor.shape[1] == len(y):
            y = (self.factor.transpose(1, 2, 0)[:, :, chosen] * y).sum(1)
        else:
            y = jnp.where(is_first, self.factor[chosen, 0, 0] * y, y)
        loc, scale, mirror = (leaf[chosen].T for leaf in (self.loc, self.scale, self.mirror))
        return loc + scale * (y - mirror * (mirror * y).sum(0))

    def _transport(self, base: Array) -> tuple[Array, Array]:
        x = self.points(base)
        return x, self._log_density(x)


def _block_of(rows: Array, start: Array) -> Array:
    return jax.lax.dynamic_slice_in_dim(rows, start, BLOCK, allow_negative_indices=False)


def _columns(matrix: Array) -> list[Array]:
    return [matrix[:, index, None] for index in range(matrix.shape[1])]


@pytree
class Table:
    """`Patches` as one array, with a row for each component.

    To join, sort, choose or carry mixtures then compiles one kernel, in place of one for each field.
    """

    rows: Array
    dim: int = static()

    @classmethod
    def of(cls, patches: Patches) -> Self:
        leaves = jax.tree.leaves(patches)
        columns = [leaf.reshape(len(leaf), -1) for leaf in leaves]
        is_on_host = all(isinstance(leaf, np.ndarray) for leaf in leaves)
        rows = jax.device_put(np.hstack(columns)) if is_on_host else jnp.hstack(columns)
        return cls(rows, patches.loc.shape[1])

    @property
    def patches(self) -> Patches:
        leaves, structure = jax.tree.flatten(Patches.standard(self.dim, 1))
        ends = np.cumsum([leaf.size for leaf in leaves])
        fields = [
            self.rows[:, end - leaf.size : end].reshape(-1, *leaf.shape[1:])
            for leaf, end in zip(leaves, ends, strict=True)
        ]
        return jax.tree.unflatten(structure, fields)

    @property
    def logits(self) -> Array:
        return self.rows[:, self.dim]

    @property
    def is_used(self) -> Array:
        return self.logits > UNUSED / 2

    def with_logits(self, logits: Array) -> "Table":
        is_logit = np.arange(self.rows.shape[1]) == self.dim
        return Table(jnp.where(is_logit, logits[:, None], self.rows), self.dim)

    def packed(self) -> "Table":
        """The same mixture, with the components in use first."""
        return Table(self.rows[jnp.argsort(~self.is_used)], self.dim)

    def block(self, start: Array) -> Patches:
        return Table(_block_of(self.rows, start), self.dim).patches


def fold_blocks(mixture: Patches | Table, step: Callable[[T, Patches, Array], T], state: T) -> T:
    """Apply `step(state, block, index of its first row)` to each block in use."""

    def visit(state: T, block: tuple[Array, Array]) -> tuple[T, None]:
        start, is_used = block
        return jax.lax.cond(is_used, lambda: step(state, mixture.block(start), start), lambda: state), None

    starts = jnp.arange(0, len(mixture.logits), BLOCK, dtype=np.int32)
    is_used = lane_max(mixture.is_used.reshape(-1, BLOCK).any(1))
    return jax.lax.scan(visit, state, (starts, is_used))[0]


def log_sum_of_terms(mixture: Patches | Table, x: Array) -> Array:
    """log Σₖ exp(logitₖ) qₖ(x), which is the log density if the weights sum to 1."""

    def add(log_sum: Array, block: Patches, _: Array) -> Array:
        terms = block.log_terms(x)
        top = jax.lax.stop_gradient(jnp.maximum(log_sum, terms.max(0)))
        return top + jnp.log(jnp.exp(log_sum - top) + jnp.exp(terms - top).sum(0))

    return fold_blocks(mixture, add, jnp.full(x.shape[1], _LOG_ZERO, x.dtype))
