"""Forward KL without the bias of self-normalisation, from an i-SIR chain that outlives each step."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from isopt._adaptation.adapt import Adaptation, History, as_optimizer, judge_batches
from isopt._adaptation.descend import descend
from isopt._adaptation.gradients import Batch
from isopt._core.checks import as_count, as_key
from isopt._core.control import compiled
from isopt._core.function import Function, stage_scalar
from isopt._core.pytrees import finite_or, safe_divide
from isopt._core.status import warn_unless_ok
from isopt._sampling.isir_step import transition
from isopt._sampling.pooled import MAX_POOL_SIZE
from isopt.proposals._base import Proposal
from isopt.proposals._foreign import as_given, as_proposal


def _is_brief(
    key: Array, target: Function, proposal: Proposal, optimizer: Any, steps: int, size: int
) -> bool:
    return steps * size * (100 * proposal.layout.size + target.program.work) < 1e8


@compiled("optimizer", "steps", "size", is_brief=_is_brief)
def _climb(
    key: Array,
    target: Function,
    proposal: Proposal,
    optimizer: optax.GradientTransformation,
    steps: int,
    size: int,
) -> Adaptation:
    target, proposal = jax.lax.stop_gradient((target, proposal))

    def loss(proposal: Proposal, key: Array, _: Array, last: tuple[Array, Batch]) -> tuple[Array, Any]:
        state, pool, log_weights = transition(key, last[0], target, proposal, size)
        # The score of a fresh draw has mean zero, so taking an equal share from each only removes noise.
        coefficients = pool.weights.at[1:].add(-pool.weights.sum() / (size + 1))
        value = (pool.weights * finite_or(log_weights, 0)).sum()
        batch = Batch(value, safe_divide(1, (pool.weights**2).sum()), pool.status)
        return -(coefficients * finite_or(proposal._log_density(pool.points), 0)).sum(), (state, batch)

    first_key, key = jax.random.split(key)
    start = proposal._draw(first_key, 1)[0][:, 0], Batch(jnp.zeros(()), jnp.zeros(()), jnp.int32(0))
    proposal, (_, batches), skipped = descend(
        key, proposal, loss, optimizer, steps, history=steps, previous=start
    )
    return Adaptation(
        proposal, History(batches.loss, batches.ess), judge_batches(batches, skipped, size), skipped
    )


def score_climbing(
    key: Array,
    log_density: Callable[..., Any],
    proposal: Any,
    *,
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int = 1000,
    pool_size: int = 64,
    args: tuple[Any, ...] = (),
) -> Adaptation:
    """Minimise the forward KL divergence from the target to a proposal, by Markovian score climbing.

    Each step moves one i-SIR chain, and follows Σ w̄ ∇ log q over its pool. As the chain's state
    passes from step to step, the gradient is unbiased at stationarity, however small the pool.
    `adapt(objective="forward_kl")` is biased in small batches, and settles on too narrow a proposal.

    Args:
        key: A JAX random key.
        log_density: The target at one point, as `log_density(x, *args)`. It needs no gradient.
        proposal: Where to start.
        optimizer: As in `isopt.adapt`. Its rate should fall toward zero.
        num_steps: The number of steps.
        pool_size: Fresh draws in each step.
        args: Further arguments of `log_density`.

    Returns:
        An `Adaptation`, whose `history.loss` estimates the divergence plus log Z.

    Examples:
        >>> import jax, isopt
        >>> start = isopt.proposals.normal(0.0, 3.0)
        >>> adapted = isopt.score_climbing(jax.random.key(0), lambda x: -2 * (x - 1) ** 2, start).proposal
        >>> round(float(adapted.loc), 1), round(float(adapted.scale), 1)
        (1.0, 0.5)

    References:
        Naesseth, Lindsten and Blei (2020), Markovian score climbing: variational inference with KL(p‖q).
    """
    steps = as_count("num_steps", num_steps, maximum=2**31 - 1)
    size, proposal = as_count("pool_size", pool_size, maximum=MAX_POOL_SIZE), as_proposal(proposal)
    target = stage_scalar(log_density, proposal.layout, args)
    optimizer = as_optimizer(optimizer, steps)
    result = _climb(as_key(key), target, proposal, optimizer, steps, size)
    warn_unless_ok(result.status)
    return dataclasses.replace(result, proposal=as_given(result.proposal))
