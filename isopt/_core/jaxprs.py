"""What a traced function reveals: how much memory a point needs, and whether the result may jump."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.extend
import jax.numpy as jnp

_STEPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin", "sort"}


def _dependent_equations(jaxpr: Any, depends: Sequence[bool], *, custom: bool) -> Iterator[Any]:
    """The equations, nested ones too, that read the marked inputs."""
    marked = {id(var) for var, flag in zip(jaxpr.invars, depends, strict=True) if flag}
    for equation in jaxpr.eqns:
        flags = [id(var) in marked for var in equation.invars]
        if not any(flags):
            continue
        marked.update(map(id, equation.outvars))
        yield equation
        if custom or not equation.primitive.name.startswith("custom_"):
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                exact = equation.primitive.name == "jit"
                yield from _dependent_equations(inner, flags if exact else [True] * len(inner.invars), custom=custom)


def _point_only(jaxpr: Any) -> list[bool]:
    return [i == 0 for i in range(len(jaxpr.invars))]


def widest_value(jaxpr: Any) -> int:
    """The size of the largest array computed from the first input."""
    equations = _dependent_equations(jaxpr, _point_only(jaxpr), custom=True)
    return max((math.prod(getattr(v.aval, "shape", ())) for e in equations for v in e.outvars), default=1)


def may_jump(jaxpr: Any) -> bool:
    """Whether the first input reaches a comparison or a rounding.

    Functions with a derivative rule of their own, such as softplus, count as continuous.
    """
    for equation in _dependent_equations(jaxpr, _point_only(jaxpr), custom=False):
        name = equation.primitive.name
        truncates = name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
        if (name in _STEPS or truncates) and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
            return True
    return False
