"""The optimal bridge between draws from a target and draws from a proposal.

It is a logistic regression with one parameter: a draw whose log ratio log π − log q is l came from
the target with probability p = σ(l − log Z + log(N₁/N₂)).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import log_sigmoid, logsumexp, sigmoid

from isopt._core.audit import Audit, Errors, finalize
from isopt._core.pytrees import epsilon, finite_or, real_dtype, safe_divide
from isopt._core.report import FitReport
from isopt._core.result import Estimate
from isopt._core.status import Status, first_failure
from isopt._weights.chains import Mean, chain_mean, is_significant, pooled_dof
from isopt._weights.correlation import MIN_EFFECTIVE, correlation_time, degrees_of_freedom
from isopt._weights.estimators import norm, with_rounding
from isopt._weights.replicates import replicate_error

_REACH = 1e6  # nats from the median, which stand for infinity
_MIN_OVERLAP = 10.0  # draws
_MISSED_VISITS = 2  # to a tail, that the chains may have gone without by chance
_MISSED_REACH = 1.5  # that tail's log weight, as a multiple of the largest that was seen


class Sides(NamedTuple):
    """Something at the target's draws, `(..., chain, draw)`, and at the proposal's, `(..., n)`."""

    target: Array
    proposal: Array


def log_z_estimate(log_z: Array, stderr: Array, status: Array, count: Any, **fields: Any) -> Estimate:
    """An estimate whose value is log Z."""
    return Estimate(
        log_z, stderr, status, jnp.asarray(count, real_dtype()), log_z=log_z, log_z_stderr=stderr, **fields
    )


def _newton(logits: Sides, log_worth: Array, shift: Array) -> tuple[Array, Array]:
    """The log of Σ_proposal p / Σ_target (1 − p), which vanishes at log Z, and Newton's step toward that."""

    def side(x: Array) -> tuple[Array, Array]:
        terms = log_sigmoid(x.ravel())
        return logsumexp(terms), (jax.nn.softmax(terms) * sigmoid(-x.ravel())).sum()

    (above, rise), (below, fall) = side(logits.proposal - shift), side(shift - logits.target)
    excess = above - below - log_worth
    return excess, excess / jax.lax.stop_gradient(jnp.maximum(rise + fall, 0.05))


class _Root(NamedTuple):
    shift: Array
    low: Array
    high: Array
    converged: Array
    iterations: Array


def _solve(logits: Sides, log_worth: Array, max_iterations: int) -> _Root:
    """Newton's method. A step that leaves the bracket bisects it instead."""

    def iterate(root: _Root) -> _Root:
        shift = root.shift
        excess, step = _newton(logits, log_worth, shift)
        low, high = jnp.where(excess > 0, shift, root.low), jnp.where(excess > 0, root.high, shift)
        converged = jnp.abs(step) <= 0.1 * math.sqrt(epsilon()) + 16 * epsilon() * jnp.abs(shift)
        is_inside = (shift + step > low) & (shift + step < high)
        shift = jnp.where(converged | is_inside, shift + step, (low + high) / 2)
        return _Root(shift, low, high, converged, root.iterations + 1)

    zero = jnp.zeros(())
    start = _Root(zero, zero - 2 * _REACH, zero + 2 * _REACH, jnp.array(False), jnp.int32(0))
    return jax.lax.while_loop(
        lambda root: ~root.converged & (root.iterations < max_iterations), iterate, start
    )


def _disagree(chances: Sides, features: Sides, worth: Array, rounding: Array) -> Array:
    """Whether the two samples, each weighted to the bridge density, differ in a bounded feature."""
    p, r = chances.proposal, 1 - chances.target
    target_weights, proposal_weights = worth * r * (1 - r), p * (1 - p)
    total = target_weights.sum() + proposal_weights.sum()
    centre = (target_weights * features.target).sum((1, 2)) + (proposal_weights * features.proposal).sum(1)
    centre = safe_divide(centre, total)
    left = chain_mean(safe_divide(r, r.mean()) * (features.target - centre[:, None, None]))
    right = safe_divide(p, p.mean()) * (features.proposal - centre[:, None])
    # A chain may have missed a region that the proposal's draws show to be rare but present.
    unseen = (safe_divide(1 - p, r.mean()) * right * (features.proposal - centre[:, None])).mean(1)
    variance = jnp.maximum(left.stderr**2, unseen / left.size) + right.var(1) / p.size + rounding**2
    return is_significant((left.value - right.mean(1)) * jax.lax.rsqrt(variance), left.dof)


def _proposal_mean(terms: Array, replicates: int | None) -> Mean:
    if replicates is None:
        return chain_mean(terms[None])
    means = terms.reshape(replicates, -1).mean(1)
    stderr = replicate_error((means - means.mean()) / replicates)
    return Mean(means.mean(), stderr, jnp.asarray(float(terms.size)), jnp.asarray(replicates - 1.0))


def _errors(
    logits: Sides,
    log_odds: Array,
    log_weights: Sides,
    time: Array,
    visit: Array,
    may_end_abruptly: Array | bool,
    replicates: int | None,
) -> tuple[Array, Array, Array]:
    """The relative errors of the bridge equation's two means, that of a missed tail, and the dof of all."""
    count, terms = logits.target.size, Sides(*(sigmoid(-side) for side in logits))
    left, right = chain_mean(terms.target), _proposal_mean(sigmoid(logits.proposal), replicates)
    # The terms' variance again, from both samples: a short chain seldom visits the tails.
    spreads = ((jnp.exp(w) * (t - left.value) ** 2).sum() for w, t in zip(log_weights, terms, strict=True))
    pooled = jnp.sqrt(sum(spreads) * time / count / jnp.minimum(left.size, count / time))
    # A tail that the chains missed is missing from a proposal fitted to them, so neither sample shows it.
    largest = jnp.maximum(logits.target.max(), logits.proposal.max()) - log_odds
    missed_term = sigmoid(-_MISSED_REACH * largest - log_odds)
    missed = _MISSED_VISITS * visit / count * (left.value - missed_term)
    # If the proposal ends abruptly, no weight warns of that tail. A lingering visit stays in doubt.
    missed = jnp.maximum(missed, may_end_abruptly * (visit - 1) / count * left.value)
    means = jnp.stack([left.value, right.value])
    errors = safe_divide(jnp.stack([jnp.maximum(left.stderr, pooled), right.stderr]), means)
    missed = safe_divide(missed, left.value)
    dofs = jnp.stack([jnp.minimum(left.dof, degrees_of_freedom(count, time)), right.dof])
    return errors, missed, pooled_dof(errors.at[0].set(jnp.hypot(errors[0], missed)), dofs)


class Bridge(NamedTuple):
    estimate: Estimate  # of log Z, before its audit
    missed_tail: Audit
    log_weights: Sides  # under which all draws together follow the target

    def audited(self, audits: Sequence[Audit] = (), report: FitReport | None = None) -> Estimate:
        """The estimate, after these audits and its own. It has no tolerance to miss."""
        return finalize(self.estimate, [*audits, self.missed_tail], Errors(math.inf, math.inf), report)


def optimal_bridge(
    ratios: Sides,
    max_iterations: int,
    *,
    offset: Array | float = 0.0,
    features: Sides | None = None,
    least_time: Array | float = 1.0,
    least_visit: Array | float = 1.0,
    may_end_abruptly: Array | bool = False,
    replicates: int | None = None,
) -> Bridge:
    """Solve the bridge equation for log Z.

    Args:
        ratios: log π − log q − `offset`.
        max_iterations: Of the solver.
        offset: A large constant that was taken out.
        features: Bounded functions of the draws, in which to look for a mismatch.
        least_time: A lower bound on the chains' correlation time.
        least_visit: A lower bound on the draws that a chain's visit to a tail would last.
        may_end_abruptly: Whether the proposal may leave the target where the chains did, as a flow can.
        replicates: For Sobol points, the number of independent, adjacent blocks of the proposal's draws.
    """
    chex.assert_rank(ratios, [2, 1])
    num_invalid = jnp.isnan(ratios.target).sum() + (~(ratios.proposal < jnp.inf)).sum()
    is_outside, is_empty = jnp.any(ratios.target == -jnp.inf), jnp.all(ratios.proposal == -jnp.inf)
    middle = jax.lax.stop_gradient(finite_or(jnp.median(jnp.nan_to_num(ratios.target)), 0))
    centred = Sides(
        *(jnp.clip(jnp.nan_to_num(side - middle, nan=-_REACH), -_REACH, _REACH) for side in ratios)
    )
    count = centred.target.size
    time = jnp.maximum(correlation_time(jnp.tanh(centred.target / 2)), least_time)
    log_odds = jnp.log(count / time / centred.proposal.size)
    logits = Sides(*(side + log_odds for side in centred))
    root = _solve(jax.lax.stop_gradient(logits), -jnp.log(time), max_iterations)
    shift = root.shift
    step = _newton(logits, -jnp.log(time), shift)[1]
    log_z = offset + (middle + shift + (step - jax.lax.stop_gradient(step)))  # the root's implicit derivative

    logits, centred = jax.lax.stop_gradient((Sides(*(side - shift for side in logits)), centred))
    log_weights = Sides(log_sigmoid(logits.target) - jnp.log(time), log_sigmoid(logits.proposal))
    visit = jnp.maximum(time, least_visit)
    errors, missed, dof = _errors(logits, log_odds, log_weights, time, visit, may_end_abruptly, replicates)
    shared = Sides(*((sigmoid(side) * sigmoid(-side)).sum() for side in logits))
    overlap = shared.target / time + shared.proposal
    most = 1 / (time / count + 1 / centred.proposal.size)
    is_apart = ~(overlap >= jnp.minimum(_MIN_OVERLAP, most / 2))
    # Without overlap the terms' own scatter vanishes, and log Z may be anywhere in the gap.
    gap = jnp.abs(centred.target.mean() - centred.proposal.mean()) / 2
    stderr = jnp.maximum(norm(errors), is_apart * jnp.minimum(jax.lax.rsqrt(overlap), jnp.maximum(gap, 1)))

    magnitude = jax.lax.stop_gradient(1 + jnp.abs(offset) + jnp.abs(middle + shift))
    own = Sides(*(jnp.tanh((side - shift) / 2)[None] for side in centred))
    tested = own if features is None else Sides(*map(jnp.concatenate, zip(own, features, strict=True)))
    is_mismatched = _disagree(Sides(*map(sigmoid, logits)), tested, 1 / time, 4 * epsilon() * magnitude)
    status = first_failure(
        (num_invalid > 0, Status.NOT_FINITE),
        (is_outside, Status.DRAWS_OUTSIDE),
        (is_empty, Status.ZERO_WEIGHTS),
        (count / time < MIN_EFFECTIVE, Status.FEW_DRAWS),
        (is_apart, Status.POOR_OVERLAP),
        (~root.converged, Status.ITERATION_LIMIT),
        (is_mismatched, Status.DRAWS_MISMATCH),
    )
    result = log_z_estimate(
        log_z,
        with_rounding(stderr, magnitude),
        status,
        count + centred.proposal.size,
        ess=count / time,
        converged=root.converged,
        dof=dof,
        num_invalid=num_invalid.astype(real_dtype()),
        details={
            "overlap": jnp.minimum(2 * sigmoid(shift - centred.target).mean(), 1),
            "iterations": root.iterations,
        },
    )
    return Bridge(result, Audit("missed tail", Errors(missed, missed)), log_weights)
