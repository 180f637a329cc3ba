"""The one proposal whose parts the adaptive stages fit, and the draws that they leave for `Trial`."""

from typing import NamedTuple

from jax import Array

from isopt._core import scalars
from isopt._core.host import xp
from isopt._core.scalars import Scalar
from isopt._sampling.source import MIN_DRAWS
from isopt.fitting._integral.problem import Batch, Integral
from isopt.fitting._stage import Budget, State
from isopt.proposals._blend import Blend
from isopt.proposals._mixture import UNUSED

FLAT, MAP, FIRST_PEAK = 0, 1, 2  # the places of the parts in a blend


class Explored(NamedTuple):
    """The last batch of a stage."""

    batch: Batch
    counts: Array  # of its draws, those that each part is expected to make


def as_blend(problem: Integral, state: State) -> Blend:
    """The state's proposal if it is a blend, else the flat one as a blend."""
    if isinstance(state.proposal, Blend):
        return state.proposal
    return Blend(problem.flat, None, None, scalars.real([0, UNUSED]), problem.layout)


def padded(row: Array, size: int, fill: float = 0.0) -> Array:
    """A number for each part, with `fill` for the parts that were added since."""
    return xp.pad(row, (0, size - len(row)), constant_values=fill)


def batch_size(survey: Batch, share: float) -> int:
    """A share of the survey's size, rounded so that all replicates get equally many draws."""
    return max(int(share * survey.size) // MIN_DRAWS, 1) * MIN_DRAWS


def rounds_allowed(budget: Budget, size: int, share: float, limits: tuple[int, int]) -> Scalar:
    """The batches in a share of the whole budget, within limits, and never more than what is left."""
    least, most = limits
    wanted = min(max(int(share * budget.total / size), least), most)
    return scalars.integer(scalars.minimum(wanted, budget.left // size))
