"""The host's side of a black box: call a user's function at a batch of points, and check what it returns."""

import concurrent.futures
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import numpy as np

from isopt._core.failures import stop_if_interrupted
from isopt._core.pytrees import PyTree

Rows = int | np.ndarray  # the points of one call, within a batch


@dataclasses.dataclass(frozen=True, eq=False)
class Input:
    """One leaf of the arguments. Each but an "object" has an operand, with a leading axis per `vmap`."""

    form: Literal["array", "key", "bytes", "object"]
    shape: tuple[int, ...] = ()
    dtype: str = ""  # of what the bytes hold
    value: object = None

    def lanes(self, operand: np.ndarray) -> tuple[int, ...]:
        return operand.shape[: operand.ndim - (1 if self.form == "bytes" else len(self.shape))]

    def unpack(self, operand: np.ndarray) -> object:
        """A copy, since the user's function may edit it or keep it."""
        if self.form == "key":
            return np.random.default_rng(operand.ravel())
        if self.form == "bytes":
            operand = np.frombuffer(operand.tobytes(), self.dtype).reshape(self.shape)
        wide = {"f": np.float64, "c": np.complex128}.get(operand.dtype.kind, operand.dtype)
        copy = np.array(operand, wide, order="C")
        return copy.item() if copy.ndim == 0 and copy.dtype.kind in "biu" else copy[()]


@dataclasses.dataclass(frozen=True, eq=False)
class Simulator:
    """A callback from the operands of its inputs to the values of `fn`, or to the leaves of its gradient."""

    fn: Callable[..., Any]
    gradient: Callable[..., Any] | None
    vectorized: bool
    pool: concurrent.futures.Executor | None
    shape: tuple[int, ...]
    structure: jax.tree_util.PyTreeDef  # of the arguments
    inputs: tuple[Input, ...]
    place: int  # of the point among the arguments
    is_gradient: bool = False
    max_pending: int = 4096  # calls that wait in the pool, each with its copy of the arguments
    patience: int = 100  # milliseconds between two looks for Ctrl-C

    @functools.cached_property
    def point(self) -> range:
        """Where the point's leaves are, among the inputs and among the operands."""
        return range(self.place, self.place + self.structure.children()[self.place].num_leaves)

    @functools.cached_property
    def output_shapes(self) -> list[tuple[int, ...]]:
        return [self.shape + self.inputs[i].shape for i in self.point] if self.is_gradient else [self.shape]

    def __call__(self, *operands: np.ndarray) -> list[np.ndarray]:
        carried = [leaf for leaf in self.inputs if leaf.form != "object"]
        own_lanes = [leaf.lanes(operand) for leaf, operand in zip(carried, operands, strict=True)]
        lanes = np.broadcast_shapes(*own_lanes)
        count = math.prod(lanes)
        # For each point, the entry of each operand that belongs to it. Shared data are never tiled.
        entries = [
            np.broadcast_to(np.arange(math.prod(own)).reshape(own), lanes).ravel() for own in own_lanes
        ]
        flat = [
            x.reshape(math.prod(own), *x.shape[len(own) :])
            for x, own in zip(operands, own_lanes, strict=True)
        ]

        def arguments(rows: Rows) -> tuple[PyTree, ...]:
            first = np.ravel(rows)[0]
            values = (
                leaf.unpack(flat[i][entries[i][rows if i < self.point.stop else first]])
                for i, leaf in enumerate(carried)
            )
            return self.structure.unflatten(
                [x.value if x.form == "object" else next(values) for x in self.inputs]
            )

        # A search that has failed may ask for NaN, on which a solver could hang.
        has_nan = [np.isnan(flat[i]).reshape(len(flat[i]), -1).any(1)[entries[i]] for i in self.point]
        calls = self._plan(np.flatnonzero(~np.any(has_nan, 0)), entries[self.point.stop :])
        outputs = [np.full((count, *shape), np.nan) for shape in self.output_shapes]
        for start in range(0, len(calls), self.max_pending):
            self._run(calls[start : start + self.max_pending], arguments, outputs)
        return [output.reshape(lanes + output.shape[1:]) for output in outputs]

    def _plan(self, rows: np.ndarray, entries_of_args: list[np.ndarray]) -> Sequence[Rows]:
        """The points of each call. Those of a vectorised one share their other arguments."""
        if not self.vectorized or not rows.size:
            return rows.tolist()
        groups = [rows]
        for entries in entries_of_args:
            groups = [
                group[entries[group] == entry] for group in groups for entry in np.unique(entries[group])
            ]
        # Executors have no public size. One that hides it is taken for a cluster.
        workers = 1 if self.pool is None else getattr(self.pool, "_max_workers", None) or 64
        return [piece for group in groups for piece in np.array_split(group, min(workers, group.size))]

    def _run(
        self,
        calls: Sequence[Rows],
        arguments: Callable[[Rows], tuple[PyTree, ...]],
        outputs: list[np.ndarray],
    ) -> None:
        fn = self.gradient if self.is_gradient and self.gradient is not None else self.fn
        futures = [] if self.pool is None else [self.pool.submit(fn, *arguments(rows)) for rows in calls]
        try:
            for index, rows in enumerate(calls):
                stop_if_interrupted()
                try:
                    result = self._awaited(futures[index]) if futures else fn(*arguments(rows))
                    for output, leaf in zip(outputs, self._leaves(result, np.shape(rows)), strict=True):
                        output[rows] = leaf
                except Exception as error:
                    error.add_note(_describe(arguments(rows)[self.place], rows))
                    raise
        finally:
            for future in futures:
                future.cancel()

    def _awaited(self, future: concurrent.futures.Future[PyTree]) -> PyTree:
        while not future.done():
            stop_if_interrupted()
            concurrent.futures.wait([future], self.patience / 1000)
        return future.result()

    def _leaves(self, result: PyTree, batch: tuple[int, ...]) -> list[np.ndarray]:
        """What one call returned, as arrays of the promised shapes."""
        if not self.is_gradient:
            advice = (
                "Give isopt.blackbox the `shape` of one value; with vectorized=True, points are on axis 0."
            )
            return [_as_real(result, batch, self.shape, "The black box", advice)]
        leaves = self.structure.children()[self.place].flatten_up_to(result)
        advice = "It must be structured like the point."
        return [
            _as_real(leaf, batch, shape, "The gradient", advice)
            for leaf, shape in zip(leaves, self.output_shapes, strict=True)
        ]


def _as_real(
    value: Any, batch: tuple[int, ...], shape: tuple[int, ...], name: str, advice: str
) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind == "b":  # as a score, False would be at least 0
        raise TypeError(f"{name} returned a boolean. Return a score's margin, or an indicator as a float.")
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must return real numbers, but returned {value!r:.60}.")
    is_boxed = shape == () and array.shape == (*batch, 1)  # as elementwise code returns in one dimension
    if array.shape != batch + shape and not is_boxed:
        raise ValueError(f"{name} must return shape {batch + shape}, but returned {array.shape}. {advice}")
    if np.ma.is_masked(value):
        array = np.where(value.mask, np.nan, array)
    return array.reshape(batch + shape)


def _describe(point: PyTree, rows: Rows) -> str:
    where = f"one of these {np.size(rows)} points:" if np.ndim(rows) else "the point"
    with np.printoptions(floatmode="unique", threshold=100):
        return f"The black box was called at {where} {point!r}"
