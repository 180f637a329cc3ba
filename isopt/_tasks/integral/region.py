"""The limits of an integral, and the integrand over them."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.box import Box
from isopt._core.control import is_concrete
from isopt._core.function import Function
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, epsilon, finite_or, pytree, real_dtype, tiny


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
        limits = layout.broadcast(lower, "lower", -math.inf), layout.broadcast(upper, "upper", math.inf)
        for name, limit in zip(("lower", "upper"), limits, strict=True):
            if is_concrete(limit) and np.isnan(limit).any():
                raise ValueError(f"{name} must not hold NaN. Use an infinity for no limit.")
        return cls(*limits)

    @property
    def _xp(self) -> Any:
        return np if is_concrete(self) else jnp

    @property
    def is_thin(self) -> Array:
        """The axes with no number between their limits. In `box` they run from 0 to 1."""
        low, high = self._ordered
        return ~(high > low + self._xp.where(self._xp.isfinite(low), 2 * epsilon() * abs(low), 0))

    @property
    def _ordered(self) -> tuple[Array, Array]:
        xp, is_reversed = self._xp, self.upper < self.lower
        return xp.where(is_reversed, self.upper, self.lower), xp.where(is_reversed, self.lower, self.upper)

    @property
    def box(self) -> Box:
        (low, high), xp = self._ordered, self._xp
        return Box(xp.where(self.is_thin, 0, low), xp.where(self.is_thin, 1, high))

    @property
    def _thin_widths(self) -> Array:
        xp = self._xp
        upper, lower = (xp.where(xp.isfinite(limit), limit, 0) for limit in (self.upper, self.lower))
        return upper - lower

    @property
    def factor(self) -> Array:
        """What turns the integral over `box` into the user's: a sign, and the widths of thin axes."""
        signs = self._xp.where(self.upper < self.lower, -1, 1).astype(real_dtype())
        return self._xp.where(self.is_thin, self._thin_widths, signs).prod()

    def place(self, x: Array) -> tuple[Array, Array]:
        """The user's points for points of `box`, and a 1. Both move with the limits in derivatives."""
        x, log_jacobian = self.box.follow(x)
        thin = finite_or(self.lower, 0)[:, None] + x * self._thin_widths[:, None]
        return jnp.where(self.is_thin[:, None], thin, x), jnp.exp(log_jacobian)


def is_excusable(box: Box, reach: Array, x: Array) -> Array:
    """Where formulas break down though the integrand is sound: at a finite limit, or where it has died out.

    Examples are x / (eˣ − 1) within rounding of 0, and eˣ · exp(−x²) at 1000.
    """
    low, high = box.lower[:, None], box.upper[:, None]
    margin = 4 * epsilon() * finite_or(high - low, 1)
    is_far = ((x > reach[:, None]) & (high == jnp.inf)) | ((x < -reach[:, None]) & (low == -jnp.inf))
    return jnp.any((x - low <= margin) | (high - x <= margin) | is_far, axis=0)


def _forgive(values: Array, excusable: Array) -> Array:
    """Which values count as zero. float32 is so coarse that a few draws land exactly on a pole."""
    is_infinite = jnp.isinf(values).any(0) & ~excusable
    are_poles = is_infinite.sum() <= (2 + is_infinite.size // 512 if values.dtype == jnp.float32 else 0)
    return ~jnp.isfinite(values) & (excusable | (is_infinite & are_poles))


@jax.custom_jvp
def _evaluate(f: Function, x: Array, excusable: Array, counts: Array) -> Array:
    values = f(x)
    return jnp.where(counts & ~_forgive(values, excusable | ~counts), values, 0)


@_evaluate.defjvp
def _evaluate_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """A NaN derivative would pass through any mask, so differentiate at a harmless point instead."""
    f, x, excusable, counts = primals
    values = jax.lax.stop_gradient(f)(jax.lax.stop_gradient(x))
    is_used = counts & jnp.isfinite(values).all(0) & ~(excusable & (values == 0).all(0))
    harmless = jnp.where(is_used, jnp.abs(values).max(0), -1).argmax()

    def masked(f: Function, x: Array) -> Array:
        return jnp.where(is_used, f(jnp.where(is_used, x, x[:, harmless, None])), 0)

    return jax.jvp(masked, (f, x), tangents[:2])


@pytree
class Ratios:
    """The values f / q, whose plain mean is the integral over the region's box."""

    f: Function
    region: Region
    reach: Array  # along each axis, the |x| beyond which f has died out

    def __call__(self, x: Array, log_q: Array, key: Array) -> tuple[None, Array]:
        box = jax.lax.stop_gradient(self.region.box)
        counts = box.contains(x) & (jnp.abs(x) < farthest()).all(0)
        x = box.clip_inside(x)
        points, jacobian = self.region.place(x)
        values = _evaluate(self.f, points, is_excusable(box, self.reach, x), counts)
        # In two halves, since 1/q may overflow where f/q does not.
        half = jnp.exp(jnp.minimum(-0.5 * log_q, -0.99 * math.log(tiny())))
        return None, values * half * jnp.where(counts, half, 0) * jacobian
