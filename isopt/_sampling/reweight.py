"""Derivatives of log Z from draws that are held fixed: Z(θ)/Z(θ₀) is the mean of π_θ/π_θ₀ under π_θ₀."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.control import compiled
from isopt._core.entry import own_settings
from isopt._core.harmless import harmless_points
from isopt._core.pytrees import PyTree

Density = Callable[[Array], Array]  # a pytree that acts on rows
_BLOCK = 1024  # points whose intermediate values reverse mode keeps at once


def _replay(density: Density, points: Array, log_weights: Array) -> Array:
    padding = -log_weights.size % _BLOCK
    weights = jnp.pad(jax.nn.softmax(log_weights), (0, padding))
    points = harmless_points(jnp.pad(points, ((0, 0), (0, padding))), weights > 0, weights)
    blocks = points.reshape(len(points), -1, _BLOCK).swapaxes(0, 1), weights.reshape(-1, _BLOCK)

    @jax.checkpoint
    def add(block: tuple[Array, Array]) -> Array:
        values = density(block[0])
        return (block[1] * jnp.exp(values - jax.lax.stop_gradient(values))).sum()

    return jnp.log(jax.lax.map(add, blocks).sum())


@jax.custom_jvp
def _zero(density: Density, points: Array, log_weights: Array) -> Array:
    # Built from the weights, so that vmap batches it as it does the tangent.
    return jnp.where(log_weights[0] > jnp.inf, log_weights[0], 0)


@_zero.defjvp
@own_settings()
def _zero_jvp(primals: tuple[Density, Array, Array], tangents: PyTree) -> tuple[Array, Array]:
    density, *draws = primals
    return _zero(*primals), jax.jvp(lambda density: _replay(density, *draws), (density,), (tangents[0],))[1]


@compiled()
def log_z_change(density: Density, points: Array, log_weights: Array) -> Array:
    """Zero, with the derivatives of log Z in the density's leaves. The weighted points follow the density."""
    return _zero(density, *jax.lax.stop_gradient((points, log_weights)))
