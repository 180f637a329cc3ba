"""Arithmetic on log densities, and what the working precision leaves of them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core import scalars
from isopt._core.control import is_concrete
from isopt._core.pytrees import epsilon
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar

COARSEST = 0.25  # nats between neighbouring log weights


def log_ratio(log_top: Array, log_bottom: Array) -> Array:
    """The log of a ratio in which 0/0 is 0."""
    return jnp.where(log_top == -jnp.inf, -jnp.inf, log_top - log_bottom)


def is_unresolved(log_z: Scalar) -> Array:
    """Whether log densities of this size are rounded so coarsely that they describe another target."""
    size = scalars.where(scalars.isfinite(log_z), abs(scalars.read(log_z)), 0)
    return scalars.largest(epsilon() * (1 + size) > COARSEST)


def with_offset(result: Estimate, offset: float) -> Estimate:
    """Give back to log Z a constant that was taken out in float64. The error allows for rounding the sum."""
    if not offset or result.log_z is None:
        return result
    assert result.log_z_stderr is not None
    log_z = add_offset(result.log_z, offset)
    xp: Any = np if is_concrete(result) else jnp
    stderr = xp.hypot(result.log_z_stderr, epsilon() * abs(offset))
    return dataclasses.replace(result, log_z=log_z, log_z_stderr=jax.device_put(stderr))


def add_offset(logs: Array, offset: ArrayLike) -> Array:
    """The sum in the working precision. It is formed on the host if it can be, so nothing compiles."""
    return jax.device_put((np.asarray(logs) if is_concrete(logs) else logs) + offset)


def log_z_as_value(result: Estimate, offset: float) -> Estimate:
    """`with_offset`, and log Z as the value."""
    result = with_offset(result, offset)
    return dataclasses.replace(result, value=result.log_z, stderr=result.log_z_stderr)
