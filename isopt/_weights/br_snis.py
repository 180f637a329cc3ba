"""Bias-reduced self-normalised importance sampling, on arrays that the user already has."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.checks import as_count, as_key, check_choice
from isopt._core.control import compiled
from isopt._core.entry import public
from isopt._core.invalid import clean
from isopt._core.layout import Layout
from isopt._core.logs import with_offset
from isopt._core.pytrees import PyTree, finite_or, safe_divide
from isopt._core.result import Estimate
from isopt._weights.correlation import Dependence
from isopt._weights.estimators import (
    is_tiny,
    norm,
    self_normalised,
    weighted_mean,
    with_rounding,
    with_unseen,
)
from isopt._weights.inputs import as_weighted
from isopt._weights.pools import normalise_pools, pick_candidates, split_weight

_DEFAULT_POOLS = 32  # more remove no more bias, and cost their square
_PARTITIONS = 4
_CHAINS = 4  # for each cyclic order
_BLOCK = 128
_MAX_CHAIN_STEPS = 2**34
_MAX_PERMUTED = 2**32


def as_burn_in(burn_in: Any, num_pools: int) -> int:
    """A burn-in that leaves at least one pool."""
    count = as_count("burn_in", burn_in, minimum=0)
    if count >= num_pools:
        raise ValueError(
            f"burn_in counts pools, and must leave at least one, but is {count:,} for a chain of "
            f"{num_pools:,}. Use at most {num_pools - 1:,}."
        )
    return count


class Schedule(NamedTuple):
    """The static shape of a run."""

    num_pools: int
    burn_in: int
    cyclic: bool
    num_reorderings: int

    @classmethod
    def of(
        cls,
        num_samples: int,
        pool_size: Any = None,
        burn_in: Any = None,
        reordering: str = "cyclic",
        num_reorderings: Any = None,
    ) -> Self:
        """Check a user's options, and fill in the defaults."""
        check_choice("reordering", reordering, ("cyclic", "permutation"))
        cyclic = reordering == "cyclic"
        if pool_size is None:
            pools = min(math.isqrt(2 * num_samples), _DEFAULT_POOLS)
        elif (size := as_count("pool_size", pool_size)) <= num_samples:
            pools = -(-num_samples // size)
        else:
            raise ValueError(
                f"pool_size must be at most the number of samples, {num_samples:,}, but got {size:,}. "
                "Leave it out for a good default."
            )
        if num_reorderings is None:
            num_reorderings = _PARTITIONS if cyclic else pools
        rounds = as_count("num_reorderings", num_reorderings, maximum=2**24)
        if rounds * num_samples > _MAX_PERMUTED or cyclic * rounds * _CHAINS * pools**2 > _MAX_CHAIN_STEPS:
            raise ValueError(
                f"{rounds:,} reorderings of {num_samples:,} samples in {pools:,} pools would take too long. "
                "Raise pool_size or lower num_reorderings; the defaults take linear time."
            )
        return cls(pools, pools - 1 if burn_in is None else as_burn_in(burn_in, pools), cyclic, rounds)


def _wrap(index: Array, size: Any) -> Array:
    """`index % size`, for an index below twice the size."""
    return jnp.where(index < size, index, index - size)


def _run_chains(
    log_pools: Array, log_candidates: Array, credit: Array, noise: Array, offsets: Array, burn_in: int
) -> tuple[Array, Array]:
    """Run i-SIR chains, and add up the shares of the recorded estimates that go to pools and to candidates.

    Chain (c, o) starts with no state, and meets pool o + t, cyclically, at step t. If it moves, it
    takes that pool's candidate c.

    Args:
        log_pools: `(pools,)`: the log of each pool's total weight.
        log_candidates: `(chains, pools)`: the log weights of draws from each pool.
        credit: `(pools,)`: how much the estimate recorded at each pool counts.
        noise: `(pools,)`: a uniform number for each step.
        offsets: `(chains, orders)`: each chain shifts the noise by its own, modulo 1. Its steps
            stay independent, and no random number is made inside the loop.
        burn_in: Steps that record nothing.
    """
    (chains, orders), pools = offsets.shape, log_pools.size
    doubled = [jnp.concatenate([array, array], -1) for array in (log_pools, log_candidates, credit)]
    starts, rows = jnp.arange(orders, dtype=jnp.int32), jnp.arange(chains)[:, None]

    def step(state: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        origin, log_state = state
        log_pool, log_candidate, worth = (jax.lax.dynamic_slice_in_dim(a, time, orders, -1) for a in doubled)
        stay, move = split_weight(log_state, log_pool)
        moves = _wrap(noise[time] + offsets, 1) < move
        state = jnp.where(moves, starts + time, origin), jnp.where(moves, log_candidate, log_state)
        return state, (worth * stay, (worth * move).sum(0))

    def record(carry: Any, time: Array) -> tuple[Any, None]:
        state, to_pools, to_candidates = carry
        moved, (stay, move) = step(state, time)
        to_candidates = to_candidates.at[rows, _wrap(state[0], pools)].add(stay)
        return (moved, to_pools.at[_wrap(starts + time, pools)].add(move), to_candidates), None

    times = jnp.arange(pools, dtype=jnp.int32)
    state = jnp.zeros(offsets.shape, jnp.int32), jnp.full_like(offsets, -jnp.inf)
    state, _ = jax.lax.scan(lambda state, time: (step(state, time)[0], None), state, times[:burn_in])
    carry = state, jnp.zeros(pools), jnp.zeros((chains, pools))
    return jax.lax.scan(record, carry, times[burn_in:])[0][1:]


class _Deal(NamedTuple):
    """Samples dealt into pools. Each pool is a column, so that every pass reads memory in order."""

    log_weights: Array  # (size, pools); the smaller pools end in a place of no weight
    pool_sizes: Array
    undo: Callable[[Array], Array]  # takes an array like `log_weights` back to the samples' order


def _as_rows(log_weights: Array, pools: int) -> tuple[Array, Array]:
    """Rows of `pools` samples, and how many each column holds."""
    count = log_weights.size
    rows = jnp.pad(log_weights, (0, -count % pools), constant_values=-math.inf).reshape(-1, pools)
    return rows, count // pools + (jnp.arange(pools) < count % pools)


def _rotate(rows: Array, shifts: Array) -> Array:
    """Each row, turned left by its own shift of at most its length."""
    length = rows.shape[1]
    columns = _wrap(jnp.arange(length, dtype=jnp.int32) + shifts[:, None], length)
    return jnp.take_along_axis(rows, columns, 1, mode="promise_in_bounds")


def _deal_shuffled(key: Array, log_weights: Array, pools: int) -> _Deal:
    order = jax.random.permutation(key, log_weights.size)

    def undo(pooled: Array) -> Array:
        return jnp.zeros(order.size).at[order].set(pooled.ravel()[: order.size])

    return _Deal(*_as_rows(log_weights[order], pools), undo)


def _deal_rotated(key: Array, log_weights: Array, pools: int, uniforms: Array) -> _Deal:
    """Deal out each run of samples from a random pool on: a partition without a long sort."""
    count, turn = log_weights.size, None
    if count % pools:  # the last run fills only the larger pools, so let any samples be in it
        turn = jax.random.randint(key, (), 0, count, jnp.int32)
        log_weights = jnp.roll(log_weights, -turn)
    rows, column_sizes = _as_rows(log_weights, pools)
    shifts = jnp.minimum((uniforms * pools).astype(jnp.int32), pools - 1)

    def undo(pooled: Array) -> Array:
        samples = _rotate(pooled, pools - shifts).ravel()[:count]
        return samples if turn is None else jnp.roll(samples, turn)

    return _Deal(_rotate(rows, shifts), _rotate(column_sizes[None], shifts[-1:])[0], undo)


def _pick_in_columns(shares: Array, uniforms: Array) -> Array:
    """`pick_candidates` for pools that are columns. In a long one it picks a block, and then within it."""
    size, pools = shares.shape
    if size <= _BLOCK:
        return pick_candidates(shares.T, uniforms)
    blocks = jnp.pad(shares, ((0, -size % _BLOCK), (0, 0))).reshape(-1, _BLOCK, pools)
    totals, columns = blocks.sum(1).T, jnp.arange(pools)[:, None]
    chosen, ends = pick_candidates(totals, uniforms), totals.cumsum(1)
    within = 1 - safe_divide(ends[columns, chosen] - uniforms * ends[:, -1:], totals[columns, chosen])
    places = pick_candidates(blocks[chosen, :, columns].reshape(-1, _BLOCK), within.reshape(-1, 1))
    return chosen * _BLOCK + places.reshape(chosen.shape)


def _reordered_weights(key: Array, log_weights: Array, schedule: Schedule) -> Array:
    """The weights, up to a factor, from one reordering."""
    pools, deal_key = schedule.num_pools, jax.random.fold_in(key, 1)
    size, chains = -(-log_weights.size // pools), _CHAINS if schedule.cyclic else 1
    uniforms = jax.random.uniform(key, (4 * pools + size,))
    picks, noise, offsets, ranks = uniforms[: 4 * pools].reshape(4, pools)
    if schedule.cyclic:
        deal, order = _deal_rotated(deal_key, log_weights, pools, uniforms[4 * pools :]), jnp.argsort(ranks)
    else:
        deal, order, offsets = _deal_shuffled(deal_key, log_weights, pools), jnp.arange(pools), offsets[:1]
    log_pools, shares = normalise_pools(deal.log_weights, axis=0)
    # Evenly spaced numbers make the chains of one order cancel some of each other's noise.
    spacing, position = jnp.arange(chains) / chains, jnp.argsort(order)
    candidates = _pick_in_columns(shares, _wrap(picks[position, None] + spacing, 1))[order].T, order
    to_pools, to_candidates = _run_chains(
        log_pools[order],
        deal.log_weights[candidates],
        deal.pool_sizes[order] / size,
        noise,
        _wrap(spacing[:, None] + offsets, 1),
        schedule.burn_in,
    )
    return deal.undo((to_pools[position] * shares).at[candidates].add(to_candidates))


def bias_reduced_weights(key: Array, log_weights: Array, schedule: Schedule) -> Array:
    """Weights that sum to 1, or are all zero, from log weights that are finite or −inf. No derivative."""
    log_weights = jax.lax.stop_gradient(log_weights)
    log_weights -= finite_or(log_weights.max(), 0)

    def add(total: Array, key: Array) -> tuple[Array, None]:
        return total + _reordered_weights(key, log_weights, schedule), None

    total, _ = jax.lax.scan(add, jnp.zeros(log_weights.size), jax.random.split(key, schedule.num_reorderings))
    return safe_divide(total, total.sum())


def _is_trivial(key: Array, log_weights: Array, values: PyTree, schedule: Schedule, _: int | None) -> bool:
    steps = schedule.num_reorderings * (log_weights.size + _CHAINS * schedule.num_pools**2)
    return is_tiny(log_weights, values) and steps < 2**16


@compiled(
    "schedule",
    "num_chains",
    is_brief=lambda _, log_weights, *rest: log_weights.size <= 10_000,
    is_trivial=_is_trivial,
)
def _br_snis(
    key: Array, log_weights: Array, values: PyTree, schedule: Schedule, num_chains: int | None
) -> Estimate:
    plain = self_normalised(log_weights, values, False, num_chains)
    layout = Layout.of(values, batch_axes=1)
    log_weights, rows, _ = clean(log_weights, layout.to_rows(values))
    # The chains' choices have no derivative. Tilting the weights gives that of E[f]: Cov(f, ∇ log w).
    finite = finite_or(log_weights, 0)
    tilt = jnp.exp(finite - jax.lax.stop_gradient(finite))
    weights = tilt * bias_reduced_weights(key, log_weights, schedule)
    has_weight = weights.sum() > 0
    weights = safe_divide(weights, weights.sum())
    mean, deviations = weighted_mean(weights, rows)
    terms = weights * deviations
    stderr = with_rounding(Dependence.of(terms, num_chains).inflation * norm(terms), mean)
    assert plain.ess is not None
    stderr = jnp.where(has_weight, with_unseen(stderr, rows, plain.ess), jnp.inf)
    return dataclasses.replace(
        plain,
        value=layout.unravel(jnp.where(has_weight, mean, jnp.nan)),
        stderr=layout.unravel_errors(stderr),
        details={"weights": weights},
    )


@public
def br_snis(
    key: Array,
    log_weights: Any,
    values: PyTree,
    *,
    pool_size: int | None = None,
    burn_in: int | None = None,
    reordering: str = "cyclic",
    num_reorderings: int | None = None,
    chains: bool = False,
) -> Estimate:
    """The self-normalised estimate of E[f] with much less bias, from the same independent draws.

    The M draws are dealt into k pools. An i-SIR chain meets them in turn: it records the SNIS
    estimate of the pool joined by its state, then draws its next state from both in proportion
    to w. The records after the burn-in are averaged, over many orders of the pools. The result is
    Σ W f, for weights W that do not depend on f, and its squared error is Σ W² (f − Î)². The bias
    falls geometrically in the burn-in, where that of `snis` falls as 1/M.

    Args:
        key: A JAX random key.
        log_weights: log π − log q, shape `(M,)`.
        values: f at the draws: an array or a pytree, with the samples on axis 0.
        pool_size: The fresh draws in a pool, the paper's N − 1. If it does not divide M, the draws
            are spread evenly over ⌈M / pool_size⌉ pools. By default there are √(2M) pools, at most 32.
        burn_in: Pools that record nothing. By default all but the last, which leaves the least bias.
        reordering: "cyclic" takes all k cyclic orders of each random partition into pools, with
            4 chains each, in time M + k². "permutation" is the paper's: one chain for each shuffle.
        num_reorderings: The number of partitions (4 by default), or of shuffles (k by default).
        chains: Whether the draws come from MCMC, as for `snis`. The error then allows for their
            correlation, but the part of the bias that it causes remains.

    Returns:
        An `Estimate`, with W in `details["weights"]`. Its `log_z`, `ess`, `pareto_k` and `status`
        are those of `snis`.

    Examples:
        >>> import jax, isopt
        >>> x = 2 * jax.random.normal(jax.random.key(0), (10_000,))  # for the target N(1, 1)
        >>> result = isopt.br_snis(jax.random.key(1), x**2 / 8 - (x - 1) ** 2 / 2, x)
        >>> round(float(result.value), 1), round(float(result.details["weights"] @ x**2), 1)
        (1.0, 2.0)

    References:
        Cardoso, Samsonov, Thin, Moulines and Olsson (2022), BR-SNIS: bias reduced self-normalized
        importance sampling.
    """
    draws = as_weighted(log_weights, values, chains=chains)
    schedule = Schedule.of(draws.log_weights.size, pool_size, burn_in, reordering, num_reorderings)
    result = _br_snis(as_key(key), draws.log_weights, draws.values, schedule, draws.num_chains)
    return with_offset(result, draws.offset)._warn()
