"""Arithmetic on log densities, and what the working precision leaves of them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.control import is_concrete
from isopt._core.pytrees import epsilon, finite_or, tiny
from isopt._core.result import Estimate
from isopt._core.status import Status

_COARSEST = 0.25  # nats between neighbouring log weights


def log_ratio(log_top: Array, log_bottom: Array) -> Array:
    """The log of a ratio in which 0/0 is 0."""
    return jnp.where(log_top == -jnp.inf, -jnp.inf, log_top - log_bottom)


def is_unresolved(log_z: ArrayLike) -> Array:
    """Whether log densities of this size are rounded so coarsely that they describe another target."""
    return jnp.any(epsilon() * (1 + jnp.abs(finite_or(log_z, 0))) > _COARSEST)


def with_rounding_of(log_z: Array | None, result: Estimate, tol: Any) -> Estimate:
    """A streamed estimate that was divided by a known Z, whose log is rounded. No draw averages that out."""
    if log_z is None:
        return result
    share = epsilon() * jnp.abs(log_z)

    def widen(stderr: Array, value: Array) -> Array:
        return jax.lax.stop_gradient(jnp.hypot(stderr, finite_or(share * jnp.abs(value), 0)))

    return dataclasses.replace(
        result,
        stderr=jax.tree.map(widen, result.stderr, result.value),
        status=jnp.where(is_unresolved(log_z), Status.UNRESOLVED_DENSITY, result.status),
        converged=jnp.asarray(result.converged) & (share <= tol),
    )


def with_offset(result: Estimate, offset: float) -> Estimate:
    """Give back to log Z a constant that was taken out in float64. The error allows for rounding the sum."""
    if not offset or result.log_z is None:
        return result
    assert result.log_z_stderr is not None
    log_z = add_offset(result.log_z, offset)
    xp: Any = np if is_concrete(result) else jnp
    stderr = xp.hypot(result.log_z_stderr, epsilon() * min(abs(offset), 1 / tiny()))
    return dataclasses.replace(result, log_z=log_z, log_z_stderr=jax.device_put(stderr))


def add_offset(logs: Array, offset: ArrayLike) -> Array:
    """The sum in the working precision. It is formed on the host if it can be, so nothing compiles."""
    return jax.device_put((np.asarray(logs) if is_concrete(logs) else logs) + offset)


def log_z_as_value(result: Estimate, offset: float) -> Estimate:
    """`with_offset`, and log Z as the value."""
    result = with_offset(result, offset)
    return dataclasses.replace(result, value=result.log_z, stderr=result.log_z_stderr)
