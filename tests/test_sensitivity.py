"""`sensitivity` against the closed forms of conjugate models."""

import io

import jax.numpy as jnp
import numpy as np
import pytest
from conjugate import Regression, markov_noise
from scipy import stats
from support import assert_within

import isopt
from isopt._reuse.hierarchy import top_level_sites
from isopt.interop import from_numpyro

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions

CALM = Regression.simulated()
TENSE = CALM._replace(loc=-1.0, scale=0.4)


def exact_slopes(case, step=1e-5):
    mean, covariance = case.posterior()
    moved = case.posterior(prior_power=1 + step)[0], case.posterior(likelihood_power=1 + step)[0]
    return (np.array(moved) - mean) / step / np.sqrt(covariance.diagonal())


def test_slopes_match_and_their_errors_cover_on_chains():
    model, scores = TENSE.model(), []
    for seed in range(30):
        result = isopt.sensitivity(model, {"beta": TENSE.draws(seed, correlation=0.8)}, chains=True)
        assert result.ok
        found = np.array([result.prior["beta"], result.likelihood["beta"]])
        errors = np.array([result.prior_mcse["beta"], result.likelihood_mcse["beta"]])
        scores.append((found - exact_slopes(TENSE)) / errors)
    assert 0.75 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_it_says_where_prior_and_data_conflict(tmp_path):
    tense = isopt.sensitivity(TENSE.model(), {"beta": TENSE.draws()})
    np.testing.assert_array_equal(tense.conflict["beta"], np.abs(exact_slopes(TENSE)[0]) > 0.25)
    assert "conflict over beta[0], beta[1]" in repr(tense)
    assert "conflict" not in repr(isopt.sensitivity(CALM.model(), {"beta": CALM.draws()}))
    isopt.save(tmp_path / "table.isopt", tense)
    assert repr(isopt.load(tmp_path / "table.isopt")) == repr(tense)


def test_it_says_where_the_data_are_silent():
    silent = CALM._replace(x=CALM.x * [1, 1, 0])
    result = isopt.sensitivity(silent.model(), {"beta": silent.draws()})
    assert result.prior_dominates["beta"].tolist() == [False, False, True]
    assert "more than the data about beta[2]" in result.findings


def test_the_prior_has_no_jacobian_and_each_site_its_own_row():
    def counts():
        rate = numpyro.sample("rate", dist.Gamma(6.0, 4.0))
        numpyro.sample("wild", dist.Cauchy())
        numpyro.deterministic("$fixed$", jnp.ones(2))
        numpyro.sample("y", dist.Poisson(rate), obs=np.array([4, 6]))

    uniforms = stats.norm.cdf(markov_noise(0, (4, 1000, 2)))
    draws = {"rate": stats.gamma.ppf(uniforms[..., 0], 16) / 6, "wild": stats.cauchy.ppf(uniforms[..., 1])}
    result = isopt.sensitivity(from_numpyro(counts), draws)
    # The mean is (5α + 11) / (4α + 2), and the sd 2/3.
    assert_within(result.prior["rate"], (5 * 6 - 16 * 4) / 36 * 1.5, result.prior_mcse["rate"])
    assert result.ok and result.prior_mcse["rate"] < 0.06
    assert result.prior_mcse["wild"] == np.inf
    assert result.prior["$fixed$"].tolist() == [0, 0]

    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = isopt.plot.sensitivity(result)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    (axes,) = figure.axes
    assert [label.get_text() for label in axes.get_yticklabels()][1:3] == ["$fixed$[1]", "rate"]
    assert axes.containers[0].lines[0].get_xdata()[2] == result.prior["rate"]
    pyplot.close(figure)


def hierarchy(form):
    group = np.array([0, 1, 2, 2])
    mean = numpyro.sample("mean", dist.Normal())
    slopes = numpyro.sample("slopes", dist.Normal().expand([2]))
    spread = numpyro.sample("spread", dist.HalfNormal())
    if form == "by hand":
        effects = mean + jnp.take(numpyro.sample("z", dist.Normal().expand([3])), group) * spread
    else:
        config = {"effects": numpyro.infer.reparam.LocScaleReparam(0)} if form == "by handler" else {}
        with numpyro.handlers.reparam(config=config):
            effects = numpyro.sample("effects", dist.Normal(mean, spread).expand([3]))[group]
    numpyro.sample("y", dist.Normal(effects + np.ones((4, 2)) @ slopes, spread), obs=np.zeros(4))


@pytest.mark.parametrize("form", ["centred", "by hand", "by handler"])
def test_only_the_top_of_a_hierarchy_is_scaled(form):
    assert top_level_sites(from_numpyro(hierarchy, form)) == ("mean", "slopes", "spread")


def test_bad_input_is_reported():
    with pytest.raises(ValueError, match=r"prior_sites must name one or more of \['beta'\]"):
        isopt.sensitivity(CALM.model(), {"beta": CALM.draws()}, prior_sites=["y"])
    with pytest.warns(isopt.ReliabilityWarning):
        assert isopt.sensitivity(CALM.model(), {"beta": TENSE.draws()}).status == isopt.Status.DRAWS_MISMATCH
