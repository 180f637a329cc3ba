"""Look for mass that a proposal almost never reaches, as in the neck of a funnel.

There the weights are huge, but so rare that no run shows them. So walkers move by Metropolis
steps that leave the target invariant, in the normal coordinates that the proposal maps. Those
whose weight grows are split, and share their mass: a weighted ensemble, after Huber and Kim (1996).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._adaptation.target import Target
from isopt._core.control import compiled
from isopt._core.pytrees import finite_or
from isopt._sampling.moves import crank_nicolson
from isopt._sampling.sobol import Sobol
from isopt.proposals._base import Proposal, normal_quantile

WALKERS = 1024
MAX_STEPS = 128
_FRESH_STEPS = 16  # these first ones draw independently, to seed the walkers
_LAST_STEPS = 16  # over which the mass is averaged
MIN_STEPS = 2 * (_FRESH_STEPS + _LAST_STEPS)
_SHORTEST, _LONGEST = 0.25, 0.75  # strides, where 1 is an independent draw
_GREED = 1.5  # walkers are shared out by mass × weight to this power
_PLAIN_ODDS = 0.5  # of a walker chosen by mass alone
_NONE = -1e30  # a log of zero that survives subtraction


class _Walkers(NamedTuple):
    z: Array
    log_weights: Array
    log_masses: Array  # their sum estimates Z


def _resampled(walkers: _Walkers, favour: Array, offset: Array) -> _Walkers:
    """Systematic resampling by mass × exp(favour), which keeps the expected mass of every region."""
    # Some go by mass alone. Otherwise a few walkers would carry the bulk, and its mass would drift.
    mean_favour = jax.nn.logsumexp(walkers.log_masses + favour) - jax.nn.logsumexp(walkers.log_masses)
    favour = jnp.logaddexp(favour - mean_favour, math.log(_PLAIN_ODDS))
    log_chances = walkers.log_masses + favour
    log_total = jax.nn.logsumexp(log_chances)
    edges = jnp.cumsum(jnp.exp(log_chances - log_total))
    index = jnp.searchsorted(edges, (np.arange(WALKERS, dtype=edges.dtype) + offset) / WALKERS * edges[-1])
    log_masses = log_total - favour[index] - math.log(WALKERS)
    return _Walkers(walkers.z[:, index], walkers.log_weights[index], log_masses)


@compiled(is_brief=lambda key, target, *_: target.is_cheap)
def mass_above(key: Array, target: Target, proposal: Proposal, level: Array, num_steps: Array) -> Array:
    """The share of the target's mass whose weight is over `level` times the mean.

    In a neck it errs low, often tenfold, since the walkers only begin to fill it.
    """
    assert proposal.unit_dim is not None
    dim, log_level = proposal.unit_dim, jnp.log(level)

    def step(index: Array, carry: tuple[_Walkers, Array]) -> tuple[_Walkers, Array]:
        (old, found), is_fresh = carry, index < _FRESH_STEPS
        u = Sobol.of(jax.random.fold_in(key, index), dim + 2).points(0, WALKERS)
        stride = jnp.where(is_fresh, 1, _SHORTEST + (_LONGEST - _SHORTEST) * u[0])
        z = crank_nicolson(old.z, stride, normal_quantile(u[2:]))
        y, log_q = proposal._push(0.5 + 0.5 * jax.lax.erf(z / math.sqrt(2)))
        log_weights = finite_or(target(y) - log_q, _NONE)

        # A move takes the share of its walker's mass that is its chance of acceptance.
        log_share = jnp.where(is_fresh, -jnp.log1p(index), jnp.minimum(log_weights - old.log_weights, 0))
        moved = jnp.where(is_fresh, log_weights - math.log(WALKERS), old.log_masses) + log_share
        stayed = old.log_masses + jnp.log(-jnp.expm1(log_share))
        both = jax.tree.map(
            lambda *pair: jnp.hstack(pair), old._replace(log_masses=stayed), _Walkers(z, log_weights, moved)
        )

        log_z = jax.nn.logsumexp(both.log_masses)
        heights = both.log_weights - log_z
        share = jnp.where(heights > log_level, jnp.exp(both.log_masses - log_z), 0).sum()
        found += jnp.where(index >= num_steps - _LAST_STEPS, share / _LAST_STEPS, 0)
        return _resampled(both, _GREED * jnp.clip(heights, 0, log_level), u[1, 0]), found

    start = _Walkers(jnp.zeros((dim, WALKERS)), jnp.zeros(WALKERS), jnp.zeros(WALKERS))
    return jax.lax.fori_loop(jnp.int32(0), num_steps, step, (start, jnp.zeros(())))[1]
