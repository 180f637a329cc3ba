"""Bounds on a point, and the smooth map onto them from all of space."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, ndtri

from isopt._core.control import is_concrete
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, epsilon, pytree, tiny

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


def _log_reach() -> float:
    """The log of the greatest distance from a single bound. Beyond it, points and Jacobians stay put."""
    return -0.99 * math.log(tiny())


@pytree
class Box:
    """Lower and upper bounds, as vectors that may hold infinities. Methods take rows.

    One finite bound is reached through exp, two through the normal distribution function, under
    which a density that is polynomial at its bounds has normal tails.
    """

    lower: Array
    upper: Array

    @classmethod
    def of(cls, layout: Layout, lower: PyTree, upper: PyTree) -> Self | None:
        """The box that a user's bounds describe, or None where there are none."""
        if lower is None and upper is None:
            return None
        box = cls(layout.broadcast(lower, "lower", -math.inf), layout.broadcast(upper, "upper", math.inf))
        if is_concrete(box) and not np.all(ordered := box.lower < box.upper):
            i = int(np.argmin(ordered))
            remedy = "Swap them, or use an infinity for no bound."
            if box.lower[i] == box.upper[i]:
                remedy = "To fix a parameter, move it to args. If rounding made them equal, enable float64."
            raise ValueError(
                f"lower must be below upper, but coordinate {i} has lower={box.lower[i]} "
                f"and upper={box.upper[i]}. {remedy}"
            )
        return box

    def _sides(self) -> tuple[Array, Array, Array, Array, Array]:
        """Which bounds exist, then finite stand-ins for both bounds and for the width, as columns."""
        has_low, has_high = jnp.isfinite(self.lower)[:, None], jnp.isfinite(self.upper)[:, None]
        low = jnp.where(has_low, self.lower[:, None], 0)
        high = jnp.where(has_high, self.upper[:, None], 0)
        return has_low, has_high, low, high, jnp.where(has_low & has_high, high - low, 1)

    @property
    def is_valid(self) -> Array:
        return jnp.all(self.lower < self.upper)

    def contains(self, x: Array) -> Array:
        return jnp.all((x >= self.lower[:, None]) & (x <= self.upper[:, None]), axis=0)

    def clip_inside(self, x: Array) -> Array:
        """Keep rounding from putting a point on a bound, where a density may be infinite."""
        has_low, has_high, low, high, _ = self._sides()
        x = jnp.where(has_low, jnp.maximum(x, low + jnp.maximum(epsilon() * abs(low), tiny())), x)
        return jnp.where(has_high, jnp.minimum(x, high - jnp.maximum(epsilon() * abs(high), tiny())), x)

    def _log_jacobian(self, y: Array) -> Array:
        has_low, has_high, _, _, width = self._sides()
        one_sided = jnp.minimum(jnp.where(has_low, y, jnp.where(has_high, -y, 0)), _log_reach())
        two_sided = jnp.log(width) - 0.5 * y**2 - HALF_LOG_2PI
        return jnp.where(has_low & has_high, two_sided, one_sided).sum(0)

    def constrain(self, y: Array) -> tuple[Array, Array]:
        """The bounded points, and log |dx/dy|."""
        has_low, has_high, low, high, width = self._sides()
        both, left = has_low & has_high, y < 0
        # Measure from the nearer bound, which keeps small distances exact.
        gap = 0.5 * width * erfc(jnp.where(left, -y, y) / math.sqrt(2))
        reach = jnp.exp(jnp.minimum(jnp.where(has_low, y, -y), _log_reach()))
        x = jnp.where(has_low, low + reach, jnp.where(has_high, high - reach, y))
        x = jnp.where(both, jnp.where(left, low + gap, high - gap), x)
        return self.clip_inside(x), self._log_jacobian(y)

    def unconstrain(self, x: Array) -> tuple[Array, Array]:
        """The inverse of `constrain`, and log |dx/dy|. Finite, but meaningless, outside the box."""
        has_low, has_high, low, high, width = self._sides()
        x = self.clip_inside(x)
        above, below = jnp.where(has_low, x - low, 1), jnp.where(has_high, high - x, 1)
        left = above < below
        quantile = ndtri(jnp.clip(jnp.where(left, above, below) / width, tiny(), 0.75))
        y = jnp.where(has_low, jnp.log(above), jnp.where(has_high, -jnp.log(below), x))
        y = jnp.where(has_low & has_high, jnp.where(left, quantile, -quantile), y)
        return y, self._log_jacobian(y)

    def follow(self, x: Array) -> tuple[Array, Array]:
        """`x` and 0, with the derivatives of points that move with the bounds and of their log Jacobian."""
        has_low, has_high, low, high, width = self._sides()
        fixed_low, fixed_high, fixed_width = jax.lax.stop_gradient((low, high, width))
        share = jnp.where(has_low & has_high, (x - fixed_low) / fixed_width, has_high)
        moved = x + (1 - share) * (low - fixed_low) + share * (high - fixed_high)
        return moved, jnp.log(width / fixed_width).sum()
