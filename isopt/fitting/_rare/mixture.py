"""Fit a mixture to weighted points by EM, with its size chosen on held-out points."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.control import lane_max
from isopt._core.keys import murmur
from isopt._core.pytrees import matmul, real_dtype, safe_divide, select
from isopt._weights.tempered import effective_size
from isopt.fitting._em import assign, responsibilities
from isopt.fitting._rare.shapes import fit_shapes
from isopt.proposals._mixture import UNUSED
from isopt.proposals._patches import BLOCK, MAX_FULL_DIM, Patches, Table, fold_blocks, log_sum_of_terms


class Fit(NamedTuple):
    mixture: Table
    log_q: Array  # at every point


@dataclasses.dataclass(frozen=True)
class MixtureSelection:
    """Choose among the current mixture, EM from it, half-spaces, EM from fresh seeds, and one component.

    Attributes:
        held_out: The share of the points that judge, and are not fitted to.
        steps_from_current: Of EM. Few, as each round goes on from the last.
        steps_from_seeds: Of EM.
        growth: The seeds number this many times the current components, and at least twice that.
        max_seeds: Beyond it, design points find regions sooner.
        seed_width: So narrow that each point goes to its nearest seed.
        price: The gain in mean log density, in nats, for which the components may grow by a factor e.
        min_ess: A component that claims fewer effective points is dropped, unless it holds much of the mass.
        forgiven: In judging, a weight counts as at most this many times the mean, since defences bound it.
    """

    held_out: float = 0.25
    steps_from_current: int = 3
    steps_from_seeds: int = 5
    growth: int = 3
    max_seeds: int = 64
    seed_width: float = 0.1
    price: float = 0.03
    min_ess: float = 2.5
    forgiven: float = 100.0

    def refit(
        self, current: Table, half_spaces: Table, directions: Array, u: Array, weights: Array, log_p: Array
    ) -> tuple[Fit, Array]:
        """The best mixture, and its gain over the current one in mean log density at the held-out points.

        Args:
            current: The last fit.
            half_spaces: As in `FirstOrder`.
            directions: Those of the design points, as rows.
            u: The points, as columns.
            weights: Theirs.
            log_p: The normalised log density that the weighted points follow.
        """
        # A point is held out for as long as it keeps its place, in a pattern unrelated to Sobol's.
        is_held = np.random.default_rng(0).permutation(len(weights)) < self.held_out * len(weights)
        parts = jnp.where(np.stack([is_held, ~is_held]), weights, 0)
        test, train = safe_divide(parts, parts.sum(1, keepdims=True))
        seeds = self._seeds(u, train, current)
        single = Table.of(Patches.standard(len(u), len(current.rows)))
        starts = jnp.stack([current.rows, current.rows, half_spaces.rows, seeds.rows, single.rows])
        steps = np.array([0, self.steps_from_current, 0, self.steps_from_seeds, 1], np.int32)
        log_floor = log_p - math.log(self.forgiven)

        def consider(
            leader: tuple[Fit, Array], rival: tuple[Array, Array, Array]
        ) -> tuple[tuple[Fit, Array], None]:
            best, total_gain = leader
            is_first, start, num_steps = rival
            new = self._em(Table(start, current.dim), num_steps, u, train, directions)
            gains = jnp.logaddexp(new.log_q, log_floor) - jnp.logaddexp(best.log_q, log_floor)
            gains = jnp.where(test > 0, gains, 0)
            gain = (test * gains).sum()
            noise = jnp.linalg.norm(test * (gains - gain))
            # A larger rival must be clearly better. Any other wins unless it is clearly worse.
            growth = jnp.log(new.mixture.is_used.sum() / best.mixture.is_used.sum())
            margin = jnp.where(growth > 0, 0.01 + 0.7 * noise, -0.5 * noise) + self.price * growth
            challenger = new, jnp.where(is_first, 0, total_gain + gain)
            return select(is_first | (gain > margin), challenger, leader), None

        nobody = Fit(current, jnp.zeros_like(weights)), jnp.zeros(())
        rivals = jnp.arange(len(steps)) == 0, starts, jnp.asarray(steps)
        best, gain = jax.lax.scan(consider, nobody, rivals)[0]
        return best._replace(mixture=best.mixture.packed()), gain

    def _em(self, start: Table, num_steps: Array, u: Array, weights: Array, directions: Array) -> Fit:
        def step(index: Array, fit: Fit) -> Fit:
            """Step 0 only evaluates the start, so that the density is compiled once."""
            mixture = jax.lax.cond(
                index > 0, lambda: self._m_step(fit, u, weights, directions), lambda: fit.mixture
            )
            return Fit(mixture, log_sum_of_terms(mixture, u))

        return jax.lax.fori_loop(0, lane_max(num_steps + 1), step, Fit(start, jnp.zeros_like(weights)))

    def _m_step(self, fit: Fit, u: Array, weights: Array, directions: Array) -> Table:
        unused = Table.of(Patches.centred(len(u), np.ones(BLOCK), UNUSED)).rows

        def update(rows: Array, block: Patches, start: Array) -> Array:
            masses, claims = assign(responsibilities(block.log_terms(u), fit.log_q), weights)
            ess = 1 / jnp.clip((claims**2).sum(1), 1e-6, 1)
            shapes = fit_shapes(block, u, claims, ess[:, None], directions)
            new = Table.of(dataclasses.replace(shapes, logits=jnp.log(masses))).rows
            is_supported = (masses > 1e-5) & ((ess > self.min_ess) | (masses > 0.1))
            is_kept = block.is_used & is_supported & jnp.isfinite(new).all(1)
            new = jnp.where(is_kept[:, None], new, unused)
            return jax.lax.dynamic_update_slice_in_dim(rows, new, start, 0, allow_negative_indices=False)

        updated = Table(fold_blocks(fit.mixture, update, fit.mixture.rows), len(u))
        return select(updated.is_used.any(), updated, fit.mixture)

    def _seeds(self, u: Array, weights: Array, current: Table) -> Table:
        dim = len(u)
        capacity = len(current.rows)
        size = current.is_used.sum()
        affordable = effective_size(weights) / min(3 + 2 * dim, 12)
        count = jnp.minimum(self.growth * jnp.maximum(size, 2), affordable)
        if dim > MAX_FULL_DIM:  # distances there are mostly noise
            u, rank = _principal_part(u, weights)
            count = jnp.minimum(jnp.maximum(count, 2), jnp.maximum(2 * rank, size + 1))
        count = count.clip(1, min(capacity, self.max_seeds)).astype(jnp.int32)
        logits = jnp.where(np.arange(capacity) < count, 0, UNUSED).astype(u.dtype)
        narrow = Patches.centred(dim, np.full(capacity, self.seed_width), 0.0)
        return Table.of(
            dataclasses.replace(narrow, loc=_k_means_seeds(u, weights, count, capacity), logits=logits)
        )


def _principal_part(u: Array, weights: Array) -> tuple[Array, Array]:
    """The points without the directions in which they vary no more than by chance, and how many are left."""
    dim = len(u)
    mean = matmul(u, weights)[:, None]
    offsets = u - mean

    def subspace_iteration(_: Array, basis: Array) -> Array:
        return jnp.linalg.qr(matmul(offsets, (matmul(basis.T, offsets) * weights).T))[0]

    start = np.random.default_rng(0).standard_normal((dim, BLOCK)).astype(u.dtype)
    basis = jax.lax.fori_loop(0, 8, subspace_iteration, start)
    along = matmul(basis.T, offsets)
    # The edge of the Marchenko–Pastur law: noise alone has no eigenvalue above σ² (1 + √(dim/n))².
    edge = matmul((offsets**2).mean(0), weights) * (1 + jnp.sqrt(dim * (weights**2).sum())) ** 2
    is_real = (matmul(along**2, weights) > 1.1 * edge) | (np.arange(BLOCK) == 0)
    return mean + matmul(basis * is_real, along), is_real.sum()


def _k_means_seeds(u: Array, weights: Array, count: Array, capacity: int) -> Array:
    """k-means++, with a chance in proportion to √w · distance², so that light regions get a seed too."""
    index = np.arange(len(weights), dtype=np.uint32)

    def pick(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        seeds, squares = state
        bits = murmur(index + murmur(number.astype(jnp.uint32) + 1))
        uniform = ((bits >> 9).astype(u.dtype) + 0.5) * 2.0**-23
        seed = u[:, (jnp.sqrt(weights) * squares / -jnp.log(uniform)).argmax()]  # a race of exponentials
        return seeds.at[number].set(seed), jnp.minimum(squares, ((u - seed[:, None]) ** 2).sum(0))

    start = jnp.zeros((capacity, len(u))), jnp.full(len(weights), 1e6, real_dtype())
    return jax.lax.fori_loop(0, count, pick, start)[0]
