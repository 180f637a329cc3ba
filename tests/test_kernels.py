"""SNIS, standard IS, log Z, ESS, PSIS and resampling, on arrays."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support import assert_right

import isopt
from isopt import ReliabilityWarning, Status

N = 10_000
INF, NAN = math.inf, math.nan


def draws(seed=0, size=N):
    """From N(0, 1.5²), weighted toward exp(−(x − 1)²/2)."""
    x = 1.5 * np.random.default_rng(seed).normal(size=size)
    return -0.5 * (x - 1) ** 2 - stats.norm.logpdf(x, 0, 1.5), x


def flagged(status, fn, *args):
    with pytest.warns(ReliabilityWarning):
        result = fn(*args)
    assert result.status == status
    assert not result.ok
    return result


def test_snis_matches_its_formulas():
    log_weights, x = draws()
    result, weights = isopt.snis(log_weights, x), special.softmax(log_weights)
    mean = weights @ x
    np.testing.assert_allclose(result.value, mean, rtol=1e-5)
    np.testing.assert_allclose(result.stderr, np.sqrt(weights**2 @ (x - mean) ** 2), rtol=1e-4)
    np.testing.assert_allclose(result.log_z_stderr, np.sqrt(weights @ weights - 1 / N), rtol=1e-4)
    assert_right(result, 1.0, log_z=0.5 * math.log(2 * math.pi), stderr_below=0.02)


def test_intervals_cover_at_their_level():
    log_weights, x = draws(size=(2000, 500))
    low, high = jax.vmap(isopt.snis)(log_weights, x).interval(0.9)
    assert abs(np.mean((low < 1) & (high > 1)) - 0.9) < 4 * math.sqrt(0.09 / 2000)


def test_pytree_and_complex_values():
    log_weights, x = draws()
    result = isopt.snis(
        log_weights, {"powers": np.stack([x, x**2], 1), "wave": np.exp(1j * x), "event": x > 1}
    )
    truth = {"powers": np.array([1.0, 2.0]), "wave": np.exp(1j - 0.5), "event": 0.5}
    assert_right(result, truth, stderr_below=0.05)


@pytest.mark.parametrize("shift", [-1500.0, 1500.0])
def test_additive_constant_moves_only_log_z(shift):
    log_weights, x = draws()
    log_weights = np.round(log_weights * 1024) / 1024  # so that float32 holds the shifted ones exactly
    plain, moved = isopt.snis(log_weights, x), isopt.snis(log_weights + shift, x)
    for field in "value", "stderr", "ess", "pareto_k":
        np.testing.assert_allclose(getattr(moved, field), getattr(plain, field), rtol=1e-5)
    np.testing.assert_allclose(moved.log_z - shift, plain.log_z, atol=2e-4)


def test_zero_weight_is_legitimate():
    result = isopt.snis([0, 0, -INF, -INF], [1, 3, NAN, INF])
    np.testing.assert_allclose([result.value, result.ess, result.log_z], [2, 2, -math.log(2)], rtol=1e-6)


@pytest.mark.parametrize("bad", [NAN, INF])
def test_other_non_finite_weights_are_counted(bad):
    log_weights, x = draws()
    log_weights[[3, 7]] = bad
    assert flagged(Status.NOT_FINITE, isopt.snis, log_weights, x).num_invalid == 2
    flagged(Status.NOT_FINITE, isopt.importance, log_weights, x)
    with pytest.warns(ReliabilityWarning):
        assert np.isnan(isopt.ess(log_weights))


def test_all_weights_zero():
    assert flagged(Status.ZERO_WEIGHTS, isopt.log_normalizer, np.full(100, -INF)).value == -INF


def test_unequal_weights_have_the_right_sign():
    log_weights = [0, 0, 0, math.log(9)]
    np.testing.assert_allclose(isopt.ess(log_weights), 12 / 7, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(isopt.log_normalizer)(log_weights).value, math.log(3), rtol=1e-6)


def test_degenerate_tails():
    perfect = isopt.log_normalizer(np.zeros(100))
    assert perfect.ok
    assert perfect.ess == pytest.approx(100)
    assert np.isfinite(isopt.psis(np.r_[np.zeros(95), 1:6])[0]).all()
    spike = np.r_[1e-3 * np.random.default_rng(0).normal(size=99), 1000]
    result = flagged(Status.LOW_ESS, isopt.log_normalizer, spike)
    assert result.ess == pytest.approx(1)
    assert result.pareto_k > 0.7
    assert isopt.psis(spike)[1] > 0.7


def test_heavy_values_under_constant_weights():
    flagged(Status.HEAVY_TAIL, isopt.snis, np.zeros(N), np.random.default_rng(0).standard_cauchy(N))


def test_an_output_without_hits_keeps_an_error_beside_others():
    result = isopt.snis(np.zeros(100), np.stack([np.arange(100.0), np.zeros(100)], axis=1))
    assert result.ok and result.stderr[1] == pytest.approx(0.015)


def test_no_hits_is_not_zero_plus_or_minus_zero():
    z = np.random.default_rng(0).normal(size=N)
    flagged(Status.NO_HITS, isopt.importance, np.zeros(N), z > 6)
    assert_right(isopt.importance(18 - 6 * (z + 6), z > 0), stats.norm.sf(6), stderr_below=4e-11)


def test_variance_does_not_cancel():
    values = (1e4 + np.random.default_rng(0).uniform(size=N)).astype(np.float32)
    for estimator in isopt.snis, isopt.importance:
        assert estimator(np.zeros(N), values).stderr == pytest.approx(0.00289, rel=0.12)


def test_outputs_do_not_disturb_each_other():
    log_weights, x = draws()
    result = isopt.snis(log_weights, np.stack([0 * x, 0 * x + 7, 1e-25 * x, 1e25 * x], 1))
    assert_right(result, np.array([0, 7, 1e-25, 1e25]))
    np.testing.assert_allclose(result.stderr[2] * 1e25, result.stderr[3] / 1e25, rtol=1e-4)


def test_psis_finds_the_tail_index_and_keeps_the_scale():
    log_weights = (0.6 * np.random.default_rng(0).exponential(size=N) + 7).astype(np.float32)
    smoothed, k = isopt.psis(log_weights)
    assert abs(k - 0.6) < 4 * 1.6 / math.sqrt(300)
    below = np.argsort(log_weights)[:-300]
    np.testing.assert_array_equal(np.asarray(smoothed)[below], log_weights[below])
    assert smoothed.max() <= log_weights.max()


def test_psis_agrees_with_arviz():
    array_stats = pytest.importorskip("arviz_stats.base").array_stats
    log_weights = 0.6 * np.random.default_rng(1).exponential(size=N)
    theirs, their_k = array_stats.psislw(-log_weights)
    smoothed, k = isopt.psis(log_weights)
    assert k == pytest.approx(float(their_k), abs=0.01)
    np.testing.assert_allclose(smoothed - special.logsumexp(smoothed), theirs, atol=0.05)


@pytest.mark.parametrize("method", ["systematic", "stratified", "multinomial"])
def test_resampling_is_unbiased(key, method):
    weights = np.array([0.1, 0, 0.25, 0.6, 0.05])
    with np.errstate(divide="ignore"):
        indices = jax.vmap(lambda key: isopt.resample(key, np.log(weights), 7, method=method))(
            jax.random.split(key, N)
        )
    shares = np.bincount(np.ravel(indices), minlength=5) / (7 * N)
    assert np.all(np.abs(shares - weights) <= 4 * np.sqrt(weights * (1 - weights) / (7 * N)))


def test_resampling_without_replacement(key):
    log_weights = np.log([0.5, 0.3, 0.2])
    pairs = jax.vmap(lambda key: isopt.resample(key, log_weights, 2, method="without_replacement"))(
        jax.random.split(key, N)
    )
    assert np.all(pairs[:, 0] != pairs[:, 1])
    share = np.mean((pairs[:, 0] == 1) & (pairs[:, 1] == 0))
    assert abs(share - 0.3 * 0.5 / 0.7) < 4 * math.sqrt(0.17 / N)


def test_resampling_millions_in_float32_does_not_drift(key):
    count = 3_000_000
    indices = isopt.resample(key, jnp.where(jnp.arange(count) % 3 == 0, -INF, 0), 200_000)
    assert not np.any(np.asarray(indices) % 3 == 0)
    assert np.abs(np.asarray(indices) - 15 * np.arange(200_000) - 7).max() <= 10


def test_resampling_takes_linear_memory(key):
    program = jax.jit(lambda key, log_weights: isopt.resample(key, log_weights, 10**5)).lower(
        key, np.zeros(10**5)
    )
    assert program.compile().memory_analysis().temp_size_in_bytes < 400 * 10**5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: isopt.snis([], []), "empty"),
        (lambda: isopt.snis(np.zeros(5), np.zeros(4)), "5 samples on axis 0"),
        (lambda: isopt.snis(np.zeros((5, 1)), np.zeros(5)), r"shape \(5, 1\)"),
        (lambda: isopt.snis(np.zeros(5), np.zeros(5), method="best"), "'jackknife'"),
        (lambda: isopt.importance(np.zeros(5), np.zeros(5), log_z=np.zeros(5)), "log_z must be a scalar"),
        (lambda: isopt.ess("weights"), "real numbers"),
        (lambda: isopt.resample(0, np.zeros(5), 5), "random key"),
        (lambda: isopt.resample(jax.random.key(0), np.zeros(5), 0), "at least 1"),
        (lambda: isopt.resample(jax.random.key(0), [NAN, 0], 2), "NaN"),
        (lambda: isopt.resample(jax.random.key(0), [0, -INF], 2, method="without_replacement"), "1 positive"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_table_names_each_output_and_the_verdict():
    log_weights, x = draws()
    table = repr(isopt.snis(log_weights, {"mu": x, "pair": np.stack([x, x], 1)}))
    assert all(word in table for word in ("mu", "pair[1]", "log Z", "10,000 evaluations", "ok"))
    assert "NOT OK (NOT_FINITE)" in repr(jax.jit(isopt.snis)(log_weights * NAN, x))


def test_interval_uses_students_t_also_under_jit():
    result = isopt.importance(np.zeros(5), [1.0, 2, 4, 8, 3])
    expected = stats.t.interval(0.9, 4, 3.6, stats.sem([1.0, 2, 4, 8, 3]))
    np.testing.assert_allclose(result.interval(0.9), expected, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(lambda result: result.interval(0.9))(result), expected, rtol=1e-3)
