"""Invariants of the array kernels, on arbitrary weights. One size, so that each compiles once."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special

import isopt
from isopt._core.sums import Sums

SIZE = 32
finite = st.integers(-4000, 4000).map(lambda n: n / 8)
log_weights = arrays(np.float32, SIZE, elements=finite | st.just(-np.inf)).filter(
    lambda a: np.isfinite(a).any()
)
values = arrays(np.float32, SIZE, elements=finite)
snis, psis = jax.jit(isopt.snis), jax.jit(isopt.psis)


@given(log_weights, values)
def test_snis_is_the_weighted_mean(log_weights, values):
    result = snis(log_weights, values)
    np.testing.assert_allclose(result.value, special.softmax(log_weights.astype(float)) @ values, atol=1e-3)
    np.testing.assert_allclose(result.log_z, special.logsumexp(log_weights) - np.log(SIZE), atol=1e-3)
    assert 1 - 1e-5 <= result.ess <= np.isfinite(log_weights).sum() * (1 + 1e-5)


@given(log_weights, values, finite, st.permutations(range(SIZE)))
def test_snis_ignores_order_and_scale(log_weights, values, shift, order):
    plain, changed = snis(log_weights, values), snis(log_weights[order] + np.float32(shift), values[order])
    np.testing.assert_allclose([changed.value, changed.stderr], [plain.value, plain.stderr], atol=1e-3)


@given(log_weights)
def test_psis_keeps_zero_weights_and_never_raises_the_largest(log_weights):
    smoothed = np.asarray(psis(log_weights)[0])
    np.testing.assert_array_equal(np.isfinite(smoothed), np.isfinite(log_weights))
    assert smoothed.max() <= log_weights.max()


@given(log_weights, st.integers(0, 2**31 - 1))
def test_systematic_counts_are_within_one_of_their_means(log_weights, seed):
    counts = np.bincount(isopt.resample(jax.random.key(seed), log_weights, 100), minlength=SIZE)
    assert np.all(np.abs(counts - 100 * special.softmax(log_weights.astype(float))) < 1.001)
    assert not counts[log_weights == -np.inf].any()


@jax.jit
def chunked_mean(log_weights, values):
    def add(sums, chunk):
        return sums.add(*chunk), None

    return jax.lax.scan(add, Sums.empty(1, 2, 8), (log_weights.reshape(4, 8), values.reshape(4, 1, 8)))[
        0
    ].mean


@given(log_weights, values)
def test_running_sums_agree_with_one_pass(log_weights, values):
    expected = special.softmax(log_weights.astype(float)) @ values
    np.testing.assert_allclose(chunked_mean(log_weights, values), [expected], atol=1e-3)
