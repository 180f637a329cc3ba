"""BR-SNIS and the jackknife, against exact enumeration and their definitions."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from support import assert_within

import isopt
from isopt._weights.br_snis import _pick_in_columns

COUNT, RUNS = 7, 20_000
Q, WEIGHTS, F = np.array([0.8, 0.2]), np.array([0.25, 4.0]), np.array([0.0, 1.0])  # so E[f] = 0.8


def exact_mean(sizes, burn_in):
    """The mean of one chain's records, each counted by its pool's size, from its transition matrix."""
    states, records = {(0.0, 0.0): 1.0}, []
    for size in sizes:
        following = dict.fromkeys(zip(WEIGHTS, F, strict=True), 0.0)
        for (state, chance), pool in itertools.product(states.items(), np.ndindex((2,) * size)):
            members = [state, *((WEIGHTS[i], F[i]) for i in pool)]
            for member in filter(lambda member: member[0] > 0, members):
                following[member] += chance * Q[list(pool)].prod() * member[0] / sum(w for w, _ in members)
        states = following
        records.append(sum(chance * value for (_, value), chance in states.items()))
    return np.average(records[burn_in:], weights=sizes[burn_in:])


@functools.cache
def many(**options):
    """One compiled program for all tests of these options: values, errors and weights of many runs."""

    def once(key, log_weights, values):
        result = isopt.br_snis(key, log_weights, values, **options)
        return result.value, result.stderr, result.details["weights"]

    program, keys = jax.jit(jax.vmap(once)), jax.random.split(jax.random.key(0), RUNS)

    def run(*arrays):
        batches = (np.broadcast_to(np.float32(a), (RUNS, np.shape(a)[-1])) for a in arrays)
        return [np.asarray(part, float) for part in program(keys, *batches)]

    return run


def two_point_estimates(count, **options):
    draws = np.random.default_rng(0).choice(2, (RUNS, count), p=Q)
    return many(**options)(np.log(WEIGHTS)[draws], F[draws])[0]


def assert_mean(samples, truth):
    assert_within(samples.mean(0), truth, samples.std(0) / len(samples) ** 0.5 + 1e-7)


def test_cyclic_chains_have_the_law_of_isir():
    estimates = two_point_estimates(12, pool_size=3)
    assert_mean(estimates, exact_mean([3] * 4, 3))
    assert abs(estimates.mean() - 0.8) < 0.75 * abs(exact_mean([12], 0) - 0.8)


def test_permuted_chains_have_the_law_of_isir_with_ragged_pools_and_a_short_burn_in():
    estimates = two_point_estimates(COUNT, pool_size=3, burn_in=1, reordering="permutation")
    assert_mean(estimates, exact_mean([3, 2, 2], 1))


def test_no_sample_is_dropped_or_favoured():
    weights = many(pool_size=2, burn_in=1)(np.zeros(COUNT), np.zeros(COUNT))[2]
    assert weights.min() > 0
    np.testing.assert_allclose(weights.sum(1), 1, rtol=1e-5)
    assert_mean(weights, np.full(COUNT, 1 / COUNT))


def test_pools_of_zero_weight_are_passed_over():
    log_weights, values = [-np.inf] * 6 + [0.0], [np.nan] * 6 + [3.0]
    value, _, weights = many(pool_size=2, burn_in=1)(log_weights, values)
    np.testing.assert_allclose(value, 3, rtol=1e-6)
    assert np.all(weights[:, :6] == 0)


def test_a_pool_far_below_the_others_counts_until_the_chain_meets_them():
    # Over the four orders, the heavy draw's pool has been met in 3, 3, 2 and 1 of the three records.
    value, _, _ = many(pool_size=2, burn_in=1)([1000.0] + [0.0] * 7, [1.0] + [0.0] * 7)
    np.testing.assert_allclose(value, 9 / 12, rtol=1e-6)
    value, _, _ = many(pool_size=3)(np.linspace(-500, 500, 12), np.arange(12))
    np.testing.assert_allclose(value, 11, rtol=1e-6)


def test_a_long_pool_picks_by_its_weights():
    shares = np.zeros((300, 2), np.float32)
    shares[[5, 127, 128, 299], 0], shares[[0, 290], 1] = [0.1, 0.2, 0.3, 0.4], [0.7, 0.3]
    uniforms = np.tile(np.float32([0, 0.09, 0.11, 0.29, 0.31, 0.59, 0.61, 0.71, 1]), (2, 1))
    expected = [[5, 5, 127, 127, 128, 128, 299, 299, 299], 7 * [0] + 2 * [290]]
    assert jax.jit(_pick_in_columns)(shares, uniforms).tolist() == expected


def test_the_error_matches_the_scatter():
    x = np.random.default_rng(1).normal(size=(RUNS, 12))
    value, stderr, _ = many(pool_size=3)(0.2 * x, x)
    # Like that of SNIS, the plug-in variance is short by about one degree of freedom.
    assert np.mean(stderr**2) / value.var() == pytest.approx(11 / 12, rel=0.1)


@pytest.fixture(scope="module")
def normal_draws():
    """Log weights and draws for the target N(1, 1), from N(0, 2²). Their number is prime."""
    x = 2 * np.random.default_rng(2).normal(size=4999)
    return x**2 / 8 - (x - 1) ** 2 / 2, x


def test_one_pass_serves_other_functions_and_ignores_a_shift(key, normal_draws):
    log_weights, x = normal_draws
    result = isopt.br_snis(key, log_weights, {"x": x})
    assert result.ok and result.stderr["x"] < 0.02
    assert_within(result.value["x"], 1, result.stderr["x"])
    assert_within(result.log_z, -np.log(2), result.log_z_stderr)
    weights = np.asarray(result.details["weights"])
    assert weights @ x == pytest.approx(float(result.value["x"]), rel=1e-5)
    assert_within(weights @ x**2, 2, np.linalg.norm(weights * (x**2 - 2)))
    for shift in (-1500, 1500):
        shifted = isopt.br_snis(jax.random.PRNGKey(0), log_weights + shift, {"x": x})
        assert shifted.value["x"] == pytest.approx(float(result.value["x"]), abs=1e-3)


@pytest.mark.parametrize(
    ("change", "status"),
    [
        (lambda lw: lw - np.inf, "ZERO_WEIGHTS"),
        (lambda lw: np.append(np.nan, lw[1:]), "NOT_FINITE"),
        (lambda lw: np.append(np.inf, lw[1:]), "NOT_FINITE"),
        (lambda lw: np.append(1000, lw[1:]), "LOW_ESS"),
    ],
)
def test_bad_weights_are_reported(key, normal_draws, change, status):
    with pytest.warns(isopt.ReliabilityWarning):
        result = isopt.br_snis(key, change(normal_draws[0]), {"x": normal_draws[1]})
    assert result.status == isopt.Status[status]
    assert np.isnan(result.value["x"]) == (status == "ZERO_WEIGHTS")


def test_one_pool_is_snis(key, x64):
    value = jax.jit(lambda: isopt.br_snis(key, np.log([1, 3, 4]), [8, 0, 2], pool_size=3).value)()
    assert value.dtype == np.float64 and value == pytest.approx(2, rel=1e-14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pool_size": 101}, "at most the number of samples"),
        ({"pool_size": 0}, "at least 1"),
        ({"pool_size": 10, "burn_in": 10}, "at most 9"),
        ({"burn_in": -1}, "at least 0"),
        ({"reordering": "sorted"}, "one of"),
        ({"pool_size": 1, "num_reorderings": 10**6}, "too long"),
    ],
)
def test_bad_options_are_refused(key, options, message):
    with pytest.raises(ValueError, match=message):
        isopt.br_snis(key, np.zeros(100), np.zeros(100), **options)


def test_memory_is_linear_and_the_program_lowers_for_accelerators(key):
    def largest_array(count):
        traced = jax.jit(isopt.br_snis).trace(key, *[jax.ShapeDtypeStruct((count,), jnp.float32)] * 2)
        text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
        shapes = {part.split(">")[0] for part in text.split("tensor<")[1:]}
        return max(np.prod([int(size) for size in shape.split("x") if size.isdigit()]) for shape in shapes)

    assert largest_array(10**7) < 10 * 10**7


@pytest.mark.parametrize(
    "log_weights", [[0.3, -1, 2, 0, 0.5], [30, 0, 1, -1, 0], [0, 1, -np.inf, 2, -np.inf]]
)
def test_the_jackknife_matches_its_definition(log_weights):
    values, count = np.array([1.0, -2, 0.5, 4, 3]), len(log_weights)
    left_out = [special.softmax(np.delete(log_weights, i)) @ np.delete(values, i) for i in range(count)]
    expected = count * special.softmax(log_weights) @ values - (count - 1) * np.mean(left_out)
    assert jackknife(np.float32(log_weights), values) == pytest.approx(expected, abs=1e-5)


@jax.jit
def jackknife(log_weights, values):
    return isopt.snis(log_weights, values, method="jackknife").value


def test_the_jackknife_leaves_a_bias_of_second_order(x64):
    def biases(count):
        draws = (np.arange(count) < np.arange(count + 1)[:, None]).astype(int)
        chances = special.comb(count, draws.sum(1)) * Q[draws].prod(1)
        return chances @ jax.vmap(jackknife)(np.log(WEIGHTS)[draws], F[draws]) - 0.8

    assert biases(100) / biases(200) == pytest.approx(4, rel=0.15)
