"""What a Python function reads from outside itself, so that a cached trace is never stale.

`jax.jit` keeps the data that a function closed over when it was first traced. A user who then
rebinds a global, or edits an array in place, would silently get the old answer.
"""

import functools
import hashlib
import inspect
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_MAX_DEPTH = 8
_LIBRARIES = {"jax", "jaxlib", "numpy", "scipy", *sys.stdlib_module_names} - {
    "__main__",
    "functools",
    "types",
}


class Identity:
    """Compares by identity, and keeps its object alive so that the identity stays unique."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _attributes(value: Any) -> dict[str, Any]:
    """The named things that calling or reading `value` can depend on."""
    if isinstance(value, types.MethodType):
        return {"self": value.__self__, "function": value.__func__}
    if isinstance(value, functools.partial):
        return {"function": value.func, "args": value.args, "keywords": value.keywords}
    is_function = isinstance(value, types.FunctionType)
    module = (value.__globals__.get("__name__") if is_function else type(value).__module__) or ""
    if module.partition(".")[0] in _LIBRARIES or isinstance(value, types.ModuleType | type):
        # A jitted or vmapped function is the library's, but wraps the user's.
        wrapped = getattr(value, "__dict__", {}).get("__wrapped__")
        return {} if wrapped is None else {"wrapped": wrapped}
    if not is_function:
        return {
            **getattr(value, "__dict__", {}),
            "__call__": inspect.getattr_static(type(value), "__call__", 0),
        }
    found = {name: value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__}
    for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # the cell is not filled yet
            continue
    return {**found, "__defaults__": (value.__defaults__, value.__kwdefaults__)}


def snapshot(root: Any) -> dict[tuple[Any, ...], Any]:
    """A comparable token for each value that `root` can reach, by its path."""
    tokens: dict[tuple[Any, ...], Any] = {}
    seen: set[int] = set()

    def token(value: Any, path: tuple[Any, ...]) -> Any:
        if value is None or isinstance(value, bool | int | float | complex | str | bytes | np.generic):
            return repr(value)
        if isinstance(value, np.ndarray) and value.dtype != object:
            return value.shape, value.dtype.str, hashlib.sha1(value.tobytes(), usedforsecurity=False).digest()
        if isinstance(value, jax.Array) or id(value) in seen or len(path) > _MAX_DEPTH:
            return Identity(value)
        if isinstance(value, list | tuple):
            return tuple(token(item, (*path, i)) for i, item in enumerate(value))
        if isinstance(value, dict):
            return tuple((Identity(k), token(item, (*path, i))) for i, (k, item) in enumerate(value.items()))
        seen.add(id(value))
        if hasattr(type(value), "to_numpy"):  # a data frame or a series
            return token(np.asarray(value), path)
        for name, attribute in _attributes(value).items():
            tokens[*path, name] = token(attribute, (*path, name))
        return None if isinstance(value, types.MethodType) else Identity(value)

    token(root, ())
    return tokens
