"""Waves of scattered starts, and the regions that walks from them find. A subclass gives the walk."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.control import compiled, when
from isopt._core.keys import subkey
from isopt._core.pytrees import matmul, safe_divide, select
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

    def most_promising(self, known: Places, count: int) -> Array:
        """Half are taken blindly, and half for a high score that the known regions do not explain."""
        is_blind = np.arange(len(self.scores)) < count // 2
        merit = jnp.where(is_blind, len(self.scores) + 1, _surprise(self.scores, known.margin(self.u)))
        return self.u[:, jax.lax.top_k(merit.astype(jnp.float32), count)[1]]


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
        """Of a whole walk. Most need under eight steps."""
        return self.start + 8 * self.step


class _Search(NamedTuple):
    regions: Regions
    spent: Array
    waves: Array
    fruitless: Array  # walks since the last find
    goes_on: Array


def _is_brief(stage: object, key: Array, problem: EventProblem, *_: object) -> bool:
    return problem.is_cheap


def _is_trivial(stage: object, key: Array, problem: EventProblem, *_: object) -> bool:
    return problem.score is not None and problem.dim * problem.score.program.work < 2000


@dataclasses.dataclass(frozen=True, kw_only=True)
class WaveSearch:
    """A search in which waves of walks follow each other, until they find nothing that matters.

    `DesignPointSearch` gives the reason for each field.
    """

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
