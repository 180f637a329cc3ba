"""Turn to an annealed run where no proposal alone would reach the tolerance in reasonable time."""

import dataclasses

from jax import Array

from isopt._core.keys import subkey
from isopt._core.report import FitReport
from isopt._core.scalars import Scalar
from isopt.fitting._combinators import chain, holds_outside_jit, run
from isopt.fitting._density.annealed_run import AnnealedRun
from isopt.fitting._density.hierarchy import HierarchicalTransport
from isopt.fitting._density.refinement import Refinement
from isopt.fitting._stage import Budget, Problem, State


@dataclasses.dataclass(frozen=True)
class Escalation:
    """`Refinement`, and if that gives up, a hierarchical transport and an annealed run. The last stage.

    It turns to them only for a smooth density with one mode, and only outside `jit`, since they would
    double the time to compile.

    Attributes:
        dear_variance: A run with so many draws for each effective one is given up. Annealing takes 20 to 80
            gradients for each.
        least_dim: In fewer dimensions a flow is quick to train, and reaches what moves would.
        least_budget: The evaluations in which annealing can meet a tolerance of 0.01.
    """

    refinement: Refinement = Refinement()  # noqa: RUF009
    transport: HierarchicalTransport = HierarchicalTransport()  # noqa: RUF009
    annealed_run: AnnealedRun = AnnealedRun()  # noqa: RUF009
    dear_variance: float = 50.0
    least_dim: int = 16
    least_budget: int = 1_000_000

    def _can_anneal(self, problem: Problem, state: State, budget: Budget) -> Scalar:
        is_sized = problem.dim >= self.least_dim and budget.total >= self.least_budget
        return is_sized and self.transport.suits(problem, state, budget)

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, FitReport]:
        if not holds_outside_jit(self._can_anneal, problem, state, budget):
            return self.refinement(key, problem, state, budget)
        impatient = dataclasses.replace(
            self.refinement, annealing=None, hopeless_budgets=0, hopeless_variance=self.dear_variance
        )
        refined, report = impatient(key, problem, state, budget)
        if not refined.notes["run"].record.gave_up:
            return refined, report
        annealing = chain(self.transport, self.annealed_run)
        state, more = run(annealing, subkey(key, 2**16), problem, state, budget.spend(report.evaluations))
        return state, report + more
