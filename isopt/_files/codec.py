"""Trees as JSON and a list of arrays.

Strings, numbers and None stand for themselves. Anything else is `[tag, *contents]`.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from isopt._core.arrays import as_exact
from isopt._core.containers import columns_of, is_instance, labels_to_dict
from isopt._core.pytrees import real_dtype
from isopt._files.kinds import KINDS
from isopt.proposals._base import Proposal
from isopt.proposals._distribution import Distribution, library_of

_NAMES = {cls: name for name, cls in KINDS.items()}
_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple}
_MAPPINGS: dict[str, Any] = {"dict": dict, "OrderedDict": collections.OrderedDict}


class UnknownTypeError(ValueError):
    """A file is sound, but names a class that the reader was not given."""


def _field_names(cls: type) -> tuple[str, ...] | None:
    if dataclasses.is_dataclass(cls):
        return tuple(f.name for f in dataclasses.fields(cls) if f.init and f.metadata.get("saved", True))
    return getattr(cls, "_fields", None) if issubclass(cls, tuple) else None


def _column(values: Any) -> Any:
    """Numbers as an array, and anything else, such as text, as a list."""
    try:
        return as_exact(values, "A column")
    except TypeError:
        if np.asarray(values).dtype.kind in "mM":
            raise TypeError("Cannot save dates or durations. Convert them to numbers or to text.") from None
        return np.asarray(values).tolist()


def _without_containers(value: Any) -> Any:
    """What pandas and xarray hold, in dicts and arrays that need neither to be read."""
    if is_instance(value, "pandas", "Series"):
        is_labelled = not value.index.equals(value.reset_index(drop=True).index)
        return labels_to_dict(value) if is_labelled and value.index.is_unique else _column(value)
    if is_instance(value, "xarray", "DataArray"):
        return _column(value)
    if is_instance(value, "pandas", "DataFrame"):
        value = value.reset_index(drop=value.index.equals(value.reset_index(drop=True).index))
    columns = columns_of(value, "A table", with_coordinates=True)
    if columns is None:
        return value
    return {label: _column(column) for label, column in columns.items()}


class Encoder:
    """Turns a tree into JSON, and gathers its arrays."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def _store(self, value: Any) -> int:
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise TypeError(
                f"Cannot save an array of type {array.dtype}. Convert it to one of NumPy's numbers."
            )
        self.arrays.append(array)
        return len(self.arrays) - 1

    def encode(self, value: Any) -> Any:
        value = _without_containers(value)
        cls = type(value)
        if isinstance(value, jax.core.Tracer):
            raise TypeError("Cannot save traced values. Call isopt.save outside jit, vmap and grad.")
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return ["key", self._store(jax.random.key_data(value)), str(jax.random.key_impl(value))]
        if isinstance(value, np.ma.MaskedArray):
            return ["masked", self._store(value.data), self._store(np.ma.getmaskarray(value))]
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            tag = "array" if isinstance(value, jax.Array) else "scalar" if np.isscalar(value) else "numpy"
            return [tag, self._store(value)]
        if value is None or isinstance(value, str | int | float):
            return value
        if cls is complex:
            return ["complex", value.real, value.imag]
        if cls in _SEQUENCES.values():
            return [cls.__name__, *map(self.encode, value)]
        if cls in _MAPPINGS.values():
            return [cls.__name__, *([self.encode(k), self.encode(v)] for k, v in value.items())]
        if isinstance(value, jax.tree_util.PyTreeDef):
            return ["structure", self.encode(value.unflatten([0] * value.num_leaves))]
        if isinstance(value, Distribution) or library_of(value):
            raise TypeError(
                "Cannot save another library's distribution, because it holds code. Save its parameters, "
                "or leave it out of a result with dataclasses.replace(result, proposal=None)."
            )
        is_unlisted = cls.__module__.startswith("isopt.") and cls not in _NAMES  # it could not be read back
        if is_unlisted or (names := _field_names(cls)) is None:
            raise TypeError(
                f"Cannot save a {cls.__name__}. A file holds proposals, results, arrays, numbers and "
                "strings, in dicts, lists, tuples and dataclasses."
            )
        fields = {name: self.encode(getattr(value, name)) for name in names}
        return ["isopt", _NAMES[cls], fields] if cls in _NAMES else ["user", cls.__name__, fields]


class Decoder:
    """The inverse of `Encoder`."""

    def __init__(self, read: Callable[[int], np.ndarray], types: Iterable[type]) -> None:
        self._read = read
        self._seen: set[int] = set()
        self.classes: dict[str, dict[str, Any]] = {
            "isopt": KINDS,
            "user": {cls.__name__: cls for cls in types},
        }

    def read(self, number: int) -> np.ndarray:
        """`Encoder` names each array once. Naming one again would let a small file fill the memory."""
        if number in self._seen:
            raise ValueError(f"array {number} is named twice")
        self._seen.add(number)
        return self._read(number)

    def _array(self, number: int, on_device: bool, in_proposal: bool) -> Any:
        array = self.read(number)
        if in_proposal and array.dtype.kind == "f":
            array = array.astype(real_dtype())
        is_exact = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jax.device_put(array) if on_device and is_exact else array

    def _class(self, owner: str, name: str) -> Any:
        if name in self.classes[owner]:
            return self.classes[owner][name]
        remedy = "Pass that class in types=[...]." if owner == "user" else "It needs a newer isopt."
        raise UnknownTypeError(f"The file holds a {name!r:.60}. {remedy}")

    def decode(self, node: Any, in_proposal: bool = False) -> Any:
        if node is None or isinstance(node, str | int | float):
            return node
        inner = functools.partial(self.decode, in_proposal=in_proposal)
        match node:
            case ["array" | "numpy" as tag, int(number)]:
                return self._array(number, tag == "array", in_proposal)
            case ["masked", int(data), int(mask)]:
                return np.ma.MaskedArray(self.read(data), self.read(mask))
            case ["scalar", int(number)]:
                return self._array(number, False, in_proposal)[()]
            case ["key", int(number), str(impl)]:
                return jax.random.wrap_key_data(jnp.asarray(self.read(number)), impl=impl)
            case ["complex", real, imaginary]:
                return complex(real, imaginary)
            case [str(tag), *items] if tag in _SEQUENCES:
                return _SEQUENCES[tag](map(inner, items))
            case [str(tag), *pairs] if tag in _MAPPINGS:
                return _MAPPINGS[tag]((inner(k), inner(v)) for k, v in pairs)
            case ["structure", tree]:
                return jax.tree.structure(inner(tree))
            case ["isopt" | "user" as owner, str(name), dict(fields)]:
                cls = self._class(owner, name)
                in_proposal = in_proposal or issubclass(cls, Proposal)
                return cls(**{field: self.decode(part, in_proposal) for field, part in fields.items()})
        raise ValueError(f"unknown entry {node!r:.40}")
