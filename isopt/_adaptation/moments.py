"""Normals, and mixtures of them, from draws. Draws that are held out decide how much to fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._adaptation.target import Target
from isopt._core.control import always, compiled
from isopt._core.pytrees import epsilon, finite_or, matmul, real_dtype, safe_divide, select, take
from isopt.proposals._affine import Affine
from isopt.proposals._base import standard_normal
from isopt.proposals._flow import MAX_DENSE_DIM
from isopt.proposals._mixture import UNUSED
from isopt.proposals._moments import lower_factor, shrunk, standardise

_SHRINKAGES = (0.0, 0.01, 0.05, 0.2, 0.5, 1.0)
_MIN_SLOPE_DIM = 16  # below it, moments alone are accurate enough
_UNIMODAL = 2.4  # kurtosis − skewness² is 3 for a normal, and 1 for two narrow modes of any weights
_MIN_GAIN = 0.05  # nats for each draw that a further component must earn
_EM_STEPS = 12


def log_normal(frame: Affine, points: Array) -> Array:
    """The log density of the normal that a frame describes."""
    return standard_normal(frame.inverse(points)) - frame.log_det


def _compose(outer: Affine, inner: Affine) -> Affine:
    factor = outer.factor * inner.factor if outer.lower is None else matmul(outer.factor, inner.factor)
    return Affine.from_factor(outer.forward(inner.shift[:, None])[:, 0], factor)


def uses_slopes(target: Target) -> bool:
    """Whether `best_normal` evaluates the target's gradient at the points."""
    return target.dim >= _MIN_SLOPE_DIM and target.function.has_gradient


def _match_slopes(target: Target, points: Array, frame: Affine) -> Affine:
    """The normal whose slopes have the mean and covariance of the target's. Exact for a normal target."""
    slopes = target.value_and_slope(points, frame.factor, jnp.zeros(()))[1]
    mean = slopes.mean(1)
    if frame.lower is None:
        variance = 1 / slopes.std(1)
        return _compose(frame, Affine.from_factor(variance * mean, jnp.sqrt(variance)))
    centred = slopes - mean[:, None]
    squares, axes = jnp.linalg.eigh(finite_or(matmul(centred, centred.T) / points.shape[1], 0))
    root = axes * jnp.maximum(squares, epsilon()) ** -0.25
    return _compose(frame, Affine.from_factor(matmul(root, matmul(root.T, mean)), lower_factor(root)))


def best_normal(points: Array, held_out: Array, target: Target) -> tuple[Affine, Array]:
    """The normal that predicts best, and whether the points lie in a subspace."""
    dim, count = points.shape
    mean, sd, rows = standardise(points, jnp.full(count, 1 / count))
    is_flat = jnp.any(points.max(1) == points.min(1))
    if dim > MAX_DENSE_DIM:
        frames = take(Affine.from_factor(mean, sd), None)
    else:
        rows = lower_factor(rows)
        is_flat |= jnp.any(rows.diagonal() < epsilon() * (8 + jnp.abs(mean) / sd))
        frames = jax.lax.map(lambda s: shrunk(mean, sd, rows, s), np.array(_SHRINKAGES, real_dtype()))
    if uses_slopes(target):
        matched = _match_slopes(target, points, take(frames, 0))
        frames = jax.tree.map(lambda others, one: jnp.concatenate([others, one[None]]), frames, matched)
    scores = jax.lax.map(lambda frame: log_normal(frame, held_out).mean(), frames)
    return take(frames, finite_or(scores, -jnp.inf).argmax()), is_flat


class Clusters(NamedTuple):
    frames: Affine  # stacked; those in use come first
    logits: Array
    size: Array


def _log_joint(frames: Affine, logits: Array, points: Array) -> Array:
    terms = jax.vmap(log_normal, (0, None))(frames, points)
    return jnp.where(logits[:, None] > UNUSED, finite_or(terms, -1e30) + logits[:, None], -jnp.inf)


def _maximise(points: Array, shares: Array) -> tuple[Affine, Array]:
    """The normals and their logits, given each one's share of each point."""
    dim, masses = len(points), shares.sum(1)

    def fit(share: Array, mass: Array) -> Affine:
        frame = shrunk(*standardise(points, safe_divide(share, mass)), (dim / (dim + mass)) ** 2)
        return select(mass > 2, frame, Affine.identity(dim, dense=True))

    return jax.vmap(fit)(shares, masses), jnp.where(masses > 2, jnp.log(masses / masses.sum()), UNUSED)


def _best_cut(views: Array, share: Array) -> tuple[Array, Array]:
    """How bimodal a component is along the most bimodal view, and which points lie beyond its middle."""
    weights = safe_divide(share, share.sum())
    centred = views - (views * weights).sum(1, keepdims=True)
    z = jnp.clip(safe_divide(centred, jnp.sqrt((centred**2 * weights).sum(1, keepdims=True))), -1e4, 1e4)
    skewness = (z**3 * weights).sum(1)
    scores = jnp.where((z != 0).any(1), (z**4 * weights).sum(1) - skewness**2, jnp.inf)
    best = scores.argmin()
    return jnp.where(share.sum() > 20, scores[best], jnp.inf), z[best] > skewness[best] / 2


@compiled("size", is_brief=always)
def cluster(points: Array, held_out: Array, frame: Affine, size: int) -> Clusters:
    """Up to `size` normals. From `frame`, split components that look bimodal, and refit by EM."""
    z, test = frame.inverse(points), frame.inverse(held_out)
    # Modes may differ along an axis, a principal axis, or a direction of extreme kurtosis or skewness.
    standard, radius = standardise(points, jnp.full(z.shape[1], 1 / z.shape[1]))[2], (z**2).sum(0)
    pairs = (standard, standard), (z, z * radius)
    axes = [matmul(jnp.linalg.eigh(finite_or(matmul(a, b.T), 0))[1].T, a) for a, b in pairs]
    views = jnp.vstack([standard, *axes, matmul((z * radius).mean(1), z)])

    def split(state: tuple[Clusters, Array, Array]) -> tuple[Clusters, Array, Array]:
        old, old_score, failed = state
        shares = jax.nn.softmax(_log_joint(old.frames, old.logits, z), axis=0)
        scores, sides = jax.lax.map(lambda share: _best_cut(views, share), shares)
        scores = jnp.where(failed, jnp.inf, scores)
        chosen = scores.argmin()
        moved = shares[chosen] * sides[chosen]
        shares = shares.at[chosen].add(-moved).at[old.size].set(moved)

        def improve(_: Array, fit: tuple[Affine, Array, Array]) -> tuple[Affine, Array, Array]:
            frames, logits = _maximise(z, fit[2])
            return frames, logits, jax.nn.softmax(_log_joint(frames, logits, z), axis=0)

        is_bimodal = scores[chosen] < _UNIMODAL
        frames, logits, _ = jax.lax.fori_loop(0, is_bimodal * _EM_STEPS, improve, (*old[:2], shares))
        score = jax.nn.logsumexp(_log_joint(frames, logits, test), axis=0).mean()
        is_better = score > old_score + _MIN_GAIN
        failed = failed.at[chosen].set(~is_better) | ~is_bimodal
        return *select(is_better, (Clusters(frames, logits, old.size + 1), score), (old, old_score)), failed

    unit = Affine.identity(len(z), dense=True)
    units = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), unit)
    start = Clusters(units, jnp.full(size, UNUSED, z.dtype).at[0].set(0), jnp.int32(1))
    found = jax.lax.while_loop(
        lambda state: (state[0].size < size) & ~state[2].all(),
        split,
        (start, standard_normal(test).mean(), jnp.zeros(size, bool)),
    )[0]
    return found._replace(frames=jax.vmap(_compose, (None, 0))(frame, found.frames))
