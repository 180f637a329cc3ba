"""End a fit with an annealed run: an ascent from the proposal, and chains that go on after it."""

import dataclasses

from jax import Array

from isopt._core import scalars
from isopt._core.keys import subkey
from isopt._core.report import FitReport
from isopt._sampling.annealed import Effort
from isopt.fitting._density.annealed_result import Evidence, conclude
from isopt.fitting._density.attempt import Tuned
from isopt.fitting._density.chains import ChainOptions
from isopt.fitting._density.problem import DensityProblem
from isopt.fitting._density.refit import TransportRefit
from isopt.fitting._stage import Budget, Problem, State
from isopt.proposals._base import Proposal
from isopt.proposals._flow import Flow
from isopt.proposals._layers import MIN_RATE


@dataclasses.dataclass(frozen=True)
class AnnealedRun(ChainOptions):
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
        tail_share: How much of the lengthening of a normal's or a flow's tails is kept. All of it bounds the
            weights, but is stiff, and doubles the gradients.
        refit: What fits a better proposal to chains that prove slow, or None.

    References:
        Neal (2001), Annealed importance sampling.
        Hoffman et al. (2019), NeuTra-lizing bad geometry in Hamiltonian Monte Carlo using neural transport.
    """

    tail_share: float = 0.6
    refit: TransportRefit | None = TransportRefit()  # noqa: RUF009

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, FitReport]:
        problem = problem._as(DensityProblem, self, "fit and estimate")
        self._check(state.proposal, budget)
        # A fit that has failed is only looked at, in as few moves as there can be.
        limit = scalars.real(scalars.where(state.status != 0, 0, budget.total))
        effort = Effort(budget.spent, scalars.real(0))
        pilot = Tuned.of(key, problem, self, self._softened(state.proposal), effort, limit)
        if self.refit is not None and self.refit._suits(problem, state, budget):
            attempt, report = self.refit._run(subkey(key, 5), pilot)
        else:
            attempt = pilot.ascended().finished()
            report = attempt.report

        chains, moments = attempt.last.chains, attempt.last.moments
        evidence = Evidence.of(attempt.sampler.ascents, chains, problem.log_z_tol)
        chains = chains._replace(effort=chains.effort._replace(spent=budget.spend(report.evaluations).spent))
        proposal = attempt.pilot.proposal
        run = conclude(key, problem, problem._to_user(proposal), evidence, chains, moments, self)
        return state.replace(is_done=True).note(run=run), report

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

    def _softened(self, proposal: Proposal) -> Proposal:
        if not isinstance(proposal, Flow):
            return proposal
        tails = MIN_RATE + self.tail_share * (scalars.read(proposal.tails) - MIN_RATE)
        return dataclasses.replace(proposal, tails=scalars.real(tails))
