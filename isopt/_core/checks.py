"""Checks of arguments. They raise while tracing, and name what was given and what was expected."""

import importlib
import numbers
from collections.abc import Collection
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.arrays import as_exact_real, as_logs
from isopt._core.control import is_concrete
from isopt._core.precision import warn_if_rounded
from isopt._core.pytrees import real_dtype


def as_key(key: Any) -> Array:
    """A single typed key, from a typed or a legacy one."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return key
        raise ValueError(f"key must be a single key, but has shape {shape}. Use jax.vmap for many.")
    if dtype == np.uint32 and shape is not None and len(shape) == 1:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), but got {key!r:.60}.")


def as_real(name: str, value: Any) -> Any:
    """An array in the working precision. What is on the host stays there, so nothing compiles."""
    array = as_exact_real(value, name)
    warn_if_rounded(array, name)
    with np.errstate(over="ignore"):
        return array if array.dtype == real_dtype() else array.astype(real_dtype())


def as_log_weights(log_weights: Any, name: str = "log_weights") -> Array:
    """A non-empty vector of logs that matter only up to a constant, which may be taken out."""
    return as_vector(name, as_logs(log_weights, name)[0])


def as_vector(name: str, value: Any) -> Array:
    """A non-empty vector."""
    array = as_real(name, value)
    if array.ndim != 1:
        raise ValueError(
            f"{name} must have shape (num_samples,), but has shape {array.shape}. "
            "Squeeze axes of length 1, or use jax.vmap for a batch."
        )
    if array.size == 0:
        raise ValueError(f"{name} is empty; at least one sample is needed.")
    return array


def as_count(name: str, value: Any, minimum: int = 1, maximum: float = float("inf")) -> int:
    """A whole number known at trace time. Floats such as 1e6 are welcome."""
    if not is_concrete(value):
        raise TypeError(f"{name} fixes a shape, so it cannot be traced. Mark it static in jax.jit.")
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or number % 1 != 0:
        raise TypeError(f"{name} must be a whole number, but got {value!r:.60}.")
    count = int(number)  # type: ignore[call-overload]
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum:,}, but got {count:,}.")
    if count > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, but got {count:,}.")
    return count


def as_tolerance(name: str, value: Any) -> Any:
    """A scalar that is not negative. It may be traced."""
    array = as_real(name, value)
    if array.shape != () or (is_concrete(array) and not np.asarray(array) >= 0):
        raise ValueError(f"{name} must be one number, at least 0, but got {value!r:.60}.")
    return array


def as_args(args: Any) -> tuple[Any, ...]:
    """The further arguments of a user's functions."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, as in args=(data,), but got {type(args).__name__}.")
    return tuple(args)


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Require one of a few names."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!r:.60}.")


def check_finite(name: str, value: Any, *, positive: bool = False) -> None:
    """Require finite, and perhaps positive, values, where Python can read them."""
    if is_concrete(value):
        array = np.asarray(value)
        bad = ~np.isfinite(array) | (positive & (array <= 0))
        if bad.any():
            kind = "positive and finite" if positive else "finite"
            raise ValueError(f"{name} must be {kind}, but holds {array[bad].flat[0]}.")


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs the package {module.partition('.')[0]!r}. Install it, or isopt's extra {extra!r}: "
            f'pip install ".[{extra}]" in a checkout of isopt.'
        ) from error
