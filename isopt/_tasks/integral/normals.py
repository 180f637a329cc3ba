"""A mixture of normals that climbs an integrand's peaks, by tempered, weighted EM steps."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp
from jax.scipy.special import ndtr

from isopt._core.control import compiled, when
from isopt._core.layout import Layout
from isopt._core.pytrees import epsilon, matmul, real_dtype, safe_divide, select
from isopt._tasks.integral.batches import Batch, always
from isopt._tasks.integral.peaks import MAX_PEAKS, Peaks
from isopt.proposals._affine import Affine
from isopt.proposals._mixture import UNUSED, Mixture
from isopt.proposals._normal import Normal
from isopt.proposals._refit import effective_count, temper
from isopt.proposals._spline import Flat

_EXPONENT = 1.5  # 1 would match moments; 2 would minimise the variance, but is unstable
_SAME_OVERLAP = 0.8
_OUTLIER = 20.0


class Climb(NamedTuple):
    """The state of the climb. Entry 0 of the vectors is the flat part."""

    normals: Normal  # stacked
    masses: Array  # the share of ∫|f| that each part explains
    is_active: Array
    calm_rounds: Array  # since a step was last tempered, or a normal added


def unit_normals(layout: Layout) -> Normal:
    """Stand-ins for a mixture that is not used."""
    zeros: Any = np.zeros((MAX_PEAKS, layout.size, layout.size), real_dtype())
    return Normal(Affine(zeros[:, 0], zeros[:, 0], zeros), layout)


def as_logits(weights: Array) -> Array:
    return jnp.maximum(jnp.log(weights), UNUSED)


def _around(flat: Flat, u: Array, width: float) -> Affine:
    """A normal for each column of `u`, about `width` wide in the unit cube."""
    room = jnp.minimum(width, 0.7 * jnp.minimum(u, 1 - u))
    below, centre, above = jnp.split(flat._push(jnp.hstack([u - room, u, u + room]))[0].T, 3)
    scale = jnp.maximum(jnp.minimum(centre - below, above - centre), 100 * epsilon() * (1 + jnp.abs(centre)))
    return Affine(centre, jnp.log(scale), jnp.zeros((u.shape[1], len(u), len(u))))


@compiled("width", is_brief=always)
def start(peaks: Peaks, flat: Flat, width: float) -> tuple[Climb, Mixture]:
    """A small normal at each peak, and the mixture to draw from."""
    is_active = jnp.append(True, peaks.is_found)
    normals = Normal(_around(flat, peaks.u, width), flat.layout)
    climb = Climb(normals, is_active / is_active.sum(dtype=real_dtype()), is_active, jnp.int32(0))
    return climb, _explorer(climb, flat)


def _explorer(climb: Climb, flat: Flat) -> Mixture:
    """Half of the draws are shared equally, since a peak that is not yet climbed seems to have no mass."""
    equal = climb.is_active.at[0].set(False) + jnp.zeros(1 + MAX_PEAKS).at[0].set(0.125)
    weights = equal / equal.sum() + climb.masses * climb.is_active
    return Mixture((_stack(flat), climb.normals), as_logits(weights), (1, MAX_PEAKS), flat.layout)


def _stack(part: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], part)


def log_densities(normals: Normal, is_active: Array, y: Array) -> Array:
    """One row for each normal, and −inf for those that are not active."""
    nothing = jnp.full(y.shape[1], -jnp.inf)
    rows = jax.lax.map(
        lambda item: when(item[1], lambda: item[0]._log_density(y), nothing), (normals, is_active)
    )
    return jnp.where(jnp.isnan(rows), -jnp.inf, rows)


def _step(affine: Affine, shares: Array, y: Array, log_terms: Array) -> tuple[Affine, Array]:
    """Move one normal toward the draws that it is responsible for. Also say if the step was tempered."""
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
    scatter = jnp.where(is_tempered, scatter + 0.3 * jnp.outer(mean, mean), scatter) * (
        1 + 1.2 / math.sqrt(dim)
    )
    pace = jnp.where(is_tempered, 1, 0.75)
    scatter = pace * scatter + (1 - pace) * jnp.eye(dim)
    factor = matmul(affine.factor, jnp.linalg.cholesky(scatter))
    moved = Affine.from_factor(affine.forward(pace * mean[:, None])[:, 0], factor)
    floor = jnp.log(16 * epsilon() * (0.1 + jnp.abs(moved.shift)))
    moved = dataclasses.replace(moved, log_scale=jnp.maximum(moved.log_scale, floor))
    is_sound = (count > 0) & jnp.isfinite(factor).all() & jnp.isfinite(moved.shift).all()
    return select(is_sound, moved, affine), is_tempered & is_sound


@compiled("width", is_brief=always)
def improve(
    climb: Climb, explorer: Mixture, batch: Batch, flat: Flat, may_add: Array, width: float
) -> tuple[Climb, Mixture]:
    """One EM step on a batch drawn from `explorer`, and the next mixture to draw from."""
    y, log_terms = batch.y, batch.log_terms()
    densities = jnp.vstack([flat._log_density(y), log_densities(climb.normals, climb.is_active[1:], y)])
    relative = jnp.exp(densities - batch.log_q)
    shares = relative * explorer.weights[:, None]

    def step(item: tuple[Affine, Array, Array]) -> tuple[Affine, Array]:
        return when(item[2], lambda: _step(item[0], item[1], y, log_terms), (item[0], jnp.array(False)))

    affine, is_tempered = jax.lax.map(step, (climb.normals.affine, shares[1:], climb.is_active[1:]))
    terms = jnp.exp(log_terms - jnp.maximum(logsumexp(log_terms), -1e30))
    masses = matmul(shares, terms)

    # Of two normals on one peak, the lighter goes.
    roots = jnp.sqrt(relative[1:])
    rank = jnp.argsort(jnp.argsort(masses[1:]))
    is_double = (matmul(roots, roots.T) > _SAME_OVERLAP * terms.size) & (rank[:, None] < rank)
    is_active = climb.is_active[1:] & ~is_double.any(1)

    # A draw that no part explains gets a normal of its own.
    adds = may_add & ~is_active.all() & (terms.max() * terms.size > _OUTLIER) & (is_tempered.sum() <= 1)
    is_new = adds & (jnp.arange(MAX_PEAKS) == is_active.argmin())
    outlier = jnp.clip(ndtr(flat.shrink(y[:, terms.argmax(), None])[0]), 1e-6, 1 - 1e-6)
    affine = jax.vmap(select, (0, None, 0))(
        is_new, jax.tree.map(lambda leaf: leaf[0], _around(flat, outlier, width)), affine
    )
    calm_rounds = jnp.where(adds | is_tempered.any(), 0, climb.calm_rounds + 1)
    masses = jnp.where(jnp.append(False, is_new), terms.max(), masses)
    climb = Climb(Normal(affine, flat.layout), masses, jnp.append(True, is_active | is_new), calm_rounds)
    return climb, _explorer(climb, flat)
