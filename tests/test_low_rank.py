"""The normal of diagonal plus low rank, which `estimate` fits beyond 512 dimensions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support import assert_within

import isopt
from isopt import fitting
from isopt.proposals._affine import Affine, LowRank

GROUPS = 600
RNG = np.random.default_rng(0)
DESIGN = np.column_stack([np.ones(GROUPS), RNG.normal(size=(GROUPS, 2))])
NOISE = RNG.uniform(0.35, 0.7, GROUPS)
DATA = DESIGN @ [2.0, -1.0, 0.5] + np.hypot(1, NOISE) * RNG.normal(size=GROUPS)


def log_normal(x, mean, log_sd):
    return (-0.5 * ((x - mean) * jnp.exp(-log_sd)) ** 2 - log_sd - 0.5 * math.log(2 * math.pi)).sum()


def centred(x):
    """Three coefficients, the log of the effects' spread, and the effects."""
    slopes, log_spread, effects = x[:3], x[3], x[4:]
    prior = log_normal(x[:4], 0, 1.0) + log_normal(effects, DESIGN @ slopes, log_spread)
    return prior + log_normal(DATA, effects, np.log(NOISE))


def given_spread(spread):
    """The log evidence, and the mean and covariance of the coefficients, with the effects integrated out."""
    variances = spread**2 + NOISE**2
    cov = np.linalg.inv(DESIGN.T / variances @ DESIGN + np.eye(3) / math.e**2)
    mean = cov @ (DESIGN.T @ (DATA / variances))
    joint = stats.norm.logpdf(DATA, DESIGN @ mean, variances**0.5).sum()
    joint += stats.norm.logpdf(mean, 0, math.e).sum()
    return joint + 0.5 * np.linalg.slogdet(2 * math.pi * cov)[1], mean, cov


@pytest.mark.parametrize("kind", ["diagonal", "triangular", "low rank"])
def test_a_frame_agrees_with_its_matrix(kind):
    rng = np.random.default_rng(1)
    shift, log_scale, lower = rng.normal(size=6), rng.normal(size=6), rng.normal(size=(6, 6))
    frame = {
        "diagonal": Affine(shift, log_scale, None),
        "triangular": Affine(shift, log_scale, lower),
        "low rank": LowRank(shift, log_scale, np.linalg.qr(lower)[0][:, :2], np.array([2.0, -1.0])),
    }[kind]
    points = frame.forward(np.eye(6))
    matrix = np.asarray(points) - shift[:, None]
    np.testing.assert_allclose(frame.inverse(points), np.eye(6), atol=1e-4)
    np.testing.assert_allclose(frame.log_det, np.linalg.slogdet(matrix)[1], atol=1e-4)
    np.testing.assert_allclose(frame.variances, (matrix**2).sum(1), rtol=1e-4)


def test_a_two_level_model_matches_its_closed_form(key, tmp_path):
    grid = np.linspace(-0.4, 0.4, 81)
    log_masses, means, _ = map(np.array, zip(*map(given_spread, np.exp(grid)), strict=True))
    log_masses += stats.norm.logpdf(grid, 0, math.e) + math.log(grid[1] - grid[0])
    truth = special.softmax(log_masses) @ np.column_stack([means, grid])

    result = isopt.estimate(key, centred, lambda x: x[:4], init=np.zeros(GROUPS + 4), tol=2e-2)
    assert result.ok and result.converged, result.message
    assert_within(result.value, truth, result.stderr)
    assert_within(result.log_z, special.logsumexp(log_masses), result.log_z_stderr)
    assert sum(leaf.size for leaf in jax.tree.leaves(result.proposal)) < 40 * GROUPS

    isopt.save(tmp_path / "fit.isopt", result.proposal)
    jax.tree.map(np.testing.assert_array_equal, isopt.load(tmp_path / "fit.isopt"), result.proposal)


def test_under_jit_it_finds_widths_that_a_diagonal_misses_tenfold(key):
    def with_known_spread(x):
        prior = log_normal(x[:3], 0, 1.0) + log_normal(x[3:], DESIGN @ x[:3], math.log(0.05))
        return prior + log_normal(DATA, x[3:], np.log(NOISE))

    def fit(key):
        return isopt.fit(key, with_known_spread, init=np.zeros(GROUPS + 3), method="gaussian", max_modes=1)

    frame = jax.jit(fit)(key).frame
    _, mean, cov = given_spread(0.05)
    np.testing.assert_allclose(frame.variances[:3], cov.diagonal(), rtol=0.05)
    np.testing.assert_allclose(frame.shift[:3], mean, atol=0.05 * cov.diagonal().min() ** 0.5)


def test_it_says_where_it_belongs(key):
    with pytest.raises(ValueError, match="must follow ModeSearch"):
        isopt.fit(key, lambda x: -(x**2), init=0.0, method=fitting.LowRankFit())
