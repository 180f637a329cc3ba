"""The methods of `integrate`."""

from isopt._core.scalars import Scalar
from isopt.fitting._combinators import chain, until, when
from isopt.fitting._integral.mixture_em import MixtureEM
from isopt.fitting._integral.peak_search import PeakSearch
from isopt.fitting._integral.survey import Survey
from isopt.fitting._integral.trial import Trial
from isopt.fitting._integral.vegas import Vegas
from isopt.fitting._stage import Budget, Problem, Stage, State, is_done, is_unfinished

_MIN_BUDGET = 8_000  # a survey, two trials and the least rounds then take two thirds of it
_MAX_MIXTURE_DIM = 64  # above, a batch is too small for a covariance


def _can_adapt(problem: Problem, state: State, budget: Budget) -> bool:
    return budget.total >= _MIN_BUDGET


def _is_first_turn(problem: Problem, state: State, budget: Budget) -> Scalar:
    return state.notes["best"].rivals == 0


def _is_second_turn(problem: Problem, state: State, budget: Budget) -> Scalar:
    return state.notes["best"].rivals == 1


def _suits_mixture(problem: Problem, state: State, budget: Budget) -> bool:
    return problem.dim <= _MAX_MIXTURE_DIM


def _suits_no_mixture(problem: Problem, state: State, budget: Budget) -> bool:
    return not _suits_mixture(problem, state, budget)


def integral_recipe() -> Stage:
    """What `integrate` does by default: plain Sobol points, else a VEGAS map, else a mixture as well.

    It equals `chain(Survey(), PeakSearch(), Vegas(), Trial(), MixtureEM(), Trial())`, but stops once the
    tolerance is within reach. Below 8,000 evaluations it only surveys, and above 64 dimensions it fits
    no mixture.

    Examples:
        >>> import jax, jax.numpy as jnp, isopt
        >>> method = isopt.fitting.integral_recipe()
        >>> result = isopt.integrate(jax.random.key(0), jnp.sin, 0, jnp.pi, method=method)
        >>> [row.name for row in result.fit_report.stages]
        ['survey', 'peak search']
    """
    # A loop, so that under jit the trial is compiled once.
    turn = chain(when(_is_first_turn, Vegas()), when(_is_second_turn, MixtureEM()), Trial())
    adapt = chain(
        when(_suits_mixture, until(is_done, turn, max_rounds=2)), when(_suits_no_mixture, _map_only())
    )
    return chain(Survey(), when(_can_adapt, chain(PeakSearch(), adapt)))


def _map_only() -> Stage:
    return when(is_unfinished, chain(Vegas(), Trial()))


def _vegas_recipe() -> Stage:
    return chain(Survey(), when(_can_adapt, _map_only()))


RECIPES = {"auto": integral_recipe, "plain": Survey, "vegas": _vegas_recipe}
USUAL_COSTS = {"auto": 5.5, "plain": 1.0, "vegas": 3.5}  # in surveys, where every stage runs
