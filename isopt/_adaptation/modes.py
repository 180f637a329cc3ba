"""Find the modes of a density, and fit a normal to each.

Waves of starts climb to peaks. Each peak that no normal covers yet gets one. The first wave works
in the user's units; later ones are whitened by the heaviest normal, and go on while they find more.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._adaptation.climb import Peaks, climb
from isopt._adaptation.settle import SMALL_DIM, Gaussian, num_probes, settle
from isopt._adaptation.target import Target, apply, unconstrained_start
from isopt._core.box import Box
from isopt._core.control import always, compiled, repeat_while, staged
from isopt._core.pytrees import epsilon, real_dtype, select, take
from isopt._core.status import Status, first_failure
from isopt._sampling.sobol import Sobol
from isopt.proposals._affine import Affine
from isopt.proposals._base import normal_quantile
from isopt.proposals._flow import MAX_DENSE_DIM
from isopt.proposals._mixture import UNUSED

T = TypeVar("T")
P = ParamSpec("P")

_MAX_WAVES, _MAX_CLIMB, _MAX_SETTLE = 8, 150, 60
_MAX_FRUITLESS = 4  # peaks in a row that added nothing
_BLIND_SHARE = 0.1  # of the budget, for waves beyond an edge
_NEAR = 2.5  # standard deviations within which a normal covers a peak
_FAR = 6.0  # and beyond which no draw goes
_NEGLIGIBLE = 18.0  # nats below the heaviest mode
_NECK = 5.0  # nats by which a peak stands above the top of every normal
_MAX_LOG_SCALE = math.log(1e15)


class Modes(NamedTuple):
    frames: Affine  # stacked, heaviest first
    logits: Array
    num_modes: Array
    misfit: Array
    has_edge: Array
    has_peak: Array  # whether any start found a finite value and slope
    has_neck: Array  # whether the density rises far above the normals, as it does in a funnel
    status: Array
    spent: Array


class _State(NamedTuple):
    found: Gaussian  # stacked; an empty place has no mass
    origins: Array  # the peak that each came from
    peaks: Peaks
    frame: Array  # of the latest wave
    is_open: Array  # which peaks await a normal
    waves: Array
    is_fruitful: Array  # whether the latest wave found a mode
    fruitless: Array
    retry: Array  # 1 if a unit normal at the start should be tried, 2 once it has been
    lost_mass: Array
    highest: Array  # of all peaks
    spent: Array
    goes_on: Array


def _distances(frames: Affine, points: Array, origins: Array | None = None) -> Array:
    """`(normals, points)`: in standard deviations, from each normal's mean or from its peak."""

    def one(frame: Affine, origin: Array) -> Array:
        z = frame.inverse(jnp.hstack([origin[:, None], points]))
        return jnp.sqrt(jnp.minimum((z[:, 1:] ** 2).sum(0), ((z[:, 1:] - z[:, :1]) ** 2).sum(0)))

    return jax.vmap(one)(frames, frames.shift if origins is None else origins)


def _starts(key: Array, state: _State, init: Array, spread: Array, best: Affine) -> Array:
    """Peaks still open go on. The others start afresh: around `init`, or around the heaviest mode."""
    dim, count = state.peaks.points.shape
    z = normal_quantile(Sobol.of(key, dim).points(state.waves, count))
    # Consecutive Sobol points are balanced, so each radius gets starts in all directions.
    lane = np.arange(count)
    radius = np.array([1, 3, 10, 30], real_dtype())[lane * 4 // count]
    first = init[:, None] + spread * radius * z * (lane > 0)
    around = best.shift[:, None] + apply(best.factor, 4 * radius * z)
    later = jnp.where(lane // max(count // 8, 1) % 2, around, init[:, None] + spread * 3 * radius * z)
    # A start exactly on its peak would learn nothing of its width.
    nudged = state.peaks.points + apply(state.frame, 0.2 * state.peaks.scales * z)
    return jnp.where(state.waves == 0, first, jnp.where(state.is_open, nudged, later))


def _drift(frame: Affine, origin: Array) -> Array:
    return jnp.linalg.norm(frame.inverse(origin[:, None]))


def _absorb(state: _State, new: Gaussian, origin: Array) -> tuple[_State, Array]:
    """Keep a normal, unless it is negligible or a better one is in its place. Say if it is a new mode."""
    found, masses = state.found, state.found.log_mass
    to_new = _distances(found.affine, new.affine.shift[:, None])[:, 0]
    from_new = jnp.linalg.norm(new.affine.inverse(found.affine.shift.T), axis=0)
    gaps = jnp.where(masses > -jnp.inf, jnp.maximum(to_new, from_new), jnp.inf)
    # A normal that drifted far from its peak slid along a ridge, and may have stopped short of another.
    # So may one that an edge has stopped.
    drift = jnp.maximum(jax.vmap(_drift)(found.affine, state.origins), _drift(new.affine, origin))
    gaps /= jnp.where(drift > _FAR, 2 * _FAR, jnp.where(new.has_edge & found.has_edge, 1.6, 0.6) * _NEAR)
    is_twin = gaps.min() < 1
    place = jnp.where(is_twin, gaps.argmin(), masses.argmin())
    matters = new.log_mass > masses.max() - _NEGLIGIBLE
    is_kept = matters & (new.log_mass > masses[place])
    is_alone = jnp.where(masses > -jnp.inf, to_new, jnp.inf).min() > _FAR
    lost = jnp.where(is_alone & ~is_twin, jnp.minimum(new.log_mass, masses[place]), -jnp.inf)
    is_here = is_kept & (jnp.arange(masses.size) == place)

    def put(old: Array, value: Array) -> Array:
        return jnp.where(is_here.reshape((-1,) + (1,) * value.ndim), value, old)

    found, origins = jax.tree.map(put, (found, state.origins), (new, origin))
    return state._replace(
        found=found, origins=origins, lost_mass=jnp.maximum(state.lost_mass, lost)
    ), matters & ~is_twin


def _close_covered(state: _State) -> _State:
    # A true peak one deviation from every other is a mode of its own.
    reach = jnp.where(state.peaks.converged, 1, _NEAR)
    masses = state.found.log_mass
    is_near = (_distances(state.found.affine, state.peaks.points, state.origins) < reach) & (
        masses > -jnp.inf
    )[:, None]
    log_det = jnp.log(state.frame if state.frame.ndim == 1 else state.frame.diagonal()).sum()
    guess = state.peaks.values + jnp.log(state.peaks.scales).sum(0) + log_det
    is_slight = guess < masses.max() - 2 * (_NEGLIGIBLE + len(state.frame))
    return state._replace(is_open=state.is_open & ~is_near.any(0) & ~is_slight)


def _wants_peak(state: _State) -> Array:
    # The first wave may be badly scaled, so only its best peak is trusted.
    return state.is_open.any() & (state.waves > 1) & (state.fruitless < _MAX_FRUITLESS)


def _wants_wave(state: _State, budget: Array) -> Array:
    # No slope leads to another piece of the support, so only many tries can find one.
    has_edge = (state.found.has_edge & (state.found.log_mass > -jnp.inf)).any()
    may_hide_more = state.is_fruitful | (has_edge & (state.spent < _BLIND_SHARE * budget))
    return (state.waves < 2) | (may_hide_more & (state.waves < _MAX_WAVES))


class _Costs(NamedTuple):
    """In evaluations: of all that is allowed, and of one iteration of `climb` and of `settle`."""

    budget: Any
    climb: Any
    settle: Any


def _affordable(funds: Array, cost: Array, most: int) -> Array:
    return jnp.minimum(funds // cost, most).astype(jnp.int32)


def _is_unfinished(state: _State, costs: _Costs) -> Array:
    has_funds = costs.budget - state.spent >= 3 * jnp.maximum(costs.climb, costs.settle)
    return has_funds & ((state.retry == 1) | _wants_peak(state) | _wants_wave(state, costs.budget))


def _bookkeeping(*static_argnames: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`compiled`, for a step that does not see the density, and whose first argument is `init`."""
    return compiled(*static_argnames, is_brief=always, is_trivial=lambda init, *_: init.size <= SMALL_DIM)


@_bookkeeping("num_starts", "max_modes")
def _begin(
    init: Array, box: Box | None, costs: _Costs, num_starts: int, max_modes: int
) -> tuple[Array, _State]:
    """The first guess without its bounds, and the state before any wave."""
    dim, init = init.size, unconstrained_start(box, init)
    unit = Affine.identity(dim, dense=dim <= MAX_DENSE_DIM)
    nothing, zero, no = jnp.asarray(-jnp.inf, init.dtype), jnp.int32(0), jnp.array(False)
    blank = Gaussian(Affine(init, unit.log_scale, unit.lower), nothing, -nothing, ~no)
    found, origins = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (max_modes, *leaf.shape)), (blank, init)
    )
    points, closed = jnp.zeros((dim, num_starts)), jnp.zeros(num_starts, bool)
    state = _State(
        found=found,
        origins=origins,
        peaks=Peaks(points, points[0], points + 1, closed),
        frame=unit.factor,
        is_open=closed,
        waves=zero,
        is_fruitful=no,
        fruitless=zero,
        retry=zero,
        lost_mass=nothing,
        highest=nothing,
        spent=jnp.zeros(()),
        goes_on=no,
    )
    return init, state._replace(goes_on=_is_unfinished(state, costs))


def _needs_wave(state: _State) -> Array:
    return (state.retry != 1) & ~_wants_peak(state)


@_bookkeeping()
def _plan_wave(init: Array, state: _State, costs: _Costs, key: Array, spread: Array) -> tuple[Array, ...]:
    """The arguments of `climb`. It gets no iterations while a peak is waiting."""
    best = take(state.found.affine, state.found.log_mass.argmax())
    going_on = state._replace(is_open=state.is_open & (state.waves == 1))
    seed = jax.random.key_data(key).ravel()[-1] + state.waves.astype(jnp.uint32)
    limit = _needs_wave(state) * _affordable(0.4 * (costs.budget - state.spent), costs.climb, _MAX_CLIMB)
    return _starts(key, going_on, init, spread, best), best.factor, seed, limit


@_bookkeeping()
def _choose_peak(
    init: Array, state: _State, costs: _Costs, frame: Array, peaks: Peaks, iterations: Array
) -> tuple[_State, Array, tuple[Array, Array, Array]]:
    """The state after a wave, the index of the best open peak, and the arguments of `settle`."""
    waved = state._replace(
        peaks=peaks,
        frame=frame,
        is_open=peaks.values > -jnp.inf,
        highest=jnp.maximum(state.highest, peaks.values.max()),
        waves=state.waves + 1,
        is_fruitful=jnp.array(False),
        fruitless=jnp.int32(0),
        spent=state.spent + iterations * costs.climb,
    )
    state = _close_covered(select(_needs_wave(state), waved, state))
    rank = state.peaks.values + (state.waves > 1) * jnp.log(state.peaks.scales).sum(0)
    index, is_retry = jnp.where(state.is_open, rank, -jnp.inf).argmax(), state.retry == 1
    origin = jnp.where(is_retry, init, state.peaks.points[:, index])
    unit = Affine.identity(init.size, dense=frame.ndim == 2).factor
    factor = jnp.where(is_retry, unit, 0.3 * state.frame * state.peaks.scales[:, index])
    limit = _affordable(0.7 * (costs.budget - state.spent), costs.settle, _MAX_SETTLE)
    return state, index, (origin, factor, (is_retry | state.is_open.any()) * limit)


@_bookkeeping()
def _record(
    origin: Array, state: _State, costs: _Costs, index: Array, new: Gaussian, iterations: Array
) -> _State:
    """The state after a peak has its normal."""
    is_retry = state.retry == 1
    state, is_new = _absorb(state, new, origin)
    offsets = new.affine.inverse(state.peaks.points) - new.affine.inverse(origin[:, None])
    is_other = (jnp.linalg.norm(offsets, axis=0) > 1) & (jnp.arange(state.is_open.size) != index)
    # A peak far from its own normal, as in a funnel, says little about where the mass is.
    is_poor = ~(new.misfit < 1) | ~state.peaks.converged[index] | (iterations >= _MAX_SETTLE // 2)
    state = state._replace(
        is_open=state.is_open & (is_retry | is_other),
        is_fruitful=state.is_fruitful | is_new,
        fruitless=jnp.where(is_new, 0, state.fruitless + 1),
        retry=jnp.where(is_retry, 2, jnp.where((state.waves == 1) & is_poor, 1, state.retry)),
        spent=state.spent + iterations * costs.settle,
    )
    return state._replace(goes_on=_is_unfinished(state, costs))


@staged("num_starts", "max_modes")
def find_modes(
    key: Array, target: Target, init: Array, spread: Array, budget: Any, num_starts: int, max_modes: int
) -> Modes:
    """A mixture of normals for the target, within `budget` evaluations."""
    counts = num_starts, num_probes(target.dim)
    costs = _Costs(budget, *(np.asarray(target.slope_cost * count, real_dtype()) for count in counts))
    init, first = _begin(init, target.box, costs, num_starts, max_modes)

    def explore(state: _State) -> _State:
        starts, frame, seed, limit = _plan_wave(init, state, costs, key, spread)
        climbed = climb(target, starts, frame, seed, limit)
        state, index, (origin, factor, limit) = _choose_peak(init, state, costs, frame, *climbed)
        return _record(origin, state, costs, index, *settle(target, origin, factor, limit))

    return _summarise(repeat_while(lambda state: state.goes_on, explore, first))


@compiled(is_brief=always, is_trivial=lambda state: len(state.frame) <= SMALL_DIM)
def _summarise(state: _State) -> Modes:
    found = take(state.found, jnp.argsort(-state.found.log_mass))
    heaviest = found.log_mass[0]
    is_used = (found.log_mass > heaviest - _NEGLIGIBLE).at[0].set(True)
    shares = jax.nn.softmax(jnp.where(is_used, jnp.maximum(found.log_mass, -1e30), -jnp.inf))
    # The masses are only lower bounds, so every mode gets some draws.
    logits = jnp.where(is_used, jnp.log(0.9 * shares + 0.1 / is_used.sum()), UNUSED)
    main = take(found.affine, 0)
    extent = jnp.log(jnp.maximum(jnp.abs(main.factor).max(), jnp.abs(main.shift).max()))
    is_unresolved = jnp.any(jnp.exp(main.log_scale) < 0.5 * epsilon() * jnp.abs(main.shift))
    status = first_failure(
        ((heaviest > -jnp.inf) & ~(extent < _MAX_LOG_SCALE), Status.IMPROPER),
        ((heaviest > -jnp.inf) & is_unresolved, Status.UNRESOLVED_DENSITY),
        (state.lost_mass > heaviest - _NEGLIGIBLE / 2, Status.MANY_MODES),
    )
    misfit = jnp.where(is_used, shares * found.misfit, 0).sum()
    tops = found.log_mass - found.affine.log_scale.sum(1) + len(main.shift) / 2
    return Modes(
        frames=found.affine,
        logits=logits,
        num_modes=is_used.sum(),
        misfit=misfit,
        has_edge=(found.has_edge & is_used).any(),
        has_peak=state.highest > -jnp.inf,
        has_neck=state.highest > jnp.where(is_used, tops, -jnp.inf).max() + _NECK,
        status=status,
        spent=state.spent,
    )
