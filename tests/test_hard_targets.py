"""The default `estimate` on targets that are meant to defeat it, and the coverage of its intervals."""

import math
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import isopt

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
from adversarial import judge
from hard_targets import TARGETS

NOT_RIGHT = {
    "centred_eight_schools": {"right", "UNREACHED_MASS"},
    "twenty_five_modes": {"MANY_MODES"},
    "cauchy_mean": {"HEAVY_TAIL"},
    "improper": {"IMPROPER"},
}
SHAPES = np.array([5.0, 10, 20, 40])


@pytest.mark.benchmark
@pytest.mark.parametrize("name", TARGETS)
def test_a_hard_target_is_right_or_gets_its_status(name):
    row = judge(name, seed=0)
    if (name, row[2]) == ("horseshoe", "HEAVY_TAIL"):
        pytest.xfail("The flow's weights have a Pareto k of 0.5 to 0.9 here, so some keys are refused.")
    assert row[2] in NOT_RIGHT.get(name, {"right"}), row


def log_gamma(x):
    return (SHAPES * x - jnp.exp(x)).sum()


def test_default_intervals_cover():
    results = [isopt.estimate(jax.random.key(seed), log_gamma, init=np.zeros(4)) for seed in range(100)]
    assert all(result.ok for result in results)
    ends = np.array([result.interval() for result in results])
    covers = (ends[:, 0] < special.digamma(SHAPES)) & (special.digamma(SHAPES) < ends[:, 1])
    assert abs(covers.mean() - 0.95) < 3 * math.sqrt(0.95 * 0.05 / covers.size)
