"""The bounds of isopt.theory, against values worked by hand and against exact errors."""

import jax
import numpy as np
import pytest
from scipy import stats

from isopt import theory

CONSTANTS = {"second_moment": 4, "max_weight": 7}  # b = 48; m = 16, 272, 256; for n = 16, κ = 13/29 and τ = 2


def test_the_formulas():
    rate, root = 13 / 29, 272**0.5
    assert theory.mixing_rate(16, max_weight=7) == pytest.approx(rate)
    assert theory.mixing_time(16, max_weight=7) == 2
    covariance = 48 * (4 / 64 + root / 32 + 16 / 16) * rate
    np.testing.assert_allclose(
        theory.pool_bounds(16, 3, lag=2, **CONSTANTS), [3 * rate**2, 1 + 272 / 64 + 1, covariance], rtol=1e-5
    )
    mse = (16 + 272 / 4 + 256 / 16 + 16 / 3 * 48 * (4 / 4 + root / 8 + 16 / 16)) / 32
    np.testing.assert_allclose(
        theory.br_snis_bounds(16, 6, 4, level=0.5, **CONSTANTS),
        [8 / 3 * 48 / 16 / 32, mse, 664 * 7 * (np.log(8) / 32) ** 0.5],
        rtol=1e-5,
    )
    np.testing.assert_allclose(theory.snis_bounds(8, level=0.5, **CONSTANTS), [6, 2, 42], rtol=1e-5)


def test_the_bounds_of_snis_hold_and_have_the_right_order():
    count, hits = 1000, np.arange(1001)  # w is 4 with probability 0.2, and else 0.25; f is ±1
    errors = 2 * (4 * hits / (4 * hits + 0.25 * (count - hits)) - 0.8)
    chances, bounds = stats.binom.pmf(hits, count, 0.2), theory.snis_bounds(count, second_moment=3.25)
    assert bounds.bias / 100 < abs(chances @ errors) < bounds.bias
    assert bounds.mse / 100 < chances @ errors**2 < bounds.mse
    assert bounds.deviation == np.inf


def test_extreme_weights_and_tracing():
    times = jax.jit(lambda omega: theory.mixing_time(1, max_weight=omega))(np.array([1, 1e12, np.inf]))
    np.testing.assert_allclose(times, [2, 2e12 * np.log(4), np.inf], rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.mixing_rate(0, max_weight=2), "pool_size must be at least 1"),
        (lambda: theory.mixing_time(4, max_weight=0.5), "max_weight must be at least 1"),
        (lambda: theory.snis_bounds(10, second_moment=np.nan), "second_moment must be"),
        (lambda: theory.snis_bounds(10, second_moment=2, level=95), "level must lie"),
        (lambda: theory.pool_bounds(4, 1, second_moment=3, max_weight=2), "never exceed"),
        (lambda: theory.br_snis_bounds(4, 5, 5, **CONSTANTS), "below num_pools"),
    ],
)
def test_impossible_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
