"""Recover from a poor proposal, by tempering particles from it to the target."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._adaptation.target import Target
from isopt._adaptation.training import components
from isopt._core.control import compiled, when
from isopt._core.pytrees import pytree, select, take
from isopt._sampling.moves import first_swarm
from isopt._sampling.tempering import ascend
from isopt.fitting._draws import Sample
from isopt.fitting._from_draws import refit
from isopt.proposals._base import Proposal
from isopt.proposals._mixture import UNUSED, Mixture
from isopt.proposals._moments import bulk_frame
from isopt.proposals._student import StudentT

_PARTICLES = 4096
_TEMPERATURES = 96
_USUAL_TEMPERATURES = 25  # the allowance is shared among so many
_MAX_STEPS = 30
_LINGER = 12  # a short path leaves the particles too little time to fill necks and tails
_WIDER, _WIDEST = 2.0, 10.0

MIN_ALLOWANCE = 2 * _USUAL_TEMPERATURES * _PARTICLES  # with less, `anneal` does nothing


@pytree
class _Path:
    """From a proposal at β = 0 to the target at β = 1."""

    start: Proposal
    target: Target

    def __call__(self, y: Array) -> tuple[Array, Array]:
        base = self.start._log_density(y)
        return base, self.target(y) - base


def _widened(proposal: Proposal) -> Proposal:
    """Student-t's on the frames, and a much wider one. A body that trained badly cannot mislead them."""
    flows, log_weights = components(proposal)
    frames = take(flows.frame, jnp.append(jnp.arange(log_weights.size), log_weights.argmax()))
    widths = jnp.append(jnp.full(log_weights.size, math.log(_WIDER)), math.log(_WIDEST))
    frames = dataclasses.replace(frames, log_scale=frames.log_scale + widths[:, None])
    group = StudentT(frames, proposal.layout, 3.0)
    logits = jnp.maximum(jnp.append(log_weights, 0), UNUSED)
    return Mixture((group,), logits, (logits.size,), proposal.layout)


@compiled(is_brief=lambda _, target, *__: target.is_cheap)
def anneal(key: Array, target: Target, proposal: Proposal, allowance: Array) -> tuple[Proposal, Array]:
    """A proposal of the same structure that is fitted to tempered particles, and the evaluations spent.

    The proposal is one that `fit` made, over all of space. It comes back unchanged if the particles
    do not reach the target within `allowance` evaluations. No gradient of the target is taken.
    """
    draw_key, key, fit_key = jax.random.split(key, 3)
    path = _Path(_widened(proposal), target)

    def attempt() -> tuple[Proposal, Array]:
        swarm, effort = first_swarm(path, path.start._draw(draw_key, _PARTICLES)[0])
        steps = jnp.minimum(allowance // (_USUAL_TEMPERATURES * _PARTICLES), _MAX_STEPS)
        betas = jnp.ones(_TEMPERATURES).at[0].set(0)
        end = ascend(
            key,
            path,
            swarm,
            effort,
            betas,
            adaptive=True,
            max_steps=steps,
            linger=_LINGER,
            allowance=allowance,
        )
        points, values = end.swarm.points, end.swarm.log_density(1.0)
        # Resampling keeps relatives adjacent, so blocks are nearly independent of each other.
        is_held = np.arange(_PARTICLES) // 32 % 8 == 0
        sample = Sample(points, values - values.max())
        train, test = take(sample, (..., ~is_held)), take(sample, (..., is_held))
        fitted = refit(fit_key, proposal, train, test, bulk_frame(points))
        is_finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((fitted, values))]).all()
        return select(end.has_arrived & is_finite, fitted, proposal), end.effort.spent

    return when(allowance >= MIN_ALLOWANCE, attempt, (proposal, jnp.zeros(())))
