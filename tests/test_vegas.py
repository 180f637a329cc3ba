"""The separable and piecewise proposals, against direct minimisation of the variance by quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import isopt
from isopt.proposals import piecewise, vegas

COUNT = 2**16
GRID = (np.arange(400) + 0.5) / 400
X, Y = np.meshgrid(GRID, GRID, indexing="ij")


def log_density(x):
    """Not separable."""
    return -8 * (x[0] - 0.3) ** 2 - 5 * (x[1] - x[0]) ** 2


def f(x):
    return x[0] + 2 * x[1]


def squared_target(estimator):
    """g on the grid."""
    density, values = np.exp(log_density([X, Y])), f([X, Y])
    mean = (density * values).sum() / density.sum()
    return (density * {"z": 1, "standard": values, "snis": values - mean}[estimator]) ** 2


def refitted(proposal, estimator, rounds):
    for key in jax.random.split(jax.random.key(0), rounds):
        draws = isopt.sample(key, log_density, proposal, COUNT, sobol=True)
        values = None if estimator == "z" else f(draws.points.T)
        proposal = proposal.refit(draws.points, draws.log_weights, values, estimator=estimator)
    return proposal


def minimise(log_second_moment, size):
    return optimize.minimize(log_second_moment, np.zeros(size), method="L-BFGS-B", tol=1e-12)


@pytest.mark.parametrize("estimator", ["z", "standard", "snis"])
@pytest.mark.parametrize("smooth", [True, False])
def test_the_separable_fixed_point_has_the_least_variance(smooth, estimator):
    g = squared_target(estimator)
    cells = g.reshape(50, 8, 50, 8).mean((1, 3))

    def log_second_moment(logits):
        first, second = 50 * special.softmax(logits.reshape(2, 50), axis=1)
        return np.log((1 / first) @ cells @ (1 / second) / 50**2)

    least = minimise(log_second_moment, 100).fun
    proposal = refitted(vegas(0, [1, 1], smooth=smooth), estimator, 8)
    q = np.exp(np.asarray(proposal.log_prob(np.stack([X, Y], -1)), float))
    assert q.mean() == pytest.approx(1, abs=2e-3)
    assert np.log((g / q).mean()) == pytest.approx(least, abs=0.01)
    assert np.log(g.mean()) > least + 0.3


LOWER = np.array([[0, 0], [0.25, 0], [0.25, 0.5], [0.75, 0.5]])
UPPER = np.array([[0.25, 1], [1, 0.5], [0.75, 1], [1, 1]])


@pytest.mark.parametrize("estimator", ["z", "standard", "snis"])
def test_cell_probabilities_have_the_least_variance(estimator):
    g, volumes = squared_target(estimator), (UPPER - LOWER).prod(1)
    starts, ends = (400 * LOWER).astype(int), (400 * UPPER).astype(int)
    integrals = np.array([g[a[0] : b[0], a[1] : b[1]].sum() for a, b in zip(starts, ends, strict=True)])
    best = minimise(lambda logits: np.log((integrals * volumes / special.softmax(logits)).sum()), 4).x
    found = refitted(piecewise(LOWER, UPPER), estimator, 2).weights
    np.testing.assert_allclose(found, special.softmax(best), atol=2e-3)


def families():
    return vegas(0, [1, 1]), vegas(0, [1, 1], smooth=False), piecewise(LOWER, UPPER)


@pytest.mark.parametrize("index", range(3))
def test_no_signal_leaves_the_proposal_as_it_was(key, index):
    proposal = families()[index]
    points = proposal.sample(key, COUNT)
    for log_weight, message in (-np.inf, "Every weight is zero"), (np.nan, "NaN"):
        with pytest.warns(isopt.ReliabilityWarning, match=message):
            same = proposal.refit(points, np.full(COUNT, log_weight))
        np.testing.assert_allclose(same.log_prob(points), proposal.log_prob(points), atol=1e-6)


@pytest.mark.parametrize("index", range(3))
def test_the_floor_keeps_every_region_reachable(key, index):
    proposal = families()[index]
    for step in range(8):
        points = proposal.sample(jax.random.fold_in(key, step), COUNT)
        log_weights = jnp.where(points[:, 0] < 0.2, -proposal.log_prob(points), -jnp.inf)
        proposal = proposal.refit(points, log_weights)
    assert np.mean(points[:, 0] < 0.25) > 0.95
    assert proposal.log_prob(np.stack([X, Y], -1))[20:-20, 20:-20].min() > np.log(1e-6)


def test_the_density_on_a_half_line_integrates_to_one():
    # It spans so many orders of magnitude that the grid must be even in log x.
    x = np.exp(np.linspace(-80, 80, 16001))
    assert (np.exp(vegas(0, np.inf).log_prob(x)) * x).sum() * 0.01 == pytest.approx(1, abs=1e-3)


def test_the_first_draws_of_many_cover_the_box(key):
    first = vegas(0, [1, 1], smooth=False).sample(key, COUNT)[:100]
    assert min(stats.kstest(column, "uniform").pvalue for column in np.asarray(first).T) > 1e-3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: vegas(1, 0), "lower must be below upper"),
        (lambda: vegas(0, np.inf, smooth=False), "needs finite bounds"),
        (lambda: vegas(0, 1, num_bins=1), "num_bins must be at least 2"),
        (lambda: vegas(0, 1).refit([0.5], [0.0, 0.0]), "points must have 2 draws"),
        (lambda: vegas(0, 1).refit([0.5], [0.0], estimator="snis"), "needs values"),
        (lambda: vegas(0, 1).refit([0.5], [0.0], damping=1), "damping must be"),
        (lambda: piecewise([0, 0.4], [0.5, 1]), "Cells 0 and 1 overlap"),
        (lambda: piecewise([0, 1], [1, 1]), "cell 1 runs"),
        (lambda: piecewise([0, 1], [1, np.inf]), "upper must be finite"),
        (lambda: piecewise(0, 1), "cells on axis 0"),
        (lambda: piecewise([0, 1], [1, 2], [1, -1]), "weights must be"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
