"""Forward KL without the bias of self-normalisation, from an i-SIR chain that outlives each step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from isopt._adaptation.adapt import Adaptation, History, as_optimizer, is_default, judge_batches
from isopt._adaptation.descend import descend
from isopt._adaptation.gradients import Batch
from isopt._core.afresh import run_afresh
from isopt._core.checks import as_count, as_key
from isopt._core.control import compiled
from isopt._core.entry import public
from isopt._core.function import Function, stage_scalar
from isopt._core.pytrees import PyTree, finite_or, safe_divide
from isopt._core.status import warn_unless_ok
from isopt._sampling.isir_step import transition
from isopt._sampling.pooled import MAX_POOL_SIZE
from isopt.proposals._base import Proposal, ProposalLike
from isopt.proposals._foreign import as_given, as_proposal, with_parameters


class _Record(NamedTuple):
    state: Array  # of the chain
    batch: Batch


def _score_climbing(
    optimizer: optax.GradientTransformation,
    steps: int,
    size: int,
    key: Array,
    target: Function,
    proposal: Proposal,
) -> Adaptation:
    target, proposal = jax.lax.stop_gradient((target, proposal))

    def loss(given: PyTree, key: Array, step: Array, last: _Record) -> tuple[Array, _Record]:
        current = with_parameters(proposal, given)
        state, pool, log_weights = transition(key, last.state, target, current, size)
        # The score of a fresh draw has mean zero, so taking an equal share from each only removes noise.
        coefficients = pool.weights.at[1:].add(-pool.weights.sum() / (size + 1))
        carrier = -(coefficients * finite_or(current._log_density(pool.points), 0)).sum()
        # Optimisers that read the loss expect its least value to be 0, so theirs leaves out log Z.
        divergence = xlogy(pool.weights, (size + 1) * pool.weights).sum()
        batch = Batch(
            loss=(pool.weights * finite_or(log_weights, 0)).sum(),
            ess=safe_divide(1, (pool.weights**2).sum()),
            status=pool.status,
        )
        return divergence + (carrier - jax.lax.stop_gradient(carrier)), _Record(state, batch)

    first_key, key = jax.random.split(key)
    start = _Record(proposal._draw(first_key, 1)[0][:, 0], Batch(jnp.zeros(()), jnp.zeros(()), jnp.int32(0)))
    adapted, (_, batches), skipped = descend(
        key,
        as_given(proposal),
        loss,
        optimizer,
        steps,
        history=steps,
        previous=start,
        is_empty=lambda record: record.batch.is_empty(),
    )
    status = judge_batches(batches, skipped, size)
    return Adaptation(with_parameters(proposal, adapted), History(batches.loss, batches.ess), status, skipped)


def _is_brief(
    optimizer: object, steps: int, size: int, key: Array, target: Function, proposal: Proposal
) -> bool:
    return steps * size * (100 * proposal.layout.size + target.program.work) < 1e8


_by_default = compiled("optimizer", "steps", "size", is_brief=_is_brief)(_score_climbing)


@public
def score_climbing(
    key: Array,
    log_density: Callable[..., ArrayLike],
    proposal: ProposalLike,
    *,
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int = 1000,
    pool_size: int = 64,
    args: tuple[PyTree, ...] = (),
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
    size = as_count("pool_size", pool_size, maximum=MAX_POOL_SIZE)
    proposal = as_proposal(proposal)
    target = stage_scalar(log_density, proposal.layout, args)
    optimizer = as_optimizer(optimizer, steps)
    inputs = as_key(key), target, proposal
    if is_default(optimizer, steps):
        result = _by_default(optimizer, steps, size, *inputs)
    else:
        result = run_afresh(functools.partial(_score_climbing, optimizer, steps, size), *inputs)
    warn_unless_ok(result.status)
    return dataclasses.replace(result, proposal=as_given(result.proposal))
