import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, special
from support import assert_right

import isopt
from isopt import ReliabilityWarning, Status, ebm


def log_phi(y, theta):
    return theta[0] * y - 0.5 * jnp.exp(theta[1]) * y**2


def exact(thetas):
    precision = np.exp(thetas[:, 1])
    return 0.5 * (np.log(2 * np.pi / precision) + thetas[:, 0] ** 2 / precision)


def test_log_z_and_its_gradient_for_many_parameters(key):
    thetas, proposal = np.array([[0.0, 0.0], [1.0, 0.5], [-2.0, 1.0]]), isopt.proposals.student_t(4, 0.0)

    def total(thetas):
        result = ebm.log_partition(key, log_phi, thetas, proposal=proposal)
        return result.value.sum(), result

    slopes, result = jax.jit(jax.grad(total, has_aux=True))(thetas)
    assert_right(result, exact(thetas), stderr_below=1e-3)
    mean = thetas[:, 0] * np.exp(-thetas[:, 1])
    np.testing.assert_allclose(slopes, np.stack([mean, -0.5 * (1 + thetas[:, 0] * mean)], 1), atol=2e-3)


def test_a_member_that_the_proposal_misses_is_named(key):
    with pytest.warns(ReliabilityWarning):
        result = ebm.log_partition(
            key, log_phi, [[0.0, 0.0], [9.0, 0.0]], proposal=isopt.proposals.normal(0.0)
        )
    assert (result.details["status"] == 0).tolist() == [True, False]


def test_the_error_covers_a_step_that_all_blocks_place_alike(key):
    edges, proposal = np.array([0.25002, 0.12498]), isopt.proposals.uniform(0.0, 1.0)
    result = ebm.log_partition(
        key, lambda y, edge: jnp.where(y < edge, 0, -jnp.inf), edges, proposal=proposal
    )
    assert_right(result, np.log(edges), stderr_below=2e-3)


def test_the_shared_proposal_balances_members_whose_constants_differ(key):
    thetas = np.array([[0.0, 0.0], [12.0, 0.0]])  # Z differs by 72 nats
    result = ebm.log_partition(key, log_phi, thetas, init=0.0)
    assert_right(result, exact(thetas), stderr_below=0.01)
    np.testing.assert_allclose(result.details["ess"] / 2**14, 0.5, atol=0.1)


def test_a_proposal_for_each_member_is_better_for_each(key):
    thetas = np.array([[0.0, 0.0], [12.0, 0.0]])
    result = ebm.log_partition(key, log_phi, thetas, init=0.0, shared=False)
    assert_right(result, exact(thetas), stderr_below=1e-3)
    assert result.ess > 0.8 * 2**14


def test_maximum_likelihood_refits_on_its_way_to_a_distant_optimum(key):
    data = np.random.default_rng(0).normal(5, 0.5, 400)
    result = ebm.maximum_likelihood(key, log_phi, [0.0, 0.0], data)
    assert_right(result, np.array([data.mean() / data.var(), -np.log(data.var())]), stderr_below=0.05)
    assert result.details["rounds"] > 2
    np.testing.assert_allclose(result.details["statistical_stderr"][1], np.sqrt(2 / 400), rtol=0.02)
    np.testing.assert_allclose(
        result.details["log_likelihood"], -200 * np.log(2 * np.pi * np.e * data.var()), atol=0.5
    )
    with pytest.warns(ReliabilityWarning):
        assert (
            ebm.maximum_likelihood(key, log_phi, [0.0, 0.0], data, max_rounds=1).status
            == Status.ITERATION_LIMIT
        )


class Spins(NamedTuple):
    def sample(self, key, num_samples):
        return jax.random.rademacher(key, (num_samples, 4))

    def log_prob(self, x):
        return jnp.full(x.shape[:-1], -4 * np.log(2))


def test_a_discrete_model_with_a_line_search_and_an_idle_parameter(key):
    def bonds(y):
        return (y[..., 1:] * y[..., :-1]).sum(-1)

    states = np.array(list(itertools.product([-1, 1], repeat=4)))
    data = states[np.random.default_rng(0).choice(16, 500, p=special.softmax(0.4 * bonds(states)))]
    best = optimize.brentq(
        lambda j: special.softmax(j * bonds(states)) @ bonds(states) - bonds(data).mean(), 0, 1
    )
    result = ebm.maximum_likelihood(
        key,
        lambda y, theta: theta["coupling"] * bonds(y),
        {"coupling": 0.0, "idle": 1.0},
        data,
        proposal=Spins(),
        optimizer=optax.lbfgs(),
        num_steps=5,
    )
    assert result.ok
    assert abs(result.value["coupling"] - best) < 4.5 * result.stderr["coupling"] < 0.04
    assert result.stderr["idle"] == np.inf


def test_bad_arguments_are_refused(key):
    with pytest.raises(ValueError, match="axis 0"):
        ebm.log_partition(key, log_phi, 1.0, init=0.0)
    with pytest.raises(ValueError, match="Give init"):
        ebm.log_partition(key, log_phi, [[0.0, 0.0]])
    with pytest.raises(ValueError, match="data must be finite"):
        ebm.maximum_likelihood(key, log_phi, [0.0, 0.0], [1.0, np.nan])
    with pytest.raises(TypeError, match="Optax"):
        ebm.maximum_likelihood(key, log_phi, [0.0, 0.0], [1.0, 2.0], optimizer="adam")
