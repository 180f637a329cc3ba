"""Any pytree as one that compiled stages accept."""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from isopt._core.pytrees import PyTree, pytree, static


def is_array(leaf: Any) -> bool:
    """Whether a leaf is an array of numbers. Python's own numbers are not, since they are often sizes."""
    is_numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    return is_numeric or isinstance(leaf, jax.Array)


@pytree
class Split:
    """A tree whose arrays stay leaves, while its strings, sizes and functions join its structure."""

    arrays: tuple[Any, ...]  # None in the place of each static leaf
    others: tuple[Any, ...] = static()
    treedef: Any = static()

    @classmethod
    def of(cls, tree: PyTree, is_dynamic: Callable[[Any], bool] = is_array) -> Self:
        leaves, treedef = jax.tree.flatten(tree)
        arrays = tuple(leaf if is_dynamic(leaf) else None for leaf in leaves)
        return cls(arrays, tuple(None if is_dynamic(leaf) else leaf for leaf in leaves), treedef)

    @property
    def whole(self) -> PyTree:
        pairs = zip(self.arrays, self.others, strict=True)
        return self.treedef.unflatten([other if array is None else array for array, other in pairs])
