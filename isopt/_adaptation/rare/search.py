"""From a density and a score to frozen proposals for the event and for Z."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._adaptation import effort
from isopt._adaptation.fit import MAX_MODES
from isopt._adaptation.modes import find_modes
from isopt._adaptation.rare.charts import Survey, chart_cost, num_nodes, survey
from isopt._adaptation.rare.levels import Ascent, Landscape, ascend, round_size, standard
from isopt._adaptation.rare.scouts import (
    FAR,
    ChartedScore,
    Places,
    Scouting,
    num_ray_scouts,
    num_scouts,
    scout,
)
from isopt._adaptation.target import Target
from isopt._core.control import always, compiled, is_eager, when
from isopt._core.function import Function
from isopt._core.progress import report
from isopt._core.pytrees import real_dtype, safe_divide
from isopt._core.status import Status, first_failure
from isopt._sampling.sobol import Sobol
from isopt.proposals._base import normal_quantile, standard_normal
from isopt.proposals._charted import Chart
from isopt.proposals._mixture import UNUSED
from isopt.proposals._patches import BLOCK, Patches

MIN_BUDGET = 1000
_MIN_RAY_DIM = 5  # in fewer dimensions, the wide normals of each round find a region that has no slope
_RAY_KEY = 2**30  # beyond the number of any wave


def on_host(value: Any) -> Any:
    """A real number that NumPy can work on outside transformations, where that compiles nothing."""
    return np.asarray(value, real_dtype()) if is_eager() else jnp.asarray(value, real_dtype())


class Bulk(NamedTuple):
    """What is known of the density as a whole."""

    chart: Chart
    is_transform: Array  # as in `Survey`
    proposal: Patches
    fitted: Patches
    status: Array
    spent: Any


def min_bulk_budget(target: Target) -> int:
    """The least `max_evaluations` of which a share can chart this density."""
    return max(4 * effort.min_budget(target), 1000 * -(-8 * chart_cost(target.dim, 0) // 1000))


@compiled("capacity", is_brief=always)
def _bulk_starts(found: Survey, logits: Array, capacity: int) -> tuple[Patches, Patches, Patches]:
    """Unit normals at the modes, then the standard normal as a proposal and as a fit."""
    dim, count = found.modes.shape[1], min(len(logits), capacity)
    loc = jnp.zeros((capacity, dim)).at[:count].set(found.modes[:count])
    anchors = Patches.round(loc, jnp.full(capacity, UNUSED, loc.dtype).at[:count].set(logits[:count]))
    return anchors, standard(dim, 4 * capacity + 2 * BLOCK), standard(dim, capacity)


def fit_bulk(key: Array, target: Target, start: Array, *, budget: int, capacity: int, progress: bool) -> Bulk:
    """Chart a density, and cover what the chart leaves, with up to 0.3 of the budget."""
    (modes_key, key), dim = jax.random.split(key), target.dim
    report(progress, "finding modes", 0.0)
    starts = effort.affordable_starts(target, budget // 8)
    modes = find_modes(modes_key, target, start, on_host(1), on_host(budget / 8), starts, MAX_MODES)
    found = survey(target, modes, num_nodes(dim, budget))
    anchors, proposal, fitted = _bulk_starts(found, modes.logits, capacity)
    size, spent = round_size(dim, budget), on_host(on_host(modes.spent) + chart_cost(dim, budget))

    def cover() -> tuple[Patches, Patches, Any]:
        landscape = Landscape(target.function, None, found.chart)
        options = {"size": size, "spent": spent, "limit": 0.27 * budget, "progress": progress}
        ascent = ascend(key, landscape, anchors, None, **options)
        return ascent.proposal, ascent.fitted, on_host(spent + size * on_host(ascent.rounds))

    proposal, fitted, spent = when(on_host(found.is_exact) == 0, cover, (proposal, fitted, spent))
    return Bulk(found.chart, found.is_transform, proposal, fitted, modes.status, spent)


class Aim(NamedTuple):
    """A proposal for the event, and how the search for it went."""

    proposal: Patches
    level: Array
    log_mass: Array  # of the unnormalised density above the level
    num_regions: Array
    status: Array  # why the event was not reached
    is_incomplete: Array  # whether regions that matter were left out
    spent: Array


@compiled("capacity", "dim", is_brief=always)
def _anchors(scouting: Scouting | None, capacity: int, dim: int) -> Patches:
    found = Places.empty(capacity, dim) if scouting is None else scouting.found
    # Flattened, because curvature can make a region far heavier than its distance suggests.
    shares = 0.8 * jax.nn.softmax(found.log_masses) + safe_divide(0.2, found.is_used.sum())
    return Patches.round(found.points, jnp.where(found.is_used, jnp.log(shares), UNUSED))


def _is_incomplete(key: Array, scouting: Scouting, proposal: Patches, log_total: Array) -> Array:
    """Whether draws in the surplus regions would have enormous weights, unlike those on one wide ring."""
    surplus = scouting.surplus
    count, dim = surplus.points.shape
    axes = safe_divide(surplus.points.T, surplus.distances)
    noise = normal_quantile(Sobol.of(key, dim).points(0, count))
    u = surplus.points.T + noise - axes * (axes * noise).sum(0)
    is_uncovered = standard_normal(u) - proposal._log_density(u) > log_total + np.log(1e3)
    return jnp.where(surplus.is_used & is_uncovered, jnp.exp(surplus.log_masses - log_total), 0).sum() > 5e-4


@compiled("size", is_brief=always)
def _conclude(
    key: Array, ascent: Ascent, scouting: Scouting | None, log_z: Array, spent: Array, size: int
) -> Aim:
    is_short = ascent.level < 0
    status = first_failure(
        (is_short & ascent.is_flat, Status.FLAT_SCORE), (is_short, Status.EVENT_NOT_REACHED)
    )
    return Aim(
        ascent.proposal,
        ascent.level,
        ascent.log_mass,
        jnp.int32(0) if scouting is None else scouting.found.is_used.sum(dtype=jnp.int32),
        status,
        jnp.array(False)
        if scouting is None
        else _is_incomplete(key, scouting, ascent.proposal, ascent.log_mass - log_z),
        spent + size * ascent.rounds.astype(spent.dtype),
    )


def _send_scouts(
    key: Array, score: ChartedScore, size: int, budget: int, spent: Any, capacity: int
) -> Scouting | None:
    """By rays if the score may have plateaus, then by its gradient, then by differences if need be."""
    blind, funds = score.by_differences(), on_host(0.3 * (budget - spent))
    count, blind_count = (num_scouts(each, size, budget // 8) for each in (score, blind))
    if not count:
        return None
    known, ray_count = Scouting.blank(capacity, score.dim), num_ray_scouts(score.dim, budget // 12)
    may_be_flat = score.function.may_jump or not score.has_gradient
    if may_be_flat and ray_count and score.dim >= _MIN_RAY_DIM:
        known = scout(
            jax.random.fold_in(key, _RAY_KEY), score, on_host(0.8 * funds), known, ray_count, by_rays=True
        )
    first = scout(key, score, funds, known, count)
    if not (score.has_gradient and blind_count):
        return first
    # A gradient of 0 everywhere, as behind `stop_gradient`, ends every walk at its first step.
    took_one_step = on_host(first.spent) - on_host(known.spent) <= 5 * count
    has_no_slope = took_one_step & (on_host(first.found.distances)[0] >= FAR)
    return when(has_no_slope, lambda: scout(key, blind, funds, first, blind_count), first)


def aim_at_event(
    key: Array,
    log_density: Function,
    score: Function,
    bulk: Bulk | None,
    *,
    log_z: Any,
    spent: Any,
    budget: int,
    capacity: int,
    progress: bool,
) -> Aim:
    """Fit a proposal to the event, with up to 0.6 of what is left. No `bulk` means a standard normal."""
    scout_key, level_key, audit_key = jax.random.split(key, 3)
    chart, dim = None if bulk is None else bulk.chart, score.program.dim
    size, limit = round_size(dim, budget), spent + 0.6 * (budget - spent)
    report(progress, "finding regions", spent)
    scouting = _send_scouts(scout_key, ChartedScore(score, None, chart), size, budget, spent, capacity)
    spent = spent if scouting is None else on_host(spent + on_host(scouting.spent))
    landscape = Landscape(None if bulk is None else log_density, score, chart)
    anchors, start = _anchors(scouting, capacity, dim), None if bulk is None else bulk.fitted
    options = {"size": size, "spent": spent, "limit": limit, "progress": progress}
    is_normal = bulk is None or bulk.is_transform
    ascent = ascend(level_key, landscape, anchors, start, is_normal=is_normal, **options)
    return _conclude(audit_key, ascent, scouting, log_z, spent, size)
