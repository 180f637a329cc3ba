"""Fit any family of proposals by stochastic gradients, for any task."""

import dataclasses

import jax.numpy as jnp
import optax
from jax import Array

from isopt._adaptation import gradients
from isopt._adaptation.descend import FIT_BLOCK, descend
from isopt._core import scalars
from isopt._core.checks import as_count, check_choice
from isopt._core.control import compiled
from isopt._core.report import Info
from isopt._core.scalars import Scalar
from isopt.fitting._density.problem import DensityProblem
from isopt.fitting._stage import Budget, Problem, State
from isopt.proposals._base import Proposal, ProposalLike
from isopt.proposals._foreign import as_proposal


@dataclasses.dataclass(frozen=True)
class VariationalFit:
    """Minimise a divergence between the problem's density and a proposal of any family, by Adam.

    It is `isopt.adapt` as a stage, and the way to fit a family of your own.

    Attributes:
        family: The proposal to start from, over vectors y. By default the state's.
        objective: The name of a divergence, as in `isopt.adapt`. Forward KL covers the mass, and is steadier
            than χ² far from the target.
        num_steps: Rounded down to a multiple of 50, and to what the budget allows.
        batch_size: Draws in one step.
        learning_rate: At the first step. It falls to 0 along a cosine, which averages out the noise.

    Examples:
        >>> import jax, isopt
        >>> method = isopt.fitting.VariationalFit(isopt.proposals.student_t(5, [0.0]))
        >>> result = isopt.estimate(jax.random.key(0), lambda x: -((x - 2) ** 2), init=0.0, method=method)
        >>> round(float(result.value), 2)
        2.0
    """

    family: ProposalLike | None = None
    objective: str = "forward_kl"
    num_steps: int = 1000
    batch_size: int = 128
    learning_rate: float = 0.05

    def __post_init__(self) -> None:
        check_choice("objective", self.objective, gradients.DIVERGENCES)
        as_count("num_steps", self.num_steps, FIT_BLOCK)
        as_count("batch_size", self.batch_size, 2)

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, Info]:
        problem._show("training", budget)
        start = state.proposal if self.family is None else as_proposal(self.family, "family")
        if start.layout.size != problem.dim:
            raise ValueError(f"family must draw {problem.dim} numbers, but draws points like {start.layout}.")
        steps = scalars.integer(scalars.minimum(budget.left // self.batch_size, self.num_steps))
        steps -= steps % FIT_BLOCK
        path = isinstance(problem, DensityProblem) and gradients.uses_path(
            "auto", start, problem.target.function
        )
        proposal, variance = _descend(
            key, problem, start, steps, dataclasses.replace(self, family=None), path
        )
        info = Info("variational fit", steps * self.batch_size, {"variance": variance})
        return state.replace(proposal=proposal, variance=variance), info


@compiled("options", "path")
def _descend(
    key: Array, problem: Problem, start: Proposal, steps: Array, options: VariationalFit, path: bool
) -> tuple[Proposal, Array]:
    divergence = gradients.DIVERGENCES[options.objective]

    def loss(proposal: Proposal, key: Array, step: Array) -> tuple[Array, Array]:
        value, batch = gradients.surrogate(
            proposal, key, lambda y, _: problem._log_density(y), divergence, options.batch_size, path=path
        )
        return value, batch.ess

    def learning_rate(step: Scalar) -> Array:
        return options.learning_rate * (1 + jnp.cos(jnp.pi * step / steps)) / 2

    optimizer = optax.chain(optax.clip_by_global_norm(2.0), optax.adam(learning_rate))
    proposal, ess, _ = descend(key, start, loss, optimizer, steps, history=FIT_BLOCK, flat=True)
    return proposal, (options.batch_size / jnp.maximum(ess, 1)).mean() - 1
