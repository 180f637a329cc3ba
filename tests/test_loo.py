"""`loo` against closed forms and quadrature."""

import io
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conjugate import Regression, markov_noise, normal_elpd
from scipy import stats
from support import assert_within, compilations

import isopt
from isopt.interop import from_numpyro

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions

KEY = jax.random.key(0)
OUTLYING = Regression.simulated(outliers=True)
EXACT = OUTLYING.elpd


def assert_matches(result, truth, error_below=0.15):
    assert result.ok, result.message
    assert_within(result.pointwise, truth, result.pointwise_mcse + 1e-4)
    assert_within(result.elpd, np.sum(truth), result.mcse)
    assert result.mcse < error_below


@pytest.fixture(scope="module")
def model():
    return OUTLYING.model()


def test_outliers_are_repaired_where_smoothing_fails(model):
    beta = OUTLYING.draws()
    result = isopt.loo(KEY, model, {"beta": beta}, chains=True)
    assert_matches(result, EXACT)
    assert result.matched[:2].all() and not result.refitted.any()
    assert result.initial_pareto_k[0] > 0.7 > result.pareto_k.max()
    assert result.elpd_se == pytest.approx(np.sqrt(30 * EXACT.var()), rel=0.01)
    assert "moments matched: y[" in repr(result)
    with pytest.warns(isopt.ReliabilityWarning):
        plain = isopt.psis_loo(OUTLYING.log_likelihood(beta), chains=True)
    assert plain.elpd - EXACT.sum() > 10 * result.mcse


def test_the_error_covers_on_chains_and_new_data_compile_nothing(model):
    def score(seed):
        case = OUTLYING._replace(scale=2 + seed / 10)
        result = isopt.loo(KEY, case.model(), {"beta": case.draws(seed, correlation=0.7)})
        assert result.ok
        return (result.elpd - case.elpd.sum()) / result.mcse

    scores = [score(0)]
    with compilations() as seen:
        scores += map(score, range(1, 20))
    assert not seen
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_a_tolerance_repairs_sound_folds_too(model):
    loose, tight = (isopt.loo(KEY, model, {"beta": OUTLYING.draws()}, tol=tol) for tol in (1, 0.01))
    assert_matches(tight, EXACT, error_below=loose.mcse / 2)


def test_weighted_draws_and_traces_serve(model):
    mean, covariance = OUTLYING.posterior()
    wide = stats.multivariate_normal(mean, 1.5 * covariance)
    beta = wide.rvs(4000, random_state=0)
    log_weights = stats.multivariate_normal.logpdf(beta, mean, covariance) - wide.logpdf(beta)
    weighted = isopt.WeightedDraws({"beta": beta}, log_weights)
    assert_matches(isopt.loo(KEY, model, types.SimpleNamespace(draws=weighted)), EXACT)
    trace = pytest.importorskip("arviz_base").from_dict({"posterior": {"beta": OUTLYING.draws()}})
    assert_matches(isopt.loo(KEY, model, trace), EXACT)


def test_draws_of_another_model_are_reported(model):
    other = OUTLYING._replace(scale=0.3)
    with pytest.warns(isopt.ReliabilityWarning, match="do not follow the density"):
        assert isopt.loo(KEY, model, {"beta": other.draws()}).status == isopt.Status.DRAWS_MISMATCH


def test_chains_that_never_moved_are_reported(model):
    stuck = np.repeat(OUTLYING.draws()[:, :1], 1000, axis=1)
    with pytest.warns(isopt.ReliabilityWarning):
        assert isopt.loo(KEY, model, {"beta": stuck}).status == isopt.Status.FEW_DRAWS


@pytest.mark.parametrize(
    ("draws", "options", "cause"),
    [
        ({"slope": np.zeros((400, 3))}, {}, r"\['beta'\] are missing"),
        ({"beta": np.zeros((400, 2))}, {}, r"must be like \{beta: shape \(3,\)\}"),
        ({"beta": np.zeros((40, 3))}, {}, "Too few draws"),
        ({"beta": np.full((4, 1000, 3), np.nan)}, {}, r"beta\[0\] are NaN"),
        ({"beta": np.zeros((400, 3))}, {"sites": "z"}, r"one or more of \['y'\]"),
    ],
)
def test_bad_input_names_its_cause(model, draws, options, cause):
    with pytest.raises(ValueError, match=cause):
        isopt.loo(KEY, model, draws, **options)


def test_it_needs_a_model_with_observations(model):
    def scored():
        numpyro.factor("score", -(numpyro.sample("a", dist.Normal()) ** 2))

    with pytest.raises(ValueError, match=r"no observed site.*sites=\['score'\]"):
        isopt.loo(KEY, from_numpyro(scored), {})
    with pytest.raises(TypeError, match="from_numpyro"):
        isopt.loo(KEY, model.log_density, {})
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda key: isopt.loo(key, model, {}))(KEY)


def test_several_sites_with_vectors_and_masks():
    rng = np.random.default_rng(0)
    single, pairs = rng.normal(size=5), rng.normal(size=(3, 2))
    is_seen = np.array([True, False, True, True, False])

    def mixed():
        mean = numpyro.sample("mean", dist.Normal())
        with numpyro.handlers.mask(mask=is_seen):
            numpyro.sample("single", dist.Normal(mean), obs=single)
        numpyro.sample("pair", dist.MultivariateNormal(jnp.full(2, mean), np.eye(2)), obs=pairs)

    def log_z(groups):
        y = np.concatenate(groups)
        return stats.multivariate_normal.logpdf(y, cov=np.eye(y.size) + 1)

    groups = [*pairs, *single[is_seen, None]]
    truth = [log_z(groups) - log_z(groups[:i] + groups[i + 1 :]) for i in range(6)]
    draws = {"mean": np.concatenate(groups).sum() / 10 + markov_noise(0, (4, 1000)) / 10**0.5}
    result = isopt.loo(KEY, from_numpyro(mixed), draws)
    assert_matches(result, np.array(truth))
    assert result.names == ["pair[0]", "pair[1]", "pair[2]", "single[0]", "single[2]", "single[3]"]


def test_a_latent_for_each_observation_is_integrated_out():
    y = 2 * np.random.default_rng(0).normal(size=12)

    def hierarchy():
        mean = numpyro.sample("mean", dist.Normal())
        offset = numpyro.sample("offset", dist.Normal().expand([12]))
        numpyro.sample("y", dist.Normal(mean + 2 * offset, 0.2), obs=y)

    design = np.column_stack([np.ones(12), 2 * np.eye(12)])
    covariance = np.linalg.inv(np.eye(13) + design.T @ design / 0.04)
    points = (
        covariance @ design.T @ y / 0.04 + markov_noise(0, (4, 1000, 13)) @ np.linalg.cholesky(covariance).T
    )
    result = isopt.loo(KEY, from_numpyro(hierarchy), {"mean": points[..., 0], "offset": points[..., 1:]})
    assert_matches(result, normal_elpd(y, 0, design @ design.T + 0.04 * np.eye(12)), error_below=0.05)
    assert result.integrated.all()
    assert np.median(result.initial_pareto_k) > 0.7


def test_an_observation_that_bounds_the_posterior_is_refitted():
    """Without the largest of a uniform sample, the posterior reaches where no draw can be."""
    y = np.array([1.0, 1.5, 2.0, 2.5, 3.0, 4.0])

    def uniform():
        top = numpyro.sample("top", dist.Pareto(1.0, 2.0))
        numpyro.factor("y", jnp.where(y <= top, -jnp.log(top), -jnp.inf))

    def log_z(y):
        return np.log(2 / (2 + y.size)) - (2 + y.size) * np.log(y.max())

    truth = np.array([log_z(y) - log_z(np.delete(y, i)) for i in range(6)])
    model = from_numpyro(uniform)
    draws = {"top": stats.pareto.rvs(8, scale=4, size=(4, 1000), random_state=0)}
    with warnings.catch_warnings(action="ignore"):
        refused = isopt.loo(KEY, model, draws, sites="y", max_refits=0)
    assert refused.status == isopt.Status.UNRELIABLE_FOLDS
    assert np.flatnonzero(refused.unreliable).tolist() == [5]
    result = isopt.loo(KEY, model, draws, sites="y", tol=1e-3)
    assert_matches(result, truth, error_below=0.02)
    assert np.flatnonzero(result.refitted).tolist() == [5]


def test_the_figure_shows_k_before_and_after(model):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    result = isopt.loo(KEY, model, {"beta": OUTLYING.draws()})
    figure = isopt.plot.pareto_k(result)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    (axes,) = figure.axes
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), result.initial_pareto_k)
    np.testing.assert_array_equal(axes.lines[1].get_ydata(), result.pareto_k[result.matched])
    assert "y[0]" in [text.get_text() for text in axes.texts]
    pyplot.close(figure)
