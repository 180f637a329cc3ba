"""A mixture of bumps that climbs an integrand's peaks, by tempered, weighted EM steps."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp
from jax.scipy.special import ndtr

from isopt._core.control import always, compiled, when
from isopt._core.pytrees import epsilon, matmul, real_dtype, safe_divide, select
from isopt._tasks.integral.batches import Batch
from isopt._tasks.integral.peaks import MAX_PEAKS, Peaks
from isopt.proposals._affine import Affine
from isopt.proposals._blend import Blend, to_bump_space
from isopt.proposals._choice import as_logits
from isopt.proposals._refit import effective_count, temper
from isopt.proposals._spline import Flat

_EXPONENT = 1.5  # 1 would match moments; 2 would minimise the variance, but is unstable
_SAME_OVERLAP = 0.8
_OUTLIER = 20.0


class Climb(NamedTuple):
    """The state of the climb."""

    explorer: Blend  # what to draw from next
    masses: Array  # the share of ∫|f| that each of its parts explains
    calm_rounds: Array  # since a step was last tempered, or a bump added


def stand_ins(dim: int) -> Affine:
    """The bumps of a mixture that is not used."""
    zeros: Any = np.zeros((MAX_PEAKS, dim, dim), real_dtype())
    return Affine(zeros[:, 0], zeros[:, 0], zeros)


def _around(flat: Flat, u: Array, width: float) -> Affine:
    """A bump for each column of `u`, about `width` wide in the unit cube."""
    room = jnp.minimum(width, 0.7 * jnp.minimum(u, 1 - u))
    y = flat._push(jnp.hstack([u - room, u, u + room]))[0]
    below, centre, above = jnp.split(to_bump_space(flat, y)[0].T, 3)
    scale = jnp.maximum(jnp.minimum(centre - below, above - centre), 100 * epsilon() * (1 + jnp.abs(centre)))
    return Affine(centre, jnp.log(scale), jnp.zeros((u.shape[1], len(u), len(u))))


@compiled("width", is_brief=always)
def start(peaks: Peaks, flat: Flat, width: float) -> Climb:
    """A small bump at each peak."""
    masses = jnp.append(jnp.array([1.0, 0.0]), peaks.is_found) / (1 + peaks.is_found.sum())
    return _climb(flat, _around(flat, peaks.u, width), masses, peaks.is_found, jnp.int32(0))


def _climb(flat: Flat, bumps: Affine, masses: Array, is_active: Array, calm_rounds: Array) -> Climb:
    """Half of the draws are shared equally, since a peak that is not yet climbed seems to have no mass."""
    equal = jnp.append(jnp.array([0.125, 0.0]), is_active)
    masses = jnp.where(equal > 0, masses, 0)
    return Climb(
        Blend(flat, None, bumps, as_logits(equal / equal.sum() + masses), flat.layout), masses, calm_rounds
    )


def _step(affine: Affine, shares: Array, y: Array, log_terms: Array) -> tuple[Affine, Array]:
    """Move one bump toward the draws that it is responsible for. Also say if the step was tempered."""
    dim = len(y)
    shares = jnp.where(shares > 1e-4, shares, 0)
    wanted = jnp.clip(0.1 * shares.sum(), 4.0 + 2 * dim, 20.0 + 10 * dim)
    weights, exponent = temper(log_terms, shares, wanted, _EXPONENT)
    weights, count = safe_divide(weights, weights.sum()), effective_count(weights)
    z = jnp.where(weights > 0, affine.inverse(y), 0)
    mean = matmul(z, weights)
    scatter = matmul((z - mean[:, None]) * weights, (z - mean[:, None]).T)
    # Few draws tell only the overall size, and very few not even that.
    size = (count * jnp.trace(scatter) / dim + 1) / (count + 1)
    trust = count / (count + 2 * dim)
    scatter = trust * scatter + (1 - trust) * size * jnp.eye(dim)
    is_tempered = exponent < 1
    # On the way up, stay long in the direction of travel. At the top, average over rounds.
    room = 1 + 0.6 / math.sqrt(dim)
    scatter = jnp.where(is_tempered, scatter + 0.3 * jnp.outer(mean, mean), scatter) * room
    pace = jnp.where(is_tempered, 1, 0.75)
    scatter = pace * scatter + (1 - pace) * jnp.eye(dim)
    factor = matmul(affine.factor, jnp.linalg.cholesky(scatter))
    moved = Affine.from_factor(affine.forward(pace * mean[:, None])[:, 0], factor)
    floor = jnp.log(16 * epsilon() * (0.1 + jnp.abs(moved.shift)))
    moved = dataclasses.replace(moved, log_scale=jnp.maximum(moved.log_scale, floor))
    is_sound = (count > 0) & jnp.isfinite(factor).all() & jnp.isfinite(moved.shift).all()
    return select(is_sound, moved, affine), is_tempered & is_sound


@compiled("width", is_brief=always)
def improve(climb: Climb, batch: Batch, may_add: Array, width: float) -> Climb:
    """One EM step on a batch drawn from the explorer."""
    explorer, y, log_terms = climb.explorer, batch.y, batch.log_terms()
    flat, is_active = explorer.flat, explorer.weights[2:] > 0
    v = to_bump_space(flat, y)[0]
    relative = jnp.exp(explorer.part_densities(y) - batch.log_q)
    shares = relative * explorer.weights[:, None]

    def step(item: tuple[Affine, Array, Array]) -> tuple[Affine, Array]:
        return when(item[2], lambda: _step(item[0], item[1], v, log_terms), (item[0], jnp.array(False)))

    affine, is_tempered = jax.lax.map(step, (explorer.bumps, shares[2:], is_active))
    terms = jnp.exp(log_terms - jnp.maximum(logsumexp(log_terms), -1e30))
    masses = matmul(shares, terms)

    # Of two bumps on one peak, the lighter goes.
    roots = jnp.sqrt(relative[2:])
    rank = jnp.argsort(jnp.argsort(masses[2:]))
    is_double = (matmul(roots, roots.T) > _SAME_OVERLAP * terms.size) & (rank[:, None] < rank)
    is_active &= ~is_double.any(1)

    # A draw that no part explains gets a bump of its own.
    adds = may_add & ~is_active.all() & (terms.max() * terms.size > _OUTLIER) & (is_tempered.sum() <= 1)
    is_new = adds & (jnp.arange(MAX_PEAKS) == is_active.argmin())
    outlier = jnp.clip(ndtr(flat.shrink(y[:, terms.argmax(), None])[0]), 1e-6, 1 - 1e-6)
    affine = jax.vmap(select, (0, None, 0))(
        is_new, jax.tree.map(lambda leaf: leaf[0], _around(flat, outlier, width)), affine
    )
    calm_rounds = jnp.where(adds | is_tempered.any(), 0, climb.calm_rounds + 1)
    return _climb(flat, affine, masses.at[2:].max(is_new * terms.max()), is_active | is_new, calm_rounds)
