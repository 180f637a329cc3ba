"""`reweight` against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conjugate import Regression, markov_noise
from scipy import stats
from support import assert_within

import isopt
from isopt.interop import from_numpyro

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions

KEY = jax.random.key(0)
OLD = Regression.simulated()
NOISE = markov_noise(0, (4, 1000))


def normal(x, loc=0.0, scale=1.0):
    return -0.5 * ((x - loc) / scale) ** 2


def assert_matches(result, mean, log_ratio, repair):
    assert result.ok, result.message
    assert result.repair == repair
    assert_within(result.mean, mean, result.mcse)
    assert_within(result.log_ratio, log_ratio, result.log_ratio_stderr)
    assert result.log_ratio_stderr < 0.05


@pytest.mark.parametrize(
    ("new", "repair"), [(OLD._replace(scale=1.0), "none"), (OLD._replace(y=OLD.y + 2), "moments matched")]
)
def test_errors_cover_on_chains(new, repair):
    source, target = OLD.model(), new.model()
    means, ratios, batched = [], [], []
    for seed in range(25):
        result = isopt.reweight(KEY, source, target, {"beta": OLD.draws(seed, correlation=0.8)})
        assert result.ok and result.repair == repair
        means.append((result.mean["beta"] - new.posterior()[0]) / result.mcse["beta"])
        ratios.append((result.log_ratio - new.log_z + OLD.log_z) / result.log_ratio_stderr)
        again = result.draws.expect()
        batched.append((again.value["beta"] - new.posterior()[0]) / again.stderr["beta"])
    for scores in (means, ratios, batched):
        assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.45
    after = isopt.loo(KEY, target, result)
    assert_within(after.elpd, new.elpd.sum(), after.mcse)


def test_distant_densities_get_a_repair_or_a_status(tmp_path):
    options = {"target_args": (20.0, 3.0), "chains": True}
    result = isopt.reweight(KEY, normal, normal, NOISE, **options)
    assert_matches(result, 20, np.log(3), "moments matched")
    isopt.save(tmp_path / "moved.isopt", result)
    assert repr(isopt.load(tmp_path / "moved.isopt")) == repr(result)
    with pytest.warns(isopt.ReliabilityWarning):
        assert (
            isopt.reweight(KEY, normal, normal, NOISE, repair=False, **options).status
            == isopt.Status.POOR_OVERLAP
        )


def half_normal(x, scale=1.0):
    return jnp.where(x > 0, normal(x, 0.0, scale), -jnp.inf)


def test_a_target_beyond_an_edge_is_refitted():
    with pytest.warns(isopt.ReliabilityWarning):
        refused = isopt.reweight(KEY, half_normal, normal, np.abs(NOISE), chains=True, repair=False)
    assert refused.status == isopt.Status.UNCOVERED
    result = isopt.reweight(KEY, half_normal, normal, np.abs(NOISE), chains=True)
    assert_matches(result, 0, np.log(2), "refitted")


def test_a_map_that_moves_an_edge_loses_no_mass():
    def target(x):
        return jnp.where(x > 0, normal(x, 1.5), -jnp.inf)

    result = isopt.reweight(KEY, half_normal, target, np.abs(NOISE), chains=True)
    truth = stats.truncnorm(-1.5, np.inf, loc=1.5)
    assert_matches(result, truth.mean(), np.log(2 * stats.norm.cdf(1.5)), "moments matched")


def counts():
    numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=7)


def test_it_corrects_a_variational_fit():
    model, log_z = from_numpyro(counts), stats.nbinom.logpmf(7, 2, 0.5)
    rough = isopt.proposals.normal({"rate": 1.2}, 0.5)
    points = {"rate": 1.2 + 0.5 * NOISE}
    result = isopt.reweight(KEY, rough, model, points, chains=True)
    assert_matches(result, 4.5, log_z, "moments matched")

    guide = numpyro.infer.autoguide.AutoNormal(counts)
    params = {"rate_auto_loc": 1.2, "rate_auto_scale": 0.5}
    numpyro.handlers.seed(guide, 0)()
    fitted = from_numpyro(numpyro.handlers.substitute(guide, params))
    result = isopt.reweight(KEY, fitted, model, {"rate": np.exp(points["rate"])})
    assert_matches(result, 4.5, log_z, "moments matched")


def test_the_points_of_isopt_sample_serve_as_they_are():
    model = from_numpyro(counts)
    draws = isopt.sample(KEY, model.log_density, isopt.proposals.student_t(5, {"rate": 1.4}, 0.4), 4000)
    assert_matches(isopt.reweight(KEY, model, model, draws), 4.5, 0, "none")


def test_bad_input_is_reported():
    with pytest.raises(ValueError, match="same latent sites"):
        isopt.reweight(KEY, OLD.model(), from_numpyro(counts), {"beta": OLD.draws()})
    with pytest.warns(isopt.ReliabilityWarning):
        assert (
            isopt.reweight(KEY, normal, normal, 2 * NOISE, chains=True).status == isopt.Status.DRAWS_MISMATCH
        )
    with pytest.warns(isopt.ReliabilityWarning):
        assert isopt.reweight(KEY, normal, jnp.log, NOISE, chains=True).status == isopt.Status.NOT_FINITE


@pytest.mark.parametrize("weighted", [np.s_[:1000], np.s_[1000:]])
def test_draws_with_all_weight_in_one_half_are_checked_and_moved(weighted):
    log_weights = np.full(2000, -np.inf, np.float32)
    log_weights[weighted] = 0
    draws = isopt.WeightedDraws(jax.random.normal(KEY, (2000,)), log_weights)
    moved = isopt.reweight(KEY, normal, normal, draws, target_args=(2.0,))
    assert_matches(moved, 2.0, 0.0, "moments matched")
    with pytest.warns(isopt.ReliabilityWarning):
        mismatched = isopt.reweight(KEY, normal, normal, draws, source_args=(1.0,), target_args=(1.1,))
    assert mismatched.status == isopt.Status.DRAWS_MISMATCH
