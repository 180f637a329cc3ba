"""Hamiltonian moves in the normal noise z behind a proposal, for the density N(z) · exp(β V(z)).

V is the log weight. A leapfrog step kicks the momentum by ½ε β ∇V, rotates (z, momentum) by the angle ε, and
kicks again. The rotation is exact for the normal, so a good proposal allows long steps in any dimension
(Shahbaba et al., 2014). Without a gradient it is the Crank–Nicolson move (Cotter et al., 2013).
"""

from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.control import compiled
from isopt._core.keys import subkey
from isopt._core.pytrees import finite_or, pytree, real_dtype, safe_divide, select
from isopt._core.scalars import Scalar
from isopt.proposals._base import Proposal, normal_quantile, open_uniform

_DIVERGENT = 100.0  # nats of error in the energy, which only an unstable step reaches


class Density(Protocol):
    """A pytree that maps rows to log densities."""

    @property
    def has_gradient(self) -> bool: ...

    def __call__(self, y: Array, /) -> Array: ...

    def value_and_gradient(self, y: Array, /) -> tuple[Array, Array]: ...


class Particles(NamedTuple):
    """Each field has the particles on its last axis."""

    noise: Array  # z
    points: Array  # where the proposal maps it
    tilt: Array  # V
    slope: Array  # ∇V

    @classmethod
    def unborn(cls, proposal: Proposal, count: int) -> Self:
        """Particles of no weight, for a fresh draw to replace."""
        assert proposal.unit_dim is not None
        noise = np.zeros((proposal.unit_dim, count), real_dtype())
        points = np.zeros((proposal.layout.size, count), real_dtype())
        return cls(*jax.device_put((noise, points, noise[0] - np.inf, noise)))


class Stride(NamedTuple):
    """How a move goes. With no steps it proposes a fresh draw."""

    step: Scalar  # ε
    num_steps: Scalar
    jitter: Scalar  # each particle's step lies within this share of ε


class Outcome(NamedTuple):
    """What one move of all particles showed."""

    acceptance: Scalar  # of the paths that ended inside the support, if they followed the gradient
    divergent: Scalar  # their share
    concordance: Scalar  # Kendall's τ between the starts and the ends, in the coordinate that moved least
    num_invalid: Scalar  # among fresh draws


@pytree
class Bridge:
    """A proposal and a target over the same points."""

    proposal: Proposal
    target: Density

    def at(self, z: Array) -> Particles:
        """The particles at z. Their tilt may be NaN."""
        if self.target.has_gradient:
            (points, log_q), pull = jax.vjp(self.proposal._from_normal, z)
            log_density, gradient = self.target.value_and_gradient(points)
            slope = finite_or(pull((gradient, -jnp.ones_like(log_q)))[0], 0)
        else:
            points, log_q = self.proposal._from_normal(z)
            log_density, slope = self.target(points), jnp.zeros_like(z)
        is_lost = ~(jnp.isfinite(points).all(0) & jnp.isfinite(log_q))
        return Particles(z, points, jnp.where(is_lost, -jnp.inf, log_density - log_q), slope)


def _concordance(before: Array, after: Array) -> Array:
    def order(points: Array) -> Array:
        first, second = jnp.split(points, 2, axis=1)  # relatives are neighbours, so the halves are strangers
        return jnp.sign(finite_or(first - second, 0))

    return (order(before) * order(after)).mean(1).max()


@compiled("brief", is_brief=lambda *_, brief: brief)
def move(
    key: Array, index: Scalar, bridge: Bridge, beta: Scalar, start: Particles, stride: Stride, *, brief: bool
) -> tuple[Particles, Outcome]:
    """One path and one Metropolis test for each particle. It takes max(num_steps, 1) evaluations of each."""
    size, count = start.noise.shape
    u = open_uniform(subkey(key, index), (size + 2, count))
    momentum = normal_quantile(u[2:])
    is_fresh = stride.num_steps == 0
    # A quarter turn with no kick swaps z for the momentum. Only then does a discrete choice change.
    step = stride.step * (1 + stride.jitter * (2 * u[0] - 1))
    is_choice = np.arange(size)[:, None] < size - len(start.points)
    cos = jnp.where(is_fresh, 0, jnp.where(is_choice, 1, jnp.cos(step)))
    sin = jnp.where(is_fresh, 1, jnp.where(is_choice, 0, jnp.sin(step)))
    kick = jnp.where(is_fresh, 0, 0.5 * beta * step)

    def leapfrog(_: Array, state: tuple[Particles, Array, Array]) -> tuple[Particles, Array, Array]:
        here, momentum, work = state
        kicked = momentum + kick * here.slope
        there = bridge.at(cos * here.noise + sin * kicked)
        turned = cos * kicked - sin * here.noise
        final = turned + kick * there.slope
        # Rotations keep |z|² + |momentum|². Summing what the kicks add avoids a difference of large numbers.
        work += 0.5 * kick * (here.slope * (momentum + kicked) + there.slope * (turned + final)).sum(0)
        return there, final, work

    first = start, momentum, jnp.zeros(count)
    end, _, work = jax.lax.fori_loop(0, jnp.maximum(stride.num_steps, 1), leapfrog, first)

    is_invalid = ~(end.tilt < jnp.inf)
    is_inside = jnp.isfinite(end.tilt)
    was_inside = start.tilt > -jnp.inf
    error = work - jnp.where(is_inside & was_inside, beta * (end.tilt - start.tilt), 0)
    is_accepted = (beta == 0) | (is_inside & (jnp.log(u[1]) < -error))
    is_divergent = was_inside & ~(error < _DIVERGENT) & bridge.target.has_gradient
    is_judged = is_inside | is_divergent | (not bridge.target.has_gradient)
    if (is_remote := bridge.proposal._is_remote(u[2:])) is not None:
        is_invalid &= ~is_remote
    outcome = Outcome(
        acceptance=safe_divide(is_accepted.sum(dtype=u.dtype), is_judged.sum(dtype=u.dtype)),
        divergent=is_divergent.mean(dtype=u.dtype),
        concordance=_concordance(start.points, end.points),
        num_invalid=(is_fresh & is_invalid).sum(dtype=u.dtype),
    )
    return select(is_accepted, end._replace(tilt=finite_or(end.tilt, -jnp.inf)), start), outcome
