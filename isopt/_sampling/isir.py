"""Iterated sampling importance resampling: a whole chain, and its recycled estimate."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.checks import as_count, as_key
from isopt._core.control import compiled
from isopt._core.entry import public
from isopt._core.function import stage_scalar
from isopt._core.invalid import clean
from isopt._core.layout import Layout
from isopt._core.logs import log_ratio
from isopt._core.pytrees import PyTree, real_dtype, safe_divide, select
from isopt._core.result import Estimate
from isopt._core.status import Status, combine, first_failure
from isopt._sampling.pooled import (
    GROUPS,
    MAX_POOL_SIZE,
    MAX_POOLS,
    Block,
    conclude,
    is_brief,
    pools_per_block,
    walk,
)
from isopt._sampling.replay import Record, with_derivatives
from isopt._sampling.source import Plan, Source
from isopt._sampling.weighted import Weighted, stage_values
from isopt._weights.br_snis import as_burn_in
from isopt._weights.pools import pick_candidates, split_weight
from isopt.proposals._base import Proposal
from isopt.proposals._foreign import as_proposal

_MIN_ESS = 20
_MAX_KEPT = 2**30  # numbers


class _Draw(NamedTuple):
    log_weight: Array
    point: Array
    value: Array


class _Mixing(NamedTuple):
    """Counts over the recorded steps."""

    moves: Array
    stay: Array  # steps since the last move
    longest_stay: Array
    largest_move: Array  # the largest chance of moving


def _start(integrand: Weighted, proposal: Proposal, init: Array | None, outputs: int) -> tuple[_Draw, Array]:
    """The first state, and whether it was invalid. Without `init` it has no weight, and is left."""
    if init is None:
        log_weight = jnp.full((), -jnp.inf, real_dtype())
        return _Draw(log_weight, jnp.zeros(proposal.layout.size), jnp.zeros(outputs)), jnp.array(False)
    x = init[:, None]
    log_density, values = integrand(x, jnp.zeros(1), jax.random.key(0))
    log_weights, values, invalid = clean(log_ratio(log_density, proposal._log_density(x)), values)
    return _Draw(log_weights[0], init, values[:, 0]), invalid[0]


def _candidates(block: Block, uniforms: Array) -> _Draw:
    """One draw from each pool, in proportion to its weights."""
    picks = jnp.arange(len(uniforms)), pick_candidates(block.shares, uniforms[:, None])[:, 0]
    return _Draw(block.log_weights[picks], block.points[:, *picks].T, block.values[:, *picks].T)


@compiled("output", "steps", "burn_in", "keep_states", "plan", "blocks", is_brief=is_brief)
def _run(
    key: Array,
    proposal: Proposal,
    integrand: Weighted,
    init: Array | None,
    output: Layout,
    steps: int,
    burn_in: int,
    keep_states: bool,
    *,
    plan: Plan,
    blocks: int,
) -> tuple[Estimate, Record]:
    proposal, integrand, init = jax.lax.stop_gradient((proposal, integrand, init))
    source, recorded = Source.of(key, proposal, plan), steps - burn_in

    def step(carry: tuple[_Draw, _Mixing], pool: Any) -> tuple[tuple[_Draw, _Mixing], Any]:
        (state, mixing), (index, log_total, mean, candidate, uniform) = carry, pool
        stay, move = split_weight(state.log_weight, log_total)
        moves = ((uniform < move) | (state.log_weight == -jnp.inf)) & (index < steps)
        counts = (index >= burn_in) & (index < steps) & (stay + move > 0)
        record = jnp.where(move > 0, mean + stay * (state.value - mean), state.value)
        # Consecutive records share a group, so that the groups are nearly independent.
        group = jnp.where(counts, (index - burn_in) // -(-recorded // GROUPS), -1)
        waited = jnp.where(moves, 0, mixing.stay + 1)
        longest, largest = jnp.maximum(mixing.longest_stay, waited), jnp.maximum(mixing.largest_move, move)
        mixing = select(counts, _Mixing(mixing.moves + moves, waited, longest, largest), mixing)
        state = select(moves, candidate, state)
        return (state, mixing), (record, group, state.point)

    def advance(chain: Any, block: Block) -> tuple[Any, Array, Array]:
        (carry, states), (picks, uniforms) = chain, jax.random.uniform(block.key, (2, plan.replicates))
        pools = block.times, block.log_totals, block.means, _candidates(block, picks), uniforms
        carry, (records, groups, points) = jax.lax.scan(step, carry, pools)
        if keep_states:
            states = jax.lax.dynamic_update_slice_in_dim(states, points, block.times[0], 0)
        return (carry, states), records, groups

    first, is_invalid = _start(integrand, proposal, init, output.size)
    states = jnp.zeros((blocks * plan.replicates, proposal.layout.size)) if keep_states else None
    chain = (first, _Mixing(jnp.int32(0), jnp.int32(0), jnp.int32(0), jnp.zeros(()))), states
    done = walk(source, integrand, output, chain, advance, lambda state: state.blocks < blocks)
    (last, mixing), states = done.chain

    ess = safe_divide(done.sums.totals[0] ** 2, done.sums.squares[0])
    efficiency = ess / float(plan.chunk * blocks)
    is_short = (efficiency * float(recorded * plan.size) < _MIN_ESS) & (efficiency < 0.45)
    is_stuck = (mixing.longest_stay >= max(recorded // 8, 20)) | (mixing.largest_move < 0.1)
    status = first_failure((is_short | is_stuck, Status.POOR_MIXING))
    result, record = conclude(done, source, output, done.counts.sum(), status)
    details = {"state": proposal.layout.unravel(last.point), "move_rate": mixing.moves / float(recorded)}
    if keep_states:
        details["states"] = proposal.layout.unravel(states[:steps].T)
    changes: dict[str, Any] = {
        "status": combine(first_failure((is_invalid, Status.NOT_FINITE)), result.status),
        "num_evaluations": result.num_evaluations + (init is not None),
        "num_invalid": done.sums.num_invalid + is_invalid,
    }
    return dataclasses.replace(result, details=details, **changes), record


@public
def isir(
    key: Array,
    log_density: Callable[..., Any],
    proposal: Any,
    f: Callable[..., Any] | None = None,
    *,
    pool_size: int,
    num_steps: int,
    burn_in: int | None = None,
    args: tuple[Any, ...] = (),
    init: PyTree = None,
    keep_states: bool = False,
) -> Estimate:
    """Run an i-SIR chain, and estimate E[f] from every draw that it saw.

    Each step joins the state with a pool of fresh draws, records Σ w̄ f over them all, and draws
    the next state among them in proportion to w = π/q. The target is invariant, and at
    stationarity a record is unbiased. The estimate is the mean of the records after the burn-in;
    its error comes from 16 batch means. Memory does not grow with the steps. For many chains, use
    `jax.vmap` over keys.

    The derivatives of `value` and `log_z` are those of `isopt.estimate` on the same draws.

    Args:
        key: A JAX random key.
        log_density: The target at one point, as `log_density(x, *args)`. It may be unnormalised.
        proposal: Any proposal. It is held fixed.
        f: `f(x, *args)`, an array or a pytree. The identity by default.
        pool_size: The fresh draws in each step, the paper's N − 1.
        num_steps: The number of steps. Pools are drawn in blocks of a few thousand points, and
            the last block may hold spare ones, which `num_evaluations` counts.
        burn_in: Steps that record nothing. By default a tenth of them.
        args: Further arguments of both functions.
        init: The first state, such as the last one of an earlier run. By default the first pool gives it.
        keep_states: Whether to return the state after every step.

    Returns:
        An `Estimate`. Its `details` hold the last `"state"`, the `"move_rate"` after the burn-in
        and, on request, all `"states"`. `log_z`, `ess` and `pareto_k` describe all fresh draws.

    Examples:
        >>> import jax, isopt
        >>> proposal, key = isopt.proposals.normal(0.0, 2.0), jax.random.key(0)
        >>> result = isopt.isir(key, lambda x: -0.5 * (x - 1) ** 2, proposal, pool_size=8, num_steps=2000)
        >>> round(float(result.value), 1), bool(result.ok)
        (1.0, True)

    References:
        Cardoso, Samsonov, Thin, Moulines and Olsson (2022), BR-SNIS: bias reduced self-normalized
        importance sampling.
    """
    key, proposal = as_key(key), as_proposal(proposal)
    size = as_count("pool_size", pool_size, maximum=MAX_POOL_SIZE)
    steps, layout = as_count("num_steps", num_steps, maximum=MAX_POOLS), proposal.layout
    burn_in = min(-(-steps // 10), steps - 1) if burn_in is None else as_burn_in(burn_in, steps)
    if keep_states and steps * layout.size > _MAX_KEPT:
        raise ValueError(
            f"keep_states=True would keep {steps * layout.size:,} numbers, but the limit is {_MAX_KEPT:,}. "
            "Run the chain in parts, and pass details['state'] on as init."
        )
    values, output = stage_values(f, layout, args)
    integrand = Weighted(stage_scalar(log_density, layout, args), values)
    start = None if init is None else layout.ravel(init, "init")
    block = pools_per_block(steps, size, max(layout.size, output.size))
    blocks = -(-steps // block)
    plan = Plan(block, size, blocks, sobol=False)
    outcome = _run(
        key, proposal, integrand, start, output, steps, burn_in, bool(keep_states), plan=plan, blocks=blocks
    )
    return with_derivatives(*outcome, integrand, output)._warn()
