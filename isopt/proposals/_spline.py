"""A smooth separable map on all of space, made to be carried into a box by `Box.constrain`.

Along each axis, y = stretch(spline(z)) with z standard normal. In these coordinates a power-law
singularity at a bound, or a power-law tail, needs only a straight line.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike
from scipy import special

from isopt._core.box import Box
from isopt._core.control import is_concrete, when
from isopt._core.host import xp
from isopt._core.layout import Layout
from isopt._core.pytrees import epsilon, frozen, matmul, pytree, real_dtype, safe_divide, static, tiny
from isopt.proposals._base import Proposal, normal_quantile, standard_normal
from isopt.proposals._refit import Tally, log_factors, tally

_REACH = 3.6  # the knots are evenly spaced in z, up to here
_BEND = 0.25  # beyond them the map is a parabola, so that it outgrows any straight line
_TAIL = 0.5  # a power tail starts at this z. Farther out, it would leave a gap on the way to a corner.
_SUBDIVISIONS = 4  # of each bin, for the distribution function that a refit inverts


def _log_cosh(a: Array) -> Array:
    return jnp.abs(a) + jnp.log1p(jnp.exp(-2 * jnp.abs(a))) - math.log(2)


@pytree
class Flat(Proposal):
    """Uniform between finite bounds. Toward an infinite one, its tail is heavier than any power."""

    open_sides: Array = frozen()  # 0, 1 or 2 for each axis
    layout: Layout = static()
    may_be_open: bool = static(default=True)  # False spares compiling the tails

    @classmethod
    def over(cls, box: Box, layout: Layout) -> Self:
        open_sides = xp.isinf(box.lower).astype(real_dtype()) + xp.isinf(box.upper)
        return cls(open_sides, layout, not is_concrete(box) or bool(open_sides.any()))

    @property
    def _is_open(self) -> Array | bool:
        return self.may_be_open and jnp.any(self.open_sides > 0)

    @property
    def _rate(self) -> float:
        # With many axes, some coordinate of every draw would otherwise be far out.
        return min(max(1.2 * self.layout.size**-0.22, 0.5), 1.0)

    def _log_slope(self, s: Array, once: Array) -> Array:
        sides = self.open_sides[:, None]
        first = jnp.where(sides > 0, math.log(self._rate) + _log_cosh(self._rate * s), 0)
        return (first + jnp.where(sides > 1, _log_cosh(once), 0)).sum(0)

    def stretch(self, s: Array) -> tuple[Array, Array]:
        """One sinh for each open side, and log |dy/ds|."""

        def apply() -> tuple[Array, Array]:
            sides = self.open_sides[:, None]
            most = -0.85 * math.log(tiny())  # so that y stays finite
            once = jnp.sinh(jnp.clip(self._rate * s, -20, 20))
            twice = jnp.sinh(jnp.clip(once, -most, most))
            return jnp.where(sides > 1, twice, jnp.where(sides > 0, once, s)), self._log_slope(s, once)

        return when(self._is_open, apply, (s, jnp.zeros(s.shape[1])))

    def shrink(self, y: Array) -> tuple[Array, Array]:
        """The inverse of `stretch`, and log |dy/ds|."""

        def apply() -> tuple[Array, Array]:
            sides = self.open_sides[:, None]
            once = jnp.where(sides > 1, jnp.arcsinh(y), y)
            s = jnp.where(sides > 0, jnp.arcsinh(once) / self._rate, y)
            return s, self._log_slope(s, once)

        return when(self._is_open, apply, (y, jnp.zeros(y.shape[1])))

    def _transport(self, base: Array) -> tuple[Array, Array]:
        z = normal_quantile(base)
        y, log_slope = self.stretch(z)
        return y, standard_normal(z) - log_slope

    def _log_density(self, y: Array) -> Array:
        z, log_slope = self.shrink(y)
        return standard_normal(z) - log_slope


class _Piece(NamedTuple):
    """One rational-quadratic piece for each draw (Gregory and Delbourgo, 1982)."""

    start: Array
    rise: Array
    left: Array  # the slopes at its ends, relative to its secant
    right: Array

    def value(self, t: Array) -> Array:
        return self.start + self.rise * t * (t + self.left * (1 - t)) / self._denominator(t)

    def slope(self, t: Array) -> Array:
        numerator = self.right * t**2 + 2 * t * (1 - t) + self.left * (1 - t) ** 2
        return self.rise * numerator / self._denominator(t) ** 2

    def solve(self, s: Array) -> Array:
        share = jnp.clip((s - self.start) / self.rise, 0, 1)
        b = self.left * (1 - share) + (2 - self.right) * share
        root = jnp.sqrt(jnp.maximum(b**2 + 4 * (1 - b) * share, tiny()))
        # Each form of the root cancels where the other does not.
        top = jnp.where(b > 0, 2 * share, root - b)
        bottom = jnp.where(b > 0, b + root, 2 * (1 - b))
        return jnp.minimum(top / bottom, 1)

    def _denominator(self, t: Array) -> Array:
        return 1 + (self.left + self.right - 2) * t * (1 - t)


@pytree
class Spline(Proposal):
    """Its density is continuous and positive everywhere. It starts as `flat`, but for heavier far tails."""

    centre: Array  # (dim,): the middle knot
    log_slopes: Array  # (dim, num_bins): of the secants between knots
    flat: Flat
    layout: Layout = static()

    @classmethod
    def identity(cls, flat: Flat, num_bins: int) -> Self:
        zeros = np.zeros((flat.layout.size, num_bins), real_dtype())
        return cls(zeros[:, 0], zeros, flat, flat.layout)  # type: ignore[arg-type]

    @property
    def _num_bins(self) -> int:
        return self.log_slopes.shape[1]

    @property
    def _step(self) -> float:
        return 2 * _REACH / self._num_bins

    @property
    def _knots(self) -> Array:
        # Summed outward from the middle, where precision matters most.
        count = self._num_bins
        is_passed = np.tri(count + 1, count, -1, real_dtype()).T
        return self.centre[:, None] + matmul(
            self._step * jnp.exp(self.log_slopes), is_passed - is_passed[:, count // 2, None]
        )

    def _match(self, is_forward: Array | bool, z: Array, s: Array) -> tuple[Array, Array, Array]:
        """z, s = spline(z) and the slope: from `z` in the columns that go forward, else from `s`."""

        def either(forward: Callable[[], Array], backward: Callable[[], Array]) -> Array:
            if isinstance(is_forward, bool):
                return forward() if is_forward else backward()
            return jnp.where(is_forward, forward(), backward())

        knots = self._knots
        step = self._step
        inside = jnp.clip(z, -_REACH, _REACH)
        place = (inside + _REACH) / step
        bins = either(
            lambda: jnp.clip(place.astype(jnp.int32), 0, self._num_bins - 1), lambda: find_bins(knots, s)
        )
        rises = jnp.maximum(jnp.diff(knots), math.sqrt(tiny()))
        # The slope at a knot is the harmonic mean of the secants beside it, which keeps the map monotone.
        padded = jnp.hstack([rises[:, :1], rises, rises[:, -1:]])
        left, right = (2 * other / (other + rises) for other in (padded[:, :-2], padded[:, 2:]))
        piece = _Piece(*(pick(table, bins) for table in (knots[:, :-1], rises, left, right)))
        t = either(lambda: place - bins, lambda: piece.solve(s))
        slope = piece.slope(t) / step

        def overshoot() -> Array:
            """Solve s = end + slope · b (1 + bend · |b|) for b."""
            straight = (s - jnp.clip(s, knots[:, :1], knots[:, -1:])) / slope
            return 2 * straight / (1 + jnp.sqrt(1 + 4 * _BEND * jnp.abs(straight)))

        beyond = either(lambda: z - inside, overshoot)
        bend = _BEND * jnp.abs(beyond)
        return (
            either(lambda: z, lambda: (bins + t) * step - _REACH + beyond),
            either(lambda: piece.value(t) + slope * beyond * (1 + bend), lambda: s),
            slope * (1 + 2 * bend),
        )

    def draw_or_weigh(self, is_own: Array | bool, z: Array, s: Array) -> tuple[Array, Array]:
        """Unstretched points and their log densities: this map's, from `z`, where `is_own`; else `s`."""
        z, s, slope = self._match(is_own, z, s)
        return s, standard_normal(z) - jnp.log(slope).sum(0)

    def _transport(self, base: Array) -> tuple[Array, Array]:
        z = normal_quantile(base)
        s, log_q = self.draw_or_weigh(True, z, z)
        y, log_slope = self.flat.stretch(s)
        return y, log_q - log_slope

    def standardise(self, y: Array) -> tuple[Array, Array]:
        """The z that maps to `y`, and the log density of `y`."""
        s, log_slope = self.flat.shrink(y)
        z, _, slope = self._match(False, s, s)
        return z, standard_normal(z) - jnp.log(slope).sum(0) - log_slope

    def _log_density(self, y: Array) -> Array:
        return self.standardise(y)[1]

    @property
    def _num_tallies(self) -> int:
        """Tallies reach half as far again as the knots, so that those can move outward."""
        return self._num_bins + 2 * (self._num_bins // 4 + 1)

    def tally(self, z: Array, log_terms: Array) -> Tally:
        """What `refitted` needs to know of draws from this proposal."""
        count = self._num_tallies
        return tally(jnp.clip(z / self._step + count / 2, 0, count - 1).astype(jnp.int32), log_terms, count)

    def refitted(self, found: Tally, damping: ArrayLike, floor: ArrayLike | None = None) -> Self:
        """Multiply each marginal by its factors, add `floor` times the flat one, and move the knots."""
        reach = self._step * self._num_tallies / 2
        edges = np.linspace(-reach, reach, _SUBDIVISIONS * self._num_tallies + 1)
        masses = _reweighted_normal(edges, log_factors(found, damping), found.counts.sum(0))
        if floor is not None:
            grid = jnp.broadcast_to(edges.astype(real_dtype()), (len(masses), len(edges)))
            masses += floor * jnp.maximum(jnp.diff(ndtr(self._match(True, grid, grid)[1])), 0)
        moved = _matching_quantiles(edges, masses, np.linspace(-_REACH, _REACH, self._num_bins + 1))
        knots = jnp.clip(self._match(True, moved, moved)[1], -100, 100)
        resolution = 8 * epsilon() * jnp.maximum(jnp.abs(knots[:, 1:]), 0.1)
        log_slopes = jnp.log(jnp.maximum(jnp.diff(knots), resolution) / self._step)
        # A tail that ends abruptly hides mass.
        log_slopes = _limit_fall(log_slopes, outer_share=1 / 5, max_fall=1.5 * self._step)
        return dataclasses.replace(self, centre=knots[:, self._num_bins // 2], log_slopes=log_slopes)

    def without_cliffs(self) -> Self:
        """With tails that thin out gradually. At a cliff, the target's own tail becomes a spike of weight."""
        log_slopes = -_limit_fall(-self.log_slopes, outer_share=1 / 6, max_fall=3.1 * self._step)
        return dataclasses.replace(self, log_slopes=log_slopes)

    def with_power_tails(self, exponents: Array) -> Self:
        """With tails at least as heavy as x⁻ᵃ at a finite bound, which takes the slope 1 / √(1 − a).

        `exponents` has a row for the lower bounds and one for the upper. Where it is 0, nothing changes.
        """
        least = jnp.where(exponents > 0, -0.5 * jnp.log1p(-exponents), -jnp.inf)[:, :, None]
        places = (np.arange(self._num_bins) + 0.5) * self._step - _REACH
        floor = jnp.where(np.abs(places) > _TAIL, jnp.where(places < 0, least[0], least[1]), -jnp.inf)
        return dataclasses.replace(self, log_slopes=jnp.maximum(self.log_slopes, floor))


def _reweighted_normal(edges: np.ndarray, log_factors: Array, counts: Array) -> Array:
    """The masses of φ(z) · factor(z) between fine edges, from the log factors of the coarser tallies."""
    middles = (edges[1:] + edges[:-1]) / 2
    coarse = middles.reshape(-1, _SUBDIVISIONS).mean(1)
    interpolation = np.array([np.interp(middles, coarse, row) for row in np.eye(len(coarse))], real_dtype())
    normal = np.abs(np.diff(special.ndtr(-np.abs(edges))))
    normal[[0, -1]] += special.ndtr(edges[0])
    log_factors = _extrapolated(log_factors, counts, float(coarse[1] - coarse[0]))
    return jax.nn.softmax(matmul(log_factors, interpolation) + np.log(normal))


def _matching_quantiles(edges: np.ndarray, masses: Array, z: np.ndarray) -> Array:
    """F⁻¹(Φ(z)) for each row's histogram F, interpolated in log odds, with a normal tail beyond its edges."""
    # Each tail is summed from its own end, which keeps it exact.
    below = jnp.cumsum(masses, 1)[:, :-1]
    above = jax.lax.cumsum(masses, 1, reverse=True)[:, 1:]
    log_odds = jnp.log(below / above)
    wanted = np.tile(special.log_ndtr(z) - special.log_ndtr(-z), (len(masses), 1)).astype(real_dtype())
    cells = find_bins(log_odds, jnp.asarray(wanted))
    share = jnp.clip(safe_divide(wanted - pick(log_odds, cells), pick(jnp.diff(log_odds), cells)), 0, 1)
    beyond = (wanted - jnp.clip(wanted, log_odds[:, :1], log_odds[:, -1:])) / float(edges[-1])
    return float(edges[1]) + (cells + share) * float(edges[1] - edges[0]) + beyond


def _limit_fall(rows: Array, outer_share: float, max_fall: float) -> Array:
    """Raise this share of the entries at each end, so that outward none falls by more than `max_fall`."""
    count = int(outer_share * rows.shape[1])
    if count == 0:
        return rows
    line = (max_fall * np.arange(count)).astype(real_dtype())
    right = jax.lax.cummax(rows[:, -count:] + line, 1) - line
    left = jax.lax.cummax(rows[:, :count] - line, 1, reverse=True) + line
    return jnp.hstack([left, rows[:, count:-count], right])


def _extrapolated(log_factors: Array, counts: Array, step: float) -> Array:
    """Carry a rise in the log factors on past the outermost draws, so that a long tail is not cut short."""
    size = log_factors.shape[1]
    index = np.arange(size, dtype=np.int32)
    span = max(size // 16, 1)
    visited = jnp.where(counts > 0, index, size // 2)
    first = visited.min(1, keepdims=True)
    last = visited.max(1, keepdims=True)

    def line_from(end: Array, outward: int) -> Array:
        height = pick(log_factors, end)
        inner = pick(log_factors, jnp.clip(end - outward * span, 0, size - 1))
        rise = jnp.clip((height - inner) / span, 0, 2.5 * step)  # the normal density still falls faster
        return jnp.maximum(log_factors, height + rise * outward * (index - end))

    return jnp.where(
        index < first, line_from(first, -1), jnp.where(index > last, line_from(last, 1), log_factors)
    )


def pick(table: Array, columns: Array) -> Array:
    """Row by row, the entries in these columns, which must exist."""
    cells = columns + table.shape[1] * jnp.arange(len(table), dtype=jnp.int32)[:, None]
    return jnp.ravel(table).at[cells].get(mode="promise_in_bounds", wrap_negative_indices=False)


def find_bins(edges: Array, x: Array) -> Array:
    """Row by row, the bin that holds each entry of `x`. The outer bins take what lies beyond."""
    last = edges.shape[1] - 2
    edges = jax.lax.stop_gradient(edges)
    x = jax.lax.stop_gradient(x)

    def halve(bins: Array, stride: ArrayLike) -> tuple[Array, None]:
        trial = jnp.minimum(bins + stride, last)
        return jnp.where(x >= pick(edges, trial), trial, bins), None

    strides = 2 ** np.arange(last.bit_length(), dtype=np.int32)[::-1]
    return jax.lax.scan(halve, jnp.zeros(x.shape, jnp.int32), strides)[0]
