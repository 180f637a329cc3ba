"""i-SIR, the coupled estimator and score climbing, mostly on three points, where all can be enumerated."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_right, assert_within

import isopt

TARGET, Q, F = np.array([0.1, 0.2, 0.7]), np.array([0.6, 0.3, 0.1]), np.array([1.0, -2.0, 4.0])
RUNS, SIZE, STEPS = 20_000, 2, 3


class Categorical(NamedTuple):
    probs: jax.Array

    def sample(self, key, num_samples):
        return (jax.random.uniform(key, (num_samples, 1)) > jnp.cumsum(self.probs)[:-1]).sum(1)

    def log_prob(self, x):
        return jnp.log(self.probs)[x]


def log_mass(x, masses):
    return jnp.log(masses)[x]


def f(x, masses):
    return jnp.asarray(F)[x]


def transition_matrix():
    matrix, weights = np.zeros((3, 3)), TARGET / Q
    for state, *fresh in itertools.product(range(3), repeat=1 + SIZE):
        pool = [state, *fresh]
        np.add.at(matrix[state], pool, Q[fresh].prod() * weights[pool] / weights[pool].sum())
    return matrix


def assert_mean(samples, truth):
    samples = np.asarray(samples, float)
    assert_within(samples.mean(0), truth, samples.std(0) / len(samples) ** 0.5)


KEYS = functools.partial(jax.random.split, jax.random.key(0))
STATIONARY = np.random.default_rng(0).choice(3, RUNS, p=TARGET)


@jax.jit
def chains(starts):
    def chain(key, start):
        options = {"pool_size": SIZE, "num_steps": STEPS, "burn_in": 1, "keep_states": True}
        result = isopt.isir(key, log_mass, Categorical(Q), f, args=(5 * TARGET,), init=start, **options)
        return result.value, result.details["states"], result.details["state"]

    return jax.vmap(chain)(KEYS(RUNS), starts)


def test_the_target_is_invariant_and_the_recycled_estimate_unbiased():
    np.testing.assert_allclose(TARGET @ transition_matrix(), TARGET)
    values, states, last = chains(STATIONARY)
    assert states.dtype == jnp.int32 and np.array_equal(states[:, -1], last)
    assert_mean(np.eye(3)[states], np.tile(TARGET, (STEPS, 1)))
    assert_mean(values, TARGET @ F)


def test_a_chain_from_one_point_follows_the_transition_matrix():
    values, states, _ = chains(0 * STATIONARY)
    laws = np.array([np.linalg.matrix_power(transition_matrix(), step + 1)[0] for step in range(STEPS)])
    assert_mean(np.eye(3)[states], laws)
    assert_mean(values, (laws[1:] @ F).mean())


def test_stepping_by_hand_follows_the_transition_matrix():
    options = {"pool_size": SIZE, "args": (5 * TARGET,)}

    def step(key, state):
        first = isopt.isir_init(key, log_mass, Categorical(Q), **options)
        return first, *isopt.isir_step(key, state, log_mass, Categorical(Q), **options)

    first, states, pools = jax.jit(jax.vmap(step))(KEYS(RUNS), STATIONARY)
    for state, row in enumerate(transition_matrix()):
        assert_mean(np.eye(3)[states[state == STATIONARY]], row)
    assert_mean((pools.weights * F[pools.points]).sum(1), TARGET @ F)
    assert_mean(pools.moved, 1 - np.mean(pools.weights[:, 0]))
    assert np.array_equal(pools.points[:, 0], STATIONARY) and np.all(pools.status == 0)
    weights = TARGET / Q
    assert_mean(np.eye(3)[first], 2 * TARGET * (Q / (weights[:, None] + weights)).sum(1))


def test_the_bounds_of_theory_hold():
    weights, steps = TARGET / Q, np.arange(1, 30)
    constants = {"second_moment": Q @ weights**2, "max_weight": weights.max()}
    laws = np.array([np.linalg.matrix_power(transition_matrix(), step) for step in steps])
    distances = np.abs(laws - TARGET).sum(2).max(1) / 2
    assert np.all(distances <= isopt.theory.mixing_rate(SIZE, max_weight=weights.max()) ** steps)
    assert distances[int(isopt.theory.mixing_time(SIZE, max_weight=weights.max())) - 1] <= 0.25
    biases = np.abs((laws - TARGET) @ F / 4).max(1)
    assert np.all(biases <= isopt.theory.pool_bounds(SIZE, steps, **constants).bias)


def normal_density(x, mean, scale, edge, height):
    return jnp.where(x["a"] > edge, height - 0.5 * ((x["a"] - mean) / scale) ** 2, -jnp.inf)


def long_chain(mean=1.0, scale=1.0, edge=-np.inf, start=0.0, shift=0.0, height=0.0):
    """A prime number of steps, so that the last block is not full."""
    return isopt.isir(
        jax.random.key(1),
        normal_density,
        isopt.proposals.normal({"a": shift}, 2.0),
        pool_size=4,
        num_steps=20_011,
        args=(mean + shift, scale, edge, height),
        init={"a": start + shift},
    )


@pytest.mark.parametrize("shift", [0.0, 1e4])
def test_a_long_chain_is_right(shift):
    result = long_chain(shift=shift)
    assert_right(result, 1 + shift, log_z=0.5 * np.log(2 * np.pi), stderr_below=0.01)
    assert 80_045 <= result.num_evaluations < 80_045 + 4096
    assert 0.5 < result.details["move_rate"] < 0.8


def test_a_chain_leaves_a_start_of_zero_weight_and_passes_over_empty_pools():
    assert_right(long_chain(edge=1.0, start=-5.0), 1 + (2 / np.pi) ** 0.5, stderr_below=0.01)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"edge": 100.0}, "ZERO_WEIGHTS"),
        ({"mean": np.nan}, "NOT_FINITE"),
        ({"mean": 50.0}, "LOW_ESS"),
        ({"height": -1e8}, "UNRESOLVED_DENSITY"),
        ({"scale": 2.2, "mean": 0.0, "start": 40.0}, "POOR_MIXING"),  # the weights look fine, but it is stuck
    ],
)
def test_a_chain_in_trouble_says_so(options, status):
    with pytest.warns(isopt.ReliabilityWarning):
        assert long_chain(**options).status == isopt.Status[status]


def test_memory_does_not_grow_with_the_steps(key):
    def run(key):
        return isopt.isir(
            key, lambda x: -x @ x, isopt.proposals.normal([0, 0]), pool_size=64, num_steps=10**9
        ).value

    assert jax.jit(run).lower(key).compile().memory_analysis().temp_size_in_bytes < 1e6


@functools.cache
def coupled(budget):
    def run(key, masses):
        options = {"max_evaluations": 12, "pool_size": SIZE, "budget": budget}
        result = isopt.unbiased_snis(key, log_mass, Categorical(Q), f, args=(masses,), **options)
        return result.value, result.num_evaluations, result.details["num_replicates"]

    return jax.jit(lambda masses: jax.lax.map(lambda key: run(key, masses), KEYS(4 * RUNS)))


@pytest.mark.parametrize("masses", [TARGET, np.array([0, 0.3, 0.7])])
def test_the_coupled_estimator_has_no_bias(masses):
    values, spent, finished = coupled("soft")(5 * masses)
    values = np.asarray(values)[np.asarray(finished) > 0]  # twelve draws may all have zero weight
    assert len(values) > 0.99 * 4 * RUNS and spent.max() > 12
    assert_mean(values, masses @ F)
    assert values.std() / len(values) ** 0.5 < 0.03  # SNIS on twelve draws is off by 0.8


def test_a_hard_budget_holds_and_reports_a_cut(key):
    def run(key):
        options = {"max_evaluations": 1000, "pool_size": 500, "budget": "hard"}
        return isopt.unbiased_snis(
            key, lambda x: -2 * (x - 1) ** 2, isopt.proposals.normal(0.0, 2.0), **options
        )

    results = jax.jit(lambda keys: jax.lax.map(run, keys))(KEYS(400))
    is_cut = results.details["num_replicates"] == 0
    assert np.all(results.num_evaluations == 1000) and 0 < is_cut.sum() < 100
    assert np.all(results.status[is_cut] != 0) and isopt.Status.TRUNCATED in results.status[is_cut]
    low, high = results.interval()
    assert 0.9 < np.mean(((low < 1) & (high > 1))[results.ok]) < 0.99


def test_score_climbing_matches_moments_even_with_two_draws_a_step(key):
    def log_gamma(x):  # mean 8, variance 8
        return jnp.where(x > 0, 7 * jnp.log(x) - x, -jnp.inf)

    optimizer = optax.sgd(optax.cosine_decay_schedule(0.01, 100_000))
    start = isopt.proposals.normal(5.0, 4.0)
    result = isopt.score_climbing(key, log_gamma, start, optimizer=optimizer, num_steps=100_000, pool_size=2)
    assert result.ok and result.history.loss.shape == (100_000,)
    assert result.proposal.loc == pytest.approx(8, abs=0.15)
    assert result.proposal.scale == pytest.approx(8**0.5, rel=0.05)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (isopt.isir, {"pool_size": 4, "num_steps": 10, "burn_in": 10}, "at most 9"),
        (isopt.isir, {"pool_size": 0, "num_steps": 10}, "pool_size must be at least 1"),
        (isopt.isir, {"pool_size": 4, "num_steps": 10, "init": [0.0]}, "init must be like"),
        (isopt.isir, {"pool_size": 4, "num_steps": 10**9, "keep_states": True}, "in parts"),
        (isopt.unbiased_snis, {"max_evaluations": 100, "pool_size": 60}, "must allow 2"),
        (isopt.unbiased_snis, {"max_evaluations": 100, "budget": "firm"}, "one of"),
        (isopt.score_climbing, {"pool_size": 0}, "at least 1"),
    ],
)
def test_bad_options_are_refused(key, function, options, message):
    with pytest.raises(ValueError, match=message):
        function(key, lambda x: -x @ x, isopt.proposals.normal([0.0, 0.0]), **options)
