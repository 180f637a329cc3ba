"""Run a call inside a user's `shard_map`, where JAX's types record which values differ among devices.

A loop's state would have to declare that from its first step on. Nothing in a call passes between the
user's devices, so its inputs shed the record, and its outputs take it up again.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from isopt._core.pytrees import PyTree
from isopt._core.split import Split

T = TypeVar("T")
Axes = frozenset[Hashable]

# The identity, with a new record. Unlike that of `jax.lax.pcast`, its transpose sums nothing.
_relabel = Primitive("relabel_varying")
_relabel.def_abstract_eval(
    lambda kind, *, old, new: kind.update(manual_axis_type=jax.sharding.ManualAxisType(varying=new))
)
mlir.register_lowering(_relabel, lambda _, value, *, old, new: [value])
ad.deflinear2(_relabel, lambda cotangent, _, *, old, new: [_relabel.bind(cotangent, old=new, new=old)])
batching.defvectorized(_relabel)


def _is_tracer(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def varying_axes(tree: PyTree) -> Axes:
    """The axes of the user's mesh along which some leaf differs."""
    tracers = filter(_is_tracer, jax.tree.leaves(tree))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))


def call_as_uniform(fn: Callable[[PyTree], T], inputs: PyTree) -> T:
    """`fn(inputs)`, traced as if all devices held the same values."""
    axes = varying_axes(inputs)
    given = Split.of(inputs, _is_tracer)
    outputs: list[Split] = []

    def enter(value: Array) -> Array:
        # The cast makes the derivative in a value that the devices share a sum over them.
        value = jax.lax.pcast(value, tuple(axes - varying_axes(value)), to="varying")
        return _relabel.bind(value, old=axes, new=frozenset())

    def on_arrays(arrays: tuple[Array, ...]) -> tuple[Array, ...]:
        outputs.append(Split.of(fn(dataclasses.replace(given, arrays=arrays).whole), _is_tracer))
        return outputs[0].arrays

    @jax.jit
    def run(arrays: tuple[Array, ...]) -> list[Array]:
        arrays = jax.tree.map(enter, arrays)
        closed = jax.make_jaxpr(on_arrays)(arrays)
        constants = [enter(value) if _is_tracer(value) else value for value in closed.consts]
        results = jax.core.eval_jaxpr(closed.jaxpr, constants, *jax.tree.leaves(arrays))
        return [_relabel.bind(result, old=frozenset(), new=axes) for result in results]

    results = run(given.arrays)
    arrays = jax.tree.unflatten(jax.tree.structure(outputs[0].arrays), results)
    return dataclasses.replace(outputs[0], arrays=arrays).whole
