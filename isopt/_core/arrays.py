"""The one door for arrays from outside.

What comes through is a JAX array, or a NumPy array of a type that JAX takes unchanged. Data on the
host stay there, so nothing compiles.
"""

import numbers
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.containers import Table, columns_of, is_instance, named_parts
from isopt._core.control import is_concrete
from isopt._core.precision import fits_integer_type, rounding_warning, warn_if_rounded
from isopt._core.pytrees import PyTree, epsilon, real_dtype


def _is_number_list(node: object) -> bool:
    def is_number(item: object) -> bool:
        return isinstance(item, numbers.Number) or getattr(item, "shape", None) == () or _is_number_list(item)

    return isinstance(node, list) and all(map(is_number, node))


def lists_to_arrays(tree: PyTree) -> PyTree:
    """Replace each list of numbers, nested or not, by an array."""

    def convert(node: Any) -> Any:
        if not isinstance(node, list):
            return node
        return np.asarray(node) if is_concrete(node) else jnp.asarray(node)

    return jax.tree.map(convert, tree, is_leaf=_is_number_list)


def refuse_mask(value: object, name: str) -> None:
    """Raise if a mask hides numbers, which NumPy and JAX would otherwise read as data."""
    if hidden := sum(np.ma.count_masked(leaf) for leaf in jax.tree.leaves(value) if np.ma.isMA(leaf)):
        raise ValueError(
            f"{name} is a masked array with {hidden:,} hidden entries, and JAX has no masks. Drop them, "
            "as .compressed() does, or use .filled() and pass the mask as an array of its own."
        )


def _on_host(value: object, name: str) -> np.ndarray | None:
    """The numbers in an object, at their full precision. None if it holds anything else."""
    refuse_mask(value, name)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    if array.dtype == object:  # pandas' nullable columns, decimals, and integers beyond 64 bits
        items = [np.nan if is_instance(item, "pandas.api.typing", "NAType") else item for item in array.flat]
        if all(isinstance(item, numbers.Number | np.bool_) for item in items):
            return np.array(items, float).reshape(array.shape)
    is_numeric = jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool
    return array if is_numeric and array.dtype.kind != "m" else None


def _narrowed(array: np.ndarray) -> np.ndarray:
    """In JAX's own types. Integers that would wrap become real numbers."""
    is_real = array.dtype.kind in "iu" and not fits_integer_type(array)
    if is_real or array.dtype == np.longdouble:
        dtype = real_dtype()
    else:
        dtype = jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("="))
    with np.errstate(over="ignore"):
        return array.astype(dtype, copy=False)


def as_exact(value: object, name: str) -> Any:
    """An array that has not been rounded yet."""
    if isinstance(value, Array):
        return value
    if not is_concrete(value):
        return jnp.asarray(value)
    array = _on_host(value, name)
    if array is None:
        raise TypeError(f"{name} must be an array of real numbers, but got {value!r:.60}.")
    return array


def as_array(value: object, name: str) -> Any:
    """An array of numbers of any kind."""
    array = as_exact(value, name)
    warn_if_rounded(array, name)
    return array if isinstance(array, Array) else _narrowed(array)


def as_exact_real(value: object, name: str) -> Any:
    """A real array that has not been rounded yet."""
    array = as_exact(value, name)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be an array of real numbers, but got {value!r:.60}.")
    return array


def _is_wide(array: Any) -> bool:
    """Whether it has digits that the working precision would lose."""
    return not isinstance(array, Array) and array.dtype.itemsize > real_dtype().itemsize


def offset_of(logs: Any, axis: int | None = None) -> Any:
    """The constant to take from 64-bit logs: their largest, if it would cost over half of the digits kept."""
    if not _is_wide(logs):
        return 0.0
    finite = np.isfinite(logs)
    top = np.max(logs.astype(float), axis, where=finite, initial=-np.inf, keepdims=axis is not None)
    can_be_given_back = np.abs(top) < float(np.finfo(real_dtype()).max)
    offset = np.where(can_be_given_back & (np.abs(top) > epsilon() ** -0.5), top, 0.0)
    return float(offset) if axis is None else offset


def shifted(logs: Any, constant: Any) -> Any:
    """The sum, in float64 on the host unless the logs are traced."""
    return (np.asarray(logs, float) if is_concrete(logs) else logs) + constant


def as_logs(value: object, name: str, offset: Any = None) -> tuple[Any, Any]:
    """Logs less a constant, which is taken out before they are rounded, and that constant.

    By default the constant is `offset_of` the logs. One that overflows becomes an infinity.
    """
    logs = as_exact_real(value, name)
    offset = offset_of(logs) if offset is None else offset
    if np.any(offset):
        logs = shifted(logs, -offset)
    with np.errstate(over="ignore"):
        return logs if logs.dtype == real_dtype() else logs.astype(real_dtype()), offset


def as_log_ratio(value: object, name: str, log_z: object) -> tuple[Any, Any]:
    """Logs and their known log Z, both less one constant.

    Logs that were rounded before they came keep their size, which shows how coarse they are.
    """
    logs = as_exact_real(value, name)
    log_z, offset = as_logs(log_z, "log_z", None if _is_wide(logs) else 0.0)
    return as_logs(logs, name, offset)[0], log_z


def unpacked(tree: PyTree, name: str = "x") -> PyTree:
    """A tree of plain, unrounded arrays. A DataFrame, a Dataset or a DataTree becomes a dict."""

    def unpack(path: jax.tree_util.KeyPath, leaf: Any) -> Any:
        if isinstance(leaf, Array | numbers.Number):
            return leaf
        place = name + jax.tree_util.keystr(path)
        if (parts := named_parts(leaf, place)) is not None:
            return unpacked(parts, place)
        return as_exact(leaf, place) if hasattr(leaf, "__array__") else leaf

    return jax.tree.map_with_path(unpack, lists_to_arrays(tree))


def as_tree(tree: PyTree, name: str) -> PyTree:
    """A tree of arrays of numbers, with the names that its containers had."""

    def convert(path: jax.tree_util.KeyPath, leaf: Any) -> Any:
        return as_array(leaf, name + jax.tree_util.keystr(path))

    return jax.tree.map_with_path(convert, unpacked(tree, name))


def _as_table(columns: dict[Hashable, Any], name: str) -> Table:
    arrays, warnings = [], []
    for label, column in columns.items():
        place = f"{name}[{label!r}]"
        array = _on_host(column, place)
        arrays.append(column if array is None else _narrowed(array))
        warnings.append(rounding_warning(array, place))
    return Table(tuple(arrays), tuple(columns), tuple(warnings))


def _as_argument(leaf: Any, name: str) -> Any:
    if (columns := columns_of(leaf, name, with_coordinates=True)) is not None:
        return _as_table(columns, name)
    if isinstance(leaf, Array | type) or not hasattr(leaf, "__array__"):
        return leaf
    array = _on_host(leaf, name)
    if array is None:
        return leaf
    array = as_array(array, name)
    return array[()] if isinstance(leaf, np.generic) else array


def as_arguments(args: object, name: str = "args") -> tuple[PyTree, ...]:
    """The further arguments of a user's function, with their data as arrays that JAX can trace.

    A Series or a DataArray becomes an array, and a DataFrame or a Dataset a `Table`. Python's own
    numbers, text and other objects stay as they are. Traced data have lost pandas' own methods, so a
    function that calls one, as in `df["y"].values`, needs the original `args`.
    """
    if not isinstance(args, tuple | list):
        raise TypeError(f"{name} must be a tuple, as in {name}=(data,), but got {type(args).__name__}.")

    def convert(path: jax.tree_util.KeyPath, leaf: Any) -> Any:
        return _as_argument(leaf, name + jax.tree_util.keystr(path))

    return jax.tree.map_with_path(convert, tuple(map(lists_to_arrays, args)))
