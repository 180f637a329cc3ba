"""One model in PyMC and in NumPyro, against each other and against closed forms."""

import warnings

import jax
import numpy as np
import pytest
from conjugate import Regression
from jax.flatten_util import ravel_pytree
from scipy import integrate, optimize, special, stats
from support import assert_within

import isopt
from isopt.interop import from_numpyro, from_pymc

pm = pytest.importorskip("pymc")
numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions

KEY = jax.random.key(0)
COUNTS, TOSSES, KINDS = np.array([3, 5, 4]), np.array([1, 0, 1, 1]), np.array([0, 2, 2, 1, 2])
HEIGHTS = np.array([0.5, np.nan, 1.5, 0.7])
IS_SEEN = ~np.isnan(HEIGHTS)


@pytest.fixture(autouse=True, scope="module")
def _no_compiler():
    """PyTensor would spend most of the time compiling C."""
    with pytest.importorskip("pytensor").config.change_flags(cxx=""):
        yield


def in_pymc():
    with pm.Model() as model, warnings.catch_warnings(action="ignore"):
        pm.Poisson("counts", pm.Gamma("rate", 2, 1), observed=COUNTS)
        pm.Bernoulli("tosses", pm.Uniform("percent", 0, 100) / 100, observed=TOSSES)
        pm.Categorical("kinds", pm.Dirichlet("shares", np.full(3, 2.0)), observed=KINDS)
        pm.Normal("heights", pm.Normal("mean"), observed=HEIGHTS)
    return model


def in_numpyro():
    numpyro.sample("counts", dist.Poisson(numpyro.sample("rate", dist.Gamma(2, 1))), obs=COUNTS)
    numpyro.sample(
        "tosses", dist.Bernoulli(numpyro.sample("percent", dist.Uniform(0, 100)) / 100), obs=TOSSES
    )
    shares = numpyro.sample("shares", dist.Dirichlet(np.full(3, 2.0)))
    numpyro.sample("kinds", dist.Categorical(shares), obs=KINDS)
    heights = dist.Normal(numpyro.sample("mean", dist.Normal())).expand([4])
    numpyro.sample("heights", heights, obs=np.nan_to_num(HEIGHTS), obs_mask=IS_SEEN)


def log_beta(alphas):
    return special.gammaln(alphas).sum() - special.gammaln(alphas.sum())


# The log evidence of each site's data, in the order of the sites' names.
EVIDENCES = [
    (
        COUNTS,
        lambda y: (
            special.gammaln(2 + y.sum()) - (2 + y.sum()) * np.log(1 + y.size) - special.gammaln(y + 1).sum()
        ),
    ),
    (HEIGHTS[IS_SEEN], lambda y: stats.multivariate_normal.logpdf(y, cov=np.eye(y.size) + 1)),
    (KINDS, lambda y: log_beta(2 + np.bincount(y, minlength=3)) - log_beta(np.full(3, 2))),
    (TOSSES, lambda y: log_beta(1 + np.bincount(y, minlength=2))),
]
LOG_Z = sum(log_z(y) for y, log_z in EVIDENCES)
ELPD = np.array([log_z(y) - log_z(np.delete(y, i)) for y, log_z in EVIDENCES for i in range(y.size)])
MEANS = {"rate": 3.5, "percent": 200 / 3, "shares": np.array([3, 3, 5]) / 11, "mean": 0.675}


@pytest.fixture(scope="module", params=["pymc", "numpyro"])
def model(request):
    return from_pymc(in_pymc()) if request.param == "pymc" else from_numpyro(in_numpyro)


def test_both_libraries_give_the_exact_means_evidence_and_elpd(model):
    result = isopt.estimate(
        KEY, model.log_density, model.constrain, init=model.init, tol=0.01, method="gaussian"
    )
    assert result.ok
    for name, mean in MEANS.items():
        assert_within(result.value[name], mean, result.stderr[name])
    assert_within(result.value["heights"][1], 0.675, result.stderr["heights"][1])
    assert_within(result.log_z, LOG_Z, result.log_z_stderr)
    found = isopt.loo(KEY, model, isopt.sample(KEY, model.log_density, result.proposal, 8192))
    assert found.ok
    assert_within(found.pointwise, ELPD, found.pointwise_mcse)
    assert_within(found.elpd, ELPD.sum(), found.mcse)


@pytest.mark.parametrize("model", ["pymc"], indirect=True)
def test_a_posterior_serves_every_function(model):
    posterior = isopt.posterior(KEY, model, method="gaussian", tol=0.02)
    assert posterior.ok
    for name, mean in MEANS.items():
        assert_within(posterior.mean[name], mean, posterior.mcse[name])
    assert_within(posterior.log_z, LOG_Z, posterior.log_z_stderr)

    found = isopt.loo(KEY, model, posterior)
    assert_within(found.elpd, ELPD.sum(), found.mcse)

    # With its prior raised to α, the rate follows Gamma(13 + α, 3 + α).
    slopes = isopt.sensitivity(model, posterior)
    assert_within(slopes.prior["rate"], (4 - 14) / 4**2 / (14**0.5 / 4), slopes.prior_mcse["rate"])

    def tilted(point):
        return model.log_density(point) - model.constrain(point)["rate"]

    moved = isopt.reweight(KEY, model, tilted, posterior)
    assert_within(moved.log_ratio, 14 * np.log(4 / 5), moved.log_ratio_stderr)
    assert found.ok and slopes.ok and moved.ok


def test_the_trace_of_pymc_serves_every_function():
    case = Regression.simulated()._replace(scale=0.5)
    with pm.Model():
        beta = pm.Normal("beta", 0, pm.Data("scale", case.scale), shape=3)
        pm.Normal("y", pm.Data("x", case.x) @ beta, observed=case.y)
        trace = pm.sample(
            500,
            tune=200,
            chains=2,
            cores=1,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        )
        model = from_pymc()
        pm.set_data({"scale": 1.0})
        wider = from_pymc()
    evidence = isopt.evidence(
        KEY, model.log_density, model.unconstrain(trace), chains=True, method="gaussian"
    )
    assert_within(evidence.value, case.log_z, evidence.stderr)
    found = isopt.loo(KEY, model, trace)
    assert_within(found.elpd, case.elpd.sum(), found.mcse)
    slopes = isopt.sensitivity(model, trace)
    mean, covariance = case.posterior()
    assert_within(
        slopes.prior["beta"], -4 * covariance @ mean / covariance.diagonal() ** 0.5, slopes.prior_mcse
    )
    moved = isopt.reweight(KEY, model, wider, trace)
    assert_within(moved.log_ratio, case._replace(scale=1.0).log_z - case.log_z, moved.log_ratio_stderr)
    assert evidence.ok and found.ok and slopes.ok and moved.ok


def test_angles_dependent_bounds_and_potentials_keep_their_mass(x64):
    with pm.Model() as pymc_model:
        angle = pm.VonMises("angle", 3.0, 2.0)
        pm.Uniform("below", angle - 2, angle**2)
        pm.Potential("bonus", pm.math.constant(2.0))
    model = from_pymc(pymc_model)
    grid = np.linspace(-25, 25, 251)
    points = dict(zip(["angle", "below"], np.meshgrid(grid, grid), strict=True))
    density = np.exp(jax.jit(jax.vmap(jax.vmap(model.log_density)))(points))
    assert integrate.trapezoid(integrate.trapezoid(density, grid), grid) == pytest.approx(np.exp(2), rel=1e-6)
    again = model.unconstrain(model.constrain({"angle": 0.3, "below": -0.7}))
    np.testing.assert_allclose([again["angle"], again["below"]], [0.3, -0.7])


def test_a_parameter_out_of_range_has_no_density():
    with pm.Model():
        pm.Bernoulli("y", pm.Normal("p"), observed=1)
        assert from_pymc().log_density({"p": 2.0}) == -np.inf


def test_what_has_no_evidence_is_refused_or_reported():
    with pm.Model(), pytest.raises(ValueError, match=r"\['k'\] are discrete"):
        pm.Poisson("k", 1)
        from_pymc()
    with pm.Model(), pytest.raises(ValueError, match="Minibatch"):
        pm.Normal("y", pm.Normal("a"), observed=pm.Minibatch(np.zeros(9), batch_size=3), total_size=9)
        from_pymc()
    with pm.Model(), pytest.warns(UserWarning, match=r"\['a'\] are improper"):
        pm.Flat("a")
        from_pymc()
    with pm.Model(), pytest.warns(UserWarning, match=r"\['a'\] have transforms") as caught:
        pm.Normal("a", shape=2, transform=pm.distributions.transforms.ordered)
        from_pymc()
    assert caught[0].filename == __file__
    with pm.Model(), pytest.warns(isopt.ReliabilityWarning, match="float32 cannot hold"):
        pm.Normal("y", pm.Normal("a"), observed=2459000 + np.arange(6) / 10)
        from_pymc()
    with pytest.raises(TypeError, match=r"pymc\.Model"):
        from_pymc(in_numpyro)


def test_zero_sums_and_large_logits_survive_float32():
    with pm.Model() as pymc_model:
        pm.Bernoulli("y", logit_p=200 * pm.ZeroSumNormal("a", shape=3), observed=[1, 0, 1])
    model = from_pymc(pymc_model)
    assert not jax.config.jax_enable_x64  # PyTensor's translator sets it on import
    logp = pymc_model.compile_logp()
    for point in np.array([0.0, 0.0]), np.array([0.3, 0.9]):
        value, gradient = jax.jit(jax.value_and_grad(model.log_density))({"a": point})
        assert value == pytest.approx(logp({"a_zerosum__": point}), rel=1e-5)
        slope = optimize.approx_fprime(point, lambda z: logp({"a_zerosum__": z}))
        np.testing.assert_allclose(gradient["a"], slope, 1e-4)


def test_a_vector_with_a_missing_entry_informs_but_is_not_left_out():
    y = np.array([[0.5, 1.0], [np.nan, -1.0], [0.2, 0.4]])
    with pm.Model(), warnings.catch_warnings(action="ignore"):
        pm.MvNormal("y", pm.Normal("mean") * np.ones(2), np.eye(2), observed=y)
        model = from_pymc()

    def log_z(y):
        return EVIDENCES[1][1](y[~np.isnan(y)])

    noise = np.random.default_rng(0).normal(size=(2, 4000))
    mean = np.nansum(y) / 6 + noise[0] / 6**0.5
    found = isopt.loo(KEY, model, {"mean": mean, "y_unobserved": (mean + noise[1])[:, None]})
    assert found.names == ["y_observed[0]", "y_observed[2]"]
    truth = np.array([log_z(y) - log_z(np.delete(y, row, 0)) for row in (0, 2)])
    assert_within(found.pointwise, truth, found.pointwise_mcse)


def test_a_centred_hierarchy_is_right_with_weak_data_and_with_strong():
    from two_levels import SCHOOL_EFFECTS, SCHOOL_ERRORS, two_levels_exact  # it needs NumPyro

    for sigma in SCHOOL_ERRORS, SCHOOL_ERRORS / 100:
        with pm.Model():
            theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
            pm.Normal("y", theta, sigma, observed=SCHOOL_EFFECTS)
            post = isopt.posterior(KEY, from_pymc())
        exact = two_levels_exact(SCHOOL_EFFECTS, sigma)
        assert post.ok and post.fit_report["centring"].findings["effects"] == 8
        assert_within(post.mean, exact.mean, post.mcse)
        assert_within(post.log_z, exact.log_z, post.log_z_stderr)


def test_centring_is_a_change_of_variables_in_every_family():
    with pm.Model() as pymc_model, warnings.catch_warnings(action="ignore"):
        scale, spread = pm.HalfNormal("scale"), pm.Normal("spread", 1)
        a = pm.StudentT("a", 4, scale * pm.Normal("z", shape=2)[[0, 1, 1]], sigma=spread)
        b = pm.LogNormal("b", a / 9, pm.Data("width", 0.3))
        c = pm.Laplace("c", pm.Uniform("bounded", 0, b[0]), 20)
        pm.Normal("ordered", c, shape=2, transform=pm.distributions.transforms.ordered)
        pm.Logistic("y", pm.Cauchy("d", c, b), scale, observed=[1, np.nan, 2])
        model = from_pymc()
    recentred, blank = model._recentred()
    assert set(blank) == {"z", "a", "b", "c", "d", "y_unobserved"}
    rng = np.random.default_rng(0)
    observations = jax.tree.map(lambda zero: rng.uniform(size=zero.shape), blank)
    zeros, unravel = ravel_pytree(model.init)

    def own_point(u):
        point = model._graphs.unconstrain(recentred.constrain(unravel(u), observations))
        return ravel_pytree(point)[0]

    u = rng.uniform(0.1, 1, zeros.size)
    point, jacobian = jax.jit(lambda u: (own_point(u), jax.jacfwd(own_point)(u)))(u)
    by_value = {pymc_model.rvs_to_values[pymc_model[name]].name: z for name, z in unravel(point).items()}
    truth = pymc_model.compile_logp(mode="FAST_COMPILE")(jax.tree.map(lambda z: np.array(z, float), by_value))
    log_density = jax.jit(lambda point: recentred.effects(point, observations)[0])
    assert log_density(unravel(u)) == pytest.approx(truth + np.linalg.slogdet(jacobian)[1], abs=1e-3)
    assert log_density(unravel(u) | {"spread": -np.float32(1)}) == -np.inf
    assert np.isfinite(log_density(unravel(u) | {"spread": np.float32(1e-30)}))  # x − μ is lost by then
