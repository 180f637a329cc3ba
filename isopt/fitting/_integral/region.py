"""The limits of an integral."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.box import Box
from isopt._core.control import is_concrete
from isopt._core.host import finite_or, xp
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, epsilon, pytree, real_dtype, tiny


def farthest() -> float:
    """Where an infinite range ends in this precision. Beyond it, 1/q would overflow."""
    return tiny() ** -0.8


@pytree
class Region:
    """A user's limits, which may be reversed or equal, and a proper box that stands for them."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, layout: Layout, lower: PyTree, upper: PyTree) -> Self:
        region = cls(layout.broadcast(lower, "lower", -math.inf), layout.broadcast(upper, "upper", math.inf))
        for name, limit in ("lower", region.lower), ("upper", region.upper):
            if is_concrete(limit) and np.isnan(limit).any():
                raise ValueError(f"{name} must not hold NaN. Use an infinity for no limit.")
        return region

    @property
    def _ordered(self) -> Box:
        return Box(xp.minimum(self.lower, self.upper), xp.maximum(self.lower, self.upper))

    @property
    def is_thin(self) -> Array:
        """The axes with no number between their limits. In `box` they run from 0 to 1."""
        ordered = self._ordered
        spacing = 2 * epsilon() * abs(finite_or(ordered.lower, 0))
        return ~(ordered.upper > ordered.lower + spacing)

    @property
    def box(self) -> Box:
        ordered = self._ordered
        return Box(xp.where(self.is_thin, 0, ordered.lower), xp.where(self.is_thin, 1, ordered.upper))

    @property
    def _thin_widths(self) -> Array:
        return finite_or(self.upper, 0) - finite_or(self.lower, 0)

    @property
    def factor(self) -> Array:
        """What turns the integral over `box` into the user's: a sign, and the widths of thin axes."""
        signs = xp.where(xp.less(self.upper, self.lower), -1, 1).astype(real_dtype())
        return xp.where(self.is_thin, self._thin_widths, signs).prod()

    @property
    def placement(self) -> tuple[Array, Array]:
        """The user's point is offset + scale · x, for a point x of `box`."""
        offset = xp.where(self.is_thin, finite_or(self.lower, 0), 0)
        scale = xp.where(self.is_thin, self._thin_widths, 1)
        return offset, scale

    def place(self, x: Array) -> tuple[Array, Array]:
        """The user's points for points of `box`, and a Jacobian of 1. Both have derivatives in the limits."""
        x, log_jacobian = self.box.follow(x)
        offset, scale = self.placement
        return offset[:, None] + scale[:, None] * x, jnp.exp(log_jacobian)
