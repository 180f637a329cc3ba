"""Fit a normal to one mode, by Newton's method on the evidence lower bound.

The bound is estimated at fixed, antithetic, whitened draws. So it is a smooth function that a
step can be tested against, and exact for a normal target. Unlike the Hessian at the mode, the
curvature averaged over the draws is informative for funnels, kinks and flat tops.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from isopt._adaptation.target import Target, apply
from isopt._core.control import compiled
from isopt._core.pytrees import epsilon, matmul, real_dtype, safe_divide, select
from isopt.proposals._affine import Affine
from isopt.proposals._flow import MAX_DENSE_DIM

SMALL_DIM = 32  # up to it, the algebra of a normal takes next to no time
_TRIVIAL_WORK = 5e6  # in one iteration
_EDGE_PENALTY = 4.0  # nats that a draw outside the support costs
_STREAK = 3
_MAX_GROWTH, _MAX_SHRINK = 4.0, 100.0  # of a width, in one step


class Gaussian(NamedTuple):
    affine: Affine
    log_mass: Array  # the lower bound, up to a constant
    misfit: Array  # the variance of the log weights
    has_edge: Array  # whether some draws fell outside the support


def num_probes(dim: int) -> int:
    """The draws in one iteration."""
    return 512 if dim > MAX_DENSE_DIM else min(2 << (max(3 * dim, 16) - 1).bit_length(), 2048)


@functools.lru_cache(maxsize=16)
def _probes(dim: int) -> np.ndarray:
    from scipy.stats import qmc  # a slow import

    half = special.ndtri(qmc.Sobol(dim, seed=0).random(num_probes(dim) // 2).T)
    if dim > MAX_DENSE_DIM:
        half /= np.sqrt((half**2).mean(1, keepdims=True))
    else:
        half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    return np.hstack([half, -half])


class _Point(NamedTuple):
    """A normal, and the bound's slope and curvature there, along the curvature's own axes."""

    mean: Array
    factor: Array
    log_det: Array
    bound: Array
    slope: Array
    curvature: Array
    axes: Array
    misfit: Array
    has_edge: Array


def _measure(target: Target, mean: Array, factor: Array, log_det: Array) -> _Point:
    z = jnp.asarray(_probes(len(mean)), real_dtype())
    values, slopes = target.value_and_slope(mean[:, None] + apply(factor, z), factor, jnp.asarray(0.03))
    slopes = jnp.where(jnp.isnan(slopes), -z, slopes)  # as if the normal were right there
    inside = values > -jnp.inf
    share = inside / jnp.maximum(inside.sum(), 1)
    values = jnp.where(inside, values, 0)
    level = (share * values).sum()
    residuals = values - level + 0.5 * ((z**2).sum(0) - len(z))
    misfit = (share * residuals**2).sum() + _EDGE_PENALTY * (1 - inside.mean())
    bound = jnp.where(inside.any(), level + log_det - _EDGE_PENALTY * (1 - inside.mean()), -jnp.inf)
    # An edge has no slope, so its push comes from Stein's identity.
    outside = _EDGE_PENALTY * (inside.mean() - inside) / inside.size
    pushes = slopes / inside.size - outside * z
    if factor.ndim == 1:
        curvature, axes = -(pushes * z).sum(1), jnp.ones_like(mean)
    else:
        curvature, axes = jnp.linalg.eigh(-matmul(pushes, z.T))
    curvature = jnp.where(inside.any(), jnp.maximum(curvature, 30 * epsilon() * curvature.max()), 100)
    slope = apply(axes.T, pushes.sum(1, keepdims=True))[:, 0]
    return _Point(mean, factor, log_det, bound, slope, curvature, axes, misfit, ~inside.all())


class _Step(NamedTuple):
    """A change to a normal, in its own whitened coordinates."""

    move: Array
    stretch: Array  # a matrix, or a vector if diagonal
    log_det: Array

    def after(self, other: "_Step") -> "_Step":
        stretch = (
            other.stretch * self.stretch if self.stretch.ndim == 1 else matmul(other.stretch, self.stretch)
        )
        return _Step(self.move + other.move, stretch, self.log_det + other.log_det)


def _newton(point: _Point, rate: Array) -> tuple[_Step, Array]:
    """The next step, and the gain in the bound if the density were quadratic."""
    precision = jnp.maximum(1 + rate * (point.curvature - 1), _MAX_GROWTH**-2)
    move, widths = rate * point.slope / precision, jnp.maximum(jax.lax.rsqrt(precision), 1 / _MAX_SHRINK)
    gain = point.slope * move - 0.5 * point.curvature * (move**2 + widths**2 - 1) + jnp.log(widths)
    stretch = widths if point.axes.ndim == 1 else matmul(point.axes * widths, point.axes.T)
    return _Step(apply(point.axes, move[:, None])[:, 0], stretch, jnp.log(widths).sum()), gain.sum()


def _moved(point: _Point, step: _Step) -> tuple[Array, Array, Array]:
    factor = point.factor * step.stretch if step.stretch.ndim == 1 else matmul(point.factor, step.stretch)
    return point.mean + apply(point.factor, step.move[:, None])[:, 0], factor, point.log_det + step.log_det


class _State(NamedTuple):
    iteration: Array
    best: _Point
    step: _Step
    promised: Array
    rate: Array
    streak: Array  # full steps in a row that gained


def _triangular(mean: Array, factor: Array) -> Affine:
    if factor.ndim == 1:
        return Affine.from_factor(mean, factor)
    scale = jnp.abs(factor).max(1, keepdims=True)
    lower = jnp.linalg.qr((factor / scale).T, mode="r").T
    diagonal = lower.diagonal()
    lower = jnp.tril(lower * jnp.where(diagonal < 0, -1, 1), -1) + jnp.diag(
        jnp.maximum(abs(diagonal), epsilon())
    )
    return Affine.from_factor(mean, scale * lower)


def _is_trivial(target: Target, *_: Array) -> bool:
    work = target.function.program.work * target.slope_cost * num_probes(target.dim)
    return target.dim <= SMALL_DIM and work < _TRIVIAL_WORK


@compiled(is_brief=lambda target, *_: target.is_cheap, is_trivial=_is_trivial)
def settle(target: Target, mean: Array, factor: Array, max_iterations: Array) -> tuple[Gaussian, Array]:
    """The fitted normal, and the iterations taken. `factor` is triangular, or a vector if diagonal."""
    tolerance = 2e-3 * len(mean) ** 0.5

    def iterate(state: _State) -> _State:
        point = _measure(target, *_moved(state.best, state.step))
        is_first = state.best.bound == -jnp.inf
        gain = point.bound - state.best.bound + 4 * epsilon() * jnp.abs(point.bound)
        best = select(is_first | ((gain > 0) & jnp.isfinite(point.curvature).all()), point, state.best)
        ratio, had_momentum = safe_divide(gain, state.promised), state.streak >= _STREAK
        change = jnp.where(ratio > 0.6, 2, jnp.where(ratio > 0.25, 1, jnp.where(gain > 0, 0.5, 0.25)))
        rate = jnp.where(is_first | had_momentum, 1, jnp.minimum(state.rate * change, 1))
        streak = jnp.where((ratio > 0.6) & (rate == 1), state.streak + 1, 0)
        step, promised = _newton(best, rate)
        # Along a funnel the mean and the widths can only creep after each other. Momentum speeds that up.
        has_momentum = streak >= _STREAK
        step = select(has_momentum, step.after(state.step), step)
        return _State(
            state.iteration + 1,
            best,
            step,
            jnp.where(has_momentum, jnp.maximum(promised, 0.3 * gain), promised),
            rate,
            streak,
        )

    def unfinished(state: _State) -> Array:
        return (state.iteration < max_iterations) & (state.promised > tolerance) & (state.rate > 1e-4)

    log_det = jnp.log(factor if factor.ndim == 1 else factor.diagonal()).sum()
    zeros, infinity = jnp.zeros_like(mean), jnp.asarray(jnp.inf, mean.dtype)
    blank = _Point(
        mean, factor, log_det, -infinity, zeros, zeros, jnp.zeros_like(factor), infinity, jnp.array(False)
    )
    stay = _Step(zeros, zeros + 1 if factor.ndim == 1 else jnp.eye(len(mean)), zeros[0])
    start = _State(jnp.int32(0), blank, stay, infinity, jnp.ones(()), jnp.int32(0))
    end = jax.lax.while_loop(unfinished, iterate, start)
    best = end.best
    return Gaussian(
        _triangular(best.mean, best.factor), best.bound, best.misfit, best.has_edge
    ), end.iteration
