"""Noise models whose first two moments are known."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm
from jax.tree_util import Partial
from jax.typing import ArrayLike

from isopt import optimal
from isopt._core.checks import as_key, as_real, as_tolerance, check_finite
from isopt._core.entry import public
from isopt._core.pytrees import PyTree, epsilon, pytree
from isopt.optimal._optimum import PointFn, as_node
from isopt.proposals._base import open_uniform


@pytree
class Model:
    """A density with noise. Call it as `model(key, x, *args)` for the log of one realisation.

    Examples:
        >>> import math, isopt
        >>> model = isopt.noisy.bernoulli(lambda x: math.log(0.25), log_max=0.0)
        >>> round(math.exp(model.log_variance(0.0)), 4), round(math.exp(model.optimum()(0.0)), 4)
        (0.1875, 0.5)
    """

    # A model gives `_realise` and `_moments`, from log p and its parameter at the point.
    log_density: PointFn
    parameter: PointFn | ArrayLike

    def __call__(self, key: Array, x: PyTree, *args: PyTree) -> Array:
        return self._realise(as_key(key), *self._at(x, args))

    def log_mean(self, x: PyTree, *args: PyTree) -> Array:
        """log m: the density that estimates converge to."""
        return self._moments(*self._at(x, args))[0]

    def log_variance(self, x: PyTree, *args: PyTree) -> Array:
        """log s²."""
        return self._moments(*self._at(x, args))[1]

    def optimum(self, *, log_z: ArrayLike | None = None) -> optimal.Optimum:
        """q ∝ √(m² + s²), as `isopt.optimal.noisy` gives it."""
        return optimal.noisy(Partial(Model.log_mean, self), Partial(Model.log_variance, self), log_z=log_z)

    def _at(self, x: PyTree, args: tuple[PyTree, ...]) -> tuple[Array, Array]:
        log_p = jnp.asarray(self.log_density(x, *args), float)
        parameter = jnp.asarray(
            self.parameter(x, *args) if callable(self.parameter) else self.parameter, float
        )
        if parameter.size != 1:
            raise ValueError(
                f"sigma must return one number for one point, but returned shape {parameter.shape}."
            )
        return log_p, parameter.reshape(())

    def _realise(self, key: Array, log_p: Array, parameter: Array) -> Array:
        raise NotImplementedError

    def _moments(self, log_p: Array, parameter: Array) -> tuple[Array, Array]:
        raise NotImplementedError


@pytree
class _Bernoulli(Model):
    def _log_chance(self, log_p: Array, log_max: Array) -> Array:
        """NaN above the bound, where the mean would be wrong."""
        is_valid = log_p <= log_max + 8 * epsilon() * (1 + jnp.abs(log_max))
        return jnp.where(is_valid, jnp.minimum(log_p - log_max, 0), jnp.nan)

    def _realise(self, key: Array, log_p: Array, parameter: Array) -> Array:
        log_chance = self._log_chance(log_p, parameter)
        # Two uniforms, since one resolves no chance below 10⁻⁷ in float32.
        is_hit = jnp.log(open_uniform(key, (2,))).max() < log_chance / 2
        # The last term is zero, but carries the derivative of the chance.
        hit = parameter + jnp.where(is_hit, log_chance - jax.lax.stop_gradient(log_chance), 0)
        return jnp.where(jnp.isnan(log_chance), jnp.nan, jnp.where(is_hit, hit, -jnp.inf))

    def _moments(self, log_p: Array, parameter: Array) -> tuple[Array, Array]:
        return log_p, log_p + parameter + jnp.log(-jnp.expm1(self._log_chance(log_p, parameter)))


@pytree
class _Folded(Model):
    def _realise(self, key: Array, log_p: Array, parameter: Array) -> Array:
        log_sigma = jnp.log(jnp.abs(parameter))
        top = jax.lax.stop_gradient(jnp.maximum(jnp.maximum(log_p, log_sigma), -1e30))
        return top + jnp.log(
            jnp.abs(jnp.exp(log_p - top) + jnp.exp(log_sigma - top) * jax.random.normal(key))
        )

    def _moments(self, log_p: Array, parameter: Array) -> tuple[Array, Array]:
        # With m = p + σ·lift, the variance p² + σ² − m² needs no cancellation.
        log_sigma = jnp.log(jnp.abs(parameter))
        ratio = jnp.exp(jnp.minimum(log_p - jnp.maximum(log_sigma, -1e30), 2.1))
        lift = jnp.maximum(2 * (norm.pdf(ratio) - ratio * norm.cdf(-ratio)), 1e-30)
        log_mean = jnp.logaddexp(log_p, log_sigma + jnp.log(lift))
        return log_mean, 2 * log_sigma + jnp.log1p(-lift * (2 * ratio + lift))


@pytree
class _Multiplicative(Model):
    def _realise(self, key: Array, log_p: Array, parameter: Array) -> Array:
        return log_p + parameter * jax.random.normal(key)

    def _moments(self, log_p: Array, parameter: Array) -> tuple[Array, Array]:
        spread = parameter**2
        return log_p + spread / 2, 2 * (log_p + spread) + jnp.log(-jnp.expm1(-spread))


@pytree
class _Lognormal(_Multiplicative):
    def _at(self, x: PyTree, args: tuple[PyTree, ...]) -> tuple[Array, Array]:
        log_p, sigma = super()._at(x, args)
        return log_p - sigma**2 / 2, sigma


def _as_sigma(sigma: PointFn | ArrayLike) -> PointFn | ArrayLike:
    if callable(sigma):
        return as_node(sigma, "sigma")
    check_finite("sigma", sigma := as_tolerance("sigma", sigma))
    return sigma


@public
def bernoulli(log_density: PointFn, log_max: ArrayLike) -> Model:
    """All or nothing, as in ABC: p_max with probability p / p_max, else 0.

    Then m = p and m² + s² = p · p_max, so the best proposal is ∝ √p.

    Args:
        log_density: log p, as `log_density(x, *args)`.
        log_max: An upper bound on log p. Above it, a realisation is NaN.

    Examples:
        >>> import jax, isopt
        >>> float(isopt.noisy.bernoulli(lambda x: -0.5 * x**2, 0.0)(jax.random.key(0), 9.0))
        -inf

    References:
        Llorente, Martino, Read and Delgado-Gómez (2022), Optimality in noisy importance sampling.
    """
    log_max = as_real("log_max", log_max)
    if jnp.shape(log_max) != ():
        raise ValueError(f"log_max must be one number, but has shape {jnp.shape(log_max)}.")
    check_finite("log_max", log_max)
    return _Bernoulli(as_node(log_density, "log_density"), log_max)


@public
def folded_normal(log_density: PointFn, sigma: PointFn | ArrayLike) -> Model:
    """Additive noise kept positive: |p + σε|, with ε standard normal. The best proposal is ∝ √(p² + σ²).

    The mean exceeds p. With a constant σ it never falls below σ√(2/π), so it needs a bounded domain.

    Args:
        log_density: log p, as `log_density(x, *args)`.
        sigma: σ: a number, or `sigma(x, *args)`.

    Examples:
        >>> import math, isopt
        >>> round(math.exp(isopt.noisy.folded_normal(lambda x: math.log(3), 4.0).optimum()(0.0)), 4)
        5.0

    References:
        Llorente, Martino, Read and Delgado-Gómez (2022), Optimality in noisy importance sampling.
    """
    return _Folded(as_node(log_density, "log_density"), _as_sigma(sigma))


@public
def multiplicative(log_density: PointFn, sigma: PointFn | ArrayLike) -> Model:
    """An unbiased log density: p·exp(σε), with ε standard normal. Its mean is p·exp(σ²/2).

    With a constant σ, expectations and the best proposal are those of p, and only Z is off.

    Args:
        log_density: log p, as `log_density(x, *args)`.
        sigma: σ: a number, or `sigma(x, *args)`.

    Examples:
        >>> import isopt
        >>> float(isopt.noisy.multiplicative(lambda x: 0.0, 2.0).log_mean(0.0))
        2.0

    References:
        Llorente, Martino, Read and Delgado-Gómez (2022), Optimality in noisy importance sampling.
    """
    return _Multiplicative(as_node(log_density, "log_density"), _as_sigma(sigma))


@public
def lognormal(log_density: PointFn, sigma: PointFn | ArrayLike) -> Model:
    """An unbiased density: p·exp(σε − σ²/2). The best proposal is ∝ p·exp(σ²/2).

    A latent-variable likelihood from R auxiliary draws is nearly so, with σ² = γ²(x) / R.

    Args:
        log_density: log p, as `log_density(x, *args)`.
        sigma: σ: a number, or `sigma(x, *args)`.

    Examples:
        >>> import isopt
        >>> round(float(isopt.noisy.lognormal(lambda x: 0.0, lambda x: abs(x)).optimum()(2.0)), 4)
        2.0

    References:
        Tran, Scharth, Pitt and Kohn (2013), Importance sampling squared for Bayesian inference in
        latent variable models.
    """
    return _Lognormal(as_node(log_density, "log_density"), _as_sigma(sigma))
