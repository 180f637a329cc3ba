"""Find the modes of a density, and fit a normal to each."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core import clock, scalars
from isopt._core.control import is_concrete, repeat_while, staged
from isopt._core.layout import Layout
from isopt._core.powers import power_of_two_from, power_of_two_within
from isopt._core.pytrees import epsilon, pytree, static, take
from isopt._core.report import Info
from isopt._core.scalars import Scalar
from isopt._core.status import Status, first_failure
from isopt.fitting._density.blur import MIN_COLUMNS
from isopt.fitting._density.gaussian import fit_gaussian, num_probes
from isopt.fitting._density.lbfgs import maximize
from isopt.fitting._density.peaks import choose_peak, record
from isopt.fitting._density.problem import DensityProblem
from isopt.fitting._density.search import Plan, Search, SearchOptions, begin, bookkeeping
from isopt.fitting._density.waves import plan_wave
from isopt.fitting._stage import Budget, Problem, State
from isopt.fitting._target import Target
from isopt.proposals._affine import Affine
from isopt.proposals._base import Proposal
from isopt.proposals._choice import as_logits
from isopt.proposals._defensive import floor_weights
from isopt.proposals._flow import Flow, safe_tails
from isopt.proposals._mixture import stacked

MAX_MODES = 16


def lognormal_variance(log_weight_variance: Scalar) -> Scalar:
    """For lognormal weights of Var(log w) = v, the relative variance is exp(v) − 1. It is kept finite."""
    return scalars.exp(scalars.minimum(log_weight_variance, 20)) - 1


@pytree
class Modes:
    """What a search found. Later stages read it as the note "modes"."""

    frames: Affine  # stacked, heaviest first
    logits: Array
    num_modes: Array
    log_weight_variance: Array
    has_edge: Array  # whether the density is zero near its mass
    has_invalid: Array  # whether it is NaN there
    has_peak: Array  # whether any start found a finite value and slope
    status: Array
    spent: Array
    used_differences: bool = static(default=False)

    @property
    def variance(self) -> Scalar:
        variance = lognormal_variance(self.log_weight_variance)
        return scalars.where(self.has_invalid, 0, variance)  # a run will tell if NaN matters

    def normals(self, layout: Layout, least: int = 1) -> Proposal:
        """The mixture, with safe tails. Where the number of modes is known, most empty places are cut."""
        size = len(self.logits)
        if is_concrete(self.num_modes):  # few sizes, so that new data seldom compile anew
            count = max(int(self.num_modes), least)
            size = min(size, 1 if count == 1 else max(power_of_two_from(count), 4))
        index = 0 if size == 1 else slice(size)
        logits = self.logits[index]
        flows = Flow(None, take(self.frames, index), logits * 0 + safe_tails(layout.size), None, layout)
        return flows if size == 1 else stacked(flows, logits)


def min_budget(target: Target) -> int:
    """The fewest evaluations in which a normal can be fitted, and then used as much again."""
    search = target.slope_cost * (400 + 12 * num_probes(target.dim))
    return 1000 * math.ceil(2 * search / 1000)


def affordable_starts(target: Target, budget: int) -> int:
    """A power of two from 8 to 64, such that each start can take some hundred steps."""
    count = max(budget // (500 * target.slope_cost), 1)
    return min(max(power_of_two_within(count), 8), 64)


@dataclasses.dataclass(frozen=True)
class ModeSearch(SearchOptions):
    """Find the modes by multi-start L-BFGS, and give each a normal by variational inference.

    Starts come in waves. The first works in the user's units. Later ones are whitened by the heaviest
    normal, and go on while they find more. The proposal is the mixture of the normals, weighted by their
    lower bounds, with lengthened tails. For `fit` and `estimate`.

    A hierarchy's highest points may lie down a neck that has no mass. So where the first wave does not
    settle, a diagonal normal climbs the evidence bound from its best peak, and another from `init`. Once a
    neck is seen, later waves climb the mean of the log density at pairs of points, which cannot enter it.

    Attributes:
        num_starts: In each wave, rounded up to a power of two. By default the task's, or up to 64.
        max_modes: The most normals. By default the task's, which is 16 unless given.
        max_waves: The most waves. One will do for a density that is known to have a single mode.
        max_fruitless: Peaks in a row that add no mode, after which the rest of their wave is dropped.
        near: Standard deviations within which a normal covers a peak.
        far: Standard deviations beyond which no draw goes, so that a peak there is another mode.
        negligible: Nats below the heaviest mode at which a mode is dropped.
        neck_height: Nats by which a peak must stand above every normal to count as a funnel's neck.
            Only then are waves blurred, since a blur may miss a narrow mode.
        neck_variance: Of log w. A normal that fits better is not stuck in a neck, which adds at least 0.5.
        trial_width: Of a wide normal as it starts to climb, in units of `spread`. Wider ones may overflow.
        blind_share: Of the budget, for waves that look beyond an edge of the support.
        weight_floor: The share of draws that all modes split evenly, since their masses are only bounds.
        usual_fit: The iterations of a normal's fit. A later wave waits for slow starts while that costs less.
        lbfgs: See `LBFGS`.
        gaussian: See `GaussianVI`.
        use_differences: Take central differences, for a gradient that exists but is NaN.
    """

    use_differences: bool = False

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, Info]:
        problem = problem._as(DensityProblem, self, "fit and estimate")
        problem._show("finding modes", budget)
        target = dataclasses.replace(problem.target, use_differences=self.use_differences)
        options = dataclasses.replace(
            self,
            num_starts=self.num_starts or problem.num_starts or affordable_starts(target, budget.total),
            max_modes=self.max_modes or problem.max_modes,
        )
        modes = find_modes(key, target, problem.start, problem.spread, budget.left, options)
        state = State(modes.normals(problem.layout), modes.variance, status=modes.status, notes=state.notes)
        findings = {"modes": modes.num_modes, "variance": modes.variance}
        return state.note(modes=modes), Info("mode search", modes.spent, findings)


def found_no_slope(problem: Problem, state: State, budget: Budget) -> Scalar:
    """The condition that no start had a finite gradient."""
    assert isinstance(problem, DensityProblem)
    return problem.target.has_gradient & ~state.notes["modes"].has_peak


@staged("options")
def find_modes(
    key: Array, target: Target, init: Array, spread: Scalar, budget: Scalar, options: SearchOptions
) -> Modes:
    """A mixture of normals for the target, within `budget` evaluations."""
    assert options.num_starts is not None
    num_starts = power_of_two_from(options.num_starts)
    plan = Plan(
        init=init,
        spread=scalars.real(spread),
        budget=scalars.real(budget),
        lbfgs_cost=scalars.real(target.slope_cost * num_starts),
        gaussian_cost=scalars.real(target.slope_cost * num_probes(target.dim)),
        max_waves=scalars.integer(options.max_waves),
        options=dataclasses.replace(options, num_starts=num_starts, max_waves=0),
        can_blur=target.has_gradient and num_starts >= MIN_COLUMNS,
    )
    init, first = begin(plan, target.box)
    plan = dataclasses.replace(plan, init=init)

    def explore(search: Search) -> Search:
        starts, frame, seed, iterations, blur, patience = plan_wave(plan, search, key)
        peaks, iterations = maximize(target, starts, frame, seed, iterations, options.lbfgs, blur, patience)
        search, index, (origin, factor, iterations) = choose_peak(plan, search, frame, peaks, iterations)
        normal, iterations = fit_gaussian(target, origin, factor, iterations, options.gaussian)
        return record(plan, search, index, origin, normal, iterations)

    def goes_on(search: Search) -> Scalar:
        has_to_end = clock.is_late() and search.found.log_mass.max() > -math.inf
        return not has_to_end and search.goes_on

    last = repeat_while(goes_on, explore, first)
    modes = scalars.read(_summarise(plan, last))
    return dataclasses.replace(modes, used_differences=target.use_differences)


@bookkeeping
def _summarise(plan: Plan, search: Search) -> Modes:
    options = plan.options
    found = take(search.found, jnp.argsort(-search.found.log_mass))
    heaviest = found.log_mass[0]
    is_used = (found.log_mass > heaviest - options.negligible) | (jnp.arange(len(found.log_mass)) == 0)
    shares = jax.nn.softmax(jnp.where(is_used, jnp.maximum(found.log_mass, -1e30), -jnp.inf))

    main = take(found.affine, 0)
    extent = jnp.maximum(jnp.abs(main.factor).max(), jnp.abs(main.shift).max())
    is_unresolved = jnp.any(jnp.exp(main.log_scale) < 0.5 * epsilon() * jnp.abs(main.shift))
    status = first_failure(
        ((heaviest > -jnp.inf) & ~(extent < 1e15), Status.IMPROPER),  # its square would soon overflow
        ((heaviest > -jnp.inf) & is_unresolved, Status.UNRESOLVED_DENSITY),
        (search.lost_mass > heaviest - options.negligible / 2, Status.MANY_MODES),
    )
    return Modes(
        frames=found.affine,
        logits=as_logits(floor_weights(shares, options.weight_floor, is_used.astype(shares.dtype))),
        num_modes=is_used.sum(),
        log_weight_variance=jnp.where(is_used, shares * found.log_weight_variance, 0).sum(),
        has_edge=(found.has_edge & is_used).any(),
        has_invalid=(found.has_invalid & is_used).any(),
        has_peak=search.highest > -jnp.inf,
        status=status,
        spent=search.spent,
    )
