"""The one streaming loop: it draws chunks and adds them up until the error is small enough.

Outside `jit` its rounds run in Python. The program that draws and adds is then the only one that is
optimised, and the only one that another density or proposal compiles again.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from isopt._core.checks import as_count
from isopt._core.control import always, compiled, is_concrete, is_eager, repeat_while
from isopt._core.devices import all_axes, on_every_device
from isopt._core.function import Function
from isopt._core.layout import Layout
from isopt._core.powers import power_of_two_from
from isopt._core.progress import report
from isopt._core.pytrees import real_dtype
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar, read
from isopt._core.sums import Sums
from isopt._sampling.judge import Goal, Review, conclude, review
from isopt._sampling.replay import Integrand, Record, with_derivatives
from isopt._sampling.source import MAX_DRAWS, MIN_DRAWS, Plan, Source
from isopt.proposals._base import Proposal

_BRIEF_WORK = 1.5e9


def as_budget(max_evaluations: Any, minimum: int = MIN_DRAWS) -> int:
    """A user's `max_evaluations`."""
    return as_count("max_evaluations", max_evaluations, minimum, MAX_DRAWS)


@dataclasses.dataclass(frozen=True)
class _Settings:
    """What is static in a run."""

    plan: Plan
    output: Layout
    mesh: Mesh | None
    progress: bool
    is_brief: bool

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size


class _State(NamedTuple):
    own: Sums  # this device's
    merged: Sums
    review: Review


def _round_down(chunks: Array) -> Array:
    """Keep three binary digits: a ragged end would spoil the balance of Sobol points."""
    dropped = jnp.maximum(29 - jax.lax.clz(chunks), 0)
    return (chunks >> dropped) << dropped


@compiled("plan", "outputs", "devices", is_trivial=always)
def _begin(spent: Array, budget: Array, plan: Plan, outputs: int, devices: int) -> tuple[_State, Array]:
    """The first state, and the chunks that the budget allows."""
    allowed = _round_down(jnp.clip((budget - spent) // plan.chunk, 1, plan.max_chunks).astype(jnp.int32))
    empty = Sums.empty(outputs, plan.replicates, plan.chunk)
    first = power_of_two_from(devices)
    return _State(empty, empty, Review.before(jnp.minimum(first, allowed), outputs)), allowed


@compiled("devices", "brief", is_brief=lambda *_, brief: brief)
def _add_chunks(
    source: Source, integrand: Integrand, sums: Sums, start: Array, end: Array, devices: int, *, brief: bool
) -> Sums:
    """Add this device's share of the chunks from `start` to `end`. The devices take turns."""
    own_index = jax.lax.axis_index(all_axes()) if devices > 1 else 0

    def add_chunk(turn: Array, sums: Sums) -> Sums:
        index = turn * devices + own_index
        x, log_q, key = source.chunk(index)
        log_weights, values = integrand(x, log_q, key)
        if log_weights is None:
            return sums.add(jnp.zeros(source.plan.chunk), values)
        return sums.add(source.forgive(index, x, log_q, log_weights, values), values)

    if devices > 1:
        start, end = ((edge - own_index + devices - 1) // devices for edge in (start, end))
    return jax.lax.fori_loop(start, end, add_chunk, sums)


def _accumulate(
    source: Source, integrand: Integrand, goal: Goal, spent: Array, budget: Array, settings: _Settings
) -> tuple[Sums, Review]:
    """Run rounds until the review ends them. The devices merge their sums after each."""
    devices, output = settings.devices, settings.output
    first, allowed = _begin(spent, budget, settings.plan, output.size, devices)

    def run_round(state: _State) -> _State:
        last = state.review
        own = _add_chunks(source, integrand, state.own, last.done, last.end, devices, brief=settings.is_brief)
        merged = own.merged_over(all_axes()) if devices > 1 else own
        now = review(merged, last, goal, allowed, output, settings.plan.paired)
        if settings.progress:
            errors = read(now.sizes.stderr)[min(output.size, 1) :]  # of the values, or else of log Z
            report(True, "sampling", read(spent) + read(now.draws), errors.max())
        return _State(own, merged, now)

    end = repeat_while(lambda state: read(state.review.end) > read(state.review.done), run_round, first)
    return end.merged, end.review


@jax.jit
def _log_weights(integrand: Integrand, x: Array, key: Array) -> Array | None:
    return integrand(x, x[0], key)[0]


def _run(
    key: Array,
    proposal: Proposal,
    integrand: Integrand,
    goal: Goal,
    spent: Array,
    budget: Any,
    settings: _Settings,
) -> tuple[Estimate, Record]:
    source = Source.of(key, proposal, settings.plan)
    loop = on_every_device(functools.partial(_accumulate, settings=settings), settings.mesh)
    sums, last = loop(source, integrand, goal, spent, budget)
    rows = jax.ShapeDtypeStruct((proposal.layout.size, 1), real_dtype())
    is_weighted = _log_weights.eval_shape(integrand, rows, key) is not None
    found = conclude(sums, last, goal, spent, settings.output, is_weighted)
    record = Record(
        source=source,
        chunks=last.done,
        reference=sums.reference,
        total=found.total,
        mean=found.mean,
        gave_up=last.gave_up,
        sd=found.sd,
        allowed=found.allowed,
        linear=sums.linear,
    )
    return found.result, record


@compiled("settings", is_brief=lambda *_, settings: settings.is_brief)
def _run_as_one_program(key: Array, *inputs: Any, settings: _Settings) -> tuple[Estimate, Record]:
    proposal, integrand, goal, spent, budget = jax.lax.stop_gradient(inputs)
    return _run(key, proposal, integrand, goal, spent, budget, settings)


def draws_for(tol: Scalar) -> int:
    """A power of two of draws that a run at this tolerance will hardly exceed by much, if it is known."""
    if not is_concrete(tol) or tol <= 0:
        return MAX_DRAWS
    # Only an accelerator has chunks so large that it matters. Elsewhere it would only compile anew.
    return MAX_DRAWS if jax.default_backend() == "cpu" else 1 << int(min(0.1 / tol**2, 2**18)).bit_length()


def _functions(integrand: Integrand) -> list[Function]:
    nodes = jax.tree.leaves(integrand, is_leaf=lambda node: isinstance(node, Function))
    return [node for node in nodes if isinstance(node, Function)]


def _is_brief(proposal: Proposal, integrand: Integrand, goal: Goal, plan: Plan) -> bool:
    """Whether a run should take far less time than its compilation."""
    if not is_concrete(goal):
        return False
    work = 40 * proposal.layout.size + sum(function.program.work for function in _functions(integrand))
    return work * min(plan.chunk * plan.max_chunks, 0.1 / max(goal.tol, goal.rtol, 1e-9) ** 2) < _BRIEF_WORK


def run(
    key: Array,
    proposal: Proposal,
    integrand: Integrand,
    output: Layout,
    goal: Goal,
    budget: int,
    *,
    spent: Any = 0,
    max_draws: int = MAX_DRAWS,
    fill: bool = False,
    paired: bool = False,
    usual_draws: int = MAX_DRAWS,
    max_chunk: int = MAX_DRAWS,
    sobol: bool = True,
    may_hasten: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> tuple[Estimate, Record]:
    """The weighted mean of an integrand's values, and the record that its derivatives need.

    Args:
        key: A key that nothing else uses.
        proposal: It is held fixed.
        integrand: See `Integrand`.
        output: The layout of the values' rows.
        goal: When to stop.
        budget: The most evaluations, `spent` included.
        spent: Evaluations so far. A Python integer lets a run without a tolerance be planned exactly.
        max_draws: The most draws in this run.
        fill: Plan for exactly `max_draws`, though `spent` is not known. What the budget lacks is left out.
        paired: See `Plan`.
        usual_draws: `draws_for` the tolerance, where that is traced here but known to the caller.
        max_chunk: The most draws in a chunk. Up to one chunk of the budget goes unspent.
        sobol: False for independent draws.
        may_hasten: False for a proposal that runs much slower when compiled in haste.
        mesh: From `as_mesh`.
        progress: Whether to report each round.
    """
    goal = Goal(*(np.asarray(part, real_dtype()) if is_concrete(part) else part for part in goal))
    is_planned = isinstance(spent, int)
    fill = fill or (is_planned and is_concrete(goal) and not goal.has_tolerance)
    plan = Plan.of(
        max(min(budget - spent if is_planned else budget, max_draws), MIN_DRAWS),
        max(proposal.layout.size, output.size),
        fill=fill,
        paired=paired,
        lanes=max((function.lanes for function in _functions(integrand)), default=1),
        usual_draws=min(usual_draws, draws_for(goal.tol), draws_for(goal.rtol)),
        max_chunk=max_chunk,
        sobol=sobol,
        devices=1 if mesh is None else mesh.size,
    )
    # A planned run is capped by its plan, which float32 cannot round.
    limit = np.asarray(2.0 * MAX_DRAWS if is_planned else budget, real_dtype())
    spent = np.asarray(spent, real_dtype()) if is_concrete(spent) else spent
    brief = may_hasten and _is_brief(proposal, integrand, goal, plan)
    settings = _Settings(plan, output, mesh if mesh is not None and mesh.size > 1 else None, progress, brief)
    runner = _run if is_eager() and settings.mesh is None else _run_as_one_program
    return runner(key, proposal, integrand, goal, spent, limit, settings=settings)


def stream(
    key: Array,
    proposal: Proposal,
    integrand: Integrand,
    output: Layout,
    goal: Goal,
    budget: int,
    **options: Any,
) -> Estimate:
    """The result of `run`, with derivatives in the integrand's leaves."""
    return with_derivatives(
        *run(key, proposal, integrand, output, goal, budget, **options), integrand, output
    )
