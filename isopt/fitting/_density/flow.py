"""Put a normalising flow on each normal, and train them by a Rényi divergence."""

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
from isopt._core import scalars
from isopt._core.control import always, compiled, is_concrete
from isopt._core.pytrees import select
from isopt._core.report import Info
from isopt._core.scalars import Scalar
from isopt._core.status import Status
from isopt.fitting._density.costs import Costs
from isopt.fitting._density.problem import DensityProblem
from isopt.fitting._flows import as_flows, components, map_flows, switched_on, with_bodies, with_tails
from isopt.fitting._stage import Budget, Problem, State
from isopt.fitting._target import Target
from isopt.proposals._base import Proposal
from isopt.proposals._choice import as_logits
from isopt.proposals._defensive import floor_weights, shared_logits
from isopt.proposals._flow import Flow, safe_tails
from isopt.proposals._layers import MIN_RATE
from isopt.proposals._mixture import Mixture


def rounds_trained(state: State) -> Scalar:
    return state.notes.get("flow_rounds", scalars.integer(0))


def _first_variance(state: State) -> Scalar:
    return state.notes.get("first_flow_variance", scalars.real(0))


@dataclasses.dataclass(frozen=True)
class FlowTraining:
    """One round of Adam on a coupling flow for each component of the proposal. For `fit` and `estimate`.

    It minimises Rényi's divergence D_α(π̄ ‖ q), by the path gradient where the density is smooth and else by
    the score gradient. Within a round α rises from near reverse KL, which is stable far from the target,
    to `last_alpha`, which covers its tails. Each call takes the next of `rounds`.

    Attributes:
        rounds: The steps of each round, in multiples of 50.
        min_rounds: Rounds that `Refinement` trains whether or not they pay.
        batch_size: Draws in one step, a power of two.
        num_hidden: Units in each coupling layer.
        first_rate: Adam's peak learning rate in the first round, up to 10 dimensions.
        later_rate: The same in later rounds, which only polish.
        scale_rate: How much faster the last scales learn. Couplings clip their inputs, so scale that is
            taken up before them would hide the tails from them.
        last_alpha: With the path gradient. The score gradient goes on to 2, at 0.3 of the rate.
        reverse_share: Of reverse KL in later rounds. Rényi's divergence is blind to draws that miss π.
        defence: With the score gradient, the share of draws that come from the untrained normals. That
            gradient is blind to what a flow no longer draws, which may be a whole corner of the target.
        weight_floor: The share of the mixture's weights that stays as it was, lest a light mode starve.
        least_variance: A relative variance of the weights that is never worth training.
        most_variance: One that always is, since the errors of heavy-tailed weights are hard to trust.
        hopeless_variance: If the last batches of the first round still have more, no round follows. A few
            draws then carry each gradient, and later rounds, which take 12 times as long, only polish.
    """

    rounds: tuple[int, ...] = (700, 1100, 2400, 4800)
    min_rounds: int = 0
    batch_size: int = 128
    num_hidden: int = 16
    first_rate: float = 0.02
    later_rate: float = 0.006
    scale_rate: float = 4.0
    last_alpha: float = 1.5
    reverse_share: float = 0.3
    defence: float = 1 / 6
    weight_floor: float = 0.1
    least_variance: float = 0.3
    most_variance: float = 1.5
    hopeless_variance: float = 8.0

    def _next_steps(self, state: State) -> Scalar:
        return scalars.pick((*self.rounds, 0), scalars.minimum(rounds_trained(state), len(self.rounds)))

    def is_possible(self, problem: Problem, state: State, budget: Budget) -> Scalar:
        """The condition that a round is left, that the budget allows it, and that the fit has not failed."""
        steps = self._next_steps(state)
        is_sound = state.status == Status.OK.value
        if "modes" in state.notes:
            is_sound &= scalars.isfinite(state.notes["modes"].log_weight_variance)
        return (steps > 0) & (steps * self.batch_size <= budget.left) & is_sound & ~self.is_hopeless(state)

    def is_hopeless(self, state: State) -> Scalar:
        """Whether the first round has shown that a flow cannot reach the target."""
        is_required = rounds_trained(state) < self.min_rounds
        return (_first_variance(state) > self.hopeless_variance) & ~is_required

    def _tolerable_variance(self, problem: DensityProblem, state: State, budget: Budget) -> Scalar:
        """Above it the next round pays. A run takes variance / tol² draws, and a round saves a quarter."""
        costs = Costs.of(problem.target, self.batch_size).in_draws(self.rounds)
        cost = scalars.pick((*costs, 0.0), scalars.minimum(rounds_trained(state), len(self.rounds)))
        draws = scalars.minimum(scalars.divide(1, problem.tol**2), float(budget.total))
        return scalars.clip(4 * cost / draws, self.least_variance, self.most_variance)

    def is_enough(self, problem: Problem, state: State, budget: Budget) -> Scalar:
        """The condition that another round would not pay, or is not possible."""
        problem = problem._as(DensityProblem, self, "fit and estimate")
        pays = state.variance > self._tolerable_variance(problem, state, budget)
        is_required = rounds_trained(state) < self.min_rounds
        return ~((pays | is_required) & self.is_possible(problem, state, budget))

    def prepare(self, problem: Problem, state: State, budget: Budget) -> State:
        problem = problem._as(DensityProblem, self, "fit and estimate")
        flows = with_bodies(as_flows(state.proposal), self.num_hidden, optional=True)
        proposal = flows if _uses_path(problem.target, state) is True else _defended(flows, 0.0)
        return state.replace(proposal=proposal).note(
            flow_rounds=rounds_trained(state), first_flow_variance=_first_variance(state)
        )

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, Info]:
        problem = problem._as(DensityProblem, self, "fit and estimate")
        problem._show("training", budget)
        flows = with_bodies(as_flows(state.proposal), self.num_hidden)
        steps = scalars.integer(scalars.minimum(self._next_steps(state), budget.left // self.batch_size))
        steps -= steps % FIT_BLOCK
        is_first = rounds_trained(state) == 0
        path = _uses_path(problem.target, state)
        form = path if isinstance(path, bool) else None
        trained = _train(key, problem.target, flows, steps, is_first, scalars.flag(path), form, self)
        proposal, measured = trained.proposal, scalars.read(trained.variance)
        if path is not True:
            proposal = _defended(proposal, scalars.real(scalars.where(path, 0, self.defence)))

        # Later rounds draw from the tails, so their batches say nothing of the variance. A run will.
        variance = scalars.where(is_first, measured, 0)
        variance = scalars.where(is_first & self._needs_polish(problem, state), math.inf, variance)
        variance = scalars.where(trained.has_invalid, 0, variance)  # a run will tell if NaN matters
        state = state.replace(proposal=proposal, variance=variance).note(
            flow_rounds=rounds_trained(state) + 1,
            first_flow_variance=scalars.real(scalars.where(is_first, measured, _first_variance(state))),
        )
        return state, Info("flow training", steps * self.batch_size, {"variance": measured})

    def _needs_polish(self, problem: DensityProblem, state: State) -> Scalar:
        """Whether the second round, which mends the tails, follows however well the bulk fits."""
        costs = Costs.of(problem.target, self.batch_size)
        is_quick = sum(self.rounds[1:2]) * costs.step < 2 * costs.compiling
        misfit = state.notes["modes"].log_weight_variance if "modes" in state.notes else math.inf
        return (problem.tol < 5e-3) & (is_quick | (misfit > 0.05 * problem.dim))


def _uses_path(target: Target, state: State) -> Scalar:
    """Whether the path gradient is valid, which it is not at an edge. A Python bool where that is known."""
    modes = state.notes.get("modes")
    if not target.has_gradient or (modes is not None and modes.used_differences):
        return False
    if not target.function.may_jump:
        return True
    if modes is None:
        return False
    return not modes.has_edge if is_concrete(modes.has_edge) else ~modes.has_edge


@compiled(is_trivial=always)
def _defended(proposal: Proposal, share: Scalar) -> Mixture:
    """The flows, mixed with their own normals, which are widened by 1 + 1/√dim."""
    flows, log_weights = components(proposal)
    wider = flows.frame.log_scale + math.log1p(flows.layout.size**-0.5)
    normals = Flow(None, dataclasses.replace(flows.frame, log_scale=wider), flows.tails, None, flows.layout)
    logits = jnp.concatenate(shared_logits([log_weights] * 2, [1 - share, share]))
    return Mixture((flows, normals), logits, (log_weights.size,) * 2, flows.layout)


def _with_scales_times(proposal: Proposal, factor: float) -> Proposal:
    def change(flow: Flow) -> Flow:
        assert flow.body is not None
        affine = dataclasses.replace(flow.body.affine, log_scale=factor * flow.body.affine.log_scale)
        return dataclasses.replace(flow, body=dataclasses.replace(flow.body, affine=affine))

    return map_flows(change, proposal)


def _two_sided(alpha: Array, reverse_share: Array, log_ratios: Array) -> gradients.Terms:
    """Rényi's divergence, with a share of a reverse KL that grows only as √|log w| for small w."""
    terms = gradients.renyi_over_alpha(alpha, log_ratios)
    reverse = -jax.lax.rsqrt(1 + jnp.maximum(-log_ratios, 0) / 2) / log_ratios.size
    return terms._replace(path=(1 - reverse_share) * terms.path + reverse_share * reverse)


class _Trained(NamedTuple):
    proposal: Proposal
    variance: Array  # of the weights in the last batches
    has_invalid: Array  # whether one of those met a NaN


@compiled("form", "options", is_brief=lambda key, target, *_: target.is_cheap)
def _train(
    key: Array,
    target: Target,
    proposal: Proposal,
    steps: Array,
    is_first: Array,
    has_path: Array,
    form: bool | None,
    options: FlowTraining,
) -> _Trained:
    """One round. `form` is `has_path` where that is known; otherwise both gradients are compiled.

    The tails are lengthened only afterwards, or the flow would learn to undo that. Later rounds draw
    from the lengthened tails, to make the fit hold far out, where a plain batch seldom looks.
    """
    path = has_path if form is None else form
    is_polish = ~is_first & path
    first_alpha = jnp.where(is_first, jnp.where(path, 0.02, 0.4), 0.8)
    last_alpha = jnp.where(path, options.last_alpha, 2.0)
    widen = functools.partial(with_tails, rate=MIN_RATE + is_polish * safe_tails(target.dim))
    peak_rate = jnp.where(is_first, options.first_rate, options.later_rate) * jnp.where(path, 1, 0.3)
    peak_rate *= min(1, (10 / target.dim) ** 0.5)

    def loss(scaled: Proposal, key: Array, step: Array) -> tuple[Array, tuple[Array, Array]]:
        alpha = first_alpha + (last_alpha - first_alpha) * jnp.minimum(step / (0.6 * steps), 1)
        divergence = functools.partial(_two_sided, alpha, is_polish * options.reverse_share)
        flows = _with_scales_times(scaled, options.scale_rate)
        value, batch = gradients.surrogate(
            flows, key, target, divergence, options.batch_size, path=path, sobol=True, widen=widen
        )
        return value, (batch.ess, batch.status == Status.NOT_FINITE)

    def learning_rate(step: Scalar) -> Array:
        warm_up = (step + 1) / 20
        decay = jnp.exp(-9 * jnp.maximum(step / steps - 0.5, 0))
        return peak_rate * jnp.minimum(warm_up, decay)

    optimizer = optax.chain(optax.clip_by_global_norm(2.0), optax.adam(learning_rate, b2=0.99))
    start = _with_scales_times(with_tails(proposal, MIN_RATE), 1 / options.scale_rate)
    start = switched_on(start)
    trained, (ess, is_invalid), _ = descend(key, start, loss, optimizer, steps, history=FIT_BLOCK, flat=True)
    trained = with_tails(_with_scales_times(trained, options.scale_rate), safe_tails(target.dim))
    if isinstance(trained, Mixture) and isinstance(proposal, Mixture):
        floored = as_logits(floor_weights(trained.weights, options.weight_floor, proposal.weights))
        trained = dataclasses.replace(trained, logits=select(proposal.weights > 0, floored, proposal.logits))
    if components(proposal)[0].active is not None:
        trained = map_flows(lambda flow: dataclasses.replace(flow, active=jnp.ones_like(flow.tails)), trained)
    variance = (options.batch_size / jnp.maximum(ess, 1)).mean() - 1
    return _Trained(trained, variance, is_invalid.any())
