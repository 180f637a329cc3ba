"""What the streaming loop's sums say: their errors, whether to go on, and the result."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.audit import Errors
from isopt._core.control import always, compiled
from isopt._core.layout import Layout
from isopt._core.logs import COARSEST
from isopt._core.pytrees import PyTree, epsilon, finite_or, real_dtype, safe_divide
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar
from isopt._core.status import Status, first_failure
from isopt._core.sums import Sums
from isopt._weights.estimators import is_unseen, no_hit_error, with_rounding
from isopt._weights.replicates import ratio_residuals, replicate_error
from isopt._weights.tails import diagnose_sums

_NO_WEIGHT = 1e-7  # relative to a typical one
_MIN_ESS = 30  # with less, the errors are no reason to stop
_HOPELESS_DRAWS = 2**21  # an ESS that is so small by then will not recover
_FORECAST_DRAWS = 2**14  # fewer say little about how many will be needed
_RESOLVING_DRAWS = 2**15  # more resolve the steep flanks that a proposal adds to a continuous function


class Goal(NamedTuple):
    """Stop once each error is at most max(tol · sd, rtol · |value|, atol), and that of log Z at most `tol`.

    Also stop, far from the end, if the variance is over `give_up` times that of exact independent draws.
    """

    tol: Scalar = 0.0
    rtol: Scalar = 0.0
    atol: Scalar = 0.0
    give_up: Scalar = math.inf
    min_draws: Scalar = 0.0
    least_waste: Scalar = 0.0  # no variance is reported below this share of that of exact draws
    # Where the values jump, all replicates may have as many draws on each side. They then agree, though
    # the mean is off by up to jump / N. So that is the least error.
    may_jump: Scalar = True  # False where the user's function is known to be continuous
    steps: Scalar = 0.0  # for each output, the size of a jump that the draws may not have met

    @property
    def has_tolerance(self) -> Scalar:
        return (self.tol > 0) | (self.rtol > 0) | (self.atol > 0)


class _Sizes(NamedTuple):
    """Each is of log Z, and then of each output."""

    stderr: Array  # without rounding
    magnitude: Array  # what rounding is relative to
    sd: Array  # under the target, and 1 for log Z
    allowed: Array  # by the goal


def _scatter(sums: Sums, paired: bool) -> Array:
    residuals = ratio_residuals(sums.linear + sums.carry)
    if not paired:
        return replicate_error(residuals)
    # The errors of a net's halves mostly cancel. Where they add up, only the pairs show it.
    padded = jnp.pad(residuals, ((0, 0), (0, residuals.shape[1] % 2)))
    return jnp.maximum(replicate_error(residuals), replicate_error(padded[:, ::2] + padded[:, 1::2]))


def _sizes(sums: Sums, draws: Array, goal: Goal, output: Layout, paired: bool) -> _Sizes:
    totals = sums.totals
    offsets = safe_divide(totals[1:], totals[0])
    sd = sums.scale * jnp.sqrt(jnp.maximum(safe_divide(sums.spread, totals[0]) - offsets**2, 0))
    stderr = jnp.append(1, sums.scale) * _scatter(sums, paired)
    stderr = jnp.maximum(stderr, jnp.append(1, sd) * jnp.sqrt(goal.least_waste / draws))

    largest_term = sums.scale * safe_divide(sums.peaks[1:].max(1), totals[0])
    unmet_jump = goal.steps / draws
    steep_flank = unmet_jump * jnp.minimum(1, _RESOLVING_DRAWS / draws)
    one_draw = jnp.where(goal.may_jump, jnp.maximum(largest_term, unmet_jump), steep_flank)
    stderr = jnp.maximum(stderr, jnp.append(0, one_draw))

    log_z = finite_or(sums.reference + jnp.log(totals[0] / draws), 0)
    allowed = jnp.maximum(jnp.maximum(goal.tol * sd, goal.rtol * _moduli(sums.mean, output)), goal.atol)
    return _Sizes(
        stderr=stderr,
        magnitude=jnp.append(1 + jnp.abs(log_z), jnp.hypot(sums.mean, sd)),
        sd=jnp.append(1, sd),
        allowed=jnp.append(goal.tol, allowed),
    )


def _moduli(means: Array, output: Layout) -> Array:
    """Each part of a complex number gets 0.7 of its modulus, so that both together are within it."""
    if "complex" not in output.kinds:
        return jnp.abs(means)
    whole = output.unravel(means)
    return output.ravel(jax.tree.map(lambda v: abs(v) * (0.7 + 0.7j if jnp.iscomplexobj(v) else 1), whole))


class Review(NamedTuple):
    """Where a run stands after a round."""

    done: Array  # chunks
    end: Array  # of the next round; `done` if there is none
    draws: Array
    sizes: _Sizes
    gave_up: Array

    @classmethod
    def before(cls, end: Array, outputs: int) -> "Review":
        zeros = jnp.zeros(1 + outputs)
        return cls(jnp.int32(0), end, zeros[0], _Sizes(zeros, zeros, zeros, zeros), jnp.array(False))


@compiled("output", "paired", is_trivial=always)
def review(sums: Sums, last: Review, goal: Goal, max_chunks: Array, output: Layout, paired: bool) -> Review:
    """Judge the round that `last` asked for. Rounds double, up to `max_chunks` in all."""
    done = last.end
    draws = done * jnp.asarray(sums.peaks.shape[1], real_dtype())
    sizes = _sizes(sums, draws, goal, output, paired)
    reachable = jnp.maximum(sizes.allowed, epsilon() * sizes.magnitude)
    excess = safe_divide(sizes.stderr, reachable).max()
    ess = safe_divide(sums.totals[0] ** 2, sums.squares[0])
    is_unseen = (ess < _MIN_ESS) | (jnp.all(sizes.magnitude[1:] == 0) & (output.size > 0))
    has_enough = draws >= goal.min_draws
    is_met = jnp.where(is_unseen, draws >= _HOPELESS_DRAWS, (excess <= 1) & has_enough)

    # The variance, relative to that of exact independent draws. Sobol points gain at most 50 times on ESS.
    variance = draws * jnp.maximum(safe_divide(sizes.stderr, sizes.sd).max() ** 2, 0.02 / ess)
    is_far = (excess > 2) & (4 * done <= max_chunks)
    gives_up = (draws >= _FORECAST_DRAWS) & (variance > goal.give_up) & is_far
    is_finished = (is_met & goal.has_tolerance) | gives_up | (sums.num_invalid > 0)

    # Sobol points are balanced at powers of two. Close to the goal, half as many again will do.
    octave = 1 << (31 - jax.lax.clz(done))
    is_near = (excess < 1.2) & has_enough & (done == octave) & (done > 1)
    end = jnp.minimum(jnp.where(is_near, done + (done >> 1), 2 * octave), max_chunks)
    return Review(done, jnp.where(is_finished, done, end), draws, sizes, gives_up)


def _diverges(sums: Sums, effective_share: Array) -> Array:
    """Whether, under a proposal close to the target, an output's variance lies where there is no weight.

    Very long tails keep the terms bounded even for a mean that does not exist, up to where floats end.
    """
    relative_weight = safe_divide(sums.squares[1:] * sums.totals[0], sums.spread * sums.squares[0])
    return (effective_share > 0.7) & jnp.any((sums.spread > 0) & (relative_weight < _NO_WEIGHT))


class Conclusion(NamedTuple):
    result: Estimate
    total: Array  # of the weights
    mean: Array  # flat
    sd: PyTree  # of each output under the target, shaped like `stderr`
    allowed: Errors  # by the goal


@compiled("output", "is_weighted", is_brief=always, is_trivial=lambda sums, *_: sums.centre.size <= 32)
def conclude(
    sums: Sums, last: Review, goal: Goal, spent: Array, output: Layout, is_weighted: bool
) -> Conclusion:
    """The result of a run that has ended."""
    draws, sizes = last.draws, last.sizes
    total = sums.totals[0]
    never_hit = sizes.magnitude == 0
    no_hits = jnp.all(never_hit[1:]) & (output.size > 0)
    diagnosis = diagnose_sums(sums, draws, no_hits, judge_weights=is_weighted)
    stderr = jnp.where(total > 0, with_rounding(sizes.stderr, sizes.magnitude), jnp.inf)
    is_constant = jnp.append(not is_weighted, sizes.sd[1:] <= 4 * epsilon() * sizes.magnitude[1:])
    converged = jnp.all((stderr <= sizes.allowed) | is_constant)
    if is_weighted:
        unseen = jnp.append(False, is_unseen(sums.mean, sizes.sd[1:]))
        stderr = jnp.where(unseen, no_hit_error(diagnosis.ess), stderr)
    status = first_failure(
        (epsilon() * sizes.magnitude[0] > COARSEST, Status.UNRESOLVED_DENSITY),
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
    allowed = Errors(output.unravel_errors(sizes.allowed[1:]), sizes.allowed[0])
    return Conclusion(result, total, sums.mean, output.unravel_errors(sizes.sd[1:]), allowed)
