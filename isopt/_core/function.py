"""A user's function of one point, as a pytree that acts on rows.

Its `args`, and the data it closes over, become leaves. Compiled stages take the pytree as an
argument, so new data compile nothing, and derivatives reach closed-over values too.
"""

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from isopt._core import jaxprs
from isopt._core.arguments import check_captured, is_traceable, with_most_traced
from isopt._core.arrays import as_arguments, as_array
from isopt._core.blackbox import Blackbox
from isopt._core.checks import as_args
from isopt._core.control import num_lanes
from isopt._core.devices import split_points
from isopt._core.entry import users_settings
from isopt._core.layout import Layout
from isopt._core.powers import power_of_two_within
from isopt._core.precision import warn_if_rounded
from isopt._core.pytrees import PyTree, pytree, real_dtype, static
from isopt._core.tracing import Graph, abstract, make_jaxpr, trace


def block_size(width: int, lanes: int = 1) -> int:
    """How many points, each needing `width` numbers in each of the lanes of `vmap`, to handle at once.

    A block should fit a CPU core's cache, and on any backend it must fit in memory. It is a power of two.
    """
    cache, memory = 2**18, 2**26  # in numbers
    vectorised = 64 if width < cache else 8  # narrower blocks run slower
    wanted = max(cache // max(width, 1), vectorised) if jax.default_backend() == "cpu" else memory
    return max(power_of_two_within(min(wanted, memory // max(width * lanes, 1))), 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The graph of `(flat point, key or None, traced args) -> flat output`, and what is known about it."""

    graph: Graph
    operands: tuple[jax.ShapeDtypeStruct, ...]  # the graph's constants, then the traced args
    num_constants: int
    dim: int
    output: Layout
    keyed: bool

    def evaluate(self, operands: tuple[Any, ...], x: Array, key: Array | None) -> Array:
        count = self.num_constants
        return self.graph.evaluate(operands[:count], x, key if self.keyed else None, list(operands[count:]))

    def differentiate(self, operands: tuple[Any, ...], x: Array, key: Array | None) -> Array:
        """The one output, followed by its gradient."""
        value, pull = jax.vjp(lambda x: self.evaluate(operands, x, key), x)
        return jnp.concatenate([value, *pull(jnp.ones_like(value))])

    @functools.cached_property
    def width(self) -> int:
        return jaxprs.peak_memory(self.graph.jaxpr)

    @functools.cached_property
    def work(self) -> float:
        return jaxprs.work(self.graph.jaxpr)

    @functools.cached_property
    def may_jump(self) -> bool:
        return jaxprs.may_jump(self.graph.jaxpr)

    @functools.cached_property
    def has_gradient(self) -> bool:
        """False for callbacks and `while_loop`s, which reverse mode refuses."""

        def gradient(operands: tuple[Any, ...], x: Array) -> Array:
            key = jax.random.key(0) if self.keyed else None
            batched = jax.vmap(lambda x: self.evaluate(operands, x, key))
            return jax.grad(lambda x: batched(x).sum())(x)

        try:
            jax.eval_shape(gradient, self.operands, jax.ShapeDtypeStruct((2, self.dim), real_dtype()))
        except (ValueError, TypeError, NotImplementedError):
            return False
        return True


@pytree
class Function:
    """Maps rows `(dim, n)` to rows `(size, n)`, or to `(n,)` if it is scalar."""

    operands: tuple[Any, ...]
    program: Program = static()
    scalar: bool = static()
    mesh: Mesh | None = static(default=None)
    lanes: int = static(default=1)  # of the `vmap`s around the user's call

    @property
    def output(self) -> Layout:
        return self.program.output

    @property
    def has_gradient(self) -> bool:
        return self.program.has_gradient

    @property
    def may_jump(self) -> bool:
        return self.program.may_jump

    def on(self, mesh: Mesh | None) -> "Function":
        """The same function, with its points shared among the devices of a mesh."""
        return dataclasses.replace(self, mesh=mesh)

    def __call__(self, x: Array, key: Array | None = None) -> Array:
        count = x.shape[1]
        keys = None
        if self.program.keyed:
            assert key is not None, "a noisy function needs a key"
            keys = jax.random.split(key, count)
        rows = self._on_devices(self.program.evaluate, x, keys)
        return rows[0] if self.scalar else rows

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """Of a scalar function, block by block. `jax.vjp` of a call would overflow the cache."""
        rows = self._on_devices(self.program.differentiate, x, None)
        return rows[0], rows[1:]

    def _on_devices(self, at_point: Callable[..., Array], x: Array, keys: Array | None) -> Array:
        in_blocks: Callable[..., Array] = functools.partial(self._in_blocks, at_point)
        if self.mesh is not None and x.shape[1] % self.mesh.size == 0:
            in_blocks = split_points(in_blocks, self.mesh)
        return in_blocks(self.operands, x, keys)

    def _in_blocks(
        self, at_point: Callable[..., Array], operands: tuple[Any, ...], x: Array, keys: Array | None
    ) -> Array:
        batched = jax.vmap(functools.partial(at_point, operands), in_axes=(1, 0), out_axes=1)
        (dim, count), size = x.shape, block_size(self.program.width, self.lanes)
        if count <= size:
            return batched(x, keys)
        # Never pad: a padded point would be an evaluation that no budget counted.
        blocks = count // size
        whole = blocks * size
        stacked = x[:, :whole].reshape(dim, blocks, size).swapaxes(0, 1)
        stacked_keys = None if keys is None else keys[:whole].reshape(blocks, size)
        rows = jax.lax.map(lambda block: batched(*block), (stacked, stacked_keys))
        rows = rows.swapaxes(0, 1).reshape(-1, whole)
        if whole == count:
            return rows
        return jnp.hstack([rows, batched(x[:, whole:], None if keys is None else keys[whole:])])


# One object for each program, so that what is known about it is worked out once.
_programs: weakref.WeakValueDictionary[tuple[Any, ...], Program] = weakref.WeakValueDictionary()


def _stage(
    fn: Callable[..., Any], layout: Layout, args: tuple[PyTree, ...], name: str, keyed: bool, num_free: int
) -> Function:
    treedef: Any
    leaves, treedef = jax.tree.flatten((fn, args))
    point = jax.ShapeDtypeStruct((layout.size,), real_dtype())
    key = jax.eval_shape(jax.random.key, 0) if keyed else None

    def attempt(is_traced: list[bool]) -> Function:
        outputs = []

        def flat(x: Array, key: Array | None, traced: list[Array]) -> Array:
            given = iter(traced)
            fn, args = treedef.unflatten(
                [next(given) if flag else leaf for leaf, flag in zip(leaves, is_traced, strict=True)]
            )
            inputs = [key, layout.unravel(x)] if keyed else [layout.unravel(x)]
            with users_settings():
                result = fn(*inputs, *args)
            if result is None:
                raise TypeError(f"{name} returned None. It must return an array or a pytree of arrays.")
            outputs.append(Layout.of(result))
            return jnp.asarray(outputs[-1].ravel(result))

        data = [leaf for leaf, flag in zip(leaves, is_traced, strict=True) if flag]
        traced = trace(flat, point, key, data)
        operands = (*traced.constants, *data)
        fields = (
            traced.graph,
            tuple(map(abstract, operands)),
            len(traced.constants),
            layout.size,
            outputs[0],
            keyed,
        )
        check_captured(traced.constants, lambda: make_jaxpr(flat, point, key, data)[0].consts, name)
        for number in data:
            if isinstance(number, float):
                warn_if_rounded(np.float64(number), "a number in args")
        return Function(operands, _programs.setdefault(fields, Program(*fields)), False, lanes=num_lanes())

    first_free = len(leaves) - len(jax.tree.leaves(args[len(args) - num_free :]))
    return with_most_traced(
        attempt, leaves, [i >= first_free and is_traceable(x) for i, x in enumerate(leaves)]
    )


def stage(
    fn: Callable[..., Any], layout: Layout, args: Any, name: str, *, keyed: bool = False, num_free: int = 0
) -> Function:
    """Stage `fn(x, *args)`, or `fn(key, x, *args)` if `keyed`.

    `fn` may itself be a pytree, such as a `jax.tree_util.Partial`, whose arrays are then leaves. The leaves
    of the last `num_free` args are the last operands, so that a caller can replace them.
    """
    if not callable(fn):
        raise TypeError(f"{name} must be a function of one point, but got {fn!r:.60}.")
    if isinstance(fn, Blackbox) and not num_free:
        return stage(fn.given(as_args(args)), layout, (), name, keyed=keyed)
    arrays = as_arguments(args)

    def through_door(leaf: object) -> object:
        is_data = isinstance(leaf, np.ndarray) and is_traceable(leaf)
        return as_array(leaf, f"the data in {name}") if is_data else leaf

    fn = jax.tree.map(through_door, fn)
    try:
        try:
            return _stage(fn, layout, arrays, name, keyed, num_free)
        except (AttributeError, LookupError, TypeError):
            if list(map(type, jax.tree.leaves(arrays))) == list(map(type, jax.tree.leaves(args))):
                raise
            # The function may need the user's own containers, for the methods of pandas or xarray.
            with contextlib.suppress(Exception):
                return _stage(fn, layout, tuple(args), name, keyed, num_free)
            raise
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"{name} must be traceable by JAX: write it with jax.numpy, use jnp.where in place of `if`, "
            "or wrap code that JAX cannot trace in isopt.blackbox."
        ) from error
    except TypeError as error:
        if args and "positional argument" in str(error):
            error.add_note(
                f"{name} is given the point and then all of args, also those that it does not use."
            )
        raise


def stage_scalar(
    fn: Callable[..., Any],
    layout: Layout,
    args: Any,
    name: str = "log_density",
    *,
    keyed: bool = False,
    num_free: int = 0,
) -> Function:
    """Stage a function that must return one real number."""
    function = stage(fn, layout, args, name, keyed=keyed, num_free=num_free)
    output = function.output
    # In one dimension, elementwise code returns shape (1,), and that is unambiguous.
    is_number = output.shapes == ((),) or (output.size == 1 and layout.size == 1)
    if len(output.shapes) > 1:
        raise ValueError(
            f"{name} must return one real scalar, but returned several values, {output}. Return that "
            "number alone. Derived quantities, such as emcee's blobs, belong in f."
        )
    if not is_number or output.kinds != ("real",):
        raise ValueError(
            f"{name} must return one real scalar for one point like {layout}, but returned "
            f"{'a complex ' if 'complex' in output.kinds else ''}{output}. Sum over the coordinates "
            "or the data; isopt does the batching."
        )
    return dataclasses.replace(function, scalar=True)
