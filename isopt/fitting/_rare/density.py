"""The fit that precedes an event's: normal coordinates for a user's density, and a proposal for its Z."""

import dataclasses
import math
from typing import NamedTuple

from jax import Array

from isopt._core import scalars
from isopt._core.keys import subkey
from isopt._core.report import FitReport, Info
from isopt._core.scalars import Scalar
from isopt.fitting._combinators import run, when
from isopt.fitting._density.modes import MAX_MODES, ModeSearch, affordable_starts, find_modes, min_budget
from isopt.fitting._rare.cross_entropy import CrossEntropy
from isopt.fitting._rare.defence import Defence
from isopt.fitting._rare.problem import EventProblem
from isopt.fitting._rare.regions import Regions
from isopt.fitting._rare.transform import MarginalTransform
from isopt.fitting._stage import Budget, State, is_unfinished
from isopt.fitting._target import Target
from isopt.proposals._base import Proposal
from isopt.proposals._patches import Patches


class Density(NamedTuple):
    problem: EventProblem  # with its chart and its bulk
    proposal: Proposal  # over u, for all of the density
    status: Scalar
    report: FitReport


def least_budget(target: Target) -> int:
    """The least `max_evaluations` of which an eighth pays for the modes, and another for the transform."""
    for_transform = 8 * MarginalTransform().cost(target.dim, total=0)
    return max(4 * min_budget(target), 1000 * math.ceil(for_transform / 1000))


def fit_density(key: Array, problem: EventProblem, target: Target, start: Array, budget: Budget) -> Density:
    """Find the modes, transform the marginals, and cover by cross-entropy what the transform leaves."""
    problem._show("finding modes", budget)
    starts = affordable_starts(target, budget.total // 8)
    funds = scalars.real(budget.total / 8)
    modes = find_modes(subkey(key, 0), target, start, scalars.real(1), funds, ModeSearch(starts, MAX_MODES))
    report = FitReport() + Info("modes", modes.spent, {"modes": modes.num_modes})

    marginals = MarginalTransform()
    transform = marginals.fit(
        target, modes, marginals.num_nodes(problem.dim, budget.total), problem.max_regions
    )
    findings = {"independent": transform.is_normal}
    report += Info("marginal transform", marginals.cost(problem.dim, budget.total), findings)

    problem = dataclasses.replace(problem, density=target.function, chart=transform.chart)
    regions = Regions.none(problem)._replace(design_points=transform.modes)
    standard = Patches.standard(problem.dim, Defence.size(problem.max_regions))
    state = State(standard, is_done=transform.is_exact).note(regions=regions, mixture=problem.bulk)
    everywhere = dataclasses.replace(problem, score=None)
    cover = when(is_unfinished, CrossEntropy())
    state, covering = run(cover, subkey(key, 1), everywhere, state, budget.spend(report.evaluations))
    problem = dataclasses.replace(problem, is_normal=transform.is_normal, bulk=state.notes["mixture"])
    return Density(problem, state.proposal, modes.status, report + covering)
