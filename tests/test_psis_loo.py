"""`psis_loo` and `loo_compare`, against ArviZ and closed forms."""

import warnings

import jax
import numpy as np
import pytest
from conjugate import Regression
from support import assert_within

import isopt

PLAIN = Regression.simulated()
OUTLYING = Regression.simulated(outliers=True)


def trace_of(beta, log_likelihood):
    groups = {"posterior": {"beta": beta}, "log_likelihood": {"y": log_likelihood}}
    return pytest.importorskip("arviz_base").from_dict(groups)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("chains", "efficiency"), [(False, None), (True, 0.25)])
def test_it_agrees_with_arviz(chains, efficiency):
    # ArviZ's versions round the length of the tail differently. With 3,600 draws it is whole.
    beta = OUTLYING.draws(length=900, correlation=0.6 * chains)
    values = OUTLYING.log_likelihood(beta)
    loo = pytest.importorskip("arviz_stats").loo
    theirs = loo(trace_of(beta, values), pointwise=True, reff=efficiency or 1.0)
    ours = isopt.psis_loo(
        values if chains else values.reshape(3600, -1), chains=chains, relative_efficiency=efficiency
    )
    np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k, atol=1e-3)
    np.testing.assert_allclose(ours.pointwise, theirs.elpd_i, atol=1e-3)
    np.testing.assert_allclose(
        [ours.elpd, ours.elpd_se, ours.p_loo], [theirs.elpd, theirs.se, theirs.p], 1e-3
    )
    assert ours.status == isopt.Status.UNRELIABLE_FOLDS
    np.testing.assert_array_equal(ours.unreliable, theirs.pareto_k > 0.7)


def test_chains_set_the_tail_by_their_own_efficiency():
    beta = PLAIN.draws(correlation=0.6)
    values = PLAIN.log_likelihood(beta)
    stats = pytest.importorskip("arviz_stats.base").array_stats
    efficiency = stats.ess(np.exp(values), chain_axis=0, draw_axis=1, method="mean", relative=True)
    given = isopt.psis_loo(values, chains=True, relative_efficiency=efficiency)
    found = isopt.psis_loo(trace_of(beta, values))
    assert np.median(np.abs(found.pareto_k - given.pareto_k)) < 0.01
    assert abs(found.elpd - given.elpd) < 0.1 * found.mcse


def test_the_error_covers_on_chains_under_jit_and_vmap():
    values = np.stack([PLAIN.log_likelihood(PLAIN.draws(seed, 4, 500, 0.8)) for seed in range(60)])
    results = jax.jit(jax.vmap(lambda values: isopt.psis_loo(values, chains=True)))(values)
    scores = ((results.elpd - PLAIN.elpd.sum()) / results.mcse)[results.ok]
    assert scores.size > 45
    assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.35


def test_a_constant_moves_only_the_elpd():
    values = PLAIN.log_likelihood(PLAIN.draws()).reshape(4000, -1)
    first, second = isopt.psis_loo(values), isopt.psis_loo(values - 1e6)
    assert_within(first.pointwise, PLAIN.elpd, first.pointwise_mcse)
    np.testing.assert_allclose(second.pareto_k, first.pareto_k, atol=1e-3)
    assert_within(second.elpd, PLAIN.elpd.sum() - 3e7, second.mcse)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_is_reported(bad):
    values = PLAIN.log_likelihood(PLAIN.draws()).reshape(4000, -1)
    values[7, 3] = bad
    with pytest.warns(isopt.ReliabilityWarning):
        result = isopt.psis_loo(values)
    assert result.status == isopt.Status.NOT_FINITE
    assert np.flatnonzero(result.unreliable).tolist() == [3]


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((100,), {}, r"\(draw, observation\)"),
        ((100, 0), {}, r"\(draw, observation\)"),
        ((4, 100, 3), {}, "pass chains=True"),
        ((100, 3), {"chains": True}, r"\(chain, draw, observation\)"),
        ((100, 3), {"relative_efficiency": [1, 1]}, "1 or 3 numbers"),
        ((100, 3), {"relative_efficiency": 0}, "relative_efficiency"),
    ],
)
def test_bad_input_names_its_cause(shape, options, cause):
    with pytest.raises(ValueError, match=cause):
        isopt.psis_loo(np.zeros(shape), **options)


@pytest.fixture(scope="module")
def rivals():
    models = {"wide": PLAIN, "narrow": PLAIN._replace(scale=0.2)}
    values = (model.log_likelihood(model.draws(seed)) for seed, model in enumerate(models.values()))
    results = (isopt.psis_loo(array.reshape(4000, -1)) for array in values)
    return dict(zip(models, results, strict=True)), models["narrow"].elpd - PLAIN.elpd


def test_a_comparison_matches_the_closed_form(rivals, tmp_path):
    results, gaps = rivals
    table = isopt.loo_compare(results)
    assert table.ranking == ["wide", "narrow"]
    assert_within(table.difference["narrow"], gaps.sum(), table.difference_mcse["narrow"])
    assert table.difference_se["narrow"] == pytest.approx(np.sqrt(gaps.size * gaps.var()), rel=0.02)
    isopt.save(tmp_path / "loo.isopt", (table, results))
    assert repr(isopt.load(tmp_path / "loo.isopt")) == repr((table, dict(results)))


def test_a_comparison_needs_the_same_observations(rivals):
    with pytest.raises(ValueError, match="same observations"):
        isopt.loo_compare(rivals[0] | {"other": isopt.psis_loo(np.zeros((100, 3)))})


@pytest.mark.parametrize("library", ["arviz", "arviz_stats"])
def test_arviz_compares_the_results(rivals, library):
    with warnings.catch_warnings(action="ignore"):
        compare = pytest.importorskip(library).compare
    options = {} if library == "arviz" else {"legacy": False}
    theirs = compare({name: result.to_arviz(**options) for name, result in rivals[0].items()})
    ours = isopt.loo_compare(rivals[0])
    assert list(theirs.index) == ours.ranking
    assert abs(theirs.elpd_diff["narrow"]) == pytest.approx(-ours.difference["narrow"], abs=0.05)
    assert theirs.dse["narrow"] == pytest.approx(ours.difference_se["narrow"], abs=0.05)
