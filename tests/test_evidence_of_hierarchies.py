"""`evidence` with a hierarchical transport, on a centred two-level model with a known log Z."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy, norm
from support import assert_right, assert_within
from two_levels import two_levels_draws, two_levels_exact

import isopt

GROUPS = 98
SIGMA = np.linspace(0.7, 1.4, GROUPS)
Y = np.random.default_rng(0).normal(1, np.hypot(SIGMA, 0.5))
LOG_Z = two_levels_exact(Y, SIGMA).log_z


def centred(x):
    mu, log_tau, theta = x[0], x[1], x[2:]
    prior = norm.logpdf(mu, 0, 5) + jnp.log(2) + cauchy.logpdf(jnp.exp(log_tau), 0, 5) + log_tau
    effects = norm.logpdf((theta - mu) * jnp.exp(-log_tau)) - log_tau
    return prior + effects.sum() + norm.logpdf(Y, theta, SIGMA).sum()


@pytest.fixture(scope="module")
def draws():
    return two_levels_draws(np.random.default_rng(1), Y, SIGMA, (4000,))


def test_a_transport_beats_a_normal(key, draws):
    result = isopt.evidence(key, centred, draws, method="hierarchical")
    normal = isopt.evidence(key, centred, draws, method="gaussian")
    assert_right(result, LOG_Z, stderr_below=normal.stderr / 4)
    assert result.details["overlap"] > 0.9


@pytest.mark.filterwarnings("ignore::isopt.ReliabilityWarning")
def test_the_error_allows_for_a_neck_that_the_sampler_cannot_enter(key, draws):
    shallow = draws[np.sort(np.argsort(draws[:, 1])[200:])]
    result = isopt.evidence(key, centred, shallow, method="hierarchical")
    assert result.fit_report["unvisited mass"].findings["widening"] > 3
    assert_within(result.value, LOG_Z, result.stderr)


def test_a_given_num_samples_bounds_the_training(key, draws):
    result = isopt.evidence(key, centred, draws, num_samples=2**14, method="hierarchical")
    assert result.fit_report["hierarchical transport"].evaluations <= 2**14
    assert_within(result.value, LOG_Z, result.stderr)
