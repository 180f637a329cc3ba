"""The integrand of an integral's final run, and which values that are not finite count as zero."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.box import Box
from isopt._core.entry import own_settings
from isopt._core.function import Function
from isopt._core.harmless import harmless_points
from isopt._core.host import finite_or, xp
from isopt._core.pytrees import epsilon, pytree, tiny
from isopt.fitting._integral.region import Region, farthest

_Inputs = tuple[Function, Array, Array, Array]


def is_excusable(box: Box, reach: Array, x: Array) -> Array:
    """Where formulas break down though the integrand is sound: at a finite limit, or where it has died out.

    Examples are x / (eˣ − 1) within rounding of 0, and eˣ · exp(−x²) at 1000.
    """
    low = box.lower[:, None]
    high = box.upper[:, None]
    margin = 4 * epsilon() * finite_or(high - low, 1)
    is_far = ((x > reach[:, None]) & (high == math.inf)) | ((x < -reach[:, None]) & (low == -math.inf))
    return xp.any((x - low <= margin) | (high - x <= margin) | is_far, axis=0)


def _counts_as_zero(values: Array, excusable: Array) -> Array:
    """The excusable values that are not finite. float32 is so coarse that a few draws also land on a pole."""
    is_infinite = jnp.isinf(values).any(0) & ~excusable
    max_on_poles = 2 + is_infinite.size // 512 if values.dtype == jnp.float32 else 0
    is_pole = is_infinite & (is_infinite.sum() <= max_on_poles)
    return ~jnp.isfinite(values) & (excusable | is_pole)


@jax.custom_jvp
def _evaluate(f: Function, x: Array, excusable: Array, counts: Array) -> Array:
    values = f(x)
    return jnp.where(counts & ~_counts_as_zero(values, excusable | ~counts), values, 0)


@_evaluate.defjvp
@own_settings()
def _evaluate_jvp(primals: _Inputs, tangents: _Inputs) -> tuple[Array, Array]:
    f, x, excusable, counts = primals
    values = jax.lax.stop_gradient(f)(jax.lax.stop_gradient(x))
    is_live = counts & jnp.isfinite(values).all(0) & ~(excusable & (values == 0).all(0))

    def masked(f: Function, x: Array) -> Array:
        return jnp.where(is_live, f(harmless_points(x, is_live, jnp.abs(values).max(0))), 0)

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
