"""Find the hyperparameters of a density, and train a transport that conditions on them."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from scipy import special

from isopt._adaptation import gradients
from isopt._adaptation.descend import FIT_BLOCK, descend
from isopt._core import clock, scalars
from isopt._core.control import always, compiled, is_eager, repeat_while, when
from isopt._core.keys import subkey
from isopt._core.layout import Layout
from isopt._core.pytrees import finite_or, real_dtype, take
from isopt._core.report import Info
from isopt._core.scalars import Scalar
from isopt._sampling.sobol import fixed_points
from isopt.fitting._density import margins
from isopt.fitting._density.costs import Costs
from isopt.fitting._density.modes import lognormal_variance
from isopt.fitting._density.problem import DensityProblem
from isopt.fitting._draws import DrawsProblem
from isopt.fitting._flows import as_flows, components
from isopt.fitting._stage import Budget, Problem, State
from isopt.fitting._target import Target
from isopt.proposals._affine import Frame
from isopt.proposals._base import Proposal
from isopt.proposals._flow import Flow
from isopt.proposals._hierarchical import Hierarchical


@dataclasses.dataclass(frozen=True)
class HierarchicalTransport:
    """Train a transport that draws the hyperparameters first. For `fit`, `estimate` and `evidence`.

    It starts from the heaviest normal. The hyperparameters are the coordinates in which the gradient of
    log π is furthest from linear, as it is in a scale that many effects share. A step costs time linear in
    the dimension, beside the normal's own. It minimises Rényi's divergence by the path gradient, so the
    density must be smooth. It trains by Adam, in rounds, for as long as they pay. If none does, each
    hyperparameter gets its skew and tails from the density along its axis.

    Attributes:
        rounds: The steps of each round, in multiples of 50.
        num_hyper: The most hyperparameters.
        num_hidden: Units in the hidden layers.
        batch_size: Draws in one step, a power of two.
        rate: Adam's peak learning rate. Each later round has half of the last one's.
        alpha: Rényi's order at the end. It starts near reverse KL, which is stable far from the target.
        tolerable_variance: Of the log weights. Above it a round always pays, since moves may be stiff.
        gradients_per_variance: Below it, annealing takes about so many more gradients for each effective draw
            and unit of variance. The first round pays if they would cost more than it does.
        tolerable_share: Once a round is compiled, the next also pays above so much variance for each
            coordinate, which is what sets the step of a move.
        least_progress: Below `tolerable_variance`, a round that leaves more than this share of the variance
            is the last. What remains is then beyond the transport's form.
        compile_seconds: What compiling the training takes on one core. It is part of the first round's cost.
        shaping_seconds: The same for a transport that is not trained, with the moves through it.
    """

    rounds: tuple[int, ...] = (500, 1000)
    num_hyper: int = 8
    num_hidden: int = 32
    batch_size: int = 64
    rate: float = 0.02
    alpha: float = 0.5
    tolerable_variance: float = 0.5
    gradients_per_variance: float = 30.0
    tolerable_share: float = 0.01
    least_progress: float = 0.75
    compile_seconds: float = 2.5
    shaping_seconds: float = 1.5

    def suits(self, problem: Problem, state: State, budget: Budget) -> Scalar:
        """The condition that the density has one smooth mode, and that a round can be afforded."""
        target = self._with_target(problem).target
        suits = target.has_gradient & scalars.flag(state.status == 0)
        if (modes := state.notes.get("modes")) is not None:
            suits &= (modes.num_modes == 1) & ~modes.has_edge & (not modes.used_differences)
        return suits & self._can_afford(self.rounds[0], budget.spend(self.batch_size))

    def pays(self, problem: Problem, state: State, budget: Budget) -> Scalar:
        """The condition that it `suits`, and saves an annealed run more time than it takes to compile."""
        problem = problem._as(DensityProblem, self, "fit and estimate")
        pays = _log_variance(state) > self._break_even(problem, self.shaping_seconds)
        # Under `jit` it is compiled whether it runs or not.
        return self.suits(problem, state, budget) & (pays | (not is_eager()))

    def _with_target(self, problem: Problem) -> DensityProblem | DrawsProblem:
        if isinstance(problem, DrawsProblem):
            return problem
        return problem._as(DensityProblem, self, "fit, estimate and evidence")

    def _break_even(self, problem: DensityProblem | DrawsProblem, seconds: float, steps: int = 0) -> Scalar:
        """The variance of the log weights above which so much compiling and training pay."""
        if isinstance(problem, DrawsProblem):
            return self.tolerable_variance
        compiling = Costs.of(problem.target, self.batch_size).in_gradients(seconds)
        # A path gradient takes the transport both ways, and costs about two of a move's.
        cost = 2 * steps * self.batch_size + compiling
        return scalars.minimum(cost * problem.tol**2 / self.gradients_per_variance, self.tolerable_variance)

    def _around(self, proposal: Proposal, problem: DensityProblem | DrawsProblem) -> Hierarchical:
        """The untrained transport. It takes `batch_size` evaluations."""
        return _survey(problem.target, _heaviest_frame(proposal), problem.layout, self)

    def _steps(self, index: Scalar) -> Scalar:
        return scalars.pick((*self.rounds, 0), index)

    def _can_afford(self, steps: Scalar, budget: Budget) -> Scalar:
        return (steps > 0) & (steps * self.batch_size <= budget.left) & (not clock.is_late())

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, Info]:
        problem = self._with_target(problem)
        if not problem.target.has_gradient:
            raise ValueError("HierarchicalTransport needs a density that JAX can differentiate.")
        untrained = self._around(state.proposal, problem)
        first_break_even = self._break_even(problem, self.compile_seconds, self.rounds[0])
        later_break_even = min(self.tolerable_variance, self.tolerable_share * problem.dim)

        def goes_on(so_far: _Training) -> Scalar:
            break_even = scalars.where(so_far.rounds == 0, first_break_even, later_break_even)
            pays = so_far.log_variance > break_even
            pays &= so_far.log_variance <= self.least_progress * so_far.variance_before
            pays |= so_far.log_variance > self.tolerable_variance
            return pays & self._can_afford(self._steps(so_far.rounds), budget.spend(so_far.spent))

        def train(so_far: _Training) -> _Training:
            problem._show("training", budget.spend(so_far.spent))
            rounds, steps = so_far.rounds, scalars.integer(self._steps(so_far.rounds))
            transport, log_variance = _train(
                subkey(key, rounds), problem.target, so_far.transport, steps, rounds, self
            )
            spent = scalars.real(so_far.spent + steps * self.batch_size)
            return _Training(transport, scalars.read(log_variance), so_far.log_variance, rounds + 1, spent)

        unknown, surveyed = scalars.real(math.inf), scalars.real(self.batch_size)
        first = _Training(untrained, _log_variance(state), unknown, scalars.integer(0), surveyed)
        last = repeat_while(goes_on, train, first)

        spent = scalars.real(last.spent + margins.EVALUATIONS * min(self.num_hyper, problem.dim))
        last = when(
            (last.rounds == 0) & (spent <= budget.left) & (not clock.is_late()),
            lambda: last._replace(transport=margins.fit_margins(problem.target, untrained), spent=spent),
            last,
        )
        variance = lognormal_variance(last.log_variance)
        info = Info("hierarchical transport", last.spent, {"rounds": last.rounds, "variance": variance})
        return state.replace(proposal=last.transport, variance=variance), info


class _Training(NamedTuple):
    transport: Hierarchical
    log_variance: Scalar
    variance_before: Scalar  # of the log weights, before the last round
    rounds: Scalar
    spent: Scalar


def _log_variance(state: State) -> Scalar:
    # A search caps the variance that it reports, so the cap stands for any larger one.
    is_capped = state.variance >= lognormal_variance(scalars.real(math.inf)) / 2
    return scalars.real(scalars.where(is_capped, math.inf, scalars.log(1 + state.variance)))


def _heaviest_frame(proposal: Proposal) -> Frame:
    flows = as_flows(proposal)
    if isinstance(flows, Flow):
        return flows.frame
    stack, log_weights = components(flows)
    return take(stack.frame, log_weights.argmax())


@compiled("layout", "options", is_brief=always, is_trivial=lambda target, *_: target.is_cheap)
def _survey(target: Target, frame: Frame, layout: Layout, options: HierarchicalTransport) -> Hierarchical:
    """The untrained transport, with its hyperparameters chosen."""
    z = jnp.asarray(special.ndtri(fixed_points(target.dim, options.batch_size)), real_dtype())
    y = frame.forward(z)
    # The gradient of log π − log q, for the normal q, in units of each coordinate's width.
    slopes = target.value_and_gradient(y)[1] + jax.vjp(frame.inverse, y)[1](z)[0]
    misfit = jnp.abs(finite_or(slopes, 0)).mean(1) * jnp.sqrt(frame.variances)
    indices = jnp.argsort(-misfit)[: options.num_hyper]
    return Hierarchical.around(frame, indices, options.num_hidden, layout)


def adam(peak_rate: Scalar, steps: Scalar) -> optax.GradientTransformation:
    """For a transport: a short warm-up, a plateau, and then an exponential decay."""

    def learning_rate(step: Scalar) -> Array:
        warm_up = (step + 1) / 20
        decay = jnp.exp(-6 * jnp.maximum(step / steps - 0.4, 0))
        return peak_rate * jnp.minimum(warm_up, decay)

    return optax.chain(optax.clip_by_global_norm(2.0), optax.adam(learning_rate, b2=0.99))


@compiled("options", is_brief=always)
def _train(
    key: Array,
    target: Target,
    transport: Hierarchical,
    steps: Array,
    rounds: Array,
    options: HierarchicalTransport,
) -> tuple[Hierarchical, Array]:
    """The transport after one more round, and the variance of its log weights."""

    def loss(transport: Hierarchical, key: Array, step: Array) -> tuple[Array, Array]:
        progress = jnp.minimum(rounds + step / (0.6 * steps), 1)
        alpha = 0.05 + (options.alpha - 0.05) * progress
        divergence = functools.partial(gradients.renyi_over_alpha, alpha)
        value, batch = gradients.surrogate(
            transport, key, target, divergence, options.batch_size, path=True, sobol=True
        )
        # For lognormal weights D_α / α is v / 2, whatever α.
        return value, 2 * batch.loss

    optimizer = adam(options.rate * 0.5**rounds, steps)
    trained, variances, _ = descend(key, transport, loss, optimizer, steps, history=FIT_BLOCK, flat=True)
    return trained, variances.mean()
