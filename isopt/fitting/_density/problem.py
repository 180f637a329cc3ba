"""The problem of `fit` and `estimate`."""

from jax import Array

from isopt._core.layout import Layout
from isopt._core.pytrees import pytree, static
from isopt._core.scalars import Scalar
from isopt._sampling.source import MAX_DRAWS
from isopt._sampling.weighted import Weighted
from isopt.fitting._stage import Problem
from isopt.fitting._target import Target


@pytree
class DensityProblem(Problem):
    """A density, the run that its proposal is for, and the user's options of the search."""

    target: Target
    start: Array  # the user's `init`, inside the bounds
    tol: Scalar
    spread: Scalar
    integrand: Weighted
    output: Layout = static()
    num_starts: int | None = static()
    max_modes: int = static()
    max_draws: int = static(default=MAX_DRAWS)
    usual_draws: int = static(default=MAX_DRAWS)  # see `stream.draws_for`
    sobol: bool = static(default=True)
    log_z_slack: float = static(default=1.0)  # in an annealed run, log Z may err by so many times `tol`
    marks_rows: bool = static(default=False)  # whether there an output with no variance sets no status

    @property
    def log_z_tol(self) -> Scalar:
        return self.log_z_slack * self.tol

    @property
    def init(self) -> Array:
        return self.target.unconstrain(self.start)

    def _log_density(self, rows: Array) -> Array:
        return self.target(rows)
