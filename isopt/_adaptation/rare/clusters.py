"""Fit a mixture to weighted points, by EM, with its size chosen on held-out points."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._adaptation.rare.layers import defended, half_spaces
from isopt._adaptation.rare.shapes import fit_shapes
from isopt._core.control import when
from isopt._core.pytrees import matmul, safe_divide, select, tiny
from isopt._sampling.sobol import mix
from isopt.proposals._mixture import UNUSED
from isopt.proposals._patches import BLOCK, MAX_FULL_DIM, Patches

# The rivals in `refit`, in their order, and the steps of EM that each gets.
_CURRENT, _IMPROVED, _HALF_SPACES, _SEEDED, _SINGLE = range(5)
_STEPS = (0, 3, 0, 5, 1)
_MAX_SEEDS = 64
_SEED_WIDTH = 0.1  # so narrow that each point goes to its nearest seed


def _em_step(mixture: Patches, u: Array, weights: Array, guides: Array) -> Patches:
    log_total = mixture._log_density(u) + jax.nn.logsumexp(mixture.logits)

    def update(state: None, block: Patches) -> tuple[None, Patches]:
        claims = weights * jnp.exp(jnp.minimum(block.log_terms(u) - log_total, 0))
        mass = claims.sum(1, keepdims=True)
        shares = claims / jnp.maximum(mass, 1e-20)
        fitted, size = fit_shapes(block, u, shares, guides)
        is_sound = block.is_used & jnp.isfinite(fitted.factor).all((1, 2))
        is_kept = is_sound & (mass[:, 0] > 1e-5) & ((size[:, 0] > 2.5) | (mass[:, 0] > 0.1))
        fitted = dataclasses.replace(fitted, logits=jnp.log(mass[:, 0]))
        unused = Patches.round(jnp.zeros_like(block.loc), jnp.full_like(block.logits, UNUSED))
        return state, jax.vmap(select)(is_kept, fitted, unused)

    updated = mixture.scan_blocks(update, None)[1]
    return select(updated.is_used.any(), updated, mixture)


def _projected(u: Array, weights: Array) -> tuple[Array, Array]:
    """The points without the directions in which they vary no more than by chance, and how many are left."""
    mean = matmul(u, weights)[:, None]
    offsets, dim = u - mean, len(u)
    start = np.random.default_rng(0).standard_normal((dim, BLOCK)).astype(u.dtype)

    def multiply(_: Array, basis: Array) -> Array:
        return jnp.linalg.qr(matmul(offsets, (matmul(basis.T, offsets) * weights).T))[0]

    basis = jax.lax.fori_loop(0, 8, multiply, start)
    along = matmul(basis.T, offsets)
    chance = matmul((offsets**2).mean(0), weights) * (1 + jnp.sqrt(dim * (weights**2).sum())) ** 2
    is_real = (matmul(along**2, weights) > 1.1 * chance).at[0].set(True)
    return mean + matmul(basis * is_real, along), is_real.sum()


def _spread_seeds(u: Array, weights: Array, count: Array, capacity: int) -> Array:
    """k-means++, leaning toward light points so that small regions get a seed."""
    index = jnp.arange(u.shape[1], dtype=jnp.uint32)

    def pick(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        seeds, nearest = state
        noise = ((mix(index + mix(i + 1)) >> 9).astype(u.dtype) + 0.5) * 2.0**-23
        seed = u[:, (jnp.sqrt(weights) * nearest / -jnp.log(noise)).argmax()]
        return seeds.at[i].set(seed), jnp.minimum(nearest, ((u - seed[:, None]) ** 2).sum(0))

    return jax.lax.fori_loop(
        0, count, pick, (jnp.zeros((capacity, len(u))), jnp.full(len(index), 1e6, u.dtype))
    )[0]


class _Choice(NamedTuple):
    mixture: Patches
    log_q: Array  # at the held-out points


def refit(current: Patches, anchors: Patches, u: Array, weights: Array) -> tuple[Patches, Array]:
    """The best mixture, and its gain over the current one in mean log density at the held-out points.

    The rivals are the current mixture, EM from it, the design points' half-spaces, EM from thrice as
    many fresh seeds, and one component. Of two fits, the larger must be clearly better.
    """
    # A point is held out for as long as it is in the pool, in a pattern unrelated to Sobol's.
    held, kept = np.split(np.random.default_rng(0).permutation(u.shape[1]), [u.shape[1] // 4])
    test, train = (safe_divide(weights[part], weights[part].sum()) for part in (held, kept))
    test_points, train_points, capacity = u[:, held], u[:, kept], len(current.logits)
    guides = safe_divide(anchors.loc, jnp.linalg.norm(anchors.loc, axis=1, keepdims=True))
    guides = jnp.where(anchors.is_used[:, None], guides, 0)

    affordable = 1 / jnp.maximum((train**2).sum(), tiny()) / min(3 + 2 * len(u), 12)
    wanted = jnp.maximum(3 * current.is_used.sum(), 6)
    count = jnp.minimum(wanted, affordable).clip(1, min(capacity, _MAX_SEEDS))
    count, places = count.astype(jnp.int32), train_points
    if len(u) > MAX_FULL_DIM:  # distances there are mostly noise
        places, rank = _projected(train_points, train)
        most = jnp.maximum(2 * rank, current.is_used.sum() + 1)
        count = jnp.minimum(jnp.maximum(count, 2), most).astype(jnp.int32)
    seeds = _spread_seeds(places, train, count, capacity)

    def seeded(loc: Array, is_used: Array) -> Patches:
        return Patches.round(loc, jnp.where(is_used, 0, UNUSED).astype(u.dtype), _SEED_WIDTH)

    slots = jnp.arange(capacity)
    fresh = half_spaces(anchors), seeded(seeds, slots < count), seeded(seeds, slots < 1)
    starts = jax.tree.map(lambda *leaves: jnp.stack(leaves), current, current, *fresh)

    def consider(best: _Choice, item: tuple[Array, Patches]) -> tuple[_Choice, Array]:
        turn, start = item
        is_single = start.is_used.sum() <= 1

        def fit() -> _Choice:
            steps = jnp.minimum(jnp.array(_STEPS)[turn], jnp.where(is_single, 1, max(_STEPS)))
            mixture = jax.lax.fori_loop(
                0, steps, lambda _, m: _em_step(m, train_points, train, guides), start
            )
            new = _Choice(mixture.packed(), defended(mixture)._log_density(test_points))
            gains = jnp.where(test > 0, new.log_q - best.log_q, 0)
            gain = (test * gains).sum()
            growth = jnp.log(new.mixture.is_used.sum() / best.mixture.is_used.sum())
            noise = jnp.linalg.norm(test * (gains - gain))
            price_of_size = jnp.sign(growth) * (0.01 + 0.7 * noise) + 0.03 * growth
            margin = jnp.where(turn == _IMPROVED, -0.5 * noise, price_of_size)
            return select((turn == _CURRENT) | (gain > margin), new, best)

        is_repeat = is_single & jnp.where(turn == _SINGLE, best.mixture.is_used.sum() == 1, turn == _SEEDED)
        best = when(start.is_used.any() & ~is_repeat, fit, best)
        return best, jnp.where(test > 0, test * best.log_q, 0).sum()

    best, fits = jax.lax.scan(
        consider, _Choice(current, jnp.zeros(len(held))), (slots[: len(_STEPS)], starts)
    )
    return best.mixture, fits[-1] - fits[_CURRENT]
