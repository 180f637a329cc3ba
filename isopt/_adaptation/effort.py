"""When more fitting costs more than it saves.

Times are modelled, in nanoseconds on a CPU core, from the size of the user's function. They are
never measured, so a key always gives the same result.
"""

import math
from typing import Any, NamedTuple

from isopt._adaptation.settle import num_probes
from isopt._adaptation.target import Target
from isopt._adaptation.training import BATCH
from isopt.proposals._layers import num_couplings

ROUND_STEPS = (700, 1100, 2400, 4800)
# However even its weights, a flow may miss a far tail. Its error counts as at least this much waste.
UNSEEN_WASTE = 0.02
_COMPILE = 1e9  # a share of what compiling the training takes: later calls reuse it
_LEAST_WASTE, _MOST_WASTE = 0.3, 1.5  # much waste means heavy tails, whose errors are hard to trust


class Search(NamedTuple):
    """The options of the search for modes."""

    num_starts: int
    spread: Any
    max_modes: int


def min_budget(target: Target) -> int:
    """The fewest evaluations in which a normal can be fitted and then used."""
    return 1000 * math.ceil(2 * target.slope_cost * (400 + 12 * num_probes(target.dim)) / 1000)


def affordable_starts(target: Target, budget: int) -> int:
    """Up to 64, while each can take some hundred steps."""
    return min(max(1 << max(budget // (500 * target.slope_cost), 1).bit_length() - 1, 8), 64)


def _times(target: Target) -> tuple[float, float, float]:
    """Of a draw from a normal, of what a flow adds to it, and of a step of training."""
    dim, density = target.dim, 0.25 * target.function.program.work
    flow = 50 + num_couplings(dim) * (60 + 8 * dim)
    return density + dim * (8 + min(dim, 512) / 20), flow, 3e5 + BATCH * (3 * density + 6 * flow)


def worth_training(target: Target) -> list[float]:
    """For each round of training, the number of draws that cost as much."""
    draw, flow, step = _times(target)
    first = (_COMPILE + ROUND_STEPS[0] * step + 2e5 * flow) / draw
    return [first] + [steps * step / (draw + flow) for steps in ROUND_STEPS[1:]]


def needs_polish(target: Target, misfit: Any, tol: Any) -> Any:
    """Whether a flow gets its second round, which mends the tails, however well the bulk fits."""
    is_quick = ROUND_STEPS[1] * _times(target)[2] < 2 * _COMPILE
    return (tol < 5e-3) & (is_quick | (misfit > 0.05 * target.dim))


def tolerable_waste(xp: Any, draws: Any, tol: Any, budget: Any) -> Any:
    """The variance, relative to exact draws, above which training that costs as much as `draws` pays."""
    needed = xp.minimum(1 / xp.maximum(tol, 1e-9) ** 2, budget)
    return xp.clip(4 * draws / needed, _LEAST_WASTE, _MOST_WASTE)


def hopeless_waste(xp: Any, tol: Any, budget: Any) -> Any:
    """The variance, relative to exact draws, at which even the last proposal is not worth the budget."""
    return xp.where(tol > 0, xp.maximum(20 * budget * tol**2, 1000), math.inf)


def scrutiny(xp: Any, tol: Any, rounds: Any, failures: Any) -> Any:
    """The fewest draws that a run must take, whatever its error.

    A flow can match the bulk so well that a few draws meet the tolerance, yet miss a tail. The odd
    large weight shows that, but only in a long run. Each failed run is a reason to look harder.
    """
    usual = xp.minimum(0.1 / xp.maximum(tol, 1e-9) ** 2, 2**17)
    return xp.where(rounds > 0, usual * 3.0 ** xp.clip(failures - 1, 0, 2), 0)


def unseen_weight(xp: Any, tol: Any, budget: Any) -> Any:
    """The weight, relative to the mean, at which one draw would move a run by its whole error."""
    return xp.maximum(xp.minimum(0.05 / xp.maximum(tol, 1e-9), (UNSEEN_WASTE * budget) ** 0.5), 50)
