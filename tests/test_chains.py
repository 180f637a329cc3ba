"""Draws from MCMC: errors that allow for autocorrelation, labelled draws, and swapped axes."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal

import isopt
from isopt import normalizers

KEY = jax.random.key(0)


def autoregression(seed, shape, rho=0.95):
    """Stationary standard normal series along the last axis."""
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise)


def tilt(x):
    """From N(0, 1) to N(0.3, 1), with Z = 1."""
    return 0.3 * x - 0.045


ESTIMATORS = {
    "snis": (lambda x: isopt.snis(tilt(x), x, chains=True), 0.3),
    "importance": (lambda x: isopt.importance(tilt(x), x, chains=True), 0.3),
    "br_snis": (lambda x: isopt.br_snis(KEY, tilt(x), x, chains=True), 0.3),
    "log_normalizer": (lambda x: isopt.log_normalizer(tilt(x), chains=True), 0.0),
}


@pytest.mark.filterwarnings("ignore::isopt.ReliabilityWarning")
@pytest.mark.parametrize("shape", [(4000,), (4, 1000)])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_intervals_cover_on_correlated_draws(name, shape):
    estimator, truth = ESTIMATORS[name]
    results = [estimator(autoregression(seed, shape)) for seed in range(200)]
    results = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    low, high = results.interval(0.95)
    assert np.mean((low < truth) & (truth < high)) >= 0.9
    assert np.mean(results.stderr) < 1.3 * np.std(results.value)
    assert np.mean(results.ok) >= 0.9


def test_the_effective_size_of_chains():
    x = autoregression(0, (4, 1000), rho=0.5)  # three draws are worth one
    np.testing.assert_allclose(isopt.ess(0.01 * x, chains=True), 4000 / 3, rtol=0.25)
    np.testing.assert_allclose(isopt.snis(0 * x, x, chains=True).ess, 4000 / 3, rtol=0.25)
    assert isopt.psis(tilt(x), chains=True)[0].shape == (4, 1000)


def test_chains_that_disagree_are_reported():
    x = autoregression(0, (4, 1000), rho=0) + 5 * np.arange(4)[:, None]
    with pytest.warns(isopt.ReliabilityWarning, match="agree with each other"):
        isopt.snis(0 * x, x, chains=True)


X = autoregression(1, (4, 1000))
DATASET = xr.Dataset({"mu": (("chain", "draw"), X)}, coords={"chain": range(4), "draw": range(1000)})
LABELLED = {
    "dataset": DATASET,
    "transposed": DATASET.transpose("draw", "chain"),
    "stacked": DATASET.stack(sample=("chain", "draw")),
    "tree": xr.DataTree.from_dict({"posterior": DATASET, "sample_stats": -DATASET}),
    "indexed frame": DATASET.to_dataframe(),
    "long frame": DATASET.to_dataframe().reset_index(),
    "dict": {"mu": DATASET["mu"].T},
}


def log_density(x):
    return -0.5 * x["mu"] ** 2


TAKERS = {
    "snis": lambda draws, **options: isopt.snis(tilt(X), draws, **options),
    "evidence": lambda draws, **options: isopt.evidence(KEY, log_density, draws, family="normal", **options),
}


@pytest.mark.parametrize("container", LABELLED)
@pytest.mark.parametrize("name", TAKERS)
def test_labelled_draws_keep_their_names_and_chains(name, container):
    result = TAKERS[name](LABELLED[container])
    expected = TAKERS[name]({"mu": X}, chains=True)
    jax.tree.map(np.testing.assert_allclose, (result.value, result.stderr), (expected.value, expected.stderr))


def test_labelled_draws_serve_as_weighted_draws():
    draws = isopt.WeightedDraws(LABELLED["tree"], tilt(X).ravel() - 1e7)
    expected = isopt.snis(tilt(X), {"mu": X}, chains=True)
    table = isopt.interop.summary(draws)
    np.testing.assert_allclose(table.stderr["mu"], expected.stderr["mu"], rtol=1e-4)
    halves = isopt.proposals.piecewise({"mu": [-9.0, 0.0]}, {"mu": [0.0, 9.0]})
    refitted = halves.refit(LABELLED["tree"], tilt(DATASET["mu"]))
    np.testing.assert_allclose(refitted.weights, halves.refit({"mu": X.ravel()}, tilt(X).ravel()).weights)
    assert draws.resample(KEY, 5)["mu"].shape == (5,)


def test_labelled_log_densities_show_their_chains():
    x = DATASET["mu"].T
    result = normalizers.reciprocal(-0.5 * x**2, -(x**2))
    np.testing.assert_allclose(
        result.stderr, normalizers.reciprocal(-0.5 * X**2, -(X**2), chains=True).stderr
    )


def test_rows_that_interleave_their_chains_are_refused():
    with pytest.raises(ValueError, match="one chain after another"):
        isopt.snis(np.zeros(4), pd.DataFrame({"chain": [0, 1, 0, 1], "mu": X[0, :4]}))


STEPS = autoregression(2, (16, 500)).T
SWAPPED = {
    "evidence": lambda: isopt.evidence(
        KEY, lambda x: -0.5 * x @ x, np.dstack([STEPS, STEPS[::-1]]), chains=True
    ),
    "snis": lambda: isopt.snis(0 * STEPS, STEPS, chains=True),
    "importance": lambda: isopt.importance(tilt(STEPS), STEPS, chains=True),
    "ess": lambda: isopt.ess(STEPS, chains=True),
    "bridge": lambda: normalizers.bridge(STEPS, X[0], chains=True),
    "ratio": lambda: normalizers.ratio(STEPS, STEPS, STEPS, chains=True),
    "reciprocal": lambda: normalizers.reciprocal(-0.5 * STEPS**2, -(STEPS**2), chains=True),
    "stepping_stones": lambda: normalizers.stepping_stones([0, 1], [STEPS, STEPS], chains=True),
}


@pytest.mark.parametrize("name", SWAPPED)
def test_swapped_axes_are_named(name):
    with pytest.raises(ValueError, match=r"axes of \w+ seem to be swapped"):
        SWAPPED[name]()


def test_many_short_chains_pass_and_swapped_axes_under_jit_keep_an_honest_error():
    short = autoregression(3, (500, 16))
    assert isopt.snis(0 * short, short, chains=True).ok
    error = jax.jit(lambda x: isopt.snis(0 * x, x, chains=True).stderr)(STEPS)
    np.testing.assert_allclose(error, np.sqrt(39 / STEPS.size), rtol=0.3)  # 39 = (1 + ρ) / (1 − ρ)
