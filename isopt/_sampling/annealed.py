"""Sequential Monte Carlo from a proposal to its target, by Hamiltonian moves.

A pilot tunes the moves and the temperatures. Both are then frozen, which makes each group's Ẑ unbiased
(Del Moral, Doucet and Jasra, 2006).
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from isopt._core import clock, scalars
from isopt._core.control import repeat_while, when
from isopt._core.keys import subkey
from isopt._core.progress import report
from isopt._core.scalars import Scalar
from isopt._sampling.hamiltonian import Bridge, Outcome, Particles, Stride, move
from isopt._sampling.overlap import Overlap
from isopt._sampling.tempering import Rung, climb, next_beta
from isopt._weights.estimators import no_hit_error

_QUARTER_TURN = math.pi / 2  # takes a normal draw to an independent one


@dataclasses.dataclass(frozen=True)
class AnnealingOptions:
    """See `AnnealedRun`."""

    num_groups: int = 64
    group_size: int = 8
    max_steps: int = 64
    jitter: float = 0.6
    acceptance: float = 0.8
    concordance: float = 0.3
    divergent_share: float = 0.15
    pilot_kept: float = 0.9
    pilot_moves: int = 16
    max_pilot_temperatures: int = 256
    max_temperatures: int = 2048
    even_share: float = 0.7

    @property
    def num_particles(self) -> int:
        return self.num_groups * self.group_size


class Effort(NamedTuple):
    spent: Scalar
    num_invalid: Scalar


class Tuning(NamedTuple):
    """What the pilot finds."""

    step: Scalar
    length: Scalar  # of a path
    betas: Scalar  # equally far apart in Λ = ∫ sd_β(V) dβ, and padded with ones
    lingered: Scalar  # moves at β = 1
    bulk_step: Scalar  # the step on arrival there, before divergences cut it

    def beta_at(self, fraction: Scalar) -> Scalar:
        """The β at this fraction of Λ."""
        beta = scalars.interp(fraction * (self.betas < 1).sum(), np.arange(len(self.betas)), self.betas)
        return scalars.real(scalars.where(fraction < 1, beta, 1))


class Ascents(NamedTuple):
    """The ascents so far that had this many temperatures."""

    last: Rung
    log_sums: Scalar  # of each group's Ẑ, less the level
    count: Scalar
    temperatures: Scalar
    reach: Scalar  # the highest tilt that arrived
    overlap: Overlap  # of the draws that any ascent started from, with the level as log c
    effort: Effort
    is_done: Scalar

    @property
    def log_z(self) -> Scalar:
        return self.last.level + _log_mean(self.log_sums) - scalars.log(scalars.real(self.count))

    @property
    def log_z_stderr(self) -> Scalar:
        relative_variance = scalars.maximum(scalars.divide(1, effective_share(self.log_sums)) - 1, 0)
        # A region of no weight that no particle started in, as beyond an edge, leaves no scatter.
        unseen = no_hit_error(scalars.real(self.count) * self.last.swarm.tilt.size)
        return (relative_variance / (len(self.log_sums) - 1) + unseen**2) ** 0.5


def _log_mean(logs: Scalar) -> Scalar:
    highest = scalars.maximum(logs.max(), -1e30)
    return highest + scalars.log(scalars.exp(logs - highest).mean())


def shares_of(log_weights: Scalar) -> Scalar:
    """Weights that sum to 1, unless all are 0."""
    log_weights = scalars.read(log_weights)
    relative = scalars.exp(log_weights - scalars.maximum(log_weights.max(), -1e30))
    return relative / scalars.maximum(relative.sum(), 1)


def effective_share(log_weights: Scalar) -> Scalar:
    """mean(w)² / mean(w²), or 0 without any weight."""
    shares = shares_of(log_weights)
    return shares.sum() / scalars.maximum(len(shares) * (shares**2).sum(), 1)


@dataclasses.dataclass(frozen=True)
class Annealer:
    """The steps of one annealed run. Outside `jit` their loops run in Python, around one compiled move."""

    bridge: Bridge
    options: AnnealingOptions
    tol: Scalar
    limit: Scalar  # on the evaluations
    progress: bool
    is_brief: bool

    @property
    def _max_steps(self) -> int:
        return self.options.max_steps if self.bridge.target.has_gradient else 1

    def _stride(self, tuning: Tuning, rung: Rung) -> Stride:
        num_steps = scalars.clip(-(-tuning.length // tuning.step), 1, self._max_steps)
        # Only a fresh draw can change a mixture's component, so every other move is one.
        has_choice = len(rung.swarm.noise) > len(rung.swarm.points)
        is_fresh = (rung.beta == 0) | (has_choice & (rung.visits % 2 == 0))
        step = scalars.minimum(tuning.step, tuning.length / num_steps)
        num_steps = scalars.where(is_fresh, 0, num_steps)
        return Stride(scalars.real(step), scalars.integer(num_steps), scalars.real(self.options.jitter))

    def can_afford(self, tuning: Tuning, effort: Effort, moves: Scalar = 1) -> Scalar:
        """Whether time and budget allow so many moves, and after them the few that end a run in haste."""
        steps = scalars.minimum(tuning.length / tuning.step + 1, self._max_steps)
        cost = (moves * steps + 5) * self.options.num_particles
        return scalars.flag(not clock.is_late()) & (effort.spent + cost <= self.limit)

    def move(
        self, key: Array, rung: Rung, tuning: Tuning, effort: Effort
    ) -> tuple[Particles, Outcome, Effort]:
        """One move. It has a single step if no more can be afforded."""
        stride = self._stride(tuning, rung)
        most = scalars.where(self.can_afford(tuning, effort), self._max_steps, 1)
        stride = stride._replace(num_steps=scalars.integer(scalars.minimum(stride.num_steps, most)))
        visits = scalars.integer(rung.visits)
        swarm, outcome = move(key, visits, self.bridge, rung.beta, rung.swarm, stride, brief=self.is_brief)
        outcome = scalars.read(outcome)
        spent = effort.spent + scalars.maximum(stride.num_steps, 1) * self.options.num_particles
        return swarm, outcome, Effort(scalars.real(spent), effort.num_invalid + outcome.num_invalid)

    def tuned(self, tuning: Tuning, rung: Rung, outcome: Outcome, gain: Scalar = 1.0) -> Tuning:
        """After a move from this rung: one step of Robbins–Monro on the logs of the step and the length."""
        options = self.options
        gain = gain * (self._stride(tuning, rung).num_steps > 0)  # a fresh draw says nothing of paths
        has_arrived = rung.beta >= 1
        wanted = options.acceptance if self.bridge.target.has_gradient else 0.3
        change = 1.5 * (outcome.acceptance - wanted)
        # Paths diverge where the step is too long for the density, and the mass there goes unvisited.
        tolerable = scalars.maximum(options.divergent_share * self.tol, 0.2 / options.num_particles)
        caution = scalars.maximum(0.1 * (1 - outcome.divergent / tolerable), -0.5)
        change = scalars.where(has_arrived, scalars.minimum(change, caution), change)
        step = scalars.clip(tuning.step * scalars.exp(gain * change), 1e-4, _QUARTER_TURN)
        growth = scalars.exp(gain * has_arrived * (outcome.concordance - options.concordance))
        length = scalars.minimum(tuning.length * growth, step * self._max_steps)
        length = scalars.maximum(length, _QUARTER_TURN)
        bulk_step = scalars.where(has_arrived, tuning.bulk_step, step)
        step, length, bulk_step = map(scalars.real, (step, length, bulk_step))
        return tuning._replace(step=step, length=length, bulk_step=bulk_step)

    def pilot(self, key: Array, effort: Effort) -> tuple[Rung, Tuning, Effort]:
        """An ascent that adapts as it goes, and then lingers at β = 1."""
        options = self.options
        places = np.arange(options.max_pilot_temperatures + 1)

        def visit(
            rung: Rung, memory: tuple[Tuning, Effort]
        ) -> tuple[Particles, Scalar, tuple[Tuning, Effort]]:
            tuning, effort = memory
            report(self.progress, "tuning", effort.spent)
            swarm, outcome, effort = self.move(subkey(key, 0), rung, tuning, effort)
            has_arrived = rung.beta >= 1
            tuning = self.tuned(tuning, rung, outcome)
            adapts = ~has_arrived & (rung.visits + 1 < places[-1]) & self.can_afford(tuning, effort)
            beta = when(adapts, lambda: next_beta(rung.beta, swarm.tilt, options.pilot_kept), scalars.real(1))
            betas = scalars.where(places == rung.visits + 1, beta, tuning.betas)
            return swarm, beta, (tuning._replace(betas=betas, lingered=tuning.lingered + has_arrived), effort)

        def goes_on(rung: Rung, memory: tuple[Tuning, Effort]) -> Scalar:
            tuning, effort = memory
            return (rung.beta < 1) | (
                (tuning.lingered < options.pilot_moves) & self.can_afford(tuning, effort)
            )

        one = scalars.real(1)
        first = Tuning(one, scalars.real(_QUARTER_TURN), scalars.real(places > 0), scalars.integer(0), one)
        start = Rung.first(Particles.unborn(self.bridge.proposal, options.num_particles), options.num_groups)
        end, (tuning, effort) = climb(subkey(key, 1), start, (first, effort), visit, goes_on)
        return end, tuning, effort

    def _ascend(
        self, key: Array, start: Rung, tuning: Tuning, temperatures: Scalar, so_far: Ascents
    ) -> tuple[Rung, tuple[Overlap, Effort]]:
        """One ascent with frozen tuning. If time or budget ends, it leaps to β = 1, still unbiased."""

        def visit(
            rung: Rung, memory: tuple[Overlap, Effort]
        ) -> tuple[Particles, Scalar, tuple[Overlap, Effort]]:
            overlap, effort = memory
            report(self.progress, "annealing", effort.spent)
            swarm, _, effort = self.move(subkey(key, 0), rung, tuning, effort)
            overlap = overlap.add(scalars.read(swarm.tilt) - rung.level, counts=rung.beta == 0)
            beta = tuning.beta_at((rung.visits + 1) / temperatures)
            beta = scalars.real(scalars.where(self.can_afford(tuning, effort), beta, 1))
            return swarm, beta, (overlap, effort)

        memory = so_far.overlap, so_far.effort
        return climb(subkey(key, 1), start, memory, visit, lambda rung, _: rung.beta < 1)

    def ascents(self, key: Array, pilot: Rung, tuning: Tuning, effort: Effort, log_z_tol: Scalar) -> Ascents:
        """Ascend until log Z is within its tolerance, on at most half of the budget that is left.

        If a first ascent leaves the groups' weights uneven, it is dropped for one of twice the temperatures.
        """
        options = self.options
        level = _log_mean(scalars.read(pilot.log_z))
        level = scalars.where(scalars.isfinite(level), level, 0)
        start = Rung.first(pilot.swarm, options.num_groups, level)
        reserve = (self.limit - effort.spent) / 2
        nothing = scalars.real(np.full(options.num_groups, -np.inf))

        def once_more(loop: tuple[Scalar, Ascents, Scalar]) -> tuple[Scalar, Ascents, Scalar]:
            index, so_far, temperatures = loop
            end, (overlap, effort) = self._ascend(subkey(key, index), start, tuning, temperatures, so_far)
            is_first = temperatures != so_far.temperatures
            log_sums = scalars.logaddexp(scalars.where(is_first, nothing, so_far.log_sums), end.log_z)
            count = scalars.integer(scalars.where(is_first, 1, so_far.count + 1))
            reach = scalars.maximum(
                scalars.where(is_first, -np.inf, so_far.reach), scalars.read(end.swarm.tilt).max()
            )
            now = Ascents(end, log_sums, count, temperatures, reach, overlap, effort, so_far.is_done)
            was_cut = (end.visits < temperatures) & (index > 0)
            now = when(was_cut, lambda: so_far._replace(effort=effort), now)

            def fits(temperatures: Scalar) -> Scalar:
                return self.can_afford(tuning, effort._replace(spent=effort.spent + reserve), temperatures)

            is_uneven = is_first & (effective_share(log_sums) < options.even_share)
            doubles = is_uneven & (2 * temperatures <= options.max_temperatures) & fits(2 * temperatures)
            repeats = (now.log_z_stderr > log_z_tol) & fits(temperatures)
            is_futile = was_cut | (effort.num_invalid > 0) | (log_sums.max() == -np.inf)
            now = now._replace(is_done=is_futile | ~(doubles | repeats))
            return index + 1, now, scalars.integer(scalars.where(doubles, 2, 1) * temperatures)

        # Each of the pilot's steps has a length of √(−log kept), and about Λ² temperatures keep weights even.
        length = ((tuning.betas < 1).sum() - 0.5) * math.sqrt(-math.log(options.pilot_kept))
        temperatures = scalars.integer(scalars.minimum(2 * length**2 + 6, options.max_temperatures))
        zero = scalars.integer(0)
        blank = Ascents(start, nothing, zero, zero, nothing[0], Overlap.empty(), effort, scalars.flag(False))
        return repeat_while(
            lambda loop: ~loop[1].is_done, once_more, (scalars.integer(0), blank, temperatures)
        )[1]
