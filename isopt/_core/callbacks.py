"""Make a user's `jax.pure_callback` work on batches of points."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn


@dataclasses.dataclass(frozen=True)
class _OnNumpy:
    """JAX hands a callback its own arrays. Arithmetic on them would wait for the thread that it runs on."""

    callback: Callable[..., Any]

    def __call__(self, *arrays: Any) -> Any:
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


def _safe_equation(equation: JaxprEqn) -> JaxprEqn:
    options = {name: _safe_option(value) for name, value in equation.params.items()}
    if equation.primitive.name == "pure_callback" and not isinstance(options["callback"], _OnNumpy):
        options["callback"] = _OnNumpy(options["callback"])
        options["vmap_method"] = options["vmap_method"] or "sequential"
    is_same = all(options[name] is value for name, value in equation.params.items())
    return equation if is_same else equation.replace(params=options)


def made_safe(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr, whose callbacks get NumPy arrays, and one point at a time unless they say otherwise."""
    equations = list(map(_safe_equation, jaxpr.eqns))
    is_same = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
    return jaxpr if is_same else jaxpr.replace(eqns=equations)
