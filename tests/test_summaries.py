import math
import sys

import jax
import numpy as np
import pytest
from scipy import stats
from support import assert_within

import isopt
from isopt.interop import summary, to_arviz

COUNT = 40_000


@pytest.fixture(scope="module")
def draws():
    """The target is N(1, 0.5) in each coordinate, times e³."""
    x = np.random.default_rng(0).normal(0.5, 1.0, (COUNT, 3))
    log_weights = 3 + (stats.norm(1, 0.5).logpdf(x) - stats.norm(0.5, 1).logpdf(x)).sum(1)
    return isopt.WeightedDraws({"a": x[:, 0], "b": x[:, 1:]}, log_weights)


def test_the_summary_is_that_of_the_target(draws):
    table = summary(draws, lambda x, shift: {"far": x["a"] + shift, "b": x["b"]}, args=(1e3,))
    error = 0.5 / math.sqrt(table.ess)
    assert table.ok
    assert_within(table.mean, {"b": [1.0, 1.0], "far": 1001.0}, table.stderr)
    assert_within(table.sd, np.full(3, 0.5), error)
    assert_within(table.quantiles["far"], stats.norm(1001, 0.5).ppf([0.05, 0.5, 0.95]), 2 * error)
    header, *rows, _ = (line.split() for line in str(table).splitlines())
    assert header == ["mean", "stderr", "sd", "5%", "50%", "95%"]
    assert [row[0] for row in rows] == ["b[0]", "b[1]", "far"]
    np.testing.assert_allclose(np.array(rows[2][4:], float), table.quantiles["far"], atol=0.005)


def test_the_summary_works_under_jit_and_reports_bad_weights():
    bad = isopt.WeightedDraws(np.arange(3.0), np.array([0.0, np.nan, 0.0]))
    table = jax.jit(summary)(bad)
    assert table.status == isopt.Status.NOT_FINITE
    assert "NOT OK" in str(table)


def test_bad_arguments_are_named(draws):
    with pytest.raises(TypeError, match=r"isopt\.sample returns"):
        summary(np.zeros(5))
    with pytest.raises(ValueError, match="levels"):
        summary(draws, levels=(5, 95))
    with pytest.raises(ValueError, match="3 samples on axis 0"):
        summary(isopt.WeightedDraws(np.zeros(4), np.zeros(3)))


def test_the_export_holds_resampled_and_weighted_draws(key, draws):
    pytest.importorskip("arviz_base")
    tree = to_arviz(key, draws, dims={"b": ["side"]}, coords={"side": ["left", "right"]})
    assert tree.posterior.sizes["draw"] == round(tree.attrs["ess"])
    error, left = 0.5 * math.sqrt(2 / tree.attrs["ess"]), tree.posterior["b"].sel(side="left").values
    assert_within([left.mean(), left.std()], [1.0, 0.5], error)
    assert_within(tree.attrs["log_z"], 3.0, tree.attrs["log_z_stderr"])
    np.testing.assert_allclose(tree.weighted_stats["log_weight"][0], draws.log_weights, rtol=1e-6)
    np.testing.assert_array_equal(tree.weighted_draws["a"][0], draws.points["a"])
    with pytest.raises(ValueError, match=r"\['draw'\]"):
        to_arviz(key, isopt.WeightedDraws({"draw": np.zeros(3)}, np.zeros(3)))


def test_arviz_summarises_the_export(key, draws):
    arviz_summary = pytest.importorskip("arviz_stats.summary").summary
    tree = to_arviz(key, draws)
    table = arviz_summary(tree, kind="stats", round_to="none")
    assert list(table.index) == ["a", "b[0]", "b[1]"]
    assert_within(table["mean"].to_numpy(float), np.ones(3), 0.5 * math.sqrt(2 / tree.attrs["ess"]))


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("arviz_base", "arviz", lambda key, draws: to_arviz(key, draws)),
        ("numpyro", "numpyro", lambda key, draws: isopt.interop.from_numpyro(lambda: None)),
        ("matplotlib.pyplot", "plot", lambda key, draws: isopt.plot.weights(draws)),
        (
            "tqdm.auto",
            "progress",
            lambda key, draws: isopt.fit(key, lambda x: -(x**2), init=0, progress=True),
        ),
    ],
)
def test_a_missing_package_names_its_extra(key, draws, monkeypatch, module, extra, call):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"\[{extra}\]"):
        call(key, draws)
