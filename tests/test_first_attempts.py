"""Inputs that users of other samplers have reported trouble with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from support import assert_right

import isopt
from isopt.proposals import normal


def test_extra_return_values_are_sent_to_f(key):
    with pytest.raises(ValueError, match="belong in f"):
        isopt.estimate(key, lambda x: (-x @ x / 2, x.mean()), init=np.zeros(2))


def test_equal_bounds_are_no_way_to_fix_a_parameter(key):
    with pytest.raises(ValueError, match="To fix a parameter"):
        isopt.estimate(key, lambda x: -x @ x / 2, init=[0.0, 5.0], lower=[-9, 5], upper=[9, 5])


def test_data_inside_a_callable_are_checked_like_args(key):
    def log_density(data, x):
        return data[0] + 0 * x

    with pytest.warns(isopt.ReliabilityWarning, match="float64"):
        draws = isopt.sample(
            key, Partial(log_density, np.full(2, 3_000_000_000) + np.arange(2)), normal(0.0), 8
        )
    np.testing.assert_allclose(draws.log_weights, 3e9, rtol=1e-6)


def test_tempering_crosses_plateaus_and_finite_stand_ins_for_zero(key):
    for inside, outside in [(0.0, 0.0), (np.log(10), 0.0), (0.0, -1e30)]:
        result = isopt.normalizers.temper(
            key,
            lambda x, *_: 0.0,
            lambda key, *_: jax.random.uniform(key, minval=-3, maxval=3),
            lambda x, inside, outside: jnp.where(abs(x) < 1, inside, outside),
            args=(float(inside), outside),
            lower=-3,
            upper=3,
            num_particles=512,
            schedule=np.linspace(0, 1, 8),
        )
        assert_right(result, np.log((np.exp(inside) + 2 * np.exp(outside)) / 3), stderr_below=0.1)


def test_a_whole_model_is_sent_to_posterior(key):
    numpyro = pytest.importorskip("numpyro")
    model = isopt.interop.from_numpyro(lambda: numpyro.sample("x", numpyro.distributions.Normal(np.zeros(2))))
    assert repr(model) == "NumPyroModel with the latent shapes {'x': (2,)}"
    with pytest.raises(ValueError, match=r"isopt.posterior\(key, m\)"):
        isopt.estimate(key, model)
