"""Pytrees as flat vectors.

Inside isopt a batch is a matrix of `rows`, shaped `(size, num_points)`. The sample axis is last,
because XLA vectorises along it. Users see pytrees with the sample axis first.
"""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.arrays import as_array, unpacked
from isopt._core.checks import as_real
from isopt._core.containers import is_frame, labels_to_dict
from isopt._core.control import is_concrete
from isopt._core.pytrees import PyTree, real_dtype


def _kind(leaf: Any, keep_integers: bool) -> str:
    try:
        dtype = jnp.result_type(leaf) if not isinstance(leaf, str) else None
    except TypeError:
        dtype = None
    if dtype is None:
        raise TypeError(f"Expected an array or a pytree of arrays, but found {leaf!r:.60}.")
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return "complex"
    return dtype.name if keep_integers and not jnp.issubdtype(dtype, jnp.floating) else "real"


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of one point or one output. A complex number takes two rows."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    kinds: tuple[str, ...]  # "real", "complex", or the name of an integer type

    @classmethod
    def of(cls, tree: PyTree, *, batch_axes: int = 0, keep_integers: bool = False) -> Self:
        """The layout of a tree, leaving out its leading batch axes."""
        leaves, treedef = jax.tree.flatten(unpacked(tree))
        kinds = tuple(_kind(leaf, keep_integers) for leaf in leaves)
        return cls(treedef, tuple(np.shape(leaf)[batch_axes:] for leaf in leaves), kinds)

    @classmethod
    def vector(cls, size: int) -> Self:
        """The layout of a plain vector."""
        return cls(jax.tree.structure(0), ((size,),), ("real",))

    @property
    def sizes(self) -> list[int]:
        """The rows that each leaf takes."""
        return [math.prod(s) * (1 + (k == "complex")) for s, k in zip(self.shapes, self.kinds, strict=True)]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def __str__(self) -> str:
        return str(self.treedef.unflatten([f"shape {shape}" for shape in self.shapes])).replace("'", "")

    def _matched(self, tree: PyTree) -> PyTree:
        """Where a point has names a Series is read by label. Where it has none a frame is a matrix."""
        if jax.tree_util.treedef_is_leaf(self.treedef):
            return np.asarray(tree) if is_frame(tree) else tree
        return labels_to_dict(tree)

    def _leaves(self, tree: PyTree, name: str) -> list[Any]:
        for candidate in (unpacked(self._matched(tree), name), tree):
            leaves, treedef = jax.tree.flatten(candidate)
            if treedef == self.treedef:
                return leaves
        raise ValueError(f"{name} must be structured like {self}, but is like {Layout.of(tree)}.")

    def batch_shape(self, tree: PyTree, name: str = "x") -> tuple[int, ...]:
        """The leading axes that the tree has beyond this layout."""
        given = [np.shape(leaf) for leaf in self._leaves(tree, name)]
        batch = given[0][: max(len(given[0]) - len(self.shapes[0]), 0)] if given else ()
        if given != [batch + shape for shape in self.shapes]:
            raise ValueError(
                f"{name} must be like {self}, with the same leading axes on every leaf, "
                f"but is like {Layout.of(tree)}."
            )
        return batch

    def to_rows(self, tree: PyTree, name: str = "x") -> Array:
        """A tree with any leading batch axes, as `(size, num_points)`."""
        count = math.prod(self.batch_shape(tree, name))
        blocks = []
        for leaf, shape, kind in zip(self._leaves(tree, name), self.shapes, self.kinds, strict=True):
            block = jnp.asarray(as_array(leaf, name)).reshape(count, math.prod(shape)).T
            blocks += [block.real, block.imag] if kind == "complex" else [block]
        if not blocks:
            return jnp.zeros((0, count))
        return jnp.concatenate([block.astype(real_dtype()) for block in blocks])

    def ravel(self, tree: PyTree, name: str = "x") -> Array:
        """One point as a vector."""
        if self.batch_shape(tree, name) != ():
            raise ValueError(f"{name} must be like {self}, but is like {Layout.of(tree)}.")
        parts = []
        for leaf, kind in zip(self._leaves(tree, name), self.kinds, strict=True):
            parts += [jnp.real(leaf), jnp.imag(leaf)] if kind == "complex" else [leaf]
        return _join([as_real(name, part) for part in parts])

    def unravel(self, flat: Array) -> PyTree:
        """The tree of a `(size, *batch)` array. The batch axes come first in every leaf."""
        flat = jnp.moveaxis(flat, 0, -1)
        leaves, start = [], 0
        for size, shape, kind in zip(self.sizes, self.shapes, self.kinds, strict=True):
            block = flat[..., start : start + size]
            if kind == "complex":
                block = jax.lax.complex(*jnp.split(block, 2, axis=-1))
            elif kind != "real":
                block = block.astype(kind)
            leaves.append(block.reshape(flat.shape[:-1] + shape))
            start += size
        return self.treedef.unflatten(leaves)

    def unravel_errors(self, flat: Array) -> PyTree:
        """Like `unravel`, but the error of a complex number is real: that of its modulus distance."""
        return jax.tree.map(jnp.abs, self.unravel(flat))

    def broadcast(self, tree: PyTree, name: str, fill: float = math.nan) -> Array:
        """A vector from a prefix of this structure, whose leaves broadcast. `None` stands for `fill`."""

        def spread(value: Any, part: PyTree) -> list[Any]:
            array = as_real(name, fill if value is None else value)
            xp = np if is_concrete(array) else jnp
            return [xp.broadcast_to(array, leaf.shape) for leaf in jax.tree.leaves(part)]

        template = self.treedef.unflatten([jax.ShapeDtypeStruct(shape, float) for shape in self.shapes])
        if isinstance(tree, tuple) and jax.tree_util.treedef_is_leaf(self.treedef):
            tree = list(tree)
        tree = unpacked(self._matched(tree), name)
        try:
            parts = jax.tree.map(spread, tree, template, is_leaf=lambda node: node is None)
        except ValueError as error:
            is_bound_by_name = math.isinf(fill) and isinstance(tree, dict)
            remedy = " Give every name, with None where there is no bound." if is_bound_by_name else ""
            raise ValueError(
                f"{name} must broadcast to a point like {self}, but is like {Layout.of(tree)}.{remedy}"
            ) from error
        return _join(jax.tree.leaves(parts))


def _join(parts: list[Any]) -> Any:
    # NumPy where it can: outside jit, each small JAX operation would be compiled.
    xp = np if is_concrete(parts) else jnp
    return xp.concatenate([xp.asarray(part).reshape(-1) for part in parts] or [np.zeros(0, real_dtype())])


MAX_DIM = 20_000  # SciPy has Sobol direction numbers for 21,201 coordinates


def point_layout(point: PyTree, name: str, *, batch_axes: int = 0) -> Layout:
    """The layout of a real point of a supported size."""
    layout = Layout.of(unpacked(point, name), batch_axes=batch_axes)
    if "complex" in layout.kinds:
        raise TypeError(f"{name} must be real. Give the real and imaginary parts as separate leaves.")
    if not 0 < layout.size <= MAX_DIM:
        raise ValueError(f"{name} must have 1 to {MAX_DIM:,} coordinates, but has {layout.size:,}.")
    return layout
