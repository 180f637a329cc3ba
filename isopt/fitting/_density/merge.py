"""Replace normals that overlap by one, so that moves can pass freely among them."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core import scalars
from isopt._core.control import always, compiled, when
from isopt._core.pytrees import matmul, select
from isopt._core.report import FitReport
from isopt.fitting._density.modes import Modes, ModeSearch
from isopt.fitting._stage import Budget, Problem, State
from isopt.proposals._affine import Affine
from isopt.proposals._choice import as_logits
from isopt.proposals._moments import lower_factor


@dataclasses.dataclass(frozen=True)
class MomentMatching:
    """After `ModeSearch`: if a chain of near neighbours joins all normals, take one with their moments.

    A particle keeps its component along a path. So lumps of one broad mass, as a sparse prior makes among
    correlated predictors, are better crossed by moves than drawn apart.

    Attributes:
        reach: Neighbours lie within so many of either one's standard deviations.
    """

    reach: float = ModeSearch.far

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, FitReport]:
        modes = state.notes["modes"]
        if modes.frames.lower is not None:
            modes = when(modes.num_modes > 1, lambda: scalars.read(_merged(modes, self.reach)), modes)
            state = state.replace(proposal=modes.normals(problem.layout), variance=modes.variance)
            state = state.note(modes=modes)
        return state, FitReport()


def _are_joined(frames: Affine, is_used: Array, reach: float) -> Array:
    distances = jnp.linalg.norm(jax.vmap(Affine.inverse, (0, None))(frames, frames.shift.T), axis=1)
    is_near = (jnp.minimum(distances, distances.T) < reach) & is_used & is_used[:, None]
    is_reached = jax.lax.fori_loop(0, len(is_used), lambda _, seen: (is_near & seen).any(1), is_near[0])
    return (is_reached == is_used).all()


@compiled("reach", is_brief=always)
def _merged(modes: Modes, reach: float) -> Modes:
    places = jnp.arange(len(modes.logits))
    weights = jax.nn.softmax(modes.logits)
    mean = matmul(weights, modes.frames.shift)
    # Σ = Σₖ wₖ (Lₖ Lₖᵀ + dₖ dₖᵀ), with dₖ = mₖ − m.
    factors = jax.vmap(lambda frame: frame.factor)(modes.frames)
    parts = jnp.concatenate([factors, (modes.frames.shift - mean)[..., None]], axis=2)
    rows = (jnp.sqrt(weights)[:, None, None] * parts).swapaxes(0, 1).reshape(len(mean), -1)
    one = Affine.from_factor(mean, lower_factor(rows))
    merged = dataclasses.replace(
        modes,
        frames=jax.tree.map(lambda stack, first: stack.at[0].set(first), modes.frames, one),
        logits=as_logits((places == 0).astype(weights.dtype)),
        num_modes=jnp.ones_like(modes.num_modes),
        log_weight_variance=jnp.full_like(modes.log_weight_variance, jnp.inf),  # it is not measured
    )
    return select(_are_joined(modes.frames, places < modes.num_modes, reach), merged, modes)
