"""After an ascent, the particles go on as Markov chains on the target."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core import scalars
from isopt._core.control import always, compiled, repeat_while
from isopt._core.progress import report
from isopt._core.pytrees import real_dtype
from isopt._core.scalars import Scalar
from isopt._sampling.annealed import Annealer, AnnealingOptions, Ascents, Effort, Tuning, shares_of
from isopt._sampling.hamiltonian import Particles
from isopt._sampling.overlap import logistic
from isopt._sampling.tally import Moments, Tally, kept_after, moments_of
from isopt._sampling.tempering import Rung
from isopt.fitting._density.problem import DensityProblem


@dataclasses.dataclass(frozen=True)
class ChainOptions(AnnealingOptions):
    """See `AnnealedRun`."""

    min_share: float = 0.25
    min_turnover: float = 2.0
    patience: int = 256
    late_gain: float = 0.2
    remoteness: float = 2.0
    num_kept: int = 16
    max_kept_numbers: int = 2**24

    def num_slots(self, width: int) -> int:
        """The moves whose draws are kept, if each draw has so many numbers."""
        return min(max(self.max_kept_numbers // (width * self.num_particles), 4), self.num_kept)


class Chains(NamedTuple):
    """Where the chains stand, and what they have seen."""

    rung: Rung
    tuning: Tuning
    tally: Tally
    kept: tuple[Array, ...]  # each (rows, chains): the points, and then the values of f if there is one
    length: Scalar
    divergent: Scalar  # the share of paths, summed over the moves
    beyond: Scalar  # likewise, the mean of (1 − largest weight that arrived / w)⁺
    overlap: Scalar  # likewise, each group's mean of the bridge's 1 − s
    effort: Effort

    @property
    def divergent_share(self) -> Scalar:
        return self.divergent / scalars.maximum(scalars.real(self.length), 1)

    def bias_share(self, remoteness: float) -> Scalar:
        """A bound on the bias from where paths diverge, in standard deviations.

        Paths seldom enter a region that is much stiffer than the bulk, so its mass exceeds their share. In
        funnels of 10 to 150 dimensions, it does so by about half the ratio of the two steps.
        """
        stiffness = self.tuning.bulk_step / self.tuning.step
        return self.divergent_share * scalars.maximum(stiffness / 2, remoteness)


class Round(NamedTuple):
    """The chains after a round of moves."""

    chains: Chains
    moments: Moments
    shortfall: Scalar  # the length that the tolerance needs, over the present one
    end: Scalar  # the length after the next round, or 0 if there is none


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Moves at β = 1, in rounds, until every mean is within the tolerance."""

    key: Array
    problem: DensityProblem
    annealer: Annealer
    ascents: Ascents
    options: ChainOptions

    def start(self, tuning: Tuning) -> Round:
        problem, options = self.problem, self.options
        width = problem.dim + (0 if problem.integrand.f is None else problem.output.size)
        slots = options.num_slots(width)
        zero = scalars.real(0)
        chains = Chains(
            rung=self.ascents.last,
            tuning=tuning,
            tally=_first_tally(problem, self.ascents.last.swarm),
            kept=(jax.device_put(np.zeros((width, options.num_particles), real_dtype())),) * slots,
            length=scalars.integer(0),
            divergent=zero,
            beyond=zero,
            overlap=scalars.real(np.zeros(options.num_groups)),
            effort=self.ascents.effort,
        )
        unknown = Moments(*scalars.real(np.zeros((len(Moments._fields), problem.output.size))))
        return Round(chains, unknown, zero, scalars.integer(options.num_kept))

    def run(self, first: Round, pauses: Callable[[Round], bool] = lambda _: False) -> Round:
        return repeat_while(lambda last: not pauses(last) and last.end > 0, self._next_round, first)

    def _can_move(self, chains: Chains) -> Scalar:
        is_futile = (self.ascents.effort.num_invalid > 0) | (self.ascents.log_sums.max() == -np.inf)
        return (chains.length == 0) | (self.annealer.can_afford(chains.tuning, chains.effort) & ~is_futile)

    def _move(self, chains: Chains) -> Chains:
        ascents, options = self.ascents, self.options
        swarm, outcome, effort = self.annealer.move(self.key, chains.rung, chains.tuning, chains.effort)
        tilt = scalars.maximum(scalars.read(swarm.tilt), -1e30).reshape(options.num_groups, -1)
        unmet = 1 - scalars.exp(scalars.minimum(ascents.reach - tilt, 0))
        tally, rows = _observe(self.problem, chains.tally, swarm)
        return Chains(
            rung=chains.rung._replace(swarm=swarm, visits=chains.rung.visits + 1),
            tuning=self.annealer.tuned(chains.tuning, chains.rung, outcome, options.late_gain),
            tally=tally,
            kept=kept_after(chains.kept, rows, chains.length),
            length=chains.length + 1,
            divergent=chains.divergent + outcome.divergent,
            beyond=chains.beyond + (shares_of(ascents.last.log_z) * unmet.mean(1)).sum(),
            overlap=chains.overlap + logistic(ascents.last.level - tilt).mean(1),
            effort=effort,
        )

    def _allowed_share(self, chains: Chains) -> Scalar:
        """The error to aim at, as a share of the sd. It leaves room for the bias, unless that leaves none."""
        options = self.options
        bias = chains.bias_share(options.remoteness)
        room = scalars.maximum(self.problem.tol**2 - bias**2, bias**2 / 4)
        return scalars.minimum(room, 1 / (2 * options.min_turnover * options.num_particles)) ** 0.5

    def _next_round(self, last: Round) -> Round:
        def is_due(chains: Chains) -> Scalar:
            return (chains.length < last.end) & self._can_move(chains)

        chains = repeat_while(is_due, self._move, last.chains)
        moments = moments_of(chains.tally, self.ascents.last.log_z, scalars.real(chains.length))
        moments = scalars.read(moments)
        worst = moments.error_share.max(initial=0)
        report(self.problem.progress, "sampling", chains.effort.spent, worst)
        shortfall = scalars.real(scalars.divide(worst, self._allowed_share(chains)) ** 2)
        is_stuck = (chains.length >= self.options.patience) & (worst**2 * self.options.num_particles > 1)
        goes_on = (shortfall > 1) & self._can_move(chains) & ~is_stuck
        growth = scalars.where(goes_on, scalars.clip(0.9 * shortfall, 1.1, 2), 0)
        return Round(chains, moments, shortfall, scalars.integer(growth * chains.length + goes_on))


def values_in(problem: DensityProblem, rows: Array) -> Array:
    return rows[..., rows.shape[-2] - problem.output.size :, :]


def _rows(problem: DensityProblem, swarm: Particles) -> Array:
    x = swarm.points if problem.box is None else problem.box.constrain(swarm.points)[0]
    f = problem.integrand.f
    return x if f is None else jnp.vstack([x, f(x)])


@compiled(is_trivial=always)
def _first_tally(problem: DensityProblem, swarm: Particles) -> Tally:
    return Tally.around(values_in(problem, _rows(problem, swarm)))


@compiled(is_brief=always)
def _observe(problem: DensityProblem, tally: Tally, swarm: Particles) -> tuple[Tally, Array]:
    rows = _rows(problem, swarm)
    return tally.add(values_in(problem, rows), swarm.tilt > -jnp.inf), rows
