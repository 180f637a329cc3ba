import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support import assert_right, assert_within

import isopt
from isopt import ReliabilityWarning, Status
from isopt._sampling.user_kernel import step_once
from isopt.normalizers import temper


def log_prior(x, *_):
    return -0.5 * (x**2).sum()


def sample_prior(key, centre, precision, width):
    return width * jax.random.normal(key, (3,))


def log_likelihood(x, centre, precision, _):
    return -0.5 * precision * ((x - centre) ** 2).sum()


def exact(centre, precision):
    return -1.5 * (np.log1p(precision) + centre**2 * precision / (1 + precision))


def run(key, centre=2.0, precision=99.0, width=1.0, **options):
    options = {"num_particles": 2048, "num_temperatures": 40} | options
    return temper(key, log_prior, sample_prior, log_likelihood, args=(centre, precision, width), **options)


def test_tempering_finds_log_z_the_posterior_and_the_optimal_schedule(key):
    result = run(key)
    details = result.details
    assert_right(result, exact(2, 99), stderr_below=0.08)
    corrected = details["thermodynamic"] - details["discretization_error"]
    assert_within(corrected, exact(2, 99), details["thermodynamic_stderr"])
    assert stats.kstest(details["draws"][::4, 0], stats.norm(1.98, 0.1).cdf).pvalue > 1e-3

    grid = np.append(0, np.geomspace(1e-6, 1, 10_000))
    density = np.cbrt(2 / (1 + 99 * grid) ** 3 + 24 / (1 + 99 * grid) ** 4)  # |E″|^⅓
    masses = np.append(0, np.cumsum(density[1:] * np.diff(grid)))
    np.testing.assert_allclose(
        np.interp(details["betas"], grid, masses / masses[-1]), np.linspace(0, 1, 40), atol=0.03
    )


def test_errors_are_calibrated():
    results = [run(key) for key in jax.random.split(jax.random.key(1), 20)]
    scores = np.array([(result.value - exact(2, 99)) / result.stderr for result in results])
    assert abs(scores.mean()) < 0.9
    assert 0.6 < scores.std() < 1.7


def test_a_vague_prior_is_handled(key):
    assert_right(run(key, 0.5, 1e6), exact(0.5, 1e6), stderr_below=0.15)


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"width": 1.5}, Status.DRAWS_MISMATCH),
        ({"centre": np.nan}, Status.NOT_FINITE),
        ({"centre": 100.0}, Status.COARSE_LADDER),
    ],
)
def test_failures_are_named(key, change, status):
    with pytest.warns(ReliabilityWarning):
        assert run(key, **change).status == status


def test_a_blackjax_kernel_with_bounds_a_pytree_and_a_derivative(key):
    blackjax = pytest.importorskip("blackjax")

    def log_z(hits):
        result = temper(
            key,
            lambda x: 0.0 * x["p"],
            lambda key: {"p": jax.random.uniform(key)},
            lambda x: hits * jnp.log(x["p"]) + 40 * jnp.log1p(-x["p"]),
            lower=0.0,
            upper=1.0,
            num_particles=1024,
            schedule=np.linspace(1, 0, 16) ** 4,
            kernel=lambda log_density: blackjax.mala(log_density, 0.5),
        )
        return result.value, result

    slope, result = jax.jit(jax.grad(log_z, has_aux=True))(10.0)
    assert_right(result, special.betaln(11, 41), stderr_below=0.08)
    assert_within(slope, special.digamma(11) - special.digamma(52), 0.3 / 32)


def test_bad_arguments_are_refused(key):
    with pytest.raises(ValueError, match="from 0"):
        run(key, schedule=[0.1, 1.0])
    with pytest.raises(ValueError, match="schedule must be one of"):
        run(key, schedule="best")
    with pytest.raises(TypeError, match="must draw floats"):
        temper(key, log_prior, lambda key: jax.random.poisson(key, 8.0), log_prior)
    with pytest.raises(ValueError, match="log_likelihood must return one real scalar"):
        isopt.normalizers.temper(key, log_prior, lambda key: jax.random.normal(key, (2,)), lambda x: x)


@pytest.mark.parametrize(
    "make",
    [
        lambda blackjax, density: blackjax.dynamic_hmc(density, 0.5, jnp.ones(1)),
        lambda blackjax, density: blackjax.ghmc(density, 2.0, jnp.full(1, 0.3), 0.1, 0.1),
        lambda blackjax, density: blackjax.ghmc(density, 0.3, jnp.full(1, 3.0), 0.1, 0.1),
    ],
)
def test_a_kernel_whose_init_needs_a_key_keeps_its_density(key, make):
    kernel = functools.partial(make, pytest.importorskip("blackjax"))
    step = jax.vmap(lambda key, x: step_once(key, kernel, lambda x: -0.5 * x @ x, x)[0])
    start = np.random.default_rng(0).normal(size=(20_000, 1))
    moved = jax.jit(step)(jax.random.split(key, len(start)), start)
    assert np.mean(moved != start.astype(moved.dtype)) > 0.5
    assert_within(np.mean(moved**2), 1, np.sqrt(2 / len(start)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda blackjax, density: blackjax.mclmc(density, 1.0, 0.5), "no Metropolis test"),
        (lambda blackjax, density: blackjax.mgrad_gaussian(density, jnp.eye(2)), "prior of their own"),
        (lambda blackjax, density: blackjax.orbital_hmc(density, 0.5, jnp.ones(2), 4), "one position"),
    ],
)
def test_a_kernel_that_keeps_another_density_is_refused(key, make, message):
    kernel = functools.partial(make, pytest.importorskip("blackjax"))
    with pytest.raises((ValueError, TypeError), match=message):
        temper(key, lambda x: -x @ x / 2, lambda key: jax.random.normal(key, (2,)), jnp.sum, kernel=kernel)
