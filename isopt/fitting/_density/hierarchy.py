"""Find the hyperparameters of a density, and train a transport that conditions on them."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from isopt._adaptation import gradients
from isopt._adaptation.descend import FIT_BLOCK, descend
from isopt._core import clock, scalars
from isopt._core.control import always, compiled, repeat_while
from isopt._core.keys import subkey
from isopt._core.layout import Layout
from isopt._core.pytrees import finite_or, real_dtype, take
from isopt._core.report import Info
from isopt._core.scalars import Scalar
from isopt._sampling.sobol import fixed_points
from isopt.fitting._density.problem import DensityProblem
from isopt.fitting._draws import DrawsProblem
from isopt.fitting._flows import as_flows, components
from isopt.fitting._stage import Budget, Problem, State
from isopt.fitting._target import Target
from isopt.proposals._affine import Frame
from isopt.proposals._base import normal_quantile
from isopt.proposals._flow import Flow
from isopt.proposals._hierarchical import Hierarchical


@dataclasses.dataclass(frozen=True)
class HierarchicalTransport:
    """Train a transport that draws the hyperparameters first. For `fit` and `estimate`.

    It starts from the heaviest normal. The hyperparameters are the coordinates in which the gradient of
    log π is furthest from linear, as it is in a scale that many effects share. A step costs time linear in
    the dimension, beside the normal's own. It minimises Rényi's divergence by the path gradient, so the
    density must be smooth. It trains by Adam, in rounds, for as long as they pay.

    Attributes:
        rounds: The steps of each round, in multiples of 50.
        num_hyper: The most hyperparameters.
        num_hidden: Units in the hidden layers.
        batch_size: Draws in one step, a power of two.
        rate: Adam's peak learning rate. Each later round has half of the last one's.
        alpha: Rényi's order at the end. It starts near reverse KL, which is stable far from the target.
        tolerable_variance: A variance of the log weights that annealing bridges for less than a round costs.
        tolerable_share: Once a round is compiled, the next also pays above so much variance for each
            coordinate, which is what sets the step of a move.
        reach: The standard deviations out to which each axis of the normal is probed. The normal falls by
            reach² / 2 there.
        least_fall: If the density falls by fewer nats, it has a long tail, and one round is trained anyway.
    """

    rounds: tuple[int, ...] = (500, 1000)
    num_hyper: int = 8
    num_hidden: int = 32
    batch_size: int = 64
    rate: float = 0.02
    alpha: float = 0.5
    tolerable_variance: float = 0.5
    tolerable_share: float = 0.01
    reach: float = 5.0
    least_fall: float = 6.0

    def suits(self, problem: Problem, state: State, budget: Budget) -> Scalar:
        """The condition that the density has one smooth mode, and that a round can be afforded."""
        target = self._with_target(problem).target
        suits = target.has_gradient & scalars.flag(state.status == 0)
        if (modes := state.notes.get("modes")) is not None:
            suits &= (modes.num_modes == 1) & ~modes.has_edge & (not modes.used_differences)
        return suits & self._can_afford(self.rounds[0], budget.spend(self._survey_cost(problem)))

    def _with_target(self, problem: Problem) -> DensityProblem | DrawsProblem:
        if isinstance(problem, DrawsProblem):
            return problem
        return problem._as(DensityProblem, self, "fit, estimate and evidence")

    def _survey_cost(self, problem: Problem) -> int:
        return self.batch_size * (1 + math.ceil(2 * problem.dim / self.batch_size))

    def _steps(self, index: Scalar) -> Scalar:
        return scalars.pick((*self.rounds, 0), index)

    def _can_afford(self, steps: Scalar, budget: Budget) -> Scalar:
        return (steps > 0) & (steps * self.batch_size <= budget.left) & (not clock.is_late())

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, Info]:
        problem = self._with_target(problem)
        if not problem.target.has_gradient:
            raise ValueError("HierarchicalTransport needs a density that JAX can differentiate.")
        untrained, has_long_tail = _survey(problem.target, _heaviest_frame(state), problem.layout, self)
        has_long_tail = scalars.read(has_long_tail)

        def goes_on(so_far: _Training) -> Scalar:
            is_first = so_far.rounds == 0
            pays = (so_far.log_variance > self.tolerable_variance) | (is_first & has_long_tail)
            pays |= ~is_first & (so_far.log_variance > self.tolerable_share * problem.dim)
            return pays & self._can_afford(self._steps(so_far.rounds), budget.spend(so_far.spent))

        def train(so_far: _Training) -> _Training:
            problem._show("training", budget.spend(so_far.spent))
            rounds, steps = so_far.rounds, scalars.integer(self._steps(so_far.rounds))
            transport, log_variance = _train(
                subkey(key, rounds), problem.target, so_far.transport, steps, rounds, self
            )
            spent = scalars.real(so_far.spent + steps * self.batch_size)
            return _Training(transport, scalars.read(log_variance), rounds + 1, spent)

        log_variance = scalars.real(scalars.log(1 + state.variance))
        first = _Training(
            untrained, log_variance, scalars.integer(0), scalars.real(self._survey_cost(problem))
        )
        last = repeat_while(goes_on, train, first)
        # For lognormal weights of Var(log w) = v, the relative variance is exp(v) − 1.
        variance = scalars.exp(scalars.minimum(last.log_variance, 20)) - 1
        info = Info("hierarchical transport", last.spent, {"rounds": last.rounds, "variance": variance})
        return state.replace(proposal=last.transport, variance=variance), info


class _Training(NamedTuple):
    transport: Hierarchical
    log_variance: Scalar
    rounds: Scalar
    spent: Scalar


def _heaviest_frame(state: State) -> Frame:
    flows = as_flows(state.proposal)
    if isinstance(flows, Flow):
        return flows.frame
    stack, log_weights = components(flows)
    return take(stack.frame, log_weights.argmax())


@compiled("layout", "options", is_brief=always, is_trivial=lambda target, *_: target.is_cheap)
def _survey(
    target: Target, frame: Frame, layout: Layout, options: HierarchicalTransport
) -> tuple[Hierarchical, Array]:
    """The untrained transport, and whether the density has a tail far longer than the normal's."""
    dim, count = target.dim, options.batch_size
    y = frame.forward(normal_quantile(jnp.asarray(fixed_points(dim, count), real_dtype())))
    # The gradient of log π − log q, for the normal q, in units of each coordinate's width.
    slopes, values = jax.grad(
        lambda y: _summed(target(y) + 0.5 * (frame.inverse(y) ** 2).sum(0)), has_aux=True
    )(y)
    misfit = jnp.abs(finite_or(slopes, 0)).mean(1) * jnp.sqrt(frame.variances)
    indices = jnp.argsort(-misfit)[: options.num_hyper]

    def highest_on_axes(block: Array) -> Array:
        index = (block * count + jnp.arange(count)) % (2 * dim)
        z = jax.nn.one_hot(index // 2, dim, axis=0, dtype=y.dtype) * (1 - 2 * (index % 2))
        return finite_or(target(frame.forward(options.reach * z)), -jnp.inf).max()

    highest = jax.lax.map(highest_on_axes, jnp.arange(math.ceil(2 * dim / count))).max()
    fall = jnp.nanmean(finite_or(values, jnp.nan)) - highest
    return Hierarchical.around(frame, indices, options.num_hidden, layout), fall < options.least_fall


def _summed(values: Array) -> tuple[Array, Array]:
    return values.sum(), values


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

    def learning_rate(step: Scalar) -> Array:
        warm_up = (step + 1) / 20
        decay = jnp.exp(-6 * jnp.maximum(step / steps - 0.4, 0))
        return options.rate * 0.5**rounds * jnp.minimum(warm_up, decay)

    optimizer = optax.chain(optax.clip_by_global_norm(2.0), optax.adam(learning_rate, b2=0.99))
    trained, variances, _ = descend(key, transport, loss, optimizer, steps, history=FIT_BLOCK, flat=True)
    return trained, variances.mean()
