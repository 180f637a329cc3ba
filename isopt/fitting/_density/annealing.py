"""Recover from a poor proposal, by tempering particles from it to the target."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core import scalars
from isopt._core.control import compiled, when
from isopt._core.keys import subkey
from isopt._core.pytrees import pytree, select, take
from isopt._core.report import Info
from isopt._core.scalars import Scalar
from isopt._sampling.moves import first_swarm
from isopt._sampling.tempering import ascend
from isopt.fitting._density.problem import DensityProblem
from isopt.fitting._draws import Sample
from isopt.fitting._flows import as_flows, components, map_flows, with_bodies
from isopt.fitting._from_draws import refit
from isopt.fitting._stage import Budget, Problem, State
from isopt.fitting._target import Target
from isopt.proposals._affine import Affine, LowRank
from isopt.proposals._base import Proposal
from isopt.proposals._flow import MAX_DENSE_DIM, Flow
from isopt.proposals._mixture import UNUSED, Mixture
from isopt.proposals._moments import bulk_frame
from isopt.proposals._student import StudentT


@dataclasses.dataclass(frozen=True)
class Annealing:
    """Temper particles from a widened proposal to the target, and fit flows to them anew.

    The remedy for a proposal that training could not mend. It takes no gradient of the target, and falls
    back on the untrained normals if the particles do not arrive. For `fit` and `estimate`.

    Attributes:
        num_particles: An eighth of them is held out from the fit.
        share: Of what is left of the budget.
        max_temperatures: The schedule adapts, up to so many.
        usual_temperatures: The budget is shared among so many.
        max_steps: Moves at one temperature.
        linger: Further rounds of moves at the end. A short path leaves too little time to fill the tails.
        widening: Of the Student-t's that it starts from, relative to the normals.
        widest: The same for one more, around the heaviest mode, which may find others.
    """

    num_particles: int = 4096
    share: float = 0.5
    max_temperatures: int = 96
    usual_temperatures: int = 25
    max_steps: int = 30
    linger: int = 12
    widening: float = 2.0
    widest: float = 10.0

    def is_affordable(self, budget: Budget) -> Scalar:
        """Whether each temperature can have two moves."""
        return budget.share(self.share).left >= 2 * self.usual_temperatures * self.num_particles

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, Info]:
        problem = problem._as(DensityProblem, self, "fit and estimate")
        problem._show("tempering", budget)
        modes = state.notes.get("modes")
        flows = as_flows(state.proposal) if modes is None else modes.normals(problem.layout, least=2)
        start = with_bodies(map_flows(_bare_normal, flows))
        proposal, spent = when(
            self.is_affordable(budget),
            lambda: _anneal(key, problem.target, start, budget.share(self.share).left, self),
            (start, scalars.real(0)),
        )
        # A variance of 0 asks for a run, which will measure it.
        return state.replace(proposal=proposal, variance=0).note(annealed=True), Info("annealing", spent)


def _bare_normal(flow: Flow) -> Flow:
    """Without its body, and with room for the correlations that the particles will show."""
    frame = flow.frame
    if isinstance(frame, LowRank):  # particles are fitted by a diagonal in so many dimensions
        frame = Affine(frame.shift, jnp.log(frame.variances) / 2, None)
    if frame.lower is None and flow.layout.size <= MAX_DENSE_DIM:
        frame = dataclasses.replace(frame, lower=jnp.zeros((*frame.shift.shape, flow.layout.size)))
    return Flow(None, frame, flow.tails, None, flow.layout)


@pytree
class _Path:
    """From a proposal at β = 0 to the target at β = 1."""

    start: Proposal
    target: Target

    def __call__(self, y: Array) -> tuple[Array, Array]:
        base = self.start._log_density(y)
        return base, self.target(y) - base


def _widened(proposal: Proposal, options: Annealing) -> Proposal:
    """Student-t's on the frames, and a much wider one. A body that trained badly cannot mislead them."""
    flows, log_weights = components(proposal)
    frames = take(flows.frame, jnp.append(jnp.arange(log_weights.size), log_weights.argmax()))
    widths = jnp.append(jnp.full(log_weights.size, math.log(options.widening)), math.log(options.widest))
    frames = dataclasses.replace(frames, log_scale=frames.log_scale + widths[:, None])
    assert isinstance(frames, Affine)
    group = StudentT(frames, proposal.layout, 3.0)
    logits = jnp.maximum(jnp.append(log_weights, 0), UNUSED)
    return Mixture((group,), logits, (logits.size,), proposal.layout)


@compiled("options", is_brief=lambda _, target, *__: target.is_cheap)
def _anneal(
    key: Array, target: Target, proposal: Proposal, allowance: Array, options: Annealing
) -> tuple[Proposal, Array]:
    """A proposal of the same structure that is fitted to tempered particles, and the evaluations spent."""
    count = options.num_particles
    path = _Path(_widened(proposal, options), target)
    swarm, effort = first_swarm(path, path.start._draw(subkey(key, 0), count)[0])
    end = ascend(
        subkey(key, 1),
        path,
        swarm,
        effort,
        jnp.ones(options.max_temperatures).at[0].set(0),
        adaptive=True,
        max_steps=jnp.minimum(allowance // (options.usual_temperatures * count), options.max_steps),
        linger=options.linger,
        allowance=allowance,
    )
    points = end.swarm.points
    values = end.swarm.log_density(1.0)
    # Resampling keeps relatives adjacent, so blocks are nearly independent of each other.
    is_held = np.arange(count) // 32 % 8 == 0
    sample = Sample(points, values - values.max())
    train, test = take(sample, (..., ~is_held)), take(sample, (..., is_held))
    fitted = refit(subkey(key, 2), proposal, train, test, bulk_frame(points))
    is_finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((fitted, values))]).all()
    return select(end.has_arrived & is_finite, fitted, proposal), end.effort.spent
