"""Running sums of weighted values, which merge stably across chunks and devices."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.invalid import clean
from isopt._core.pytrees import matmul, pytree, real_dtype, safe_divide, tiny


@pytree
class Sums:
    """Sums over w = exp(log weight − reference) and e = (value − centre) / scale.

    The reference, the centre and the scale follow the data, so nothing overflows or cancels.
    """

    reference: Array
    centre: Array  # (outputs,)
    scale: Array  # (outputs,)
    linear: Array  # (1 + outputs, replicates): Σw, then Σwe
    carry: Array  # what rounding took from `linear`
    spread: Array  # (outputs,): Σwe²
    squares: Array  # (1 + outputs,): Σw², then Σ(we)²
    peaks: Array  # (1 + outputs, chunk): the largest w, then |we|, seen at each place in a chunk
    num_invalid: Array

    @classmethod
    def empty(cls, outputs: int, replicates: int, chunk: int) -> Self:
        linear = jnp.zeros((1 + outputs, replicates))
        return cls(
            reference=jnp.asarray(jnp.finfo(real_dtype()).min),
            centre=jnp.zeros(outputs),
            scale=jnp.full(outputs, tiny(), real_dtype()),
            linear=linear,
            carry=linear,
            spread=jnp.zeros(outputs),
            squares=jnp.zeros(1 + outputs),
            peaks=jnp.zeros((1 + outputs, chunk)),
            num_invalid=jnp.zeros(()),
        )

    @property
    def totals(self) -> Array:
        return (self.linear + self.carry).sum(1)

    @property
    def mean(self) -> Array:
        totals = self.totals
        return self.centre + self.scale * safe_divide(totals[1:], totals[0])

    def _rebased(self, reference: Array, centre: Array, scale: Array) -> Self:
        """The same sums about other constants. The diagnostics, `squares` and `peaks`, keep their centre."""
        shrink = jnp.exp(self.reference - reference)
        ratio, shift = self.scale / scale, (self.centre - centre) / scale
        factors = shrink * jnp.append(1, ratio)
        totals = shrink * self.totals
        offsets = jnp.append(0, shift)[:, None] * (shrink * self.linear[0])
        return dataclasses.replace(
            self,
            reference=reference,
            centre=centre,
            scale=scale,
            linear=factors[:, None] * self.linear,
            carry=factors[:, None] * self.carry + offsets,
            spread=ratio * (ratio * shrink * self.spread + 2 * shift * totals[1:]) + shift**2 * totals[0],
            squares=factors**2 * self.squares,
            peaks=factors[:, None] * self.peaks,
        )

    def add(self, log_weights: Array, values: Array) -> Self:
        """Add one chunk, in which each replicate's draws are adjacent."""
        log_weights, values, invalid = clean(log_weights, values)
        reference = jnp.maximum(self.reference, log_weights.max())
        weights = jnp.exp(log_weights - reference)
        earlier = jnp.exp(self.reference - reference) * self.totals[0]
        total = earlier + weights.sum()
        centre = safe_divide(earlier, total) * self.mean + matmul(values, safe_divide(weights, total))
        root = jnp.sqrt(weights)
        rooted = root * (values - centre[:, None])
        moved = jnp.where(earlier > 0, jnp.abs(centre - self.centre), 0)
        scale = jnp.maximum(jnp.maximum(self.scale, moved), jnp.abs(rooted).max(1))
        old = dataclasses.replace(self, centre=jnp.where(earlier > 0, self.centre, centre))
        old = old._rebased(reference, centre, scale)

        rooted = rooted / scale[:, None]
        terms = jnp.vstack([weights, root * rooted])
        addend = terms.reshape(*old.linear.shape, -1).sum(2) + old.carry
        linear = old.linear + addend
        return dataclasses.replace(
            old,
            linear=linear,
            carry=addend - (linear - old.linear),  # Kahan's compensation
            spread=old.spread + (rooted**2).sum(1),
            squares=old.squares + (terms**2).sum(1),
            peaks=jnp.maximum(old.peaks, jnp.abs(terms)),
            num_invalid=old.num_invalid + invalid.sum(),
        )

    def merged_over(self, axis: str | tuple[str, ...]) -> Self:
        """The sums of all devices along a mesh axis."""
        reference = jax.lax.pmax(self.reference, axis)
        weight = jnp.exp(self.reference - reference) * self.totals[0]
        centre = jax.lax.psum(safe_divide(weight, jax.lax.psum(weight, axis)) * self.mean, axis)
        own = dataclasses.replace(self, centre=jnp.where(weight > 0, self.centre, centre))
        scale = jax.lax.pmax(jnp.maximum(own.scale, jnp.abs(centre - own.centre)), axis)
        own = own._rebased(reference, centre, scale)
        names = "linear", "carry", "spread", "squares", "num_invalid"
        added = jax.lax.psum({name: getattr(own, name) for name in names}, axis)
        return dataclasses.replace(own, peaks=jax.lax.pmax(own.peaks, axis), **added)
