"""The predictive density of one left-out observation, by Pareto-smoothed importance sampling."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isopt._weights.correlation import correlation_time, degrees_of_freedom
from isopt._weights.estimators import norm
from isopt._weights.psis import largest_weights, smooth_tail
from isopt._weights.replicates import replicate_error
from isopt._weights.tails import MIN_ESS, carries_mass

ROWS = 16  # of terms, that a kernel takes at once


@dataclasses.dataclass(frozen=True)
class Grouping:
    """How draws that lie end to end depend on each other. With neither field, they are independent."""

    num_chains: int | None = None
    replicates: int | None = None  # independent, adjacent blocks

    def time(self, terms: Array) -> Array:
        """The correlation time of `(..., draw)` terms."""
        if self.num_chains is None:
            return jnp.ones(terms.shape[:-1])
        return correlation_time(terms.reshape(*terms.shape[:-1], self.num_chains, -1))

    def error(self, terms: Array) -> tuple[Array, Array]:
        """The standard error of a sum of centred `(..., draw)` terms, and its degrees of freedom."""
        if self.replicates is None:
            time = self.time(terms)
            return norm(terms) * jnp.sqrt(time), degrees_of_freedom(terms.shape[-1], time)
        padding = [(0, 0)] * (terms.ndim - 1) + [(0, -terms.shape[-1] % self.replicates)]
        sums = jnp.pad(terms, padding).reshape(*terms.shape[:-1], self.replicates, -1).sum(-1)
        return replicate_error(sums), jnp.full(terms.shape[:-1], self.replicates - 1.0)


def reliable_k(num_draws: int) -> float:
    """The Pareto k up to which a smoothed estimate from so many draws can be trusted."""
    return min(1 - 1 / math.log10(num_draws), 0.7)


def tail_for(num_draws: int, time: ArrayLike) -> Array:
    """⌈min(S/5, 3√(S/r))⌉, where the relative efficiency r is 1 / time."""
    return jnp.minimum(jnp.ceil(3 * jnp.sqrt(num_draws * time)), math.ceil(num_draws / 5)).astype(int)


class Fold(NamedTuple):
    elpd: Array
    mcse: Array
    pareto_k: Array
    is_unreliable: Array
    fitted: Array  # the log predictive density with the observation left in
    influence: Array  # each draw's part in the error of `elpd`


def smoothed_fold(
    log_ratios: Array, log_likelihood: Array, tail: ArrayLike, max_tail: int, grouping: Grouping
) -> Fold:
    """elpd = log Σ w̄ p, from the ratios of the fold's posterior to the draws' density, and log p.

    The largest `tail` ratios are smoothed. `max_tail` bounds that number, and fixes the shapes.
    """
    top, reference, where = largest_weights(log_ratios, max_tail + 1)
    smoothed, k, status = smooth_tail(log_ratios, jnp.maximum(top, top[tail]), reference, where)
    log_weights = jax.nn.log_softmax(smoothed)
    log_terms = log_weights + log_likelihood
    elpd = jax.nn.logsumexp(log_terms)
    weights = jnp.exp(log_weights)
    influence = jnp.exp(log_terms - elpd) - weights
    is_heavy = carries_mass(top) & (k > reliable_k(weights.size))
    is_sparse = 1 / (weights**2).sum() < min(MIN_ESS, 0.45 * weights.size)
    is_invalid = (status != 0) | ~jnp.isfinite(elpd)
    return Fold(
        elpd=jnp.where(is_invalid, jnp.nan, elpd),
        mcse=grouping.error(influence)[0],
        pareto_k=k,
        is_unreliable=is_heavy | is_sparse | is_invalid,
        fitted=jax.nn.logsumexp(jax.nn.log_softmax(log_ratios + log_likelihood) + log_likelihood),
        influence=influence,
    )
