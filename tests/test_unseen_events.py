"""An event that no draw meets, and its complement, get the same honest error from every estimator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import isopt

KEY = jax.random.key(0)
DRAWS = np.random.default_rng(0).normal(size=1024)
LIMIT = 4.5  # 3.4e-6 of the mass lies beyond


def log_normal(x):
    return -0.5 * x**2


def outputs(x):
    return jnp.array([x > LIMIT, x < LIMIT, x])


def estimated(**options):
    return isopt.estimate(KEY, log_normal, outputs, tol=0.05, **options)


ESTIMATORS = {
    "snis": lambda: isopt.snis(np.zeros(1024), jax.vmap(outputs)(DRAWS)),
    "br_snis": lambda: isopt.br_snis(KEY, np.zeros(1024), jax.vmap(outputs)(DRAWS)),
    "stream": lambda: estimated(proposal=isopt.proposals.normal(0.0)),
    "annealed": lambda: estimated(init=0.0, method="annealed"),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_error_covers_an_event_never_seen_and_its_complement(name):
    result = ESTIMATORS[name]()
    truth = stats.norm.sf(LIMIT), stats.norm.cdf(LIMIT)
    assert result.value[0] == 0
    assert np.all(np.abs(result.value[:2] - np.array(truth)) < result.stderr[:2])
    assert float(result.stderr[1]) == pytest.approx(float(result.stderr[0]), rel=0.01)
