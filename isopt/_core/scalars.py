"""Arithmetic on the few numbers that steer a fit.

Outside `jit`, each JAX operation would be compiled on its own. These functions use NumPy where the
values are known and JAX where they are traced, so their callers need not know which.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from isopt._core.control import is_concrete
from isopt._core.pytrees import real_dtype

T = TypeVar("T")

Scalar: TypeAlias = Any  # a Python or NumPy number, or a JAX array, which may be traced


def read(tree: T) -> T:
    """The tree with its known arrays in NumPy, where Python's operators compile nothing."""

    def fetch(leaf: Scalar) -> Scalar:
        return np.asarray(leaf) if isinstance(leaf, jax.Array) and is_concrete(leaf) else leaf

    return jax.tree.map(fetch, tree)


def _either(name: str) -> Callable[..., Scalar]:
    def call(*args: Scalar, **kwargs: Scalar) -> Scalar:
        if not is_concrete((args, kwargs)):
            return getattr(jnp, name)(*args, **kwargs)
        with np.errstate(all="ignore"):
            return getattr(np, name)(*read(args), **read(kwargs))

    return call


class EitherNamespace:
    """Any function that NumPy and JAX share, by its name."""

    def __getattr__(self, name: str) -> Callable[..., Scalar]:
        return _either(name)


clip = _either("clip")
divide = _either("divide")
exp = _either("exp")
hypot = _either("hypot")
interp = _either("interp")
isfinite = _either("isfinite")
largest = _either("max")
log = _either("log")
logaddexp = _either("logaddexp")
logical_not = _either("logical_not")
maximum = _either("maximum")
minimum = _either("minimum")
where = _either("where")
zeros_like = _either("zeros_like")


def pick(options: tuple[float, ...], index: Scalar) -> Scalar:
    """`options[index]`."""
    return np.asarray(options)[int(index)] if is_concrete(index) else jnp.asarray(options)[index]


def _cast(value: Scalar, dtype: Any) -> Scalar:
    return np.asarray(value, dtype) if is_concrete(value) else jnp.asarray(value, dtype)


def real(value: Scalar) -> Scalar:
    """In the working precision."""
    return _cast(value, real_dtype())


def integer(value: Scalar) -> Scalar:
    """As int32, rounded toward zero."""
    return _cast(value, np.int32)


def flag(value: Scalar) -> Scalar:
    """As a boolean array, on which `~` means not."""
    return _cast(value, np.bool_)
