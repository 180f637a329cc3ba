"""A model of run times, in nanoseconds on a CPU core, from the size of the user's function.

Only their ratios matter, and nothing is measured, so a key always gives the same result.
"""

from typing import NamedTuple, Self

from isopt.fitting._target import Target
from isopt.proposals._flow import MAX_DENSE_DIM
from isopt.proposals._layers import num_couplings


class Costs(NamedTuple):
    draw: float  # from a normal, with its evaluation
    flow: float  # what a flow adds to a draw
    step: float  # of training
    gradient: float  # of the log weight, in a move
    compiling: float = 1e9  # a share of what compiling the training takes: later calls reuse it

    @classmethod
    def of(cls, target: Target, batch_size: int) -> Self:
        dim = target.dim
        density = 0.25 * target.function.program.work
        normal = dim * (8 + min(dim, MAX_DENSE_DIM) / 20)
        flow = 50 + num_couplings(dim) * (60 + 8 * dim)
        step = 3e5 + batch_size * (3 * density + 6 * flow)
        return cls(draw=density + normal, flow=flow, step=step, gradient=3 * density + 2 * normal)

    def in_gradients(self, seconds: float) -> float:
        return 1e9 * seconds / self.gradient

    def in_draws(self, rounds: tuple[int, ...]) -> list[float]:
        """For each round of training, the number of draws that cost as much."""
        # The first round also makes each later draw dearer. A run behind a flow takes about 200,000.
        first = (self.compiling + rounds[0] * self.step + 2e5 * self.flow) / self.draw
        return [first] + [steps * self.step / (self.draw + self.flow) for steps in rounds[1:]]
