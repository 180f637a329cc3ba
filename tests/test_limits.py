import math
import subprocess
import sys

import jax
import numpy as np
import pytest
from support import assert_right

import isopt
from isopt._sampling.source import MAX_DRAWS, Plan, Source


def test_input_past_a_limit_is_refused_before_the_density_is_called(key):
    def never(x):
        raise AssertionError("it was called")

    with pytest.raises(ValueError, match="20,000 coordinates"):
        isopt.estimate(key, never, init=np.zeros(10**7))
    with pytest.raises(ValueError, match="at most 68,719,476,736"):
        isopt.estimate(key, never, init=0.0, max_evaluations=1e15)
    with pytest.raises(ValueError, match="at most 2,147,483,647"):
        isopt.sample(key, never, isopt.proposals.normal(0.0), 2**31)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_draws_that_do_not_fit_in_memory_raise():
    program = (
        "import resource, jax, isopt\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2**33, 2**33))\n"
        "isopt.sample(jax.random.key(0), lambda x: -x**2, isopt.proposals.normal(0.0), 10**9)"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=300)
    assert "Out of memory" in run.stderr


def test_a_thousand_dimensions_need_no_matrix(key):
    means, scales = np.linspace(-5, 5, 1000), np.geomspace(0.1, 10, 1000)
    result = isopt.estimate(
        key, lambda x: -0.5 * (((x - means) / scales) ** 2).sum(), init=np.zeros(1000), tol=2e-2
    )
    log_z = np.log(math.sqrt(2 * math.pi) * scales).sum()
    assert_right(result, means, log_z=log_z, stderr_below=0.21, sigmas=7)  # the worst of 1,000 t variables
    assert sum(leaf.size for leaf in jax.tree.leaves(result.proposal)) < 10_000


@pytest.mark.parametrize("sobol", [True, False])
def test_draws_do_not_come_round_again_in_float32(key, sobol):
    plan = Plan.of(MAX_DRAWS, 3, fill=True, sobol=sobol)
    assert plan.chunk * plan.max_chunks == MAX_DRAWS
    starts = [
        0,
        2**24,
        2**31 - plan.chunk,
        2**31,
        2**32,
        2**35,
        MAX_DRAWS - 2 * plan.chunk,
        MAX_DRAWS - plan.chunk,
    ]
    proposal = isopt.proposals.uniform(0.0, np.ones(3))
    chunk = jax.jit(lambda index: Source.of(key, proposal, plan).chunk(index)[0])
    points = np.hstack([chunk(np.int32(start // plan.chunk)) for start in starts])
    assert np.unique(points, axis=1).shape == points.shape
