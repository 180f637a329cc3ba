"""Maximise a density from many starts at once, by L-BFGS (Nocedal and Wright, 2006, chapter 7).

Backtracking is folded into the one loop body, so the density is traced and compiled once.
Arrays have the starts on their last axis.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.control import compiled
from isopt._core.keys import murmur
from isopt._core.pytrees import epsilon, finite_or, select
from isopt.fitting._density.blur import Blur
from isopt.fitting._target import Target, apply


@dataclasses.dataclass(frozen=True)
class LBFGS:
    """How `ModeSearch` climbs from its starts to the peaks of a density.

    Attributes:
        memory: Pairs of steps and changes of gradient that model the curvature.
        max_iterations: In one wave of starts. The Gaussian fit finishes what they leave.
        patience: Iterations after which a quarter of slow starts no longer holds up the rest.
        tolerance: A start has converged when three steps in a row promise less than so many nats.
    """

    memory: int = 8
    max_iterations: int = 150
    patience: int = 20
    tolerance: float = 1e-4


class Peaks(NamedTuple):
    points: Array
    values: Array
    scales: Array  # a guess at the width in each direction of the frame
    converged: Array

    @property
    def is_settled(self) -> Array:
        return _is_settled(self.values, self.converged)


def _is_settled(values: Array, converged: Array) -> Array:
    """Whether the best start has converged, and most others."""
    return (converged.mean() >= 0.75) & converged[values.argmax()]


class _InverseHessian(NamedTuple):
    """Recent steps s and falls in gradient y, newest first and scaled to s·y = 1, and a diagonal H₀."""

    s: Array
    y: Array
    s_squares: Array  # fading sums, for each coordinate
    y_squares: Array
    diagonal: Array

    def updated(self, s: Array, y: Array, decay: float = 0.8) -> "_InverseHessian":
        curvature = (s * y).sum(0)
        s = s * jax.lax.rsqrt(curvature)
        y = y * jax.lax.rsqrt(curvature)
        s_squares = decay * self.s_squares + s**2
        y_squares = decay * self.y_squares + y**2
        # For independent coordinates √(Σs² / Σy²) is the variance, however unequal their scales.
        shape = jnp.sqrt(_floored(s_squares)) * jax.lax.rsqrt(_floored(y_squares))
        diagonal = shape / (shape * y**2).sum(0)  # yᵀH₀y = sᵀy
        curved = _InverseHessian(_pushed(s, self.s), _pushed(y, self.y), s_squares, y_squares, diagonal)
        # Where the density is straight or convex, reach further.
        straight = self._replace(diagonal=jnp.minimum(4 * self.diagonal, 1e30))
        is_concave = (curvature > 0) & (jnp.isfinite(diagonal) & (diagonal > 0)).all(0)
        return select(is_concave, curved, straight)

    def times(self, gradient: Array) -> Array:
        """The two-loop recursion."""

        def backward(q: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            s, y = pair
            alpha = (s * q).sum(0)
            return q - alpha * y, alpha

        def forward(r: Array, item: tuple[Array, Array, Array]) -> tuple[Array, None]:
            s, y, alpha = item
            return r + (alpha - (y * r).sum(0)) * s, None

        q, alphas = jax.lax.scan(backward, gradient, (self.s, self.y))
        r, _ = jax.lax.scan(forward, self.diagonal * q, (self.s, self.y, alphas), reverse=True)
        return r


def _floored(squares: Array) -> Array:
    return squares + 1e-12 * squares.mean(0)


def _pushed(newest: Array, history: Array) -> Array:
    return jnp.concatenate([newest[None], history[:-1]])


class _State(NamedTuple):
    iteration: Array
    points: Array
    values: Array
    slopes: Array
    step: Array  # the next to try, in the frame
    inverse_hessian: _InverseHessian
    idle_steps: Array  # in a row, that promised no gain

    @property
    def converged(self) -> Array:
        return self.idle_steps >= 3


def _length(vector: Array) -> Array:
    return jnp.abs(vector).max(0)


def _random_hops(seed: Array, dim: int, columns: Array | np.ndarray) -> Array:
    """Uniform steps, whose sizes run from 0.01 to 2,000 over the starts."""
    counter = (np.arange(dim)[:, None] * len(columns) + columns[None]).astype(np.uint32)
    uniform = murmur(murmur(counter + murmur(seed))) * 2.0**-31 - 1
    return uniform * 10 ** (columns % 8 * 0.75 - 2)[None]


def _is_trivial(target: Target, starts: Array, *_: object) -> bool:
    """Whether an iteration takes well under a millisecond, at about 100 operations for each coordinate."""
    return (target.function.program.work * target.slope_cost + 100 * target.dim) * starts.shape[1] < 5e4


@compiled("options", is_brief=lambda target, *_: target.is_cheap, is_trivial=_is_trivial)
def maximize(
    target: Target,
    starts: Array,
    frame: Array,
    seed: Array,
    max_iterations: Array,
    options: LBFGS,
    blur: Blur | None = None,
    patience: Array | int = 0,
) -> tuple[Peaks, Array]:
    """The peaks that the starts reach, and the iterations taken.

    `frame` preconditions the steps. `patience` counts where it exceeds that of the options.
    """
    dim, count = starts.shape
    leaders = np.arange(count) if blur is None else blur.leaders(count)
    if blur is not None:
        starts = jnp.vstack([starts[:, leaders], jnp.tile(jnp.log(blur.widths)[:, None], count)])

    def iterate(state: _State) -> _State:
        was_outside = state.values == -jnp.inf
        trial = state.points + jnp.vstack([apply(frame, state.step[:dim]), state.step[dim:]])
        if blur is None:
            reach = 0.03 * jnp.minimum(jnp.sqrt(state.inverse_hessian.diagonal), 1e3)
            values, slopes = target.value_and_slope(trial, frame, reach)
        else:
            values, slopes = blur.value_and_slope(target, trial, frame)
        values = jnp.where(jnp.isnan(slopes).any(0), -jnp.inf, values)

        # Armijo's condition, allowing for rounding.
        rounding = 4 * epsilon() * jnp.abs(state.values)
        promised = (state.slopes * state.step).sum(0)
        is_sufficient = values >= state.values + 1e-4 * promised - rounding
        accepted = jnp.where(was_outside, values > -jnp.inf, is_sufficient)
        # At the peak, steps drown in rounding and say nothing about the curvature.
        is_informative = accepted & ~was_outside & (promised > 1e-6 + rounding)
        updated = state.inverse_hessian.updated(state.step, state.slopes - slopes)
        inverse_hessian = select(is_informative, updated, state.inverse_hessian)
        points = jnp.where(accepted, trial, state.points)
        best_values = jnp.where(accepted, values, state.values)
        slopes = jnp.where(accepted, slopes, state.slopes)

        onward = inverse_hessian.times(slopes)
        onward = jnp.where(jnp.isfinite(onward).all(0), onward, slopes)
        gain = (onward * slopes).sum(0)
        longest = jnp.where(was_outside, 1, jnp.maximum(10 * _length(state.step), 1))
        onward *= jnp.minimum(longest / (_length(onward) + 1e-30), 1)
        # Backtrack to the top of the parabola through both values and the first slope.
        shrink = finite_or(jnp.clip(0.5 * promised / (promised + state.values - values), 0.1, 0.5), 0.1)
        step = jnp.where(accepted, onward, shrink * state.step)
        promise = jnp.where(accepted, gain, shrink * promised)

        # A start outside the support tries other points around the first start.
        is_outside = best_values == -jnp.inf
        hops = _random_hops(seed + state.iteration.astype(jnp.uint32), len(starts), leaders)
        is_busy = is_outside | (promise > options.tolerance + rounding)
        return _State(
            iteration=state.iteration + 1,
            points=jnp.where(is_outside, starts[:, :1], points),
            values=best_values,
            slopes=slopes,
            step=jnp.where(is_outside, hops, step).astype(starts.dtype),
            inverse_hessian=inverse_hessian,
            idle_steps=jnp.where(is_busy, 0, state.idle_steps + 1),
        )

    def is_unfinished(state: _State) -> Array:
        has_waited = state.iteration >= jnp.maximum(patience, options.patience)
        is_enough = _is_settled(state.values, state.converged) & has_waited
        is_done = state.converged.all() | is_enough
        return (state.iteration < max_iterations) & ~is_done

    zeros = jnp.zeros_like(starts)
    history = jnp.zeros((options.memory, *starts.shape))
    first = _State(
        iteration=jnp.int32(0),
        points=starts,
        values=zeros[0] - jnp.inf,
        slopes=zeros,
        step=zeros,
        inverse_hessian=_InverseHessian(history, history, zeros, zeros, diagonal=zeros + 1),
        idle_steps=zeros[0].astype(jnp.int32),
    )
    last = jax.lax.while_loop(is_unfinished, iterate, first)
    scales = jnp.sqrt(last.inverse_hessian.diagonal[:dim])
    if blur is not None:
        scales = jnp.where(blur.as_one, jnp.exp(last.points[dim:]), scales)
    return Peaks(last.points[:dim], last.values, jnp.clip(scales, 1e-6, 1e6), last.converged), last.iteration
