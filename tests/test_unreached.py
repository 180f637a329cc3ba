"""The search for mass that a proposal almost never reaches."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import isopt
from isopt import fitting
from isopt._core.function import stage_scalar
from isopt.fitting._density import missed_mass
from isopt.fitting._target import Target

PLAIN = fitting.MissedMass(margin=1.0, max_rounds=64)


def shifted_normal(x, shift):
    return -0.5 * ((x - shift / 2) ** 2).sum() - 2 * math.log(2 * math.pi)


def walk(key, shift, top, error=1e-6, tol=1.0, cost=0.0, funds=1e6):
    """From a standard normal in four dimensions, after a run whose largest weight was `top`."""
    proposal = isopt.proposals.normal(np.zeros(4))
    target = Target(stage_scalar(shifted_normal, proposal.layout, (jnp.asarray(shift),)), None)
    run = missed_mass._Run(*map(jnp.asarray, (math.log(top), 0.0, np.full(4, shift / 2), error, tol, cost)))
    return missed_mass._walk(key, target, None, proposal, run, jnp.asarray(funds), proposal.layout, PLAIN)


@pytest.mark.parametrize(("shift", "top"), [(1.0, 20.0), (2.0, 1000.0)])
def test_the_biases_match_their_closed_forms(key, shift, top):
    """The log weight is shift · t − shift² / 2, where t runs along the diagonal."""
    edge = math.log(top) / shift + shift / 2
    mass = stats.norm.sf(edge - shift) - top * stats.norm.sf(edge)
    moment = stats.norm.pdf(edge - shift) - top * (stats.norm.pdf(edge) - shift * stats.norm.sf(edge))
    found = [walk(key, shift, top).bias for key in jax.random.split(key, 32)]
    ratios = np.array([(bias.log_z / mass, np.mean(bias.value) / (moment / 2)) for bias in found])
    assert (np.abs(ratios.mean(0) - 1) < 4 * stats.sem(ratios)).all()
    assert stats.sem(ratios).max() < 0.12


def test_the_walkers_stop_once_the_verdict_is_known_or_the_funds_end(key):
    round_cost = PLAIN.num_steps * PLAIN.num_walkers
    least, most = (PLAIN.num_seeds + rounds * round_cost for rounds in (PLAIN.min_rounds, PLAIN.max_rounds))
    assert walk(key, 1.0, 20.0).evaluations == most
    assert walk(key, 1.0, 20.0, error=0.1).evaluations == least
    assert walk(key, 1.0, 20.0, tol=1e-6).evaluations == least
    assert walk(key, 1.0, 20.0, error=0.1, cost=most).evaluations > PLAIN.effort * most > least
    assert 20_000 - round_cost < walk(key, 1.0, 20.0, funds=20_000.0).evaluations <= 20_000


def banana(x, bend):
    """E[x₁] is `bend`."""
    return -0.5 * (x[0] ** 2 + (x[1] - bend * x[0] ** 2) ** 2 + x[2] ** 2)


def runs_of_a_normal(bend, count, **changes):
    method = fitting.chain(fitting.ModeSearch(), fitting.Refinement(training=None, **changes))
    options = {"init": np.zeros(3), "args": (np.asarray(bend),), "tol": 0.02, "max_evaluations": 300_000}
    with warnings.catch_warnings(action="ignore", category=isopt.ReliabilityWarning):
        return [
            isopt.estimate(jax.random.key(seed), banana, method=method, **options) for seed in range(count)
        ]


def test_the_arms_of_a_banana_join_the_error_of_a_normal():
    def typical_error(results):
        errors = [(result.value[1] - 0.25) / result.stderr[1] for result in results if result.ok]
        assert len(errors) > len(results) / 2
        return np.sqrt(np.mean(np.square(errors)))

    audited = runs_of_a_normal(0.25, 30)
    blind = runs_of_a_normal(0.25, 30, missed_mass=fitting.MissedMass(max_rounds=0))
    assert typical_error(audited) < 1 + 4 / math.sqrt(30) < typical_error(blind)
    assert all(result.num_evaluations == result.fit_report.evaluations <= 300_000 for result in audited)


def test_arms_that_outweigh_the_tolerance_get_a_status():
    statuses = {isopt.Status(int(result.status)) for result in runs_of_a_normal(0.6, 6)}
    assert statuses - {isopt.Status.HEAVY_TAIL} == {isopt.Status.UNREACHED_MASS}


@pytest.mark.slow
def test_a_centred_hierarchy_whose_neck_is_missed_is_not_ok(key):
    y, sigma = np.array([28.0, 8, -3]), np.array([15.0, 10, 16])

    def log_density(x):
        theta, mu, log_tau = x[:3], x[3], x[4]
        prior = -0.5 * (mu / 5) ** 2 + log_tau - jnp.log1p(jnp.exp(2 * log_tau) / 25)
        groups = -0.5 * (((theta - mu) * jnp.exp(-log_tau)) ** 2).sum() - 3 * log_tau
        return prior + groups - 0.5 * (((y - theta) / sigma) ** 2).sum()

    # In about half of the runs a draw falls into the neck, and its weight shows. Rounding can decide that.
    options = {"init": np.zeros(5), "max_evaluations": 10**6}
    with pytest.warns(isopt.ReliabilityWarning, match="annealed|heavy") as caught:
        results = [isopt.estimate(each, log_density, **options) for each in jax.random.split(key, 12)]
    statuses = {isopt.Status(int(result.status)) for result in results}
    assert statuses - {isopt.Status.HEAVY_TAIL} == {isopt.Status.UNREACHED_MASS}
    assert any("annealed" in str(warning.message) for warning in caught)
