"""End a fit with an annealed run: an ascent from the proposal, and chains that go on after it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core import scalars
from isopt._core.control import always, compiled, repeat_while
from isopt._core.keys import subkey
from isopt._core.progress import report
from isopt._core.pytrees import real_dtype
from isopt._core.report import FitReport, Info
from isopt._core.scalars import Scalar
from isopt._sampling.annealed import (
    Annealer,
    AnnealingOptions,
    Ascents,
    Effort,
    Tuning,
    effective_share,
    shares_of,
)
from isopt._sampling.hamiltonian import Bridge, Particles
from isopt._sampling.overlap import logistic
from isopt._sampling.tally import Moments, Tally, kept_after, moments_of
from isopt.fitting._density.annealed_result import Chains, Evidence, conclude, values_in
from isopt.fitting._density.problem import DensityProblem
from isopt.fitting._stage import Budget, Problem, State
from isopt.proposals._base import Proposal


@dataclasses.dataclass(frozen=True)
class AnnealedRun(AnnealingOptions):
    """Anneal particles from the proposal to the target, and average over their further moves.

    The moves are Hamiltonian, in the normal noise behind the proposal. A pilot tunes their step and length,
    and places the temperatures. Independent groups of particles give every error. A gradient counts as one
    evaluation. For `fit` and `estimate`, as the last stage; `posterior` always ends with it.

    Attributes:
        num_groups: The replicates. Particles are resampled only within their group.
        group_size: The particles in each.
        max_steps: Leapfrog steps in one move.
        jitter: Each particle's step lies within this share of the mean, so that no path is periodic, and
            some are short enough to leave a stiff region.
        acceptance: The share of moves that the step is tuned to have accepted.
        concordance: Paths grow until Kendall's τ between their two ends is this in every coordinate.
        divergent_share: The step is shortened until this share of `tol` of the paths diverges.
        pilot_kept: The share of effective particles that each of the pilot's temperatures keeps.
        pilot_moves: The pilot's moves at β = 1.
        max_pilot_temperatures: The pilot leaps to β = 1 after so many.
        max_temperatures: In one ascent.
        even_share: The temperatures are doubled until this share of the groups is effective.
        min_share: With a smaller share in the end, the groups give no error bar.
        min_turnover: The effective draws that each chain must yield, or it may not have left its start.
        patience: Chains that yield under one effective draw each in so many moves are given up.
        late_gain: After the ascent the tuning goes on at this share of the pilot's pace, since chains find
            stiff regions late. All chains share it, so one chain's own effect on its moves is slight.
        remoteness: Divergent paths bound the mass that no move reaches. It is taken to lie at least so
            many standard deviations from the mean.
        num_kept: The moves whose draws are kept, for quantiles and derivatives.
        max_kept_numbers: Fewer are kept where they would hold more numbers than this, but at least four.

    References:
        Neal (2001), Annealed importance sampling.
        Hoffman et al. (2019), NeuTra-lizing bad geometry in Hamiltonian Monte Carlo using neural transport.
    """

    min_share: float = 0.25
    min_turnover: float = 2.0
    patience: int = 256
    late_gain: float = 0.2
    remoteness: float = 2.0
    num_kept: int = 16
    max_kept_numbers: int = 2**24

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, FitReport]:
        problem = problem._as(DensityProblem, self, "fit and estimate")
        self._check(state.proposal, budget)
        # A fit that has failed is only looked at, in as few moves as there can be.
        limit = scalars.real(scalars.where(state.status != 0, 0, budget.total))
        bridge = Bridge(state.proposal, problem.target)
        annealer = Annealer(bridge, self, problem.tol, limit, problem.progress, problem.target.is_cheap)
        pilot, tuning, tuned = annealer.pilot(subkey(key, 0), Effort(budget.spent, scalars.real(0)))
        log_z_tol = problem.log_z_slack * problem.tol
        ascents = annealer.ascents(subkey(key, 1), pilot, tuning, tuned, log_z_tol)
        chains, moments = self._linger(subkey(key, 2), problem, annealer, tuning, ascents)
        proposal = problem._to_user(state.proposal)
        evidence = Evidence.of(ascents, chains, log_z_tol)
        run = conclude(key, problem, proposal, evidence, chains, moments, self)

        share = effective_share(ascents.log_sums)
        rows = (
            Info("tuning", tuned.spent - budget.spent, {"step": tuning.step, "path": tuning.length}),
            Info(
                "ascent",
                ascents.effort.spent - tuned.spent,
                {"temperatures": ascents.temperatures, "effective share": share},
                ascents.count,
            ),
            Info(
                "moves",
                chains.effort.spent - ascents.effort.spent,
                {"length": chains.length, "step": chains.tuning.step, "divergent": chains.divergent_share},
            ),
        )
        return state.replace(is_done=True).note(run=run), FitReport() + FitReport(rows)

    def _check(self, proposal: Proposal, budget: Budget) -> None:
        if proposal.unit_dim is None:
            raise TypeError(
                "An annealed run moves the noise behind a proposal, so it needs one with from_unit."
            )
        if self.num_groups < 2 or self.num_particles % 2:
            raise ValueError("An annealed run needs at least two groups, and an even number of particles.")
        if budget.total < (least := 16 * self.num_particles):
            raise ValueError(
                f"max_evaluations={budget.total:,} is too small to anneal. Allow at least {least:,}."
            )

    def _allowed_share(self, tol: Scalar, chains: Chains) -> Scalar:
        """The error to aim at, as a share of the sd. It leaves room for the bias, unless that leaves none."""
        bias = chains.bias_share(self.remoteness)
        room = scalars.maximum(tol**2 - bias**2, bias**2 / 4)
        return scalars.minimum(room, 1 / (2 * self.min_turnover * self.num_particles)) ** 0.5

    def _linger(
        self, key: Array, problem: DensityProblem, annealer: Annealer, tuning: Tuning, ascents: Ascents
    ) -> tuple[Chains, Moments]:
        """Go on moving at β = 1, in rounds, until every mean is within the tolerance."""
        is_futile = (ascents.effort.num_invalid > 0) | (ascents.log_sums.max() == -np.inf)

        shares = shares_of(ascents.last.log_z).repeat(self.group_size) / self.group_size

        def can_move(chains: Chains) -> Scalar:
            return (chains.length == 0) | (annealer.can_afford(chains.tuning, chains.effort) & ~is_futile)

        def move_once(chains: Chains) -> Chains:
            swarm, outcome, effort = annealer.move(key, chains.rung, chains.tuning, chains.effort)
            tilt = scalars.maximum(scalars.read(swarm.tilt), -1e30)
            unmet = 1 - scalars.exp(scalars.minimum(ascents.reach - tilt, 0))
            overlap = logistic(ascents.last.level - tilt).reshape(self.num_groups, -1).mean(1)
            tally, rows = _observe(problem, chains.tally, swarm)
            return Chains(
                rung=chains.rung._replace(swarm=swarm, visits=chains.rung.visits + 1),
                tuning=annealer.tuned(chains.tuning, chains.rung, outcome, self.late_gain),
                tally=tally,
                kept=kept_after(chains.kept, rows, chains.length),
                length=chains.length + 1,
                divergent=chains.divergent + outcome.divergent,
                beyond=chains.beyond + (shares * unmet).sum(),
                overlap=chains.overlap + overlap,
                effort=effort,
            )

        def run_round(loop: tuple[Chains, Moments, Scalar]) -> tuple[Chains, Moments, Scalar]:
            chains, _, end = loop
            chains = repeat_while(lambda chains: (chains.length < end) & can_move(chains), move_once, chains)
            moments = scalars.read(moments_of(chains.tally, ascents.last.log_z, scalars.real(chains.length)))
            worst = moments.error_share.max(initial=0)
            report(problem.progress, "sampling", chains.effort.spent, worst)
            shortfall = scalars.divide(worst, self._allowed_share(problem.tol, chains)) ** 2
            is_stuck = (chains.length >= self.patience) & (worst**2 * self.num_particles > 1)
            goes_on = (shortfall > 1) & can_move(chains) & ~is_stuck
            growth = scalars.where(goes_on, scalars.clip(0.9 * shortfall, 1.1, 2), 0)
            return chains, moments, scalars.integer(growth * chains.length + goes_on)

        width = problem.dim + (0 if problem.integrand.f is None else problem.output.size)
        slots = min(max(self.max_kept_numbers // (width * self.num_particles), 4), self.num_kept)
        kept = jax.device_put(np.zeros((slots, width, self.num_particles), real_dtype()))
        tally = _first_tally(problem, ascents.last.swarm)
        zero = scalars.real(0)
        chains = Chains(
            rung=ascents.last,
            tuning=tuning,
            tally=tally,
            kept=kept,
            length=scalars.integer(0),
            divergent=zero,
            beyond=zero,
            overlap=scalars.real(np.zeros(self.num_groups)),
            effort=ascents.effort,
        )
        unknown = Moments(*scalars.real(np.zeros((len(Moments._fields), problem.output.size))))
        first = chains, unknown, scalars.integer(self.num_kept)
        return repeat_while(lambda loop: loop[2] > 0, run_round, first)[:2]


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
