"""Frozen dataclasses as pytrees, and small operations on trees."""

import dataclasses
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

PyTree: TypeAlias = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that belongs to the tree's structure. It must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


def frozen(**options: Any) -> Any:
    """A field of arrays that adaptation must leave alone."""
    return dataclasses.field(metadata={"frozen": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, frozen))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass, registered with JAX."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def real_dtype() -> np.dtype:
    """The working precision: float32, or float64 where JAX has it enabled."""
    return jax.dtypes.canonicalize_dtype(float)


def epsilon() -> float:
    """The spacing of the working precision at 1."""
    return float(np.finfo(real_dtype()).eps)


def tiny() -> float:
    """The smallest positive normal number of the working precision."""
    return float(np.finfo(real_dtype()).tiny)


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` over two trees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """A product at full precision. Accelerators' default would part a draw from its density."""
    return jnp.matmul(a, b, precision="highest")


def safe_divide(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The ratio, or 0 where the denominator is 0, with no NaN in its gradient."""
    nonzero = jnp.not_equal(denominator, 0)
    return jnp.where(nonzero, numerator / jnp.where(nonzero, denominator, 1), 0)


def finite_or(x: ArrayLike, default: ArrayLike) -> Array:
    """Replace NaN and both infinities."""
    return jnp.where(jnp.isfinite(x), x, default)
