"""Many problems of one shape, in bounded memory."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from isopt._core.arrays import as_arguments, as_tree
from isopt._core.checks import as_count, as_key
from isopt._core.containers import without_text
from isopt._core.control import compiled, is_eager
from isopt._core.devices import as_mesh, split_along
from isopt._core.entry import public
from isopt._core.progress import report
from isopt._core.pytrees import PyTree, take
from isopt._core.report import aligned
from isopt._core.result import Estimate
from isopt._core.status import muted_statuses
from isopt._core.tracing import Traced, abstract, trace

_BLOCK = 32  # problems on each device


@dataclasses.dataclass(frozen=True)
class _Job:
    """What all problems share."""

    task: Callable[..., Estimate]
    inputs: tuple[Any, ...]
    options: dict[str, Any]
    keep_proposals: bool
    in_turn: bool = False  # whether a block is a loop, where no problem waits for another, or a `vmap`

    def solve(self, key: Array, own: dict[str, Any]) -> Estimate:
        result = self.task(key, *self.inputs, **self.options, **own)
        if not isinstance(result, Estimate):
            raise TypeError(
                f"task must return an Estimate, as isopt.estimate does, but returned "
                f"{type(result).__name__}. Call any other function in a Python loop."
            )
        return result if self.keep_proposals else dataclasses.replace(result, proposal=None)

    def for_blocks(self, keys: Array, own: dict[str, Any], size: int, mesh: Mesh | None) -> Traced:
        """The solver of one device's share of a block."""

        def share(leaf: Any) -> jax.ShapeDtypeStruct:
            lanes = size // (1 if mesh is None else mesh.size)
            return jax.ShapeDtypeStruct((lanes, *np.shape(leaf)[1:]), abstract(leaf).dtype)

        def loop(*problems: PyTree) -> Estimate:
            return jax.lax.map(lambda problem: self.solve(*problem), problems)

        return trace(loop if self.in_turn else jax.vmap(self.solve), *jax.tree.map(share, (keys, own)))


@compiled("mesh", "in_turn", is_brief=lambda *_, in_turn=False: in_turn)
def _solve_block(
    solver: Traced, keys: Array, own: dict[str, Any], mesh: Mesh | None, *, in_turn: bool = False
) -> Estimate:
    return split_along(0, Traced.__call__, mesh)(solver, keys, own)


def _count_problems(own: dict[str, Any]) -> int:
    shapes = {jax.tree_util.keystr(path): np.shape(leaf) for path, leaf in jax.tree.leaves_with_path(own)}
    lengths = {shape[:1] for shape in shapes.values()}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "Every array in args and per_problem must have one entry for each problem on axis 0, but "
            f"their shapes are {shapes}. Let the functions close over what all problems share."
        )
    return lengths.pop()[0]


def _pieces(
    job: _Job, keys: Array, own: dict[str, Any], size: int | None, mesh: Mesh | None
) -> Iterator[Estimate]:
    """The results of consecutive problems, on the host."""
    count, impl = len(keys), jax.random.key_impl(keys)
    bits, own = jax.device_get((jax.random.key_data(keys), own))
    solver = functools.cache(lambda size: job.for_blocks(keys, own, size, mesh))

    def block(start: int, size: int) -> Estimate:
        index = np.minimum(start + np.arange(size), count - 1)  # a full last block compiles nothing new
        own_keys = jax.random.wrap_key_data(bits[index], impl=impl)
        solved = _solve_block(solver(size), own_keys, take(own, index), mesh, in_turn=job.in_turn)
        return take(jax.device_get(solved), slice(count - start))

    def single(start: int) -> Estimate:
        try:
            solved = job.solve(jax.random.wrap_key_data(bits[start], impl=impl), take(own, start))
        except ValueError:
            if set(own) == {"args"}:
                raise
            return block(start, 1)  # under jit, one problem's bad bounds become its status
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], solved)

    for start in range(0, count, size or 1):
        yield single(start) if size is None else block(start, size)


def _gather(pieces: Iterator[Estimate], count: int, progress: bool) -> Estimate:
    whole: Any = None
    done, evaluations = 0, 0.0
    for piece in pieces:
        if whole is None:
            whole = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), piece)
        if piece.fit_report is not None:  # problems that run one by one may need different stages
            all_rows, own_rows = aligned((whole.fit_report, (count,)), (piece.fit_report, piece.status.shape))
            whole = dataclasses.replace(whole, fit_report=all_rows)
            piece = dataclasses.replace(piece, fit_report=own_rows)
        chex.assert_tree_shape_prefix(piece, piece.status.shape)
        place = slice(done, done + len(piece.status))
        jax.tree.map(lambda rows, part, place=place: rows.__setitem__(place, part), whole, piece)
        done, evaluations = place.stop, evaluations + float(piece.num_evaluations.sum())
        report(progress, f"{100 * done // count}% of {count:,} problems", evaluations)
    return jax.device_put(whole)


def _traced(job: _Job, keys: Array, own: dict[str, Any], size: int, mesh: Mesh | None) -> Estimate:
    count = len(keys)
    index = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    problems = keys, jax.tree.map(jnp.asarray, own)
    solver = job.for_blocks(keys, own, size, mesh)
    solved = jax.lax.map(lambda rows: _solve_block(solver, *take(problems, rows), mesh), index)
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], solved)


@public
def batch(
    task: Callable[..., Estimate],
    key: Array,
    *inputs: Any,
    args: tuple[Any, ...] = (),
    per_problem: Mapping[str, PyTree] | None = None,
    block_size: int | None = None,
    keep_proposals: bool = False,
    mesh: Any = None,
    progress: bool = False,
    **options: Any,
) -> Estimate:
    """Run a one-call function on many problems, in memory that only their data and results grow.

    Problem i is `task(split(key, n)[i], *inputs, args=args[i], **per_problem[i], **options)`. Each
    gets a status of its own, and one that fails spoils no other.

    By default a CPU takes the problems one by one. Each then stops as soon as it is done, and a
    stage that none needs is never compiled. With `method="gaussian"`, which suits many small
    posteriors best, that loop is compiled too. On an accelerator, on a mesh and under `jit`, blocks of
    problems go through `jax.vmap`.

    Args:
        task: `isopt.estimate`, `isopt.integrate`, `isopt.probability`, `isopt.evidence`, or a
            function of your own that is called like them.
        key: A JAX random key.
        *inputs: The task's positional arguments after the key, such as `log_density`.
        args: The task's `args`, with the problems on axis 0 of every array. Of a DataFrame, each
            problem gets the numbers in one row.
        per_problem: Other arguments that differ among problems, by name, such as `{"upper": uppers}`.
        block_size: Problems in one `jax.vmap`; 32 for each device by default. Memory grows with it.
        keep_proposals: Whether to keep `proposal`, which may be far larger than the rest of a
            result. It implies blocks.
        mesh: A `jax.sharding.Mesh` whose devices share the problems of each block.
        progress: Whether to show a progress line.
        **options: The task's other arguments, the same for all problems.

    Returns:
        One `Estimate`, with the problems on axis 0 of every array.

    Examples:
        >>> import jax, isopt
        >>> log_density = lambda x, mean: -0.5 * (x - mean) ** 2
        >>> wide = isopt.proposals.normal(2.0, 3.0)
        >>> results = isopt.batch(
        ...     isopt.estimate, jax.random.key(0), log_density, args=([1.0, 2.0, 3.0],), proposal=wide
        ... )
        >>> results.value.round(1).tolist(), results.ok.tolist()
        ([1.0, 2.0, 3.0], [True, True, True])
    """
    if not callable(task):
        raise TypeError(f"task comes first, and must be a function such as isopt.estimate, not {task!r:.60}.")
    if not isinstance(per_problem, Mapping | None):
        raise TypeError(
            f"per_problem must be a dict, as in {{'upper': uppers}}, but got {per_problem!r:.60}."
        )
    if twice := sorted(set(per_problem or ()) & {"args", *options}):
        raise TypeError(f"{twice} must be given either in per_problem or directly, not in both.")
    own = as_tree(dict(per_problem or {}), "per_problem") | {"args": without_text(as_arguments(args))}
    count, mesh, eager = _count_problems(own), as_mesh(mesh), is_eager()
    keys, devices = jax.random.split(as_key(key), count), 1 if mesh is None else mesh.size
    size = _BLOCK * devices if block_size is None else as_count("block_size", block_size)
    size = -(-min(size, count) // devices) * devices

    job = _Job(task, inputs, options, bool(keep_proposals))
    if eager:
        is_serial = jax.default_backend() == "cpu" and not (block_size or mesh or keep_proposals)
        # With normals alone there is no stage to skip, so one program spares each problem Python's overhead.
        if is_serial and options.get("method") == "gaussian" and count >= _BLOCK:
            job, is_serial = dataclasses.replace(job, in_turn=True), False
        with muted_statuses():  # one warning at the end speaks for all
            result = _gather(_pieces(job, keys, own, None if is_serial else size, mesh), count, progress)
    else:
        result = _traced(job, keys, own, size, mesh)
    report(progress, "done", result.num_evaluations.sum() if progress else 0.0)
    return result._warn()
