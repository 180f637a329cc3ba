"""A model's functions at many points, for code on the host.

Every program here has fixed shapes, so all folds and all rounds share it, and memory stays bounded.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeAlias

import jax
import numpy as np
from jax import Array

from isopt._core.control import compiled
from isopt._core.function import Function, stage
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, real_dtype
from isopt._weights.folds import ROWS

# From `(dim, count)` points to their log densities.
LogDensity: TypeAlias = Callable[[np.ndarray], np.ndarray]

_POINTS = 512  # in one call of a function
_MAX_BLOCK = 2**25  # numbers of a wide output that are held at once


@compiled()
def _call(function: Function, points: Array) -> Array:
    return function(points)


def rounded(array: np.ndarray) -> Any:
    """In the working precision, ready for a compiled program."""
    with np.errstate(over="ignore"):
        return array.astype(real_dtype())


def on_device(function: Function) -> Function:
    """The function, with data that no call needs to copy again."""
    return dataclasses.replace(function, operands=jax.device_put(function.operands))


def stage_indexed(fn: Callable[[PyTree, Array], PyTree], layout: Layout, shape: tuple[int, ...]) -> Function:
    """Stage `fn(point, index)`, for an index of this shape that `at` sets."""
    return on_device(stage(fn, layout, (np.zeros(shape, np.int32),), "model", num_free=1))


def at(function: Function, index: int | np.ndarray) -> Function:
    """The same program, for another index."""
    return dataclasses.replace(function, operands=(*function.operands[:-1], np.asarray(index, np.int32)))


def padded(array: np.ndarray, size: int) -> np.ndarray:
    """With its last entry repeated, up to a multiple of `size` entries."""
    return np.concatenate([array, np.repeat(array[-1:], -len(array) % size, axis=0)])


def evaluate(function: Function, points: np.ndarray) -> np.ndarray:
    """A function with few outputs at `(dim, count)` points, in float64."""
    chunks = rounded(padded(points.T, _POINTS)).reshape(-1, _POINTS, len(points))
    outputs = [_call(function, chunk.T) for chunk in chunks]
    return np.concatenate(outputs, axis=-1, dtype=float)[..., : points.shape[1]]


def nan_as_zero(log_densities: np.ndarray) -> np.ndarray:
    """For points that no sampler chose: many densities are NaN outside their support."""
    return np.where(np.isnan(log_densities), -np.inf, log_densities)


def log_density_at(function: Function, points: np.ndarray) -> np.ndarray:
    return nan_as_zero(evaluate(function, points))


@dataclasses.dataclass(frozen=True)
class WideFunction:
    """A function of one point whose output is too long to be held for all draws at once."""

    function: Function  # gives one block of entries

    @classmethod
    def of(cls, fn: Callable[[PyTree], Array], layout: Layout, num_entries: int, num_points: int) -> Self:
        num_blocks = math.ceil(num_entries * num_points / _MAX_BLOCK)
        size = ROWS * math.ceil(num_entries / num_blocks / ROWS)
        return cls(stage_indexed(lambda point, index: fn(point)[index], layout, (size,)))

    def rows(self, points: np.ndarray, entries: np.ndarray) -> Iterator[np.ndarray]:
        """These entries at all points, `ROWS` entries at a time."""
        size = self.function.output.size
        for start in range(0, entries.size, size):
            index = entries[start : start + size]
            block = np.asarray(_call(at(self.function, padded(index, size)), rounded(points)))[: index.size]
            # Copies, so that a block is freed before the next is made.
            yield from (block[row : row + ROWS].astype(float) for row in range(0, index.size, ROWS))
            del block


def unravel(layout: Layout, rows: np.ndarray) -> PyTree:
    """`Layout.unravel` on the host, which keeps the type of the numbers and compiles nothing."""
    parts = np.split(rows, np.cumsum(layout.sizes)[:-1])
    shapes = (rows.shape[1:] + shape for shape in layout.shapes)
    return layout.treedef.unflatten(
        [part.T.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
    )
