"""The steps of an annealed run from one proposal, with what each has spent."""

import dataclasses
from typing import NamedTuple, Self

from jax import Array

from isopt._core import scalars
from isopt._core.keys import subkey
from isopt._core.report import FitReport, Info
from isopt._core.scalars import Scalar
from isopt._sampling.annealed import Annealer, Effort, Tuning, effective_share
from isopt._sampling.hamiltonian import Bridge
from isopt._sampling.tempering import Rung
from isopt.fitting._density.chains import ChainOptions, Round, Sampler
from isopt.fitting._density.problem import DensityProblem
from isopt.proposals._base import Proposal


@dataclasses.dataclass(frozen=True)
class Tuned:
    """What a pilot leaves: moves that are tuned for a proposal."""

    key: Array
    problem: DensityProblem
    options: ChainOptions
    annealer: Annealer
    rung: Rung
    tuning: Tuning
    effort: Effort
    report: FitReport

    @classmethod
    def of(
        cls,
        key: Array,
        problem: DensityProblem,
        options: ChainOptions,
        proposal: Proposal,
        effort: Effort,
        limit: Scalar,
    ) -> Self:
        bridge = Bridge(proposal, problem.target)
        annealer = Annealer(bridge, options, problem.tol, limit, problem.progress, problem.target.is_cheap)
        rung, tuning, tuned = annealer.pilot(subkey(key, 0), effort)
        info = Info("tuning", tuned.spent - effort.spent, {"step": tuning.step, "path": tuning.length})
        return cls(key, problem, options, annealer, rung, tuning, tuned, FitReport() + info)

    @property
    def proposal(self) -> Proposal:
        return self.annealer.bridge.proposal

    def anew(self, proposal: Proposal, effort: Effort) -> "Tuned":
        """For another proposal, with fresh draws."""
        return self.of(subkey(self.key, 3), self.problem, self.options, proposal, effort, self.annealer.limit)

    def draws(self) -> tuple[tuple[Array, ...], Effort]:
        """The points after each of some more moves, while they can be afforded. Only outside `jit`."""
        rung, effort, points = self.rung, self.effort, []
        for _ in range(self.options.num_slots(self.problem.dim)):
            if not self.annealer.can_afford(self.tuning, effort):
                break
            swarm, _, effort = self.annealer.move(subkey(self.key, 4), rung, self.tuning, effort)
            rung = rung._replace(swarm=swarm, visits=rung.visits + 1)
            points.append(swarm.points)
        return tuple(points), effort

    def ascended(self) -> "Attempt":
        key, log_z_tol = self.key, self.problem.log_z_tol
        ascents = self.annealer.ascents(subkey(key, 1), self.rung, self.tuning, self.effort, log_z_tol)
        share = effective_share(ascents.log_sums)
        findings = {"temperatures": ascents.temperatures, "effective share": share}
        info = Info("ascent", ascents.effort.spent - self.effort.spent, findings, ascents.count)
        sampler = Sampler(subkey(key, 2), self.problem, self.annealer, ascents, self.options)
        return Attempt(self, sampler, sampler.start(self.tuning), self.report + info)


class Attempt(NamedTuple):
    """The ascents after a pilot, and the chains that follow them."""

    pilot: Tuned
    sampler: Sampler
    last: Round
    preparation: FitReport  # up to the end of the ascents

    @property
    def spent_on_moves(self) -> Scalar:
        return scalars.real(self.last.chains.effort.spent - self.sampler.ascents.effort.spent)

    @property
    def report(self) -> FitReport:
        chains = self.last.chains
        findings = {"length": chains.length, "step": chains.tuning.step, "divergent": chains.divergent_share}
        return self.preparation + Info("moves", self.spent_on_moves, findings)

    def finished(self) -> "Attempt":
        return self._replace(last=self.sampler.run(self.last))
