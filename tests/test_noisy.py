import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from support import assert_right, assert_within

import isopt
from isopt import Status, fitting, noisy
from isopt.proposals import normal


def log_p(x):
    return -0.5 * x**2


@pytest.mark.parametrize(
    ("model", "law"),
    [
        (noisy.bernoulli(log_p, np.log(2)), stats.rv_discrete(values=([0, 2], [0.7, 0.3]))),
        (noisy.folded_normal(log_p, 0.8), stats.foldnorm(0.75, scale=0.8)),
        (noisy.multiplicative(log_p, 0.5), stats.lognorm(0.5, scale=0.6)),
        (noisy.lognormal(log_p, lambda x: 0.5), stats.lognorm(0.5, scale=0.6 * np.exp(-0.125))),
    ],
)
def test_models_have_their_moments(key, model, law):
    x, count = np.sqrt(-2 * np.log(0.6)), 50_000

    @jax.jit
    def evaluate(model):
        draws = jax.vmap(model, (0, None))(jax.random.split(key, count), x)
        return draws, (model.log_mean(x), model.log_variance(x), 2 * model.optimum()(x))

    draws, moments = (np.exp(np.asarray(part, float)) for part in evaluate(model))
    np.testing.assert_allclose(moments, [law.mean(), law.var(), law.moment(2)], rtol=1e-5)
    powers = np.stack([draws, draws**2])
    assert_within(powers.mean(1), np.array([law.mean(), law.moment(2)]), powers.std(1) / count**0.5)


def abc(key, x, centre, width, growth):
    """A flat prior, and a simulator that must land within `width` of `centre`."""
    is_near = jnp.abs(x + width * jax.random.normal(key) - centre) < width
    return jnp.where(is_near | (growth > 0), growth * jnp.abs(x), -jnp.inf)


@pytest.mark.parametrize(("centre", "width"), [(0.0, 1.0), (2.0, 0.003), (300.0, 10.0)])
def test_abc_from_a_poor_start(key, centre, width):
    result = noisy.estimate(key, abc, init=0.0, args=(centre, width, 0.0), max_evaluations=10**6)
    assert_right(result, centre, log_z=np.log(2 * width), stderr_below=0.012 * width)

    assert 0 < result.fit_report.evaluations <= 10**6 / 2

    # The learned proposal is near √p, whose variance no proposal beats.
    def chance(z):
        return (stats.norm.cdf(z + 1) - stats.norm.cdf(z - 1)) / 2

    z = np.linspace(-7, 7, 501)
    q = width * np.exp(np.asarray(result.proposal.log_prob(centre + width * z), float))
    assert integrate.trapezoid(chance(z) / q, z) < 1.05 * integrate.trapezoid(np.sqrt(chance(z)), z) ** 2


@pytest.mark.parametrize(
    ("args", "status"), [((0.0, 0.0, 0.0), Status.ZERO_WEIGHTS), ((0.0, 1.0, 1e-30), Status.IMPROPER)]
)
def test_no_hit_and_no_end_are_reported(key, args, status):
    with pytest.warns(isopt.ReliabilityWarning):
        assert noisy.estimate(key, abc, init=0.0, args=args, max_evaluations=10**6).status == status


def test_standard_estimate_and_its_derivative_with_zero_realisations(key):
    def log_density(key, x, loc):  # unbiased for N(loc, 1), and zero half of the time
        return jnp.log(2 * jax.random.bernoulli(key) * jax.scipy.stats.norm.pdf(x, loc))

    def mean(loc):
        result = noisy.estimate(
            key, log_density, lambda x, _: x**2, args=(loc,), log_z=0.0, proposal=normal(1.0, 2.0), tol=3e-3
        )
        return result.value, result

    slope, result = jax.jit(jax.grad(mean, has_aux=True))(1.0)
    assert_right(result, 2.0, stderr_below=0.01)
    np.testing.assert_allclose(slope, 2.0, rtol=0.03)


def test_a_stage_of_the_users_own_with_a_pilot_under_jit(key):
    def student_t(key, problem, state, budget):
        return state.replace(proposal=isopt.proposals.student_t(4, np.zeros(1), 0.1)), fitting.Info("t")

    @jax.jit
    def estimate(lower):
        method = fitting.chain(student_t, fitting.Pilot())
        return noisy.estimate(
            key, abc, init=0.0, args=(0.0, 1.0, 0.0), lower=lower, upper=50.0, method=method
        )

    assert estimate(60.0).status == Status.BAD_BOUNDS
    result = estimate(-50.0)
    assert_right(result, 0.0, log_z=np.log(2), stderr_below=0.02)
    assert result.fit_report["pilot"].findings["variance"] > 1


def test_a_broken_bound_and_bad_input(key):
    assert np.isnan(jax.jit(noisy.bernoulli(log_p, -1.0).log_variance)(0.0))
    with pytest.raises(TypeError, match=r"log_density\(key, x"):
        noisy.estimate(key, log_p, init=0.0)
    with pytest.raises(ValueError, match="too small"):
        noisy.estimate(key, abc, init=0.0, args=(0.0, 1.0, 0.0), max_evaluations=100)
    with pytest.raises(ValueError, match="at most 100"):
        noisy.fit(key, lambda key, x: x.sum(), init=np.zeros(101))
    with pytest.raises(ValueError, match="sigma"):
        noisy.lognormal(log_p, -1.0)
