"""Bounds on the bias and the error of SNIS, i-SIR and BR-SNIS, for |f| ≤ 1.

They hold two constants of the weights w = π/q: `second_moment`, ρ = E_q[w²]/Z², and `max_weight`,
ω = sup w/Z. All arguments broadcast.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.checks import as_real
from isopt._core.control import compiled, is_concrete
from isopt._core.entry import public


class Bounds(NamedTuple):
    """On the absolute bias, on the mean squared error, and on the error with probability `level`."""

    bias: Array
    mse: Array
    deviation: Array


class PoolBounds(NamedTuple):
    """On one record's absolute bias, its mean squared error, and its error's product with a later one's."""

    bias: Array
    mse: Array
    covariance: Array


def _require(holds: ArrayLike, rule: str, *given: object) -> None:
    if is_concrete(holds) and not np.all(holds):
        raise ValueError(f"{rule}, but got {' and '.join(f'{value!s:.60}' for value in given)}.")


def _at_least(name: str, value: ArrayLike, minimum: int = 1) -> Array:
    array = as_real(name, value)
    _require(array >= minimum, f"{name} must be at least {minimum}", value)
    return array


def _as_constants(second_moment: ArrayLike, max_weight: ArrayLike) -> tuple[Array, Array]:
    rho = _at_least("second_moment", second_moment)
    omega = _at_least("max_weight", max_weight)
    _require(rho <= omega, "second_moment can never exceed max_weight", second_moment, max_weight)
    return rho, omega


def _as_risk(level: ArrayLike) -> Array:
    rounded = as_real("level", level)
    _require((rounded > 0) & (rounded <= 1), "level must lie in (0, 1]", level)
    # Subtracted first, in double precision: a level such as 1 − 1e-9 would round to 1.
    return as_real("level", 1 - (np.asarray(level) if is_concrete(level) else level))


@compiled()
def _log_rate(size: Array, omega: Array) -> Array:
    return -jnp.log1p(size / (2 * omega - 1))  # κ itself may round to 1


def _mixing_time(size: Array, omega: Array) -> Array:
    # The margin keeps rounding from adding a step where the quotient is a whole number.
    return jnp.maximum(jnp.ceil(math.log(4) / abs(_log_rate(size, omega)) * (1 - 2e-7)), 1)


def _pool_constants(rho: Array, omega: Array) -> tuple[Array, list[Array]]:
    """The paper's ς for the bias, and its three for the mean squared error."""
    square = (1 + omega) ** 2
    return 4 * (rho + 1 + omega), [4 * rho, 4 * (rho + square), 4 * square]


@public
def mixing_rate(pool_size: ArrayLike, *, max_weight: ArrayLike) -> Array:
    """κ = (2ω − 1) / (2ω + n − 1). After k steps, i-SIR is within κᵏ of its target in total variation.

    Args:
        pool_size: n, the fresh draws in a pool; the paper's N − 1.
        max_weight: ω = sup w/Z.

    Examples:
        >>> import isopt
        >>> round(float(isopt.theory.mixing_rate(9, max_weight=2)), 3)
        0.25

    References:
        Cardoso, Samsonov, Thin, Moulines and Olsson (2022), BR-SNIS, theorem 6.
    """
    return jnp.exp(_log_rate(_at_least("pool_size", pool_size), _at_least("max_weight", max_weight)))


@public
def mixing_time(pool_size: ArrayLike, *, max_weight: ArrayLike) -> Array:
    """τ = ⌈−log 4 / log κ⌉: enough steps to bring i-SIR within 1/4 of its target, from any start.

    The arguments are those of `mixing_rate`. The result is a float, as it may be infinite.

    Examples:
        >>> import isopt
        >>> float(isopt.theory.mixing_time(128, max_weight=1e4))
        218.0

    References:
        Cardoso, Samsonov, Thin, Moulines and Olsson (2022), BR-SNIS, equation 7.
    """
    return _mixing_time(_at_least("pool_size", pool_size), _at_least("max_weight", max_weight))


@public
def snis_bounds(
    num_samples: ArrayLike,
    *,
    second_moment: ArrayLike,
    max_weight: ArrayLike = math.inf,
    level: ArrayLike = 0.95,
) -> Bounds:
    """For SNIS and |f| ≤ 1: `bias` ≤ 12ρ/M, `mse` ≤ 4ρ/M, and `deviation` ≤ 12ω √(log₂(2/δ) / M).

    Args:
        num_samples: M.
        second_moment: ρ = E_q[w²]/Z² = 1 + χ², which M/ESS estimates.
        max_weight: ω = sup w/Z. Only `deviation` needs it.
        level: 1 − δ, the least probability with which the error is within `deviation`.

    Examples:
        >>> import isopt
        >>> round(float(isopt.theory.snis_bounds(1000, second_moment=5).mse), 3)
        0.02

    References:
        Agapiou, Papaspiliopoulos, Sanz-Alonso and Stuart (2017), Importance sampling: intrinsic
        dimension and computational cost, theorem 2.1.
        Cardoso, Samsonov, Thin, Moulines and Olsson (2022), BR-SNIS, theorem 8.
    """
    count = _at_least("num_samples", num_samples)
    rho, omega = _as_constants(second_moment, max_weight)
    deviation = 12 * omega * jnp.sqrt((1 - jnp.log2(_as_risk(level))) / count)
    return Bounds(*jnp.broadcast_arrays(12 * rho / count, 4 * rho / count, deviation))


@public
def pool_bounds(
    pool_size: ArrayLike,
    step: ArrayLike,
    *,
    second_moment: ArrayLike,
    max_weight: ArrayLike,
    lag: ArrayLike = 1,
) -> PoolBounds:
    """For the estimate that i-SIR records at step k, from any start, and |f| ≤ 1.

    With b = 4(ρ + 1 + ω), and m₀, m₁, m₂ = 4ρ, 4ρ + 4(1 + ω)², 4(1 + ω)²:

    - `bias` ≤ b κ^(k − 1) / n
    - `mse` ≤ Σ mᵢ / n^(1 + i/2)
    - `covariance` ≤ κ^(ℓ − 1) Σ b √mᵢ / n^(3/2 − i/4), with the record ℓ steps later

    Args:
        pool_size: n, the fresh draws in a pool.
        step: k, counted from 1.
        second_moment: ρ = E_q[w²]/Z².
        max_weight: ω = sup w/Z.
        lag: ℓ.

    Examples:
        >>> import isopt
        >>> round(float(isopt.theory.pool_bounds(9, 3, second_moment=1.5, max_weight=2).bias), 3)
        0.125

    References:
        Cardoso, Samsonov, Thin, Moulines and Olsson (2022), BR-SNIS, theorem 3.
    """
    size = _at_least("pool_size", pool_size)
    rho, omega = _as_constants(second_moment, max_weight)
    bias, squares = _pool_constants(rho, omega)
    log_rate = _log_rate(size, omega)
    mse = sum(square / size ** (1 + i / 2) for i, square in enumerate(squares))
    covariance = sum(bias * square**0.5 / size ** (1.5 - i / 4) for i, square in enumerate(squares))
    decay = jnp.exp(log_rate * (_at_least("step", step) - 1))
    forgetting = jnp.exp(log_rate * (_at_least("lag", lag) - 1))
    return PoolBounds(*jnp.broadcast_arrays(bias * decay / size, mse, covariance * forgetting))


@public
def br_snis_bounds(
    pool_size: ArrayLike,
    num_pools: ArrayLike,
    burn_in: ArrayLike,
    *,
    second_moment: ArrayLike,
    max_weight: ArrayLike,
    level: ArrayLike = 0.95,
) -> Bounds:
    """For the mean of one chain's records after its burn-in, and |f| ≤ 1.

    With U = n(k − k₀) recorded draws, τ of `mixing_time`, and b and mᵢ of `pool_bounds`:

    - `bias` ≤ (4τb/3) 4^(−k₀/τ) / U
    - `mse` ≤ Σ (mᵢ / n^(i/2) + (8τ/3) b √mᵢ / n^(1/2 + i/4)) / U
    - `deviation` ≤ 664ω √(log(4/δ) / U)

    Averaging over reorderings keeps the first two. `mse` follows the paper's proof; its statement
    has a further 1/√n on the terms i = 2, which the proof does not give.

    Args:
        pool_size: n, the fresh draws in a pool.
        num_pools: k.
        burn_in: k₀, the pools that record nothing.
        second_moment: ρ = E_q[w²]/Z².
        max_weight: ω = sup w/Z.
        level: 1 − δ, the least probability with which the error is within `deviation`.

    Examples:
        >>> import isopt
        >>> f"{isopt.theory.br_snis_bounds(9, 11, 10, second_moment=1.5, max_weight=2).bias:.2e}"
        '2.54e-06'

    References:
        Cardoso, Samsonov, Thin, Moulines and Olsson (2022), BR-SNIS, theorem 4.
    """
    size = _at_least("pool_size", pool_size)
    rho, omega = _as_constants(second_moment, max_weight)
    pools = _at_least("num_pools", num_pools)
    skipped = _at_least("burn_in", burn_in, 0)
    _require(skipped < pools, "burn_in must be below num_pools", burn_in, num_pools)
    bias, squares = _pool_constants(rho, omega)
    time = _mixing_time(size, omega)
    recorded = size * (pools - skipped)
    mse = sum(
        square / size ** (i / 2) + 8 / 3 * time * bias * square**0.5 / size ** (0.5 + i / 4)
        for i, square in enumerate(squares)
    )
    deviation = 664 * omega * jnp.sqrt((math.log(4) - jnp.log(_as_risk(level))) / recorded)
    decayed = 4 / 3 * time * bias * 4.0 ** (-skipped / time)
    return Bounds(*jnp.broadcast_arrays(decayed / recorded, mse / recorded, deviation))
