"""Plain Sobol points over the whole box, and whether they will do."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from isopt._core import scalars
from isopt._core.control import repeat_while
from isopt._core.host import on_host, xp
from isopt._core.keys import subkey
from isopt._core.powers import power_of_two_within
from isopt._core.report import Info
from isopt._core.scalars import Scalar
from isopt._sampling.source import MIN_DRAWS
from isopt.fitting._integral.problem import Batch, Integral, Summary
from isopt.fitting._stage import Budget, Problem, State

_DRAW_WORK = 40  # simple operations to make one coordinate of a plain point


class Tried(NamedTuple):
    """The best proposal so far, as its trial showed it."""

    batch: Batch
    summary: Summary
    weights: Array  # of the parts of a `Blend`
    rivals: Scalar  # how many it was compared with


@on_host
def is_within_reach(
    problem: Integral, summary: Summary, growth: float, min_support: float, unseen_error: Scalar = 0.0
) -> Scalar:
    """Whether `growth` times the draws of a summary would meet the tolerance, and the summary can tell."""
    errors = xp.hypot(summary.errors * growth**-summary.rates, unseen_error)
    return xp.all(errors <= problem.allowed_errors(summary)) & (summary.support >= min_support)


@dataclasses.dataclass(frozen=True)
class Survey:
    """Cover the box of `integrate` with plain Sobol points, and set `state.is_done` if more will do.

    The points are uniform between finite limits, with tails heavier than any power toward infinite ones.
    Their error e at n draws, and its rate α, forecast the error e (n/N)^α at N draws. Adapting does not
    pay if the tolerance is met at an N that costs no more than adapting would.

    Attributes:
        share: Of the budget. Later stages size their batches by the survey's.
        min_draws: Fewer show too little. It yields to an eighth of a small budget.
        max_draws: Pairs of a dimension and the most draws from there on. A peak that the survey misses is
            lost, and peaks hide better in more dimensions.
        max_draws_without_tolerance: Where the whole budget will be spent anyway.
        max_numbers: The most numbers in one array, which bounds memory.
        blind_share: Of the budget, for repeating a survey in which f was zero everywhere.
        patience: Adapting takes about this many surveys' worth of evaluations, the final run included.
        cheap_work: Adapting also takes as long as this many simple operations, even once it is compiled.
            So a cheap f gets many more plain points than a dear one.
        min_support: A forecast needs a variance that rests on this many draws. A singularity has fewer.

    Examples:
        >>> import jax, jax.numpy as jnp, isopt
        >>> result = isopt.integrate(jax.random.key(0), jnp.sin, 0, jnp.pi, method=isopt.fitting.Survey())
        >>> round(float(result.value), 3), int(result.fit_report["survey"].evaluations)
        (2.0, 8192)

    References:
        Owen (1997), Scrambled net variance for integrals of smooth functions.
    """

    share: float = 1 / 18
    min_draws: int = 1024
    max_draws: tuple[tuple[int, int], ...] = ((1, 2**13), (3, 2**15), (13, 2**16))
    max_draws_without_tolerance: int = 2**17
    max_numbers: int = 2**24
    blind_share: float = 1 / 6
    patience: float = 8.0
    cheap_work: float = 3e8
    min_support: float = 200.0

    def _size(self, problem: Integral, budget: Budget) -> int:
        most = max(count for dim, count in self.max_draws if dim <= problem.dim)
        if problem.spends_all:
            most = self.max_draws_without_tolerance
        most = min(most, self.max_numbers // max(problem.dim, problem.f.output.size))
        least = max(min(self.min_draws, budget.total // 8), MIN_DRAWS)
        return power_of_two_within(int(max(min(self.share * budget.total, most), least)))

    def _affordable_draws(self, problem: Integral, budget: Budget, size: int) -> float:
        work = problem.f.program.work + _DRAW_WORK * problem.dim
        return min(max(self.patience * size, self.cheap_work / work), budget.total / 2)

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, Info]:
        problem = Integral.of(problem, self)
        problem._show("surveying", budget)
        size = self._size(problem, budget)
        max_repeats = min(max(int(self.blind_share * budget.total / size), 1), 32)

        def is_blind(loop: tuple[Scalar, Array, Batch]) -> Scalar:
            repeats, _, batch = loop
            return (repeats < max_repeats) & ~xp.any(batch.values)

        def draw(loop: tuple[Scalar, Array, Batch]) -> tuple[Scalar, Array, Batch]:
            repeats = loop[0]
            return repeats + 1, *problem.draw(subkey(key, repeats), problem.flat, size)

        blank = problem.blank_batch(size)
        repeats, u, batch = repeat_while(is_blind, draw, (np.int32(0), blank.y, blank))
        summary = batch.summary()
        growth = self._affordable_draws(problem, budget, size) / size
        is_done = is_within_reach(problem, summary, growth, self.min_support)
        state = state.replace(proposal=problem.flat, variance=summary.variance, is_done=is_done)
        best = Tried(batch, summary, scalars.real([1]), np.int32(0))
        findings = {"error": summary.errors.max(), "rate": summary.rates.min()}
        return state.note(survey=batch, survey_points=u, best=best), Info("survey", repeats * size, findings)
