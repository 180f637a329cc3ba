"""Array code that runs in NumPy where the values are known, and in JAX where they are traced.

It is `scalars` for whole arrays. A step that runs once on a few thousand numbers takes milliseconds in
NumPy, and a second to compile. Write it with `xp`, without `.at` or `lax`, and mark it `@on_host`.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core import pytrees
from isopt._core.control import is_concrete
from isopt._core.function import Function
from isopt._core.scalars import EitherNamespace, read

T = TypeVar("T")
P = ParamSpec("P")


def _fetched(tree: T) -> T:
    """The data of a user's function stay on their device."""

    def is_function(node: object) -> bool:
        return isinstance(node, Function)

    return jax.tree.map(lambda node: node if is_function(node) else read(node), tree, is_leaf=is_function)


def on_host(fn: Callable[P, T]) -> Callable[P, T]:
    """Hand over known arrays as NumPy's, which then treat ∞ and NaN as silently as JAX's do."""

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with np.errstate(all="ignore"):
            return fn(*_fetched(args), **_fetched(kwargs))

    return call


xp = EitherNamespace()


def finite_or(x: ArrayLike, default: ArrayLike) -> Array:
    """Replace NaN and both infinities."""
    return xp.where(xp.isfinite(x), x, default)


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision."""
    return xp.matmul(a, b) if is_concrete((a, b)) else pytrees.matmul(a, b)


def log_mean_exp(x: Array, axis: int) -> Array:
    """log mean(eˣ), free of overflow."""
    largest = finite_or(xp.max(x, axis, keepdims=True), 0)
    return xp.log(xp.exp(x - largest).mean(axis)) + largest.squeeze(axis)


def top_indices(x: Array, count: int) -> Array:
    """Where the `count` largest entries are along the last axis, in falling order."""
    if not is_concrete(x):
        return jax.lax.top_k(x.astype(np.float32), count)[1]  # XLA is fast for float32 alone
    indices = np.argpartition(-x, count - 1)[..., :count]
    order = np.argsort(-xp.take_along_axis(x, indices, -1), kind="stable")
    return xp.take_along_axis(indices, order, -1)
