"""Make a user's `jax.pure_callback` work on batches of points."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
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


@contextlib.contextmanager
def explained_failures() -> Iterator[None]:
    """Add advice to an error that the user's function raised at run time, as an ODE solver may."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        advice = (
            "The function raised an error at a point that the fit tried, and those reach far beyond the "
            "mass. Keep them away with lower and upper, or with a smaller spread. Or return -inf where the "
            "function fails: for a Diffrax solver, pass throw=False and test the solution's result."
        )
        if "error calling callback" not in str(error) or advice in str(error):
            raise
        raise jax.errors.JaxRuntimeError(f"{advice}\n\n{error}") from error
