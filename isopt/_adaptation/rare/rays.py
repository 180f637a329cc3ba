"""Walk to a design point from the sign of the score alone.

Let h(u) be the factor by which u can be divided before it leaves the event. Beyond a flat boundary
h is linear, however the score jumps, and bisection along a ray measures it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.pytrees import safe_divide

MAX_STEPS = 4
_RAY_BITS = 13
_NUDGE = 0.05  # of a point's distance from the origin
# How far a nudge may change h: at the first point, whose ray meets the boundary at a slant, and later.
_FIRST_RANGE, _LATER_RANGE = 0.25, 0.07


def _nudge_bits(dim: int) -> int:
    """The errors of all coordinates add up in the direction of a slope."""
    return 5 + math.ceil(math.log2(dim) / 2)


def step_cost(dim: int) -> int:
    """The evaluations that one step of one scout takes."""
    return _RAY_BITS + dim * _nudge_bits(dim)


def _bisect(is_inside: Callable[[Array], Array], inside: Array, outside: Array, bits: int) -> Array:
    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        holds = is_inside(middle)
        return jnp.where(holds, middle, ends[0]), jnp.where(holds, ends[1], middle)

    inside, outside = jax.lax.fori_loop(0, bits, halve, (inside, outside))
    return (inside + outside) / 2


class _Walk(NamedTuple):
    steps: Array
    foot: Array  # the nearest point of the plane that last touched the boundary
    is_moving: Array
    has_arrived: Array


def walk(
    score: Callable[[Array], Array], u: Array, is_hit: Array, max_steps: Array
) -> tuple[Array, Array, Array]:
    """From those columns of `u` that lie in the event: the last points, which have arrived, and the steps."""
    dim, count = u.shape

    def step(state: _Walk) -> _Walk:
        is_first, ones = state.steps == 0, jnp.ones(count)
        ray = jnp.where(is_first, 1, 1.3) * state.foot
        share = _bisect(lambda share: score(share * ray) >= 0, ones, 0 * ones, _RAY_BITS)
        edge = share * ray
        nudge = _NUDGE * jnp.linalg.norm(edge, axis=0)
        nudged = (edge[:, None] + jnp.eye(dim)[:, :, None] * nudge).reshape(dim, -1)
        reach = jnp.where(is_first, _FIRST_RANGE, _LATER_RANGE) * jnp.ones(dim * count)
        h = _bisect(lambda h: score(nudged / h) >= 0, 1 - reach, 1 + reach, _nudge_bits(dim))
        slope = safe_divide(h.reshape(dim, count) - 1, nudge)
        foot = safe_divide(slope, (slope**2).sum(0))
        is_alive = state.is_moving & (share < 1 - 2.0**-_RAY_BITS)  # or else the ray missed the event
        is_there = is_alive & (jnp.linalg.norm(foot - edge, axis=0) < 0.7)
        foot = jnp.where(is_alive, foot, state.foot)
        return _Walk(state.steps + 1, foot, is_alive & ~is_there, state.has_arrived | is_there)

    start = _Walk(jnp.int32(0), u, is_hit, jnp.zeros(count, bool))
    end = jax.lax.while_loop(lambda state: (state.steps < max_steps) & state.is_moving.any(), step, start)
    return end.foot, end.has_arrived, end.steps
