"""`isopt.posterior`, on NumPyro models and bare densities."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support import assert_right, assert_within

import isopt
from isopt import Status
from isopt._core.affine_uses import affine_uses

dist = pytest.importorskip("numpyro.distributions")
import numpyro  # noqa: E402
from two_levels import SCHOOL_EFFECTS, SCHOOL_ERRORS, two_levels, two_levels_exact  # noqa: E402

KEY = jax.random.key(0)
SCHOOLS = two_levels_exact(SCHOOL_EFFECTS, SCHOOL_ERRORS)


def schools(y=SCHOOL_EFFECTS, sigma=SCHOOL_ERRORS):
    return isopt.interop.from_numpyro(two_levels, y, sigma)


def assert_exact(post, exact):
    assert post.ok and post.converged, post.message
    assert_within(post.mean, exact.mean, post.mcse)
    assert_within(post.sd, exact.sd, post.sd_mcse)
    assert_within(post.log_z, exact.log_z, post.log_z_stderr)
    assert all(np.all(post.mcse[name] < 0.011 * sd) for name, sd in exact.sd.items())


@pytest.fixture(scope="module")
def post():
    return isopt.posterior(KEY, schools())


def test_a_centred_model_with_weak_data_is_right_down_its_neck(post):
    assert_exact(post, SCHOOLS)
    levels = np.array([0.02, 0.5, 0.9])
    assert_within(
        post.quantile(levels)["tau"], SCHOOLS.tau_quantile(levels), post.quantile_mcse(levels)["tau"]
    )


def test_the_same_model_is_right_with_strong_data_and_with_both(post):
    for sigma in (SCHOOL_ERRORS / 100, SCHOOL_ERRORS * np.tile([0.01, 3], 4)):
        assert_exact(isopt.posterior(KEY, schools(sigma=sigma)), two_levels_exact(SCHOOL_EFFECTS, sigma))


def test_a_model_that_is_written_out_non_centred_is_centred_too():
    def written_out(y, sigma):
        z = numpyro.sample("z", dist.Normal(0, 2).expand([len(y)]))
        mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
        numpyro.sample("y", dist.Normal(numpyro.deterministic("theta", mu + tau / 2 * z), sigma), obs=y)

    sigma = SCHOOL_ERRORS / 100
    post = isopt.posterior(KEY, isopt.interop.from_numpyro(written_out, SCHOOL_EFFECTS, sigma))
    exact = two_levels_exact(SCHOOL_EFFECTS, sigma)
    assert post.converged and post.fit_report["mode search"].findings["variance"] < 1
    assert_within(
        {name: post.mean[name] for name in exact.mean}, exact.mean, [post.mcse[n] for n in sorted(exact.mean)]
    )
    assert_within(post.log_z, exact.log_z, post.log_z_stderr)


@pytest.mark.parametrize(
    ("fn", "expected"),
    [
        (lambda z, w, s: jnp.sin(s + jnp.exp(s) * z + w), {"z": (0.5, np.exp(0.5))}),
        (
            lambda z, w, s: jnp.sin(s * z + s**2 * w),
            {"z": (0, 0.5), "w": (0, 0.25)},
        ),  # neither may shift the other
        (lambda z, w, s: jnp.sin(s * z[np.array([0, 0, 1])]), {"z": (0, 0.5)}),
        (lambda z, w, s: jnp.sin(z * w), {}),
        (lambda z, w, s: jnp.sin(s * z) + z + 2 * w, {}),
    ],
)
def test_affine_uses_make_a_triangular_map(fn, expected):
    point = {"z": jnp.ones(2), "w": jnp.ones(2), "s": jnp.array(0.5)}
    found = affine_uses(lambda point: fn(**point).sum(), point, ("z", "w"), unknown=())
    assert {name: tuple(map(float, use)) for name, use in found.items()} == {
        name: pytest.approx(use) for name, use in expected.items()
    }


def test_it_prints_a_table_and_is_saved_whole(post, tmp_path):
    lines = str(post).splitlines()
    assert lines[0].split() == ["mean", "mcse", "sd", "5%", "50%", "95%"]
    assert float(lines[1].split()[1]) == pytest.approx(float(post.mean["mu"]), abs=0.01)
    assert lines[-1] == "ok"
    isopt.save(tmp_path / "post.npz", post)
    assert str(isopt.load(tmp_path / "post.npz")) == str(post)


def test_two_posteriors_give_a_bayes_factor(post):
    other = isopt.posterior(jax.random.key(1), schools(sigma=SCHOOL_ERRORS / 2))
    factor = isopt.log_bayes_factor(post, other)
    assert_right(factor, SCHOOLS.log_z - two_levels_exact(SCHOOL_EFFECTS, SCHOOL_ERRORS / 2).log_z)


def test_arviz_reads_its_draws(post):
    pytest.importorskip("arviz_base")
    tree = post.to_arviz(KEY, dims={"theta": ["school"]})
    draws = tree.posterior["mu"]
    assert_within(float(draws.mean()), SCHOOLS.mean["mu"], SCHOOLS.sd["mu"] * (2 / draws.size) ** 0.5)
    assert tree.posterior["theta"].dims == ("chain", "draw", "school")
    assert tree.attrs["log_z"] == post.log_z


def test_a_run_that_is_out_of_time_returns_what_it_has(post):
    with pytest.warns(isopt.ReliabilityWarning, match="max_seconds"):
        early = isopt.posterior(KEY, schools(), max_seconds=1e-6)
    assert early.timed_out and not early.converged
    assert early.num_evaluations < post.num_evaluations / 2
    assert abs(early.mean["mu"] - SCHOOLS.mean["mu"]) < SCHOOLS.sd["mu"] / 2
    assert "not converged" in str(early)


def test_a_run_that_is_out_of_budget_keeps_an_honest_error(post):
    short = isopt.posterior(KEY, schools(), tol=1e-4, max_evaluations=2_100_000)
    assert short.ok and not short.converged and "max_evaluations" in short.message
    assert short.num_evaluations <= 2_100_000
    assert short.draws.log_weights.shape == post.draws.log_weights.shape
    assert_within(short.mean, SCHOOLS.mean, short.mcse)


def test_a_long_site_prints_short_and_a_group_without_data_keeps_its_prior():
    def indexed(group, y):
        mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
        theta = numpyro.sample("theta", dist.Normal(mu, tau).expand([40]))
        numpyro.sample("y", dist.Normal(theta[group], 1), obs=y)

    y = np.random.default_rng(0).normal(1, 2, 40)
    post = isopt.posterior(KEY, isopt.interop.from_numpyro(indexed, np.arange(1, 40), y[1:]))
    assert_exact(post, two_levels_exact(y, np.r_[np.inf, np.ones(39)]))
    assert len(str(post).splitlines()) < 10 and "(37 more)" in str(post)


def test_a_parameter_without_moments_spoils_no_other():
    def log_density(x):
        wild, heavy = (
            jax.scipy.stats.t.logpdf(x[name], dof) for name, dof in (("wild", 0.8), ("heavy", 1.6))
        )
        return wild + heavy + 2 * jnp.log(x["gamma"]) - x["gamma"]

    post = isopt.posterior(KEY, log_density, init={"wild": 1.0, "heavy": 1.0, "gamma": 1.0}, lower=0.0)
    assert post.ok
    assert np.isnan(post.mean["wild"]) and post.sd["wild"] == post.sd["heavy"] == np.inf
    assert_within(post.mean["gamma"], 3, post.mcse["gamma"])
    assert_within(post.log_z, np.log(2 / 4), post.log_z_stderr)
    assert_within(post.quantile(0.5)["wild"], stats.t(0.8).ppf(0.75), post.quantile_mcse(0.5)["wild"])
    marks = {line.split()[0]: line.split("  ")[-1] for line in str(post).splitlines()[1:4]}
    assert (marks["wild"], marks["heavy"]) == ("no mean", "no variance")


def test_the_neck_of_a_bare_density_is_within_the_error_or_named():
    model = schools()
    with warnings.catch_warnings(action="ignore", category=isopt.ReliabilityWarning):
        posts = [isopt.posterior(jax.random.key(i), model.log_density, init=model.init) for i in range(3)]
    for post in posts:
        assert post.status in (Status.OK, Status.UNREACHED_MASS)
        assert_within(post.log_z, SCHOOLS.log_z, post.log_z_stderr, sigmas=3)
        assert post.fit_report["divergent paths"].findings["widening"] > 1.5


def test_an_improper_posterior_is_named():
    with pytest.warns(isopt.ReliabilityWarning, match="no finite integral"):
        post = isopt.posterior(KEY, lambda x: -0.5 * x[0] ** 2, init=np.zeros(2))
    assert post.status == Status.IMPROPER and not post.converged
    assert "ESS" not in str(post)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: isopt.posterior(KEY, two_levels), "from_numpyro"),
        (lambda: isopt.posterior(KEY, 3.0), "from_numpyro"),
        (lambda: isopt.posterior(KEY, schools(), lower=0.0), "holds its data"),
        (lambda: isopt.posterior(KEY, schools(), max_seconds=0), "max_seconds"),
        (lambda: isopt.posterior(KEY, schools(), max_evaluations=2000), "too small"),
        (lambda: isopt.posterior(KEY, schools(), method="nuts"), "method"),
        (lambda: jax.jit(lambda key: isopt.posterior(key, schools(), max_seconds=1))(KEY), "outside jit"),
        (
            lambda: isopt.posterior(
                KEY, isopt.interop.from_numpyro(lambda: numpyro.sample("y", dist.Normal(), obs=1.0))
            ),
            "latent",
        ),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


def test_centring_keeps_the_density_of_every_family():
    def families():
        scale = numpyro.sample("scale", dist.LogNormal(0, 0.3))
        for name, law in {
            "laplace": dist.Laplace(1, scale),
            "logistic": dist.Logistic(scale, 2),
            "lognormal": dist.LogNormal(0, 0.3 * scale),
            "t": dist.StudentT(8, 1, scale),
        }.items():
            numpyro.sample(name, law)

    post = isopt.posterior(KEY, isopt.interop.from_numpyro(families))
    mean_scale = np.exp(0.045)
    lognormal = stats.lognorm(0.3).expect(lambda s: np.exp(0.045 * s**2), ub=10)
    means = {"scale": mean_scale, "laplace": 1, "logistic": mean_scale, "lognormal": lognormal, "t": 1}
    assert post.ok and post.fit_report["centring"].findings["effects"] == 4
    assert_within(post.mean, means, post.mcse)
    assert_within(post.log_z, 0, post.log_z_stderr)


def test_log_z_allows_for_an_edge_that_no_particle_met():
    # 0.7% of a normal lies beyond this ball, so about 1 ascent in 40 sees none of it.
    truth = 4 * np.log(2 * np.pi) + stats.chi2.logcdf(21, 8)

    def ball(x):
        return jnp.where(x @ x < 21, -0.5 * x @ x, -jnp.inf)

    posts = [isopt.posterior(jax.random.key(seed), ball, init=np.zeros(8), tol=0.05) for seed in range(100)]
    assert max(abs(post.log_z - truth) / post.log_z_stderr for post in posts) < 3.5


def test_log_z_is_honest_where_the_proposal_has_light_tails():
    """Three binomial groups, whose logits the fit draws from too narrow a range when τ is large."""
    trials, successes = np.array([20, 150, 8]), np.array([11, 102, 7])

    def clinics():
        mu, tau = numpyro.sample("mu", dist.Normal(0, 2)), numpyro.sample("tau", dist.HalfNormal(1))
        logits = numpyro.sample("logit", dist.Normal(mu, tau).expand([3]))
        numpyro.sample("cured", dist.Binomial(trials, logits=logits), obs=successes)

    step = 0.05  # of the midpoint rule, in μ, τ and each standardised logit
    mu, tau, z = (np.arange(low, high, step) + step / 2 for low, high in [(-4, 6), (0, 5), (-6, 6)])
    rate = special.expit(mu[:, None, None] + tau[:, None] * z)
    joint = np.outer(stats.norm.pdf(mu, 0, 2), stats.halfnorm.pdf(tau))
    for n, k in zip(trials, successes, strict=True):
        joint *= stats.binom.pmf(k, n, rate) @ stats.norm.pdf(z) * step
    log_z = np.log(joint.sum() * step**2)

    model = isopt.interop.from_numpyro(clinics)
    runs = [isopt.posterior(jax.random.key(seed), model) for seed in range(24)]
    scores = np.array([(run.log_z - log_z) / run.log_z_stderr for run in runs])
    assert_within(scores.mean(), 0, len(runs) ** -0.5, sigmas=3)
    assert (scores**2).sum() < stats.chi2.ppf(0.999, len(runs))


def test_a_scale_that_can_be_negative_is_named():
    def model():
        x = numpyro.sample("x", dist.Normal(0, numpyro.sample("s", dist.Normal(1, 1))))
        numpyro.sample("y", dist.Normal(x), obs=0.5)

    with pytest.warns(isopt.ReliabilityWarning):
        post = isopt.posterior(KEY, isopt.interop.from_numpyro(model))
    assert post.status == Status.NOT_FINITE
