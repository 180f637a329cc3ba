"""SciPy distributions as the inputs of a rare event."""

import numpy as np
import pytest
from scipy import stats
from scipy.stats import norm
from support import assert_right

import isopt
from isopt._sampling.quantiles import Quantiles

MARGINALS = [
    stats.lognorm(0.5, scale=300),
    stats.expon(),
    stats.gumbel_r(1500, 350),
    stats.weibull_min(0.7),
    stats.cauchy(),
    stats.triang(0.3),
    stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3]), density=True).freeze(),  # its support has a gap
]


def test_quantiles_match_scipy_far_into_both_tails():
    u = np.linspace(-9.0, 12.0, 1001, dtype=np.float32)
    found = Quantiles.of(MARGINALS)(np.tile(u, (len(MARGINALS), 1)))
    u = u.astype(float)
    for marginal, x in zip(MARGINALS, found, strict=True):
        exact = np.where(u < 0, marginal.ppf(norm.cdf(u)), marginal.isf(norm.sf(u)))
        np.testing.assert_allclose(x, exact, rtol=1e-4, err_msg=marginal.dist.name)


def overload(x, factor):
    return factor * x["load"] - x["strength"]


def test_lognormal_load_and_strength(key):
    """log strength − log load is normal, so the first-order results are exact."""
    inputs = {"load": stats.lognorm(0.3, scale=10), "strength": stats.lognorm(0.4, scale=10 * np.exp(3))}
    result = isopt.probability(key, overload, inputs=inputs, args=(1.0,), rtol=0.0, max_evaluations=2000)
    assert_right(result, norm.sf(6), stderr_below=0.02 * norm.sf(6))
    assert result.num_evaluations <= 2000 and result.log_z is None
    details = result.details
    assert details["reliability_indices"][0] == pytest.approx(6, abs=0.01)
    assert details["design_points"]["load"][0] == pytest.approx(10 * np.exp(0.3 * 0.6 * 6), rel=0.01)
    assert details["importance_factors"]["strength"] == pytest.approx(0.64, abs=0.01)

    again = isopt.probability(key, overload, inputs=inputs, args=(1.1,), proposal=result.proposal)
    assert_right(again, norm.sf(6 - 2 * np.log(1.1)), stderr_below=1e-10)


@pytest.mark.filterwarnings("ignore::isopt.ReliabilityWarning")
def test_the_error_includes_the_rounding_of_inputs(key):
    """Floats near 10⁶ are a sixteenth of this deviation apart."""
    result = isopt.probability(key, lambda x: x - 1_000_004.0, inputs=stats.norm(1e6, 1), method="form")
    assert result.fit_report["rounding of the transform"].findings["widening"] > 3
    assert abs(result.value - norm.sf(4)) < 2 * result.stderr and not result.converged


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"inputs": [stats.norm(), stats.poisson(3)]}, TypeError, r"inputs\[1\] is discrete"),
        ({"inputs": [stats.norm]}, TypeError, "frozen"),
        ({"inputs": [stats.multivariate_normal([0, 0])]}, TypeError, "of one number"),
        ({"inputs": [3.0]}, TypeError, "frozen"),
        ({"inputs": [stats.norm([0, 1])]}, ValueError, "array parameters"),
        ({"inputs": [stats.norm(0, -1)]}, ValueError, "invalid parameters"),
        ({"inputs": []}, ValueError, "at least one"),
        ({"lower": 0.0}, ValueError, "leave out"),
        ({"proposal": isopt.proposals.normal([0.0, 0.0])}, ValueError, "like the inputs"),
        ({"max_evaluations": 100}, ValueError, "max_evaluations"),
    ],
)
def test_bad_inputs(key, options, error, words):
    with pytest.raises(error, match=words):
        isopt.probability(key, lambda x: x[0] - 3, **{"inputs": [stats.norm()]} | options)
