"""The search for modes in hierarchies, whose highest points lie down a neck that has no mass."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import isopt
from isopt import fitting
from isopt._core.function import stage_scalar
from isopt._core.layout import Layout
from isopt.fitting._density.modes import find_modes
from isopt.fitting._target import Target

GROUPS = 30
SCORES = stats.norm.ppf((np.arange(GROUPS) + 0.5) / GROUPS)
GRID = np.linspace(-12, 3, 1501)


def hierarchy(x, data, noise, unit, mirrored):
    """A centred normal hierarchy about 0. If `mirrored` is 0 and not −inf, the data may have either sign."""
    log_spread, effects = x[0], x[1:]
    prior = log_spread - jnp.exp(log_spread) / unit
    prior -= 0.5 * ((effects * jnp.exp(-log_spread)) ** 2).sum() + GROUPS * log_spread
    plus, minus = (-0.5 * (((sign * data - effects) / noise) ** 2).sum() for sign in (1, -1))
    return prior + jnp.logaddexp(plus, minus + mirrored)


def search(seed, *args):
    target = Target(stage_scalar(hierarchy, Layout.vector(GROUPS + 1), args), None)
    options = fitting.ModeSearch(num_starts=64, max_modes=16)
    return find_modes(jax.random.key(seed), target, jnp.zeros(GROUPS + 1), 1.0, 1e7, options)


def log_spread_by_quadrature(data, noise, unit):
    """Its posterior mean and standard deviation."""
    likelihood = stats.norm.logpdf(data, 0, np.hypot(unit * np.exp(GRID)[:, None], noise)).sum(1)
    weights = special.softmax(GRID - np.exp(GRID) + likelihood)
    mean = weights @ GRID
    return mean + math.log(unit), math.sqrt(weights @ (GRID - mean) ** 2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("noise", "unit"), [(0.3, 1.0), (1.5, 1.0), (500.0, 1000.0), (0.005, 0.01)])
def test_one_ridge_is_one_mode_in_the_bulk(seed, noise, unit):
    data = math.hypot(unit, noise) * SCORES
    modes = search(seed, data, noise, unit, -np.inf)
    mean, sd = log_spread_by_quadrature(data, noise, unit)
    assert modes.num_modes == 1
    assert abs(modes.frames.shift[0, 0] - mean) < 1.5 * sd
    assert modes.spent < 60_000


@pytest.mark.parametrize("seed", range(3))
def test_two_modes_beside_a_neck_are_both_found(seed):
    data = SCORES + 0.5
    modes = search(seed, data, 0.5, 1.0, 0.0)
    signs = np.sign(modes.frames.shift[:2, 1:] @ data)
    assert modes.num_modes == 2 and signs.sum() == 0
    np.testing.assert_allclose(special.softmax(modes.logits)[:2], 0.5, atol=0.1)


@pytest.mark.parametrize(
    ("variance", "min_rounds", "goes_on"), [(2.0, 0, True), (30.0, 0, False), (30.0, 2, True)]
)
def test_a_hopeless_first_round_ends_the_training(variance, min_rounds, goes_on):
    notes = {"flow_rounds": np.int32(1), "first_flow_variance": np.float32(variance)}
    state = fitting.State(isopt.proposals.normal(0.0), notes=notes)
    training = fitting.FlowTraining(min_rounds=min_rounds)
    assert training.is_possible(None, state, fitting.Budget.of(10**7)) == goes_on
