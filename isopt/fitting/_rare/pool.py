"""The draws of the latest rounds, weighted by the balance heuristic, and the level that they support."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core import scalars
from isopt._core.control import lane_max
from isopt._core.pytrees import finite_or, real_dtype, safe_divide
from isopt.proposals._patches import Patches, Table, log_sum_of_terms


class Draws(NamedTuple):
    u: Array
    log_target: Array
    scores: Array


class Pool(NamedTuple):
    """Each round overwrites the oldest."""

    u: Array  # (dim, rounds · size)
    log_target: Array
    scores: Array  # −∞ in an empty slot
    sources: Array  # each round's proposal, as the rows of a `Table` whose weights sum to 1

    @classmethod
    def empty(cls, source: Table, num_rounds: int, size: int) -> Self:
        nothing = jnp.full(num_rounds * size, -jnp.inf, real_dtype())
        sources = jnp.zeros((num_rounds, *source.rows.shape))
        return cls(jnp.zeros((source.dim, num_rounds * size)), nothing, nothing, sources)

    def is_small(self, mixture: Table | Patches) -> bool:
        """Whether weighing by such mixtures takes only milliseconds, even if it is compiled in haste."""
        return bool(scalars.read(mixture).is_used.sum() * len(self.sources) * self.u.size < 600_000)

    def added(self, index: Array, source: Table, draws: Draws) -> "Pool":
        slot = jax.lax.rem(index, np.int32(len(self.sources)))
        source = source.with_logits(source.logits - jnp.log(jnp.exp(source.logits).sum()))

        def put(old: Array, new: Array, axis: int) -> Array:
            start = slot * new.shape[axis]
            return jax.lax.dynamic_update_slice_in_dim(old, new, start, axis, allow_negative_indices=False)

        return Pool(
            put(self.u, draws.u, 1),
            put(self.log_target, draws.log_target, 0),
            put(self.scores, draws.scores, 0),
            put(self.sources, source.rows[None], 0),
        )

    def log_weights(self, num_rounds: Array) -> Array:
        """log π / Σᵣ n qᵣ, over rounds of n draws. The weights in any set sum to an estimate of its mass."""

        def add_source(index: Array, log_sum: Array) -> Array:
            log_q = log_sum_of_terms(Table(self.sources[index], len(self.u)), self.u)
            return jnp.where(index < num_rounds, jnp.logaddexp(log_sum, log_q), log_sum)

        count = jnp.minimum(lane_max(num_rounds), len(self.sources))
        log_sum = jax.lax.fori_loop(0, count, add_source, jnp.full_like(self.scores, -jnp.inf))
        return self.log_target - log_sum - math.log(len(self.scores) // len(self.sources))


class Level(NamedTuple):
    score: Array
    log_mass: Array  # of the density above it
    ess: Array  # of the draws above it


def next_level(level: Array, scores: Array, log_weights: Array, wanted: float, max_fall: Array) -> Level:
    """The highest level, up to 0, with `wanted` effective draws above it, but one that halves the mass.

    Beyond that halving, the log mass falls by at most `max_fall`. Candidates are scores that were seen,
    so a plateau is passed whole or not at all.
    """
    ranks = np.geomspace(3, len(scores), 31).astype(np.int32) - 1
    candidates = jnp.append(level, jnp.clip(jnp.sort(scores)[len(scores) - 1 - ranks], level, 0))
    above = jnp.where(scores >= candidates[:, None], log_weights, -jnp.inf)
    top = finite_or(above.max(1), 0)
    weights = jnp.exp(above - top[:, None])
    total = weights.sum(1)
    log_masses = top + jnp.log(total)
    sizes = safe_divide(total**2, (weights**2).sum(1))

    fall = log_masses[0] - log_masses
    has_many = np.append(False, ranks >= 2 * wanted)  # of draws, whose weights can be tempered
    is_supported = ((sizes >= wanted) | has_many) & ~(fall > max_fall)
    # After the first, candidates fall with their index.
    index = np.arange(len(candidates), dtype=np.int32)
    highest_supported = jnp.where(is_supported & (index > 0), index, len(index) - 1).min()
    lowest_halving = jnp.where(fall > math.log(2), index, 1).max()
    chosen = jnp.minimum(highest_supported, lowest_halving)
    return Level(*jnp.stack([candidates, log_masses, sizes])[:, chosen])
