"""How `probability` fits its proposal."""

from isopt._core import jaxprs, scalars
from isopt._core.scalars import Scalar
from isopt.fitting._combinators import chain, when
from isopt.fitting._rare.cross_entropy import CrossEntropy
from isopt.fitting._rare.design_points import DesignPointSearch
from isopt.fitting._rare.problem import as_event
from isopt.fitting._rare.rays import RaySearch
from isopt.fitting._rare.regions import Regions
from isopt.fitting._stage import Budget, Problem, Stage, State


def gradient_led_nowhere(problem: Problem, state: State, budget: Budget) -> Scalar:
    """Whether no design point was found by a gradient that may be 0 where the score does change."""
    event = as_event(problem, DesignPointSearch())
    if event.score is None or not event.score.has_gradient:
        return False
    if not (event.score.may_jump or jaxprs.overrides_gradient(event.score.program.graph.jaxpr)):
        return False
    return ~scalars.read(Regions.known(event, state).design_points).is_used[0]


def event_recipe() -> Stage:
    """The recipe of `probability` with `method="auto"`: design points, and then cross-entropy from them."""
    by_differences = DesignPointSearch(use_differences=True, difference_step=0.1)
    return chain(RaySearch(), DesignPointSearch(), when(gradient_led_nowhere, by_differences), CrossEntropy())
