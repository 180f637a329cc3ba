"""Raise a level on the score until the event is reached, refitting a mixture above it each round.

This is the cross-entropy method. The last three rounds are pooled by the balance heuristic, and
the level goes as high as their effective sample size allows.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._adaptation.rare.clusters import refit
from isopt._adaptation.rare.layers import blend, defended, half_spaces
from isopt._core.control import always, compiled, is_concrete, is_eager, repeat_while, when
from isopt._core.function import Function
from isopt._core.progress import report
from isopt._core.pytrees import finite_or, pytree, real_dtype, safe_divide, take
from isopt._sampling.sobol import Sobol
from isopt.proposals._base import standard_normal
from isopt.proposals._charted import Chart
from isopt.proposals._mixture import UNUSED
from isopt.proposals._patches import BLOCK, Patches

_POOLED = 3
_MAX_ROUNDS, _MAX_SETTLED, _MAX_STALLED = 100, 10, 6
_WARY_FALL = 1.2  # nats of mass in a round
# Normals about the origin, which look for what the fit has missed.
_WIDTHS = (1.0, 1.4, 2.0, 2.8, 4.0, 6.0, 1.0, 1.0)
_WIDTH_LOGITS = (0.0, 0.0, 0.0, 0.0, 0.0, -0.7, UNUSED, UNUSED)
# The shares of the fit, of the design points, of the heaviest draws, and of those normals.
_SEARCHING, _STALLED, _FINAL = (0.74, 0.08, 0.08, 0.1), (0.4, 0.05, 0.05, 0.5), (0.93, 0.03, 0.01, 0.03)


@pytree
class Landscape:
    """A density and a score in a chart's coordinates. Without a score, the event is all of space."""

    log_density: Function | None  # None for the standard normal
    score: Function | None
    chart: Chart | None

    def __call__(self, u: Array) -> tuple[Array, Array]:
        x, log_det = (u, 0.0) if self.chart is None else self.chart.forward(u)
        log_target = standard_normal(u) if self.log_density is None else self.log_density(x) + log_det
        scores = jnp.zeros(u.shape[1]) if self.score is None else self.score(x)
        is_valid = jnp.isfinite(log_target) & ~jnp.isnan(scores)
        return jnp.where(is_valid, log_target, -jnp.inf), jnp.where(is_valid, scores, jnp.nan)


class _Draws(NamedTuple):
    u: Array
    log_target: Array
    scores: Array  # NaN where a draw is of no use


class Ascent(NamedTuple):
    """Where the search stands."""

    proposal: Patches
    fitted: Patches
    level: Array  # 0 once the event is reached
    log_mass: Array  # of the density above the level
    is_flat: Array  # whether the score has had a single value so far
    rounds: Array
    settled: Array  # rounds at level 0
    stalled: Array  # rounds in which the level has not risen
    is_done: Array
    pool: _Draws  # by round
    sources: Patches  # the proposal of each round in the pool


def round_size(dim: int, budget: int) -> int:
    """The draws in a round: a power of two."""
    size = min(max(budget // 40, 64), max(2048, min(16 * dim, 2**23 // dim)))
    return 1 << (size.bit_length() - 1)


def _wide(dim: int) -> Patches:
    widths, logits = (jnp.asarray(values, real_dtype()) for values in (_WIDTHS, _WIDTH_LOGITS))
    return Patches.round(jnp.zeros((BLOCK, dim)), logits, widths)


def _with_guards(layers: Patches, anchors: Patches, heaviest: Patches, shares: Any) -> Patches:
    return blend([layers, anchors, heaviest, _wide(anchors.loc.shape[1])], list(shares)).packed()


def _only_if(is_used: Array, anchors: Patches) -> Patches:
    return dataclasses.replace(anchors, logits=jnp.where(is_used, anchors.logits, UNUSED))


def standard(dim: int, capacity: int) -> Patches:
    """The standard normal, with room for more components."""
    return Patches.round(jnp.zeros((capacity, dim)), jnp.full(capacity, UNUSED, real_dtype()).at[0].set(0))


@compiled("size", is_brief=always)
def _begin(anchors: Patches, is_normal: Array, start: Patches | None, size: int) -> Ascent:
    (capacity, dim), anchors = anchors.loc.shape, _only_if(is_normal, anchors)
    start = standard(dim, capacity) if start is None else start
    # Before anything is fitted, the design points' half-spaces stand in for the two wider layers.
    flat = half_spaces(anchors)
    layers = blend([start, flat, flat], [0.35, 0.65, 0.0])
    shares = jnp.where(anchors.is_used.any(), jnp.array([1, 0.25, 0, 0.15]), jnp.array([1, 0, 0, 0.4]))
    proposal = _with_guards(layers, anchors, standard(dim, BLOCK), shares)
    nothing, zero = jnp.asarray(-jnp.inf, real_dtype()), jnp.int32(0)
    blank = _Draws(jnp.zeros((dim, size)), jnp.full(size, nothing), jnp.full(size, jnp.nan, real_dtype()))
    pool, sources = jax.tree.map(lambda leaf: jnp.stack([leaf] * _POOLED), (blank, proposal))
    return Ascent(
        proposal, start, nothing, -nothing, jnp.array(True), zero, zero, zero, jnp.array(False), pool, sources
    )


@compiled("size", is_brief=always)
def _points(key: Array, proposal: Patches, rounds: Array, size: int) -> Array:
    return proposal._push(Sobol.of(jax.random.fold_in(key, rounds), proposal.loc.shape[1]).points(0, size))[0]


@compiled()
def _evaluate(landscape: Landscape, u: Array) -> _Draws:
    return _Draws(u, *landscape(u))


def _moments(log_weights: Array) -> tuple[Array, Array]:
    """The log sum and the effective size of each row of weights."""
    top = finite_or(log_weights.max(-1), 0)
    weights = jnp.exp(log_weights - top[..., None])
    return top + jnp.log(weights.sum(-1)), safe_divide(weights.sum(-1) ** 2, (weights**2).sum(-1))


def _next_level(level: Array, scores: Array, log_weights: Array, wanted: float, max_fall: Array) -> Array:
    """The highest level with enough draws above it, but one that at least halves the mass.

    Beyond that, the log mass falls by at most `max_fall`. Candidates are scores that were seen, so a
    plateau is passed whole or not at all.
    """
    ranks = np.geomspace(3, len(scores), 40).astype(int) - 1
    candidates = jnp.append(level, jnp.minimum(-jnp.sort(-scores)[ranks], 0))
    is_populous = np.append(False, ranks >= 2 * wanted)
    log_mass, sizes = _moments(jnp.where(scores >= candidates[:, None], log_weights, -jnp.inf))
    is_higher = candidates > level
    is_supported = ((sizes >= wanted) | is_populous) & ~(log_mass < log_mass[0] - max_fall)
    supported = jnp.where(is_higher & is_supported, candidates, level).max()
    halving = jnp.where(is_higher & (log_mass < log_mass[0] - 0.7), candidates, jnp.inf).min()
    return jnp.maximum(supported, jnp.where(halving <= 0, halving, candidates.max()))


@compiled(is_brief=always)
def _advance(state: Ascent, draws: _Draws, anchors: Patches, is_normal: Array, max_rounds: Array) -> Ascent:
    (dim, size), slot, rounds = draws.u.shape, state.rounds % _POOLED, state.rounds + 1
    pool, sources = jax.tree.map(
        lambda old, new: old.at[slot].set(new), (state.pool, state.sources), (draws, state.proposal)
    )
    u, scores = jnp.hstack(list(pool.u)), pool.scores.ravel()

    def add_source(total: Array, index: Array) -> tuple[Array, None]:
        source = take(sources, index)
        return when(index < rounds, lambda: jnp.logaddexp(total, source._log_density(u)), total), None

    log_q, _ = jax.lax.scan(add_source, jnp.full(len(scores), -jnp.inf, u.dtype), jnp.arange(_POOLED))
    log_weights = pool.log_target.ravel() - log_q - np.log(size).astype(u.dtype)
    is_flat = state.is_flat & ~(jnp.nanmax(scores) > jnp.nanmin(scores))
    scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
    wanted = max(min(max(2 * dim, size / 16), size / 4), 20)
    max_fall = jnp.where(is_normal | (2 * rounds > max_rounds), jnp.inf, _WARY_FALL)
    level = _next_level(state.level, scores, log_weights, wanted, max_fall)
    log_weights = jnp.where(scores >= level, log_weights, -jnp.inf)

    # Temper weights that have collapsed, as they do when the wide normals are the first to hit.
    powers = np.append(0.8 ** np.arange(20), 1e-3).astype(u.dtype)
    log_sums, sizes = _moments(powers[:, None] * log_weights)
    is_enough = sizes >= jnp.minimum(wanted, sizes[-1]) / 2
    power, log_sum = jnp.asarray(powers)[is_enough.argmax()], log_sums[is_enough.argmax()]
    weights = jnp.exp(power * log_weights - finite_or(log_sum, 0))
    fitted, gain = refit(state.fitted, anchors, u, weights)
    # What made them collapse is then mostly the distance from the origin, so narrow the fit further.
    is_aimed = ((fitted.loc**2).sum(1) > 4) & (fitted.shell[:, 1] == 1)
    narrower = jnp.minimum(fitted.scale, fitted.scale ** jnp.sqrt(power))
    fitted = dataclasses.replace(fitted, scale=jnp.where(is_aimed[:, None], narrower, fitted.scale))

    has_arrived = level == 0
    settled = state.settled + (has_arrived & (power > 0.7))
    stalled = jnp.where(level > state.level, 0, state.stalled + 1)
    is_steady = (settled >= 3) & (gain < 0.04) & (sizes[0] > 2 * wanted)
    is_lost = ~has_arrived & (stalled >= _MAX_STALLED)
    is_weary = (settled >= _MAX_SETTLED) & (power == 1) & ((gain < 0.08) | (settled >= 2 * _MAX_SETTLED))
    is_done = is_steady | is_lost | (rounds >= max_rounds) | is_weary
    shares = jnp.where(~has_arrived & (stalled > 0), jnp.array(_STALLED), jnp.array(_SEARCHING))
    shares = jnp.where(is_done, jnp.array(_FINAL), shares)
    # Design points that fill every slot, yet need few components, lie on one ring. They would only cost time.
    is_ring = has_arrived & anchors.is_used.all() & (8 * fitted.is_used.sum() < len(anchors.loc))
    shares = shares.at[1].multiply(~is_ring)
    heavy, index = jax.lax.top_k(weights.astype(jnp.float32), BLOCK)
    # A draw's own noise is as large as a mean's in high dimensions, so there it is no guide.
    is_guide = (heavy > 4 * (weights**2).sum()) & (fitted.factor.shape[1] == dim)
    heaviest = Patches.round(u.T[index], jnp.where(is_guide, 0, UNUSED).astype(u.dtype))
    anchors = _only_if(is_normal | has_arrived | (stalled > 0) | is_done, anchors)
    proposal = _with_guards(defended(fitted, ~has_arrived), anchors, heaviest, shares)
    rounds, settled, stalled = (count.astype(jnp.int32) for count in (rounds, settled, stalled))
    return Ascent(
        proposal, fitted, level, log_sums[0], is_flat, rounds, settled, stalled, is_done, pool, sources
    )


def ascend(
    key: Array,
    landscape: Landscape,
    anchors: Patches,
    start: Patches | None,
    *,
    is_normal: Any = True,
    size: int,
    spent: Any,
    limit: Any,
    progress: bool,
) -> Ascent:
    """Run rounds of `size` draws until the fit is steady, or the evaluations would pass `limit`.

    Args:
        key: A key that nothing else uses.
        landscape: What to climb.
        anchors: Unit normals at places known to matter.
        start: A fit to the whole density, or None for the standard normal.
        is_normal: Whether the density is close to a standard normal in the chart. If not, it may have
            thin arms, and a level that outruns one loses it. So the level rises slowly while half of
            the rounds remain, and the anchors, whose draws would lift it, wait until it is 0 or stalls.
        size: From `round_size`.
        spent: Evaluations so far.
        limit: See above. One round is always run.
        progress: Whether to report each round.
    """
    max_rounds = ((limit - spent) // size).clip(1, _MAX_ROUNDS)
    is_normal = np.bool_(is_normal) if is_concrete(is_normal) else is_normal

    def run_round(state: Ascent) -> Ascent:
        report(progress, "raising the level", spent + size * state.rounds if progress else 0)
        draws = _evaluate(landscape, _points(key, state.proposal, state.rounds, size))
        return _advance(state, draws, anchors, is_normal, max_rounds)

    def is_unfinished(state: Ascent) -> Any:
        return not state.is_done if is_eager() else ~state.is_done

    return repeat_while(is_unfinished, run_round, _begin(anchors, is_normal, start, size))
