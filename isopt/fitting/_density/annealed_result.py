"""The result of an annealed run, with its errors and audits."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core import scalars
from isopt._core.audit import Audit, Errors
from isopt._core.control import MAX_TRIVIAL_DIM, always, compiled
from isopt._core.logs import COARSEST
from isopt._core.pytrees import epsilon
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar
from isopt._core.status import Status, first_failure
from isopt._sampling.annealed import Ascents, effective_share, shares_of
from isopt._sampling.draws import WeightedDraws
from isopt._sampling.replay import Record
from isopt._sampling.source import Plan
from isopt._sampling.tally import NO_VARIANCE, KeptDraws, Moments
from isopt._weights.estimators import is_unseen, no_hit_error, with_rounding
from isopt.fitting._density.chains import ChainOptions, Chains, values_in
from isopt.fitting._density.problem import DensityProblem
from isopt.proposals._base import Proposal

_MIN_HITS = 5


class Annealed(NamedTuple):
    """What an annealed run leaves as the note "run"."""

    result: Estimate
    record: Record
    audits: tuple[Audit, ...]
    draws: WeightedDraws  # of the outputs, group after group
    sd_stderr: object
    tail_index: object


class Evidence(NamedTuple):
    log_z: Scalar
    stderr: Scalar
    effective_share: Scalar  # of the groups
    log_weights: Array  # of the groups in the last ascent
    bias: Scalar  # a bound on that of log Z

    @classmethod
    def of(cls, ascents: Ascents, chains: Chains, log_z_tol: Scalar) -> Self:
        """From the bridge, unless it misses the tolerance and the ascents do better.

        The ascents' own error bar is too small where the proposal's tails are light.
        """
        group_means = chains.overlap / scalars.real(chains.length)
        log_ratio, stderr = ascents.overlap.log_ratio(group_means, shares_of(ascents.last.log_z))
        is_bridged = stderr <= scalars.maximum(log_z_tol, ascents.log_z_stderr)
        log_z = scalars.real(scalars.where(is_bridged, ascents.last.level + log_ratio, ascents.log_z))
        stderr = scalars.real(scalars.where(is_bridged, stderr, ascents.log_z_stderr))
        share = scalars.minimum(*map(effective_share, scalars.read((ascents.log_sums, ascents.last.log_z))))
        # Mass that the chains find, with weights above any that the ascents met, is in the bridge alone.
        bias = scalars.real(scalars.where(is_bridged, 0, chains.beyond / scalars.real(chains.length)))
        return cls(log_z, stderr, share, ascents.last.log_z, bias)


def _status(
    problem: DensityProblem, evidence: Evidence, chains: Chains, moments: Moments, options: ChainOptions
) -> Array:
    worst = moments.error_share.max(initial=0)
    is_unmixed = worst**2 * options.min_turnover * options.num_particles > 1
    is_strict = not problem.marks_rows
    return first_failure(
        (chains.effort.num_invalid > 0, Status.NOT_FINITE),
        (evidence.log_z == -jnp.inf, Status.ZERO_WEIGHTS),
        (epsilon() * jnp.abs(evidence.log_z) > COARSEST, Status.UNRESOLVED_DENSITY),
        (is_strict & ~jnp.isfinite(moments.mean).all(), Status.NOT_FINITE),
        ((evidence.effective_share < options.min_share) | is_unmixed, Status.PARTICLES_DISAGREE),
        (is_strict & (moments.tail_index > NO_VARIANCE).any(), Status.HEAVY_TAIL),
        (is_strict & ((moments.mean == 0) & (moments.sd == 0)).all(), Status.NO_HITS),
        (is_strict & ((moments.hits > 0) & (moments.hits < _MIN_HITS)).any(), Status.FEW_HITS),
    )


@compiled("options", is_brief=always, is_trivial=lambda key, problem, *_: problem.dim <= MAX_TRIVIAL_DIM)
def conclude(
    key: Array,
    problem: DensityProblem,
    proposal: Proposal,
    evidence: Evidence,
    chains: Chains,
    moments: Moments,
    options: ChainOptions,
) -> Annealed:
    output, tol = problem.output, problem.tol
    worst = moments.error_share.max(initial=0)
    num_draws = scalars.real(chains.length) * options.num_particles
    ess = jnp.where(worst > 0, worst**-2, num_draws)
    stderr = with_rounding(moments.stderr, jnp.hypot(moments.mean, moments.sd))
    stderr = jnp.where(is_unseen(moments.mean, moments.sd), no_hit_error(ess), stderr)
    log_z_tol = problem.log_z_tol
    status = _status(problem, evidence, chains, moments, options)
    result = Estimate(
        value=output.unravel(moments.mean),
        stderr=output.unravel_errors(stderr),
        status=status,
        num_evaluations=chains.effort.spent,
        log_z=evidence.log_z,
        log_z_stderr=with_rounding(evidence.stderr, 1 + jnp.abs(evidence.log_z)),
        ess=ess,
        converged=(worst <= tol) & (evidence.stderr <= log_z_tol) & (status == Status.OK.value),
        dof=jnp.maximum(evidence.effective_share * options.num_groups - 1, 1),
        num_invalid=chains.effort.num_invalid,
    )
    is_judged = moments.error_share > 0
    bias = jnp.where(is_judged, chains.bias_share(options.remoteness) * moments.sd, 0)
    bound = Errors(output.unravel_errors(bias), chains.bias_share(1))
    audits = (
        Audit("divergent paths", bound, if_excessive=Status.UNREACHED_MASS),
        Audit("mass beyond the ascent", Errors(log_z=evidence.bias), if_excessive=Status.UNREACHED_MASS),
    )

    slots, kept = len(chains.kept), jnp.stack(chains.kept)
    values = values_in(problem, kept)
    log_shares = jax.nn.log_softmax(evidence.log_weights) - math.log(slots * options.group_size)
    log_shares = jnp.repeat(log_shares, options.group_size)
    plan = Plan(options.num_groups, options.group_size, slots)
    record = Record(
        source=KeptDraws(proposal, key, None, plan, kept[:, : problem.dim], log_shares, problem.integrand),
        chunks=jnp.int32(slots),
        reference=jnp.zeros(()),
        total=jnp.ones(()),
        mean=jnp.where(log_shares > -jnp.inf, jnp.exp(log_shares) * values, 0).sum((0, 2)),
        gave_up=jnp.array(False),
        sd=output.unravel_errors(moments.sd),
        allowed=Errors(output.unravel_errors(tol * moments.sd), log_z_tol),
    )
    log_weights = jnp.repeat(log_shares, slots) + math.log(log_shares.size * slots) + evidence.log_z
    points = output.unravel(values.transpose(1, 2, 0).reshape(output.size, -1))
    return Annealed(
        result=result,
        record=record,
        audits=audits,
        draws=WeightedDraws(points, log_weights, options.num_groups),
        sd_stderr=output.unravel_errors(moments.sd_stderr),
        tail_index=output.unravel_errors(moments.tail_index),
    )
