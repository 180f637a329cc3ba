"""Pools of draws, reduced to what a chain needs from each: its total weight, and draws from it."""

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.pytrees import finite_or, safe_divide
from isopt._weights.resample import locate


def normalise_pools(log_weights: Array, axis: int = -1) -> tuple[Array, Array]:
    """The log of each pool's total weight, and the weights as shares of it. A pool may be all zero."""
    # Each pool has its own reference: one that is 1,000 nats below another still counts on its turn.
    reference = finite_or(log_weights.max(axis, keepdims=True), 0)
    weights = jnp.exp(log_weights - reference)
    totals = weights.sum(axis, keepdims=True)
    return (reference + jnp.log(totals)).squeeze(axis), safe_divide(weights, totals)


def pick_candidates(shares: Array, uniforms: Array) -> Array:
    """For each row of shares, the index that each of its uniform numbers picks."""
    return jax.vmap(locate)(shares, uniforms, jnp.zeros_like(uniforms))


def split_weight(log_state: Array, log_pool: Array) -> tuple[Array, Array]:
    """The shares that a chain's state and a fresh pool have in their joint weight; 0 where they have none."""
    gap = jnp.where(log_pool == -jnp.inf, -jnp.inf, log_pool - log_state)
    return jnp.where(log_state == -jnp.inf, 0, jax.nn.sigmoid(-gap)), jax.nn.sigmoid(gap)
