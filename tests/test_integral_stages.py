"""The stages of `isopt.integrate`, its methods and its report. One integrand keeps compilation short."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from support import assert_right

import isopt
from isopt import Status
from isopt.fitting import Info, MixtureEM, PeakSearch, Survey, Trial, Vegas, chain

BUDGET = 50_000
CENTRES = np.array([[0.3, 0.6], [0.8, 0.2]])


def peaks(x, width, masses):
    return masses @ jnp.exp(-0.5 * ((x - CENTRES) ** 2).sum(1) / width**2) / (2 * math.pi * width**2)


def truth(width, masses):
    return masses @ (special.ndtr((1 - CENTRES) / width) - special.ndtr(-CENTRES / width)).prod(1)


def run(key, width, masses=(1.0, 0.0), **options):
    options = {"rtol": 1e-3, "max_evaluations": BUDGET} | options
    return isopt.integrate(key, peaks, 0, [1, 1], args=(width, np.array(masses)), **options)


def names(result):
    return [row.name for row in result.fit_report.stages if row.runs]


def test_a_smooth_integrand_gets_plain_points(key):
    result = run(key, 0.5)
    assert_right(result, truth(0.5, [1, 0]), stderr_below=1e-3)
    assert names(result) == ["survey", "peak search"] and result.converged
    assert result.fit_report["survey"].findings["rate"] > 0.9  # independent draws give 0.5
    assert result.fit_report.evaluations < result.num_evaluations <= BUDGET
    np.testing.assert_allclose(result.proposal.log_prob(CENTRES), 0, atol=1e-5)


@pytest.mark.filterwarnings("ignore::isopt.ReliabilityWarning")
@pytest.mark.parametrize(("masses", "count"), [((1.0, 0.0), 1), ((1.0, 0.3), 2)])
def test_the_peak_search_counts_the_peaks(key, masses, count):
    result = run(key, 0.05, masses, method=chain(Survey(), PeakSearch()))
    assert result.fit_report["peak search"].findings["peaks"] == count


def test_vegas_learns_a_product(key):
    result = run(key, 0.02, method=chain(Survey(), Vegas()))
    assert_right(result, 1.0, stderr_below=1e-3)
    points = CENTRES[0] + 0.02 * np.array([[0, 0], [1, -1], [-1.5, 0.5]])
    log_f = -0.5 * ((points - CENTRES[0]) ** 2).sum(1) / 0.02**2 - math.log(2 * math.pi * 0.02**2)
    np.testing.assert_allclose(result.proposal.log_prob(points), log_f, atol=0.25)


def test_mixture_em_and_the_trial_give_each_peak_its_share(key):
    result = run(key, 0.02, (0.8, 0.2), method=chain(Survey(), PeakSearch(), MixtureEM(), Trial()))
    assert_right(result, 1.0, stderr_below=1e-3)
    x = np.asarray(result.proposal.from_unit(np.random.default_rng(0).random((4000, 3)))[0])
    distances = np.linalg.norm(x[:, None] - CENTRES, axis=2)
    np.testing.assert_allclose((distances < 0.1).mean(0), [0.8, 0.2], atol=0.04)
    assert 0.02 < np.median(distances.min(1)) < 0.035  # 0.0235 under f itself


def test_the_trial_rejects_a_map_that_makes_the_integrand_rough(key):
    result = run(key, 0.5, method="vegas", rtol=0)
    assert names(result) == ["survey", "VEGAS", "trial"]
    assert result.fit_report["trial"].findings["flat"] == 1


def student(key, problem, state, budget):
    """A user's stage, which looks at the integrand through the public interface."""
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 9)] * 2), -1).reshape(-1, 2)
    centre = jnp.asarray(grid)[problem.log_density(grid).argmax()]
    return state.replace(proposal=isopt.proposals.student_t(4.0, centre, 0.5)), Info("student", len(grid))


def test_a_users_stage_gets_an_audited_answer(key):
    result = run(key, 0.1, method=student)
    assert_right(result, truth(0.1, [1, 0]), stderr_below=1e-3)
    assert names(result) == ["student"] and result.fit_report["singularities"].evaluations > 0


def test_a_users_stage_cannot_hide_a_part_of_the_integral_or_a_failure(key):
    def narrow(key, problem, state, budget):
        return state.replace(proposal=isopt.proposals.uniform([-1.0, -1.0], [0.0, 0.0])), Info("narrow")

    def on_one_peak(key, problem, state, budget):
        return state.replace(proposal=isopt.proposals.normal(special.ndtri(CENTRES[0]), 0.15)), Info("one")

    def failed(key, problem, state, budget):
        return dataclasses.replace(state, status=Status.LOW_ESS), Info("failed")

    for method, status in (
        (narrow, Status.NOT_COVERED),
        (on_one_peak, Status.NOT_COVERED),
        (failed, Status.LOW_ESS),
    ):
        with pytest.warns(isopt.ReliabilityWarning):
            result = run(key, 0.04, (1.0, 0.5), method=method)
        assert result.status == status and not result.converged


def test_the_report_shows_the_widening_for_mass_out_of_reach(key):
    result = isopt.integrate(key, lambda x: (1 - x) ** -0.5, 0, 1, method="vegas", max_evaluations=BUDGET)
    assert_right(result, 2.0, stderr_below=2e-3)
    assert result.fit_report["singularities"].findings["widening"] > 1.5 and not result.converged


def test_a_gradient_outside_jit_fits_as_a_plain_call_does(key):
    def integral(width):
        result = run(key, width)
        return result.value, result

    slope, result = jax.grad(integral, has_aux=True)(0.5)
    assert result.value == run(key, 0.5).value
    assert [row.name for row in result.fit_report.stages] == ["survey", "peak search"]  # no other was traced
    np.testing.assert_allclose(slope, (truth(0.5001, [1, 0]) - truth(0.4999, [1, 0])) / 2e-4, rtol=5e-3)


@pytest.mark.slow
def test_under_jit_and_vmap_each_integral_takes_its_own_stages(key):
    widths, masses = np.array([0.5, 0.02, 0.01]), np.array([[1.0, 0.0], [1.0, 0.0], [0.8, 0.2]])
    results = jax.jit(jax.vmap(lambda width, masses: isopt.integrate(
        key, peaks, 0, [1, 1], args=(width, masses), rtol=1e-3, max_evaluations=BUDGET
    )))(widths, masses)  # fmt: skip
    assert_right(results, np.array(list(map(truth, widths, masses))), stderr_below=1e-3)
    assert results.fit_report["VEGAS"].runs.tolist() == [0, 1, 1]
    assert results.fit_report["mixture EM"].runs.tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("method", "message"),
    [("newton", "method must be"), (Vegas(), "needs Survey"), (chain(Survey(), Trial()), "must follow")],
)
def test_bad_methods(key, method, message):
    with pytest.raises(ValueError, match=message):
        run(key, 0.5, method=method)
