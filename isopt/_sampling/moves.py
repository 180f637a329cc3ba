"""Markov moves for a population of particles, in coordinates that the population whitens."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isopt._core.invalid import excused
from isopt._core.pytrees import finite_or, real_dtype, select
from isopt._core.tracing import Traced, trace
from isopt._sampling.user_kernel import SamplerFactory, step_once
from isopt.proposals._affine import Affine
from isopt.proposals._base import normal_quantile, open_uniform
from isopt.proposals._moments import bulk_frame

# A pytree that maps rows to a base log density and a tilt. At β the log density is base + β · tilt.
Path = Callable[[Array], tuple[Array, Array]]
# From `trace_kernel`: `(key, path, β, frame, whitened point) -> (next point, evaluations)`.
Kernel = Traced

_ACCEPTANCE = 0.3
_TRAVEL = 1.2  # mean squared distance moved, in units of that between independent draws
_NEGLIGIBLE = 20.0  # nats below the base density of every particle


class Swarm(NamedTuple):
    points: Array
    base: Array
    tilt: Array

    def log_density(self, beta: ArrayLike) -> Array:
        return self.base + jnp.where(jnp.greater(beta, 0), beta * self.tilt, 0)


class Effort(NamedTuple):
    """What the moves have learnt and used."""

    step: Array
    spent: Array
    num_invalid: Array


class _Walk(NamedTuple):
    swarm: Swarm
    whitened: Array
    effort: Effort
    steps: Array
    travel: Array


def evaluate(path: Path, points: Array, floor: ArrayLike = -jnp.inf) -> tuple[Swarm, Array]:
    """The particles at some points, and how many were invalid. Those get density zero.

    An invalid tilt is forgiven where the base is below `floor`: far out, many likelihoods overflow.
    """
    base, tilt = path(points)
    is_point = jnp.isfinite(points).all(0)
    invalid = is_point & ~((base < jnp.inf) & (excused(tilt, base <= floor) < jnp.inf))
    base = jnp.where(is_point, finite_or(base, -jnp.inf), -jnp.inf)
    tilt = jnp.where(base > -jnp.inf, finite_or(tilt, -jnp.inf), -jnp.inf)
    return Swarm(points, base, tilt), invalid.sum(dtype=real_dtype())


def first_swarm(path: Path, points: Array) -> tuple[Swarm, Effort]:
    """The particles at draws from the base, and the effort so far."""
    swarm, invalid = evaluate(path, points)
    return swarm, Effort(jnp.ones((), real_dtype()), jnp.asarray(points.shape[1], real_dtype()), invalid)


def crank_nicolson(z: Array, step: Array, noise: Array) -> Array:
    """z′ = √(1 − s²) z + s ξ, which is reversible for the normal law of ξ (Cotter et al., 2013)."""
    return jnp.sqrt(1 - step**2) * z + step * noise


def _student_step(key: Array, z: Array, step: Array) -> tuple[Array, Array]:
    """A proposal that is reversible for a Student-t, and the log uniform that a gain in density must beat.

    It is a random walk at small steps, and an independent draw at a step of 1. Each particle gets a
    step of its own, since one size does not suit both the neck and the mouth of a funnel.
    """
    dim, count = z.shape
    df = 4 + dim % 2  # an even df + dim makes χ² a sum of exponentials
    u = open_uniform(key, (2 + dim + (df + dim) // 2, count))
    size = jnp.minimum(step * jnp.exp(-2.5 * u[0]), 1)
    before = df + (z**2).sum(0)
    scale = jnp.sqrt(before / (-2 * jnp.log(u[2 + dim :]).sum(0)))
    moved = crank_nicolson(z, size, scale * normal_quantile(u[2 : 2 + dim]))
    return moved, jnp.log(u[1]) - (df + dim) / 2 * jnp.log((df + (moved**2).sum(0)) / before)


def trace_kernel(factory: SamplerFactory, path: Path, dim: int) -> Kernel:
    """A user's kernel as it is now, with the data that it reads as leaves."""

    def advance(key: Array, path: Path, beta: Array, frame: Affine, position: Array) -> tuple[Array, Array]:
        def log_density(position: Array) -> Array:
            return evaluate(path, frame.forward(position[:, None]))[0].log_density(beta)[0]

        return step_once(key, factory, log_density, position)

    def numbers(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, real_dtype())

    key = jax.eval_shape(jax.random.key, 0)
    frame = jax.eval_shape(bulk_frame, numbers(dim, 2 * dim + 2))
    return trace(advance, key, path, numbers(), frame, numbers(dim))


def _kernel_step(
    key: Array, kernel: Kernel, path: Path, beta: ArrayLike, frames: Affine, z: Array
) -> tuple[Array, Array]:
    """One step of a user's kernel for each particle, and the evaluations that it reports."""

    def advance(key: Array, frame: Affine, position: Array) -> tuple[Array, Array]:
        return kernel(key, path, beta, frame, position)

    over_particles = jax.vmap(advance, in_axes=(0, None, 1), out_axes=(1, 0))
    over_halves = jax.vmap(over_particles, in_axes=(0, 0, 1), out_axes=(1, 0))
    keys = jax.random.split(key, (2, z.shape[1] // 2))
    moved, costs = over_halves(keys, frames, z.reshape(len(z), 2, -1))
    return moved.reshape(z.shape), costs.sum()


def move(
    key: Array,
    path: Path,
    beta: ArrayLike,
    swarm: Swarm,
    effort: Effort,
    max_steps: ArrayLike,
    kernel: Kernel | None = None,
) -> tuple[Swarm, Effort]:
    """Step until the particles have travelled about as far as independent draws lie apart.

    Each half of the population is whitened by the other. A particle that shaped its own proposal
    would bias log Z by an amount that grows with the square of the dimension.
    """
    dim, count = swarm.points.shape
    frames = jax.vmap(bulk_frame, 1)(swarm.points.reshape(dim, 2, -1)[:, ::-1])
    floor = jnp.where(swarm.base > -jnp.inf, swarm.base, jnp.inf).min() - _NEGLIGIBLE

    def by_halves(method: Callable[[Affine, Array], Array], rows: Array) -> Array:
        return jax.vmap(method, (0, 1), 1)(frames, rows.reshape(dim, 2, -1)).reshape(dim, count)

    def step(walk: _Walk) -> _Walk:
        swarm, z, effort, steps, travel = walk
        step_key = jax.random.fold_in(key, steps)
        if kernel is None:
            moved, log_threshold = _student_step(step_key, z, effort.step)
            cost = jnp.zeros(())
        else:
            moved, cost = _kernel_step(step_key, kernel, path, beta, frames, z)
            log_threshold = jnp.array(-jnp.inf)  # the kernel has accepted or rejected already
        new, invalid = evaluate(path, by_halves(Affine.forward, moved), floor)
        # Differences first, so that a large constant in either part rounds nothing away.
        gain = new.base - swarm.base + jnp.where(jnp.greater(beta, 0), beta * (new.tilt - swarm.tilt), 0)
        accepted = gain > log_threshold
        # Independent standard normals lie a squared distance of 2 apart. The cap mutes heavy tails.
        jumps = jnp.where(accepted, jnp.minimum(((moved - z) ** 2).mean(0) / 2, 4), 0)
        # Robbins–Monro on the log step size, toward the wanted acceptance rate.
        size = jnp.clip(effort.step * jnp.exp(2 * (accepted.mean(dtype=z.dtype) - _ACCEPTANCE)), 1e-5, 12)
        effort = Effort(size, effort.spent + count + cost, effort.num_invalid + invalid)
        swarm, z = select(accepted, (new, moved), (swarm, z))
        return _Walk(swarm, z, effort, steps + 1, travel + jumps.mean())

    start = _Walk(swarm, by_halves(Affine.inverse, swarm.points), effort, jnp.int32(0), jnp.zeros(()))
    end = jax.lax.while_loop(lambda walk: (walk.steps < max_steps) & (walk.travel < _TRAVEL), step, start)
    return end.swarm, end.effort
