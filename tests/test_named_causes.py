"""Where the user's function or its data are at fault, every task names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tasks import NORMALS, TASKS, WIDE

import isopt
from isopt import Status

OFFSETS = np.linspace(0, 0.01, 20)


@pytest.mark.parametrize("name", TASKS)
def test_closed_over_dates_draw_a_warning_that_names_float64(key, name):
    dates = 2459000.6 + OFFSETS
    with pytest.raises(isopt.ReliabilityWarning, match=r"closes over.*float64"):
        TASKS[name](key, lambda x: -((x + 2459000.5 - dates) ** 2).sum(), ())


@pytest.mark.parametrize("name", TASKS)
def test_closed_over_integers_never_wrap(key, name):
    counts = np.full(20, 3_000_000_000)
    with pytest.raises(ValueError, match="wrap in 32 bits"):
        TASKS[name](key, lambda x: -((x - counts) ** 2).sum(), ())


@pytest.mark.parametrize("name", ["fit", "estimate", "sample", "integrate", "adapt", "batch in blocks"])
def test_a_density_that_raises_far_from_its_mass_gets_advice(key, name):
    error_if = pytest.importorskip("equinox").error_if

    def log_density(x):
        return -0.5 * error_if(x, jnp.abs(x) > 4, "The solver ran out of steps.") ** 2

    with pytest.raises(Exception, match=r"(?s)ran out of steps.*lower and upper, a smaller spread"):
        jax.block_until_ready(TASKS[name](key, log_density, ()))


@pytest.mark.filterwarnings("ignore::isopt.ReliabilityWarning")
def test_a_cholesky_factor_that_fails_in_float32_ends_the_fit_before_training(key):
    times = np.linspace(0, 1, 30, dtype=np.float32)

    def log_density(theta):
        """A Gaussian process, whose jitter is too small once the length scale passes about 0.1."""
        kernel = jnp.exp(theta[1] - 0.5 * (times[:, None] - times) ** 2 / jnp.exp(2 * theta[0]))
        cov = kernel + 1e-8 * np.eye(30)
        return (
            jax.scipy.stats.multivariate_normal.logpdf(np.sin(6 * times), 0 * times, cov) - theta @ theta / 2
        )

    result = isopt.estimate(key, log_density, init=np.array([-3.0, 0.0]))
    assert result.status == Status.NOT_FINITE and "float64" in result.message
    assert "flow training" not in repr(result.fit_report)


def spoilt(x):
    return jnp.where(x > 2, jnp.nan, -0.5 * x**2)


FAILING = {
    "estimate": lambda key: isopt.estimate(key, spoilt, proposal=WIDE, tol=0.5),
    "mis": lambda key: isopt.mis.estimate(key, spoilt, [WIDE, WIDE], tol=0.5),
    "noisy": lambda key: isopt.noisy.estimate(key, lambda _, x: spoilt(x), proposal=WIDE, tol=0.5),
    "evidence": lambda key: isopt.evidence(key, lambda x: -2 * x**2, NORMALS, method="gaussian"),
    "bridge": lambda key: isopt.normalizers.bridge(NORMALS + 30, NORMALS - 30),
    "ebm": lambda key: isopt.ebm.maximum_likelihood(
        key, lambda y, theta: -0.5 * (y - theta) ** 2, 0.0, NORMALS, proposal=WIDE, lower=-3.0
    ),
}


@pytest.mark.filterwarnings("ignore::isopt.ReliabilityWarning")
@pytest.mark.parametrize("name", FAILING)
def test_what_is_not_ok_has_not_converged(key, name):
    result = FAILING[name](key)
    assert not result.ok and not result.converged


def test_a_function_that_leaves_out_args_is_named(key):
    with pytest.raises(TypeError, match="f is given the point and then all of args"):
        isopt.estimate(key, lambda x, mean: -((x - mean) ** 2), lambda x: x, init=0.0, args=(1.0,))


def test_bounds_for_some_names_ask_for_the_rest(key):
    with pytest.raises(ValueError, match="None where there is no bound"):
        isopt.estimate(key, lambda x: -(x["a"] ** 2) - x["b"], init={"a": 0.0, "b": 1.0}, lower={"b": 0.0})
