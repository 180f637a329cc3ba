"""Target-aware estimates, a known Z and several targets, under normal densities with closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm
from support import assert_right, assert_within

import isopt
from isopt.proposals import normal

LOG_Z = 7 + 0.5 * np.log(2 * np.pi)
BUDGET = {"tol": 0.0, "max_evaluations": 200_000}


def log_density(x, cut, mean=0.0):
    return 7 - 0.5 * (x - mean) ** 2


def tail(x, cut, mean=0.0):
    """Its expectation is φ(cut) when the mean is 0."""
    return jnp.where(x > cut, x, 0.0)


def solve(key, cut, **options):
    return isopt.estimate(key, log_density, tail, init=0.0, args=(cut,), **BUDGET | options)


def test_three_proposals_beat_every_single_one_on_a_tail(key):
    result, truth = solve(key, 4.0, target_aware=True), norm.pdf(4)
    assert_right(result, truth, log_z=LOG_Z)
    least_snis_variance = (2 * truth * norm.cdf(4)) ** 2 / result.num_evaluations
    assert result.stderr**2 < 0.1 * least_snis_variance
    positive, negative, normaliser = result.details["num_samples"]
    assert positive > normaliser >= negative  # f has one sign, so the pilot gives f⁻ next to nothing
    assert result.num_evaluations <= 200_000


def test_both_signs_and_reuse(key):
    first = solve(key, -1.0, target_aware=3)
    assert_right(first, norm.pdf(1), log_z=LOG_Z, stderr_below=2e-4)
    again = solve(key, -1.1, target_aware=3, proposal=first.proposal, tol=0.01)
    assert_right(again, norm.pdf(1.1))
    assert again.converged and again.num_evaluations < 50_000


@pytest.mark.parametrize("count", [1, 2])
def test_fewer_proposals(key, count):
    result = solve(key, 4.0, target_aware=count)
    assert_right(result, norm.pdf(4), log_z=LOG_Z, stderr_below=0.005 * norm.pdf(4))
    assert result.details["num_samples"].shape == (count,)


def test_known_z_is_used_and_saves_a_proposal(key):
    result = solve(key, 4.0, target_aware=3, log_z=LOG_Z + np.log(2))
    assert_right(result, norm.pdf(4) / 2, stderr_below=1e-7)
    assert len(result.proposal) == 2 and result.log_z is None


def test_f_that_is_always_zero_is_reported(key):
    with pytest.warns(isopt.ReliabilityWarning, match="zero at every draw"):
        assert solve(key, np.inf, target_aware=3).stderr > 0


def test_derivative_through_numerator_and_z(key):
    """E[x; x > 1] = mΦ(m − 1) + φ(1 − m) under N(m, 1)."""

    def value(mean):
        options = {"proposal": (normal(1.5), normal(0.0, 1.3)), "target_aware": 2, **BUDGET}
        return isopt.estimate(key, log_density, tail, args=(1.0, mean), **options).value

    np.testing.assert_allclose(jax.grad(value)(0.0), norm.sf(1) + norm.pdf(1), rtol=2e-3)


@pytest.mark.slow
def test_several_targets_far_apart_in_place_and_scale(key):
    means, shifts = np.array([0.0, 1.0, 30.0]), np.array([0.0, 100.0, -100.0])
    result = isopt.estimate(key, lambda x: shifts - 0.5 * (x - means) ** 2, init=0.0, several_targets=True)
    assert_right(result, means, log_z=shifts + LOG_Z - 7, stderr_below=1e-3)
    assert result.converged


def test_a_function_for_each_target(key):
    targets = [lambda x: -0.5 * x**2, lambda x: -0.5 * (x - 1) ** 2]
    functions = [lambda x: {"a": x**2, "b": 1e4 + x}, lambda x: {"a": x**3, "b": 2.0}]
    result = isopt.estimate(key, targets, functions, proposal=normal(0.5, 2.0))
    assert result.ok
    assert_within(result.value, {"a": [1, 4], "b": [1e4, 2]}, result.stderr)


def test_one_proposal_spends_a_small_budget_and_minds_the_precision(key):
    def run(height):
        options = {"proposal": normal(0.0, 2.0), "tol": 0.0, "max_evaluations": 50_000}
        return isopt.estimate(key, [lambda x, h: h - 0.5 * (x - 1) ** 2], args=(height,), **options)

    assert_right(result := run(0.0), [1], stderr_below=1e-3)
    assert 40_000 < result.num_evaluations <= 50_000
    with pytest.warns(isopt.ReliabilityWarning, match="precision"):
        run(-1e8)


@pytest.mark.parametrize("options", [{"target_aware": 1}, {"target_aware": 3, "lower": 0.0}])
def test_fitting_can_be_traced(key, options):
    assert jax.eval_shape(lambda cut: solve(key, cut, **options).value, 4.0).shape == ()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"target_aware": 4}, "target_aware must be at most 3"),
        ({"target_aware": 3, "proposal": normal(0.0)}, "proposal must be 3"),
        ({"log_z": [0.0, 1.0]}, "log_z must be one number"),
        ({"log_z": np.nan}, "log_z must be finite"),
        ({"several_targets": True}, "must return a vector"),
        ({"target_aware": 3, "max_evaluations": 3000}, "too small"),
    ],
)
def test_bad_arguments(key, options, words):
    with pytest.raises(ValueError, match=words):
        solve(key, 4.0, **options)
