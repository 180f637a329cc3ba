"""The integrand of an event's probability, and its derivative with the term from the moving boundary."""

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.control import compiled
from isopt._core.invalid import excused
from isopt._core.layout import Layout
from isopt._core.pytrees import finite_or, pytree, safe_divide
from isopt._sampling.replay import Record, change_in_sum
from isopt._sampling.weighted import Weighted

NO_OUTPUT = Layout.of(())


@pytree
class Restricted:
    """Weights π/q where `weighted.f`, the score, is at least 0. Without a score, everywhere."""

    weighted: Weighted
    # A NaN score is an error only above this log weight: far out, a model may well break down.
    negligible: Array

    def __call__(self, x: Array, log_q: Array, key: Array) -> tuple[Array, Array]:
        log_weights, scores = self.weighted(x, log_q, key)
        if self.weighted.f is not None:
            is_unknown = jnp.isnan(log_weights) | jnp.isnan(scores)
            in_event = jnp.where(is_unknown, jnp.nan, jnp.where(scores >= 0, log_weights, -jnp.inf))
            log_weights = excused(in_event, log_weights <= self.negligible)
        return log_weights, x[:0]


@pytree
class _Smoothed:
    """The event's indicator, with a kernel in the place of its derivative δ(score)."""

    weighted: Weighted
    width: Array

    def __call__(self, x: Array, log_q: Array, key: Array) -> tuple[Array, Array]:
        log_weights, scores = self.weighted(x, log_q, key)
        is_near = jnp.abs(scores) < self.width
        r = safe_divide(jnp.where(is_near, scores, 0), self.width)
        # The integral of the fourth-order kernel 15/32 · (3 − 10r² + 7r⁴), whose bias is O(width⁴).
        ramp = r * (45 - 50 * r**2 + 21 * r**4) / 32
        step = (scores >= 0) + (ramp - jax.lax.stop_gradient(ramp))
        return jnp.where(is_near | (scores >= 0), log_weights, -jnp.inf), step[None]


def _kernel_width(weighted: Weighted, record: Record) -> Array:
    """How far the level can move, either way, before the probability changes by a factor of about 2."""
    log_weights, scores = weighted(*record.source.chunk(0))
    weights = jnp.where(jnp.isnan(scores), 0, jnp.exp(jnp.minimum(log_weights - record.reference, 30)))
    mass = jnp.where(scores >= 0, weights, 0).sum()
    order = jnp.argsort(jnp.abs(scores))
    scores, weights = scores[order], weights[order]
    inner, outer = (jnp.cumsum(jnp.where(side, weights, 0)) for side in (scores >= 0, scores < 0))
    is_within = (inner <= 0.5 * mass) & (outer <= jnp.minimum(mass, 0.5 * outer[-1]))
    return jnp.where(is_within, finite_or(jnp.abs(scores), 0), 0).max()


@compiled()
def relative_change(weighted: Weighted, record: Record) -> Array:
    """The number 1, with the derivatives of the event's mass divided by that mass."""
    smoothed = _Smoothed(weighted, _kernel_width(*jax.lax.stop_gradient((weighted, record))))
    return 1 + change_in_sum(smoothed, record._replace(mean=jnp.zeros(1)))[0]
