"""Find the design points of an event: the nearest point of each of its regions.

Rising levels follow the score, which may lead away from the likeliest region. So scouts start from
widely scattered points, with the known regions projected out, and take Hasofer–Lind steps. On a
score with plateaus, they start inside the event and find their slopes along rays.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._adaptation.rare import rays
from isopt._adaptation.target import Target
from isopt._core.control import compiled
from isopt._core.function import Function
from isopt._core.pytrees import finite_or, matmul, pytree, real_dtype, safe_divide, select
from isopt._sampling.sobol import Sobol
from isopt.proposals._base import normal_quantile
from isopt.proposals._charted import Chart

_WAVE = 64  # the most scouts
_RAY_WAVE = 8
_CANDIDATES, _RAY_CANDIDATES = 4, 128  # scattered points for each scout
_MAX_STEPS = 14
_MIN_TIES = 4  # fewer equal scores may be due to rounding
_NEGLIGIBLE = 12.0  # nats below the likeliest region
FAR = 1e3  # the distance given to an empty slot


@pytree
class _Opaque(Function):
    @property
    def has_gradient(self) -> bool:
        return False


@pytree
class ChartedScore(Target):
    """The score in a chart's coordinates."""

    chart: Chart | None

    def __call__(self, y: Array, key: Array | None = None) -> Array:
        return self.function(y if self.chart is None else self.chart.forward(y)[0])

    def by_differences(self) -> "ChartedScore":
        """The same score, with its gradient ignored."""
        return ChartedScore(_Opaque(**vars(self.function)), None, self.chart)


class Places(NamedTuple):
    points: Array  # (count, dim)
    distances: Array  # from the origin

    @classmethod
    def empty(cls, count: int, dim: int) -> "Places":
        return cls(np.zeros((count, dim), real_dtype()), np.full(count, FAR, real_dtype()))  # type: ignore[arg-type]

    @classmethod
    def of(cls, u: Array, is_used: Array) -> "Places":
        points = jnp.where(is_used, u, 0).T
        return cls(points, jnp.where(is_used, jnp.linalg.norm(points, axis=1), FAR))

    def joined(self, other: "Places") -> "Places":
        return Places(*map(jnp.concatenate, zip(self, other, strict=True)))

    @property
    def is_used(self) -> Array:
        return self.distances < FAR

    @property
    def log_masses(self) -> Array:
        """Roughly log Φ(−distance)."""
        return -0.5 * self.distances**2 - jnp.log(2 + 2.3 * self.distances)


class Scouting(NamedTuple):
    found: Places
    surplus: Places  # regions for which there was no room, or no budget to look for their like
    spent: Array

    @classmethod
    def blank(cls, capacity: int, dim: int) -> "Scouting":
        return cls(Places.empty(capacity, dim), Places.empty(_WAVE, dim), np.zeros((), real_dtype()))  # type: ignore[arg-type]


def _scattered(key: Array, found: Places, count: int, widest: float) -> Array:
    """Normal points of widths from 1.5 to `widest`, moved out of the regions already found."""
    unit = Sobol.of(key, found.points.shape[1] + 1).points(0, count)
    u = normal_quantile(unit[1:]) * (1.5 + (widest - 1.5) * unit[0])

    def project_out(index: Array, u: Array) -> Array:
        distance = found.distances[index]
        axis = safe_divide(found.points[index], distance)
        return u - axis[:, None] * jnp.maximum(matmul(axis, u) - 0.3 * distance, 0)

    u = jax.lax.fori_loop(0, found.is_used.sum(), project_out, u)
    return u + 0.1 * (unit[1:] - 0.5)  # or two regions would tie


class _Walk(NamedTuple):
    steps: Array
    u: Array
    drift: Array  # the part of u along the boundary
    rate: Array
    gap: Array  # from the boundary, to first order
    is_moving: Array


def _walk(score: ChartedScore, u: Array, max_steps: Array) -> tuple[Places, Array]:
    """Newton steps onto the boundary, and damped steps along it toward the origin."""

    def step(walk: _Walk) -> _Walk:
        values, slopes = score.value_and_slope(walk.u, jnp.ones(score.dim), jnp.asarray(0.05))
        steepest = jnp.abs(slopes).max(0)
        normal = safe_divide(slopes, steepest)
        length = jnp.linalg.norm(normal, axis=0)
        normal, is_alive = safe_divide(normal, length), (steepest > 0) & (values > -jnp.inf)
        gap = finite_or(safe_divide(values, steepest * length), FAR)
        drift = walk.u - normal * (normal * walk.u).sum(0)
        now, before = jnp.linalg.norm(drift, axis=0), jnp.linalg.norm(walk.drift, axis=0)
        overshot = (drift * walk.drift).sum(0) < 0
        rate = walk.rate * jnp.where(overshot, jnp.maximum(safe_divide(before, before + now), 0.2), 1)
        u = walk.u - jnp.clip(gap, -8, 8) * normal - rate * drift
        is_moving = is_alive & ((jnp.abs(gap) > 0.01) | (now > 0.03))
        return _Walk(walk.steps + 1, u, drift, rate, jnp.where(is_alive, gap, FAR), is_moving)

    ones = jnp.ones(u.shape[1])
    start = _Walk(jnp.int32(0), u, jnp.zeros_like(u), ones, FAR * ones, ones > 0)
    end = jax.lax.while_loop(lambda walk: (walk.steps < max_steps) & walk.is_moving.any(), step, start)
    has_arrived = (jnp.abs(end.gap) < 0.15) & (jnp.linalg.norm(end.drift, axis=0) < 0.7)
    return Places.of(end.u, has_arrived), end.steps


def _by_slopes(
    key: Array, score: ChartedScore, found: Places, count: int, steps: Array
) -> tuple[Places, Array]:
    """A wave from scattered points: half that score best, and half at random."""
    u = _scattered(key, found, _CANDIDATES * count, 4.0)
    values = score(u)
    rank = jnp.where(jnp.isnan(values), -jnp.inf, jnp.minimum(values, 0))
    rank = jnp.where(jnp.arange(values.size) < count // 2, 1, rank)
    starts = u[:, jax.lax.top_k(rank.astype(jnp.float32), count)[1]]
    return _walk(score, starts, jnp.minimum(steps, _MAX_STEPS))


def _by_rays(
    key: Array, score: ChartedScore, found: Places, count: int, steps: Array
) -> tuple[Places, Array]:
    """A wave from the nearest scattered points in the event. It stays put unless the score has plateaus."""
    u = _scattered(key, found, _RAY_CANDIDATES * count, 6.0)
    values = score(u)
    ordered = jnp.sort(values)
    is_start = (values >= 0) & ((ordered[1:] == ordered[:-1]).sum() >= _MIN_TIES)
    chosen = jax.lax.top_k(jnp.where(is_start, -(u**2).sum(0), -jnp.inf).astype(jnp.float32), count)[1]
    u, has_arrived, steps = rays.walk(
        score, u[:, chosen], is_start[chosen], jnp.minimum(steps, rays.MAX_STEPS)
    )
    return Places.of(u, has_arrived), steps


def _distinct(places: Places) -> Places:
    """Nearest first, without those that are negligible or within 1 of a nearer one."""
    order = jnp.argsort(places.distances)
    points, distances = places.points[order], places.distances[order]
    squares = (points**2).sum(1)
    is_close = squares[:, None] + squares - 2 * matmul(points, points.T) < 1
    index = jnp.arange(len(order))
    is_kept = (distances < FAR) & (distances**2 < distances[0] ** 2 + 2 * _NEGLIGIBLE)
    is_kept = jax.lax.fori_loop(
        0, is_kept.sum(), lambda i, kept: kept & ~(kept[i] & is_close[i] & (index > i)), is_kept
    )
    distances = jnp.where(is_kept, distances, FAR)
    order = jnp.argsort(distances)
    return Places(points[order], distances[order])


def _power_of_two(count: int) -> int:
    return count and 1 << (count.bit_length() - 1)


def num_scouts(score: ChartedScore, round_size: int, budget: int) -> int:
    """The scouts in a wave: a power of two, or 0 if even one costs too much."""
    affordable = budget // (_CANDIDATES + 8 * score.slope_cost)
    return _power_of_two(min(_WAVE, max(round_size // score.slope_cost, 1), affordable))


def num_ray_scouts(dim: int, budget: int) -> int:
    """The same for scouts that go by rays."""
    return _power_of_two(min(_RAY_WAVE, budget // (_RAY_CANDIDATES + rays.MAX_STEPS * rays.step_cost(dim))))


@compiled("count", "by_rays", is_brief=lambda key, score, *_, **__: score.is_cheap)
def scout(
    key: Array,
    score: ChartedScore,
    budget: Array,
    earlier: Scouting,
    count: int,
    *,
    by_rays: bool = False,
) -> Scouting:
    """Add waves of `count` scouts to `earlier`, until one finds nothing that matters or the budget ends."""
    send, capacity = _by_rays if by_rays else _by_slopes, len(earlier.found.distances)
    start_cost = count * (_RAY_CANDIDATES if by_rays else _CANDIDATES)
    step_cost = float(count * (rays.step_cost(score.dim) if by_rays else score.slope_cost))

    def wave(carry: tuple[Scouting, Array, Array]) -> tuple[Scouting, Array, Array]:
        state, waves, _ = carry
        affordable = (budget - state.spent - start_cost) // step_cost
        arrivals, steps = send(jax.random.fold_in(key, waves), score, state.found, count, affordable)
        spent = state.spent + start_cost + steps * step_cost
        arrivals = arrivals.joined(Places.empty(_WAVE - count, score.dim))
        merged = _distinct(state.found.joined(arrivals))
        found, surplus = (
            Places(merged.points[part], merged.distances[part]) for part in np.s_[:capacity, capacity:]
        )
        growth = jax.nn.logsumexp(found.log_masses) - jax.nn.logsumexp(state.found.log_masses)
        has_grown = growth > jnp.where(found.is_used.sum() > state.found.is_used.sum(), 1e-4, 0.05)
        # If the budget cuts the search short, the last finds stand for those that were never made.
        is_cut = has_grown & (spent + start_cost + 3 * step_cost > budget)
        kept = select(is_cut & (waves > 0), (state.found, arrivals), (found, surplus))
        return Scouting(*kept, spent), waves + 1, has_grown & ~is_cut & (waves < 4 + 3 * capacity // count)

    last = jax.lax.while_loop(lambda carry: carry[2], wave, (earlier, jnp.int32(0), jnp.array(True)))[0]
    return last._replace(surplus=select(last.surplus.is_used.any(), last.surplus, earlier.surplus))
