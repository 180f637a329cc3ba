"""Self-normalised importance sampling with no bias at all, from two coupled chains over pools."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.checks import as_count, as_key, check_choice
from isopt._core.control import compiled
from isopt._core.entry import public
from isopt._core.function import stage_scalar
from isopt._core.layout import Layout
from isopt._core.pytrees import real_dtype, select
from isopt._core.result import Estimate
from isopt._core.status import Status, first_failure
from isopt._sampling.pooled import (
    GROUPS,
    MAX_POOL_SIZE,
    MAX_POOLS,
    Block,
    Walk,
    conclude,
    is_brief,
    pools_per_block,
    walk,
)
from isopt._sampling.replay import Record, with_derivatives
from isopt._sampling.source import MAX_DRAWS, Plan, Source
from isopt._sampling.weighted import Weighted, stage_values
from isopt.proposals._base import Proposal
from isopt.proposals._foreign import as_proposal

_DEFAULT_POOLS = 32
_MAX_DEFAULT_SIZE = 2**16
_OVERRUN = 1024  # a soft budget ends at this multiple of itself


class _Summary(NamedTuple):
    log_total: Array
    mean: Array


class _Coupling(NamedTuple):
    """The replicate in progress, and counts of the finished ones."""

    age: Array  # its pools so far
    heavy: _Summary  # the state of the chain that started from the heavier pool; it moves only to meet
    light: _Summary
    estimate: Array
    finished: Array
    used: Array  # pools in finished replicates


def _meet(pair: _Coupling, pool: _Summary, log_uniform: Array) -> tuple[_Coupling, Array]:
    """Give a replicate one more pool. Also say whether its chains have now met."""
    is_first, is_second = pair.age == 0, pair.age == 1
    leads = is_first | (is_second & (pool.log_total > pair.heavy.log_total))
    accepts = is_second | (log_uniform < pool.log_total - pair.light.log_total)
    heavy = select(leads, pool, pair.heavy)
    light = select(leads, pair.heavy, select(accepts, pool, pair.light))
    offered = jnp.where(is_second, light.log_total, pool.log_total)
    met = ~is_first & (log_uniform < offered - heavy.log_total)
    # Until the second pool, `estimate` is plain SNIS: the best there is if a hard budget ends there.
    estimate = jnp.where(
        is_first, pool.mean, jnp.where(is_second, (heavy.mean + light.mean) / 2, pair.estimate)
    )
    estimate += jnp.where(is_first | met, 0, (heavy.mean - light.mean) / 2)
    age, used = jnp.where(met, 0, pair.age + 1), pair.used + met * (pair.age + 1)
    return _Coupling(age, heavy, light, estimate, pair.finished + met, used), met


@compiled("output", "plan", "blocks", is_brief=is_brief)
def _run(
    key: Array, proposal: Proposal, integrand: Weighted, output: Layout, *, plan: Plan, blocks: int
) -> tuple[Estimate, Record]:
    proposal, integrand = jax.lax.stop_gradient((proposal, integrand))
    source = Source.of(key, proposal, plan)

    def step(pair: _Coupling, item: Any) -> tuple[_Coupling, tuple[Array, Array]]:
        index, pool, log_uniform = item
        # Averaging the replicates that end within the budget, or else the first alone, adds no bias.
        is_wanted = (index < blocks * plan.replicates) | (pair.finished == 0)
        # Passing over a pool of no weight only changes the proposal of both chains by a constant factor.
        counts = is_wanted & (pool.log_total > -jnp.inf)
        moved, met = _meet(pair, pool, log_uniform)
        group = jnp.where(counts & met, pair.finished % GROUPS, -1)
        return select(counts, moved, pair), (moved.estimate, group)

    def advance(pair: _Coupling, block: Block) -> tuple[_Coupling, Array, Array]:
        log_uniforms = jnp.log(jax.random.uniform(block.key, block.times.shape))
        pair, records = jax.lax.scan(
            step, pair, (block.times, _Summary(block.log_totals, block.means), log_uniforms)
        )
        return pair, *records

    def goes_on(state: Walk) -> Array:
        is_unfinished = (state.chain.finished == 0) & (state.chain.age > 0) & (state.sums.num_invalid == 0)
        return (state.blocks < blocks) | (is_unfinished & (state.blocks < plan.max_chunks))

    blank, zero = _Summary(jnp.zeros(()), jnp.zeros(output.size)), jnp.int32(0)
    done = walk(
        source, integrand, output, _Coupling(zero, blank, blank, blank.mean, zero, zero), advance, goes_on
    )
    pair = done.chain
    is_cut = (pair.finished == 0) & (pair.age > 0)
    done = done._replace(
        counts=done.counts.at[0].add(is_cut),
        deviations=done.deviations.at[0].add(jnp.where(is_cut, pair.estimate - done.sums.centre, 0)),
    )
    status = first_failure((is_cut, Status.TRUNCATED))
    result, record = conclude(done, source, output, pair.used + is_cut * pair.age, status)
    return dataclasses.replace(result, details={"num_replicates": pair.finished.astype(real_dtype())}), record


@public
def unbiased_snis(
    key: Array,
    log_density: Callable[..., Any],
    proposal: Any,
    f: Callable[..., Any] | None = None,
    *,
    max_evaluations: int,
    budget: str = "soft",
    pool_size: int | None = None,
    args: tuple[Any, ...] = (),
) -> Estimate:
    """An estimate of E[f] with no bias, for a target known up to a constant.

    Each pool of draws gives a pair (Ẑ, Î). Two independence Metropolis chains on such pairs start
    from two pools, X the heavier, and share their proposals and uniform numbers. One replicate is
    (Î_X + Î_Y)/2, plus (Î_X − Î_Y)/2 for each step until they meet. The result is the mean of the
    replicates that finish within the budget. Its variance exceeds that of `snis`, by little if a
    pool's effective sample size is large, and by a lot if not.

    The derivatives of `value` and `log_z` are those of `isopt.estimate` on the same draws. For an
    unbiased gradient of log Z, let `f` return the gradient of `log_density` in its parameters.

    Args:
        key: A JAX random key.
        log_density: The target at one point, as `log_density(x, *args)`. It may be unnormalised.
        proposal: Any proposal. It is held fixed.
        f: `f(x, *args)`, an array or a pytree. The identity by default.
        max_evaluations: The budget of draws.
        budget: What to do if not even one replicate has finished by then. "soft" goes on until it
            does, for at most 1,024 budgets. "hard" stops. A replicate that was cut short is biased,
            and has the status `TRUNCATED`.
        pool_size: The draws in a pool. By default a 32nd of the budget, and at most 65,536.
        args: Further arguments of both functions.

    Returns:
        An `Estimate`, with `details["num_replicates"]`. Its `log_z`, `ess` and `pareto_k` describe all draws.

    Examples:
        >>> import jax, isopt
        >>> proposal, key = isopt.proposals.normal(0.0, 2.0), jax.random.key(0)
        >>> result = isopt.unbiased_snis(key, lambda x: -0.5 * (x - 1) ** 2, proposal, max_evaluations=2**15)
        >>> round(float(result.value), 1), bool(result.ok)
        (1.0, True)

    References:
        Middleton, Deligiannidis, Doucet and Jacob (2019), Unbiased smoothing using particle
        independent Metropolis-Hastings.
        Glynn and Heidelberger (1990), Bias properties of budget constrained simulations.
    """
    check_choice("budget", budget, ("soft", "hard"))
    key, proposal = as_key(key), as_proposal(proposal)
    allowed = as_count("max_evaluations", max_evaluations, 2, MAX_DRAWS)
    if pool_size is None:
        pool_size = min(max(allowed // _DEFAULT_POOLS, 1), _MAX_DEFAULT_SIZE)
    size, layout = as_count("pool_size", pool_size, maximum=MAX_POOL_SIZE), proposal.layout
    if not 2 <= (pools := allowed // size) <= MAX_POOLS:
        raise ValueError(
            f"max_evaluations must allow 2 to {MAX_POOLS:,} pools, but {allowed:,} allows {pools:,} of "
            f"pool_size={size:,}. Leave pool_size out for a good default."
        )
    values, output = stage_values(f, layout, args)
    integrand = Weighted(stage_scalar(log_density, layout, args), values)
    block = pools_per_block(pools, size, max(layout.size, output.size))
    limit = pools if budget == "hard" else min(_OVERRUN * pools, MAX_POOLS)
    plan = Plan(block, size, limit // block, sobol=False)
    outcome = _run(key, proposal, integrand, output, plan=plan, blocks=pools // block)
    return with_derivatives(*outcome, integrand, output)._warn()
