"""The bookkeeping of the search for modes: where to start, which peak to fit next, and what to keep.

No step here sees the density, so outside `jit` each is compiled once for all models of a size.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.box import Box
from isopt._core.control import always, compiled
from isopt._core.keys import murmur
from isopt._core.pytrees import pytree, real_dtype, select, static, take
from isopt._core.scalars import Scalar
from isopt._sampling.sobol import fixed_points
from isopt.fitting._density.blur import Blur
from isopt.fitting._density.gaussian import Gaussian, GaussianVI
from isopt.fitting._density.lbfgs import LBFGS, Peaks
from isopt.fitting._target import apply, unconstrained_start
from isopt.proposals._affine import Affine
from isopt.proposals._base import normal_quantile
from isopt.proposals._flow import MAX_DENSE_DIM

T = TypeVar("T")
P = ParamSpec("P")

_MAX_TRIVIAL_DIM = 256  # up to it, these steps take less time to run unoptimised than to optimise
# Where the first wave leaves a doubt, trials follow, in which a diagonal normal climbs to the mass.
_NO_TRIAL, _FROM_INIT, _FROM_PEAK = range(3)


@dataclasses.dataclass(frozen=True)
class SearchOptions:
    """The fields of `ModeSearch`, where they are explained."""

    num_starts: int | None = None
    max_modes: int | None = None
    max_waves: int = 8
    max_fruitless: int = 4
    near: float = 2.5
    far: float = 6.0
    negligible: float = 18.0
    neck_height: float = 5.0
    neck_variance: float = 0.25
    trial_width: float = 0.1
    blind_share: float = 0.1
    weight_floor: float = 0.1
    lbfgs: LBFGS = LBFGS()  # noqa: RUF009
    gaussian: GaussianVI = GaussianVI()  # noqa: RUF009


@pytree
class Plan:
    """What stays fixed in a search. Costs are the evaluations of one iteration."""

    init: Array
    spread: Scalar
    budget: Scalar
    lbfgs_cost: Scalar
    gaussian_cost: Scalar
    max_waves: Scalar  # apart from the options, so that another limit compiles nothing
    options: SearchOptions = static()
    can_blur: bool = static()


class Search(NamedTuple):
    """How far a search has come."""

    found: Gaussian  # stacked; an empty place has no mass
    origins: Array  # the peak that each came from
    peaks: Peaks  # of the latest wave
    frame: Array  # in which that wave climbed
    is_blurred: Array  # whether it climbed a blurred density
    is_open: Array  # which peaks await a normal
    waves: Array
    is_fruitful: Array  # whether the latest wave found a mode
    fruitless: Array  # peaks in a row that added nothing
    trial: Array  # the one that is due
    lost_mass: Array  # the log mass of the heaviest mode for which there was no room
    highest: Array  # of all peaks
    spent: Array
    goes_on: Array


def bookkeeping(fn: Callable[P, T]) -> Callable[P, T]:
    return compiled(is_brief=always, is_trivial=lambda plan, *_: plan.init.size <= _MAX_TRIVIAL_DIM)(fn)


def _norms(rows: Array) -> Array:
    return jnp.sqrt((rows**2).sum(-2))


def _affordable(funds: Array, cost: Array, most: int | Array) -> Array:
    return jnp.minimum(jnp.floor(funds / cost), most).astype(jnp.int32)


def _wants_peak(plan: Plan, search: Search) -> Array:
    # The first wave may be badly scaled, so only its best peak is trusted.
    return search.is_open.any() & (search.waves > 1) & (search.fruitless < plan.options.max_fruitless)


def _is_unfinished(plan: Plan, search: Search) -> Array:
    # No slope leads to another piece of the support, so only many tries can find one.
    has_edge = (search.found.has_edge & (search.found.log_mass > -jnp.inf)).any()
    may_hide_more = search.is_fruitful | (has_edge & (search.spent < plan.options.blind_share * plan.budget))
    wants_wave = (search.waves < 2) | may_hide_more
    wants_wave &= search.waves < plan.max_waves
    has_funds = plan.budget - search.spent >= 3 * jnp.maximum(plan.lbfgs_cost, plan.gaussian_cost)
    return has_funds & ((search.trial != _NO_TRIAL) | _wants_peak(plan, search) | wants_wave)


def _is_wave_due(plan: Plan, search: Search) -> Array:
    return (search.trial == _NO_TRIAL) & ~_wants_peak(plan, search)


def _has_neck(plan: Plan, search: Search) -> Array:
    """Whether a peak stands far above every normal that has mass."""
    found = search.found
    tops = found.log_mass - found.affine.log_scale.sum(1) + plan.init.size / 2
    has_mass = found.log_mass > found.log_mass.max() - plan.options.negligible
    return search.highest > jnp.where(has_mass, tops, -jnp.inf).max() + plan.options.neck_height


def _wants_blur(plan: Plan, search: Search) -> Array:
    """Whether the next wave must be kept out of a neck. A blur would reach over an edge."""
    has_edge = search.found.has_edge[search.found.log_mass.argmax()]
    return plan.can_blur & _has_neck(plan, search) & ~has_edge


@bookkeeping
def begin(plan: Plan, box: Box | None) -> tuple[Array, Search]:
    """The first guess without its bounds, and the search before any wave."""
    init = unconstrained_start(box, plan.init)
    unit = Affine.identity(init.size, dense=init.size <= MAX_DENSE_DIM)
    nothing = jnp.asarray(-jnp.inf, init.dtype)
    no = jnp.array(False)
    empty = Gaussian(dataclasses.replace(unit, shift=init), nothing, -nothing, has_edge=~no, has_invalid=no)
    found, origins = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (plan.options.max_modes, *leaf.shape)), (empty, init)
    )
    points = jnp.zeros((init.size, plan.options.num_starts))
    closed = points[0].astype(bool)
    search = Search(
        found=found,
        origins=origins,
        peaks=Peaks(points, points[0], points + 1, closed),
        frame=unit.factor,
        is_blurred=no,
        is_open=closed,
        waves=jnp.int32(0),
        is_fruitful=no,
        fruitless=jnp.int32(0),
        trial=jnp.int32(_NO_TRIAL),
        lost_mass=nothing,
        highest=nothing,
        spent=jnp.zeros(()),
        goes_on=no,
    )
    return init, search._replace(goes_on=_is_unfinished(plan, search))


def _trial_start(plan: Plan, search: Search) -> tuple[Array, Array]:
    """The mean and widths that a trial climbs from."""
    peak = take(search.peaks, (..., search.peaks.values.argmax()))
    is_peak, width = search.trial == _FROM_PEAK, plan.options.trial_width * plan.spread
    return jnp.where(is_peak, peak.points, plan.init), jnp.where(is_peak, peak.scales, width)


@bookkeeping
def plan_wave(plan: Plan, search: Search, key: Array) -> tuple[Array, Array, Array, Array, Blur | None]:
    """The starts, frame, seed, iterations and blur of L-BFGS. It rests while a peak is waiting."""
    is_trial, is_blurred = search.trial != _NO_TRIAL, _wants_blur(plan, search)
    dim, count = search.peaks.points.shape
    best = take(search.found.affine, search.found.log_mass.argmax())
    seed = murmur(jax.random.key_data(key).ravel()[-1] + murmur(search.waves.astype(jnp.uint32)))
    # A random shift modulo 1 compiles far sooner than a scrambling, and is enough to place starts.
    shift = murmur(np.arange(dim, dtype=np.uint32)[:, None] + seed) * 2.0**-32
    u = fixed_points(dim, count).astype(real_dtype()) + shift
    z = normal_quantile(u - jnp.floor(u))
    # Consecutive Sobol points are balanced, so each radius gets starts in all directions.
    columns = np.arange(count)[None]
    lane = jnp.where(is_blurred, 2 * columns % count, columns)  # only the first half then start
    offsets = jnp.array([1, 3, 10, 30], real_dtype())[lane * 4 // count] * z
    first = plan.init[:, None] + plan.spread * offsets * (lane > 0)
    around_init = plan.init[:, None] + plan.spread * 3 * offsets
    around_best = best.shift[:, None] + apply(best.factor, 4 * offsets)
    later = jnp.where(lane // max(count // 8, 1) % 2, around_best, around_init)
    # The first wave's other peaks go on. A start exactly on its peak would learn nothing of its width.
    nudged = search.peaks.points + apply(search.frame, 0.2 * search.peaks.scales * z)
    goes_on = search.is_open & (search.waves == 1) & ~is_blurred
    starts = jnp.where(search.waves == 0, first, jnp.where(goes_on, nudged, later))

    origin, widths = _trial_start(plan, search)
    starts = jnp.where(is_trial, origin[:, None], starts)
    frame = jnp.where(is_trial, search.frame, best.factor)  # the first wave's frame is the user's units
    blur = Blur(is_blurred, is_trial, widths) if plan.can_blur else None
    iterations = _affordable(
        0.4 * (plan.budget - search.spent), plan.lbfgs_cost, plan.options.lbfgs.max_iterations
    )
    is_due = _is_wave_due(plan, search) | (is_trial & plan.can_blur)
    return starts, frame, seed, is_due * iterations, blur


def _distances(search: Search, points: Array) -> Array:
    """Of each point from each normal's mean, or from its origin if that is nearer."""
    found = search.found
    z = jax.vmap(Affine.inverse, (0, None))(found.affine, points)
    origins = jax.vmap(Affine.inverse)(found.affine, search.origins[..., None])
    distances = jnp.minimum(_norms(z), _norms(z - origins))
    return jnp.where((found.log_mass > -jnp.inf)[:, None], distances, jnp.inf)


def _still_open(plan: Plan, search: Search, distances: Array) -> Array:
    """The open peaks that no normal covers, and that may have mass."""
    peaks, found, options = search.peaks, search.found, plan.options
    # A true peak one deviation from every other is a mode of its own.
    reach = jnp.where(peaks.converged, 1, options.near)
    # A blur's draws scatter the peaks of one mode, the more so the further it is from normal.
    scatter = options.near * jnp.sqrt(1 + jnp.minimum(found.log_weight_variance, len(search.frame)))
    is_covered = (distances < jnp.where(search.is_blurred, scatter[:, None], reach[None])).any(0)
    log_det = jnp.log(search.frame if search.frame.ndim == 1 else search.frame.diagonal()).sum()
    laplace_mass = peaks.values + jnp.log(peaks.scales).sum(0) + log_det
    is_slight = laplace_mass < found.log_mass.max() - 2 * (options.negligible + len(search.frame))
    is_on_ridge = search.is_blurred & ~peaks.converged
    return search.is_open & ~is_covered & ~is_slight & ~is_on_ridge


def _may_be_in_neck(plan: Plan, search: Search) -> Array:
    """Whether the first wave did not settle. Its best peak is then fitted last, and only after a climb."""
    return plan.can_blur & (search.waves == 1) & ~search.peaks.is_settled


@bookkeeping
def choose_peak(
    plan: Plan, search: Search, frame: Array, peaks: Peaks, iterations: Array
) -> tuple[Search, Array, tuple[Array, Array, Array]]:
    """The search after a climb, the best open peak, and the mean, factor and iterations of the next fit."""
    waved = search._replace(
        peaks=peaks,
        frame=frame,
        is_blurred=_wants_blur(plan, search),
        is_open=peaks.values > -jnp.inf,
        highest=jnp.maximum(search.highest, peaks.values.max()),
        waves=search.waves + 1,
        is_fruitful=jnp.array(False),
        fruitless=jnp.int32(0),
    )
    search = select(_is_wave_due(plan, search), waved, search)
    is_trial = search.trial != _NO_TRIAL
    has_climbed = is_trial & (peaks.values[0] > -jnp.inf)
    distances = _distances(search, jnp.hstack([search.peaks.points, peaks.points[:, :1]]))
    is_open = _still_open(plan, search, distances[:, :-1])
    search = search._replace(is_open=is_open, spent=search.spent + iterations * plan.lbfgs_cost)
    rank = search.peaks.values + (search.waves > 1) * jnp.log(search.peaks.scales).sum(0)
    index = jnp.where(is_open | is_trial, rank, -jnp.inf).argmax()

    # A trial that could not climb, for an edge or for want of a gradient, is fitted from where it began.
    is_unit = search.trial == _FROM_INIT
    origin = jnp.where(is_unit, plan.init, search.peaks.points[:, index])
    widths = jnp.where(is_unit, 1, 0.3 * search.peaks.scales[:, index])
    origin, widths = select(has_climbed, (peaks.points[:, 0], peaks.scales[:, 0]), (origin, widths))
    factor = search.frame * jnp.broadcast_to(widths, frame.shape)

    is_repeat = has_climbed & (distances[:, -1].min() < plan.options.near)
    is_wanted = jnp.where(is_trial, ~is_repeat, is_open.any() & ~_may_be_in_neck(plan, search))
    # A climb that ended far behind the best normal gets only the iterations that a true mode would need.
    is_behind = has_climbed & (peaks.values[0] < search.found.log_mass.max() - plan.options.negligible)
    most = plan.options.gaussian.max_iterations // jnp.where(is_behind, 4, 1)
    iterations = _affordable(0.7 * (plan.budget - search.spent), plan.gaussian_cost, most)
    return search, index, (origin, factor, is_wanted * iterations)


def _absorb(plan: Plan, search: Search, new: Gaussian, origin: Array) -> tuple[Search, Array]:
    """Keep a normal, unless it is negligible or a better one is in its place. Say if it is a new mode."""
    found, options = search.found, plan.options
    is_used = found.log_mass > -jnp.inf
    pairs = jnp.stack([jnp.broadcast_to(new.affine.shift, search.origins.shape), search.origins], -1)
    to_new, old_drifts = _norms(jax.vmap(Affine.inverse)(found.affine, pairs)).T
    seen_by_new = _norms(new.affine.inverse(jnp.vstack([found.affine.shift, origin]).T))
    gaps = jnp.where(is_used, jnp.maximum(to_new, seen_by_new[:-1]), jnp.inf)
    # A normal that drifted far from its peak slid along a ridge, and may have stopped short of another.
    # So may one that an edge has stopped.
    has_drifted = jnp.maximum(old_drifts, seen_by_new[-1]) > options.far
    both_stopped = new.has_edge & found.has_edge
    reach = jnp.where(both_stopped, 1.6, 0.6) * options.near
    # Toward a neck the bound is so flat that fits stop well apart.
    is_necked = _has_neck(plan, search)
    reach = jnp.where(is_necked, options.far, reach)
    gaps /= jnp.where(has_drifted, 2 * options.far, reach)
    # A normal from down a neck may be stuck there, so only the better trial stays. If they were two
    # modes, the blurred waves find the other again.
    may_be_stuck = (
        (search.trial == _FROM_PEAK) & is_necked & ~(new.log_weight_variance < options.neck_variance)
    )
    gaps = jnp.where(is_used & may_be_stuck, 0, gaps)
    is_twin = gaps.min() < 1

    place = jnp.where(is_twin, gaps, found.log_mass).argmin()
    matters = new.log_mass > found.log_mass.max() - options.negligible
    is_replaced = matters & (new.log_mass > found.log_mass) & (np.arange(is_used.size) == place)
    is_alone = jnp.where(is_used, to_new, jnp.inf).min() > options.far
    lost_mass = jnp.where(is_alone & ~is_twin, jnp.minimum(new.log_mass, found.log_mass[place]), -jnp.inf)

    def put(old: Array, value: Array) -> Array:
        return jnp.where(is_replaced.reshape((-1,) + (1,) * value.ndim), value, old)

    # An edge that either twin has met is there, even if the better one's draws stop short of it.
    shares_edge = is_twin & (np.arange(is_used.size) == place) & (new.has_edge | found.has_edge)
    found = jax.tree.map(put, found, new)
    search = search._replace(
        found=found._replace(has_edge=found.has_edge | shares_edge),
        origins=put(search.origins, origin),
        lost_mass=jnp.maximum(search.lost_mass, lost_mass),
    )
    return search, matters & ~is_twin


def _next_trial(plan: Plan, search: Search, new: Gaussian, iterations: Array) -> Array:
    """The trial that is due after a fit of so many iterations."""
    # A peak far from its own normal, as in a funnel, says little about where the mass is.
    was_slow = iterations >= plan.options.gaussian.max_iterations // 2
    is_poor = (
        ~(new.log_weight_variance < 1) | ~search.peaks.converged[search.peaks.values.argmax()] | was_slow
    )
    wants_init = (search.trial == _NO_TRIAL) & (search.waves == 1) & (is_poor | _may_be_in_neck(plan, search))
    wants_peak = (search.trial == _FROM_INIT) & _may_be_in_neck(plan, search)
    return jnp.where(wants_init, _FROM_INIT, wants_peak * jnp.int32(_FROM_PEAK))


@bookkeeping
def record(
    plan: Plan, search: Search, index: Array, origin: Array, new: Gaussian, iterations: Array
) -> Search:
    """The search after the peak `index` has its normal."""
    is_trial = search.trial != _NO_TRIAL
    search, is_new = _absorb(plan, search, new, origin)
    offsets = dataclasses.replace(new.affine, shift=origin).inverse(search.peaks.points)
    is_other = (_norms(offsets) > 1) & (np.arange(search.is_open.size) != index)
    search = search._replace(
        is_open=search.is_open & (is_trial | is_other),
        is_fruitful=search.is_fruitful | is_new,
        fruitless=jnp.where(is_new, 0, search.fruitless + 1),
        trial=_next_trial(plan, search, new, iterations),
        spent=search.spent + iterations * plan.gaussian_cost,
    )
    return search._replace(goes_on=_is_unfinished(plan, search))
