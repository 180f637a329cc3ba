"""Fit a normal to one mode, by Newton's method on the evidence lower bound.

With y = m + L z, the bound is E[log π(y)] + log det L. Its gradient and curvature in z are g = E[∇log π]
and C = −E[∇log π zᵀ], and a full step is m += L C⁻¹g, L ← L C^(−½). See Opper and Archambeau (2009).

The means are over fixed, antithetic, whitened draws. So the bound is a smooth function that a step can be
tested against, and exact for a normal target. Unlike the Hessian at the mode, C is informative for funnels,
kinks and flat tops.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from isopt._core.control import compiled
from isopt._core.powers import power_of_two_from
from isopt._core.pytrees import epsilon, matmul, real_dtype, safe_divide, select
from isopt._sampling.sobol import fixed_points
from isopt.fitting._target import Target, apply
from isopt.proposals._affine import Affine
from isopt.proposals._flow import MAX_DENSE_DIM
from isopt.proposals._moments import lower_factor

SMALL_DIM = 32  # up to it, the algebra of a normal takes next to no time


@dataclasses.dataclass(frozen=True)
class GaussianVI:
    """How `ModeSearch` fits a normal to each peak: variational inference by Newton's method.

    Attributes:
        max_iterations: For one peak. A normal target needs under ten.
        tolerance: It stops when steps promise and gain less than so many nats, times √dim. A variance of
            log w above 1 multiplies it, since no polish will make such a normal fit.
        edge_penalty: Nats that a draw outside the support costs, in place of infinitely many.
        max_growth: The most that one step multiplies a width by, since a flat direction asks for any.
        max_shrink: The most that one step divides a width by.
        momentum_after: Full steps in a row after which steps accumulate. Along a funnel the mean and the
            widths can otherwise only creep after each other.
        slight_share: Of the tolerance. A promise below it is not put to the test. Along a ridge a step gains
            more than it promised, and many such steps add up.
    """

    max_iterations: int = 60
    tolerance: float = 2e-3
    edge_penalty: float = 4.0
    max_growth: float = 4.0
    max_shrink: float = 100.0
    momentum_after: int = 3
    slight_share: float = 0.1


class Gaussian(NamedTuple):
    affine: Affine
    log_mass: Array  # the lower bound, up to a constant
    log_weight_variance: Array
    has_edge: Array  # whether some draws fell outside the support
    has_invalid: Array  # whether the density was NaN at some


def num_probes(dim: int) -> int:
    """The draws in one iteration: a power of two, and at least six for each dimension."""
    return 512 if dim > MAX_DENSE_DIM else min(power_of_two_from(max(6 * dim, 32)), 2048)


@functools.lru_cache(maxsize=16)
def probes(dim: int) -> np.ndarray:
    """Fixed normal draws, whose second half mirrors the first."""
    half = special.ndtri(fixed_points(dim, num_probes(dim) // 2))
    if dim > MAX_DENSE_DIM:
        half /= np.sqrt((half**2).mean(1, keepdims=True))
    else:
        half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    return np.hstack([half, -half])


class _Normal(NamedTuple):
    mean: Array
    factor: Array  # a matrix, or a vector if diagonal
    log_det: Array

    def moved(self, step: "_Normal") -> "_Normal":
        """After a step, which is a normal in this one's whitened coordinates."""
        mean = self.mean + apply(self.factor, step.mean[:, None])[:, 0]
        return _Normal(mean, _product(self.factor, step.factor), self.log_det + step.log_det)

    def triangular(self) -> Affine:
        if self.factor.ndim == 1:
            return Affine.from_factor(self.mean, self.factor)
        scale = jnp.abs(self.factor).max(1, keepdims=True)
        lower = lower_factor(self.factor / scale)
        is_diagonal = np.eye(len(lower), dtype=bool)
        return Affine.from_factor(
            self.mean, scale * jnp.where(is_diagonal, jnp.maximum(lower, epsilon()), lower)
        )


def _product(first: Array, second: Array) -> Array:
    return first * second if first.ndim == 1 else matmul(first, second)


class _Measurement(NamedTuple):
    """The bound at a normal, with g and C along the eigenvectors of C."""

    normal: _Normal
    bound: Array
    gradient: Array
    curvatures: Array
    axes: Array
    log_weight_variance: Array
    share_outside: Array
    share_invalid: Array


def _measure(target: Target, normal: _Normal, edge_penalty: float) -> _Measurement:
    z = jnp.asarray(probes(target.dim), real_dtype())
    count = z.shape[1]
    points = normal.mean[:, None] + apply(normal.factor, z)
    values, slopes, is_invalid = target.evaluate(points, normal.factor, jnp.asarray(0.03))
    slopes = jnp.where(jnp.isnan(slopes), -z, slopes)  # as if the normal were right there
    is_outside = values == -jnp.inf
    values = jnp.where(is_outside, 0, values)
    share_outside = is_outside.mean(dtype=z.dtype)
    num_inside = jnp.maximum(count * (1 - share_outside), 1)
    level = (values / num_inside).sum()
    log_weights = jnp.where(is_outside, 0, values - level + 0.5 * ((z**2).sum(0) - len(z)))
    # Only the part inside the support has mass. Without its log, the bound would grow with the width forever.
    penalty = edge_penalty * share_outside - jnp.log(num_inside / count)
    push = edge_penalty + count / num_inside  # the penalty's derivative

    # An edge has no slope, so its push comes from Stein's identity: E[∇h(z)] = E[z h(z)].
    pushes = (slopes - (push * (is_outside - share_outside))[None] * z) / count
    if normal.factor.ndim == 1:
        curvatures = -(pushes * z).sum(1)
        axes = jnp.ones_like(curvatures)
    else:
        curvatures, axes = jnp.linalg.eigh(-matmul(pushes, z.T))
    curvatures = jnp.maximum(curvatures, 30 * epsilon() * curvatures.max())
    is_lost = share_outside == 1
    return _Measurement(
        normal=normal,
        bound=jnp.where(is_lost, -jnp.inf, level + normal.log_det - penalty),
        gradient=apply(axes.T, pushes.sum(1, keepdims=True))[:, 0],
        curvatures=jnp.where(is_lost, 100, curvatures),  # shrink tenfold, toward the peak
        axes=axes,
        log_weight_variance=(log_weights**2).sum() / num_inside + penalty,
        share_outside=share_outside,
        share_invalid=is_invalid.mean(dtype=z.dtype),
    )


def _newton(at: _Measurement, damping: Array, options: GaussianVI) -> tuple[_Normal, Array]:
    """The next step, and the gain in the bound if the density were quadratic."""
    precisions = jnp.maximum(1 + damping * (at.curvatures - 1), options.max_growth**-2)
    move = damping * at.gradient / precisions
    widths = jnp.maximum(jax.lax.rsqrt(precisions), 1 / options.max_shrink)
    gains = at.gradient * move - 0.5 * at.curvatures * (move**2 + widths**2 - 1) + jnp.log(widths)
    stretch = widths if at.axes.ndim == 1 else matmul(at.axes * widths[None], at.axes.T)
    return _Normal(apply(at.axes, move[:, None])[:, 0], stretch, jnp.log(widths).sum()), gains.sum()


class _State(NamedTuple):
    iteration: Array
    best: _Measurement
    step: _Normal
    promised: Array
    damping: Array  # 1 for a full step
    streak: Array  # full steps in a row that gained
    is_level: Array  # whether the last promise was within the tolerance, and the gain no more


def _is_trivial(target: Target, *_: object) -> bool:
    work = target.function.program.work * target.slope_cost * num_probes(target.dim)
    return target.dim <= SMALL_DIM and work < 5e6


@compiled("options", is_brief=lambda target, *_: target.is_cheap, is_trivial=_is_trivial)
def fit_gaussian(
    target: Target, mean: Array, factor: Array, max_iterations: Array, options: GaussianVI
) -> tuple[Gaussian, Array]:
    """The fitted normal, and the iterations taken. `factor` is triangular, or a vector if diagonal."""

    def tolerance(at: _Measurement) -> Array:
        return options.tolerance * len(mean) ** 0.5 * jnp.clip(at.log_weight_variance, 1, len(mean))

    def iterate(state: _State) -> _State:
        found = _measure(target, state.best.normal.moved(state.step), options.edge_penalty)
        is_first = state.best.bound == -jnp.inf
        gain = found.bound - state.best.bound + 4 * epsilon() * jnp.abs(found.bound)
        is_better = (gain > 0) & jnp.isfinite(found.curvatures).all()
        best = select(is_first | is_better, found, state.best)

        # As in a trust region, the damping follows the share of the promised gain that came true.
        ratio = safe_divide(gain, state.promised)
        change = jnp.where(ratio > 0.6, 2, jnp.where(ratio > 0.25, 1, jnp.where(gain > 0, 0.5, 0.25)))
        had_momentum = state.streak >= options.momentum_after
        damping = jnp.where(is_first | had_momentum, 1, jnp.minimum(state.damping * change, 1))
        streak = jnp.where((ratio > 0.6) & (damping == 1), state.streak + 1, 0)
        step, promised = _newton(best, damping, options)

        has_momentum = streak >= options.momentum_after
        both = state.step.moved(step)._replace(mean=state.step.mean + step.mean)
        step = select(has_momentum, both, step)
        promised = jnp.where(has_momentum, jnp.maximum(promised, 0.3 * gain), promised)
        is_level = (state.promised < tolerance(best)) & (ratio < 1)
        return _State(state.iteration + 1, best, step, promised, damping, streak, is_level)

    def is_unfinished(state: _State) -> Array:
        least = tolerance(state.best) * jnp.where(state.is_level, 1, options.slight_share)
        is_promising = (state.promised > least) & (state.damping > 1e-4)
        return (state.iteration < max_iterations) & is_promising

    zeros = jnp.zeros_like(mean)
    zero = jnp.zeros((), mean.dtype)
    start = _Normal(mean, factor, jnp.log(factor if factor.ndim == 1 else factor.diagonal()).sum())
    unmeasured = _Measurement(
        normal=start,
        bound=zero - jnp.inf,
        gradient=zeros,
        curvatures=zeros,
        axes=jnp.zeros_like(factor),
        log_weight_variance=zero + jnp.inf,
        share_outside=zero,
        share_invalid=zero,
    )
    no_step = _Normal(zeros, zeros + 1 if factor.ndim == 1 else jnp.eye(len(mean)), zero)
    first = _State(
        jnp.int32(0),
        unmeasured,
        no_step,
        zero + jnp.inf,
        damping=zero + 1,
        streak=jnp.int32(0),
        is_level=jnp.array(False),
    )
    last = jax.lax.while_loop(is_unfinished, iterate, first)
    best = last.best
    gaussian = Gaussian(
        affine=best.normal.triangular(),
        log_mass=best.bound,
        log_weight_variance=best.log_weight_variance,
        has_edge=best.share_outside > 0,
        has_invalid=best.share_invalid > 0,
    )
    return gaussian, last.iteration
