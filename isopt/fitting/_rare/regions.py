"""What is known of an event's regions, each of which has a design point: its nearest to the origin."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.pytrees import matmul, real_dtype, safe_divide
from isopt.fitting._rare.problem import EventProblem
from isopt.fitting._stage import State
from isopt.proposals._patches import BLOCK

FAR = 1e3  # the distance given to an empty slot


class Places(NamedTuple):
    """A list of points, some of whose slots may be empty."""

    points: Array  # (count, dim)
    distances: Array  # β, from the origin

    @classmethod
    def empty(cls, count: int, dim: int) -> Self:
        return cls(np.zeros((count, dim), real_dtype()), np.full(count, FAR, real_dtype()))  # type: ignore[arg-type]

    @classmethod
    def of(cls, u: Array, is_used: Array) -> Self:
        """From points as columns."""
        return cls(jnp.where(is_used, u, 0).T, jnp.where(is_used, jnp.linalg.norm(u, axis=0), FAR))

    @property
    def is_used(self) -> Array:
        return self.distances < FAR

    @property
    def directions(self) -> Array:
        return safe_divide(self.points, self.distances[:, None])

    @property
    def log_masses(self) -> Array:
        """The first-order probability of each region: Φ(−β) ≈ exp(−β²/2) / (2 + 2.3 β)."""
        return -0.5 * self.distances**2 - jnp.log(2 + 2.3 * self.distances)

    def joined(self, *others: "Places") -> "Places":
        return Places(*map(jnp.concatenate, zip(self, *others, strict=True)))

    def part(self, index: slice | Array) -> "Places":
        return Places(self.points[index], self.distances[index])

    def nearest(self, count: int) -> "Places":
        return self.part(jax.lax.top_k(-self.distances.astype(jnp.float32), count)[1])

    def margin(self, u: Array) -> Array:
        """The first-order score of each column: how far it lies beyond the tangent plane of any point."""
        return (matmul(self.directions, u) - self.distances[:, None]).max(0)


class Regions(NamedTuple):
    """The note "regions" of a state."""

    design_points: Places
    surplus: Places  # design points for which there was no room, or no budget to look for their like
    strays: Places  # points in the event that no design point accounts for

    @classmethod
    def none(cls, problem: EventProblem, num_surplus: int = 64) -> Self:
        return cls(*(Places.empty(count, problem.dim) for count in (problem.max_regions, num_surplus, BLOCK)))

    @classmethod
    def known(cls, problem: EventProblem, state: State) -> Self:
        return state.notes["regions"] if "regions" in state.notes else cls.none(problem)
