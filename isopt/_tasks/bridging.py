"""The steps of `evidence`: split the draws, fit a proposal to some, and bridge to it with the others."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core import scalars
from isopt._core.audit import Audit, Errors
from isopt._core.control import always, compiled, held_fixed
from isopt._core.invalid import excused
from isopt._core.keys import subkey
from isopt._core.layout import Layout
from isopt._core.progress import report
from isopt._core.pytrees import finite_or, matmul
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar
from isopt._core.status import Status, first_failure
from isopt._sampling.sobol import Sobol
from isopt._sampling.source import REPLICATES
from isopt._weights.bridge import Bridge, Sides, optimal_bridge
from isopt._weights.chains import longest_stay
from isopt._weights.correlation import correlation_time
from isopt.fitting import Budget, FitReport, ShrinkageNormal
from isopt.fitting._draws import DrawsProblem, Sample
from isopt.fitting._from_draws import GOOD_ENOUGH
from isopt.fitting._method import Method
from isopt.fitting._target import Target
from isopt.proposals._affine import Affine
from isopt.proposals._base import Proposal
from isopt.proposals._hierarchical import Hierarchical

_TESTED = 32  # coordinates in which the draws are compared with the density


@dataclasses.dataclass(frozen=True)
class Settings:
    layout: Layout
    method: Method
    is_built_in: bool  # whether the method is one of the named ones
    num_samples: int  # a power of two
    least_budget: int  # evaluations for the method, if `num_samples` is fewer
    max_iterations: int
    progress: bool


class WeightedPoints(NamedTuple):
    points: Array
    log_weights: Array


class _Draws(NamedTuple):
    train: Sample
    held_out: Sample
    bridged: Sample  # still as chains
    offset: Array  # taken out of the values, so that a large log Z costs no further digits
    status: Array


def _parts(values: Array) -> tuple[Array, Array, Array]:
    """Half of each chain to fit, an eighth to test the fit, and the rest, still as chains, to bridge."""
    *leading, chains, length = values.shape
    axis = -1 if length >= chains else -2
    size = values.shape[axis]
    train, held_out, rest = jnp.split(values, [size // 2, size // 2 + size // 8], axis)
    return train.reshape(*leading, -1), held_out.reshape(*leading, -1), rest


@compiled(is_brief=lambda target, _: target.is_cheap)
def _evaluate_and_split(target: Target, draws: Array) -> _Draws:
    box = target.box
    x = draws.reshape(len(draws), -1)
    y = x if box is None else box.unconstrain(x)[0]
    values = target(y)
    offset = finite_or(finite_or(values, -jnp.inf).max(), 0)
    status = first_failure(
        (box is not None and ~box.is_valid, Status.BAD_BOUNDS),
        (~jnp.isfinite(draws).all(), Status.NOT_FINITE),
        (box is not None and ~box.contains(x).all(), Status.DRAWS_OUTSIDE),
        (jnp.any(values == -jnp.inf), Status.DRAWS_OUTSIDE),
        (~jnp.isfinite(values).all(), Status.NOT_FINITE),
    )
    points = _parts(y.reshape(draws.shape))
    heights = _parts((values - offset).reshape(draws.shape[1:]))
    train, held_out, bridged = map(Sample, points, heights)
    return _Draws(train, held_out, bridged, offset, status)


def _without_strays(y: Array, values: Array, draws: Array) -> Array:
    """Zero density where it is NaN far beyond all draws. A flow strays there, and many densities overflow."""
    low = draws.min(1, keepdims=True)
    high = draws.max(1, keepdims=True)
    is_near = ((y > 2 * low - high) & (y < 2 * high - low)).all(0)
    return jnp.where(jnp.isfinite(y).all(0), excused(values, ~is_near), -jnp.inf)


def _features(sample: Sample, frame: Affine, typical_values: Array) -> Array:
    """Bounded measures of place, width and height, in which draws from another density would differ."""
    z = frame.inverse(sample.points)
    places = z[:: math.ceil(len(z) / _TESTED)]
    widths = jnp.abs(places) - math.sqrt(2 / math.pi)
    radius = ((z**2).sum(0) - len(z)) / math.sqrt(2 * len(z))
    height = (sample.values - typical_values.mean()) / (1 + typical_values.std())
    return jnp.tanh(jnp.nan_to_num(jnp.vstack([places, widths, radius, height]) / 2))


@compiled("count", "max_iterations", is_brief=lambda _, target, *__: target.is_cheap)
def _bridge(
    key: Array,
    target: Target,
    proposal: Proposal,
    draws: _Draws,
    frame: Affine,
    may_end_abruptly: Scalar,
    count: int,
    max_iterations: int,
) -> tuple[Bridge, WeightedPoints]:
    """The bridge, and all draws with log weights under which they follow the target."""
    shape = draws.bridged.values.shape
    given = Sample(draws.bridged.points.reshape(target.dim, -1), draws.bridged.values.ravel())
    if proposal.unit_dim is None:
        y, log_q = proposal._draw(key, count)
    else:
        y, log_q = proposal._push(Sobol.of(key, proposal.unit_dim, REPLICATES).points(0, count // REPLICATES))
    own = Sample(y, _without_strays(y, target(y) - draws.offset, draws.train.points))
    ratios = Sides(
        target=(given.values - proposal._log_density(given.points)).reshape(shape),
        # In its farthest tails a flow's own density overflows. Such a draw carries no mass.
        proposal=jnp.where(jnp.isfinite(log_q), own.values - log_q, -jnp.inf),
    )
    features = Sides(
        target=_features(given, frame, draws.held_out.values).reshape(-1, *shape),
        proposal=_features(own, frame, draws.held_out.values),
    )
    bridge = optimal_bridge(
        ratios,
        max_iterations,
        offset=draws.offset,
        features=features,
        least_time=correlation_time(features.target).mean(),
        least_visit=longest_stay(draws.bridged.points),
        may_end_abruptly=may_end_abruptly,
        replicates=REPLICATES,
    )
    return bridge, WeightedPoints(jnp.hstack([given.points, y]), jnp.append(*bridge.log_weights))


def _has_transport(proposal: Proposal) -> bool:
    parts = jax.tree.leaves(proposal, is_leaf=lambda part: isinstance(part, Hierarchical))
    return any(isinstance(part, Hierarchical) for part in parts)


@compiled(is_brief=always)
def _unvisited_mass(weighted: WeightedPoints, draws: _Draws) -> Array:
    """The largest share of the target that lies beyond all the draws, at one end of one coordinate."""
    samples = draws.train, draws.held_out, draws.bridged
    visited = jnp.hstack([sample.points.reshape(len(sample.points), -1) for sample in samples])
    weights = jax.nn.softmax(weighted.log_weights)
    below = weighted.points < visited.min(1, keepdims=True)
    above = weighted.points > visited.max(1, keepdims=True)
    return jnp.maximum(*(matmul(side.astype(weights.dtype), weights).max() for side in (below, above)))


@held_fixed("settings")
def fit_and_bridge(
    key: Array, target: Target, chains: Array, *, settings: Settings
) -> tuple[Estimate, WeightedPoints]:
    """log Z from draws of shape `(dim, chain, draw)`, and the points that its derivatives need."""
    report(settings.progress, "fitting", 0.0)
    draws = _evaluate_and_split(target, chains)
    problem = DrawsProblem(
        target.box, settings.layout, settings.progress, target, draws.train, draws.held_out
    )
    budget = Budget.of(max(settings.num_samples, settings.least_budget))

    # The normal comes first whatever the method, since the checks of the draws rest on it.
    first, info = ShrinkageNormal()._first_state(problem)
    is_sound = (scalars.read(draws.status) == 0) & (scalars.read(first.status) == 0)
    first = first.replace(variance=scalars.where(is_sound, first.variance, 0), is_done=~is_sound)
    state, fit_report = settings.method(subkey(key, 0), problem, first, budget)
    fit_report = FitReport() + info + fit_report

    num_draws = math.prod(chains.shape[1:])
    report(settings.progress, "bridging", float(num_draws))
    # Whatever replaces the normal may follow the draws so closely that it ends where they do.
    may_end_abruptly = (scalars.read(first.variance) > GOOD_ENOUGH) | (not settings.is_built_in)
    bridge, weighted = _bridge(
        subkey(key, 1),
        target,
        state.proposal,
        draws,
        first.notes["normal"],
        may_end_abruptly,
        settings.num_samples,
        settings.max_iterations,
    )
    audits = [Audit("draws", status=draws.status), Audit("fit", status=first.fail(state.status).status)]
    if _has_transport(state.proposal):
        # It goes further down a neck than the chains did, but not to the end. As much again may lie beyond.
        unvisited = _unvisited_mass(weighted, draws)
        audits.append(Audit("unvisited mass", Errors(unvisited, unvisited)))
    result = bridge.audited(audits, fit_report)
    spent = jax.device_put(scalars.real(num_draws + fit_report.evaluations + settings.num_samples))
    return dataclasses.replace(
        result, num_evaluations=spent, proposal=problem._to_user(state.proposal)
    ), weighted
