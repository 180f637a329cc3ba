"""`method="annealed"`, and the hierarchical transport."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support import assert_right, assert_within

import isopt
from isopt import fitting
from isopt.fitting._density.escalation import Escalation
from isopt.fitting._density.margins import johnson_su
from isopt.proposals._layers import stretch

KEY = jax.random.key(0)
LOG_ROOT = 0.5 * np.log(2 * np.pi)


def log_gamma(x, shape):
    """The log of a gamma variable: E[exp x] = shape, and Z = Γ(shape)."""
    return (shape * x - jnp.exp(x)).sum()


def annealed(shape, **options):
    return isopt.estimate(KEY, log_gamma, lambda x, _: jnp.exp(x), args=(shape,), tol=0.01, **options)


def test_it_is_right_under_jit_and_vmap():
    method = fitting.chain(fitting.ModeSearch(max_waves=1, max_modes=1), fitting.AnnealedRun())
    shapes = np.array([[1.0, 2.0], [3.0, 5.0]])
    result = jax.jit(jax.vmap(lambda shape: annealed(shape, init=np.zeros(2), method=method)))(shapes)
    assert_right(result, shapes, log_z=np.log([1, 48]), stderr_below=0.03)


def test_its_derivatives_come_from_the_kept_draws():
    def outputs(shape):
        result = annealed(shape, init=0.0, method="annealed")
        return result.value, result.log_z

    # d/da of a and of log Γ(a). The variances of their terms are 5.9 and 0.39, over 8,192 draws.
    assert_within(jax.jacfwd(outputs)(3.0), (1, 0.9228), np.sqrt([5.9, 0.39] / np.float64(4096)))


def test_it_weighs_separate_modes():
    def two_modes(x):
        return jnp.logaddexp(np.log(3) + log_gamma(x - 20, 2.0), log_gamma(-x - 20, 2.0))

    result = isopt.estimate(KEY, two_modes, lambda x: x > 0, init=0.0, tol=0.01, method="annealed")
    assert_right(result, 0.75, log_z=np.log(4), stderr_below=0.005)


def test_normals_that_overlap_become_one():
    def lumps(x):
        return jax.nn.logsumexp(-0.5 * ((x - np.array([[-5, 0], [0, 2], [5, 0]])) ** 2).sum(1))

    result = isopt.estimate(KEY, lumps, jnp.square, init=np.zeros(2), tol=0.01, method="annealed")
    assert_right(result, np.array([53, 7]) / 3, log_z=np.log(6 * np.pi), stderr_below=0.2)
    assert result.fit_report["mode search"].findings["modes"] == 3
    assert result.proposal.unit_dim == 2  # a mixture has one more, for its choice


def test_it_needs_no_gradient():
    density = isopt.blackbox(lambda x: (3 * x - np.exp(np.minimum(x, 50))).sum(1), vectorized=True)
    result = isopt.estimate(KEY, density, jnp.exp, init=np.zeros(2), tol=0.01, method="annealed")
    assert_right(result, np.full(2, 3), log_z=np.log(4), stderr_below=0.02)


def funnel(x):
    """The log scale hides among 23 effects."""
    log_scale, effects = x[7], jnp.delete(x, 7)
    return -0.5 * (log_scale**2 + ((effects * jnp.exp(-log_scale)) ** 2).sum()) - 23 * log_scale


def test_the_transport_finds_the_scale_of_a_bare_funnel():
    result = isopt.estimate(KEY, funnel, lambda x: x[7] ** 2, init=np.zeros(24), tol=0.01, method="annealed")
    assert_right(result, 1, log_z=24 * LOG_ROOT, stderr_below=0.02)
    assert result.fit_report["hierarchical transport"].findings["variance"] < 0.5
    points, log_q = result.proposal.from_unit(jax.random.uniform(KEY, (64, 24)))
    np.testing.assert_allclose(result.proposal.log_prob(points), log_q, atol=2e-3)


@pytest.mark.parametrize(("a", "b"), [(0.0, 2.0), (1.0, 1.5), (-2.0, 3.0)])
def test_johnsons_curve_is_recovered_from_four_quantiles(a, b):
    law = stats.johnsonsu(a, b, loc=0.3, scale=2.0)
    rate, skew, shift, scale = johnson_su(jnp.asarray(law.ppf(stats.norm.cdf([[-3], [-1], [1], [3]]))))
    z = np.linspace(-4, 4, 9)[:, None]
    found = scale * (stretch(z, rate, skew)[0] + shift)
    np.testing.assert_allclose(found, law.ppf(stats.norm.cdf(z)), rtol=1e-3, atol=1e-3)


def test_without_training_a_hyperparameter_still_gets_its_long_tail():
    method = fitting.chain(fitting.ModeSearch(), fitting.HierarchicalTransport())
    result = annealed(np.array([1.0, 50.0]), init=np.zeros(2), method=method)
    assert_right(result, [1, 50], log_z=special.gammaln(50))
    assert "rounds 0" in str(result.fit_report)
    # The variational normal has these quantiles at −3.5 and −1.5, and the truth at −6.6 and −1.8.
    levels = stats.norm.cdf([-3, -1])
    draws = result.proposal.sample(KEY, 2**18)[:, 0]
    np.testing.assert_allclose(np.quantile(draws, levels), stats.loggamma.ppf(levels, 1), rtol=0.1)


def test_a_transport_is_compiled_only_where_it_pays():
    def has_transport(shape):
        result = annealed(shape, init=np.zeros(8), method="annealed")
        assert_right(result, shape, log_z=special.gammaln(shape).sum())
        return "hierarchical transport" in str(result.fit_report)

    assert not has_transport(np.full(8, 50.0))
    assert has_transport(np.full(8, 0.2))


def bounded_funnel(x):
    """Its scale is lognormal."""
    return funnel(x.at[7].set(jnp.log(x[7]))) - jnp.log(x[7])


def refitted(refit, *stages, **options):
    method = fitting.chain(fitting.ModeSearch(), *stages, fitting.AnnealedRun(refit=refit))
    lower = np.where(np.arange(24) == 7, 0, -np.inf)
    return isopt.estimate(
        KEY,
        bounded_funnel,
        lambda x: jnp.log(x[7]) ** 2,
        init=np.ones(24),
        lower=lower,
        tol=0.02,
        method=method,
        **options,
    )


def test_slow_chains_teach_a_better_proposal():
    result = refitted(fitting.TransportRefit(seconds=0))
    assert_right(result, 1, log_z=24 * LOG_ROOT, stderr_below=0.03)
    report = result.fit_report
    # The best normal is log(1 + 2 · 23) / 2 = 1.9 nats from the funnel even in the kinder direction.
    assert report["transport refit"].findings["gain"] > 1.9
    assert report["tuning"].runs > 1
    assert result.num_evaluations == report.evaluations


def test_a_refit_that_is_no_better_leaves_the_chains_as_they_were():
    transport = fitting.HierarchicalTransport()
    idle = fitting.TransportRefit(dear_gradients=0, usual_moves=0, saving=100, seconds=0, rate=0)
    result = refitted(idle, transport)
    plain = refitted(None, transport)
    assert result.fit_report["transport refit"].findings["gain"] == 0
    assert (result.value, result.log_z, result.stderr) == (plain.value, plain.log_z, plain.stderr)


def test_auto_turns_to_it_where_a_proposal_is_hopeless():
    # Each of the skewed factors multiplies the variance of the weights, and a flow is not allowed to mend it.
    escalation = Escalation(refinement=fitting.Refinement(training=None))
    shapes = np.full(32, 0.5)
    result = annealed(shapes, init=np.zeros(32), method=fitting.chain(fitting.ModeSearch(), escalation))
    assert_right(result, shapes, log_z=16 * np.log(np.pi), stderr_below=0.01)
    assert result.fit_report["sampling"].findings["effective share"] < 0.02
    assert result.fit_report["moves"].runs == 1


def test_a_budget_too_small_to_anneal_is_refused():
    with pytest.raises(ValueError, match="too small to anneal"):
        annealed(3.0, init=0.0, method="annealed", max_evaluations=5000)


def test_chains_that_prove_slow_after_the_ascent_start_anew():
    eager = fitting.TransportRefit(dear_gradients=0, usual_moves=0, saving=100, seconds=0)
    barely_trained = fitting.HierarchicalTransport(rounds=(50,))
    result = refitted(eager, barely_trained)
    assert_right(result, 1, log_z=24 * LOG_ROOT, stderr_below=0.03)
    assert result.fit_report["moves"].runs == 2
    assert result.num_evaluations == result.fit_report.evaluations


@pytest.mark.filterwarnings("ignore::isopt.ReliabilityWarning")
@pytest.mark.parametrize("budget", [400_000, 900_000])
def test_a_refit_keeps_to_the_budget(budget):
    result = refitted(fitting.TransportRefit(saving=100, seconds=0), max_evaluations=budget)
    assert result.fit_report["transport refit"].runs >= 1
    assert result.num_evaluations == result.fit_report.evaluations <= budget
