"""Calls from a compiled program to Python.

`jax.pure_callback` copies its inputs to JAX arrays. A large copy waits for a free thread, and the callback
may hold the only one. So a user's callbacks become a primitive of ours, which hands over NumPy arrays.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from isopt._core import failures

Callback = Callable[..., Sequence[np.ndarray]]
Types = tuple[ShapedArray, ...]

_callback = Primitive("numpy_callback")
_callback.multiple_results = True
_callback.def_abstract_eval(lambda *_, types, **__: types)


def call_numpy(callback: Callback, types: Types, *operands: Array, vmap_method: str) -> list[Array]:
    """Like `jax.pure_callback`, from flat operands to flat results. The operands are read-only views."""
    failures.expect(callback)
    return _callback.bind(*operands, callback=callback, types=types, vmap_method=vmap_method)


@_callback.def_impl
def _call_now(*operands: Array, callback: Callback, types: Types, vmap_method: str) -> list[Array]:
    return list(map(jnp.asarray, _checked(callback(*map(np.asarray, operands)), types)))


def _checked(results: Sequence[np.ndarray], types: Types) -> list[np.ndarray]:
    shapes = list(map(np.shape, results))
    promised = [kind.shape for kind in types]
    if shapes != promised:
        raise ValueError(f"A callback must return arrays of shapes {promised}, but returned {shapes}.")
    return [
        np.asarray(result).astype(kind.dtype, order="C", casting="same_kind")
        for result, kind in zip(results, types, strict=True)
    ]


def _lower(context: Any, *operands: Any, callback: Callback, types: Types, vmap_method: str) -> Any:
    if any(map(_is_wide, types)):
        in_words = functools.partial(_call_in_words, callback, types, vmap_method)
        return mlir.lower_fun(in_words, multiple_results=True)(context, *operands)
    run = failures.reporting(lambda *arrays: _checked(callback(*arrays), types))
    return mlir.emit_python_callback(
        context,
        run,
        None,
        list(operands),
        context.avals_in,
        types,
        has_side_effect=False,
        returns_token=False,
    )[0]


def _is_wide(kind: ShapedArray) -> bool:
    return kind.dtype in (np.float64, np.int64, np.uint64)


def _call_in_words(callback: Callback, types: Types, vmap_method: str, *operands: Array) -> list[Array]:
    """`jax.enable_x64` holds in one thread only. On the callback's, JAX would narrow a 64-bit result."""

    def split(*arrays: np.ndarray) -> list[np.ndarray]:
        results = _checked(callback(*arrays), types)
        return [
            x[..., None].view(np.uint32) if _is_wide(t) else x for x, t in zip(results, types, strict=True)
        ]

    pairs = tuple(ShapedArray((*t.shape, 2), np.uint32) if _is_wide(t) else t for t in types)
    words = call_numpy(split, pairs, *operands, vmap_method=vmap_method)
    return [
        jax.lax.bitcast_convert_type(x, t.dtype) if _is_wide(t) else x
        for x, t in zip(words, types, strict=True)
    ]


@dataclasses.dataclass(frozen=True, eq=False)
class _Batched:
    """A callback under `vmap`s, by one of the methods that `jax.pure_callback` documents."""

    callback: Callback
    types: Types  # of one lane
    vmap_method: str
    lanes: tuple[int, ...] = ()  # each operand has these axes in front, or 1 for one that it does not vary on

    def __call__(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        if self.vmap_method == "expand_dims":
            return self.callback(*arrays)
        if self.vmap_method == "legacy_vectorized":
            added = [tuple(i for i, size in enumerate(self.lanes) if x.shape[i] != size) for x in arrays]
            return self.callback(*map(np.squeeze, arrays, added))
        tiled = [np.broadcast_to(x, self.lanes + x.shape[len(self.lanes) :]) for x in arrays]
        if self.vmap_method == "broadcast_all":
            return self.callback(*tiled)
        results = [np.empty(self.lanes + kind.shape, kind.dtype) for kind in self.types]
        for lane in np.ndindex(self.lanes):
            failures.stop_if_interrupted()
            values = self.callback(*(x[lane] for x in tiled))
            for result, value in zip(results, _checked(values, self.types), strict=True):
                result[lane] = value
        return results


def _batch(
    operands: Sequence[Array],
    axes: Sequence[int | None],
    *,
    callback: Callback,
    types: Types,
    vmap_method: str,
) -> tuple[list[Array], list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    leading = [jnp.expand_dims(x, 0) if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    inner = callback if isinstance(callback, _Batched) else _Batched(callback, types, vmap_method)
    batched = dataclasses.replace(inner, lanes=(size, *inner.lanes))
    stacked = tuple(ShapedArray((size, *kind.shape), kind.dtype) for kind in types)
    return call_numpy(batched, stacked, *leading, vmap_method=vmap_method), [0] * len(types)


def _refuse_derivative(*_: object, **__: object) -> None:
    raise ValueError(
        "JAX cannot differentiate a black box or a callback. For derivatives in the point, give "
        "isopt.blackbox a gradient. For those in other values, write that part with jax.numpy."
    )


mlir.register_lowering(_callback, _lower, cacheable=False)
batching.primitive_batchers[_callback] = _batch
ad.primitive_jvps[_callback] = _refuse_derivative


@dataclasses.dataclass(frozen=True, eq=False)
class _OnCopies:
    """A user's callback may edit or keep its inputs, whose memory is XLA's."""

    callback: Callback

    def __call__(self, *arrays: np.ndarray) -> Sequence[np.ndarray]:
        return self.callback(*map(np.array, arrays))


def _safe_option(value: Any) -> Any:
    if isinstance(value, ClosedJaxpr) and hasattr(value, "jaxpr") and value.jaxpr is not value:
        inner = made_safe(value.jaxpr)
        return value if inner is value.jaxpr else value.replace(jaxpr=inner)
    if isinstance(value, Jaxpr):
        return made_safe(value)
    if type(value) is tuple:
        items = tuple(map(_safe_option, value))
        return value if all(new is old for new, old in zip(items, value, strict=True)) else items
    return value


def _safe_rule(name: str, rule: Any) -> Any:
    """A derivative rule is traced only when it is needed. All but the backward one return a jaxpr."""

    def forward(*flags: bool) -> Any:
        return _safe_option(tuple(rule.call_wrapped(*flags)))

    def backward(*inputs: Any) -> Any:
        outputs: list[Any] = []

        def arrays() -> list[Array]:
            outputs.append(rule.call_wrapped(*inputs))
            return [x for x in jax.tree.leaves(outputs) if isinstance(x, Array)]  # the others stand for zeros

        closed = jax.make_jaxpr(arrays)()
        values = iter(jax.core.eval_jaxpr(made_safe(closed.jaxpr), closed.consts))
        return jax.tree.map(lambda x: next(values) if isinstance(x, Array) else x, outputs[0])

    return linear_util.wrap_init(backward if name == "bwd" else forward, debug_info=rule.debug_info)


def _safe_equation(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name == "pure_callback":
        callback = _OnCopies(equation.params["callback"])
        failures.expect(callback)
        options = {
            "callback": callback,
            "types": tuple(equation.params["result_avals"]),
            "vmap_method": equation.params["vmap_method"] or "sequential",
        }
        return equation.replace(primitive=_callback, params=options)
    options = {name: _safe_option(value) for name, value in equation.params.items()}
    if all(options[name] is value for name, value in equation.params.items()):
        return equation
    for name in options.keys() & {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd"}:
        options[name] = _safe_rule(name, options[name])
    return equation.replace(params=options)


def made_safe(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr, whose callbacks get NumPy arrays, and one point at a time unless they say otherwise."""
    equations = list(map(_safe_equation, jaxpr.eqns))
    is_same = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
    return jaxpr if is_same else jaxpr.replace(eqns=equations)
