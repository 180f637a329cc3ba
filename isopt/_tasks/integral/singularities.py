"""Probe for divergence, and for mass that lies nearer to a singularity than this precision can reach.

A ladder is a few points that approach a limit, a corner or a pole geometrically. At the distance δ, the
mass m = δ · |f| lies within a factor e of there. How it falls along the ladder tells what lies beyond.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from isopt._core import scalars
from isopt._core.box import HALF_LOG_2PI, Box
from isopt._core.control import repeat_while, when
from isopt._core.host import finite_or, log_mean_exp, matmul, on_host, xp
from isopt._core.pytrees import epsilon, real_dtype, tiny
from isopt._core.scalars import Scalar
from isopt.fitting._integral.problem import Batch, Integral, log_heights
from isopt.fitting._integral.region import farthest


class Probed(NamedTuple):
    lost: Array  # for each output, the share of ∫|f| that the draws cannot reach
    diverges: Scalar
    evaluations: Scalar


class _Anchors(NamedTuple):
    """Typical points, which give a ladder the coordinates that it does not move."""

    x: Array  # (dim, anchors)
    log_values: Array  # (outputs, anchors): log |f|
    log_lengths: Array  # (dim, anchors): log of ∫|f| along an axis through one, over its |f|


class _Ladders(NamedTuple):
    """The ladders run along the last axis."""

    points: Array  # (dim, anchors, rungs, ladders)
    log_totals: Array  # (outputs, anchors, ladders): log ∫|f| over the coordinates that move
    log_distances: Array  # (rungs, ladders): to the end; |x| toward infinity; their product at a corner
    depths: Array  # (rungs, ladders): |log δ|, with δ as a share of the range


def _moved_along_axes(x: Array, places: Array) -> Array:
    """Each column of `x`, with each coordinate j in turn at `places[..., j]`, and j on the last axis."""
    extra = (1,) * (places.ndim - 1)
    is_moved = np.eye(len(x), dtype=bool).reshape(len(x), 1, *extra, len(x))
    return xp.where(is_moved, places, x.reshape(*x.shape, *extra, 1))


def _two_sided(anchors: _Anchors, places: Array, log_distances: Array, depths: Array) -> _Ladders:
    """Two ladders for each axis, from arrays of shape `(rungs, 2, dim)`."""
    points = _moved_along_axes(anchors.x, places)
    return _Ladders(
        points=points.reshape(*points.shape[:3], -1),
        log_totals=anchors.log_values[..., None] + xp.tile(anchors.log_lengths.T, 2),
        log_distances=log_distances.reshape(len(places), -1),
        depths=depths.reshape(len(places), -1),
    )


@dataclasses.dataclass(frozen=True)
class Prober:
    """The probes of an integral.

    Attributes:
        num_anchors: Ladders are averaged over so many typical points.
        rungs: Their places between the first distance and the last, on the log scale.
        first_distance: From a finite limit, as a share of the range.
        corner_distance: The highest draw marks a corner if it is this near to several limits.
        pole_rungs: Distances from a pole, in spacings of floats. The last two where f is finite count.
        zoom_points: A pole is found by so many points on each axis ...
        zoom_widths: ... over these shares of the room to the limits, which end at the spacing of float32.
        spike: A pole is sought if a ratio f/q is this many times the mean, or |f| five times that.
        min_log_power: A mass that falls no faster than this power of the depth is taken to diverge ...
        negligible: ... unless it is below this share of ∫|f|.
        max_dim: Above it nothing is probed, since the points take memory as its square.
    """

    num_anchors: int = 2
    rungs: tuple[float, ...] = (0.0, 0.09, 0.25, 0.46, 0.72, 1.0)
    first_distance: float = 1e-2
    corner_distance: float = 1e-3
    pole_rungs: tuple[float, ...] = (65536.0, 16384.0, 4096.0, 1024.0, 256.0, 4.0)
    zoom_points: int = 17
    zoom_widths: tuple[float, ...] = tuple(0.02 / 8**level for level in range(6))
    spike: float = 4.0
    min_log_power: float = 1.1
    negligible: float = 1e-6
    max_dim: int = 256

    def max_evaluations(self, dim: int) -> int:
        on_ladders = self.num_anchors * len(self.rungs) * (4 * dim + 1)
        return on_ladders + dim * len(self.zoom_widths) * self.zoom_points if dim <= self.max_dim else 0

    def _anchors(self, box: Box, batch: Batch, weights: Array) -> _Anchors:
        levels = scalars.real((np.arange(self.num_anchors) + 0.5) / self.num_anchors)
        typical = (xp.cumsum(weights)[:-1] < levels[:, None]).sum(1)
        y = xp.where(weights > 0, xp.clip(batch.y, -1e15, 1e15), 0)
        spread = matmul(abs(y - matmul(y, weights)[:, None]), weights)
        x = batch.x[:, typical]
        low = box.lower[:, None]
        high = box.upper[:, None]
        between_limits = xp.log(high - low) - batch.y[:, typical] ** 2 / 2 - HALF_LOG_2PI
        log_slopes = finite_or(between_limits, finite_or(xp.log(xp.minimum(x - low, high - x)), 0))  # dx/dy
        # Under a normal density, a line holds 4.4 mean deviations times its height at a typical point.
        return _Anchors(x, xp.log(abs(batch.values[:, typical])), log_slopes + xp.log(4.4 * spread)[:, None])

    def _toward_limits(self, box: Box, anchors: _Anchors) -> _Ladders:
        limits = xp.stack([box.lower, box.upper])
        is_open = xp.isinf(limits)
        ends = finite_or(limits, 0)
        nearest = xp.maximum(epsilon() * abs(ends), xp.where(is_open[::-1], 1 / farthest(), 4 * tiny()))
        nearest = scalars.real(nearest)
        from_limit = xp.maximum(self.first_distance * finite_or(box.upper - box.lower, 1), 2 * nearest)
        first = xp.log(xp.where(is_open, 10 * (1 + abs(ends[::-1])), from_limit))
        last = xp.log(xp.where(is_open, farthest() / 2, nearest))
        distances = xp.exp(first + scalars.real(self.rungs)[:, None, None] * (last - first))
        inward = scalars.real([[1], [-1]])
        places = xp.where(is_open, -inward * distances, ends + inward * distances)
        log_distances = xp.log(abs(places - ends))  # as rounded
        depths = abs(log_distances - log_distances[0]) - math.log(self.first_distance)
        return _two_sided(anchors, places, log_distances, depths)

    def _toward_corner(
        self, box: Box, top: Array, anchors: _Anchors, to_limits: _Ladders, log_scales: Array
    ) -> _Ladders:
        """Approach at once all the limits at which |f| is largest. 1 / (x + y)² diverges on no other line."""
        margin = self.corner_distance * finite_or(box.upper - box.lower, 1)
        is_upper = box.upper - top < margin
        meets = is_upper | (top - box.lower < margin)
        meets &= meets.sum() > 1
        corner = finite_or(xp.where(is_upper, box.upper, box.lower), 0)
        to_lower, to_upper = xp.split(to_limits.log_distances, 2, axis=1)
        own = xp.where(is_upper, to_upper, to_lower)
        pace = xp.where(meets, own - own[0], -np.inf).max(1, keepdims=True)  # of the shortest ladder
        offsets = xp.exp(own[0] + pace)
        places = xp.where(is_upper, corner - offsets, corner + offsets)
        points = xp.where(meets[:, None, None], places.T[:, None], anchors.x[..., None])
        log_volumes = xp.where(meets, xp.log(abs(places - corner)), 0).sum(1)
        log_totals = log_scales[:, None] - xp.where(meets[:, None], 0, anchors.log_lengths).sum(0)
        depths = log_volumes[0] - log_volumes - math.log(self.first_distance) * scalars.real(meets.sum())
        parts = points, log_totals, log_volumes, depths
        return _Ladders(*(part[..., None] for part in parts))

    def _zoom(self, problem: Integral, top: Array, room: Array, log_scales: Array) -> Array:
        """Along each axis through `top`, the place of the largest |f| near it."""
        offsets = scalars.real(np.linspace(-1, 1, self.zoom_points))[:, None]

        def closer(loop: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
            level, centre = loop
            places = centre + room * xp.take(scalars.real(self.zoom_widths), level) * offsets
            points = _moved_along_axes(top[:, None], places).reshape(len(top), -1)
            values, is_invalid = scalars.read(problem.evaluate(points))
            heights = xp.where(is_invalid, np.inf, log_heights(values, log_scales)).reshape(places.shape)
            return level + 1, xp.take_along_axis(places, heights.argmax(0)[None], 0)[0]

        return repeat_while(lambda loop: loop[0] < len(self.zoom_widths), closer, (np.int32(0), top))[1]

    def _toward_poles(self, centre: Array, room: Array, anchors: _Anchors) -> _Ladders:
        size = xp.maximum(abs(centre), room)
        distances = xp.minimum(scalars.real(self.pole_rungs)[:, None, None] * epsilon() * size, room / 2)
        places = centre + scalars.real([[1], [-1]]) * distances
        log_distances = xp.log(abs(places - centre))
        has_room = room > 2 * self.pole_rungs[-2] * epsilon() * size
        depths = xp.where(has_room, xp.log(size) - log_distances, 1)
        return _two_sided(anchors, places, log_distances, depths)

    def _beyond_last_rung(self, log_masses: Array, depths: Array, is_invalid: Array) -> tuple[Array, Array]:
        """The mass that is lost on each ladder, and whether it is infinite.

        Where m ∝ δᵖ, the mass beyond is m/p. But m might also fall as a power depth⁻ᵃ, as for 1 / (x log²x).
        That leaves m · depth / (a − 1), which is more. Two rungs cannot tell them apart, so this counts.
        """
        is_valid = ~(np.tri(len(depths), dtype=bool)[..., None] & is_invalid).any(1)
        deep = xp.where(is_valid, depths, 0).max(0)
        # The last rung at which f is finite, and the nearest before it that rounding keeps apart.
        last = is_valid.sum(0) - 1
        before = (depths < deep - 0.25).sum(0) - 1

        def at(rung: Array, table: Array) -> Array:
            return xp.where(np.arange(len(depths))[:, None] == rung, table, 0).sum(-2)

        log_mass = at(last, log_masses)
        fall = at(before, log_masses) - log_mass
        power = fall / (deep - at(before, depths))
        log_power = fall / xp.log(deep / at(before, depths))
        counts = (before >= 0) & xp.isfinite(fall)
        diverges = counts & (log_power < self.min_log_power) & (log_mass > math.log(self.negligible))
        beyond = xp.exp(log_mass) * deep / (xp.maximum(log_power, self.min_log_power) - 1)
        # Where f is level, p is 1, and the draws at the end stand for those beyond.
        return xp.where(counts & ((power < 1) | is_valid[-1]), beyond * abs(1 - power), 0), diverges

    @on_host
    def __call__(self, problem: Integral, batch: Batch, weights: Array, log_scales: Array) -> Probed:
        """Probe around a batch from the final proposal, whose draws have these shares of ∫|f|."""
        if problem.dim > self.max_dim:
            return Probed(xp.zeros_like(log_scales), np.False_, 0)
        box = problem.box
        anchors = self._anchors(box, batch, weights)
        heights = log_heights(batch.values, log_scales)
        top = batch.x[:, heights.argmax()]
        groups = [self._toward_limits(box, anchors)]
        evaluations: Scalar = 0
        if problem.dim > 1:
            groups.append(self._toward_corner(box, top, anchors, groups[0], log_scales))
        if real_dtype() == np.float32:  # float64 resolves a pole better than any affordable number of draws
            usual = matmul(xp.where(weights > 0, heights, 0), weights)
            has_spike = (weights.max() * batch.size > self.spike) | batch.is_invalid.any()
            has_spike |= heights.max() - usual > math.log(5 * self.spike)
            room = xp.minimum(xp.minimum(top - box.lower, box.upper - top), 1 + abs(top))
            centre = when(has_spike, lambda: self._zoom(problem, top, room, log_scales), top)
            groups.append(self._toward_poles(centre, room * has_spike, anchors))
            evaluations = has_spike * problem.dim * len(self.zoom_widths) * self.zoom_points

        ladders: _Ladders = jax.tree.map(lambda *parts: xp.concatenate(parts, -1), *groups)
        shape = ladders.points.shape[1:]
        values, is_invalid = scalars.read(
            problem.evaluate(scalars.real(ladders.points.reshape(problem.dim, -1)))
        )
        log_shares = (
            xp.log(abs(values)).reshape(-1, *shape) - finite_or(ladders.log_totals, np.inf)[:, :, None]
        )
        log_masses = log_mean_exp(log_shares, 1) + ladders.log_distances
        lost, diverges = self._beyond_last_rung(log_masses, ladders.depths, is_invalid.reshape(shape).any(0))
        return Probed(finite_or(lost.sum(1), 0), diverges.any(), evaluations + math.prod(shape))
