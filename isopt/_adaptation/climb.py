"""Climb to the modes of a density from many starts at once, by L-BFGS.

Backtracking is folded into the one loop body, so the density is traced and compiled once.
Arrays have the starts on their last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isopt._adaptation.target import Target, apply
from isopt._core.control import compiled
from isopt._core.pytrees import epsilon, select
from isopt._sampling.sobol import mix

_MEMORY = 8
_PATIENCE = 20  # iterations after which a few slow starts no longer hold up the rest


class Peaks(NamedTuple):
    points: Array
    values: Array
    scales: Array  # a guess at the width in each direction of the frame
    converged: Array


class _Curvature(NamedTuple):
    """Recent steps s and falls in slope y, newest first and scaled to s·y = 1, and a diagonal guess."""

    steps: Array
    falls: Array
    step_squares: Array
    fall_squares: Array
    diagonal: Array

    def updated(self, step: Array, fall: Array) -> "_Curvature":
        product = (step * fall).sum(0)
        step, fall = (vector * jax.lax.rsqrt(product) for vector in (step, fall))
        step_squares, fall_squares = 0.8 * self.step_squares + step**2, 0.8 * self.fall_squares + fall**2
        # For independent coordinates this ratio is the variance, however unequal their scales.
        floor = 1e-12 * step_squares.mean(0), 1e-12 * fall_squares.mean(0)
        shape = jnp.sqrt(step_squares + floor[0]) * jax.lax.rsqrt(fall_squares + floor[1])
        diagonal = shape / (shape * fall**2).sum(0)
        steps, falls = (
            jnp.concatenate([new[None], old[:-1]]) for new, old in ((step, self.steps), (fall, self.falls))
        )
        curved = _Curvature(steps, falls, step_squares, fall_squares, diagonal)
        # Where the density is straight or convex, reach further.
        straight = self._replace(diagonal=jnp.minimum(4 * self.diagonal, 1e30))
        return select((product > 0) & jnp.isfinite(diagonal).all(0) & (diagonal > 0).all(0), curved, straight)

    def direction(self, slope: Array) -> Array:
        def peel(vector: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            amount = (pair[0] * vector).sum(0)
            return vector - amount * pair[1], amount

        def restore(vector: Array, item: tuple[Array, Array, Array]) -> tuple[Array, None]:
            return vector + (item[2] - (item[1] * vector).sum(0)) * item[0], None

        vector, amounts = jax.lax.scan(peel, slope, (self.steps, self.falls))
        return jax.lax.scan(restore, self.diagonal * vector, (self.steps, self.falls, amounts), reverse=True)[
            0
        ]


class _State(NamedTuple):
    iteration: Array
    points: Array
    values: Array
    slopes: Array
    step: Array  # the next to try, in the frame
    curvature: _Curvature
    calm: Array  # iterations in a row that promised no gain


def _length(vector: Array) -> Array:
    return jnp.abs(vector).max(0)


@compiled(is_brief=lambda target, *_: target.is_cheap)
def climb(
    target: Target, starts: Array, frame: Array, seed: Array, max_iterations: Array
) -> tuple[Peaks, Array]:
    """The peaks that the starts reach, and the iterations taken. `frame` preconditions the steps."""
    dim, count = starts.shape

    def iterate(state: _State) -> _State:
        is_lost = state.values == -jnp.inf
        trial = state.points + apply(frame, state.step)
        reach = 0.03 * jnp.minimum(jnp.sqrt(state.curvature.diagonal), 1e3)
        values, slopes = target.value_and_slope(trial, frame, reach)
        values = jnp.where(jnp.isnan(slopes).any(0), -jnp.inf, values)
        noise = 4 * epsilon() * jnp.abs(state.values)
        promised = (state.slopes * state.step).sum(0)
        accepted = jnp.where(is_lost, values > -jnp.inf, values >= state.values + 1e-4 * promised - noise)
        # At the peak, steps drown in rounding and say nothing about the curvature.
        is_telling = accepted & ~is_lost & (promised > 1e-6 + noise)
        curvature = state.curvature.updated(state.step, state.slopes - slopes)
        curvature = select(is_telling, curvature, state.curvature)
        points, new_values, slopes = select(accepted, (trial, values, slopes), state[1:4])

        onward = curvature.direction(slopes)
        onward = jnp.where(jnp.isfinite(onward).all(0), onward, slopes)
        gain = (onward * slopes).sum(0)
        limit = jnp.where(is_lost, 1, jnp.maximum(10 * _length(state.step), 1))
        onward *= jnp.minimum(limit / (_length(onward) + 1e-30), 1)
        # The peak of the parabola through what is known along the step.
        shrink = jnp.clip(0.5 * promised / (promised + state.values - values), 0.1, 0.5)
        step = jnp.where(accepted, onward, jnp.where(jnp.isfinite(shrink), shrink, 0.1) * state.step)

        # A start outside the support tries other points around it, from near to far.
        counter = jnp.arange(dim * count, dtype=jnp.uint32).reshape(dim, count)
        jitter = mix(mix(counter + mix(seed + state.iteration.astype(jnp.uint32)))) * 2.0**-31 - 1
        is_lost = new_values == -jnp.inf
        hop = jitter * 10 ** (jnp.arange(count) % 8 * 0.75 - 2)
        points = jnp.where(is_lost, starts[:, :1], points)
        promise = jnp.where(accepted, gain, shrink * promised)
        calm = jnp.where((promise > 1e-4 + noise) | is_lost, 0, state.calm + 1)
        step = jnp.where(is_lost, hop, step).astype(starts.dtype)
        return _State(state.iteration + 1, points, new_values, slopes, step, curvature, calm)

    def unfinished(state: _State) -> Array:
        done = state.calm >= 3
        most = (state.iteration >= _PATIENCE) & (done.mean() >= 0.75) & done[state.values.argmax()]
        return (state.iteration < max_iterations) & ~done.all() & ~most

    zeros, history = jnp.zeros_like(starts), jnp.zeros((_MEMORY, dim, count))
    curvature = _Curvature(history, history, zeros, zeros, zeros + 1)
    start = _State(
        jnp.int32(0),
        starts,
        jnp.full(count, -jnp.inf, starts.dtype),
        zeros,
        zeros,
        curvature,
        jnp.zeros(count, jnp.int32),
    )
    end = jax.lax.while_loop(unfinished, iterate, start)
    scales = jnp.clip(jnp.sqrt(end.curvature.diagonal), 1e-6, 1e6)
    return Peaks(end.points, end.values, scales, end.calm >= 3), end.iteration
