"""Which peak of the search for modes gets a normal next, and which normals are kept."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.pytrees import select
from isopt.fitting._density.gaussian import Gaussian
from isopt.fitting._density.lbfgs import Peaks
from isopt.fitting._density.search import (
    FROM_INIT,
    FROM_PEAK,
    NO_TRIAL,
    Plan,
    Search,
    affordable,
    bookkeeping,
    has_neck,
    is_unfinished,
    is_wave_due,
    wants_blur,
)
from isopt.proposals._affine import Affine


def _norms(rows: Array) -> Array:
    return jnp.sqrt((rows**2).sum(-2))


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
        is_blurred=wants_blur(plan, search),
        is_open=peaks.values > -jnp.inf,
        highest=jnp.maximum(search.highest, peaks.values.max()),
        waves=search.waves + 1,
        is_fruitful=jnp.array(False),
        fruitless=jnp.int32(0),
    )
    search = select(is_wave_due(plan, search), waved, search)
    is_trial = search.trial != NO_TRIAL
    has_climbed = is_trial & (peaks.values[0] > -jnp.inf)
    distances = _distances(search, jnp.hstack([search.peaks.points, peaks.points[:, :1]]))
    is_open = _still_open(plan, search, distances[:, :-1])
    search = search._replace(is_open=is_open, spent=search.spent + iterations * plan.lbfgs_cost)
    rank = search.peaks.values + (search.waves > 1) * jnp.log(search.peaks.scales).sum(0)
    index = jnp.where(is_open | is_trial, rank, -jnp.inf).argmax()

    # A trial that could not climb, for an edge or for want of a gradient, is fitted from where it began.
    is_unit = search.trial == FROM_INIT
    origin = jnp.where(is_unit, plan.init, search.peaks.points[:, index])
    widths = jnp.where(is_unit, 1, 0.3 * search.peaks.scales[:, index])
    origin, widths = select(has_climbed, (peaks.points[:, 0], peaks.scales[:, 0]), (origin, widths))
    factor = search.frame * jnp.broadcast_to(widths, frame.shape)

    is_repeat = has_climbed & (distances[:, -1].min() < plan.options.near)
    is_wanted = jnp.where(is_trial, ~is_repeat, is_open.any() & ~_may_be_in_neck(plan, search))
    # A climb that ended far behind the best normal gets only the iterations that a true mode would need.
    is_behind = has_climbed & (peaks.values[0] < search.found.log_mass.max() - plan.options.negligible)
    most = plan.options.gaussian.max_iterations // jnp.where(is_behind, 4, 1)
    iterations = affordable(0.7 * (plan.budget - search.spent), plan.gaussian_cost, most)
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
    is_necked = has_neck(plan, search)
    reach = jnp.where(is_necked, options.far, reach)
    gaps /= jnp.where(has_drifted, 2 * options.far, reach)
    # A normal from down a neck may be stuck there, so only the better trial stays. If they were two
    # modes, the blurred waves find the other again.
    may_be_stuck = (
        (search.trial == FROM_PEAK) & is_necked & ~(new.log_weight_variance < options.neck_variance)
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
    wants_init = (search.trial == NO_TRIAL) & (search.waves == 1) & (is_poor | _may_be_in_neck(plan, search))
    wants_peak = (search.trial == FROM_INIT) & _may_be_in_neck(plan, search)
    return jnp.where(wants_init, FROM_INIT, wants_peak * jnp.int32(FROM_PEAK))


@bookkeeping
def record(
    plan: Plan, search: Search, index: Array, origin: Array, new: Gaussian, iterations: Array
) -> Search:
    """The search after the peak `index` has its normal."""
    is_trial = search.trial != NO_TRIAL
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
    return search._replace(goes_on=is_unfinished(plan, search))
