"""What groups of Markov chains have seen, in memory that does not grow with their length."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core import scalars
from isopt._core.control import MAX_TRIVIAL_DIM, always, compiled, when
from isopt._core.keys import murmur
from isopt._core.pytrees import epsilon, finite_or, pytree, safe_divide
from isopt._core.scalars import Scalar
from isopt._sampling.replay import Integrand
from isopt._sampling.source import Source
from isopt._weights.replicates import replicate_error
from isopt._weights.tails import hill_index, largest

# A tail index k means that moments below 1/k exist. These limits lie one standard error below ½ and 1.
NO_VARIANCE, NO_MEAN = 0.45, 0.85


@pytree
class Tally:
    """Sums of e = (value − centre) / scale, for each output and chain."""

    centre: Array  # (outputs, 1)
    scale: Array
    linear: Array  # Σe, (outputs, chains)
    squares: Array  # Σe²
    peaks: Array  # the largest |e|

    @classmethod
    def around(cls, values: Array) -> Self:
        """An empty tally in the units of these values."""
        values = finite_or(values, 0)
        strangers = values[:, :: max(values.shape[1] // 32, 1)]
        centre = jnp.sort(strangers, axis=1)[:, strangers.shape[1] // 2, None]
        scale = jnp.abs(values - centre).mean(1, keepdims=True)
        zeros = jnp.zeros_like(values)
        return cls(centre, jnp.where(scale > 0, scale, 1), zeros, zeros, zeros)

    def add(self, values: Array, counts: Array) -> Self:
        """With one more value of each chain that `counts`."""
        e = jnp.where(counts, (values - self.centre) / self.scale, 0)
        peaks = jnp.maximum(self.peaks, jnp.abs(e))
        return dataclasses.replace(self, linear=self.linear + e, squares=self.squares + e**2, peaks=peaks)


class Moments(NamedTuple):
    """Each field has a number for each output."""

    mean: Array
    stderr: Array
    sd: Array
    sd_stderr: Array
    tail_index: Array  # infinite where a value was not finite
    hits: Array  # how many draws the variance rests on
    error_share: Array  # stderr / sd, or 0 for an output that is constant or has no variance


@compiled(is_brief=always, is_trivial=lambda tally, *_: tally.centre.size <= MAX_TRIVIAL_DIM)
def moments_of(tally: Tally, log_weights: Array, length: Scalar) -> Moments:
    """The moments over groups of adjacent chains with these weights, with errors from the groups' scatter."""
    outputs, chains = tally.linear.shape
    groups = log_weights.size
    shares = jax.nn.softmax(log_weights)
    first = tally.linear.reshape(outputs, groups, -1).mean(2) / length
    second = tally.squares.reshape(outputs, groups, -1).mean(2) / length
    mean = (shares * first).sum(1, keepdims=True)
    spreads = second - 2 * mean * first + mean**2
    variance = jnp.maximum((shares * spreads).sum(1), 0)
    sd = jnp.sqrt(variance)
    stderr = replicate_error(shares * (first - mean))
    sd_stderr = safe_divide(replicate_error(shares * (spreads - variance[:, None])), 2 * sd)

    tail_index = jax.vmap(hill_index)(largest(tally.peaks, chains // 5 + 1))
    tail_index = jnp.where(jnp.isfinite(variance), tail_index, jnp.inf)
    scale = tally.scale[:, 0]
    value = tally.centre[:, 0] + scale * mean[:, 0]
    is_judged = (tail_index <= NO_VARIANCE) & (scale * sd > 4 * epsilon() * jnp.abs(value))
    return Moments(
        mean=value,
        stderr=scale * stderr,
        sd=scale * sd,
        sd_stderr=scale * sd_stderr,
        tail_index=tail_index,
        hits=safe_divide(tally.squares.sum(1), tally.peaks.max(1) ** 2),
        error_share=jnp.where(is_judged, safe_divide(stderr, sd), 0),
    )


def kept_after(kept: tuple[Array, ...], rows: Array, index: Scalar) -> tuple[Array, ...]:
    """`kept`, a uniform sample of the moves so far, after one more (reservoir sampling: Vitter, 1985)."""
    slots = np.arange(len(kept))
    lot = murmur(scalars.integer(index + 1).astype(np.uint32)[None])[0] % (index + 1).astype(np.uint32)
    # The first moves fill all later slots too, so that a run may end at any time.
    is_replaced = scalars.where(index < len(kept), slots >= index, slots == lot)
    return tuple(when(flag, lambda: rows, old) for flag, old in zip(is_replaced, kept, strict=True))


@pytree
class KeptDraws(Source):
    """Draws from the target as a source, so that a replay of them gives derivatives."""

    points: Array  # (chunks, dim, chains)
    log_weights: Array  # of each chain
    integrand: Integrand  # as it was in the run

    def chunk(self, index: ArrayLike) -> tuple[Array, Array, Array]:
        x = self.points[index]
        log_density = self.integrand(x, jnp.zeros_like(self.log_weights), self.key)[0]
        assert log_density is not None
        return x, jnp.where(self.log_weights > -jnp.inf, log_density - self.log_weights, jnp.inf), self.key
