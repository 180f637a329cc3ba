"""An i-SIR chain, one step at a time. Its state is just a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.checks import as_count, as_key
from isopt._core.control import compiled
from isopt._core.entry import public
from isopt._core.function import Function, stage_scalar
from isopt._core.logs import log_ratio
from isopt._core.pytrees import PyTree, finite_or
from isopt._core.status import warn_unless_ok
from isopt._sampling.pooled import MAX_POOL_SIZE
from isopt._weights.estimators import weight_status
from isopt._weights.pools import normalise_pools
from isopt.proposals._base import Proposal
from isopt.proposals._foreign import as_proposal


class Pool(NamedTuple):
    """What one step of i-SIR saw. Σ weights · f(points) is its recycled estimate of E[f].

    Attributes:
        points: The old state, then the fresh draws, on axis 0 of every leaf.
        weights: Their normalised weights. All are zero if none has weight.
        moved: Whether the new state is a fresh draw.
        status: An `isopt.Status` code: whether a weight was not finite, or all were zero.
    """

    points: PyTree
    weights: Array
    moved: Array
    status: Array


def transition(
    key: Array, state: Array | None, target: Function, proposal: Proposal, size: int
) -> tuple[Array, Pool, Array]:
    """The next state, the pool with its points as rows, and their log weights."""
    state, target, proposal = jax.lax.stop_gradient((state, target, proposal))
    draw_key, pick_key = jax.random.split(key)
    x, log_q = proposal._draw(draw_key, size)
    if state is not None:  # weighed afresh: the target or the proposal may have changed since
        x, log_q = jnp.hstack([state[:, None], x]), jnp.append(proposal._log_density(state[:, None]), log_q)
    log_weights = jnp.where((jnp.abs(x) == jnp.inf).any(0), -jnp.inf, log_ratio(target(x), log_q))
    status, log_weights = weight_status(log_weights), finite_or(log_weights, -jnp.inf)
    weights = normalise_pools(log_weights)[1]
    pick = jax.random.categorical(pick_key, jnp.log(weights), mode="high")
    return x[:, pick], Pool(x, weights, pick > 0, status), log_weights


@compiled("size")
def _step(
    key: Array, state: Array | None, target: Function, proposal: Proposal, size: int
) -> tuple[PyTree, Pool]:
    state, pool, _ = transition(key, state, target, proposal, size)
    return proposal.layout.unravel(state), pool._replace(points=proposal.layout.unravel(pool.points))


def _checked_step(
    key: Array, state: Any, log_density: Callable[..., Any], proposal: Proposal, pool_size: int, args: Any
) -> tuple[PyTree, Pool]:
    size = as_count("pool_size", pool_size, maximum=MAX_POOL_SIZE)
    target = stage_scalar(log_density, proposal.layout, args)
    state, pool = _step(as_key(key), state, target, proposal, size)
    warn_unless_ok(pool.status)
    return state, pool


@public
def isir_init(
    key: Array,
    log_density: Callable[..., Any],
    proposal: Any,
    *,
    pool_size: int,
    args: tuple[Any, ...] = (),
) -> PyTree:
    """A first state for `isir_step`: one of `pool_size` draws, picked in proportion to w = π/q.

    A state is a point, so any other point serves as well. The arguments are those of `isopt.isir`.

    Examples:
        >>> import jax, isopt
        >>> proposal = isopt.proposals.normal([0.0, 0.0])
        >>> isopt.isir_init(jax.random.key(0), lambda x: -x @ x, proposal, pool_size=8).shape
        (2,)

    References:
        Rubin (1987), comment on The calculation of posterior distributions by data augmentation.
    """
    return _checked_step(key, None, log_density, as_proposal(proposal), pool_size, args)[0]


@public
def isir_step(
    key: Array,
    state: PyTree,
    log_density: Callable[..., Any],
    proposal: Any,
    *,
    pool_size: int,
    args: tuple[Any, ...] = (),
) -> tuple[PyTree, Pool]:
    """One step of i-SIR: join the state with fresh draws, and pick among them in proportion to w = π/q.

    The state is weighed again at every step, so the proposal and `args` may change between steps,
    as they do inside an optimiser. Nothing returned carries a derivative: the gradient of
    Σ weights · g(points; θ) estimates E[∇g]. The other arguments are those of `isopt.isir`.

    Returns:
        The new state, and a record with the fields `points` (the old state, then the fresh draws),
        `weights` (normalised), `moved` and `status`.

    Examples:
        >>> import jax, isopt
        >>> proposal, key = isopt.proposals.normal(0.0, 2.0), jax.random.key(0)
        >>> state, pool = isopt.isir_step(key, 0.0, lambda x: -0.5 * (x - 1) ** 2, proposal, pool_size=10_000)
        >>> round(float(pool.weights @ pool.points), 1)
        1.0

    References:
        Andrieu, Lee and Vihola (2018), Uniform ergodicity of the iterated conditional SMC and
        geometric ergodicity of particle Gibbs samplers.
    """
    proposal = as_proposal(proposal)
    return _checked_step(key, proposal.layout.ravel(state, "state"), log_density, proposal, pool_size, args)
