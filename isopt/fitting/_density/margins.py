"""Give each hyperparameter its skew and tails without training.

One step of coordinate ascent on the evidence bound gives q(h) ∝ exp E[log π(h, the rest)], here on a grid.
Johnson's S_U curve is then matched to four of its quantiles (Slifker and Shapiro, 1980).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from isopt._core.control import always, compiled
from isopt._core.pytrees import finite_or, matmul, real_dtype
from isopt._sampling.sobol import fixed_points
from isopt.fitting._target import Target
from isopt.proposals._hierarchical import Hierarchical
from isopt.proposals._layers import stretch

_GRID = np.sinh(np.linspace(-3.4, 3.4, 32))  # out to 15 sd, and densest in the middle
_EDGES = np.sinh(np.linspace(-3.4, 3.4, 257))  # of finer cells, in which the quantiles are sought
_LEVELS = special.ndtr(np.array([-3.0, -1, 1, 3]))
_PAIRS = 4  # of antithetic draws of the rest, the same all along the grid
EVALUATIONS = 2 * _PAIRS * len(_GRID)  # for each hyperparameter


def _mean_log_densities(target: Target, transport: Hierarchical) -> Array:
    """For each hyperparameter, along the grid."""
    half = special.ndtri(fixed_points(target.dim, _PAIRS))
    draws = transport.frame.forward(jnp.asarray(np.hstack([half, -half]), real_dtype()))
    grid = jnp.asarray(_GRID[:, None], real_dtype())

    def along(axis: tuple[Array, Array]) -> Array:
        loadings, drawn = axis
        points = (transport.centre[:, None] + draws)[:, None] + loadings[:, None, None] * (grid - drawn)
        return target(points.reshape(target.dim, -1)).reshape(len(grid), -1).mean(1)

    partition = transport.partition
    return jax.lax.map(along, (partition.loadings.T, matmul(partition.whitening, draws)))


def _quantiles(log_densities: Array) -> Array:
    """A row for each level. The densities are taken as log-linear between the grid's points."""
    middles = (_EDGES[1:] + _EDGES[:-1]) / 2
    interpolation = np.array([np.interp(middles, _GRID, unit) for unit in np.eye(len(_GRID))], real_dtype())
    widths = np.diff(_EDGES).astype(real_dtype())
    logs = finite_or(log_densities, -jnp.inf)
    logs = jnp.maximum(logs - logs.max(1, keepdims=True), -50)
    masses = jax.nn.softmax(matmul(logs, interpolation) + np.log(widths))
    below = matmul(masses, np.tri(len(widths), k=-1, dtype=real_dtype()).T)
    filled = jnp.clip((_LEVELS[:, None, None].astype(real_dtype()) - below) / masses, 0, 1)
    return float(_EDGES[0]) + (filled * widths).sum(-1)


def johnson_su(quantiles: Array, least_rate: float = 0.1) -> tuple[Array, Array, Array, Array]:
    """The rate a, skew s, shift and scale with which scale · (stretch(z) + shift) meets them at z = ±1, ±3.

    The outer gaps are cosh(2a ± s) / cosh(s) times the inner one. Where the short side is shorter than any
    such curve's, the rate follows the long side, and the match is rough.
    """
    left, inner, right = jnp.diff(quantiles, axis=0)
    left, right = left / inner, right / inner
    both_sides = jnp.arccosh(jnp.maximum((left + right) / 2, 1))
    rate = jnp.maximum(0.5 * jnp.maximum(both_sides, jnp.log(jnp.maximum(left, right))), least_rate)
    skew = jnp.arctanh(jnp.clip((right - left) / (2 * jnp.sinh(2 * rate)), -0.95, 0.95))
    low, high = stretch(jnp.array([[-1.0], [1.0]]), rate, skew)[0]
    scale = inner / (high - low)
    return rate, skew, quantiles[1] / scale - low, scale


@compiled(is_brief=always, is_trivial=lambda target, _: target.is_cheap)
def fit_margins(target: Target, untrained: Hierarchical) -> Hierarchical:
    """The transport with those margins, but for any that comes near an edge of the support."""
    log_densities = _mean_log_densities(target, untrained)
    # One draw beyond an edge makes a mean −inf, which would cut the margin far too short.
    is_clear = jnp.isfinite(log_densities[:, np.abs(_GRID) < 4]).all(1)
    quantiles = jnp.where(is_clear, _quantiles(log_densities), jnp.nan)
    return untrained.with_margins(*johnson_su(quantiles))
