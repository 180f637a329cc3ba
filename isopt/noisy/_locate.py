"""Find where a noisy density has its mass. Noise rules out a climb to the modes, so match moments."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._adaptation.target import Target
from isopt._core.layout import Layout
from isopt._core.pytrees import finite_or, matmul, real_dtype, select
from isopt._core.status import Status, first_failure
from isopt.proposals._affine import Affine
from isopt.proposals._student import StudentT

DF = 5.0
_SEARCH_SCALES = np.array([1, 4, 1 / 4, 16, 1 / 16, 1, 64, 1 / 64, 256, 1])  # tried in turn until a hit
_RUNAWAY = 1e12  # a scale, relative to the first, that only an improper density reaches


class Location(NamedTuple):
    shift: Array
    factor: Array
    rounds: Array
    has_hit: Array
    has_nan: Array
    calm: Array  # rounds in a row that changed little


def _tempered(log_weights: Array) -> Array:
    """Normalised weights, raised to the largest power up to 1 that leaves enough of them effective."""
    is_hit = log_weights > -jnp.inf
    relative = jnp.where(is_hit, log_weights - log_weights.max(), 0)
    wanted = jnp.minimum(is_hit.sum() / 2, log_weights.size / 16)

    def weights(log_power: Array) -> Array:
        return jax.nn.softmax(jnp.where(is_hit, jnp.exp(log_power) * relative, -jnp.inf))

    def halve(step: Array, log_power: Array) -> Array:
        raised = log_power + 20 * 0.5**step
        return jnp.where((weights(raised) ** 2).sum() * wanted <= 1, raised, log_power).astype(real_dtype())

    return weights(jax.lax.fori_loop(0, 14, halve, jnp.asarray(-40, real_dtype())))


def locate(
    key: Array, target: Target, start: Array, scale: Array, count: int, max_rounds: int
) -> tuple[Location, Array]:
    """Rounds of `count` draws, each from a Student-t with the tempered moments of the last. Also a status."""
    dim = target.dim

    def is_runaway(state: Location) -> Array:
        return jnp.any(jnp.abs(state.factor) > _RUNAWAY * scale[:, None])

    def step(state: Location) -> Location:
        draw_key, noise_key = jax.random.split(jax.random.fold_in(key, state.rounds))
        stretch = jnp.asarray(_SEARCH_SCALES, real_dtype())[state.rounds % len(_SEARCH_SCALES)]
        factor = state.factor * jnp.where(state.has_hit, 1, stretch)
        z, log_q = StudentT(Affine.identity(dim, dense=False), Layout.vector(dim), DF)._draw(draw_key, count)
        found = target(state.shift[:, None] + matmul(factor, z), noise_key)
        weights = _tempered(finite_or(found - log_q, -jnp.inf))
        ess, mean = 1 / (weights**2).sum(), matmul(z, weights)
        # Moments about the old centre keep the draws wide while it moves. Few hits change them little.
        moments = (ess * matmul(weights * z, z.T) + (dim + 2) * jnp.eye(dim)) / (ess + dim + 2)
        root = jnp.linalg.cholesky(moments)
        is_hit = jnp.isfinite(root).all()
        change = (mean**2).mean() + (jnp.log(root.diagonal()) ** 2).mean()
        is_calm = (change < 0.02 + 2 / ess) & (ess > min(10 * dim, count / 20))
        moved = state.shift + matmul(factor, mean), matmul(factor, root)
        return Location(
            *select(is_hit, moved, (state.shift, state.factor)),
            state.rounds + 1,
            state.has_hit | is_hit,
            state.has_nan | jnp.isnan(found).any(),
            jnp.where(is_calm, state.calm + 1, 0),
        )

    def goes_on(state: Location) -> Array:
        return (state.calm < 2) & (state.rounds < max_rounds) & ~is_runaway(state)

    no, zero = jnp.array(False), jnp.int32(0)
    state = jax.lax.while_loop(goes_on, step, Location(start, jnp.diag(scale), zero, no, no, zero))
    return state, first_failure(
        (~state.has_hit & state.has_nan, Status.NOT_FINITE),
        (~state.has_hit, Status.ZERO_WEIGHTS),
        (is_runaway(state), Status.IMPROPER),
    )
