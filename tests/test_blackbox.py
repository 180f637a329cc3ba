"""Functions that JAX cannot trace."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_right, assert_within, compilations

import isopt

PROPOSAL = isopt.proposals.normal(np.zeros(2), 1.5)
LOG_Z = math.log(2 * math.pi)
BUDGET = 8192


class Counted:
    """A vectorised function that counts its points."""

    def __init__(self, fn):
        self.fn = fn
        self.count = 0

    def __call__(self, x):
        assert type(x) is np.ndarray
        assert x.dtype == np.float64
        self.count += len(x)
        return self.fn(x)


def bell(x):
    return -0.5 * (x**2).sum(-1)


def sample(key, fn, *args, proposal=PROPOSAL, **options):
    return isopt.sample(key, isopt.blackbox(fn, **options), proposal, 64, args=args)


def assert_weights(draws, log_density):
    expected = log_density(np.asarray(draws.points)) - stats.norm.logpdf(draws.points, 0, 1.5).sum(-1)
    np.testing.assert_allclose(draws.log_weights, expected, atol=1e-4)


TASKS = {
    "estimate": (
        bell,
        lambda key, box: isopt.estimate(key, box, init=np.ones(2), method="gaussian", max_evaluations=BUDGET),
        np.zeros(2),
    ),
    "integrate": (
        lambda x: np.exp(x.sum(-1)),
        lambda key, box: isopt.integrate(key, box, np.zeros(2), np.ones(2), max_evaluations=BUDGET),
        (math.e - 1) ** 2,
    ),
    "probability": (
        lambda x: x[:, 0] - 3,
        lambda key, box: isopt.probability(key, box, init=np.zeros(2), max_evaluations=BUDGET),
        stats.norm.sf(3),
    ),
}


@pytest.mark.parametrize("task", TASKS)
def test_a_task_is_right_counts_each_call_and_passes_on_an_exception(key, task):
    fn, run, truth = TASKS[task]
    counted = Counted(fn)
    result = run(key, isopt.blackbox(counted, vectorized=True))
    assert_right(result, truth, stderr_below=0.05)
    assert counted.count == result.num_evaluations <= BUDGET

    for limit in (0, counted.count - 1):  # in the fit, and in the last call
        counted.count = 0
        counted.fn = lambda x, limit=limit: fn(x) if counted.count <= limit else 1 / 0
        with compilations() as seen, pytest.raises(ZeroDivisionError):
            run(key, isopt.blackbox(counted, vectorized=True))
        assert not seen


def test_an_exception_in_a_fit_comes_with_advice(key):
    with pytest.raises(ZeroDivisionError, match="smaller spread"):
        TASKS["estimate"][1](key, isopt.blackbox(lambda x: 1 / 0))


def test_in_float64_nothing_is_rounded(x64):
    box = isopt.blackbox(lambda x: x + 1e-12)
    np.testing.assert_array_equal(jax.jit(jax.vmap(box))(np.full(3, 0.1)), 0.1 + 1e-12)


def test_a_gradient_guides_the_fit(key):
    counted, slopes = Counted(bell), Counted(np.negative)
    result = TASKS["estimate"][1](key, isopt.blackbox(counted, vectorized=True, gradient=slopes))
    assert_right(result, np.zeros(2), log_z=LOG_Z, stderr_below=0.05)
    assert 0 < slopes.count < counted.count <= result.num_evaluations


def test_the_gradient_of_a_vector_in_a_pytree():
    box = isopt.blackbox(
        lambda p, c: c * p["a"] * p["b"],
        gradient=lambda p, c: {"a": c * p["b"], "b": c * p["a"] * np.eye(2)},
        shape=2,
    )
    point = {"a": 2.0, "b": np.array([3.0, 4.0])}
    slopes = jax.jit(jax.jacrev(lambda p: box(p, 10.0)))(point)
    np.testing.assert_allclose(slopes["a"], [30, 40])
    np.testing.assert_allclose(slopes["b"], 20 * np.eye(2))
    with pytest.raises(ValueError, match="point only"):
        jax.jacrev(box, 1)(point, 10.0)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_vector_integrand_of_a_pytree(key, vectorized):
    proposal = isopt.proposals.normal({"a": 0.0, "b": np.zeros(2)}, 1.5)
    options = {"vectorized": vectorized}
    density = isopt.blackbox(lambda p, mean: bell(p["b"]) - 0.5 * (p["a"] - mean) ** 2, **options)
    f = isopt.blackbox(lambda p, mean: mean * p["b"] ** 2, shape=2, **options)
    result = isopt.estimate(key, density, f, proposal=proposal, args=(0.5,), max_evaluations=BUDGET)
    assert_right(result, np.full(2, 0.5), log_z=1.5 * LOG_Z, stderr_below=0.02)


def test_args_arrive_unrounded_and_new_ones_compile_nothing(key):
    frame = pd.DataFrame({"name": ["a"]})

    def density(x, dates, step, size, word, table):
        assert (step, size, word) == (0.1, 3_000_000_000, "stiff")
        assert table is frame
        return bell(x - (dates - 2459000.5))

    def run(shift):
        return sample(key, density, np.full(2, 2459000.5 + shift), 0.1, 3_000_000_000, "stiff", frame)

    assert_weights(run(0.1), lambda x: bell(x - 0.1))
    with compilations() as seen:
        draws = run(0.2)
    assert not seen
    assert_weights(draws, lambda x: bell(x - 0.2))


@pytest.mark.parametrize("vectorized", [False, True])
def test_under_jit_and_vmap_each_lane_has_its_own_args(key, vectorized):
    def run(mean):
        return sample(key, lambda x, mean: bell(x - float(mean)), mean, vectorized=vectorized)

    draws = jax.jit(jax.vmap(run))(np.array([0.0, 1.0]))
    assert_weights(draws, lambda x: bell(x - np.array([0, 1])[:, None, None]))


def test_a_noisy_function_gets_a_generator(key):
    box = isopt.blackbox(lambda rng, x: bell(x) + np.log(rng.exponential()))
    weights = np.exp(isopt.noisy.sample(key, box, PROPOSAL, 2048).log_weights)
    assert_within(weights.mean(), 2 * np.pi, weights.std() / np.sqrt(2048))


@pytest.mark.parametrize("vectorized", [False, True])
def test_it_may_edit_its_arguments(key, vectorized):
    def density(x, mean):
        x -= mean
        mean += 1
        return bell(x)

    mean = np.ones(2)
    assert_weights(sample(key, density, mean, vectorized=vectorized), lambda x: bell(x - 1))
    np.testing.assert_array_equal(mean, 1)


@pytest.mark.parametrize("bad", [np.nan, np.ma.masked])
def test_nan_gets_a_status(key, bad):
    box = isopt.blackbox(lambda x: bad if x[0] > 0 else bell(x))
    with pytest.warns(isopt.ReliabilityWarning):
        result = isopt.estimate(key, box, proposal=PROPOSAL, max_evaluations=BUDGET)
    assert not result.ok
    assert result.num_invalid > 0


@pytest.mark.parametrize("workers", [0, 2])
def test_an_exception_arrives_as_itself_with_its_point(key, workers):
    raised = []

    def density(x):
        if x[0] > 1:
            raised.append(ArithmeticError(x.copy()))
            x[:] = 0
            raise raised[-1]
        return bell(x)

    with ThreadPoolExecutor(2) as pool, pytest.raises(ArithmeticError) as caught:
        sample(key, density, pool=pool if workers else None)
    assert caught.value in raised
    assert str(caught.value.args[0][0]) in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("fn", "options", "error", "message"),
    [
        (lambda x: x, {}, ValueError, r"must return shape \(\), but returned \(2,\)"),
        (np.sum, {"vectorized": True}, ValueError, r"must return shape \(64,\), but returned \(\)"),
        (lambda x: None, {}, TypeError, "returned None"),
        (lambda x: 1j, {}, TypeError, "real numbers"),
        (lambda x: x[0] > 3, {}, TypeError, "boolean"),
        (bell, {"shape": 2}, ValueError, "one real scalar"),
        (bell, {"gradient": True}, TypeError, "gradient must be a function"),
        (bell, {"pool": 4}, TypeError, "executor"),
        (3.0, {}, TypeError, "must be a function"),
    ],
)
def test_a_mistake_is_named(key, fn, options, error, message):
    with pytest.raises(error, match=message):
        sample(key, fn, **options)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_pool_of_threads_changes_nothing(key, vectorized):
    with ThreadPoolExecutor(3) as pool:
        shared = sample(key, bell, vectorized=vectorized, pool=pool)
    np.testing.assert_array_equal(shared.log_weights, sample(key, bell, vectorized=vectorized).log_weights)


def test_a_pool_of_processes(key):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_weights(sample(key, np.sum, pool=pool), lambda x: x.sum(-1))
        with pytest.raises(TypeError, match="pickle"):
            isopt.blackbox(lambda x: x, pool=pool)


def test_untraceable_code_is_pointed_here(key):
    with pytest.raises(TypeError, match=r"isopt\.blackbox"):
        isopt.sample(key, lambda x: stats.norm.logpdf(x).sum(), PROPOSAL, 64)
