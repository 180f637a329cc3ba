"""A cheap stand-in for a dear score: Gaussian-process regression on the draws of the search."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from isopt._core.pytrees import finite_or, matmul, real_dtype, safe_divide, take
from isopt.fitting._rare.cross_entropy import Survey

_JITTER = 1e-5  # of the kernel's diagonal, which float32 can still factor
_REMOTE = 8.0  # nats below the event's usual density. A draw out there would only bend the fit.


class Kernel(NamedTuple):
    """A sum of functions of one coordinate each, plus a Matérn 3/2 process."""

    length: Array  # of the Matérn part, in spreads of the draws
    variance: Array  # of that part
    knee: Array  # scores beyond this many typical ones are compressed


# One for kinks and several regions, and one for a boundary that is smooth in many dimensions.
_KERNELS = Kernel(length=(1.0, 3.0), variance=(3.0, 0.2), knee=(4.0, 100.0))  # type: ignore[arg-type]


def _features(v: Array) -> Array:
    """A constant, a plane, and the bends that a marginal transform gives to one."""
    bends = math.sqrt(0.1) * jnp.vstack([v**2 / 2, jnp.tanh(v), jnp.sqrt(1 + v**2)])
    return jnp.vstack([jnp.ones_like(v[:1]), jnp.vstack([v, bends]) / math.sqrt(len(v))])


def _matern(kernel: Kernel, a: Array, b: Array) -> Array:
    squares = (a**2).sum(0)[:, None] + (b**2).sum(0) - 2 * matmul(a.T, b)
    r = jnp.sqrt(3 / len(a) * jnp.maximum(squares, 0)) / kernel.length
    return kernel.variance * (1 + r) * jnp.exp(-r)


class Surrogate(NamedTuple):
    """A function of u that has about the sign of the score."""

    centre: Array
    spread: Array
    points: Array  # (dim, n), standardised
    kernel: Kernel
    coefficients: Array  # of the Matérn part at each point
    trend: Array  # of the features

    def __call__(self, u: Array) -> Array:
        v = (u - self.centre) / self.spread
        local = matmul(self.coefficients, _matern(self.kernel, self.points, v))
        return local + matmul(self.trend, _features(v))


def _is_relevant(survey: Survey) -> Array:
    log_target = survey.pool.log_target
    masses = jax.nn.softmax(survey.log_masses)
    in_event = jnp.where(masses > 0, log_target, 0)
    mean = matmul(masses, in_event)
    sd = jnp.sqrt(matmul(masses, (in_event - mean) ** 2))
    return jnp.isfinite(survey.pool.scores) & (log_target > mean - 3 * sd - _REMOTE)


def fit_surrogate(survey: Survey, max_points: int) -> Surrogate:
    """Interpolate the scores nearest to 0, with the kernel that predicts each best from the others."""
    pool = survey.pool
    sizes = jnp.where(_is_relevant(survey), jnp.abs(pool.scores), jnp.inf)
    chosen = jnp.argsort(sizes)[:max_points]
    is_used = jnp.isfinite(sizes[chosen])
    count = is_used.sum()
    typical = sizes[chosen[count // 2]]
    scores = jnp.where(is_used, safe_divide(pool.scores[chosen], typical), 0)

    u = pool.u[:, chosen]
    centre = (is_used * u).sum(1, keepdims=True) / count
    spread = jnp.sqrt((is_used * (u - centre) ** 2).mean(0).sum() / count)
    points = is_used * (u - centre) / spread
    features = _features(points)
    identity = jnp.eye(len(chosen))

    def regress(kernel: Kernel) -> tuple[Surrogate, Array]:
        targets = kernel.knee * jnp.arcsinh(scores / kernel.knee)
        covariance = _matern(kernel, points, points) + matmul(features.T, features)
        covariance = jnp.where(is_used & is_used[:, None], covariance * (1 + _JITTER * identity), identity)
        factor = jax.lax.linalg.cholesky(covariance, symmetrize_input=False)
        coefficients = cho_solve((factor, True), targets)
        # Left out, a point is predicted as yᵢ − (K⁻¹y)ᵢ / (K⁻¹)ᵢᵢ. Only errors near 0 change a sign.
        left_out = targets - coefficients / (solve_triangular(factor, identity, lower=True) ** 2).sum(0)
        loss = jnp.abs(jnp.tanh(4 * left_out) - jnp.tanh(4 * targets)).sum()
        return Surrogate(centre, spread, points, kernel, coefficients, matmul(features, coefficients)), loss

    fits, losses = jax.lax.map(regress, Kernel(*np.array(_KERNELS, real_dtype())))
    return take(fits, finite_or(losses, jnp.inf).argmin())
