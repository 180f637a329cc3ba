"""An event, in coordinates in which its density is close to a standard normal."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.function import Function
from isopt._core.jaxprs import CALLBACK_WORK
from isopt._core.pytrees import pytree, real_dtype
from isopt._core.scalars import Scalar
from isopt.fitting._stage import Problem
from isopt.proposals._base import standard_normal
from isopt.proposals._charted import Chart
from isopt.proposals._patches import Table


@pytree
class EventProblem(Problem):
    """The density π within the event score ≥ 0, over normal coordinates u. `chart` holds any bounds."""

    density: Function | None  # None for the standard normal
    score: Function | None  # None where the event is all of space
    chart: Chart | None  # from u to the user's points
    log_z: Scalar  # of the density, or an estimate; 0 while it is unknown
    is_normal: Scalar  # whether π is a standard normal in u, as it is for independent inputs
    bulk: Table  # a mixture fitted to all of π, with a row for each region that the event may have

    @property
    def init(self) -> Array:
        return jnp.asarray(np.zeros(self.dim, real_dtype()))

    @property
    def max_regions(self) -> int:
        return len(self.bulk.rows)

    @property
    def is_cheap(self) -> bool:
        """Whether each function costs less than a call to Python. A fit then compiles longer than it runs."""
        functions = [function for function in (self.density, self.score) if function is not None]
        return all(function.program.work < CALLBACK_WORK for function in functions)

    def scores(self, u: Array) -> Array:
        if self.score is None:
            return jnp.zeros(u.shape[1])
        return self.score(u if self.chart is None else self.chart.forward(u)[0])

    def evaluate(self, u: Array) -> tuple[Array, Array]:
        """log π and the score. Both are −∞ where either is of no use."""
        if self.density is None or self.chart is None:
            log_target = standard_normal(u)
        else:
            x, log_det = self.chart.forward(u)
            log_target = self.density(x) + log_det - self.log_z
        scores = self.scores(u)
        is_valid = jnp.isfinite(log_target) & ~jnp.isnan(scores)
        return jnp.where(is_valid, log_target, -jnp.inf), jnp.where(is_valid, scores, -jnp.inf)

    def _log_density(self, rows: Array) -> Array:
        log_target, scores = self.evaluate(rows)
        return jnp.where(scores >= 0, log_target, -jnp.inf)


def as_event(problem: Problem, stage: object) -> EventProblem:
    return problem._as(EventProblem, stage, "probability")
