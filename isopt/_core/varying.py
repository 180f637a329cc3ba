"""Run a call inside a user's `shard_map`, where JAX's types record which values differ among devices.

A loop's state would have to declare that from its first step on. Nothing in a call passes between the
user's devices, so its inputs shed the record, and its outputs take it up again.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.extend
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive
from jax.interpreters import ad, batching, mlir

from isopt._core.devices import is_in_shard_map
from isopt._core.pytrees import PyTree
from isopt._core.split import Split

T = TypeVar("T")
Axes = frozenset[Hashable]


def _relabelled_type(kind: ShapedArray, *, old: Axes, new: Axes) -> ShapedArray:
    sharding = kind.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return kind.update(sharding=sharding, manual_axis_type=jax.sharding.ManualAxisType(varying=new))


# The identity, with a new record. Unlike that of `jax.lax.pcast`, its transpose sums nothing.
_relabel = Primitive("relabel_varying")
_relabel.def_abstract_eval(_relabelled_type)
mlir.register_lowering(_relabel, lambda _, value, *, old, new: [value])
ad.deflinear2(_relabel, lambda cotangent, _, *, old, new: [_relabel.bind(cotangent, old=new, new=old)])
batching.defvectorized(_relabel)


def _is_tracer(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def varying_axes(tree: PyTree) -> Axes:
    """The axes of the user's mesh along which some leaf differs."""
    tracers = filter(_is_tracer, jax.tree.leaves(tree))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))


def _axes_of(atom: Any) -> Axes:
    return atom.aval.manual_axis_type.varying


def _shed(value: Array) -> Array:
    axes = varying_axes(value)
    return _relabel.bind(value, old=axes, new=frozenset()) if axes else value


def _evaluate_as_uniform(jaxpr: Jaxpr, *inputs: Array) -> list[Array]:
    """The jaxpr, from its constants and inputs, with no record in its types."""
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(atom: Any) -> Array:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        is_cast = equation.primitive.name in ("pvary", _relabel.name)
        results = operands if is_cast else _apply(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _retraced(option: Any) -> Any:
    """An equation's option, such as the body of a loop, with no record in its types."""
    if type(option) is tuple:
        return tuple(map(_retraced, option))
    if not isinstance(option, ClosedJaxpr):
        return option
    types = [
        jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type) for kind in option.in_avals
    ]
    return jax.make_jaxpr(functools.partial(_evaluate_as_uniform, option.jaxpr, *option.consts))(*types)


def _bind(equation: JaxprEqn, options: dict[str, Any], *operands: Array) -> list[Array]:
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(options))
    return list(map(_shed, results if primitive.multiple_results else [results]))


def _as_recorded(equation: JaxprEqn, *operands: Array) -> list[Array]:
    """The equation, on operands of the types that it was traced for."""
    pairs = zip(operands, equation.invars, strict=True)
    operands = tuple(_relabel.bind(value, old=frozenset(), new=_axes_of(atom)) for value, atom in pairs)
    return _bind(equation, equation.params, *operands)


def _with_uniform_rule(equation: JaxprEqn) -> Callable[..., list[Array]]:
    """A call with a `custom_jvp` rule, whose own casts would sum a derivative over the devices."""
    body = _retraced(equation.params["call_jaxpr"])
    call = jax.custom_jvp(jax.extend.core.jaxpr_as_fun(body))

    @call.defjvp
    def rule(*inputs: tuple[Array, ...]) -> PyTree:
        derivative = functools.partial(jax.jvp, functools.partial(_as_recorded, equation))
        closed = jax.make_jaxpr(derivative)(*inputs)
        results = _evaluate_as_uniform(closed.jaxpr, *closed.consts, *jax.tree.leaves(inputs))
        return results[: len(results) // 2], results[len(results) // 2 :]

    return call


def _apply(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    name, options = equation.primitive.name, equation.params
    records = set(map(_axes_of, (*equation.invars, *equation.outvars)))
    if any(records) and name.startswith(("psum", "pmax", "pmin", "ppermute", "all_", "reduce_scatter")):
        raise TypeError(
            "Inside shard_map each device solves a problem of its own, so a function cannot use collectives "
            "such as psum. To share one problem among devices, call isopt outside it, with mesh=."
        )
    if name in ("jit", "scan", "while", "cond"):
        return _bind(equation, {label: _retraced(option) for label, option in options.items()}, *operands)
    if not (any(records) and list(jax.extend.core.jaxprs_in_params(options))):
        return _bind(equation, options, *operands)
    if name == "custom_jvp_call":
        return _with_uniform_rule(equation)(*operands)
    if len(records) > 1:
        raise TypeError(
            f"A function closes over values that differ among the devices of shard_map, and gives them to "
            f"{name}. Pass them in args, or give shard_map check_vma=False."
        )
    return _as_recorded(equation, *operands)


def as_uniform(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The trace of a user's function, with no record of what it closes over."""
    if not is_in_shard_map():
        return closed
    constants = list(map(_shed, closed.consts))
    jaxpr = closed.jaxpr.replace(constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars])
    uniform = _retraced(ClosedJaxpr(jaxpr, []))
    inputs = uniform.jaxpr.invars
    constvars = [*uniform.jaxpr.constvars, *inputs[: len(constants)]]
    jaxpr = uniform.jaxpr.replace(constvars=constvars, invars=inputs[len(constants) :])
    return ClosedJaxpr(jaxpr, [*uniform.consts, *constants])


def call_as_uniform(fn: Callable[[PyTree], T], inputs: PyTree) -> T:
    """`fn(inputs)`, traced as if all devices held the same values."""
    given = Split.of(inputs, _is_tracer)
    outputs: list[Split] = []

    def on_arrays(arrays: tuple[Array, ...]) -> tuple[Array, ...]:
        arrays = jax.tree.map(_shed, arrays)
        outputs.append(Split.of(fn(dataclasses.replace(given, arrays=arrays).whole), _is_tracer))
        return outputs[0].arrays

    @jax.jit
    def run(arrays: tuple[Array, ...]) -> list[Array]:
        closed = jax.make_jaxpr(on_arrays)(arrays)
        axes = varying_axes((arrays, closed.consts))

        def enter(value: Array) -> Array:
            if not _is_tracer(value):
                return value
            # The cast makes the derivative in a value that the devices share a sum over them.
            own = varying_axes(value)
            return _relabel.bind(jax.lax.pcast(value, tuple(axes - own), to="varying"), old=axes, new=own)

        constants, arrays = jax.tree.map(enter, (closed.consts, arrays))
        results = jax.core.eval_jaxpr(closed.jaxpr, constants, *jax.tree.leaves(arrays))
        return [_relabel.bind(result, old=frozenset(), new=axes) for result in results]

    results = run(given.arrays)
    arrays = jax.tree.unflatten(jax.tree.structure(outputs[0].arrays), results)
    return dataclasses.replace(outputs[0], arrays=arrays).whole
