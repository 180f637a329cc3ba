"""Run a proposal on the task itself, and improve it for as long as that pays."""

import dataclasses
import math
from typing import NamedTuple

import jax
from jax import Array

from isopt._core import scalars
from isopt._core.audit import Audit, finalize
from isopt._core.control import is_eager
from isopt._core.keys import subkey
from isopt._core.report import FitReport, Info
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar
from isopt._core.status import Status
from isopt._sampling import stream
from isopt._sampling.judge import Goal
from isopt._sampling.replay import Record
from isopt.fitting._combinators import chain, holds_outside_jit, outside_jit, until, when
from isopt.fitting._density.annealing import Annealing
from isopt.fitting._density.flow import FlowTraining, rounds_trained
from isopt.fitting._density.missed_mass import MissedMass
from isopt.fitting._density.problem import DensityProblem
from isopt.fitting._stage import Budget, Problem, Stage, State


class Run(NamedTuple):
    """The latest run, which is kept as the note "run"."""

    result: Estimate
    record: Record
    audits: tuple[Audit, ...]
    count: Scalar  # of runs so far
    effective_share: Scalar  # of its draws
    has_gap: Scalar  # whether an audit found that it misses too much mass


def _runs_so_far(state: State) -> Scalar:
    return state.notes["run"].count if "run" in state.notes else scalars.integer(0)


@dataclasses.dataclass(frozen=True)
class Refinement:
    """Train while that pays, then make the task's own run. If it fails, improve the proposal and run anew.

    A run gives up early where more training would be cheaper than its draws. Each new run has a new
    proposal and fresh draws, and only the last one counts. For `fit` and `estimate`, as the last stage.

    Attributes:
        training: The first remedy, or None.
        annealing: The remedy where training leaves few effective draws, or None. It doubles the time to
            compile, so it is used only outside `jit`.
        poor_share: The share of effective draws below which to anneal.
        missed_mass: The audit of a run. Where its bound keeps the run from the tolerance, training goes on.
        even_weight: Weights rise on the way to mass that is missed. So a run of normals is audited only if
            its largest weight is over this multiple of the mean, and an easy target compiles no audit.
            A flow can end in a cliff, with no rise before it, so its run is always audited.
        unseen_variance: However even its weights, a flow may miss a far tail. Its run counts as having at
            least this share of the variance of exact independent draws.
        scrutiny: A flow can meet the tolerance in few draws, yet miss a tail that only the odd large weight
            shows. So its run takes at least scrutiny / tol² draws.
        max_scrutiny: The most draws that this asks for. Rarer weights are left to the audit.
        distrust: The factor on those draws for each failed run after the first. Without it, repeated runs
            would be more chances to pass by luck.
        max_distrusts: How often that factor applies, lest the last run take the whole budget.
        hopeless_budgets: The last proposal gives up only if this many budgets would not meet the tolerance.
            Short of that, a result with a wider error is still of use.
        hopeless_variance: It never gives up below this multiple of the variance of exact independent draws,
            however tight the tolerance.
    """

    training: FlowTraining | None = FlowTraining()  # noqa: RUF009
    annealing: Annealing | None = Annealing()  # noqa: RUF009
    poor_share: float = 0.1
    missed_mass: MissedMass = MissedMass()  # noqa: RUF009
    even_weight: float = 5.0
    unseen_variance: float = 0.02
    scrutiny: float = 0.1
    max_scrutiny: float = 2.0**17
    distrust: float = 3.0
    max_distrusts: int = 2
    hopeless_budgets: float = 20.0
    hopeless_variance: float = 1000.0

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, FitReport]:
        problem._as(DensityProblem, self, "fit and estimate")
        state = state.replace(notes={name: note for name, note in state.notes.items() if name != "run"})
        training = self.training
        if training is None or training.rounds[0] * training.batch_size > budget.total / 2:
            state, info = dataclasses.replace(self, training=None)._run(key, problem, state, budget)
            return state, FitReport() + info
        attempt: list[Stage] = [until(training.is_enough, training), self._run]
        if self.annealing is not None:
            attempt.insert(0, outside_jit(when(self._wants_annealing, self.annealing)))
        state, report = until(self._is_final, chain(*attempt))(key, problem, state, budget)
        return state, FitReport() + report

    def _can_train(self, problem: Problem, state: State, budget: Budget) -> Scalar:
        return scalars.flag(self.training is not None and self.training.is_possible(problem, state, budget))

    def _wants_annealing(self, problem: Problem, state: State, budget: Budget) -> Scalar:
        if self.annealing is None or "run" not in state.notes or "annealed" in state.notes:
            return False
        run = state.notes["run"]
        is_poor = (run.effective_share < self.poor_share) & ~run.has_gap & (rounds_trained(state) > 0)
        return is_poor & (state.status == 0) & self.annealing.is_affordable(budget)

    def _is_final(self, problem: Problem, state: State, budget: Budget) -> Scalar:
        if "run" not in state.notes:
            return False
        can_anneal = holds_outside_jit(self._wants_annealing, problem, state, budget)
        is_stuck = ~(self._can_train(problem, state, budget) | can_anneal)
        return (_runs_so_far(state) > 0) & (state.is_done | is_stuck)

    def _goal(self, problem: DensityProblem, state: State, budget: Budget) -> Goal:
        is_trained = rounds_trained(state) > 0
        draws = scalars.minimum(scalars.divide(self.scrutiny, problem.tol**2), self.max_scrutiny)
        draws *= self.distrust ** scalars.clip(_runs_so_far(state) - 1, 0, self.max_distrusts)
        hopeless = self.hopeless_budgets * float(budget.total) * problem.tol**2
        hopeless = scalars.maximum(hopeless, self.hopeless_variance)
        give_up = scalars.where(state.status != 0, 0, scalars.where(problem.tol > 0, hopeless, math.inf))
        if self.training is not None:
            tolerable = self.training._tolerable_variance(problem, state, budget)
            give_up = scalars.where(self._can_train(problem, state, budget), tolerable, give_up)
        return Goal(
            problem.tol,
            give_up=scalars.real(give_up),
            min_draws=scalars.real(is_trained * draws),
            least_waste=scalars.real(is_trained * self.unseen_variance),
        )

    def _may_miss_mass(self, state: State, result: Estimate, record: Record) -> Scalar:
        log_top: Scalar = scalars.read(record.reference)
        top_weight = scalars.exp(log_top - scalars.read(result.log_z))
        return (rounds_trained(state) > 0) | (top_weight > self.even_weight)

    def _run(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, Info]:
        assert isinstance(problem, DensityProblem)
        result, record = stream.run(
            subkey(key, 1),
            problem._to_user(state.proposal),
            problem.integrand,
            problem.output,
            self._goal(problem, state, budget),
            budget.total,
            spent=budget.spend(self.missed_mass.reserve(budget)).spent,
            max_draws=problem.max_draws,
            usual_draws=problem.usual_draws,
            sobol=problem.sobol,
            mesh=problem.target.function.mesh,
            progress=problem.progress,
        )
        status, gave_up, ess = scalars.read((result.status, record.gave_up, result.ess))
        draws = scalars.real(record.chunks) * record.source.plan.chunk
        result = dataclasses.replace(result, num_evaluations=budget.spend(draws).spent)
        has_passed = (status == Status.OK.value) & ~gave_up

        # A run that has failed anyway is audited only if it is the last, where that may name the cause.
        is_last = ~self._can_train(problem, state, budget.spend(draws))
        is_usable = (status == Status.OK.value) | (status == Status.HEAVY_TAIL.value)
        wants_audit = (has_passed | (is_last & is_usable)) & self._may_miss_mass(state, result, record)
        funds = scalars.real(wants_audit * (float(budget.total) - budget.spent - draws))
        if not is_eager() and "flow_rounds" not in state.notes:
            # Under `jit` even an idle audit compiles, and a method without flows is chosen to compile little.
            funds = 0.0
        audit, walked = self.missed_mass.audit(subkey(key, 0), problem, state.proposal, result, record, funds)
        has_gap = scalars.flag(audit.is_excessive(result, record.allowed))
        audited = finalize(result, [audit], record.allowed)
        falls_short = scalars.read(result.converged) != scalars.read(audited.converged)

        used = draws + walked
        spent = jax.device_put(budget.spend(used).spent)
        result = dataclasses.replace(result, num_evaluations=spent)
        run = Run(result, record, (audit,), _runs_so_far(state) + 1, ess / draws, has_gap)
        is_done = (has_passed & ~has_gap & ~falls_short) | (status == Status.NOT_FINITE.value)
        state = state.replace(is_done=is_done, variance=math.inf)
        return state.note(run=run), Info("sampling", used, {"effective share": run.effective_share})
