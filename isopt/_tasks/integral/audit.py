"""What the scatter of the final draws cannot show: divergence, and mass that this precision cannot reach."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.box import Box
from isopt._core.control import always, compiled, when
from isopt._core.pytrees import epsilon, finite_or, matmul, real_dtype, safe_divide, tiny
from isopt._core.status import Status, first_failure
from isopt._tasks.integral.batches import Batch, Problem, host
from isopt._tasks.integral.region import farthest, is_excusable

_RUNGS = 6
_ANCHORS = 2
_ZOOMS, _ZOOM_POINTS = 6, 17
_POLE_RUNGS = np.array([256.0, 4.0], np.float32)  # in units of the spacing of floats
_MAX_LADDER_DIM = 256
_NEGLIGIBLE = 1e-6
_FIRST_DEPTH = math.log(100)  # a ladder starts a hundredth of the way from its end
_LEAST_LOG_POWER = 1.1  # a mass that falls no faster with depth is taken to diverge
_AT_LIMIT = 1e-3  # of the width


class Audit(NamedTuple):
    reach: Array  # along each axis, the |x| beyond which f has died out
    errors: Array  # for each output, to be added to its standard error
    scales: Array  # ∫|f| for each output
    sizes: Array  # of |f / q| where the mass of each output is
    status: Array
    spent: Array


class _Clues(NamedTuple):
    probes: Array  # on ladders toward the limits
    measures: Array
    extremes: Array  # the same measure of the trial's outermost draws
    anchors: Array  # typical points
    log_lines: Array  # (outputs, dim, anchors): of ∫|f| along each axis through them
    log_lengths: Array  # (dim, anchors): of those lines, were |f| level along them
    top: Array  # the draw with the largest |f|
    sides: Array  # (dim, 2): the finite limits that it lies at
    has_spike: Array


def _pole_evaluations(dim: int) -> int:
    return dim * (_ZOOMS * _ZOOM_POINTS + 2 * _POLE_RUNGS.size * _ANCHORS)


def max_evaluations(dim: int) -> int:
    """The most that `audit` spends."""
    return _RUNGS * _ANCHORS * (2 * dim + 1) + _pole_evaluations(dim) if dim <= _MAX_LADDER_DIM else 0


def _along_axes(anchors: Array, places: Array) -> Array:
    """Rows of each anchor with each coordinate j, in turn, set to each of `places[j]`."""
    dim = len(anchors)
    moved = jnp.where(
        jnp.eye(dim, dtype=bool)[..., None, None], places.reshape(dim, -1, 1), anchors[:, None, None]
    )
    return moved.reshape(dim, -1)


def _ladders(box: Box) -> tuple[Array, Array]:
    """For both ends of each axis, coordinates that approach it geometrically, and the log of their measure.

    The measure is the distance to a finite limit, or |x| toward an infinite one. Shapes are (dim, 2, rungs).
    """
    limits = jnp.stack([box.lower, box.upper], axis=1)[..., None]
    inward, is_open = np.array([[1.0], [-1.0]], real_dtype()), jnp.isinf(limits)
    width = finite_or(box.upper - box.lower, 1)[:, None, None]
    ends = finite_or(limits, 0)
    nearest = jnp.maximum(epsilon() * jnp.abs(ends), jnp.where(is_open[:, ::-1], 1 / farthest(), 4 * tiny()))
    first = jnp.where(is_open, 10 * (1 + jnp.abs(ends[:, ::-1])), jnp.maximum(width / 100, 2 * nearest))
    last = jnp.where(is_open, farthest() / 2, nearest)
    steps = np.linspace(0, 1, _RUNGS, dtype=real_dtype()) ** 1.5
    distances = jnp.exp(jnp.log(first) + steps * (jnp.log(last) - jnp.log(first)))
    places = jnp.where(is_open, -inward * distances, ends + inward * distances)
    return places, jnp.log(jnp.abs(places - ends))


@compiled(is_brief=always)
def _inspect(box: Box, survey: Batch, trial: Batch) -> tuple[Audit, _Clues]:
    log_scales = trial.log_scales
    x_survey, x = box.constrain(survey.y)[0], box.constrain(trial.y)[0]
    terms = finite_or(jnp.exp(trial.log_terms()), 0)
    matters = survey.log_terms(jnp.maximum(log_scales, survey.log_scales)) > math.log(_NEGLIGIBLE)
    extent = jnp.maximum((jnp.abs(x_survey) * matters).max(1), (jnp.abs(x) * (terms > _NEGLIGIBLE)).max(1))
    reach = jnp.maximum(2 * extent, 16)
    num_invalid = (survey.is_invalid & ~is_excusable(box, reach, x_survey)).sum()
    # A stray one may be a pole. If not, the final run meets it too.
    status = first_failure((num_invalid > 2, Status.NOT_FINITE))

    # Rounding in f and in log q does not average out where it sits in a constant.
    weights = safe_divide(terms, terms.sum())
    log_size = matmul(jnp.where(weights > 0, jnp.abs(trial.log_q - trial.log_jacobian), 0), weights)
    errors = epsilon() * (1 + len(x) / 2 + log_size / 2) * jnp.exp(log_scales)

    typical = jnp.minimum(
        jnp.searchsorted(jnp.cumsum(weights), (np.arange(_ANCHORS) + 0.5) / _ANCHORS), terms.size - 1
    )
    y = jnp.where(weights > 0, jnp.clip(trial.y, -1e15, 1e15), 0)
    spread = matmul(jnp.abs(y - matmul(y, weights)[:, None]), weights)
    # A line through a typical point holds about |f| · dx/dy · 4.4 · spread, as under a normal density.
    slopes = jax.vmap(lambda y, low, high: Box(low[None], high[None])._log_jacobian(y[None]))(
        trial.y[:, typical], box.lower, box.upper
    )
    lengths = slopes + jnp.log(4.4 * spread)[:, None]
    lines = jnp.log(jnp.abs(trial.values[:, None, typical])) + lengths
    places, measures = _ladders(box)
    probes = _along_axes(x[:, typical], places) if len(x) <= _MAX_LADDER_DIM else x[:, :0]
    sizes = finite_or(
        jnp.exp(jax.nn.logsumexp(2 * trial.log_ratios, axis=1) - math.log(terms.size) - log_scales), 0
    )
    found = Audit(
        reach, errors, jnp.exp(log_scales), sizes, status, jnp.asarray(probes.shape[1], real_dtype())
    )
    heights = trial.log_heights
    top, usual = x[:, heights.argmax()], matmul(jnp.where(weights > 0, heights, 0), weights)
    has_spike = (terms.max() > 4) | (heights.max() > usual + 3) | trial.is_invalid.any()
    limits = jnp.stack([box.lower, box.upper], axis=1)
    extremes = jnp.log(jnp.abs(jnp.stack([x.min(1), x.max(1)], axis=1) - finite_or(limits, 0)))
    sides = jnp.abs(top[:, None] - limits) < _AT_LIMIT * finite_or(box.upper - box.lower, 1)[:, None]
    return found, _Clues(probes, measures, extremes, x[:, typical], lines, lengths, top, sides, has_spike)


def _unseen(masses: Array, measures: Array, extremes: Array, count: Any) -> Array:
    """The mass beyond a trial's outermost draws, where it is so much that the proposal must end too soon."""
    shares = (extremes[..., None] - measures[..., :-1]) / jnp.diff(measures)
    powers = jnp.clip(-jnp.diff(masses) / jnp.abs(jnp.diff(measures)), 0.005, 1)
    beyond = finite_or(jnp.exp(masses[..., :-1] + shares * jnp.diff(masses)) / powers, 0)
    return jnp.where((shares >= 0) & (shares < 1) & (beyond * count > 300), beyond, 0).max(-1)


@compiled(is_brief=always)
def _judge_ends(
    found: Audit,
    values: Array,
    is_invalid: Array,
    measures: Array,
    log_lines: Array,
    seen: Any = None,
    first_depth: Any = _FIRST_DEPTH,
) -> Audit:
    """Near an end, distance · |f| is a power p of the distance. Over p, it is the mass that lies beyond.

    It might also be a power −a of the depth, |log distance|, as for 1 / (x log²x). That leaves more
    beyond, and infinitely much for a ≤ 1. Two rungs cannot tell these apart, so the second counts.
    """
    shape = (*measures.shape, _ANCHORS)
    relative = jnp.log(jnp.abs(values)).reshape(-1, *shape) - finite_or(log_lines, jnp.inf)[:, :, None, None]
    masses = jax.nn.logsumexp(relative, axis=-1) - math.log(_ANCHORS) + measures
    # The last rung at which f could be computed, and the nearest before it that rounding keeps apart.
    depths = first_depth + jnp.abs(measures - measures[..., :1])
    is_valid = jnp.cumprod(~is_invalid.reshape(shape).any(-1), axis=-1) > 0
    deep = jnp.where(is_valid, depths, 0).max(-1, keepdims=True)
    rungs = jnp.stack([(depths < deep - 0.25).sum(-1), is_valid.sum(-1)], axis=-1) - 1
    before, end = jnp.moveaxis(jnp.take_along_axis(masses, rungs[None], axis=-1), -1, 0)
    shallow, deep = jnp.moveaxis(jnp.take_along_axis(depths, rungs, axis=-1), -1, 0)
    power, log_power = (before - end) / (deep - shallow), (before - end) / jnp.log(deep / shallow)
    counts = (rungs[..., 0] >= 0) & jnp.isfinite(before) & jnp.isfinite(end)
    diverges = counts & (log_power < _LEAST_LOG_POWER) & (end > math.log(_NEGLIGIBLE))
    beyond = jnp.exp(end) * deep / (jnp.maximum(log_power, _LEAST_LOG_POWER) - 1)
    # Where f is level, p is 1, and the draws at the end stand for those beyond.
    lost = jnp.where(counts & ((power < 1) | is_valid[..., -1]), beyond * jnp.abs(1 - power), 0)
    if seen is not None:
        lost = jnp.maximum(lost, _unseen(masses, measures, *seen))
    errors = found.errors + finite_or(lost.sum((1, 2)) * found.scales, 0)
    return found._replace(
        errors=errors, status=jnp.where(diverges.any(), jnp.int32(Status.DIVERGENT), found.status)
    )


@compiled(is_brief=always)
def _judge_poles(found: Audit, problem: Problem, clues: _Clues) -> Audit:
    """Zoom in on the largest |f| along each axis, and treat that place as an end from both sides."""
    box, top = problem.box, clues.top
    room = jnp.minimum(jnp.minimum(top - box.lower, box.upper - top), 1 + jnp.abs(top))
    offsets = np.linspace(-1, 1, _ZOOM_POINTS, dtype=real_dtype())

    def zoom(centre: Array, width: Any) -> tuple[Array, None]:
        places = centre[:, None] + (room * width)[:, None] * offsets
        values, is_invalid = problem.evaluate(_along_axes(top[:, None], places))
        heights = jnp.where(is_invalid, jnp.inf, safe_divide(jnp.abs(values), found.scales[:, None]).max(0))
        return places[jnp.arange(len(top)), heights.reshape(places.shape).argmax(1)], None

    centre = jax.lax.scan(zoom, top, (0.02 / 8.0 ** np.arange(_ZOOMS)).astype(real_dtype()))[0]
    distances = (epsilon() * jnp.maximum(jnp.abs(centre), room))[:, None, None] * _POLE_RUNGS
    places = centre[:, None, None] + np.array([[1.0], [-1.0]], real_dtype()) * distances
    places = jnp.where((room > 2 * distances[:, 0, 0])[:, None, None], places, top[:, None, None])
    measures = jnp.log(jnp.abs(places - centre[:, None, None]))
    values, is_invalid = problem.evaluate(_along_axes(clues.anchors, places))
    depth = -math.log(epsilon() * _POLE_RUNGS[0])
    judged = _judge_ends(found, values, is_invalid, measures, clues.log_lines, first_depth=depth)
    return judged._replace(spent=found.spent + _pole_evaluations(len(top)))


@compiled(is_brief=always)
def _judge_corner(found: Audit, problem: Problem, clues: _Clues) -> Audit:
    """Approach at once all the limits at which |f| is largest. 1 / (x + y)² diverges on no other line."""
    box, is_upper, meets = problem.box, clues.sides[:, 1:], clues.sides.any(1)[:, None]
    corner = finite_or(jnp.where(is_upper, box.upper[:, None], box.lower[:, None]), 0)
    own = jnp.where(is_upper, clues.measures[:, 1], clues.measures[:, 0])
    common = jnp.where(meets, own - own[:, :1], -jnp.inf).max(0)  # the pace of the shortest ladder
    places = corner + jnp.where(is_upper, -1, 1) * jnp.exp(own[:, :1] + common)
    probes = jnp.where(meets[..., None], places[..., None], clues.anchors[:, None])
    volumes = jnp.where(meets, jnp.log(jnp.abs(places - corner)), 0).sum(0)
    log_slices = jnp.log(found.scales)[:, None] - jnp.where(meets, 0, clues.log_lengths).sum(0)
    values, is_invalid = problem.evaluate(probes.reshape(len(probes), -1))
    depth = _FIRST_DEPTH * meets.sum()
    judged = _judge_ends(
        found, values, is_invalid, volumes[None, None], log_slices[:, None], first_depth=depth
    )
    return judged._replace(spent=found.spent + _RUNGS * _ANCHORS)


def audit(problem: Problem, survey: Batch, trial: Batch) -> Audit:
    """Judge an integrand by a flat survey, a batch from the final proposal, and probes of ends and poles."""
    found, clues = _inspect(problem.box, survey, trial)
    if len(trial.y) > _MAX_LADDER_DIM:
        return found
    found = _judge_ends(
        found,
        *problem.evaluate(clues.probes),
        clues.measures,
        clues.log_lines,
        (clues.extremes, trial.log_q.size),
    )
    if len(trial.y) > 1:
        found = when(host(clues.sides).any(1).sum() > 1, partial(_judge_corner, found, problem, clues), found)
    if real_dtype() != np.float32:  # float64 resolves a pole better than any affordable number of draws
        return found
    return when(clues.has_spike, partial(_judge_poles, found, problem, clues), found)
