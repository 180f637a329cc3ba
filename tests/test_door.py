"""Each kind of awkward array, in every public function where it can arise."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import isopt
from isopt import mis, normalizers, proposals

KEY = jax.random.key(0)
X, Z = np.random.default_rng(0).normal(size=(2, 4000))
LOG_Q = stats.norm.logpdf(X)
LOG_P = stats.norm.logpdf(X, 0.1)
SOURCES = np.zeros(4000, int)
BETAS = np.linspace(0, 1, 8)
LADDER = 0.1 * (X.reshape(8, -1) + 0.1 * BETAS[:, None])
CELLS = np.where(abs(X) < 2, abs(X) // 0.5, -1)
WIDE = proposals.normal(0.0, 2.0)

# Functions of a map that is applied to their log weights or log densities.
OF_LOGS = {
    "snis": lambda f: isopt.snis(f(0.1 * X), X),
    "br_snis": lambda f: isopt.br_snis(KEY, f(0.1 * X), X),
    "importance": lambda f: isopt.importance(f(LOG_P - LOG_Q), X, log_z=np.asarray(f(np.zeros(1)))[0]),
    "log_normalizer": lambda f: isopt.log_normalizer(f(0.1 * X)),
    "ess": lambda f: isopt.ess(f(0.1 * X)),
    "psis": lambda f: isopt.snis(isopt.psis(f(0.1 * X))[0], X),
    "resample": lambda f: X[isopt.resample(KEY, f(0.1 * X), 4000)].mean(),
    "expect": lambda f: isopt.WeightedDraws(X, f(0.1 * X)).expect(),
    "quantile": lambda f: isopt.WeightedDraws(X, f(0.1 * X)).quantile(0.5),
    "summary": lambda f: isopt.interop.summary(isopt.WeightedDraws(X, f(0.1 * X))).sd,
    "refit": lambda f: proposals.piecewise([-5.0, 0.0], [0.0, 5.0]).refit(X, f(0.1 * X)).weights,
    "pool": lambda f: mis.pool(f(LOG_P), LOG_Q[:, None], SOURCES, X),
    "mis.weights": lambda f: mis.weights(f(X[:3])),
    "naive": lambda f: normalizers.naive_monte_carlo(f(0.1 * X)),
    "bridge": lambda f: normalizers.bridge(f(0.1 * (Z + 0.1)), f(0.1 * X)),
    "geometric bridge": lambda f: normalizers.bridge(
        f(0.1 * (Z + 0.1)), f(0.1 * X), log_bridge=lambda x: x / 2
    ),
    "ratio": lambda f: normalizers.ratio(f(LOG_P), stats.norm.logpdf(X, -0.1), LOG_Q),
    "reciprocal": lambda f: normalizers.reciprocal(f(LOG_Q), LOG_P),
    "partition_kernel": lambda f: normalizers.partition_kernel(f(LOG_Q), CELLS, np.zeros(4)),
    "thermodynamic": lambda f: normalizers.thermodynamic(BETAS, f(LADDER)),
    "stepping_stones": lambda f: normalizers.stepping_stones(BETAS, f(LADDER)),
}
# Functions of a map that is applied to their other data.
OF_DATA = {
    "snis": lambda f: isopt.snis(0.1 * X, f(X)).value,
    "br_snis": lambda f: isopt.br_snis(KEY, 0.1 * X, f(X)).value,
    "importance": lambda f: isopt.importance(0 * X, f(X)).value,
    "expect": lambda f: isopt.WeightedDraws(f(X), 0.1 * X).expect().value,
    "quantile": lambda f: isopt.WeightedDraws(f(X), 0.1 * X).quantile(0.5),
    "resample": lambda f: isopt.WeightedDraws(f(X), 0.1 * X).resample(KEY, 3),
    "pool": lambda f: mis.pool(LOG_P, LOG_Q[:, None], SOURCES, f(X)).value,
    "combine": lambda f: mis.combine(f(X[:3]), np.full(3, 1e9)).value,
    "loc": lambda f: proposals.normal(f(X[:3])).loc,
    "lower": lambda f: proposals.uniform(f(X[:3]), 1e10).from_unit(np.full(3, 0.5))[0],
    "log_prob": lambda f: WIDE.log_prob(f(X[:3])),
    "args": lambda f: isopt.sample(KEY, lambda x, y: x * y[0], WIDE, 4, args=(f(X[:3]),)).log_weights,
    "latent": lambda f: isopt.latent.iwae_loss(WIDE, KEY, lambda x, y: x * y[0], 4, args=(f(X[:3]),)),
}
EVERY = {f"logs of {name}": call for name, call in OF_LOGS.items()} | OF_DATA


def numbers(result):
    return (result.value, result.stderr) if isinstance(result, isopt.Estimate) else result


@pytest.mark.parametrize("name", OF_LOGS)
def test_a_constant_is_removed_before_rounding_and_given_back(name):
    plain, shifted = OF_LOGS[name](lambda logs: logs), OF_LOGS[name](lambda logs: logs - 1e7)
    if getattr(plain, "log_z", None) is not None:
        assert abs(float(shifted.log_z) + 1e7 - float(plain.log_z)) < shifted.log_z_stderr < 2
        if plain.value == plain.log_z:
            assert shifted.value == shifted.log_z
            plain, shifted = plain.ess, shifted.ess
    np.testing.assert_allclose(numbers(shifted), numbers(plain), rtol=1e-3)


def test_the_tilted_normal_has_its_mean_unless_the_user_has_rounded_it_away():
    result = isopt.snis(0.1 * X - 1e7, X)
    assert abs(result.value - 0.1) < 3 * result.stderr
    for estimator in (isopt.snis, lambda *inputs: isopt.importance(*inputs, log_z=-1e7)):
        with pytest.warns(isopt.ReliabilityWarning, match="float64"):
            estimator(np.float32(0.1 * X - 1e7), X)


def as_pandas(array):
    return (pd.Series if array.ndim == 1 else pd.DataFrame)(array, dtype="Float64")


@pytest.mark.parametrize("name", EVERY)
def test_containers_count_as_their_arrays(name):
    expected = numbers(EVERY[name](lambda array: array))
    for wrap in (as_pandas, xr.DataArray, np.ma.MaskedArray):
        np.testing.assert_array_equal(numbers(EVERY[name](wrap)), expected)


@pytest.mark.parametrize("name", EVERY)
def test_a_mask_is_refused(name):
    with pytest.raises(ValueError, match="masked array"):
        EVERY[name](lambda array: np.ma.masked_equal(array, array.max()))


@pytest.mark.parametrize("name", OF_DATA)
def test_integers_never_wrap(name):
    as_integers = OF_DATA[name](lambda array: np.full(array.shape, 3_000_000_000))
    np.testing.assert_array_equal(as_integers, OF_DATA[name](lambda array: np.full(array.shape, 3e9)))


@pytest.mark.filterwarnings("ignore::isopt.ReliabilityWarning")
@pytest.mark.parametrize("name", OF_DATA)
def test_dates_draw_a_warning_that_names_float64(name):
    with pytest.warns(isopt.ReliabilityWarning, match="float32 cannot hold .* float64"):
        OF_DATA[name](lambda array: 2459000.6 + 0.01 * array)


FITTED = {
    "evidence": lambda data: isopt.evidence(KEY, jnp.sum, data),
    "init": lambda data: isopt.estimate(KEY, jnp.sum, init=data[:3]),
    "upper": lambda data: isopt.integrate(KEY, jnp.sum, 0.0, data[:3]),
    "batch": lambda data: isopt.batch(isopt.estimate, KEY, jnp.add, args=(data,), init=0.0),
    "ebm data": lambda data: isopt.ebm.maximum_likelihood(KEY, jnp.add, 0.0, data),
    "ebm thetas": lambda data: isopt.ebm.log_partition(KEY, jnp.add, data, init=0.0),
}


@pytest.mark.parametrize("name", FITTED)
def test_fitters_look_at_their_arrays_before_they_start(name):
    with pytest.raises(ValueError, match="masked array"):
        FITTED[name](np.ma.masked_equal(X, X[0]))
    with pytest.raises(isopt.ReliabilityWarning, match="float32 cannot hold"):
        FITTED[name](2459000.6 + 0.01 * X)


def test_names_are_kept():
    frame = pd.DataFrame({"b": X, "a": 3 * Z + X})
    assert isopt.snis(0 * X, frame).value == pytest.approx(frame.mean().to_dict(), abs=1e-6)
    assert set(isopt.snis(0 * X, frame.to_records(index=False)).value) == {"a", "b"}
    settings = pd.Series({"low": 0.0, "high": 2.0})
    draws = isopt.sample(KEY, lambda x, s: WIDE.log_prob(x) + s["high"], WIDE, 2, args=(settings,))
    np.testing.assert_allclose(draws.log_weights, 2, rtol=1e-5)
    proposal = proposals.normal({"b": 0.0, "a": 0.0}, cov=frame.cov())
    expected = stats.multivariate_normal(cov=frame.cov()).logpdf(frame[:5])
    np.testing.assert_allclose(proposal.log_prob(frame[:5]), expected, rtol=1e-5)
    box = proposals.uniform({"a": 0.0, "b": 0.0}, pd.Series({"b": 4.0, "a": 2.0}))
    assert box.from_unit([0.5, 0.5])[0] == {"a": 1, "b": 2}
    same = isopt.log_normalizer([0.0] * 4)
    chances = isopt.model_probabilities({"a": same, "b": same}, prior=pd.Series({"b": 3, "a": 1}))
    assert chances.value["b"] == pytest.approx(0.75)


def test_text_and_rows_in_another_order_are_refused():
    frame = pd.DataFrame({"x": X, "site": "a"})
    with pytest.raises(TypeError, match=r"values\['site'\]"):
        isopt.snis(0 * X, frame)
    with pytest.raises(ValueError, match="different orders"):
        isopt.snis(frame["x"].sort_values(), frame["x"])


@pytest.mark.slow
def test_neither_pandas_nor_xarray_is_imported():
    program = "import sys, isopt; isopt.ess([0.0]); assert not {'pandas', 'xarray'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)
