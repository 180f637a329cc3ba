"""A user's function as a pytree, traced afresh on every call.

Nothing can know what Python code reads, so no trace is ever reused. The data that a trace captures
become its leaves, and traces of equal structure share one `Graph`. JAX then finds the compiled program.
"""

import contextlib
import dataclasses
import functools
import itertools
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from isopt._core import callbacks
from isopt._core.devices import no_mesh
from isopt._core.pytrees import PyTree, pytree, real_dtype, static
from isopt._core.structure import structure_of
from isopt._core.varying import as_uniform


def _as_traced(value: Any, variable: Var) -> Any:
    """A trace is made for JAX's default generator. A key of another kind seeds a key of that one."""
    wanted = _type_of(variable).dtype
    if not jnp.issubdtype(wanted, jax.dtypes.prng_key) or value.dtype == wanted:
        return value
    words = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0)))
    return jax.random.wrap_key_data(jax.random.bits(value, words.shape, words.dtype))


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """A jaxpr that holds no data. Its last constants were numbers in the code, and come in one vector."""

    jaxpr: Jaxpr
    num_numbers: int
    inputs: jax.tree_util.PyTreeDef
    outputs: jax.tree_util.PyTreeDef

    def evaluate(self, constants: tuple[Any, ...], *inputs: PyTree) -> PyTree:
        if self.num_numbers:
            constants = (*constants[:-1], *jnp.unstack(constants[-1]))
        leaves = map(_as_traced, self.inputs.flatten_up_to(inputs), self.jaxpr.invars)
        return self.outputs.unflatten(jax.core.eval_jaxpr(self.jaxpr, constants, *leaves))


@pytree
class Traced:
    """What `trace` returns. Call it with inputs like the examples."""

    constants: tuple[Any, ...]
    graph: Graph = static()

    def __call__(self, *inputs: PyTree) -> PyTree:
        return self.graph.evaluate(self.constants, *inputs)


def abstract(value: Any) -> jax.ShapeDtypeStruct:
    """The type of an array or a number."""
    if isinstance(value, jax.ShapeDtypeStruct):
        return value
    aval = jax.typeof(value)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _type_of(atom: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype)


def _without_numbers(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Any]]:
    """Turn real literals into constants, since a closed-over number is data too."""
    variables: list[Var] = []
    numbers = []

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, Literal) or _type_of(atom) != jax.ShapeDtypeStruct((), real_dtype()):
            return atom
        variables.append(Var(atom.aval))
        numbers.append(atom.val)
        return variables[-1]

    # XLA turns a power with a known exponent into products, which are many times faster.
    equations = [
        eqn if eqn.primitive.name == "pow" else eqn.replace(invars=[lifted(atom) for atom in eqn.invars])
        for eqn in jaxpr.eqns
    ]
    return jaxpr.replace(constvars=[*jaxpr.constvars, *variables], eqns=equations), numbers


def _derivative_structure(jaxpr: Jaxpr) -> object:
    """A derivative rule may read data too, which only a trace of the derivative shows."""
    types = [_type_of(var) for var in (*jaxpr.constvars, *jaxpr.invars)]
    count = len(jaxpr.constvars)

    def is_real(value: Any) -> bool:
        return jnp.issubdtype(value.dtype, jnp.inexact)

    def derivative(is_reverse: bool, places: list[int], *values: Any) -> Any:
        def evaluate(free: dict[int, Any]) -> list[Any]:
            inputs = [free.get(place, value) for place, value in enumerate(values)]
            outputs = jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])
            return list(filter(is_real, map(jnp.asarray, outputs)))

        free = {place: values[place] for place in places}
        if not is_reverse:
            return jax.jvp(evaluate, (free,), (free,))
        outputs, pull = jax.vjp(evaluate, free)
        return pull(outputs)

    # Some rules refuse derivatives in closed-over values, so the first input alone is tried too.
    everywhere = [place for place, value in enumerate(types) if is_real(value)]
    for places, is_reverse in itertools.product((everywhere, [count]), (True, False)):
        with contextlib.suppress(Exception):
            traced = jax.make_jaxpr(functools.partial(derivative, is_reverse, places))(*types)
            return structure_of(traced).description
    return None


# Compiled programs keep their graphs alive, so `jax.clear_caches()` empties this too.
_graphs: weakref.WeakValueDictionary[object, Graph] = weakref.WeakValueDictionary()
_lock = threading.Lock()


def _shared(graph: Graph) -> Graph:
    structure = structure_of(graph.jaxpr)
    derivative = _derivative_structure(graph.jaxpr) if structure.has_own_rule else None
    identity = structure.description, derivative, graph.num_numbers, graph.inputs, graph.outputs
    with _lock:
        return _graphs.setdefault(identity, graph)


def _host_arrays(jaxpr: Any) -> Iterator[np.ndarray]:
    """The NumPy data that a jaxpr holds, at any depth."""
    equations = jaxpr.eqns
    literals = [atom.val for eqn in equations for atom in eqn.invars if isinstance(atom, Literal)]
    yield from (
        value for value in (*getattr(jaxpr, "consts", ()), *literals) if isinstance(value, np.ndarray)
    )
    for option in (option for eqn in equations for option in eqn.params.values()):
        for inner in option if isinstance(option, tuple) else [option]:
            if isinstance(inner, Jaxpr | ClosedJaxpr):
                yield from _host_arrays(inner)


def _forget_narrowed_copies(closed: ClosedJaxpr) -> bool:
    """Make JAX convert the trace's NumPy arrays anew next time, and say whether there were any.

    JAX reuses its 32-bit copy of a 64-bit array for as long as anything holds that copy, even after the
    array is edited. It has no switch for that, so its cache is told that the copy is gone.
    """
    # A view of the user's own array, which the cache also watches, is never out of date.
    copies = [array for array in _host_arrays(closed) if not weakref.getweakrefcount(array.base)]
    watchers = {id(ref): ref for copy in copies for ref in weakref.getweakrefs(copy) if ref.__callback__}
    for watcher in watchers.values():
        watcher.__callback__(watcher)
    return bool(watchers)


def make_jaxpr(fn: Callable[..., PyTree], *examples: PyTree) -> tuple[ClosedJaxpr, PyTree]:
    """A fresh trace, and the types of its outputs."""
    types = jax.tree.map(abstract, examples)
    for _ in range(2):
        with no_mesh():
            # A new function each time, or JAX would answer from its own cache.
            closed, outputs = jax.make_jaxpr(lambda *inputs: fn(*inputs), return_shape=True)(*types)
        if not _forget_narrowed_copies(closed):
            break
    return as_uniform(closed), outputs


def trace(fn: Callable[..., PyTree], *examples: PyTree) -> Traced:
    """`fn`, as it is now, for inputs of the examples' types. Derivatives reach what it closes over."""
    closed, outputs = make_jaxpr(fn, *examples)
    jaxpr, numbers = _without_numbers(callbacks.made_safe(closed.jaxpr))
    # A copy, since the user may edit a NumPy array while a program still reads it.
    constants = [value if isinstance(value, jax.Array) else np.array(value) for value in closed.consts]
    constants += [np.array(numbers, real_dtype())] if numbers else []
    graph = Graph(jaxpr, len(numbers), jax.tree.structure(examples), jax.tree.structure(outputs))
    return Traced(tuple(constants), _shared(graph))
