"""What a traced function reveals: how much memory and work a point needs, and whether the result may jump."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.extend
import jax.numpy as jnp

_STEPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin", "sort"}
_SPECIAL = {"exp", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos", "pow", "lgamma", "erf", "erfc"}
CALLBACK_WORK = 50_000
_SPECIAL_WORK, _UNKNOWN_TRIPS = 6, 30


def _size(var: Any) -> int:
    return math.prod(getattr(var.aval, "shape", ()))


def _reading(jaxpr: Any, depends: Sequence[bool]) -> Iterator[tuple[Any, list[bool]]]:
    """The equations that read the marked inputs, and which of their own inputs do."""
    marked = {id(var) for var, flag in zip(jaxpr.invars, depends, strict=True) if flag}
    for equation in jaxpr.eqns:
        if any(flags := [id(var) in marked for var in equation.invars]):
            marked.update(map(id, equation.outvars))
            yield equation, flags


def reads_inputs(jaxpr: Any) -> list[bool]:
    """For each output, whether it may depend on an input."""
    reading = _reading(jaxpr, [True] * len(jaxpr.invars))
    marked = {id(var) for equation, _ in reading for var in equation.outvars} | set(map(id, jaxpr.invars))
    return [id(var) in marked for var in jaxpr.outvars]


def _inner_flags(equation: Any, flags: list[bool], inner: Any) -> list[bool]:
    return flags if equation.primitive.name == "jit" else [True] * len(inner.invars)


def _dependent_equations(jaxpr: Any, depends: Sequence[bool], *, custom: bool) -> Iterator[Any]:
    """The equations, nested ones too, that read the marked inputs."""
    for equation, flags in _reading(jaxpr, depends):
        yield equation
        if custom or not equation.primitive.name.startswith("custom_"):
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from _dependent_equations(inner, _inner_flags(equation, flags, inner), custom=custom)


def _point_only(jaxpr: Any) -> list[bool]:
    return [i == 0 for i in range(len(jaxpr.invars))]


def peak_memory(jaxpr: Any, depends: Sequence[bool] | None = None) -> int:
    """The most numbers, among those computed from the first input, that are alive at once."""
    equations = list(_reading(jaxpr, depends or _point_only(jaxpr)))
    last_use = {id(var): step for step, (equation, _) in enumerate(equations) for var in equation.invars}
    last_use |= {id(var): len(equations) for var in jaxpr.outvars}
    freed = [0] * (len(equations) + 1)
    alive, peak = 0, 1
    for step, (equation, flags) in enumerate(equations):
        alive -= freed[step]  # an output may take the place of an input
        for var in equation.outvars:
            alive += _size(var)
            freed[last_use.get(id(var), step + 1)] += _size(var)
        inners = jax.extend.core.jaxprs_in_params(equation.params)
        inside = [peak_memory(inner, _inner_flags(equation, flags, inner)) for inner in inners]
        peak = max(peak, alive, *(alive - sum(map(_size, equation.outvars)) + size for size in inside))
    return peak


def work(jaxpr: Any, depends: Sequence[bool] | None = None) -> float:
    """Roughly how many simple operations one evaluation takes."""
    total = 0.0
    for equation, flags in _reading(jaxpr, depends or _point_only(jaxpr)):
        name, size = equation.primitive.name, sum(map(_size, equation.outvars))
        if inners := list(jax.extend.core.jaxprs_in_params(equation.params)):
            repeats = equation.params.get("length", _UNKNOWN_TRIPS if name == "while" else 1)
            total += repeats * sum(work(inner, _inner_flags(equation, flags, inner)) for inner in inners)
        elif name == "dot_general":
            contracted = equation.params["dimension_numbers"][0][0]
            total += size * (1 + math.prod(equation.invars[0].aval.shape[i] for i in contracted) / 4)
        elif "callback" in name:
            total += CALLBACK_WORK
        else:
            total += size * (_SPECIAL_WORK if name in _SPECIAL else 1)
    return total


def may_jump(jaxpr: Any) -> bool:
    """Whether the first input reaches a comparison, a rounding, or a callback, which may hide either.

    Functions with a derivative rule of their own, such as softplus, count as continuous.
    """
    for equation in _dependent_equations(jaxpr, _point_only(jaxpr), custom=False):
        name = equation.primitive.name
        truncates = name == "convert_element_type" and jnp.issubdtype(
            equation.params["new_dtype"], jnp.integer
        )
        if "callback" in name:
            return True
        if (name in _STEPS or truncates) and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
            return True
    return False


def overrides_gradient(jaxpr: Any) -> bool:
    """Whether the first input reaches `stop_gradient`, or a function with a derivative rule of its own."""
    equations = _dependent_equations(jaxpr, _point_only(jaxpr), custom=False)
    return any(equation.primitive.name.startswith(("stop_gradient", "custom_")) for equation in equations)
