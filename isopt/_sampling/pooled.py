"""What the estimators that run a chain over fresh pools share.

Pools do not depend on the chain, so a block of them is drawn and weighed at once, as one chunk of
a `Source`. The chain then passes over a few numbers for each pool.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isopt._core.invalid import clean
from isopt._core.layout import Layout
from isopt._core.logs import is_unresolved
from isopt._core.pytrees import finite_or, matmul, real_dtype, safe_divide
from isopt._core.result import Estimate
from isopt._core.status import Status, combine, first_failure
from isopt._core.sums import Sums
from isopt._sampling.replay import Record
from isopt._sampling.source import MAX_DRAWS, Plan, Source
from isopt._sampling.weighted import Weighted
from isopt._weights.estimators import is_unseen, no_hit_error, weighted_mean, with_rounding
from isopt._weights.pools import normalise_pools
from isopt._weights.replicates import replicate_error
from isopt._weights.tails import diagnose_sums

GROUPS = 16  # of records, whose scatter gives the error
MAX_POOLS = 2**30
MAX_POOL_SIZE = 2**24


def pools_per_block(num_pools: int, pool_size: int, width: int) -> int:
    """About a chunk's worth, and a divisor of `num_pools` where there is one that large."""
    most = min(max(Plan.of(MAX_DRAWS, width, fill=False).chunk // pool_size, 1), num_pools)
    return next((size for size in range(most, most // 3, -1) if num_pools % size == 0), most)


def is_brief(key: Array, proposal: Any, integrand: Weighted, *rest: Any, plan: Plan, blocks: int) -> bool:
    """Given a chain's arguments: whether its run should take far less time than its compilation."""
    programs = [function.program for function in (integrand.log_density, integrand.f) if function is not None]
    work = sum(40 * program.dim + program.work for program in programs)
    return blocks * (plan.chunk * work + 1000 * plan.replicates) < 1e8


class Block(NamedTuple):
    """Fresh pools. Invalid draws have zero weight here."""

    key: Array  # for the chain's own choices
    times: Array  # (pools,), counted from the start of the run
    log_totals: Array  # (pools,)
    means: Array  # (pools, outputs): each pool's own SNIS estimate
    shares: Array  # (pools, size)
    log_weights: Array  # (pools, size)
    points: Array  # (dim, pools, size)
    values: Array  # (outputs, pools, size)


class Walk(NamedTuple):
    """A run so far."""

    chain: Any
    blocks: Array
    sums: Sums  # of all fresh draws, as plain SNIS would weigh them
    counts: Array  # (GROUPS,): how many records each group has
    deviations: Array  # (GROUPS, outputs): the sum of its records, each less `sums.centre`


# Maps a chain and a block to the new chain, a record for each pool, and its group, or −1 for none.
Advance = Callable[[Any, Block], tuple[Any, Array, Array]]


def walk(
    source: Source,
    integrand: Weighted,
    output: Layout,
    chain: Any,
    advance: Advance,
    goes_on: Callable[[Walk], Array],
) -> Walk:
    """Take a chain over blocks of `plan.replicates` pools, each of `plan.size` draws."""
    shape = source.plan.replicates, source.plan.size

    def add_block(state: Walk) -> Walk:
        x, log_q, key = source.chunk(state.blocks)
        log_weights, values = integrand(x, log_q, key)
        sums = state.sums.add(log_weights, values)
        log_weights, values, _ = clean(log_weights, values)
        log_weights = log_weights.reshape(shape)
        values = values.reshape(output.size, *shape)
        log_totals, shares = normalise_pools(log_weights)
        times = state.blocks * shape[0] + jnp.arange(shape[0], dtype=jnp.int32)
        means = weighted_mean(shares, values)[0].T
        points = x.reshape(len(x), *shape)
        block = Block(
            jax.random.fold_in(key, 1), times, log_totals, means, shares, log_weights, points, values
        )
        chain, records, groups = advance(state.chain, block)
        members = jnp.arange(GROUPS)[:, None] == groups
        deviations = state.deviations + state.counts[:, None] * (state.sums.centre - sums.centre)
        deviations += matmul(members.astype(real_dtype()), records - sums.centre)
        return Walk(chain, state.blocks + 1, sums, state.counts + members.sum(1, jnp.int32), deviations)

    sums = Sums.empty(output.size, 1, source.plan.chunk)
    start = Walk(chain, jnp.int32(0), sums, jnp.zeros(GROUPS, jnp.int32), jnp.zeros((GROUPS, output.size)))
    return jax.lax.while_loop(goes_on, add_block, start)


def conclude(
    done: Walk, source: Source, output: Layout, num_used: ArrayLike, status: Array
) -> tuple[Estimate, Record]:
    """The mean of the records, and what its derivatives need.

    Args:
        done: The finished run.
        source: Its draws.
        output: The layout of a record.
        num_used: How many pools went into the records.
        status: The chain's own, which counts if the weights are sound.
    """
    sums = done.sums
    plan = source.plan
    counts = done.counts.astype(real_dtype())
    draws = done.blocks * jnp.asarray(plan.chunk, real_dtype())
    total = sums.totals[0]
    groups = (counts > 0).sum(dtype=real_dtype())
    has_records = counts.sum() > 0
    offset = safe_divide(done.deviations.sum(0), counts.sum())
    residuals = safe_divide(done.deviations - counts[:, None] * offset, counts.sum())
    scatter = replicate_error(residuals.T, groups)
    # A chain does no better than SNIS on the pools that it used, though few groups may suggest so.
    sd = sums.scale * jnp.sqrt(safe_divide(sums.spread, total))
    unused = jnp.sqrt(draws / plan.size / jnp.maximum(num_used, 1))
    least = jnp.minimum(sums.scale * safe_divide(jnp.sqrt(sums.squares[1:]), total) * unused, sd)
    never_hit = (sums.mean == 0) & (sd == 0)
    diagnosis = diagnose_sums(sums, draws, jnp.all(never_hit) & (output.size > 0))
    stderr = with_rounding(jnp.maximum(scatter, least), jnp.hypot(sums.mean, sd))
    stderr = jnp.where(is_unseen(sums.mean, sd), no_hit_error(diagnosis.ess / unused**2), stderr)
    log_z = sums.reference + jnp.log(total / draws)
    log_z_stderr = jnp.sqrt(jnp.maximum(1 / diagnosis.ess - 1 / draws, 0))
    coarse = first_failure((is_unresolved(log_z), Status.UNRESOLVED_DENSITY))
    result = Estimate(
        value=output.unravel(jnp.where(has_records, sums.centre + offset, jnp.nan)),
        stderr=output.unravel_errors(jnp.where(has_records, stderr, jnp.inf)),
        status=combine(coarse, diagnosis.status, status),
        num_evaluations=draws,
        log_z=log_z,
        log_z_stderr=jnp.where(total > 0, with_rounding(log_z_stderr, 1 + abs(finite_or(log_z, 0))), jnp.inf),
        ess=diagnosis.ess,
        pareto_k=diagnosis.pareto_k,
        dof=jnp.where(groups > 1, groups - 1, jnp.maximum(diagnosis.ess / unused**2 - 1, 1)),
        num_invalid=sums.num_invalid,
    )
    return result, Record(source, done.blocks, sums.reference, total, sums.mean, jnp.array(False))
