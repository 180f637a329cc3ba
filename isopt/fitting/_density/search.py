"""The state of the search for modes, and what is due next.

No step here, in `waves` or in `peaks` sees the density. So outside `jit` each is compiled once for all
models of a size.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.box import Box
from isopt._core.control import MAX_TRIVIAL_DIM, always, compiled
from isopt._core.pytrees import pytree, static
from isopt._core.scalars import Scalar
from isopt.fitting._density.gaussian import Gaussian, GaussianVI
from isopt.fitting._density.lbfgs import LBFGS, Peaks
from isopt.fitting._target import unconstrained_start
from isopt.proposals._affine import Affine
from isopt.proposals._flow import MAX_DENSE_DIM

T = TypeVar("T")
P = ParamSpec("P")

# Where the first wave leaves a doubt, trials follow, in which a diagonal normal climbs to the mass.
NO_TRIAL, FROM_INIT, FROM_PEAK = range(3)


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
    usual_fit: int = 10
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
    return compiled(is_brief=always, is_trivial=lambda plan, *_: plan.init.size <= MAX_TRIVIAL_DIM)(fn)


def affordable(funds: Array, cost: Array, most: int | Array) -> Array:
    return jnp.minimum(jnp.floor(funds / cost), most).astype(jnp.int32)


def _wants_peak(plan: Plan, search: Search) -> Array:
    # The first wave may be badly scaled, so only its best peak is trusted.
    return search.is_open.any() & (search.waves > 1) & (search.fruitless < plan.options.max_fruitless)


def is_unfinished(plan: Plan, search: Search) -> Array:
    # No slope leads to another piece of the support, so only many tries can find one.
    has_edge = (search.found.has_edge & (search.found.log_mass > -jnp.inf)).any()
    may_hide_more = search.is_fruitful | (has_edge & (search.spent < plan.options.blind_share * plan.budget))
    wants_wave = (search.waves < 2) | may_hide_more
    wants_wave &= search.waves < plan.max_waves
    has_funds = plan.budget - search.spent >= 3 * jnp.maximum(plan.lbfgs_cost, plan.gaussian_cost)
    return has_funds & ((search.trial != NO_TRIAL) | _wants_peak(plan, search) | wants_wave)


def is_wave_due(plan: Plan, search: Search) -> Array:
    return (search.trial == NO_TRIAL) & ~_wants_peak(plan, search)


def has_neck(plan: Plan, search: Search) -> Array:
    """Whether a peak stands far above every normal that has mass."""
    found = search.found
    tops = found.log_mass - found.affine.log_scale.sum(1) + plan.init.size / 2
    has_mass = found.log_mass > found.log_mass.max() - plan.options.negligible
    return search.highest > jnp.where(has_mass, tops, -jnp.inf).max() + plan.options.neck_height


def wants_blur(plan: Plan, search: Search) -> Array:
    """Whether the next wave must be kept out of a neck. A blur would reach over an edge."""
    has_edge = search.found.has_edge[search.found.log_mass.argmax()]
    return plan.can_blur & has_neck(plan, search) & ~has_edge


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
        trial=jnp.int32(NO_TRIAL),
        lost_mass=nothing,
        highest=nothing,
        spent=jnp.zeros(()),
        goes_on=no,
    )
    return init, search._replace(goes_on=is_unfinished(plan, search))
