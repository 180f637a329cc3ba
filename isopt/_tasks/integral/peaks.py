"""Find the separate peaks of an integrand from its values alone."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.box import Box
from isopt._core.control import always, compiled
from isopt._tasks.integral.batches import Batch, Problem, log_heights
from isopt.proposals._spline import Flat

MAX_PEAKS = 16
_STOPS = (0.25, 0.5, 0.75)


class Peaks(NamedTuple):
    """A point near each peak, in the unit cube."""

    u: Array  # (dim, MAX_PEAKS)
    is_found: Array
    may_hide: Array  # whether there are several, and the survey only glimpsed one of them


def num_candidates(survey_size: int) -> int:
    return min(max(survey_size // 128, MAX_PEAKS), 128)


def num_evaluations(survey_size: int) -> int:
    """What `find_peaks` spends."""
    return len(_STOPS) * num_candidates(survey_size)


@compiled(is_brief=always)
def _candidates(u: Array, survey: Batch, flat: Flat, box: Box) -> tuple[Array, tuple[Array, ...]]:
    """The high points that are farthest from a higher one (Preuss, 2010), and stops on the way there."""
    log_scales, size = survey.log_scales, u.shape[1]
    heights = log_heights(survey.values, log_scales)
    count = min(size // 16, 2048 if len(u) > 3 else 512)
    order = jax.lax.top_k(heights.astype(jnp.float32), count)[1]
    u, heights = u[:, order], heights[order]
    squares = jax.lax.scan(
        lambda total, row: (total + (row[:, None] - row) ** 2, None), jnp.zeros((count,) * 2), u
    )[0]
    to_higher = jnp.where(jnp.tri(count, k=-1, dtype=bool), squares, jnp.inf)
    isolation = jnp.where(heights > -jnp.inf, to_higher.min(1), -1)
    chosen = jax.lax.top_k(isolation.astype(jnp.float32), num_candidates(size))[1]
    higher = to_higher[chosen].argmin(1)
    neighbours = jax.lax.top_k(-squares[chosen].astype(jnp.float32), 5)[1]
    is_glimpsed = jnp.abs(heights[neighbours] - heights[chosen, None]).max(1) > 0.5
    stops = jnp.hstack([u[:, chosen] + share * (u[:, higher] - u[:, chosen]) for share in _STOPS])
    x = box.constrain(flat._push(stops)[0])[0]
    return x, (u[:, chosen], heights[chosen], heights[higher], is_glimpsed, log_scales)


@compiled(is_brief=always)
def _keep_separate(
    values: Array, u: Array, own: Array, higher: Array, is_glimpsed: Array, log_scales: Array
) -> Peaks:
    """A candidate is a peak of its own if the way to the higher point leads through a valley."""
    path = jnp.vstack([own, log_heights(values, log_scales).reshape(len(_STOPS), -1), higher])
    rims = jnp.minimum(jax.lax.cummax(path), jax.lax.cummax(path, reverse=True))
    is_peak = (path < rims - 0.05).any(0).at[0].set(True) & (own > -jnp.inf)
    first = jnp.argsort(~is_peak)[:MAX_PEAKS]
    return Peaks(u[:, first], is_peak[first], (is_peak.sum() > 1) & jnp.any(is_peak & is_glimpsed))


def find_peaks(problem: Problem, flat: Flat, u: Array, survey: Batch) -> Peaks:
    """The peaks that a survey, drawn from `flat` at the unit points `u`, gives any hint of."""
    x, candidates = _candidates(u, survey, flat, problem.box)
    return _keep_separate(problem.evaluate(x)[0], *candidates)


def spacing(dim: int, survey_size: int) -> float:
    """How far, along one axis, a point of the unit cube typically is from the survey's nearest."""
    log_ball = dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1)
    return min(math.exp(-(math.log(survey_size) + log_ball) / dim) / math.sqrt(dim), 0.25)
