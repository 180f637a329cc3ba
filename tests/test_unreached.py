"""The search for mass that a proposal almost never reaches."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import isopt
from isopt._core.function import stage_scalar
from isopt.fitting._density.missed_mass import MissedMass, mass_above
from isopt.fitting._target import Target


def shifted_normal(x, shift):
    return -0.5 * ((x - shift / 2) ** 2).sum()


@pytest.mark.parametrize(("shift", "level"), [(1.0, 20.0), (1.5, 1000.0)])
def test_mass_above_a_weight_matches_its_closed_form(key, shift, level):
    """The log weight is shift · t − shift² / 2, where t runs along the diagonal."""
    proposal = isopt.proposals.normal(np.zeros(4))
    target = Target(stage_scalar(shifted_normal, proposal.layout, (shift,)), None)
    inputs = target, proposal, jnp.asarray(level), jnp.int32(128), MissedMass()
    found = np.array([mass_above(key, *inputs) for key in jax.random.split(key, 16)])
    ratios = found / stats.norm.sf(math.log(level) / shift - shift / 2)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 1
    assert np.abs(np.log10(ratios)).max() < 1


@pytest.mark.slow
def test_a_centred_hierarchy_whose_neck_is_missed_is_not_ok(key):
    y, sigma = np.array([28.0, 8, -3]), np.array([15.0, 10, 16])

    def log_density(x):
        theta, mu, log_tau = x[:3], x[3], x[4]
        prior = -0.5 * (mu / 5) ** 2 + log_tau - jnp.log1p(jnp.exp(2 * log_tau) / 25)
        groups = -0.5 * (((theta - mu) * jnp.exp(-log_tau)) ** 2).sum() - 3 * log_tau
        return prior + groups - 0.5 * (((y - theta) / sigma) ** 2).sum()

    with pytest.warns(isopt.ReliabilityWarning, match="non-centred"):
        result = isopt.estimate(key, log_density, init=np.zeros(5), max_evaluations=10**6)
    assert result.status == isopt.Status.UNREACHED_MASS
