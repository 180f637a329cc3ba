"""Every task traces, with its derivative, however the user has set up JAX. No large array is traced."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from tasks import TASKS, WIDE

import isopt


def on_own_device(fn):
    mesh = jax.make_mesh(
        (1,), ("devices",), devices=jax.devices()[:1], axis_types=(jax.sharding.AxisType.Auto,)
    )
    return jax.shard_map(fn, mesh=mesh, in_specs=jax.P("devices"), out_specs=jax.P("devices"))


@pytest.mark.parametrize("name", TASKS)
def test_a_task_traces_in_shard_map_with_rbg_keys_and_no_rank_promotion(name):
    @on_own_device
    def solve(keys, means):
        def log_density(x, given):
            return -0.5 * (x - given) ** 2 - jax.nn.softplus(x * means[0])

        return TASKS[name](keys[0], log_density, (means[0],))[None]

    keys = jax.random.split(jax.random.key(0, impl="rbg"), 1)
    with jax.numpy_rank_promotion("raise"):
        slopes = jax.eval_shape(jax.grad(lambda means: solve(keys, means).sum()), np.ones(1))
    assert slopes.shape == (1,)


def test_the_default_fit_traces_there_too(key):
    @on_own_device
    def solve(means):
        return isopt.estimate(key, lambda x: -((x - means) ** 2).sum(), init=np.zeros(1)).value

    with jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(solve, np.ones(1)).shape == (1,)


def test_the_users_function_keeps_the_users_checks(key):
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        isopt.sample(key, lambda x: (x * jnp.ones((2, 2)) + jnp.ones(2)).sum(), WIDE, 8)


def test_a_collective_in_the_users_function_is_refused(key):
    @on_own_device
    def solve(data):
        return isopt.sample(key, lambda x, y: jax.lax.psum(x * y[0], "devices"), WIDE, 8, args=(data,)).points

    with pytest.raises(TypeError, match="mesh="):
        jax.eval_shape(solve, np.ones(1))


def largest_array(jaxpr):
    sizes = [var.aval.size for eqn in jaxpr.eqns for var in eqn.outvars if hasattr(var.aval, "size")]
    return max([0, *sizes, *map(largest_array, jax.extend.core.subjaxprs(jaxpr))])


def test_off_the_cpu_a_batch_of_regressions_fits_in_memory(key, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def log_density(beta, design, y):
        logits = design @ beta
        return (y * logits - jnp.logaddexp(0, logits)).sum() - 0.5 * beta @ beta

    def solve(*data):
        return isopt.batch(isopt.estimate, key, log_density, args=data, init=np.zeros(5))

    traced = jax.make_jaxpr(solve)(np.ones((32, 5000, 5)), np.ones((32, 5000)))
    assert 4 * largest_array(traced.jaxpr) <= 2**28


@pytest.mark.parametrize("name", ["estimate", "noisy", "mis", "integrate"])
def test_off_the_cpu_a_loose_tolerance_spends_little(key, monkeypatch, name):
    def log_density(x):
        return -0.5 * x**2

    calls = {
        "estimate": lambda: isopt.estimate(key, log_density, proposal=WIDE, tol=1e-2),
        "noisy": lambda: isopt.noisy.estimate(key, lambda _, x: log_density(x), proposal=WIDE, tol=1e-2),
        "mis": lambda: isopt.mis.estimate(key, log_density, [WIDE, WIDE], tol=1e-2),
        "integrate": lambda: isopt.integrate(key, log_density, 0.0, 1.0, method="plain", rtol=1e-2),
    }
    on_cpu = calls[name]().num_evaluations
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert calls[name]().num_evaluations <= 2 * on_cpu
