"""Walk to a design point from the sign of the score alone."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.powers import power_of_two_within
from isopt._core.pytrees import safe_divide
from isopt.fitting._rare.problem import EventProblem
from isopt.fitting._rare.regions import Places
from isopt.fitting._rare.waves import Costs, Starts, Wave, WaveSearch


def _bisect(is_inside: Callable[[Array], Array], inside: Array, outside: Array, bits: int) -> Array:
    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        holds = is_inside(middle)
        return jnp.where(holds, middle, ends[0]), jnp.where(holds, ends[1], middle)

    inside, outside = jax.lax.fori_loop(0, bits, halve, (inside, outside))
    return (inside + outside) / 2


class _Walk(NamedTuple):
    steps: Array
    foot: Array  # the nearest point of the plane that last touched the boundary
    is_moving: Array
    has_arrived: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class RaySearch(WaveSearch):
    """Find design points where the score has plateaus, by bisection along rays from the origin.

    Let h(u) be the factor by which u can be divided before it leaves the event. Beyond a flat boundary
    h is linear, however the score jumps, and its design point is ∇h / |∇h|². Walks start from scattered
    points inside the event. It spends nothing on a score that JAX can see to be smooth.
    For `probability` only.

    Attributes:
        share: The most that it spends of what is left of the budget.
        widest: Starts are normal, with standard deviations from 1.5 to this. They must hit the event.
        negligible: As in `DesignPointSearch`.
        resolution: As in `DesignPointSearch`.
        patience: As in `DesignPointSearch`.
        min_dim: In fewer dimensions, the wide draws of `CrossEntropy` find a region that has no slope.
        max_walks: In a wave. Fewer are sent where they would cost a twelfth of the budget.
        num_candidates: Scattered points for each walk.
        min_ties: Equal scores among them that show a plateau. Fewer may be due to rounding.
        max_steps: Of a walk. A flat boundary needs two.
        ray_bits: Bisections that find the boundary on a ray.
        nudge: The step of the differences of h, as a share of the distance from the origin.
    """

    share: float = 0.4
    widest: float = 6.0
    min_dim: int = 5
    max_walks: int = 8
    num_candidates: int = 128
    min_ties: int = 4
    max_steps: int = 4
    ray_bits: int = 13
    nudge: float = 0.05

    def _name(self) -> str:
        return "design points by rays"

    def _nudge_bits(self, dim: int) -> int:
        """The errors of all coordinates add up in the direction of ∇h."""
        return 5 + math.ceil(math.log2(dim) / 2)

    def _costs(self, problem: EventProblem) -> Costs:
        return Costs(self.num_candidates, self.ray_bits + problem.dim * self._nudge_bits(problem.dim))

    def _num_walks(self, problem: EventProblem, total: int) -> int:
        score = problem.score
        if score is None or problem.dim < self.min_dim or (score.has_gradient and not score.may_jump):
            return 0
        costs = self._costs(problem)
        affordable = total // 12 // (costs.start + self.max_steps * costs.step)
        return power_of_two_within(min(self.max_walks, affordable))

    def _wave(
        self, problem: EventProblem, known: Places, starts: Starts, count: int, max_steps: Array
    ) -> Wave:
        u, scores = starts
        ordered = jnp.sort(scores)
        has_plateau = (ordered[1:] == ordered[:-1]).sum() >= self.min_ties
        hits = Places.of(u, scores >= 0).nearest(count)
        start = _Walk(jnp.int32(0), hits.points.T, hits.is_used & has_plateau, jnp.zeros(count, bool))

        def goes_on(walk: _Walk) -> Array:
            return (walk.steps < jnp.minimum(max_steps, self.max_steps)) & walk.is_moving.any()

        end = jax.lax.while_loop(goes_on, lambda walk: self._step(problem, walk), start)
        return Wave(Places.of(end.foot, end.has_arrived), hits, end.steps)

    def _step(self, problem: EventProblem, walk: _Walk) -> _Walk:
        dim, count = walk.foot.shape
        is_first = walk.steps == 0
        ray = jnp.where(is_first, 1, 1.3) * walk.foot  # a foot may fall short of a curved boundary
        ones = jnp.ones(count)
        share = _bisect(lambda share: problem.scores(share * ray) >= 0, ones, 0 * ones, self.ray_bits)
        edge = share * ray

        nudge = self.nudge * jnp.linalg.norm(edge, axis=0)
        nudged = (edge[:, None] + np.eye(dim, dtype=edge.dtype)[:, :, None] * nudge).reshape(dim, -1)
        # A nudge changes h by about its own size, and by more where the first ray is slanted.
        reach = self.nudge * jnp.where(is_first, 5, 1.4) * jnp.ones(dim * count)
        h = _bisect(lambda h: problem.scores(nudged / h) >= 0, 1 - reach, 1 + reach, self._nudge_bits(dim))
        gradient = safe_divide(h.reshape(dim, count) - 1, nudge)
        foot = safe_divide(gradient, (gradient**2).sum(0))

        is_alive = walk.is_moving & (share < 1 - 2.0**-self.ray_bits)  # or else the ray missed the event
        is_there = is_alive & (((foot - edge) ** 2).sum(0) < 0.5)
        foot = jnp.where(is_alive, foot, walk.foot)
        return _Walk(walk.steps + 1, foot, is_alive & ~is_there, walk.has_arrived | is_there)
