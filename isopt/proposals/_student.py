"""Student-t proposals."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from isopt._core.checks import as_real
from isopt._core.control import is_concrete
from isopt._core.entry import public
from isopt._core.pytrees import PyTree, pytree, static
from isopt.proposals._affine import affine_of
from isopt.proposals._base import normal_quantile
from isopt.proposals._normal import Elliptical

_MIN_DF = 0.5  # below it, draws overflow float32


@functools.cache
def _log_chi2_series(df: float, reach: float, degree: int) -> np.ndarray:
    """Chebyshev coefficients of log(χ²/df) at the quantile Φ(z), for |z| ≤ reach."""

    def exact(t: np.ndarray) -> np.ndarray:
        tail = special.ndtr(-reach * np.abs(t))
        half = np.where(t < 0, special.gammaincinv(df / 2, tail), special.gammainccinv(df / 2, tail))
        return np.log(2 * half / df)

    return np.polynomial.chebyshev.chebinterpolate(exact, degree)


def _log_chi2(df: float, z: Array) -> Array:
    """JAX has no χ² quantile. As a function of the normal quantile it is smooth enough for a series."""
    reach, degree = (5.5, 31) if z.dtype == jnp.float32 else (8.4, 95)
    series, t = _log_chi2_series(df, reach, degree).astype(z.dtype), z / reach

    def clenshaw(pair: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        return (coefficient + 2 * t * pair[0] - pair[1], pair[0]), None

    (first, second), _ = jax.lax.scan(clenshaw, (0 * t, 0 * t), jnp.asarray(series[::-1]), unroll=4)
    return first - t * second


@pytree
class StudentT(Elliptical):
    """What `student_t` returns. It has `df`, `loc`, `scale` and `scale_matrix`."""

    df: float = static()

    @property
    def scale_matrix(self) -> Array:
        """The scale matrix of the flattened point."""
        return self._matrix

    @property
    def unit_dim(self) -> int:
        return self.layout.size + 1

    def _log_spherical(self, z: Array) -> Array:
        df, dim = self.df, len(z)
        constant = math.lgamma((df + dim) / 2) - math.lgamma(df / 2) - dim / 2 * math.log(df * math.pi)
        return constant - (df + dim) / 2 * jnp.log1p((z**2).sum(0) / df)

    def _base(self, u: Array) -> tuple[Array, Array]:
        z = normal_quantile(u)
        z = z[1:] * jnp.exp(-0.5 * _log_chi2(self.df, z[0]))
        return z, self._log_spherical(z)

    def _log_density(self, x: Array) -> Array:
        return self._log_spherical(self.affine.inverse(x)) - self.affine.log_det


@public
def student_t(df: float, loc: PyTree, scale: PyTree = 1.0, *, scale_matrix: Any = None) -> StudentT:
    """A multivariate Student-t proposal: x = loc + scale · L z / √(χ²/df), with L Lᵀ = scale_matrix.

    Its tails fall as a power, so it keeps the weights of most targets bounded.

    Args:
        df: The degrees of freedom, at least 0.5. A fixed number: it is neither traced nor adapted.
        loc: The centre: an array or a pytree. It gives the structure of a point.
        scale: Scales, broadcastable to `loc`. With `scale_matrix`, a factor on top of it.
        scale_matrix: For the flattened point. The covariance is df / (df − 2) times this.

    Examples:
        >>> import isopt
        >>> round(float(isopt.proposals.student_t(1, 0.0).log_prob(0.0)), 4)  # Cauchy: −log π
        -1.1447

    References:
        Owen (2013), Monte Carlo theory, methods and examples, section 5.2.
    """
    if not is_concrete(df):
        raise TypeError("df must be a fixed number, so it cannot be traced. Mark it static in jax.jit.")
    if as_real("df", df).shape != () or not _MIN_DF <= float(df) <= 1e6:
        raise ValueError(
            f"df must be one number from {_MIN_DF} to 1e6, but got {df!r}. For more, use normal."
        )
    return StudentT(*affine_of(loc, scale, scale_matrix, "scale_matrix"), float(df))
