"""Derivatives of estimates, against closed forms on conjugate models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special

import isopt

WIDE = isopt.proposals.normal(0.5, 1.5)
POINTS = np.array([[0.2, 1.0], [-0.4, 0.7]])  # the prior's mean and scale
Y = 1.3


def log_joint(x, theta):
    return norm.logpdf(x, theta[0], theta[1]) + norm.logpdf(Y, x)


def closed_form(theta):
    """log Z and the posterior mean."""
    variance = theta[1] ** 2 + 1
    return jnp.array([norm.logpdf(Y, theta[0], variance**0.5), (theta[0] + Y * theta[1] ** 2) / variance])


def outputs(result):
    return jnp.array([result.log_z, result.value])


def estimated(theta, tol=1e-3, **options):
    key = jax.random.key(0)
    return outputs(isopt.estimate(key, log_joint, args=(theta,), proposal=WIDE, tol=tol, **options))


def test_reverse_mode_inside_vmap_where_lanes_stop_at_different_times():
    found = jax.jit(jax.vmap(jax.jacrev(estimated)))(POINTS, np.array([1e-3, 2e-5]))
    errors = np.abs(found - jax.jit(jax.vmap(jax.jacrev(closed_form)))(POINTS))
    assert errors[0].max() < 1e-2 and errors[1].max() < 3e-4


def test_second_derivatives_outside_vmap():
    def hessian(fn):
        return jax.jit(jax.hessian(lambda points: jax.vmap(fn)(points).sum(0)))(POINTS)

    found = hessian(lambda theta: estimated(theta, tol=0, max_evaluations=2**16))
    np.testing.assert_allclose(found, hessian(closed_form), atol=2e-3)


def test_forward_mode_reaches_closed_over_values_f_and_bounds(key, x64):
    def found(theta):  # an exponential density cut off at both ends
        rate, low, high, factor = theta
        proposal = isopt.proposals.uniform(0.0, 4.0)
        options = {"lower": low, "upper": high, "proposal": proposal, "tol": 1e-4}
        return outputs(isopt.estimate(key, lambda x: -rate * x, lambda x: factor * x, **options))

    def exact(theta):
        rate, low, high, factor = theta

        def log_z(rate):
            return jnp.log((jnp.exp(-rate * low) - jnp.exp(-rate * high)) / rate)

        return jnp.array([log_z(rate), -factor * jax.grad(log_z)(rate)])

    theta = np.array([0.8, 0.5, 3.0, 2.0])
    np.testing.assert_allclose(*(jax.jit(jax.jacfwd(fn))(theta) for fn in (found, exact)), atol=1e-3)


def test_draws_of_zero_weight_give_no_nan_and_memory_is_constant(key):
    def log_gamma(x, shape):
        return jnp.where(x > 0, (shape - 1) * jnp.log(x) - x, -jnp.inf)

    def both(shape):
        options = {"proposal": isopt.proposals.student_t(3, 2.0, 2.0), "max_evaluations": 2**32, "tol": 1e-4}
        return outputs(isopt.estimate(key, log_gamma, lambda x, _: jnp.log(x), args=(shape,), **options))

    program = jax.jit(jax.jacrev(both)).lower(3.0).compile()
    np.testing.assert_allclose(program(3.0), [special.digamma(3), special.polygamma(1, 3)], atol=1e-3)
    assert program.memory_analysis().temp_size_in_bytes < 2e6  # for a budget of four billion draws


@pytest.mark.slow  # compiles all of `fit` under a transformation
def test_a_fitted_proposal_is_held_fixed(key):
    def log_z(theta):
        return isopt.estimate(key, log_joint, init=0.0, args=(theta,)).log_z

    expected = jax.jit(jax.jacrev(closed_form))(POINTS[0])[0]
    np.testing.assert_allclose(jax.grad(log_z)(POINTS[0]), expected, atol=1e-2)


def test_a_chain_has_the_derivatives_of_its_target(key):
    def found(theta):
        return outputs(isopt.isir(key, log_joint, WIDE, pool_size=64, num_steps=4096, args=(theta,)))

    np.testing.assert_allclose(
        *(jax.jit(jax.jacfwd(fn))(POINTS[0]) for fn in (found, closed_form)), atol=1e-2
    )


def test_the_array_kernels_ignore_draws_of_zero_weight(key):
    log_weights = np.array([0, np.log(3), -np.inf, -np.inf], np.float32)
    values = np.array([1, 5, np.nan, np.inf], np.float32)

    def kernels(log_weights, values):
        return {
            "snis": isopt.snis(log_weights, values).value,
            "br_snis": isopt.br_snis(key, log_weights, values, pool_size=4).value,
            "jackknife": isopt.snis(log_weights, values, method="jackknife").value,
            "importance": isopt.importance(log_weights, values).value,
            "log_normalizer": isopt.log_normalizer(log_weights).value,
            "ess": isopt.ess(log_weights),
        }

    expected = {  # in the two positive log weights, then in their values
        "snis": [[-0.75, 0.75], [0.25, 0.75]],
        "br_snis": [[-0.75, 0.75], [0.25, 0.75]],
        "jackknife": [[-1.875, 1.875], [-0.125, 1.125]],  # 2.5 Î − 0.75 (f₀ + f₁)
        "importance": [[0.25, 3.75], [0.25, 0.75]],
        "log_normalizer": [[0.25, 0.75], [0, 0]],
        "ess": [[0.48, -0.48], [0, 0]],
    }
    found = jax.jit(jax.jacrev(kernels, (0, 1)))(log_weights, values)
    for name, slopes in expected.items():
        np.testing.assert_allclose(found[name], np.pad(slopes, [(0, 0), (0, 2)]), atol=1e-5, err_msg=name)


def test_smoothed_weights_and_chains_over_many_pools_have_the_right_slope(key):
    x = np.append(np.random.default_rng(0).normal(size=20_000), np.nan).astype(np.float32)

    def means(shift):  # the target is N(shift, 1)
        log_weights, values = jnp.where(np.isnan(x), -jnp.inf, shift * np.nan_to_num(x)), np.nan_to_num(x)
        smoothed = jax.nn.softmax(isopt.psis(log_weights)[0]) @ values
        return jnp.array([smoothed, isopt.br_snis(key, log_weights, x).value])

    assert jax.jit(jax.jacrev(means))(0.5) == pytest.approx([1, 1], abs=0.06)
