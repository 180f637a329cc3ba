"""Each stage of `estimate` against a known answer, and `method=` and `fit_report` in and out of jit."""

import dataclasses
import math
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from support import assert_right, assert_within, compilations

import isopt
from isopt import fitting
from isopt._core.function import stage_scalar
from isopt._core.layout import Layout
from isopt.fitting._density.gaussian import fit_gaussian
from isopt.fitting._density.lbfgs import maximize
from isopt.fitting._density.modes import find_modes
from isopt.fitting._target import Target

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import own_stage

ZEROS = np.zeros(2)
MEAN, COV = np.array([3.0, -1.0]), np.array([[4.0, 0.57], [0.57, 0.09]])
LOG_Z = math.log(2 * math.pi) + 0.5 * np.linalg.slogdet(COV)[1]


def normal(x, mean=MEAN):
    return -0.5 * (x - mean) @ np.linalg.inv(COV) @ (x - mean)


def banana(x, bend=0.5):
    """Z = 2π, and the means are 0 and `bend`."""
    return -0.5 * (x[0] ** 2 + (x[1] - bend * x[0] ** 2) ** 2)


def target_of(fn):
    return Target(stage_scalar(fn, Layout.vector(2), ()), None)


def test_lbfgs_reaches_the_top_of_rosenbrocks_valley():
    target = target_of(lambda x: -((1 - x[0]) ** 2) - 100 * (x[1] - x[0] ** 2) ** 2)
    starts = np.random.default_rng(0).normal(size=(2, 8)).astype(np.float32)
    options = fitting.LBFGS(patience=150, tolerance=1e-8)
    peaks, _ = maximize(target, starts, np.eye(2, dtype=np.float32), np.uint32(0), np.int32(150), options)
    np.testing.assert_allclose(peaks.points, 1, atol=0.01)


def test_gaussian_vi_is_exact_for_a_normal():
    start = ZEROS.astype(np.float32), np.eye(2, dtype=np.float32)
    found, _ = fit_gaussian(target_of(normal), *start, np.int32(20), fitting.GaussianVI(tolerance=1e-5))
    np.testing.assert_allclose(found.affine.shift, MEAN, atol=1e-3)
    np.testing.assert_allclose(found.affine.factor @ found.affine.factor.T, COV, rtol=2e-3)


def test_the_mode_search_counts_modes_and_its_report_adds_up(key, tmp_path):
    def two(x):
        return jnp.logaddexp(normal(x), normal(x, -MEAN + 4))

    result = isopt.estimate(key, two, init=ZEROS, method="gaussian")
    assert_right(result, np.full(2, 2.0), log_z=LOG_Z + math.log(2), stderr_below=4e-3)
    assert result.fit_report["mode search"].findings["modes"] == 2
    assert result.fit_report.evaluations == result.num_evaluations
    isopt.save(tmp_path / "result.npz", result)
    assert repr(isopt.load(tmp_path / "result.npz").fit_report) == repr(result.fit_report)


def test_flow_training_straightens_a_banana(key):
    def variance(*stages):
        method = fitting.chain(fitting.ModeSearch(), *stages, fitting.Pilot())
        return isopt.estimate(key, banana, init=ZEROS, method=method, tol=1e-2)

    trained = variance(fitting.FlowTraining())
    assert_right(trained, np.array([0, 0.5]), log_z=math.log(2 * math.pi), stderr_below=0.013)
    assert trained.fit_report["flow training"].findings["variance"] < 0.02
    assert trained.fit_report["flow training"].evaluations == 700 * 128


@pytest.mark.slow
def test_the_traced_fitter_trains_a_flow_only_where_it_pays(key):
    def solve(bend):
        return isopt.estimate(key, banana, init=ZEROS, args=(bend,), max_modes=2)

    results = jax.jit(jax.vmap(solve))(np.array([0.0, 1.0]))
    assert_right(
        results, np.array([[0, 0], [0, 1.0]]), log_z=np.full(2, math.log(2 * math.pi)), stderr_below=2e-3
    )
    runs = results.fit_report["flow training"].runs
    assert runs[0] == 0 < runs[1]
    assert "flow training" in repr(results.fit_report)


def test_grad_outside_jit_fits_as_a_plain_call_does(key):
    def solve(mean):
        result = isopt.estimate(key, normal, init=ZEROS, args=(mean,))
        return result.value[0], result

    plain = solve(MEAN)[1]
    slope, result = jax.grad(solve, has_aux=True)(MEAN)
    # The slope is the covariance of x₀ with the score, so its error scales with both their deviations.
    assert_within(slope, np.array([1.0, 0.0]), 2e-3 * np.sqrt(COV[0, 0] * np.linalg.inv(COV).diagonal()))
    np.testing.assert_array_equal(result.value, plain.value)
    assert jax.tree.structure(result.proposal) == jax.tree.structure(plain.proposal)


def test_new_data_compile_nothing_in_the_whole_pipeline(key):
    isopt.estimate(key, lambda x: normal(x, MEAN), init=ZEROS)
    with compilations() as seen:
        result = isopt.estimate(key, lambda x: normal(x, MEAN + 1), init=ZEROS)
    assert not seen
    assert_right(result, MEAN + 1, log_z=LOG_Z, stderr_below=2.1e-3)


@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit], ids=["plain", "jit"])
def test_a_users_stage(transform):
    counts = np.array([4.0, 9.0])
    result = transform(own_stage.solve)(counts)
    assert_right(result, special.digamma(counts), log_z=special.gammaln(counts).sum(), stderr_below=6e-4)
    assert result.fit_report["Laplace"].findings["slope"] < 1e-4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Logistic:
    loc: jax.Array
    log_scale: jax.Array

    def sample(self, key, num_samples):
        return self.loc + jnp.exp(self.log_scale) * jax.random.logistic(key, (num_samples, 1))

    def log_prob(self, x):
        return jax.scipy.stats.logistic.logpdf(x, self.loc, jnp.exp(self.log_scale)).sum(-1)


def test_a_users_family_is_fitted_inside_the_bounds(key):
    def log_logistic(point):  # log x is logistic, with location 1 and scale 0.25
        return jax.scipy.stats.logistic.logpdf(jnp.log(point["x"]), 1, 0.25) - jnp.log(point["x"])

    method = fitting.VariationalFit(Logistic(jnp.zeros(1), jnp.zeros(1)))
    options = {"init": {"x": 1.0}, "lower": 0.0, "method": method, "tol": 1e-2}
    result = isopt.estimate(key, log_logistic, lambda point: jnp.log(point["x"]), **options)
    assert_right(result, 1.0, log_z=0.0, stderr_below=5e-3)
    assert result.fit_report["sampling"].findings["effective share"] > 0.99


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "laplace"}, "'auto', 'gaussian', 'flow'"),
        ({"method": 3}, "must be callable"),
        ({"method": fitting.Vegas()}, "only in integrate"),
        ({"method": "flow", "proposal": isopt.proposals.normal(ZEROS)}, "not both"),
    ],
)
def test_a_wrong_method_is_named(key, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        isopt.estimate(key, normal, init=ZEROS, **options)


def test_problems_of_a_batch_may_need_different_stages(key):
    bends = np.array([0.0, 1.0, 0.0])
    results = isopt.batch(isopt.estimate, key, banana, args=(bends,), init=ZEROS, tol=1e-2)
    assert_right(results, np.stack([0 * bends, bends], 1), stderr_below=0.02)
    assert (results.fit_report["flow training"].runs > 0).tolist() == [False, True, False]
    np.testing.assert_array_equal(results.fit_report.evaluations, results.num_evaluations)
    assert "flow training" in repr(results.fit_report)


def test_a_batch_of_gaussian_fits_is_one_program(key):
    means = np.linspace(-3, 3, 80).reshape(40, 2)
    results = isopt.batch(isopt.estimate, key, normal, args=(means,), init=ZEROS, method="gaussian", tol=1e-2)
    assert_right(results, means, log_z=np.full(40, LOG_Z), stderr_below=0.021, sigmas=6)


def test_the_search_finds_both_pieces_of_a_flat_support():
    def squares(x):
        return jnp.where((jnp.abs(x) < 1).all() | (jnp.abs(x - 3) < 0.5).all(), 0.0, -jnp.inf)

    target, options = target_of(squares), fitting.ModeSearch(num_starts=64, max_modes=16)
    for seed in range(20):
        modes = find_modes(jax.random.key(seed), target, ZEROS.astype(np.float32), 1.0, 1e7, options)
        centres = modes.frames.shift[: int(modes.num_modes)]
        assert (np.abs(centres - 3).max(1) < 0.5).any(), seed
