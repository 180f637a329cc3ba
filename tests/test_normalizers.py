import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special, stats
from support import assert_right, assert_within

import isopt
from isopt import ReliabilityWarning, Status, normalizers

LOG_Z = 0.5 * np.log(2 * np.pi)  # of exp(−x²/2)
N = 4000
X, Y = np.random.default_rng(0).standard_normal((2, N))


def log_ratio(x, loc=0.0, scale=1.0):
    return -0.5 * x**2 - stats.norm.logpdf(x, loc, scale)


def flagged(function, *args, **options):
    with pytest.warns(ReliabilityWarning):
        return function(*args, **options)


@pytest.mark.parametrize("h", [0.5, 0.8, 1.1])
def test_reciprocal_has_the_closed_form_variance(h):
    result = normalizers.reciprocal(-0.5 * X**2, stats.norm.logpdf(X, 0, h))
    assert_right(result, LOG_Z)
    np.testing.assert_allclose(result.stderr, np.sqrt((1 / (h * np.sqrt(2 - h**2)) - 1) / N), rtol=0.15)


def test_reciprocal_allows_for_autocorrelation():
    x = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], X)
    slow, quick = (normalizers.reciprocal(-0.5 * z**2, stats.norm.logpdf(z, 0, 0.8)) for z in (x, X))
    assert_right(slow, LOG_Z)
    assert 2 < slow.stderr / quick.stderr < 4


def test_heavy_auxiliaries_and_the_harmonic_mean_are_flagged():
    assert (
        flagged(normalizers.reciprocal, -0.5 * X**2, stats.norm.logpdf(X, 0, 4)).status
        == Status.HEAVY_AUXILIARY
    )
    result = flagged(normalizers.harmonic_mean, -0.01 * X**2)
    assert result.status == Status.HARMONIC_MEAN
    np.testing.assert_allclose(result.value, -np.log(np.exp(0.01 * X**2).mean()), atol=1e-5)
    assert_right(normalizers.naive_monte_carlo(-0.5 * X**2), -0.5 * np.log(2), stderr_below=0.01)


def test_the_partition_kernel_finds_the_optimal_heights():
    edges = np.array([0, 1, 2, 2.5])
    cells = np.where(abs(X) < 2.5, np.digitize(abs(X), edges) - 1, -1)
    result = normalizers.partition_kernel(-0.5 * X**2 - 1500, cells, np.log(2 * np.diff(edges)))
    assert_right(result, LOG_Z - 1500, stderr_below=0.01)
    heights = 1 / np.exp(0.5 * np.linspace(edges[:-1], edges[1:], 1000) ** 2).mean(0)
    heights /= 2 * np.diff(edges) @ heights
    np.testing.assert_allclose(np.exp(result.details["log_heights"]), heights, rtol=0.1)
    with pytest.raises(ValueError, match="below 2"):
        normalizers.partition_kernel(X, cells, [0.0, 0.0])


def l1_distance(shift):
    return 4 * stats.norm.cdf(shift / 2) - 2


def test_ratio_with_the_optimal_umbrella_reaches_the_l1_formula():
    grid = np.linspace(-8, 9, 100_000)
    gaps = abs(stats.norm.pdf(grid) - stats.norm.pdf(grid, 1))
    x = np.interp(stats.norm.cdf(X), gaps.cumsum() / gaps.sum(), grid)
    log_pi, log_phi = -0.5 * x**2, stats.norm.logpdf(x, 1)
    result = normalizers.ratio(log_pi, log_phi, normalizers.optimal_umbrella(log_pi, log_phi, LOG_Z))
    assert_right(result, LOG_Z)
    np.testing.assert_allclose(result.stderr, l1_distance(1) / np.sqrt(N), rtol=0.15)


def test_ratio_holds_plain_and_reciprocal_sampling():
    log_q = stats.norm.logpdf(2 * X, 0, 2)
    plain = normalizers.ratio(-2 * X**2, log_q, log_q + 5)
    np.testing.assert_allclose(plain.value, np.log(np.exp(-2 * X**2 - log_q).mean()), rtol=1e-5)
    assert not flagged(normalizers.ratio, -0.5 * X**2, stats.norm.logpdf(X, 0, 4), -0.5 * X**2).ok


def test_the_umbrella_iteration_reaches_the_l1_formula(key):
    result = normalizers.umbrella(key, lambda x: -0.5 * x**2, isopt.proposals.normal(2.0))
    assert_right(result, LOG_Z)
    np.testing.assert_allclose(result.stderr, l1_distance(2) / 64, rtol=0.25)


def test_the_bridge_solves_its_equation_with_the_known_error():
    at_x, at_y = log_ratio(X, 2), log_ratio(2 + Y, 2)
    result = normalizers.bridge(at_x, at_y)
    assert_right(result, LOG_Z)
    z, size = np.exp(result.value), result.ess
    w_x, w_y = np.exp(at_x), np.exp(at_y)
    np.testing.assert_allclose(
        (w_y / (size * w_y + N * z)).mean() / (1 / (size * w_x + N * z)).mean(), z, rtol=1e-4
    )
    overlap = stats.norm.expect(lambda x: 2 / (1 + np.exp(2 - 2 * x)), lb=-10, ub=10)
    np.testing.assert_allclose(result.stderr, np.sqrt(2 * (1 / overlap - 1) / N), rtol=0.1)
    np.testing.assert_allclose(result.details["overlap"], overlap, rtol=0.05)
    assert_right(normalizers.bridge(at_x - 1500, at_y - 1500), result.value - 1500, sigmas=0.02)

    geometric = normalizers.bridge(at_x, at_y, log_bridge=lambda ratio: ratio / 2)
    np.testing.assert_allclose(geometric.value, np.log((w_y**0.5).mean() / (w_x**-0.5).mean()), rtol=1e-5)
    assert geometric.stderr > result.stderr


def test_bridges_that_fail_say_why():
    apart = flagged(normalizers.bridge, log_ratio(X, 20), log_ratio(20 + Y, 20))
    assert apart.status == Status.POOR_OVERLAP
    assert abs(apart.value - LOG_Z) < apart.stderr < np.inf and apart.stderr > 10
    assert (
        flagged(normalizers.bridge, log_ratio(X + 0.7, 1), log_ratio(1 + Y, 1)).status
        == Status.DRAWS_MISMATCH
    )
    assert flagged(normalizers.bridge, X, np.where(Y > 3, np.nan, Y)).status == Status.NOT_FINITE
    with pytest.raises(ValueError, match="shape"):
        normalizers.bridge(X[:, None], Y)


def test_a_capped_bridge_is_reported_under_jit_and_vmap():
    capped = jax.jit(jax.vmap(lambda x, y: normalizers.bridge(x, y, max_iterations=1)))
    results = capped(np.stack([log_ratio(X, 2), 0 * X]), np.stack([log_ratio(2 + Y, 2), 0 * Y]))
    assert results.status.tolist() == [Status.ITERATION_LIMIT, 0]
    assert results.converged.tolist() == [False, True]


def test_the_warp_removes_skew():
    def log_skewed(x):  # its mirror images average to the standard normal
        return -0.5 * x**2 + jnp.log(2) + jax.nn.log_sigmoid(5 * x)

    x = np.where(stats.norm.cdf(Y) < 1 / (1 + np.exp(-5 * X)), X, -X)
    at_x, at_y, *images = (log_skewed(z) - stats.norm.logpdf(z) for z in (x, Y, -x, -Y))
    assert_right(normalizers.bridge(at_x, at_y, mirrored=images), LOG_Z, stderr_below=1e-5)
    np.testing.assert_allclose(normalizers.symmetrize(lambda x: log_skewed(x - 1), 1.0)(3.0), -2, rtol=1e-5)


def ladder(betas, count=1000, centre=0.0):
    """log L = −49.5 (x − centre)² at exact draws, under a standard normal prior."""
    precision = 1 + 99 * np.asarray(betas, float)[:, None]
    z = np.random.default_rng(1).standard_normal((len(betas), count))
    return -49.5 * (z / np.sqrt(precision) - centre / precision) ** 2


def test_a_coarse_ladder_reports_its_bias_apart_from_its_noise():
    betas = np.array([0, 0.5, 1])
    values = ladder(betas)
    result = flagged(normalizers.thermodynamic, betas, values)
    assert result.status == Status.COARSE_LADDER
    assert_within(result.value, -12.99, result.stderr)
    assert result.stderr < 0.7
    np.testing.assert_allclose(result.details["discretization_error"], -12.99 + np.log(10), rtol=0.25)
    assert flagged(normalizers.thermodynamic, betas[::-1], values[::-1]).value == result.value
    with pytest.raises(ValueError, match="from 0"):
        normalizers.thermodynamic([0.1, 0.5, 1], values)


@pytest.mark.parametrize("estimator", [normalizers.thermodynamic, normalizers.stepping_stones])
def test_fine_ladders_are_right(estimator):
    betas = np.asarray(normalizers.schedule(80))
    values = ladder(betas)
    assert_right(estimator(betas, values), -np.log(10), stderr_below=0.03)
    assert_right(estimator(betas, values - 1e5), -np.log(10) - 1e5, stderr_below=0.03)
    assert not flagged(estimator, betas, values[::-1]).ok
    assert (
        flagged(estimator, np.linspace(0, 1, 80), ladder(np.linspace(0, 1, 80), centre=5)).status
        == Status.COARSE_LADDER
    )
    values[0, np.random.default_rng(2).random(1000) < 0.5] = -np.inf  # L vanishes on half of a wider prior
    assert_right(estimator(betas, values), -np.log(20), stderr_below=0.05)


@pytest.mark.parametrize("estimator", [normalizers.thermodynamic, normalizers.stepping_stones])
def test_a_phase_transition_between_two_temperatures_is_reported(estimator):
    """Under the prior log L is N(0, 1), and with odds of e⁻³⁰ it is 57 higher."""
    betas = np.append(np.linspace(0, 0.3, 40), np.linspace(0.8, 1, 40))
    rng, tilt = np.random.default_rng(0), betas[:, None]
    is_high = rng.random((80, 1000)) < special.expit(57 * tilt - 30)
    result = flagged(estimator, betas, 57 * is_high + tilt + rng.standard_normal((80, 1000)))
    assert result.status == Status.COARSE_LADDER


def test_no_schedule_beats_the_optimal_one_when_prior_and_likelihood_disagree():
    def error(betas):
        precision = 1 + 99 * np.asarray(betas, float)
        integral = np.trapezoid(-49.5 * (1 / precision + 25 / precision**2), np.asarray(betas, float))
        return abs(integral + np.log(10) + 49.5 * 25 / 100)

    pilot = np.asarray(normalizers.schedule(40))
    draws = {"betas": pilot, "log_likelihoods": ladder(pilot, 4000, 5.0)}
    rivals = [normalizers.schedule(20, power=power) for power in (2, 3, 4, 5, 6, 8)]
    rivals += [normalizers.schedule(20, "uniform"), normalizers.schedule(20, "variance", **draws)]
    assert error(normalizers.schedule(20, "optimal", **draws)) < min(map(error, rivals))
    with pytest.raises(ValueError, match="pilot"):
        normalizers.schedule(20, "optimal")


@pytest.mark.filterwarnings("ignore::isopt.ReliabilityWarning")
def test_reciprocal_flags_a_tail_that_few_draws_hardly_show():
    def share_ok(draws, log_density, log_auxiliary):
        return np.mean([normalizers.reciprocal(log_density(x), log_auxiliary(x)).ok for x in draws])

    rng = np.random.default_rng(0)
    normals = rng.normal(size=(100, 500))
    assert share_ok(normals, stats.norm.logpdf, stats.norm(0, 3).logpdf) == 0
    assert share_ok(normals, stats.norm.logpdf, stats.norm(0.2, 0.9).logpdf) > 0.95
    # φ/π is as steep here, but it ends with the support.
    bounded = stats.truncexpon(2)
    assert share_ok(bounded.rvs((100, 500), rng), bounded.logpdf, stats.uniform(0, 2).logpdf) > 0.95
