"""The containers of other libraries: frames, datasets and trees of datasets.

None of those libraries is imported here. A user who holds such an object has imported its library.
"""

import math
import sys
from collections.abc import Hashable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.control import is_concrete
from isopt._core.pytrees import PyTree, pytree, static
from isopt._core.status import warn

ChainShape: TypeAlias = tuple[int, int]  # (chain, draw)

# As ArviZ, CmdStanPy and R's posterior name them.
_CHAIN_LABELS = ("chain", "chain__", ".chain")
_DRAW_LABELS = ("draw", "draw__", "iter__", ".draw", ".iteration")


def is_instance(value: object, library: str, kind: str) -> bool:
    """`isinstance`, for a class of a library that may not be loaded."""
    return isinstance(value, getattr(sys.modules.get(library), kind, ()))


def is_frame(value: object) -> bool:
    """Whether this is a table whose columns share their rows."""
    return is_instance(value, "pandas", "DataFrame") or is_instance(value, "polars", "DataFrame")


def columns_of(value: Any, name: str, *, with_coordinates: bool = False) -> dict[Hashable, Any] | None:
    """The named parts of a DataFrame, a Dataset or a structured array, in order. None for anything else."""
    if is_instance(value, "xarray", "Dataset"):
        return dict(value.data_vars) | (dict(value.coords) if with_coordinates else {})
    if isinstance(value, np.ndarray) and value.dtype.names:
        return {label: value[label] for label in value.dtype.names}
    if not is_frame(value):
        return None
    labels = list(value.columns)
    if len(set(labels)) < len(labels):
        raise ValueError(f"{name} has two columns of the same name among {labels!r:.80}. Rename one.")
    return {label: value[label] for label in labels}


def _posterior(value: Any, name: str) -> Any:
    """The Dataset that a DataTree, or ArviZ's older InferenceData, stands for. Anything else as it is."""
    if is_instance(value, "arviz", "InferenceData") and "posterior" in value:
        value = value["posterior"]
    if not is_instance(value, "xarray", "DataTree"):
        return value
    node = value.children.get("posterior", value)
    if not node.data_vars:
        raise ValueError(f"{name} has no group 'posterior'. Pass one of its groups {list(value.children)}.")
    return node.to_dataset()


def named_parts(value: Any, name: str) -> dict[Any, Any] | None:
    """`columns_of`, also for a DataTree. A frame whose columns are merely numbered counts as a matrix."""
    columns = columns_of(_posterior(value, name), name)
    return None if columns and list(columns) == list(range(len(columns))) else columns


def labels_to_dict(value: Any) -> Any:
    """A Series as a dict by its labels. Anything else as it is."""
    return value.to_dict() if is_instance(value, "pandas", "Series") and value.index.is_unique else value


def check_aligned(first: Any, tree: PyTree, names: tuple[str, str]) -> None:
    """Refuse pandas objects whose labels pair the rows otherwise than their positions do."""
    if not is_instance(first, "pandas", "Series"):
        return
    for leaf in jax.tree.leaves(tree):
        is_indexed = is_instance(leaf, "pandas", "Series") or is_instance(leaf, "pandas", "DataFrame")
        if is_indexed and not leaf.index.equals(first.index) and set(leaf.index) == set(first.index):
            raise ValueError(
                f"{names[0]} and {names[1]} have the same index in different orders. "
                "Call sort_index() on both, or to_numpy() to pair them by position."
            )


def _is_whole_chains(stacked: Any) -> bool:
    """Whether a "sample" axis still runs through one chain after another, unlike a random subset."""
    index = stacked.indexes.get("sample")
    if index is None or list(index.names) != ["chain", "draw"]:
        return False
    return index.is_monotonic_increasing and len(index) == math.prod(index.remove_unused_levels().levshape)


def _xarray_by_chain(value: Any) -> tuple[Any, ChainShape | None]:
    """Axes are found by name, wherever they stand."""
    if "sample" in value.dims:  # as from arviz.extract
        value = value.transpose("sample", ...)
        if not _is_whole_chains(value):
            return value, None
        value = value.unstack("sample")
    if "draw" not in value.dims:
        return value, None
    value = value if "chain" in value.dims else value.expand_dims("chain")
    return value.transpose("chain", "draw", ...), (value.sizes["chain"], value.sizes["draw"])


def _chain_shape(labels: np.ndarray, name: str) -> ChainShape:
    """From the chain that each row belongs to."""
    count = len(set(labels))
    if labels.size % count == 0 and np.all((grid := labels.reshape(count, -1)) == grid[:, :1]):
        return count, labels.size // count
    raise ValueError(
        f"The rows of {name} must hold one chain after another, all of one length. "
        "Sort them by chain and draw, and cut the chains to the shortest."
    )


def _rows_by_chain(value: Any, name: str, is_chain: bool) -> tuple[Any, ChainShape | None]:
    """A frame or a Series, whose chains show in a column or in a level of its index."""
    columns = named_parts(value, name)
    index = getattr(value, "index", None)
    levels = (
        {level: index.get_level_values(level) for level in index.names if level} if index is not None else {}
    )
    chain = next((part for label, part in (levels | (columns or {})).items() if label in _CHAIN_LABELS), None)
    if len(value) == 0 or (chain is None and not is_chain):
        return value, None
    shape = (1, len(value)) if chain is None else _chain_shape(np.asarray(chain), name)
    if columns is None:
        return np.asarray(value).reshape(*shape, *value.shape[1:]), shape
    kept = (label for label in columns if label not in _CHAIN_LABELS + _DRAW_LABELS)
    return {label: np.asarray(columns[label]).reshape(shape) for label in kept}, shape


def by_chain(tree: PyTree, name: str, *, is_chain: bool = False) -> tuple[PyTree, ChainShape | None]:
    """The tree with `(chain, draw)` as leading axes wherever labels show them, and the sizes of those.

    With `is_chain`, the rows of a frame that names no chains are one chain.
    """
    shapes: list[ChainShape | None] = []

    def arrange(leaf: Any) -> Any:
        leaf = _posterior(leaf, name)
        shape = None
        if is_instance(leaf, "xarray", "Dataset") or is_instance(leaf, "xarray", "DataArray"):
            leaf, shape = _xarray_by_chain(leaf)
        elif is_frame(leaf) or is_instance(leaf, "pandas", "Series"):
            leaf, shape = _rows_by_chain(leaf, name, is_chain)
        shapes.append(shape)
        return leaf

    tree = jax.tree.map(arrange, tree)
    return tree, next(filter(None, shapes), None)


@pytree
class Table:
    """What a user's function receives in place of a DataFrame or a Dataset, so that JAX can trace it.

    It answers `table["y"]`, `table.y`, `table[["a", "b"]]`, `table.values` and `table.to_numpy()`.
    """

    _arrays: tuple[Any, ...]  # a column of text or dates stays the object that it was
    _labels: tuple[Hashable, ...] = static()
    _warnings: tuple[str | None, ...] = static()  # kept until a column is read, as many never are

    def __getitem__(self, label: Hashable | list[Hashable]) -> Any:
        if isinstance(label, list):
            places = list(map(self._place, label))
            arrays = tuple(self._arrays[place] for place in places)
            return Table(arrays, tuple(label), tuple(self._warnings[place] for place in places))
        place = self._place(label)
        if message := self._warnings[place]:
            warn(message)
        return self._arrays[place]

    def _place(self, label: Hashable) -> int:
        if label not in self._labels:
            raise KeyError(f"The table has no column {label!r}. It has {self.columns}.")
        return self._labels.index(label)

    def __getattr__(self, label: str) -> Any:
        if label.startswith("_") or label not in self._labels:
            raise AttributeError(f"A table in args offers its columns and to_numpy(), but not {label!r}.")
        return self[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._arrays[0])

    @property
    def columns(self) -> list[Hashable]:
        return list(self._labels)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self._labels)

    @property
    def values(self) -> Array | np.ndarray:
        return self.to_numpy()

    def to_numpy(self) -> Array | np.ndarray:
        """The columns side by side."""
        xp = np if is_concrete(self._arrays) else jnp
        return xp.stack([self[label] for label in self], axis=-1)


def without_text(tree: PyTree) -> PyTree:
    """The tree, with only the columns of numbers left in its tables."""

    def numeric(node: Any) -> Any:
        if not isinstance(node, Table):
            return node
        columns = zip(node, node._arrays, strict=True)
        return node[[label for label, column in columns if isinstance(column, np.ndarray | Array)]]

    return jax.tree.map(numeric, tree, is_leaf=lambda node: isinstance(node, Table))
