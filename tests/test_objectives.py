"""Values and gradients of the divergences against quadrature, and the loop that minimises them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats
from support import assert_within

import isopt
from isopt import ReliabilityWarning, Status, objectives, proposals

GRID, STEP = np.linspace(-25, 25, 50_001, retstep=True)
EXACT = {
    "chi2": lambda p, q: np.log(STEP * np.sum(p**2 / q)),
    "forward_kl": lambda p, q: STEP * np.sum(p * np.log(p / q)),
    "reverse_kl": lambda p, q: STEP * np.sum(q * np.log(q / p)),
    "renyi": lambda p, q: -2 * np.log(STEP * np.sum(np.sqrt(p * q))),
    "jeffreys": lambda p, q: STEP * np.sum((p - q) * np.log(p / q)),
    "jensen_shannon": lambda p, q: (
        STEP / 2 * np.sum(p * np.log(2 * p / (p + q)) + q * np.log(2 * q / (p + q)))
    ),
}


def log_density(x):
    return 3 - 0.5 * (x - 1) ** 2


def gamma_with_edge(x):
    return jnp.where(x > 0, jnp.log(x) - x, -jnp.inf)


def check(objective, build, exact, parameters, target, key):
    """The mean value and gradient over many batches agree with quadrature and its differences."""

    def both(key):
        value, slope = jax.value_and_grad(lambda p: objective(build(p), key, target, 20_000))(
            jnp.array(parameters)
        )
        return jnp.append(value, slope)

    runs = np.asarray(jax.jit(jax.vmap(both))(jax.random.split(key, 40)))
    moves = 1e-5 * np.eye(len(parameters))
    truth = [
        exact(np.array(parameters)),
        *((exact(parameters + h) - exact(parameters - h)) / 2e-5 for h in moves),
    ]
    assert_within(runs.mean(0), truth, stats.sem(runs), 5)
    assert np.all(stats.sem(runs) < 0.05 * np.abs(truth))


def normal(parameters):
    return proposals.normal(parameters[0], parameters[1])


@pytest.mark.parametrize("gradient", ["path", "score"])
@pytest.mark.parametrize("name", EXACT)
def test_value_and_gradient(key, name, gradient):
    def exact(parameters):
        return EXACT[name](stats.norm.pdf(GRID, 1), stats.norm.pdf(GRID, *parameters))

    objective = functools.partial(getattr(objectives, name), gradient=gradient)
    check(objective, normal, exact, [0.3, 1.6], log_density, key)


def test_path_gradient_of_a_mixture_includes_its_weights(key):
    def build(p):
        return proposals.mixture(
            [proposals.normal(p[0], 1.5), proposals.normal(3.0)], jnp.array([p[1], 1 - p[1]])
        )

    def exact(p):
        q = p[1] * stats.norm.pdf(GRID, p[0], 1.5) + (1 - p[1]) * stats.norm.pdf(GRID, 3)
        return EXACT["chi2"](stats.norm.pdf(GRID, 1), q)

    check(functools.partial(objectives.chi2, gradient="path"), build, exact, [-0.5, 0.4], log_density, key)


def test_automatic_gradient_is_right_across_an_edge(key):
    def exact(parameters):
        x = GRID[GRID > 0] - STEP / 2
        return EXACT["forward_kl"](stats.expon.pdf(x, scale=0.3), stats.norm.pdf(x, *parameters))

    check(
        objectives.forward_kl, normal, exact, [1.0, 1.2], lambda x: jnp.where(x > 0, -x / 0.3, -jnp.inf), key
    )


def test_path_gradient_has_no_noise_at_the_optimum(key):
    slope = jax.grad(objectives.chi2)(proposals.normal(1.0), key, log_density, 64)
    np.testing.assert_allclose(jax.tree.leaves(slope), 0, atol=1e-5)


def test_one_draw_is_refused(key):
    with pytest.raises(ValueError, match="at least 2"):
        objectives.forward_kl(proposals.normal(0.0), key, log_density, 1)
    with pytest.raises(ValueError, match="at least 2"):
        isopt.adapt(key, log_density, proposals.normal(0.0), num_samples=1)


def test_forward_kl_matches_moments_despite_nan_gradients(key):
    result = isopt.adapt(
        key, gamma_with_edge, proposals.normal(1.0, 2.0), objective="forward_kl", num_samples=2048
    )
    assert result.ok
    assert result.proposal.loc == pytest.approx(2, abs=0.05)
    assert result.proposal.scale**2 == pytest.approx(2, abs=0.15)


def test_reverse_kl_says_that_it_is_infinite(key):
    with pytest.warns(ReliabilityWarning, match="infinite"):
        result = isopt.adapt(
            key, gamma_with_edge, proposals.normal(1.0, 2.0), objective="reverse_kl", num_steps=50
        )
    assert result.status == Status.INFINITE_DIVERGENCE


def test_adapt_recovers_a_correlated_normal_and_keeps_a_history(key):
    mean, cov = np.array([1.0, -2.0]), np.array([[2.0, 0.9], [0.9, 0.5]])

    def target(x, mean):
        return -0.5 * (x - mean) @ np.linalg.inv(cov) @ (x - mean)

    result = isopt.adapt(key, target, proposals.normal(np.zeros(2), cov=4 * np.eye(2)), args=(mean,))
    np.testing.assert_allclose(result.proposal.loc, mean, atol=0.01)
    np.testing.assert_allclose(result.proposal.cov, cov, atol=0.02)
    assert result.history.loss.shape == (1000,)
    assert result.history.ess[0] < 50 < 250 < result.history.ess[-1]


def test_weight_decay_cannot_move_bounds(key):
    start = proposals.mixture([proposals.uniform(-4.0, 6.0), proposals.normal(0.0)])
    result = isopt.adapt(
        key, log_density, start, optimizer=optax.adamw(0.05, weight_decay=0.1), num_steps=200
    )
    assert result.proposal.components[0].log_prob(5.99) == pytest.approx(-np.log(10))
    assert result.proposal.weights[1] > 0.8


def log_variance(proposal, key, log_density, num_samples):
    x = jax.lax.stop_gradient(proposal.sample(key, num_samples))
    return (jax.vmap(log_density)(x) - proposal.log_prob(x)).var()


@pytest.mark.parametrize(
    "options",
    [
        {"objective": functools.partial(objectives.renyi, alpha=0.3)},
        {"objective": log_variance},
        {"optimizer": optax.polyak_sgd(0.2)},
        {"optimizer": optax.MultiSteps(optax.polyak_sgd(0.2), 2)},
        {"optimizer": optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau(patience=50))},
        {"optimizer": optax.contrib.schedule_free_sgd(0.3)},
        {"optimizer": optax.lbfgs()},
    ],
)
def test_adapt_takes_any_objective_and_optimiser(key, options):
    start = proposals.normal(0.0, 2.0)
    result = isopt.adapt(
        key, lambda x, loc: -0.5 * (x - loc) ** 2, start, args=(1.0,), num_steps=300, **options
    )
    assert result.ok
    assert result.history.ess[-1] > 250
    np.testing.assert_allclose([result.proposal.loc, result.proposal.scale], 1, atol=0.05)


def test_score_climbing_gives_its_optimiser_a_loss_that_ignores_z(key):
    start, optimizer = proposals.normal(0.0, 2.0), optax.polyak_sgd(0.05)
    result = isopt.score_climbing(key, lambda x: log_density(x) - 50, start, optimizer=optimizer)
    np.testing.assert_allclose([result.proposal.loc, result.proposal.scale], 1, atol=0.1)


@pytest.mark.parametrize("method", [isopt.adapt, isopt.score_climbing])
def test_steps_without_weight_are_skipped_and_counted(key, method):
    with pytest.warns(ReliabilityWarning):
        result = method(
            key, gamma_with_edge, proposals.normal(-50.0), optimizer=optax.adamw(1.0), num_steps=9
        )
    assert (result.status, result.num_skipped, result.proposal.loc) == (Status.ZERO_WEIGHTS, 9, -50)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": lambda proposal, key, log_density, count: proposal.sample(key, 2)}, "one real number"),
        ({"optimizer": optax.lookahead(optax.sgd(0.1), 2, 0.5)}, "lookahead"),
    ],
)
def test_adapt_names_what_it_cannot_use(key, options, message):
    with pytest.raises(TypeError, match=message):
        isopt.adapt(key, log_density, proposals.normal(0.0), **options)
