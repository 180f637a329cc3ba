"""Measure how good a proposal is, for any task."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.control import always, compiled
from isopt._core.pytrees import finite_or
from isopt._core.report import Info
from isopt.fitting._stage import Budget, Problem, State
from isopt.proposals._base import Proposal


@compiled("count", is_brief=always)
def _relative_variance(key: Array, problem: Problem, proposal: Proposal, count: int) -> Array:
    y, log_q = proposal._draw(key, count)
    shares = jax.nn.softmax(finite_or(problem._log_density(y) - log_q, -jnp.inf))
    return finite_or(jnp.maximum(count * (shares**2).sum() - 1, 0), jnp.inf)


@dataclasses.dataclass(frozen=True)
class Pilot:
    """Set `state.variance` to N Σw² / (Σw)² − 1 over N fresh draws: the χ² divergence of the proposal.

    Attributes:
        num_draws: N. The variance cannot come out above it. At most a 16th of the whole budget is used.
        good_enough: At or below this variance, it sets `state.is_done`.
    """

    num_draws: int = 4096
    good_enough: float = 0.0

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, Info]:
        count = max(min(self.num_draws, budget.total // 16), 2)
        variance = _relative_variance(key, problem, state.proposal, count)
        state = state.replace(variance=variance, is_done=variance <= self.good_enough)
        return state, Info("pilot", count, {"variance": variance})
