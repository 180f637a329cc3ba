"""A user's function of one point, traced once and turned into a pytree that acts on rows.

Its `args`, and the arrays it closes over, become leaves. Compiled stages take the pytree as an
argument, so new data compile nothing, and derivatives reach closed-over values too.
"""

import collections
import dataclasses
import functools
import numbers
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from isopt._core import jaxprs
from isopt._core.control import is_concrete
from isopt._core.devices import no_mesh, split_points
from isopt._core.layout import Layout, lists_to_arrays
from isopt._core.pytrees import pytree, real_dtype, static
from isopt._core.snapshot import Identity, snapshot

_CACHE_SIZE = 64


def block_size(width: int) -> int:
    """How many points, each needing `width` numbers, to handle at once: a power of two."""
    elements = 2**18 if jax.default_backend() == "cpu" else 2**26  # a core's cache; an accelerator's memory
    least = 64 if width < 2**18 else 8  # narrower blocks vectorise badly
    return max(1 << max((elements // max(width, 1)).bit_length() - 1, 0), least)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """The jaxpr of `(flat point, key, *operands) -> flat output`, and what is known about it."""

    jaxpr: Any
    operands: tuple[jax.ShapeDtypeStruct, ...]
    dim: int
    output: Layout
    keyed: bool

    def evaluate(self, operands: tuple[Any, ...], x: Array, key: Array | None) -> Array:
        count = len(self.jaxpr.constvars)
        inputs = (x, key) if self.keyed else (x,)
        return jax.core.eval_jaxpr(self.jaxpr, operands[:count], *inputs, *operands[count:])[0]

    @functools.cached_property
    def width(self) -> int:
        return jaxprs.widest_value(self.jaxpr)

    @functools.cached_property
    def work(self) -> float:
        return jaxprs.work(self.jaxpr)

    @functools.cached_property
    def may_jump(self) -> bool:
        return jaxprs.may_jump(self.jaxpr)

    @functools.cached_property
    def has_gradient(self) -> bool:
        """False for callbacks and `while_loop`s, which reverse mode refuses."""

        def gradient(operands: tuple[Any, ...], x: Array) -> Array:
            key = jax.random.key(0) if self.keyed else None
            return jax.grad(lambda x: self.evaluate(operands, x, key).sum())(x)

        try:
            jax.eval_shape(gradient, self.operands, jax.ShapeDtypeStruct((self.dim,), real_dtype()))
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
        if self.mesh is not None and count % self.mesh.size == 0:
            rows = split_points(self._in_blocks, self.mesh)(self.operands, x, keys)
        else:
            rows = self._in_blocks(self.operands, x, keys)
        return rows[0] if self.scalar else rows

    def _in_blocks(self, operands: tuple[Any, ...], x: Array, keys: Array | None) -> Array:
        batched = jax.vmap(functools.partial(self.program.evaluate, operands), in_axes=(1, 0), out_axes=1)
        (dim, count), size = x.shape, block_size(self.program.width)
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


def _is_operand(leaf: Any) -> bool:
    is_numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSU"
    return is_numeric or isinstance(leaf, jax.Array | numbers.Number)


def _abstract(value: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(value)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _hashable(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return Identity(leaf)
    return leaf


def _static_parts(treedef: Any) -> Iterator[Any]:
    """The functions that a tree keeps in its structure, as a `Partial` does."""
    _, data = treedef.node_data() or (None, None)
    yield from filter(callable, data if isinstance(data, tuple) else (data,))
    for child in treedef.children():
        yield from _static_parts(child)


@dataclasses.dataclass(frozen=True)
class _Trace:
    program: Program
    constants: tuple[Any, ...]
    environment: dict[tuple[Any, ...], Any]

    def is_current(self, fixed: list[Any]) -> bool:
        now = snapshot(fixed)
        return all(now.get(path) == token for path, token in self.environment.items())


_traces: collections.OrderedDict[Any, _Trace] = collections.OrderedDict()
_lock = threading.Lock()


def _trace(
    treedef: Any, leaves: list[Any], fixed: list[Any], layout: Layout, keyed: bool, name: str
) -> _Trace:
    outputs = []

    def flat(x: Array, *rest: Any) -> Array:
        operands = iter(rest[keyed:])
        fn, args = treedef.unflatten([next(operands) if _is_operand(leaf) else leaf for leaf in leaves])
        result = fn(*rest[:keyed], layout.unravel(x), *args)
        if result is None:
            raise TypeError(f"{name} returned None. It must return an array or a pytree of arrays.")
        outputs.append(Layout.of(result))
        return jnp.asarray(outputs[0].ravel(result))

    dynamic = [_abstract(leaf) for leaf in leaves if _is_operand(leaf)]
    inputs = [jax.ShapeDtypeStruct((layout.size,), real_dtype())]
    inputs += [jax.eval_shape(jax.random.key, 0)] if keyed else []
    before = snapshot(fixed)
    try:
        with no_mesh():
            closed = jax.make_jaxpr(flat)(*inputs, *dynamic)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"{name} must be traceable by JAX: write it with jax.numpy, use jnp.where in place of `if`, "
            "or wrap code that JAX cannot trace in jax.pure_callback."
        ) from error
    # What tracing itself changes, such as a counter of calls, is no input of the function.
    environment = {path: token for path, token in snapshot(fixed).items() if before.get(path) == token}
    constants = tuple(c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts)
    operands = (*map(_abstract, constants), *dynamic)
    return _Trace(Program(closed.jaxpr, operands, layout.size, outputs[0], keyed), constants, environment)


def stage(fn: Callable[..., Any], layout: Layout, args: Any, name: str, *, keyed: bool = False) -> Function:
    """Stage `fn(x, *args)`, or `fn(key, x, *args)` if `keyed`.

    `fn` may itself be a pytree, such as a `jax.tree_util.Partial`, whose arrays are then leaves.
    """
    if not callable(fn):
        raise TypeError(f"{name} must be a function of one point, but got {fn!r:.60}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, as in args=(data,), but got {type(args).__name__}.")
    leaves, treedef = jax.tree.flatten((fn, tuple(map(lists_to_arrays, args))))
    fixed = [*_static_parts(treedef), *(leaf for leaf in leaves if not _is_operand(leaf))]
    signature = tuple(_abstract(leaf) if _is_operand(leaf) else _hashable(leaf) for leaf in leaves)
    cache_key = treedef, signature, layout, keyed, real_dtype(), jax.default_matmul_precision.value
    with _lock:
        trace = _traces.pop(cache_key, None)
    if trace is None or not trace.is_current(fixed):
        trace = _trace(treedef, leaves, fixed, layout, keyed, name)
    if is_concrete(trace.constants):
        with _lock:
            _traces[cache_key] = trace
            if len(_traces) > _CACHE_SIZE:
                _traces.popitem(last=False)
    return Function((*trace.constants, *filter(_is_operand, leaves)), trace.program, scalar=False)


def stage_scalar(
    fn: Callable[..., Any], layout: Layout, args: Any, name: str = "log_density", *, keyed: bool = False
) -> Function:
    """Stage a function that must return one real number."""
    function = stage(fn, layout, args, name, keyed=keyed)
    output = function.output
    # In one dimension, elementwise code returns shape (1,), and that is unambiguous.
    is_number = output.shapes == ((),) or (output.size == 1 and layout.size == 1)
    if not is_number or output.kinds != ("real",):
        raise ValueError(
            f"{name} must return one real scalar for one point like {layout}, but returned "
            f"{'a complex ' if 'complex' in output.kinds else ''}{output}. Sum over the coordinates "
            "or the data; isopt does the batching."
        )
    return dataclasses.replace(function, scalar=True)
