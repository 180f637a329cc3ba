"""Fit a mixture of normals to weighted points, by EM, with its size chosen on held-out points.

In d dimensions the noise in a mean fitted to n points multiplies the variance by exp(d/n). So a
component departs from the nearest design point's direction, and from unit widths, only as far as
the points prove.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from isopt._core.control import when
from isopt._core.pytrees import matmul, safe_divide, select, tiny
from isopt._sampling.sobol import mix
from isopt.proposals._mixture import UNUSED
from isopt.proposals._patches import BLOCK, MAX_FULL_DIM, Patches, mirror_onto

_STEPS = (0, 3, 0, 5, 1)  # of EM, from each start
_MAX_SEEDS = 64
_SEED_WIDTH = 0.1  # so narrow that each point goes to its nearest seed
# The shares of a component as fitted, widened, and of at least unit width.
_LAYERS, _CLIMBING_LAYERS = (0.7, 0.2, 0.1), (0.4, 0.2, 0.4)


def blend(parts: list[Patches], shares: list[Array | float]) -> Patches:
    """One mixture of several. A part with no components in use, or no share, drops out."""

    def weighted(part: Patches, share: Array | float) -> Patches:
        logits = jax.nn.log_softmax(part.logits) + jnp.log(share)
        return dataclasses.replace(part, logits=jnp.where(part.is_used & (share > 0), logits, UNUSED))

    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *map(weighted, parts, shares))


def defended(fitted: Patches, is_climbing: Array | bool = False) -> Patches:
    """Each component with two wider copies, since an event's tail is exponential and a fit's is lighter.

    While the level still rises, the widest copy runs ahead.
    """
    weights = jax.nn.softmax(fitted.logits)
    logits = jnp.where(fitted.is_used, jnp.log(0.92 * weights + 0.08 / fitted.is_used.sum()), UNUSED)
    fitted = dataclasses.replace(fitted, logits=logits)
    lengths = jnp.linalg.norm(fitted.factor, axis=2, keepdims=True)
    widened = dataclasses.replace(
        fitted,
        factor=fitted.factor * jnp.clip(1 / lengths, 1.15, 1.9),
        scale=fitted.scale * jnp.clip(1 / fitted.scale, 1, 1.4),
    )
    # A shell is widened by its own thickness alone, and outward.
    shift, power = fitted.shell.T
    thicker = jnp.stack(
        [shift + 2 * power / math.sqrt(fitted.loc.shape[1]), jnp.minimum(2 * power, 1)], axis=1
    )
    widened = jax.vmap(select)(power < 1, dataclasses.replace(fitted, shell=thicker), widened)
    unit = dataclasses.replace(
        fitted,
        loc=fitted.loc * (1 + is_climbing / jnp.linalg.norm(fitted.loc, axis=1, keepdims=True).clip(2)),
        factor=jnp.maximum(lengths, 1) * jnp.eye(lengths.shape[1]),
        scale=jnp.maximum(fitted.scale, 1),
        shell=jnp.zeros_like(fitted.shell).at[:, 1].set(1),
    )
    return blend(
        [fitted, widened, unit], list(jnp.where(is_climbing, jnp.array(_CLIMBING_LAYERS), jnp.array(_LAYERS)))
    )


def half_spaces(anchors: Patches) -> Patches:
    """What the fit would be if the event were the half-space beyond each design point."""
    distances = jnp.linalg.norm(anchors.loc, axis=1)
    depth = 2 / (distances + jnp.sqrt(distances**2 + 6))  # about the mean excess, and its deviation
    loc = anchors.loc * (1 + safe_divide(depth, distances))[:, None]
    return dataclasses.replace(anchors, loc=loc, factor=anchors.factor.at[:, 0, 0].set(depth))


def _denoise(values: Array, noise: Array) -> Array:
    """Keep the entries of each row that stand out alone, and shrink the others as James and Stein do."""
    dim, squares = values.shape[1], (values / noise) ** 2
    stands_out = squares > (math.sqrt(2 * math.log(dim)) + 1) ** 2
    energy = jnp.where(stands_out, 1, squares).mean(1, keepdims=True)
    shrink = jnp.where(energy > 1 + 3 * math.sqrt(2 / dim), 1 - 1 / energy, 0)
    return values * jnp.where(stands_out, 1, shrink)


def _full(block: Patches, u: Array, shares: Array, size: Array, mean: Array, centre: Array) -> Patches:
    dim, mirror = len(u), mirror_onto(centre)
    offsets = u - mean[:, :, None]
    reflection = jnp.eye(dim) - mirror[:, :, None] * mirror[:, None]
    cov = matmul(offsets * shares[:, None], offsets.swapaxes(1, 2))
    cov = matmul(reflection, matmul(cov, reflection))
    # Shrink toward a flat boundary's covariance, which is the identity but for its first entry.
    widths = jnp.ones_like(mean).at[:, 0].set(jnp.sqrt(cov[:, 0, 0] + 1e-12))
    flat, entries = widths[:, :, None] * widths[:, None] * jnp.eye(dim), dim * (dim + 1)
    ratios = cov / (widths[:, :, None] * widths[:, None])
    misfit = (jnp.where(jnp.eye(dim), jnp.log(jnp.abs(ratios) + 1e-12), ratios) ** 2).sum((1, 2))
    energy = (misfit + 2 * ((mean - centre) ** 2).sum(1)) * size[:, 0] / entries
    trust = jnp.where(energy > 4, 1, jnp.where(energy > 1 + 4 / math.sqrt(entries), 1 - 1 / energy, 0))[
        :, None
    ]
    room = 1 + 0.1 / dim + 3 * trust / size
    cov = (flat + trust[:, :, None] * (cov - flat)).at[:, 0, 0].multiply(1 + 3 / size[:, 0]) * room[
        :, :, None
    ]
    mean = centre + trust * (mean - centre)
    typical = jnp.trace(cov, axis1=1, axis2=2)[:, None] / dim
    ridge = typical * (1e-5 + trust * jnp.minimum((dim / size) ** 2, 1)) + size**-4 + 1e-10
    factor = jax.lax.linalg.cholesky(cov + ridge[:, :, None] * jnp.eye(dim))
    return dataclasses.replace(block, loc=mean, scale=jnp.ones_like(mean), mirror=mirror, factor=factor)


def _axial(block: Patches, u: Array, shares: Array, size: Array, mean: Array, centre: Array) -> Patches:
    axis = safe_divide(centre, jnp.linalg.norm(centre, axis=1, keepdims=True))
    along = matmul(axis, u) - (axis * mean).sum(1, keepdims=True)
    variance = (shares * along**2).sum(1, keepdims=True)
    # The variance that each coordinate would have if that along the axis were 1.
    across = matmul(shares, u.T**2) - mean**2 - 2 * axis * matmul(shares * along, u.T)
    logs = 0.5 * jnp.log(jnp.maximum((across + axis**2 * (variance + 1)) * (1 + 2 / size), 0.01))
    common, noise = logs.mean(1, keepdims=True), jax.lax.rsqrt(2 * size) * (1 + 4 / size)
    is_proven = jnp.abs(common) > 3 * noise / math.sqrt(len(u)) + 2 / size
    scale = jnp.exp(jnp.where(is_proven, common, 0) + _denoise(logs - common, noise))
    variance = jnp.where((axis != 0).any(1, keepdims=True), variance * (1.05 + 3 / size) + size**-2, 1)
    stretch = jnp.linalg.norm(scale * axis, axis=1, keepdims=True)
    factor = (jnp.sqrt(variance) / jnp.where(stretch > 0, stretch, 1))[:, :, None]
    return dataclasses.replace(
        block, loc=centre, scale=scale, mirror=mirror_onto(scale * axis), factor=factor
    )


def _shells(block: Patches, u: Array, shares: Array, size: Array) -> Patches:
    """Make a shell of each component whose points are clearly at a more even distance than a normal's."""
    dim = len(u)
    logs = jnp.log(jnp.maximum(block.distances(u) / dim, 1e-20))
    centre = (shares * logs).sum(1, keepdims=True)
    variance = (shares * (logs - centre) ** 2).sum(1, keepdims=True)
    power = (
        jnp.sqrt(variance / float(special.polygamma(1, dim / 2))) * (1.05 + 3 * jax.lax.rsqrt(size)) + 1e-3
    )
    shift = centre - power * float(special.digamma(dim / 2) - math.log(dim / 2))
    is_shell = (power < 0.6) & (size > 30 + 2 * dim)
    return dataclasses.replace(block, shell=jnp.where(is_shell, jnp.hstack([shift, power]), jnp.arange(2)))


def _em_step(mixture: Patches, u: Array, weights: Array, guides: Array) -> Patches:
    log_total = mixture._log_density(u) + jax.nn.logsumexp(mixture.logits)

    def update(state: None, block: Patches) -> tuple[None, Patches]:
        claims = weights * jnp.exp(jnp.minimum(block.log_terms(u) - log_total, 0))
        mass = claims.sum(1, keepdims=True)
        shares = claims / jnp.maximum(mass, 1e-20)
        size = 1 / jnp.clip((shares**2).sum(1, keepdims=True), 1e-6, 1)
        mean = matmul(shares, u.T)
        guide = guides[matmul(mean, guides.T).argmax(1)]
        known = guide * (guide * mean).sum(1, keepdims=True)
        spread = matmul(shares, (u**2).mean(0))[:, None] - (mean**2).mean(1, keepdims=True)
        centre = known + _denoise(mean - known, jnp.sqrt((jnp.maximum(spread, 1e-6) + size**-2) / size))
        fitted = (_full if block.factor.shape[1] == len(u) else _axial)(block, u, shares, size, mean, centre)
        is_sound = block.is_used & jnp.isfinite(fitted.factor).all((1, 2))
        is_kept = is_sound & (mass[:, 0] > 1e-5) & ((size[:, 0] > 2.5) | (mass[:, 0] > 0.1))
        fitted = dataclasses.replace(_shells(fitted, u, shares, size), logits=jnp.log(mass[:, 0]))
        unused = Patches.round(jnp.zeros_like(mean), jnp.full(len(mean), UNUSED, mean.dtype))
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
    many fresh seeds, and one component.
    Of two fits, the larger must be clearly better.
    """
    # A point is held out for as long as it is in the pool, in a pattern unrelated to Sobol's.
    held, kept = np.split(np.random.default_rng(0).permutation(u.shape[1]), [u.shape[1] // 4])
    test, train = (safe_divide(weights[part], weights[part].sum()) for part in (held, kept))
    test_points, train_points, capacity = u[:, held], u[:, kept], len(current.logits)
    guides = safe_divide(anchors.loc, jnp.linalg.norm(anchors.loc, axis=1, keepdims=True))
    guides = jnp.where(anchors.is_used[:, None], guides, 0)

    affordable = 1 / jnp.maximum((train**2).sum(), tiny()) / min(3 + 2 * len(u), 12)
    count = jnp.minimum(jnp.maximum(3 * current.is_used.sum(), 6), affordable).clip(
        1, min(capacity, _MAX_SEEDS)
    )
    count, places = count.astype(jnp.int32), train_points
    if len(u) > MAX_FULL_DIM:  # distances there are mostly noise
        places, rank = _projected(train_points, train)
        count = jnp.minimum(jnp.maximum(count, 2), jnp.maximum(2 * rank, current.is_used.sum() + 1)).astype(
            jnp.int32
        )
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
            gain, growth = (
                (test * gains).sum(),
                jnp.log(new.mixture.is_used.sum() / best.mixture.is_used.sum()),
            )
            noise = jnp.linalg.norm(test * (gains - gain))
            margin = jnp.where(
                turn == 1, -0.5 * noise, jnp.sign(growth) * (0.01 + 0.7 * noise) + 0.03 * growth
            )
            return select((turn == 0) | (gain > margin), new, best)

        is_repeat = is_single & jnp.where(turn == 4, best.mixture.is_used.sum() == 1, turn == 3)
        best = when(start.is_used.any() & ~is_repeat, fit, best)
        return best, jnp.where(test > 0, test * best.log_q, 0).sum()

    best, fits = jax.lax.scan(consider, _Choice(current, jnp.zeros(len(held))), (slots[:5], starts))
    return best.mixture, fits[-1] - fits[0]
