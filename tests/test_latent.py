"""The importance-weighted loss and its gradients, against quadrature and enumeration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats
from support import assert_within

import isopt
from isopt.latent import iwae_loss

RUNS, X = 100_000, 1.5
PARAMETERS = np.array([0.2, 1.1, -0.3])  # the encoder's mean and scale, and the prior's mean


def log_joint(z, prior_mean):
    return norm.logpdf(z, prior_mean) + norm.logpdf(X, z)


def pair_loss(chances, log_weights):
    """The mean loss with two samples, from a rule for one."""
    return -chances @ (np.logaddexp(log_weights[:, None], log_weights) - np.log(2)) @ chances


def exact_log_joint(z, prior_mean):
    return stats.norm.logpdf(z, prior_mean) + stats.norm.logpdf(X, z)


def slope(fn, point, step=1e-5):
    return np.array(
        [(fn(point + move) - fn(point - move)) / (2 * step) for move in step * np.eye(len(point))]
    )


def losses_and_gradients(encoder, count=2, density=log_joint, **options):
    def loss(parameters, key):
        return iwae_loss(encoder(*parameters[:2]), key, density, count, args=(parameters[2],), **options)

    keys = jax.random.split(jax.random.key(0), RUNS)
    losses, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss), (None, 0)))(PARAMETERS, keys)
    return np.column_stack([losses, gradients]).astype(float)


def assert_unbiased(samples, exact):
    truth = np.append(exact(PARAMETERS), slope(exact, PARAMETERS))
    assert_within(samples.mean(0), truth, samples.std(0) / RUNS**0.5)
    assert samples.std(0).max() / RUNS**0.5 < 0.02


def on_a_grid(density):
    z = np.linspace(-12, 12, 401)

    def exact(parameters):
        q = density(z, *parameters[:2])
        return pair_loss(q / q.sum(), exact_log_joint(z, parameters[2]) - np.log(q))

    return exact


class OwnNormal(NamedTuple):
    loc: jax.Array
    scale: jax.Array

    def sample(self, key, num_samples):
        return self.loc + self.scale * jax.random.normal(key, (num_samples,))

    def log_prob(self, z):
        return norm.logpdf(z, self.loc, self.scale)


def test_both_gradients_are_unbiased_and_the_doubly_reparameterised_one_is_quieter():
    standard = losses_and_gradients(OwnNormal, reparameterized=True)
    doubly = losses_and_gradients(isopt.proposals.normal, gradient="dreg")
    assert_unbiased(standard, on_a_grid(stats.norm.pdf))
    assert_unbiased(doubly, on_a_grid(stats.norm.pdf))
    assert np.all(doubly[:, 1:3].std(0) < 0.7 * standard[:, 1:3].std(0))


def test_a_mixture_gets_a_gradient_for_its_weights():
    def encoder(share, scale):
        parts = [isopt.proposals.normal(-1.0, scale), isopt.proposals.normal(1.0, 1.0)]
        return isopt.proposals.mixture(parts, jnp.array([share, 1 - share]))

    exact = on_a_grid(lambda z, p, scale: p * stats.norm.pdf(z, -1, scale) + (1 - p) * stats.norm.pdf(z, 1))
    assert_unbiased(losses_and_gradients(encoder, gradient="dreg"), exact)


class Ternary(NamedTuple):
    logits: jax.Array

    def sample(self, key, num_samples):
        return jax.random.categorical(key, self.logits, shape=(num_samples,))

    def log_prob(self, z):
        return jax.nn.log_softmax(self.logits)[z]


def test_discrete_latents():
    def exact(parameters):
        z, q = np.arange(3), special.softmax([*parameters[:2], 0])
        return pair_loss(q, exact_log_joint(z, parameters[2]) - np.log(q))

    assert_unbiased(losses_and_gradients(lambda a, b: Ternary(jnp.array([a, b, 0]))), exact)


def test_br_snis_gives_the_decoder_the_gradient_of_the_likelihood_and_leaves_the_encoder_alone():
    plain, reduced = (
        losses_and_gradients(isopt.proposals.normal, 8, gradient=name) for name in ("standard", "br_snis")
    )
    np.testing.assert_allclose(reduced[:, :3], plain[:, :3], atol=1e-4)
    truth = -(X - PARAMETERS[2]) / 2  # as x is N(prior mean, 2)
    stderr = plain[:, 3].std() / RUNS**0.5
    assert abs(plain[:, 3].mean() - truth) > 15 * stderr
    assert_within(reduced[:, 3].mean(), truth, stderr)


def test_zero_weights_give_no_nan(key):
    def loss(rate):  # ∫ √(rate · z) e^(−z) over z > 0, whose log has the slope 1 / (2 · rate)
        log_density = lambda z: jnp.where(z > 0, jnp.log(jnp.sqrt(rate * z)) - z, -jnp.inf)  # noqa: E731
        return iwae_loss(isopt.proposals.normal(1.0, 2.0), key, log_density, 64)

    assert jax.jit(jax.grad(loss))(2.0) == pytest.approx(-0.25, rel=1e-5)


@pytest.mark.parametrize(("prior_mean", "expected"), [(np.nan, np.nan), (np.inf, np.inf)])
def test_unusable_weights_are_reported(key, prior_mean, expected):
    with pytest.warns(isopt.ReliabilityWarning):
        loss = iwae_loss(isopt.proposals.normal(0.0), key, log_joint, 4, args=(prior_mean,))
    np.testing.assert_equal(float(loss), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradient": "path"}, "one of"),
        ({"pool_size": 2}, "belong to"),
        ({"gradient": "br_snis", "pool_size": 5}, "at most the number"),
        ({"reparameterized": True}, "draws integers"),
    ],
)
def test_bad_options_are_refused(key, options, message):
    with pytest.raises(ValueError, match=message):
        iwae_loss(Ternary(np.zeros(3)), key, log_joint, 4, args=(0.0,), **options)
