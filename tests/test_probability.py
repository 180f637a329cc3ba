"""Rare events, against closed forms and quadrature. Most share one compiled score in two dimensions."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.stats import norm
from support import assert_right, assert_within

import isopt
from isopt import Status, fitting
from isopt.proposals import normal, student_t

BUDGET = {"rtol": 0.0, "max_evaluations": 100_000}


def average(g, limit=10):
    return integrate.quad(lambda z: norm.pdf(z) * g(z), -limit, limit, epsabs=0, limit=200)[0]


def along(x):
    return x.sum() / np.sqrt(len(x))


def four_branch(x):
    u, v = along(x), (x[0] - x[1]) / np.sqrt(2)
    return jnp.maximum(abs(u) - 3 - 0.2 * v**2, abs(v) - 3.5)


def decoy(x):
    """Low levels lead up x[1], to a region a hundred times lighter than that along x[0]."""
    hidden = jnp.where(x[0] > 3.5, x[0] - 4, 0.1 * x[0] - 0.85)
    return jnp.maximum(hidden, jnp.where(x[1] > 2, 0.1 * x[1] - 0.5, x[1] - 2.3))


EVENTS = {
    "linear": (lambda x: along(x) - 6, norm.sf(6)),
    "four_branch": (four_branch, 2 * (norm.sf(3.5) + average(lambda v: norm.sf(3 + 0.2 * v**2), 3.5))),
    "ring": (lambda x: x @ x - 25, np.exp(-12.5)),
    "small_disc": (lambda x: 0.01 - ((x - 3) ** 2).sum(), stats.ncx2.cdf(0.01, 2, 18)),
    "decoy": (decoy, norm.sf(4) + norm.sf(5)),
    "steps": (lambda x: jnp.floor(along(x)) - 5, norm.sf(5)),
    "two_values": (lambda x: jnp.where(abs(x[0]) > 5, 1.0, -1.0), 2 * norm.sf(5)),
    "nan_far_away": (lambda x: x[0] - 4 + 0 * jnp.sqrt(9 + x[0]), norm.sf(4)),
    "certain": (lambda x: 1 + x @ x, 1.0),
    "flat_at_zero": (lambda x: 0 * x[0], 1.0),
}
FAILURES = {
    "impossible": (lambda x: -1 - x @ x, Status.EVENT_NOT_REACHED),
    "flat": (lambda x: 0 * x[0] - 1, Status.FLAT_SCORE),
    "nan": (lambda x: x[0] - 4 + 0 * jnp.sqrt(x[1]), Status.NOT_FINITE),
}
SCORES = {name: pair[0] for name, pair in (EVENTS | FAILURES).items()} | {"tiny": lambda x: along(x) - 15}


def any_score(x, index):
    return jax.lax.switch(index, list(SCORES.values()), x)


def solve(key, name, **options):
    index = list(SCORES).index(name)
    return isopt.probability(key, any_score, init=[0, 0], args=(index,), **BUDGET | options)


@pytest.mark.parametrize("name", EVENTS)
def test_shapes_of_event(key, name):
    result, truth = solve(key, name), EVENTS[name][1]
    assert_right(result, truth, stderr_below=0.004 * truth)
    assert result.value <= 1
    assert 70_000 < result.num_evaluations <= 100_000


@pytest.mark.parametrize("name", FAILURES)
def test_failures_name_their_cause(key, name):
    with pytest.warns(isopt.ReliabilityWarning):
        result = solve(key, name)
    assert result.status == FAILURES[name][1]
    assert result.stderr > 0


def test_log_value_survives_underflow(key):
    result = solve(key, "tiny")
    assert result.ok and result.value == 0 < result.stderr
    assert_within(result.log_value, norm.logsf(15), result.details["log_value_stderr"])
    assert result.details["log_value_stderr"] < 0.004


def test_intervals_cover_and_tolerance_stops_early():
    results = [solve(jax.random.key(seed), "four_branch", rtol=0.01) for seed in range(40)]
    low, high = np.transpose([result.interval() for result in results])
    truth = EVENTS["four_branch"][1]
    assert np.sum((low <= truth) & (truth <= high)) >= stats.binom.ppf(0.002, 40, 0.95)
    assert all(result.converged and result.num_evaluations < 50_000 for result in results)


def test_fitted_proposal_is_a_density_that_matches_its_draws(key):
    """Importance weights of a known density average 1 only if `log_prob` is the density of `sample`."""
    for name, centre, width in ("ring", [5.0, 0.0], 0.5), ("four_branch", [2.3, 2.3], 0.4):
        proposal = solve(key, name).proposal
        x = proposal.sample(key, 50_000)
        weights = np.exp(norm.logpdf(x, centre, width).sum(1) - proposal.log_prob(x))
        assert_within(weights.mean(), 1.0, stats.sem(weights))
        assert stats.sem(weights) < 0.05


def test_design_points_of_four_branches(key):
    result = solve(key, "four_branch", method="form")
    assert_right(result, EVENTS["four_branch"][1], stderr_below=2e-5)
    indices, points = result.details["reliability_indices"], np.asarray(result.details["design_points"])
    np.testing.assert_allclose(indices, [3, 3, 3.5, 3.5] + [np.inf] * 4, atol=0.02)
    np.testing.assert_allclose(abs(points[:4]), np.outer(indices[:4], [0.5**0.5] * 2), atol=0.1)
    np.testing.assert_allclose(result.details["importance_factors"], 0.5, atol=0.03)


def test_cross_entropy_alone_fits_the_tail(key):
    """Beyond 6, a standard normal has the mean φ(6) / Φ(−6)."""
    result = solve(key, "linear", method="cross_entropy")
    assert_right(result, norm.sf(6), stderr_below=0.004 * norm.sf(6))
    assert np.median(result.proposal.sample(key, 1000).sum(1)) / np.sqrt(2) == pytest.approx(6.16, abs=0.1)
    assert [row.name for row in result.fit_report.stages] == ["cross-entropy"]


def test_the_report_shows_stages_and_audits(key):
    result = solve(key, "four_branch")
    report = result.fit_report
    assert report["design points"].findings["regions"] == 4
    assert report["cross-entropy"].findings["level"] == 0
    assert 1 <= report["regions left out"].findings["widening"] < 1.1
    assert (result.num_evaluations - report.evaluations) % 4096 == 0  # the rest is whole chunks of the run


@pytest.mark.parametrize("centre", [[4.3, 4.3], [-4.3, -4.3]])
def test_a_stage_that_only_sets_a_proposal(key, centre):
    def place(key, problem, state, budget):
        assert np.isneginf(problem.log_density(problem.init))
        return state.replace(proposal=student_t(30.0, centre)), fitting.Info("placed")

    if centre[0] > 0:
        assert_right(solve(key, "linear", method=place), norm.sf(6), stderr_below=0.02 * norm.sf(6))
    else:
        with pytest.warns(isopt.ReliabilityWarning):
            assert not solve(key, "linear", method=place).converged


def test_a_region_that_a_later_stage_drops_is_reported(key):
    def one_side(key, problem, state, budget):
        return state.replace(proposal=student_t(30.0, [5.2, 0.0])), fitting.Info("one side")

    with pytest.warns(isopt.ReliabilityWarning):
        result = solve(key, "two_values", method=fitting.chain(fitting.event_recipe(), one_side), rtol=0.02)
    assert result.status == Status.MANY_REGIONS and not result.converged
    assert_within(result.value, 2 * norm.sf(5), result.stderr, sigmas=1.5)


def test_jit_and_grad_fit_as_a_plain_call_does(key):
    def both_sides(level):
        return isopt.probability(key, lambda x: x[0] ** 2 - level**2 - x[1] ** 2, init=[0, 0], **BUDGET)

    def truth(level):
        return average(lambda z: 2 * norm.sf(np.hypot(level, z)))

    plain = both_sides(4.0)
    value, slope = jax.value_and_grad(lambda level: both_sides(level).value)(4.0)
    assert value == pytest.approx(float(plain.value), rel=1e-5)
    assert slope == pytest.approx((truth(4.001) - truth(3.999)) / 0.002, rel=0.03)
    traced = jax.jit(both_sides)(4.0)
    assert_right(traced, truth(4.0), stderr_below=0.004 * truth(4.0))
    assert traced.details["num_regions"] == 2


def test_no_region_is_lost_on_a_small_budget():
    """A disc and two wedges, whose corners no walk settles in: RP57 of the RPrepo benchmark."""

    def score(x):
        wedges = jnp.minimum(x[0] ** 2 - x[1] ** 3 - 3, x[0] + 8 * x[1] - 2)
        return jnp.maximum(wedges, 4 - ((x + 3) ** 2).sum())

    with warnings.catch_warnings(action="ignore", category=isopt.ReliabilityWarning):
        options = {"init": [0, 0], "rtol": 0.0, "max_evaluations": 2000}
        results = [isopt.probability(jax.random.key(seed), score, **options) for seed in range(20)]
    accepted = [result for result in results if result.ok]
    assert len(accepted) >= 15
    for result in accepted:
        assert_right(result, 0.028233, stderr_below=0.003)


def test_a_sweep_finds_a_small_region_that_the_score_leads_to_only_from_nearby():
    def score(x):
        return jnp.maximum(0.5 * (-x[0] - 5), 1 - (x[0] - 5) ** 2 - (x[1:3] ** 2).sum())

    options = {"init": np.zeros(30), "method": "form", "rtol": 0.5, "max_evaluations": 10_000}
    with warnings.catch_warnings(action="ignore", category=isopt.ReliabilityWarning):
        results = [isopt.probability(jax.random.key(seed), score, **options) for seed in range(20)]
    for result in results:
        np.testing.assert_allclose(result.details["reliability_indices"][:2], [4, 5], atol=0.1)
        assert result.num_evaluations <= 10_000


def test_rays_find_the_design_point_of_a_two_valued_score(key):
    normal_vector = np.array([4.0, 2, 2, 1, 0]) / 5
    options = {"init": np.zeros(5), "method": fitting.RaySearch(), "max_evaluations": 20_000}
    result = isopt.probability(key, lambda x: jnp.sign(normal_vector @ x - 4), **options)
    np.testing.assert_allclose(result.details["design_points"][0], 4 * normal_vector, atol=0.15)


def test_black_box_score_stays_within_the_budget(key):
    seen = []

    def simulate(x):
        seen.append(x.size // 2)
        return np.abs(np.asarray(x)).max(-1) - np.float32(4.5)

    def score(x):
        return jax.pure_callback(simulate, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    result = isopt.probability(key, score, init=[0, 0], **BUDGET)
    assert_right(result, 1 - (1 - 2 * norm.sf(4.5)) ** 2, stderr_below=5e-8)
    assert result.details["num_regions"] == 4
    assert sum(seen) == result.num_evaluations <= 100_000


def test_a_surrogate_sharpens_a_black_box_and_adds_no_bias():
    """The second score has the same event, and values that no surrogate can follow."""

    def simulate(x, roughness):
        margin = x[:, 1] + 0.5 * x[:, 0] ** 2 - 4
        return margin * np.exp(roughness * np.sin(1e4 * x.sum(1)))

    truth = average(lambda z: norm.cdf(0.5 * z**2 - 4))
    score = isopt.blackbox(simulate, vectorized=True)
    options = {"init": [0, 0], "rtol": 0.0, "max_evaluations": 2000}
    for seed in range(3):
        smooth = isopt.probability(jax.random.key(seed), score, args=(0.0,), **options)
        assert_right(smooth, truth, stderr_below=0.015 * truth)
        assert abs(smooth.value / truth - 1) < 0.01
        assert smooth.fit_report["surrogate"].findings["gain"] > 2
        rough = isopt.probability(jax.random.key(seed), score, args=(5.0,), **options)
        assert_within(rough.value, truth, rough.stderr)


def test_a_walk_stays_with_a_small_ball_beside_a_half_space(key):
    def score(x):
        return jnp.maximum(-x[0] - 4.5, 1.5 - ((x[:4] - 2.5) ** 2).sum())

    options = {"init": np.zeros(16), "method": "form", "max_evaluations": 50_000}
    with warnings.catch_warnings(action="ignore", category=isopt.ReliabilityWarning):
        result = isopt.probability(key, score, **options)
    np.testing.assert_allclose(
        result.details["reliability_indices"][:3], [5 - 1.5**0.5, 4.5, np.inf], atol=0.02
    )


AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
WIDE_EVENTS = {
    "forty_regions": (lambda x: abs(x).max() - 4.5, 1 - (1 - 2 * norm.sf(4.5)) ** 20),
    "sphere": (lambda x: x @ x - 70, stats.chi2.sf(70, 20)),
    "two_values": (lambda x: jnp.where((AXES[:8] @ x).max() > 4.5, 1.0, -1.0), 1 - norm.cdf(4.5) ** 8),
    "slope_and_cliff": (lambda x: jnp.where(AXES[1] @ x > 5, 1, AXES[0] @ x - 5), 1 - norm.cdf(5) ** 2),
}


def any_wide_score(x, index):
    return jax.lax.switch(index, [pair[0] for pair in WIDE_EVENTS.values()], x)


@pytest.mark.parametrize("name", WIDE_EVENTS)
@pytest.mark.slow
def test_every_region_is_found_in_twenty_dimensions(key, name):
    index, truth = list(WIDE_EVENTS).index(name), WIDE_EVENTS[name][1]
    result = isopt.probability(
        key, any_wide_score, init=np.zeros(20), args=(index,), max_regions=48, **BUDGET
    )
    assert_right(result, truth, stderr_below=0.01 * truth)


def test_too_many_regions_are_reported(key):
    """Each of these 80 regions needs its own component."""
    axes = np.vstack([np.eye(20), AXES])
    with pytest.warns(isopt.ReliabilityWarning, match="max_regions"):
        isopt.probability(key, lambda x: abs(axes @ x).max() - 8, init=np.zeros(20), max_regions=48, **BUDGET)


# name: (the log density of a load and a strength, not normalised; the bounds)
INPUTS = {
    "exponential_and_uniform": (lambda a, b: 3 - a, 0.0, {"load": np.inf, "strength": 2.0}),
    "cauchy": (lambda a, b: -jnp.log1p(a**2) - jnp.log1p(b**2), -np.inf, np.inf),
    "banana": (lambda a, b: -0.5 * (b**2 + (a - b**2) ** 2), -np.inf, np.inf),
}


def any_log_density(x, index, *_):
    return jax.lax.switch(index, [case[0] for case in INPUTS.values()], x["load"], x["strength"])


def overload(x, index, weights, margin):
    return weights[0] * x["load"] + weights[1] * x["strength"] - margin


def solve_under(key, name, weights, margin, **options):
    args, (_, lower, upper) = (list(INPUTS).index(name), weights, margin), INPUTS[name]
    options |= {"init": {"load": 0.0, "strength": 0.0}, "lower": lower, "upper": upper, **BUDGET}
    return isopt.probability(key, overload, any_log_density, args=args, **options)


@pytest.mark.slow
def test_a_power_tail_is_followed_to_its_end(key):
    truth = stats.cauchy.sf(1e6, scale=2)
    assert_right(solve_under(key, "cauchy", [1.0, 1.0], 1e6), truth, stderr_below=0.01 * truth)


@pytest.mark.filterwarnings("ignore::isopt.ReliabilityWarning")
def test_both_arms_of_a_curved_density_are_kept():
    """Thin arms may give a heavy tail. Losing one halves the value."""
    truth = average(lambda z: norm.sf(20 - z**2))
    for seed in range(3):
        result = solve_under(jax.random.key(seed), "banana", [1.0, 0.0], 20.0)
        assert result.status in (Status.OK, Status.HEAVY_TAIL)
        assert result.value == pytest.approx(truth, rel=0.05)


def test_the_error_includes_the_rounding_of_points(key):
    """This event is sixteen floats wide."""
    result = solve_under(key, "exponential_and_uniform", [0.0, 1.0], 2 - 2.0**-19)
    assert_right(result, 2.0**-20, stderr_below=0.2 * 2.0**-20)


def test_non_normal_bounded_inputs_and_reuse(key):
    first = solve_under(key, "exponential_and_uniform", [1.0, -1.0], 20.0)
    again = solve_under(key, "exponential_and_uniform", [1.0, -1.0], 20.3, proposal=first.proposal)
    for result, margin in (first, 20.0), (again, 20.3):
        truth = np.exp(-margin) * (1 - np.exp(-2)) / 2
        assert_right(result, truth, log_z=3 + np.log(2), stderr_below=0.005 * truth)
    u = np.linspace(-2, 6, 9)
    load = first.proposal.chart.forward(jnp.stack([u, 0 * u]))[0][0]
    np.testing.assert_allclose(load, stats.expon.isf(norm.sf(u)), rtol=0.03)


def test_derivatives_of_a_linear_limit_state(key):
    """With x ~ N(mean, 1), P(slope · x ≥ level) = Φ(mean − level / slope)."""

    def score(x, theta):
        return theta[0] * x[0] - theta[1]

    def log_density(x, theta):
        return norm.logpdf(0) * 2 - 0.5 * ((x[0] - theta[2]) ** 2 + x[1] ** 2)

    def outputs(theta):
        result = isopt.probability(
            key, score, log_density, args=(theta,), log_z=0.0, proposal=normal([5.0, 0.0]), **BUDGET
        )
        return jnp.stack([result.value, result.log_value])

    slope = norm.pdf(4.8) * np.array([10 / 2**2, -1 / 2, 1])
    found = jax.jacrev(outputs)(jnp.array([2.0, 10.0, 0.2]))
    np.testing.assert_allclose(found, [slope, slope / norm.sf(4.8)], rtol=0.01)


def test_given_proposal_must_reach_the_event(key):
    def tail(centre, **options):
        return isopt.probability(key, lambda x: x - 6, proposal=normal(centre), **BUDGET | options)

    assert_right(tail(6.0), 9.866e-10, stderr_below=1e-11)
    with pytest.warns(isopt.ReliabilityWarning, match="zero at every draw"):
        assert tail(0.0).stderr > 1e-9


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"score": lambda x: x[0] > 3}, TypeError, "boolean"),
        ({"score": lambda x: x - 3}, ValueError, "score must return one real scalar"),
        ({"score": 3.0}, TypeError, "score must be a function"),
        ({"init": None}, ValueError, "Give init"),
        ({"rtol": -1}, ValueError, "rtol"),
        ({"max_evaluations": 100}, ValueError, "max_evaluations"),
        ({"log_z": 0.0}, ValueError, "log_z"),
        ({"lower": 1.0, "upper": 0.0}, ValueError, "lower must be below upper"),
        ({"max_regions": 0}, ValueError, "max_regions"),
        ({"method": "subset"}, ValueError, "cross_entropy"),
    ],
)
def test_bad_arguments(key, options, error, words):
    with pytest.raises(error, match=words):
        isopt.probability(key, **{"score": lambda x: x[0] - 3, "init": [0, 0]} | options)
