"""`isopt.integrate` against closed forms. Like integrands share a function, which compiles once."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from support import assert_right, assert_within

import isopt
from isopt import Status

INF = math.inf
BUDGET = 200_000

# name: (f, lower, upper, the integral or the status of its failure)
LINES = {
    "smooth": (jnp.exp, 0, 1, math.e - 1),
    "reversed": (jnp.exp, 1, 0, 1 - math.e),
    "sign change": (jnp.cos, 0, 5, math.sin(5)),
    "step": (lambda x: 1.0 * (x < 0.37), 0, 1, 0.37),
    "narrow peak": (lambda x: jnp.exp(-0.5 * ((x - 0.3) / 1e-4) ** 2), 0, 1, 1e-4 * math.sqrt(2 * math.pi)),
    "strong singularity": (lambda x: x**-0.9, 0, 1, 10),
    "singular upper limit": (lambda x: (1 - x) ** -0.5, 0, 1, 2),
    "inner pole": (lambda x: jnp.abs(x - 0.3) ** -0.5, 0, 1, 2 * (0.3**0.5 + 0.7**0.5)),
    "power tails": (lambda x: 1 / (1 + x**2), -INF, INF, math.pi),
    "far peak": (lambda x: jnp.exp(-0.5 * (x - 50) ** 2), -INF, INF, math.sqrt(2 * math.pi)),
    "reversed half line": (jnp.exp, 1, -INF, -math.e),
    "breaks down at both ends": (lambda x: x**3 / (jnp.exp(x) - 1), 0, INF, math.pi**4 / 15),
    "zero": (jnp.zeros_like, 0, 1, Status.NO_HITS),
    "never hit": (lambda x: 1.0 * (x < 1e-9), 0, 1, Status.NO_HITS),
    "NaN on half": (lambda x: jnp.sqrt(x - 0.5), 0, 1, Status.NOT_FINITE),
    "infinite on half": (lambda x: jnp.where(x < 0.5, INF, 1.0), 0, 1, Status.NOT_FINITE),
    "diverges at 0": (lambda x: 1 / x, 0, 1, Status.DIVERGENT),
    "diverges at 1": (lambda x: 1 / (1 - x), 0, 1, Status.DIVERGENT),
    "diverges inside": (lambda x: 1 / jnp.abs(x - 0.3), 0, 1, Status.DIVERGENT),
    "diverges as log log": (lambda x: 1 / (x * jnp.log(x)), 2, INF, Status.DIVERGENT),
    "diverges at infinity": (lambda x: 1 / x, 1, INF, Status.DIVERGENT),
}
FAILURES = [name for name, case in LINES.items() if isinstance(case[3], Status)]


def on_line(x, index):
    return jax.lax.switch(index, [case[0] for case in LINES.values()], x)


def line(key, name, limits=None, budget=BUDGET, **options):
    limits, index = limits or LINES[name][1:3], list(LINES).index(name)
    return isopt.integrate(key, on_line, *limits, args=(index,), max_evaluations=budget, **options)


@pytest.mark.parametrize("name", [name for name in LINES if name not in FAILURES])
def test_one_dimension(key, name):
    budget = 10 * BUDGET if name == "inner pole" else BUDGET  # no map makes its variance finite
    result, truth = line(key, name, budget=budget), LINES[name][3]
    assert result.value.shape == () and result.num_evaluations <= budget
    assert_right(result, truth, stderr_below=1e-3 * abs(truth))


def test_the_error_covers_a_range_that_holds_few_floats(key):
    assert_right(
        line(key, "sign change", (1e6, 1e6 + 1)), math.sin(1e6 + 1) - math.sin(1e6), stderr_below=0.1
    )


@pytest.mark.parametrize("name", ["far peak", "narrow peak", "step"])
def test_short_runs_have_honest_errors(name):
    results = [line(jax.random.key(seed), name) for seed in range(20)]
    scores = np.array([(result.value - LINES[name][3]) / result.stderr for result in results])
    assert all(result.ok for result in results)
    # With exact errors, the root mean square of 20 scores is within these limits 99 times in 100.
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.6, scores


@pytest.mark.parametrize("name", FAILURES)
def test_failures_name_their_cause(key, name):
    with pytest.warns(isopt.ReliabilityWarning):
        result = line(key, name)
    assert result.status == LINES[name][3] and not result.converged
    assert np.isfinite(result.proposal.log_prob(LINES[name][1] + 0.5))


@pytest.mark.parametrize("limit", [0.0, 2.0, INF])
def test_zero_width_gives_zero_even_at_a_singularity(key, limit):
    result = line(key, "strong singularity", (limit, limit))
    assert (result.value, result.stderr, result.ok, result.converged) == (0, 0, True, True)


def test_an_integral_of_exactly_zero_needs_atol(key):
    relative, absolute = (line(key, "sign change", (0, math.pi), atol=atol) for atol in (0.0, 1e-3))
    for result in relative, absolute:
        assert_right(result, 0.0, stderr_below=1e-3)
    assert absolute.converged and not relative.converged
    assert absolute.num_evaluations < relative.num_evaluations / 4


def test_a_proposal_is_reused_only_where_it_covers_f(key):
    first = line(key, "narrow peak")
    again = line(jax.random.key(1), "narrow peak", proposal=first.proposal, rtol=1e-3)
    assert_right(again, LINES["narrow peak"][3], stderr_below=3e-7)
    assert again.num_evaluations < first.num_evaluations / 2
    with pytest.warns(isopt.ReliabilityWarning):
        assert line(key, "smooth", (0, 2), proposal=first.proposal).status == Status.NOT_COVERED


CENTRES = np.array([[0.2, 0.25], [0.7, 0.8], [0.55, 0.1]])
WIDTHS, HEIGHTS = np.array([0.04, 0.01, 0.004]), np.array([1.0, 5.0, 20.0])


def on_plane(x, index):
    def peaks():
        return HEIGHTS @ jnp.exp(-0.5 * ((x - CENTRES) ** 2).sum(1) / WIDTHS**2)

    def ridge():
        return jnp.exp(-0.5 * (x[0] - 3) ** 2 - 0.5 * ((x[1] - x[0]) / 0.05) ** 2)

    def kinks():
        return jnp.exp(-20 * jnp.abs(x - 0.4).sum())

    def power_tails():
        return (1 + (x[0] - 3) ** 2 + (4 * (x[1] - x[0])) ** 2) ** -2

    corners = [lambda: 1 / x.sum(), lambda: x.sum() ** -2, lambda: (1 - x.prod()) ** -2]
    others = [power_tails, lambda: x.sum() ** -1.25, lambda: 2 + jnp.cos(4 * x[0] + 5 * x[1])]
    return jax.lax.switch(index, [peaks, ridge, kinks, lambda: 1.0, *corners, *others])


def plane(key, index, lower=0.0, upper=1.0, **options):
    return isopt.integrate(
        key, on_plane, lower, [upper] * 2, args=(index,), max_evaluations=BUDGET, **options
    )


@pytest.mark.slow
def test_unequal_peaks_are_all_found_and_intervals_cover():
    sides = special.ndtr((1 - CENTRES) / WIDTHS[:, None]) - special.ndtr(-CENTRES / WIDTHS[:, None])
    truth = 2 * math.pi * (HEIGHTS * WIDTHS**2) @ sides.prod(1)
    results = [plane(jax.random.key(seed), 0) for seed in range(30)]
    for result in results:
        assert_right(result, truth, stderr_below=2e-4 * truth, sigmas=5.5)
    # Honest intervals miss more than 5 of 30 with probability 0.003.
    assert sum(low <= truth <= high for low, high in (result.interval() for result in results)) >= 25


def test_a_ridge_across_the_axes(key):
    assert_right(plane(key, 1, -INF, INF), 0.1 * math.pi, stderr_below=1e-4)


def test_a_ridge_with_power_tails(key):
    assert_right(plane(key, 7, -INF, INF), math.pi / 4, stderr_below=3e-4)


def test_kinks_converge(key):
    result = plane(key, 2)
    assert_right(result, ((2 - math.exp(-8) - math.exp(-12)) / 20) ** 2, stderr_below=1e-6)
    assert result.converged


def test_a_singular_corner_converges_or_is_reported(key):
    assert_right(plane(key, 4), 2 * math.log(2), stderr_below=1e-3)
    for index in 5, 6:
        with pytest.warns(isopt.ReliabilityWarning):
            assert plane(key, index).status == Status.DIVERGENT


def test_the_map_follows_a_singular_corner_beyond_its_draws():
    truth = (2 - 2**0.75) / (0.25 * 0.75)
    for seed in range(5):
        result = plane(jax.random.key(seed), 8, rtol=1e-3)
        assert_right(result, truth, stderr_below=1e-3 * truth)
        ratio = (2e-6) ** -1.25 / np.exp(result.proposal.log_prob(np.full(2, 1e-6)))
        assert ratio < 30 * truth


def test_a_smooth_wave_keeps_plain_points_and_their_rate():
    truth = 2 + np.cos(4.5) * np.sin(2) / 2 * np.sin(2.5) / 2.5
    results = [plane(jax.random.key(seed), 9, rtol=0.0) for seed in range(10)]
    for result in results:
        assert_right(result, truth, stderr_below=1e-5)
        np.testing.assert_allclose(result.proposal.log_prob(CENTRES), 0, atol=1e-5)


def test_one_reversed_axis_flips_the_sign(key):
    result = isopt.integrate(key, on_plane, [0, 3], [2, 1], args=(3,), max_evaluations=BUDGET)
    assert_right(result, -4.0, stderr_below=1e-5)


def test_a_constant_does_not_cancel(key):
    result = isopt.integrate(key, lambda x: 1, [-8.3666] * 4, 8.3666, max_evaluations=512)
    assert_within(result.value, (2 * float(np.float32(8.3666))) ** 4, 0.05)
    assert result.ok and result.stderr < 0.5 and result.num_evaluations <= 512


@pytest.mark.slow
def test_outputs_do_not_disturb_each_other(key):
    def f(x):
        bins = jnp.floor(100 * x) == jnp.arange(100)
        return {"bins": bins, "one": 1, "sizes": [0 * x, 1e-25 * x, 1e25 * x**2], "wave": jnp.exp(3j * x)}

    result = isopt.integrate(key, f, 0, 1, rtol=1e-3, max_evaluations=BUDGET)
    truth = {"bins": np.full(100, 0.01), "one": 1, "sizes": np.array([0, 0.5e-25, 1e25 / 3])}
    assert_right(result, truth | {"wave": (np.exp(3j) - 1) / 3j}, sigmas=6)
    np.testing.assert_allclose(result.value["bins"].sum(), result.value["one"], rtol=1e-5)
    np.testing.assert_allclose(result.value["sizes"], truth["sizes"], rtol=1e-3)


@pytest.mark.slow
def test_derivatives_in_args_and_limits_under_jit_and_vmap(key):
    def integral(rate, lower, upper):
        # Far out, this formula is ∞ · 0.
        result = isopt.integrate(
            key, lambda x, rate: jnp.exp(x) * jnp.exp(-(1 + rate) * x), lower, upper, args=(rate,), rtol=1e-5,
            max_evaluations=BUDGET,
        )  # fmt: skip
        return result.value, result

    rate, lower, upper = np.array([[2, 0, 1], [3, 1, 0], [2, 0.5, INF], [2, 0.5, 0.5], [2, 0, np.nan]]).T
    slopes, results = jax.jit(jax.vmap(jax.grad(integral, (0, 1, 2), has_aux=True)))(rate, lower, upper)
    assert results.status.tolist() == [0, 0, 0, 0, Status.BAD_BOUNDS]
    rate, lower, upper = rate[:4], lower[:4], np.minimum(upper[:4], 1e3)
    start, end = np.exp(-rate * lower), np.exp(-rate * upper)
    assert_within(results.value[:4], (start - end) / rate, results.stderr[:4])
    truths = (upper * end - lower * start) / rate - (start - end) / rate**2, -start, end
    np.testing.assert_allclose(np.array(slopes)[:, :4], truths, atol=2e-4)


def test_float64_resolves_more(key, x64):
    uniform = isopt.proposals.uniform(0.0, 1.0)
    result = isopt.integrate(key, jnp.exp, 0, 1, proposal=uniform, rtol=1e-8)
    assert_right(result, math.e - 1, stderr_below=2e-8)
    assert result.proposal is uniform


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"lower": math.nan}, ValueError, "lower must not hold NaN"),
        ({"lower": None}, TypeError, "must both be given"),
        ({"lower": [0, 0], "upper": [1, 1, 1]}, ValueError, "lower must broadcast"),
        ({"upper": 1j}, TypeError, "upper must be real"),
        ({"rtol": -1}, ValueError, "rtol must be one number"),
        ({"max_evaluations": 3}, ValueError, "max_evaluations must be at least"),
        ({"f": lambda x: {}}, ValueError, "at least one number"),
        ({"f": lambda x: math.exp(x)}, TypeError, "traceable"),
    ],
)
def test_bad_input(key, changes, error, message):
    with pytest.raises(error, match=message):
        isopt.integrate(key, **({"f": jnp.exp, "lower": 0, "upper": 1} | changes))
