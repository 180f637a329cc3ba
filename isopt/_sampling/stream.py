"""The one streaming loop: it draws chunks and adds them up until the error is small enough."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from isopt._core.checks import as_count
from isopt._core.control import compiled, is_concrete
from isopt._core.devices import all_axes, on_every_device
from isopt._core.function import Function
from isopt._core.layout import Layout
from isopt._core.progress import report
from isopt._core.pytrees import epsilon, finite_or, real_dtype, safe_divide
from isopt._core.result import Estimate
from isopt._core.status import Status, first_failure
from isopt._core.sums import Sums
from isopt._sampling.replay import Integrand, Record, with_derivatives
from isopt._sampling.source import MAX_DRAWS, MIN_DRAWS, Plan, Source
from isopt._weights.estimators import norm, with_rounding
from isopt._weights.tails import diagnose_sums
from isopt.proposals._base import Proposal

_NO_WEIGHT = 1e-7  # relative to a typical one
_COARSEST = 0.25  # nats between neighbouring log weights
_BRIEF_WORK = 1.5e9
_HOPELESS_DRAWS = 2**21  # an ESS of a few dozen by then will not recover
_FORECAST_DRAWS = 2**14  # fewer say little about how many will be needed
_RESOLVING_DRAWS = 2**15  # more resolve the steep flanks that a proposal adds to a continuous function


class Goal(NamedTuple):
    """Stop once each error is at most max(tol · sd, rtol · |value|, atol), and that of log Z at most `tol`.

    Also stop, far from the end, if the variance is over `give_up` times that of exact independent draws.
    """

    tol: Any = 0.0
    rtol: Any = 0.0
    atol: Any = 0.0
    give_up: Any = math.inf
    min_draws: Any = 0.0
    least_waste: Any = 0.0  # no variance is reported below this share of that of exact draws
    # At a step in the values, all replicates may agree by chance, yet be off by one draw's worth.
    may_jump: Any = True  # False where the user's function is known to be continuous
    steps: Any = 0.0  # for each output, the size of a step that the draws may not have met


def as_budget(max_evaluations: Any, minimum: int = MIN_DRAWS) -> int:
    """A user's `max_evaluations`."""
    return as_count("max_evaluations", max_evaluations, minimum, MAX_DRAWS)


class _Errors(NamedTuple):
    stderr: Array  # of log Z, then of each output, without rounding
    magnitude: Array  # what rounding is relative to
    sd: Array  # of each output under the target


def _errors(sums: Sums, draws: Array, goal: Goal) -> _Errors:
    """Standard errors from the scatter of the replicates."""
    linear, total = sums.linear + sums.carry, sums.totals[0]
    replicates = linear.shape[1]
    shares, offset = safe_divide(linear, total), safe_divide(sums.totals[1:], total)
    residuals = jnp.vstack([shares[0] - 1 / replicates, shares[1:] - offset[:, None] * shares[0]])
    stderr = jnp.append(1, sums.scale) * norm(residuals) * math.sqrt(replicates / (replicates - 1))
    sd = sums.scale * jnp.sqrt(jnp.maximum(safe_divide(sums.spread, total) - offset**2, 0))
    stderr = jnp.maximum(stderr, jnp.append(1, sd) * jnp.sqrt(goal.least_waste / draws))
    largest_draw, step = sums.scale * safe_divide(sums.peaks[1:].max(1), total), goal.steps / draws
    faded_step = step * jnp.minimum(1, _RESOLVING_DRAWS / draws)
    one_draw = jnp.where(goal.may_jump, jnp.maximum(largest_draw, step), faded_step)
    stderr = jnp.maximum(stderr, jnp.append(0, one_draw))
    log_z = finite_or(sums.reference + jnp.log(total / draws), 0)
    return _Errors(stderr, jnp.append(1 + jnp.abs(log_z), jnp.hypot(sums.mean, sd)), sd)


def _wanted(goal: Goal, sums: Sums, errors: _Errors, output: Layout) -> Array:
    """The error that the goal allows for log Z, and then for each output."""
    size = jnp.abs(sums.mean)
    if "complex" in output.kinds:  # each part gets a share of the modulus
        whole = output.unravel(sums.mean)
        size = output.ravel(
            jax.tree.map(lambda v: abs(v) * (0.7 + 0.7j if jnp.iscomplexobj(v) else 1), whole)
        )
    return jnp.append(goal.tol, jnp.maximum(jnp.maximum(goal.tol * errors.sd, goal.rtol * size), goal.atol))


def _diverges(sums: Sums, share: Array) -> Array:
    """Whether, under a proposal close to the target, an output's variance lies where there is no weight.

    Very long tails keep the terms bounded even for a mean that does not exist, up to where floats end.
    """
    relative_weight = safe_divide(sums.squares[1:] * sums.totals[0], sums.spread * sums.squares[0])
    return (share > 0.7) & jnp.any((sums.spread > 0) & (relative_weight < _NO_WEIGHT))


def _has_tolerance(goal: Goal) -> Any:
    return (goal.tol > 0) | (goal.rtol > 0) | (goal.atol > 0)


class _State(NamedTuple):
    own: Sums  # this device's
    merged: Sums
    done: Array  # chunks
    end: Array  # of the next round
    gave_up: Array


def _round_down(chunks: Array) -> Array:
    """Keep three binary digits: a ragged end would spoil the balance of Sobol points."""
    dropped = jnp.maximum(29 - jax.lax.clz(chunks), 0)
    return (chunks >> dropped) << dropped


def _accumulate(
    source: Source,
    integrand: Integrand,
    goal: Goal,
    spent: Array,
    allowed: Array,
    output: Layout,
    devices: int,
    progress: bool,
) -> tuple[Sums, Array, Array]:
    """Run rounds of doubling length. Devices take turns at the chunks, and merge after each round."""
    plan = source.plan
    own_index = jax.lax.axis_index(all_axes()) if devices > 1 else 0

    def add_chunk(turn: Array, sums: Sums) -> Sums:
        index = turn * devices + own_index
        x, log_q, key = source.chunk(index)
        log_weights, values = integrand(x, log_q, key)
        if log_weights is None:
            return sums.add(jnp.zeros(plan.chunk), values)
        return sums.add(source.forgive(index, x, log_q, log_weights, values), values)

    def run_round(state: _State) -> _State:
        first, last = ((edge - own_index + devices - 1) // devices for edge in (state.done, state.end))
        own = jax.lax.fori_loop(first, last, add_chunk, state.own)
        sums, done = own.merged_over(all_axes()) if devices > 1 else own, state.end
        draws = done * jnp.asarray(plan.chunk, real_dtype())
        errors = _errors(sums, draws, goal)
        reachable = jnp.maximum(_wanted(goal, sums, errors, output), epsilon() * errors.magnitude)
        excess = safe_divide(errors.stderr, reachable).max()
        report(progress, "sampling", spent + draws, errors.stderr[min(output.size, 1) :].max())
        ess = safe_divide(sums.totals[0] ** 2, sums.squares[0])
        unseen = (ess < 30) | (jnp.all(errors.magnitude[1:] == 0) & (output.size > 0))
        finished = jnp.where(unseen, draws >= _HOPELESS_DRAWS, (excess <= 1) & (draws >= goal.min_draws))
        waste = draws * jnp.maximum(
            safe_divide(errors.stderr, jnp.append(1, errors.sd)).max() ** 2, 0.02 / ess
        )
        gives_up = (draws >= _FORECAST_DRAWS) & (waste > goal.give_up) & (excess > 2) & (done <= allowed // 4)
        finished = (finished & _has_tolerance(goal)) | gives_up | (sums.num_invalid > 0)
        octave = 1 << (31 - jax.lax.clz(done))
        end = jnp.where(
            (excess < 1.2) & (draws >= goal.min_draws) & (done == octave) & (done > 1),
            done + done // 2,
            2 * octave,
        )
        return _State(own, sums, done, jnp.where(finished, done, jnp.minimum(end, allowed)), gives_up)

    empty = Sums.empty(output.size, plan.replicates, plan.chunk)
    start = _State(
        empty, empty, jnp.int32(0), jnp.minimum(1 << (devices - 1).bit_length(), allowed), jnp.array(False)
    )
    state = jax.lax.while_loop(lambda state: state.end > state.done, run_round, start)
    return state.merged, state.done, state.gave_up


@compiled("plan", "output", "mesh", "progress", "brief", is_brief=lambda *_, brief: brief)
def _run(
    key: Array,
    proposal: Proposal,
    integrand: Integrand,
    goal: Goal,
    spent: Array,
    budget: Any,
    plan: Plan,
    output: Layout,
    mesh: Mesh | None,
    progress: bool,
    *,
    brief: bool,
) -> tuple[Estimate, Record]:
    proposal, fixed, goal, spent = jax.lax.stop_gradient((proposal, integrand, goal, spent))
    source = Source.of(key, proposal, plan)
    allowed = _round_down(jnp.clip((budget - spent) // plan.chunk, 1, plan.max_chunks).astype(jnp.int32))
    mesh = mesh if mesh is not None and mesh.size > 1 else None
    devices = 1 if mesh is None else mesh.size
    loop = on_every_device(
        functools.partial(_accumulate, output=output, devices=devices, progress=progress), mesh
    )
    sums, chunks, gave_up = loop(source, fixed, goal, spent, allowed)

    draws, total = chunks * jnp.asarray(plan.chunk, real_dtype()), sums.totals[0]
    rows = jnp.zeros((proposal.layout.size, 1))
    is_weighted = jax.eval_shape(lambda: fixed(rows, rows[0], key))[0] is not None
    errors = _errors(sums, draws, goal)
    never_hit = errors.magnitude[1:] == 0
    diagnosis = diagnose_sums(sums, draws, jnp.all(never_hit) & (output.size > 0), judge_weights=is_weighted)
    stderr = jnp.where(total > 0, with_rounding(errors.stderr, errors.magnitude), jnp.inf)
    is_constant = jnp.append(not is_weighted, errors.sd <= 4 * epsilon() * errors.magnitude[1:])
    converged = jnp.all((stderr <= _wanted(goal, sums, errors, output)) | is_constant)
    if is_weighted:  # an indicator that never fired may have a mean of 3/ESS
        stderr = jnp.where(jnp.append(False, never_hit), 1.5 / diagnosis.ess, stderr)
    is_coarse = epsilon() * errors.magnitude[0] > _COARSEST
    status = first_failure(
        (is_coarse, Status.UNRESOLVED_DENSITY),
        (diagnosis.status != Status.OK, diagnosis.status),
        (is_weighted and _diverges(sums, diagnosis.ess / draws), Status.HEAVY_TAIL),
    )
    result = Estimate(
        value=output.unravel(jnp.where(total > 0, sums.mean, jnp.nan)),
        stderr=output.unravel_errors(stderr[1:]),
        status=status,
        num_evaluations=spent + draws,
        log_z=sums.reference + jnp.log(total / draws) if is_weighted else None,
        log_z_stderr=stderr[0] if is_weighted else None,
        ess=diagnosis.ess if is_weighted else None,
        pareto_k=diagnosis.pareto_k,
        converged=converged & _has_tolerance(goal) & (status == Status.OK),
        dof=jnp.asarray(plan.replicates - 1, real_dtype()),
        num_invalid=sums.num_invalid,
    )
    return result, Record(source, chunks, sums.reference, total, sums.mean, gave_up)


def _is_brief(proposal: Proposal, integrand: Integrand, goal: Goal, plan: Plan) -> bool:
    """Whether a run should take far less time than its compilation."""
    if not is_concrete(goal):
        return False
    nodes = jax.tree.leaves(integrand, is_leaf=lambda node: isinstance(node, Function))
    work = 40 * proposal.layout.size + sum(node.program.work for node in nodes if isinstance(node, Function))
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
        sobol: False for independent draws.
        may_hasten: False for a proposal that runs much slower when compiled in haste.
        mesh: From `as_mesh`.
        progress: Whether to report each round.
    """
    goal = Goal(*(np.asarray(part, real_dtype()) if is_concrete(part) else part for part in goal))
    is_planned = isinstance(spent, int)
    fill = is_planned and is_concrete(goal) and not _has_tolerance(goal)
    plan = Plan.of(
        max(min(budget - spent if is_planned else budget, max_draws), MIN_DRAWS),
        max(proposal.layout.size, output.size),
        fill=fill,
        sobol=sobol,
        devices=1 if mesh is None else mesh.size,
    )
    # A planned run is capped by its plan, which float32 cannot round.
    limit = np.asarray(2.0 * MAX_DRAWS if is_planned else budget, real_dtype())
    spent = np.asarray(spent, real_dtype()) if is_concrete(spent) else spent
    brief = may_hasten and _is_brief(proposal, integrand, goal, plan)
    return _run(key, proposal, integrand, goal, spent, limit, plan, output, mesh, progress, brief=brief)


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
