"""Search for design points, in waves of walks from scattered starts."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.control import compiled, when
from isopt._core.keys import subkey
from isopt._core.pytrees import finite_or, matmul, safe_divide, select
from isopt._core.report import FitReport, Info
from isopt._core.scalars import Scalar
from isopt._sampling.sobol import Sobol
from isopt.fitting._rare.defence import Defence, as_patches, first_order
from isopt.fitting._rare.problem import EventProblem, as_event
from isopt.fitting._rare.regions import FAR, Places, Regions
from isopt.fitting._stage import Budget, Problem, State
from isopt.proposals._base import normal_quantile

_MAX_COMPARED = 128  # points that another's score is ranked among


class Starts(NamedTuple):
    """Scattered points, from which a wave chooses."""

    u: Array
    scores: Array  # NaN where it was not evaluated


class Wave(NamedTuple):
    """What one wave of walks found."""

    design_points: Places
    hits: Places  # other points that it saw in the event
    steps: Array


class Costs(NamedTuple):
    """The evaluations of one walk."""

    start: int
    step: int

    @property
    def typical(self) -> int:
        return self.start + 8 * self.step


class _Search(NamedTuple):
    regions: Regions
    spent: Array
    waves: Array
    fruitless: Array  # walks since the last find
    goes_on: Array


def power_of_two_within(count: int) -> int:
    return count and 1 << (count.bit_length() - 1)


def _is_brief(stage: object, key: Array, problem: EventProblem, *_: object) -> bool:
    return problem.is_cheap


def _is_trivial(stage: object, key: Array, problem: EventProblem, *_: object) -> bool:
    return problem.score is not None and problem.dim * problem.score.program.work < 2000


@dataclasses.dataclass(frozen=True, kw_only=True)
class WaveSearch:
    """The driver: waves follow each other until they find nothing that matters."""

    share: float = 0.5
    widest: float = 4.0
    negligible: float = 12.0
    resolution: float = 1.0
    patience: tuple[int, int] = (4, 256)

    def _name(self) -> str:
        raise NotImplementedError

    def _costs(self, problem: EventProblem) -> Costs:
        raise NotImplementedError

    def _num_walks(self, problem: EventProblem, total: int) -> int:
        """In each wave. 0 if the search would cost too much, or is of no use."""
        raise NotImplementedError

    def _sweep_size(self, problem: EventProblem, total: int) -> int:
        """The further starts that a wave chooses from if it would be the last."""
        return 0

    def _wave(
        self, problem: EventProblem, known: Places, starts: Starts, count: int, max_steps: Array
    ) -> Wave:
        raise NotImplementedError

    def __call__(
        self, key: Array, problem: Problem, state: State, budget: Budget
    ) -> tuple[State, Info | FitReport]:
        problem = as_event(problem, self)
        count = self._num_walks(problem, budget.total)
        if not count:
            return state, FitReport()
        problem._show("finding regions", budget)
        known = Regions.known(problem, state)
        patience = int(np.clip(budget.total // 24 // self._costs(problem).typical, *self.patience))
        sweep = self._sweep_size(problem, budget.total)
        funds = budget.share(self.share).left
        regions, spent, findings = self._search(key, problem, known, funds, count, patience, sweep)
        first = first_order(regions, problem.bulk)
        defence = Defence()
        proposal = defence.around(
            first.half_spaces, first.anchors, first.strays, defence.shares(is_final=True)
        )
        state = state.replace(proposal=as_patches(proposal)).note(regions=regions, mixture=first.half_spaces)
        return state, Info(self._name(), spent, findings)

    @compiled("self", "count", "patience", "sweep", is_brief=_is_brief, is_trivial=_is_trivial)
    def _search(
        self,
        key: Array,
        problem: EventProblem,
        known: Regions,
        funds: Scalar,
        count: int,
        patience: int,
        sweep: int,
    ) -> tuple[Regions, Array, dict[str, Array]]:
        costs = self._costs(problem)
        start_cost = float(count * costs.start)
        step_cost = float(count * costs.step)
        if sweep:
            patience = max(patience, count + 1)  # so that only a fruitless wave is followed by a sweep
        max_waves = 5 + (3 * problem.max_regions + patience) // count

        def can_afford_wave(spent: Array) -> Array:
            return spent + start_cost + 3 * step_cost <= funds

        def add_wave(search: _Search) -> _Search:
            before = search.regions.design_points
            is_last = search.fruitless + count >= patience
            sweeps = is_last & before.is_used[0] & can_afford_wave(search.spent + sweep)
            u = self._scattered(subkey(key, search.waves), before, count * costs.start + sweep)
            starts = _scored(problem, u, sweep, sweeps)
            spent = search.spent + start_cost + sweeps * float(sweep)
            wave = self._wave(problem, before, starts, count, (funds - spent) // step_cost)
            spent += wave.steps * step_cost
            regions = self._merged(search.regions, wave)
            has_grown = _has_grown(before, regions.design_points)
            # If the budget cuts a fruitful search short, its last finds stand for those that it never made.
            is_cut = has_grown & ~can_afford_wave(spent) & (search.waves > 0)
            room = len(regions.surplus.distances)
            last_finds = wave.design_points.joined(Places.empty(room, problem.dim)).part(np.s_[:room])
            regions = select(is_cut, Regions(before, last_finds, regions.strays), regions)
            fruitless = jnp.where(has_grown, 0, search.fruitless + count)
            goes_on = (fruitless < patience) & can_afford_wave(spent) & (search.waves + 1 < max_waves)
            return _Search(regions, spent, search.waves + 1, fruitless, goes_on)

        start = _Search(known, jnp.zeros(()), jnp.int32(0), jnp.int32(0), can_afford_wave(jnp.zeros(())))
        end = jax.lax.while_loop(lambda search: search.goes_on, add_wave, start)
        findings = {"regions": end.regions.design_points.is_used.sum(), "waves": end.waves}
        return end.regions, end.spent, findings

    def _scattered(self, key: Array, known: Places, count: int) -> Array:
        """Normal points of widths from 1.5 to `widest`, moved out of the regions already known."""
        unit = Sobol.of(key, known.points.shape[1] + 1).points(0, count)
        u = normal_quantile(unit[1:]) * (1.5 + (self.widest - 1.5) * unit[0])

        def project_out(index: Array, u: Array) -> Array:
            """Leave no point more than 0.3 of the way to this design point."""
            distance = known.distances[index]
            direction = safe_divide(known.points[index], distance)
            return u - direction[:, None] * jnp.maximum(matmul(direction, u) - 0.3 * distance, 0)

        u = jax.lax.fori_loop(0, known.is_used.sum(), project_out, u)
        return u + 0.1 * (unit[1:] - 0.5)  # or two regions would tie

    def _merged(self, known: Regions, wave: Wave) -> Regions:
        capacity = len(known.design_points.distances)
        distinct = self._distinct(known.design_points.joined(known.surplus, wave.design_points))
        design_points = distinct.part(np.s_[:capacity])
        surplus = distinct.part(np.s_[capacity : capacity + len(known.surplus.distances)])
        hits = known.strays.joined(wave.hits)
        is_stray = design_points.margin(hits.points.T) < -self.resolution / 2
        strays = hits._replace(distances=jnp.where(is_stray, hits.distances, FAR))
        return Regions(design_points, surplus, strays.nearest(len(known.strays.distances)))

    def _distinct(self, places: Places) -> Places:
        """Nearest first, without those that are negligible or close to a nearer one."""
        points, distances = places.part(jnp.argsort(places.distances))
        index = np.arange(len(distances))

        def drop_neighbours(nearer: Array, is_kept: Array) -> Array:
            is_close = ((points - points[nearer]) ** 2).sum(1) < self.resolution**2
            return is_kept & ~(is_kept[nearer] & is_close & (index > nearer))

        matters = (distances < FAR) & (distances**2 < distances[0] ** 2 + 2 * self.negligible)
        is_kept = jax.lax.fori_loop(0, matters.sum(), drop_neighbours, matters)
        distances = jnp.where(is_kept, distances, FAR)
        return Places(points, distances).part(jnp.argsort(distances))


def _scored(problem: EventProblem, u: Array, sweep: int, sweeps: Array) -> Starts:
    """The last `sweep` points are evaluated only if the wave `sweeps`."""
    scores = problem.scores(u[:, : u.shape[1] - sweep])
    if sweep:
        further = when(sweeps, lambda: problem.scores(u[:, -sweep:]), jnp.full(sweep, jnp.nan, scores.dtype))
        scores = jnp.concatenate([scores, further])
    return Starts(u, scores)


def _has_grown(before: Places, after: Places) -> Array:
    """Whether a new region added 0.01% to the probability, or better points in old ones added 5%."""
    top = after.log_masses[0]
    old, new = jnp.exp(jnp.stack([before.log_masses, after.log_masses]) - top).sum(1)
    has_more = after.is_used.sum() > before.is_used.sum()
    return new > old * jnp.where(has_more, 1.0001, 1.05)


def _surprise(scores: Array, margins: Array) -> Array:
    """For each point, how many others lie nearer to the known regions and yet score lower.

    A high score next to a known region leads only there. Ranks ignore how the score is scaled.
    """
    scores = jnp.minimum(scores, 0)
    others = np.s_[:_MAX_COMPARED]
    return ((scores[others] < scores[:, None]) & (margins[others] >= margins[:, None])).sum(1)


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
        is_blind = np.arange(len(scores)) < count // 2  # these go whatever their score
        merit = jnp.where(is_blind, len(scores) + 1, _surprise(scores, known.margin(u)))
        chosen = jax.lax.top_k(merit.astype(jnp.float32), count)[1]
        end = self._walk(problem, known, u[:, chosen], jnp.minimum(max_steps, self.max_steps))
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
