"""A comparable description of a jaxpr. Equal descriptions compute the same function of their inputs.

It errs on one side only: what cannot be compared makes two programs differ, which costs a compilation.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import types
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep
_OWN_SOURCE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Structure(NamedTuple):
    description: object
    has_own_rule: bool  # whether the user wrote a derivative rule, which the equations do not show


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity stays unique."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _contents(array: Any) -> object:
    if isinstance(array, jax.core.Tracer):
        return _Identity(array)
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return array.dtype, _contents(jax.random.key_data(array))
    array = np.asarray(array)
    return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()


def _callable(fn: object) -> object:
    """A callback runs afresh each time, so it may be any function with the same code and the same scope."""
    if isinstance(fn, functools.partial):
        return tuple(map(_callable, (fn.func, *fn.args, *fn.keywords, *fn.keywords.values())))
    if isinstance(fn, types.MethodType):
        return _callable(fn.__func__), _Identity(fn.__self__)
    if dataclasses.is_dataclass(fn) and type(fn).__module__.startswith(("jax.", "isopt.")):
        return type(fn), *(_callable(getattr(fn, field.name)) for field in dataclasses.fields(fn))
    if isinstance(fn, types.FunctionType):
        cells = fn.__closure__ or ()
        # JAX wraps callbacks in closures that are new on each trace, but are never rebound.
        is_wrapper = fn.__code__.co_filename.startswith(_JAX_SOURCE)
        scope = [_callable(cell.cell_contents) if is_wrapper else _Identity(cell) for cell in cells]
        defaults = [*(fn.__defaults__ or ()), *(fn.__kwdefaults__ or {}).values()]
        return fn.__code__, _Identity(fn.__globals__), *scope, *map(_Identity, defaults)
    if isinstance(fn, jax.tree_util.PyTreeDef | str | int):
        return type(fn), fn
    return tuple(map(_callable, fn)) if type(fn) is tuple else _Identity(fn)


class _Reader:
    """Describes one jaxpr."""

    def __init__(self) -> None:
        self.has_own_rule = False
        self.places: dict[object, int] = {}

    def read(self, jaxpr: Jaxpr) -> object:
        inputs = [self.bind(var) for var in (*jaxpr.constvars, *jaxpr.invars)]
        equations = [self.equation(equation) for equation in jaxpr.eqns]
        return len(jaxpr.constvars), tuple(inputs), tuple(equations), tuple(map(self.atom, jaxpr.outvars))

    def bind(self, var: Any) -> object:
        self.places[var] = len(self.places)
        return var.aval

    def atom(self, atom: Any) -> object:
        return (atom.aval, _contents(atom.val)) if isinstance(atom, Literal) else self.places[atom]

    def equation(self, equation: JaxprEqn) -> object:
        options = dict(equation.params)
        if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            # Rules are lazy functions, new on each trace. JAX's and ours read nothing outside.
            body = options["call_jaxpr"]
            source = str(getattr(body, "jaxpr", body).debug_info.func_src_info)
            self.has_own_rule |= _JAX_SOURCE not in source and _OWN_SOURCE not in source
            options = {"source": source, "body": body}
        inputs = tuple(map(self.atom, equation.invars))
        settings = tuple((name, self.option(value)) for name, value in sorted(options.items()))
        return equation.primitive, inputs, settings, tuple(map(self.bind, equation.outvars))

    def option(self, value: object) -> object:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            inner = structure_of(value)
            self.has_own_rule |= inner.has_own_rule
            return inner.description
        if isinstance(value, tuple | list):
            return type(value), *map(self.option, value)
        if isinstance(value, np.ndarray | jax.Array):
            return _contents(value)
        if callable(value) and not isinstance(value, type):
            return _callable(value)
        with contextlib.suppress(TypeError):
            hash(value)
            return type(value), value
        return _Identity(value)


# A jaxpr never changes, and `jax.jit` hands out the same one again.
_known: weakref.WeakKeyDictionary[Any, Structure] = weakref.WeakKeyDictionary()


def structure_of(jaxpr: Any) -> Structure:
    """Of a jaxpr. The constants that a closed one holds count by their values."""
    if (known := _known.get(jaxpr)) is None:
        reader = _Reader()
        constants = tuple(map(_contents, getattr(jaxpr, "consts", ())))
        description = reader.read(getattr(jaxpr, "jaxpr", jaxpr)), constants
        known = _known[jaxpr] = Structure(description, reader.has_own_rule)
    return known
