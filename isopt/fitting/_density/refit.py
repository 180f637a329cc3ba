"""Fit a transport to the draws of chains that mix slowly.

Training on a transport's own draws never sees where it puts too few, and that is where chains stick.
Their draws do lie there, so maximum likelihood on them, which minimises KL(π̄ ‖ q), widens it there.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from isopt._adaptation.descend import FIT_BLOCK, descend
from isopt._core import clock, scalars
from isopt._core.box import Box
from isopt._core.control import always, compiled, is_eager
from isopt._core.keys import subkey
from isopt._core.pytrees import finite_or
from isopt._core.report import FitReport, Info
from isopt._sampling.annealed import Effort
from isopt.fitting._density.attempt import Attempt, Tuned
from isopt.fitting._density.chains import Round
from isopt.fitting._density.costs import Costs
from isopt.fitting._density.hierarchy import HierarchicalTransport, adam
from isopt.fitting._density.problem import DensityProblem
from isopt.fitting._stage import Budget, State
from isopt.proposals._base import Proposal
from isopt.proposals._flow import Flow
from isopt.proposals._hierarchical import Hierarchical


@dataclasses.dataclass(frozen=True)
class TransportRefit:
    """When and how `AnnealedRun` fits a hierarchical transport to its chains, and starts anew from it.

    It maximises the mean of log q over their draws. The new transport is taken only if that mean also rises
    on groups of chains that were held out. It may happen once after the pilot and once after the ascent,
    but only outside `jit`, and only where the proposal is such a transport or one normal.

    Attributes:
        dear_gradients: For each effective draw. Chains that take fewer gain little from a new transport.
        usual_moves: For each effective draw. It is assumed until the chains have shown their own number.
        saving: The share of the remaining moves that it is expected to save. That must pay for the training
            and for a new start.
        steps: Of Adam, in multiples of 50. None of them evaluates the density.
        batch_size: Draws in one step.
        rate: Adam's peak learning rate.
        held_out: The share of the chains.
        seconds: What compiling and running the training take on one core.
        transport: Gives the form of the transport, where the proposal is a normal.

    References:
        Gabrié, Rotskoff and Vanden-Eijnden (2022), Adaptive Monte Carlo augmented with normalizing flows.
    """

    dear_gradients: float = 80.0
    usual_moves: float = 8.0
    saving: float = 0.6
    steps: int = 1000
    batch_size: int = 128
    rate: float = 0.01
    held_out: float = 0.125
    seconds: float = 2.5
    transport: HierarchicalTransport = HierarchicalTransport()  # noqa: RUF009

    def _suits(self, problem: DensityProblem, state: State, budget: Budget) -> bool:
        proposal = state.proposal
        is_normal = isinstance(proposal, Flow) and proposal.body is None
        has_form = is_normal or isinstance(proposal, Hierarchical)
        return is_eager() and has_form and bool(self.transport.suits(problem, state, budget))

    def _pays(self, pilot: Tuned, per_draw: float, remaining: float, effort: Effort, restart: float) -> bool:
        """For a run that takes `per_draw` gradients for each effective draw, and has so many `remaining`."""
        if effort.num_invalid > 0:  # such a run has failed, whatever its proposal
            return False
        remaining = min(remaining, pilot.annealer.limit - effort.spent)
        training = Costs.of(pilot.problem.target, self.batch_size).in_gradients(self.seconds)
        return per_draw > self.dear_gradients and self.saving * remaining > restart + training

    def _run(self, key: Array, pilot: Tuned) -> tuple[Attempt, FitReport]:
        """The attempt that counts, and the report of all. Draws that were fitted to do not count."""
        pilot, earlier = self._before_ascent(subkey(key, 0), pilot)
        attempt, report = self._after_ascent(subkey(key, 1), pilot.ascended())
        return attempt, earlier + report

    def _before_ascent(self, key: Array, pilot: Tuned) -> tuple[Tuned, FitReport]:
        """The pilot to go on from, and the report of all else. Long paths make an ascent dear as well."""
        per_draw = self.usual_moves * pilot.tuning.length / pilot.tuning.step
        remaining = scalars.divide(per_draw, pilot.problem.tol**2)
        restart = 2 * pilot.report.evaluations  # the draws cost about as much as a pilot
        if clock.is_late() or not self._pays(pilot, per_draw, remaining, pilot.effort, restart):
            return pilot, FitReport()
        draws, effort = pilot.draws()
        if draws and pilot.annealer.can_afford(pilot.tuning, effort):
            better, info = self._fit(key, pilot, draws, None)
        else:
            better, info = None, Info("transport refit")
        info = dataclasses.replace(info, evaluations=info.evaluations + effort.spent - pilot.effort.spent)
        effort = _after(pilot.effort, info)
        if better is None:
            return dataclasses.replace(pilot, effort=effort, report=pilot.report + info), FitReport()
        return pilot.anew(better, effort), pilot.report + info

    def _after_ascent(self, key: Array, attempt: Attempt) -> tuple[Attempt, FitReport]:
        pilot = attempt.pilot

        def pays(last: Round) -> bool:
            spent = attempt._replace(last=last).spent_on_moves
            per_draw = spent * last.moments.error_share.max(initial=0) ** 2
            remaining = spent * (last.shortfall - 1)
            return self._pays(pilot, per_draw, remaining, last.chains.effort, attempt.preparation.evaluations)

        first = attempt._replace(last=attempt.sampler.run(attempt.last, pauses=pays))
        if clock.is_late() or not pays(first.last):
            return first, first.report
        better, info = self._fit(key, pilot, first.last.chains.kept, pilot.problem.box)
        if better is None:
            first = first.finished()
            return first, first.report + info
        second = pilot.anew(better, _after(first.last.chains.effort, info)).ascended().finished()
        was_cut_short = clock.is_late() and second.spent_on_moves < first.spent_on_moves
        return first if was_cut_short else second, first.report + info + second.report

    def _fit(
        self, key: Array, pilot: Tuned, draws: tuple[Array, ...], box: Box | None
    ) -> tuple[Hierarchical | None, Info]:
        """The new transport, or None if it is no better. The draws lie within `box`."""
        problem, proposal = pilot.problem, pilot.proposal
        if isinstance(proposal, Hierarchical):
            start, spent = proposal, 0
        else:
            start, spent = self.transport._around(proposal, problem), self.transport.batch_size
        fitted, held = _split(draws, box, problem.dim, self.held_out)
        trained = _train(key, start, fitted, self)
        gain = float(_mean_log_density(trained, held)) - float(_mean_log_density(proposal, held))
        return trained if gain > 0 else None, Info("transport refit", spent, {"gain": gain})


def _after(effort: Effort, info: Info) -> Effort:
    return effort._replace(spent=scalars.real(effort.spent + info.evaluations))


@compiled("dim", "share", is_trivial=always)
def _split(kept: tuple[Array, ...], box: Box | None, dim: int, share: float) -> tuple[Array, Array]:
    """The draws to fit and those to hold out. Relatives are neighbours, so the two are strangers."""
    draws = jnp.stack(kept, axis=2)[:dim].reshape(dim, -1)
    draws = draws if box is None else box.unconstrain(draws)[0]
    num_held = max(round(share * draws.shape[1]), 1)
    return draws[:, num_held:], draws[:, :num_held]


@compiled(is_trivial=always)
def _mean_log_density(proposal: Proposal, draws: Array) -> Array:
    return proposal._log_density(draws).mean()


@compiled("options", is_brief=always)
def _train(key: Array, transport: Hierarchical, draws: Array, options: TransportRefit) -> Hierarchical:
    def loss(transport: Hierarchical, key: Array, step: Array) -> tuple[Array, None]:
        picks = jax.random.uniform(key, (options.batch_size,)) * draws.shape[1]
        return -finite_or(transport._log_density(draws[:, picks.astype(jnp.int32)]), 0).mean(), None

    optimizer = adam(options.rate, options.steps)
    return descend(key, transport, loss, optimizer, options.steps, history=FIT_BLOCK, flat=True)[0]
