"""What the streaming loop's sums say: their errors, whether to go on, and the result."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.control import always, compiled
from isopt._core.layout import Layout
from isopt._core.pytrees import epsilon, finite_or, real_dtype, safe_divide
from isopt._core.result import Estimate
from isopt._core.status import Status, first_failure
from isopt._core.sums import Sums
from isopt._weights.estimators import norm, with_rounding
from isopt._weights.tails import diagnose_sums

_NO_WEIGHT = 1e-7  # relative to a typical one
_COARSEST = 0.25  # nats between neighbouring log weights
_MIN_ESS = 30  # with less, the errors are no reason to stop
_HOPELESS_DRAWS = 2**21  # an ESS that is so small by then will not recover
_FORECAST_DRAWS = 2**14  # fewer say little about how many will be needed
_RESOLVING_DRAWS = 2**15  # more resolve the steep flanks that a proposal adds to a continuous function
_FEW_OUTPUTS = 32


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

    @property
    def has_tolerance(self) -> Any:
        return (self.tol > 0) | (self.rtol > 0) | (self.atol > 0)


class Errors(NamedTuple):
    stderr: Array  # of log Z, then of each output, without rounding
    magnitude: Array  # what rounding is relative to
    sd: Array  # of each output under the target


def _errors(sums: Sums, draws: Array, goal: Goal) -> Errors:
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
    return Errors(stderr, jnp.append(1 + jnp.abs(log_z), jnp.hypot(sums.mean, sd)), sd)


def _wanted(goal: Goal, sums: Sums, errors: Errors, output: Layout) -> Array:
    """The error that the goal allows for log Z, and then for each output."""
    size = jnp.abs(sums.mean)
    if "complex" in output.kinds:  # each part gets a share of the modulus
        whole = output.unravel(sums.mean)
        size = output.ravel(
            jax.tree.map(lambda v: abs(v) * (0.7 + 0.7j if jnp.iscomplexobj(v) else 1), whole)
        )
    return jnp.append(goal.tol, jnp.maximum(jnp.maximum(goal.tol * errors.sd, goal.rtol * size), goal.atol))


class Review(NamedTuple):
    """Where a run stands after a round."""

    done: Array  # chunks
    end: Array  # of the next round; `done` if there is none
    draws: Array
    errors: Errors
    worst: Array  # the largest error, to show
    gave_up: Array

    @classmethod
    def before(cls, end: Array, outputs: int) -> "Review":
        zero, errors = (
            jnp.zeros(()),
            Errors(jnp.zeros(1 + outputs), jnp.zeros(1 + outputs), jnp.zeros(outputs)),
        )
        return cls(jnp.int32(0), end, zero, errors, zero, jnp.array(False))


@compiled("output", is_trivial=always)
def review(sums: Sums, last: Review, goal: Goal, allowed: Array, output: Layout) -> Review:
    """Judge the round that `last` asked for. Rounds double, up to `allowed` chunks in all."""
    done = last.end
    draws = done * jnp.asarray(sums.peaks.shape[1], real_dtype())
    errors = _errors(sums, draws, goal)
    reachable = jnp.maximum(_wanted(goal, sums, errors, output), epsilon() * errors.magnitude)
    excess = safe_divide(errors.stderr, reachable).max()
    ess = safe_divide(sums.totals[0] ** 2, sums.squares[0])
    is_unseen = (ess < _MIN_ESS) | (jnp.all(errors.magnitude[1:] == 0) & (output.size > 0))
    has_enough = draws >= goal.min_draws
    is_met = jnp.where(is_unseen, draws >= _HOPELESS_DRAWS, (excess <= 1) & has_enough)

    relative_error = safe_divide(errors.stderr, jnp.append(1, errors.sd)).max()
    waste = draws * jnp.maximum(relative_error**2, 0.02 / ess)
    gives_up = (draws >= _FORECAST_DRAWS) & (waste > goal.give_up) & (excess > 2) & (done <= allowed // 4)
    is_finished = (is_met & goal.has_tolerance) | gives_up | (sums.num_invalid > 0)

    octave = 1 << (31 - jax.lax.clz(done))
    is_near = (excess < 1.2) & has_enough & (done == octave) & (done > 1)
    end = jnp.minimum(jnp.where(is_near, done + done // 2, 2 * octave), allowed)
    worst = errors.stderr[min(output.size, 1) :].max()
    return Review(done, jnp.where(is_finished, done, end), draws, errors, worst, gives_up)


def _diverges(sums: Sums, share: Array) -> Array:
    """Whether, under a proposal close to the target, an output's variance lies where there is no weight.

    Very long tails keep the terms bounded even for a mean that does not exist, up to where floats end.
    """
    relative_weight = safe_divide(sums.squares[1:] * sums.totals[0], sums.spread * sums.squares[0])
    return (share > 0.7) & jnp.any((sums.spread > 0) & (relative_weight < _NO_WEIGHT))


@compiled(
    "output", "is_weighted", is_brief=always, is_trivial=lambda sums, *_: sums.centre.size <= _FEW_OUTPUTS
)
def conclude(
    sums: Sums, last: Review, goal: Goal, spent: Array, output: Layout, is_weighted: bool
) -> tuple[Estimate, Array, Array]:
    """The result, the sum of the weights, and the flat mean."""
    draws, errors, total = last.draws, last.errors, sums.totals[0]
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
        converged=converged & goal.has_tolerance & (status == Status.OK),
        dof=jnp.asarray(sums.linear.shape[1] - 1, real_dtype()),
        num_invalid=sums.num_invalid,
    )
    return result, total, sums.mean
