"""Walk to a design point along the slope of the score."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.powers import power_of_two_within
from isopt._core.pytrees import finite_or, matmul, safe_divide, select
from isopt.fitting._rare.problem import EventProblem
from isopt.fitting._rare.regions import FAR, Places
from isopt.fitting._rare.waves import Costs, Starts, Wave, WaveSearch


class _Tangent(NamedTuple):
    """The boundary to first order, as seen from the points u."""

    u: Array
    normal: Array  # toward the event
    gap: Array  # how far u lies inside it; FAR where there is no slope

    def across(self, vectors: Array) -> Array:
        return vectors - self.normal * (self.normal * vectors).sum(0)

    @property
    def drift(self) -> Array:
        """The part of u along the boundary, which is 0 at a design point."""
        return self.across(self.u)


class _Walk(NamedTuple):
    steps: Array
    base: _Tangent  # at the last point that was accepted
    u: Array  # the next to be tried
    damping: Array
    is_moving: Array
    hit: Array  # the last point in the event; NaN if there was none


@dataclasses.dataclass(frozen=True, kw_only=True)
class DesignPointSearch(WaveSearch):
    """Find the nearest point of each region of an event, by the HL-RF iteration from many starts.

    With n = ∇score / |∇score|, a step is u ← (n · u − score / |∇score|) n, damped where the boundary curves.
    Each wave starts away from the regions already known. The proposal that it leaves is that of the
    first-order reliability method: a normal beyond each design point. For `probability` only.

    Attributes:
        share: The most that it spends of what is left of the budget.
        widest: Starts are normal, with standard deviations from 1.5 to this.
        negligible: A region this many nats below the likeliest is dropped: e⁻¹² is below any tolerance.
        resolution: Design points closer than this are one, since a unit normal covers both.
        patience: It ends after as many fruitless walks as cost a 24th of the budget, within these limits.
        max_walks: In a wave. Fewer are sent where eight steps of each would cost a 24th of the budget, and
            none where those of one would cost a quarter.
        num_candidates: Scattered points for each walk. Half of the walks take those whose high score
            the known regions explain least.
        sweep_share: Before it ends, the last wave chooses among further points for this share of the budget.
            The score may lead to a small region only from near it, and a point costs less than a walk.
        max_sweep: The most of those points.
        max_steps: Of a walk. Most need under eight, and one that zigzags in a corner never ends.
        max_step: The longest step, as a nearly flat score would send a walk arbitrarily far.
        max_setback: A step that ends this much farther from the event is cut to a quarter.
        min_damping: The least share of a step along the boundary. A ball of radius r needs r / β.
        tolerance: A walk stops after a step this short, or on coming near a known design point.
        use_differences: Ignore the score's gradient. A score without one always gets forward differences.
        difference_step: Their step: short against a boundary's curvature, long against rounding.

    Examples:
        >>> import jax, isopt
        >>> search = isopt.fitting.DesignPointSearch()
        >>> result = isopt.probability(jax.random.key(0), lambda x: abs(x) - 5, init=0.0, method=search)
        >>> int(result.details["num_regions"])
        2

    References:
        Hasofer and Lind (1974), Exact and invariant second-moment code format.
        Rackwitz and Fiessler (1978), Structural reliability under combined random load sequences.
        Barzilai and Borwein (1988), Two-point step size gradient methods.
    """

    max_walks: int = 64
    num_candidates: int = 4
    sweep_share: float = 1 / 10
    max_sweep: int = 2048
    max_steps: int = 16
    max_step: float = 8.0
    max_setback: float = 1.0
    min_damping: float = 0.05
    tolerance: float = 0.1
    use_differences: bool = False
    difference_step: float = 0.02

    def _name(self) -> str:
        return "design points by differences" if self.use_differences else "design points"

    def _uses_gradient(self, problem: EventProblem) -> bool:
        return problem.score is not None and problem.score.has_gradient and not self.use_differences

    def _costs(self, problem: EventProblem) -> Costs:
        return Costs(self.num_candidates, 1 if self._uses_gradient(problem) else problem.dim + 1)

    def _num_walks(self, problem: EventProblem, total: int) -> int:
        costs = self._costs(problem)
        affordable = max(total // 24 // costs.typical, 4 * costs.typical <= total)
        in_memory = max(2**23 // (problem.dim * costs.step), 1)
        return power_of_two_within(min(self.max_walks, affordable, in_memory))

    def _sweep_size(self, problem: EventProblem, total: int) -> int:
        return min(int(self.sweep_share * total), self.max_sweep, 2**21 // problem.dim)

    def _wave(
        self, problem: EventProblem, known: Places, starts: Starts, count: int, max_steps: Array
    ) -> Wave:
        u, scores = starts
        end = self._walk(
            problem, known, starts.most_promising(known, count), jnp.minimum(max_steps, self.max_steps)
        )
        # A walk that ran out of steps still serves if it is near enough for a unit normal to cover the rest.
        has_arrived = (jnp.abs(end.base.gap) < 0.15) & ((end.base.drift**2).sum(0) < 0.5)
        has_arrived &= (end.base.normal * end.u).sum(0) > 0  # or else it is where the origin's ray leaves
        seen = jnp.hstack([u, end.hit])
        is_hit = jnp.concatenate([scores >= 0, ~jnp.isnan(end.hit[0])])
        return Wave(Places.of(end.u, has_arrived), Places.of(seen, is_hit), end.steps)

    def _scores_and_gradients(self, problem: EventProblem, u: Array) -> tuple[Array, Array]:
        if self._uses_gradient(problem):
            scores, pull_back = jax.vjp(problem.scores, u)
            return scores, pull_back(jnp.ones_like(scores))[0]
        dim, count = u.shape
        moves = self.difference_step * np.eye(dim, dim + 1, 1, dtype=u.dtype)
        scores = problem.scores((u[:, None] + moves[:, :, None]).reshape(dim, -1)).reshape(-1, count)
        return scores[0], finite_or((scores[1:] - scores[0]) / self.difference_step, 0)

    def _tangent(self, problem: EventProblem, u: Array) -> tuple[Array, _Tangent]:
        scores, gradients = self._scores_and_gradients(problem, u)
        largest = jnp.abs(gradients).max(0)  # divided out first, or the squares could overflow
        scaled = gradients / largest
        length = jnp.linalg.norm(scaled, axis=0)
        gap = scores / largest / length
        has_slope = jnp.isfinite(gap)
        return scores, _Tangent(u, jnp.where(has_slope, scaled / length, 0), jnp.where(has_slope, gap, FAR))

    def _walk(self, problem: EventProblem, known: Places, starts: Array, max_steps: Array) -> _Walk:
        def step(walk: _Walk) -> _Walk:
            last = walk.base
            scores, here = self._tangent(problem, walk.u)
            drift = here.drift

            # Barzilai and Borwein's step: the secant of the drift, along the last move.
            change = drift - last.drift
            secant = safe_divide((last.across(here.u - last.u) * change).sum(0), (change**2).sum(0))
            damping = jnp.where(secant > 0, secant.clip(self.min_damping, 1), walk.damping)
            ahead = here.u - jnp.clip(here.gap, -self.max_step, self.max_step) * here.normal - damping * drift

            # A step past a small region would hand the walk over to a larger one.
            is_accepted = (walk.steps == 0) | (here.gap > jnp.minimum(last.gap, 0) - self.max_setback)
            base = select(is_accepted, here, last)
            u = jnp.where(is_accepted, ahead, last.u + (here.u - last.u) / 4)

            squares = known.distances[:, None] ** 2 - 2 * matmul(known.points, u) + (u**2).sum(0)
            is_new = squares.min(0) > (self.resolution / 2) ** 2
            is_moving = (here.gap != FAR) & is_new & (here.gap**2 + (drift**2).sum(0) > self.tolerance**2)
            hit = jnp.where(scores >= 0, here.u, walk.hit)
            return _Walk(walk.steps + 1, base, u, damping, is_moving, hit)

        ones = jnp.ones(starts.shape[1])
        unknown = _Tangent(starts, jnp.zeros_like(starts), FAR * ones)
        start = _Walk(jnp.int32(0), unknown, starts, ones, ones > 0, jnp.full_like(starts, jnp.nan))
        return jax.lax.while_loop(lambda walk: (walk.steps < max_steps) & walk.is_moving.any(), step, start)
