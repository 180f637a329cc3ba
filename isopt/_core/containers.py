"""The containers of other libraries: frames, datasets and trees of datasets.

None of those libraries is imported here. A user who holds such an object has imported its library.
"""

import sys
from collections.abc import Hashable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.control import is_concrete
from isopt._core.pytrees import pytree, static


def is_instance(value: object, library: str, kind: str) -> bool:
    """`isinstance`, for a class of a library that may not be loaded."""
    return isinstance(value, getattr(sys.modules.get(library), kind, ()))


def is_frame(value: object) -> bool:
    """Whether this is a table whose columns share their rows."""
    return is_instance(value, "pandas", "DataFrame") or is_instance(value, "polars", "DataFrame")


def columns_of(value: Any, name: str) -> dict[Hashable, Any] | None:
    """The named parts of a DataFrame or a Dataset, in order. None for anything else."""
    if is_instance(value, "xarray", "Dataset"):
        return dict(value.data_vars)
    if not is_frame(value):
        return None
    labels = list(value.columns)
    if len(set(labels)) < len(labels):
        raise ValueError(f"{name} has two columns of the same name among {labels!r:.80}. Rename one.")
    return {label: value[label] for label in labels}


@pytree
class Table:
    """What a user's function receives in place of a DataFrame or a Dataset, so that JAX can trace it.

    It answers `table["y"]`, `table.y`, `table[["a", "b"]]`, `table.values` and `table.to_numpy()`.
    """

    _arrays: tuple[Any, ...]  # a column of text or dates stays the object that it was
    _labels: tuple[Hashable, ...] = static()

    def __getitem__(self, label: Hashable | list[Hashable]) -> Any:
        if isinstance(label, list):
            return Table(tuple(self[each] for each in label), tuple(label))
        if label not in self._labels:
            raise KeyError(f"The table has no column {label!r}. It has {self.columns}.")
        return self._arrays[self._labels.index(label)]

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
        return xp.stack(self._arrays, axis=-1)
