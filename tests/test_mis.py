import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import assert_right, assert_within

import isopt
from isopt import Status, mis
from isopt.proposals import normal, uniform


def two_modes(x, gap):
    """Z = 1, and the mean is gap / 2."""
    return jnp.logaddexp(*(jax.scipy.stats.norm.logpdf(x, loc) for loc in (0, gap))) - jnp.log(2)


def identity(x, *args):
    return x


def at_modes(gap):
    return [normal(0.0, 1.4), normal(gap, 1.4)]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"heuristic": "balance"}, [4 / 8.2, 4 / 8.2, 0.2 / 8.2, 0]),
        ({"heuristic": "power", "power": 3}, np.array([64, 64, 0.008, 0]) / 128.008),
        ({"heuristic": "cutoff", "cutoff": 0.04}, [4 / 8.2, 4 / 8.2, 0.2 / 8.2, 0]),
        ({"heuristic": "cutoff", "cutoff": 0.06}, [0.5, 0.5, 0, 0]),
        ({"heuristic": "maximum"}, [0.5, 0.5, 0, 0]),
        ({"heuristic": "uniform"}, [1 / 3, 1 / 3, 1 / 3, 0]),
        ({"heuristic": "stratified", "strata": 2}, [0, 0, 1, 0]),
    ],
)
def test_heuristics_follow_their_definitions(options, expected):
    log_probs = np.append(np.log([2.0, 2.0, 0.05]), -np.inf) - 100
    np.testing.assert_allclose(mis.weights(log_probs, [2, 2, 4, 1], **options), expected, rtol=1e-4)


def test_weights_at_point_masses_and_bare_points():
    log_probs = [[np.inf, 0.0], [-np.inf, -np.inf], [np.nan, 0.0]]
    np.testing.assert_array_equal(mis.weights(log_probs), [[1, 0], [0, 0], [np.nan, np.nan]])


def test_pool_has_the_stratified_error():
    rng, counts, locs = np.random.default_rng(0), np.array([700, 300]), np.array([0.0, 4.0])
    sources = rng.permutation(np.repeat([0, 1], counts))
    x = locs[sources] + 1.3 * rng.normal(size=1000)
    log_probs, density = stats.norm.logpdf(x[:, None], locs, 1.3), stats.norm.pdf(x[:, None], locs).mean(1)
    rates = counts * np.exp(log_probs)
    omega = (rates**2 / (rates**2).sum(1, keepdims=True))[np.arange(1000), sources]
    terms = omega * x * density / np.exp(log_probs)[np.arange(1000), sources]
    sd = np.array([terms[sources == k].std(ddof=1) for k in (0, 1)])
    for shift in (0, 1500):
        result = mis.pool(np.log(density) + shift, log_probs, sources, x, log_z=shift, heuristic="power")
        np.testing.assert_allclose(result.value, (terms / counts[sources]).sum(), rtol=1e-3)
        np.testing.assert_allclose(result.stderr, np.sqrt((sd**2 / counts).sum()), rtol=2e-3)
        np.testing.assert_allclose(result.details["sd"], sd, rtol=2e-3)
    with pytest.warns(isopt.ReliabilityWarning, match="precision"):
        mis.pool(np.float32(np.log(density) + 1e8), log_probs, sources, x, log_z=1e8, heuristic="power")
    log_probs[0, sources[0]] = -np.inf
    with pytest.warns(isopt.ReliabilityWarning, match="NaN"):
        mis.pool(np.log(density), log_probs, sources, x, log_z=0, heuristic="power")


def test_draws_have_exact_counts_fair_prefixes_and_honest_errors(key):
    def run(key):
        draws = mis.sample(key, two_modes, at_modes(6.0), [299, 101], args=(6.0,))
        return draws.sources, draws.expect()

    sources, results = jax.vmap(run)(jax.random.split(key, 600))
    assert np.all(sources.sum(1) == 101)
    assert np.all(np.abs(sources[:, :40].sum(1) - 10) <= 3)
    assert np.mean(results.ok) > 0.98
    for scores in ((results.value - 3) / results.stderr, results.log_z / results.log_z_stderr):
        assert_within((scores.mean(), scores.std()), (0, 1), (600**-0.5, 1200**-0.5))


@pytest.mark.parametrize("scheme", ["N1", "R2"])
def test_schemes_that_need_overlap_say_so(key, scheme):
    def expect(gap):
        draws = mis.sample(key, two_modes, at_modes(gap), [3000, 1000], args=(gap,), scheme=scheme)
        return draws.expect(log_z=0.0)

    assert_right(expect(0.5), 0.25, stderr_below=0.03)
    with pytest.warns(isopt.ReliabilityWarning, match="supports barely overlap"):
        assert expect(40.0).status == Status.PARTIAL_SUPPORT


@pytest.mark.parametrize(
    "options",
    [
        {"sobol": False, "shares": [2, 1]},
        {"heuristic": "maximum", "scheme": "R3"},
        {"heuristic": "stratified", "strata": lambda x, gap: x > gap / 2},
    ],
)
def test_streaming_is_right_with_separated_modes(key, options):
    result = mis.estimate(
        key, two_modes, at_modes(40.0), args=(40.0,), tol=0, max_evaluations=50_000, **options
    )
    # Without stratification the error would be about 20 / √50,000 = 0.09.
    assert_right(result, 20, log_z=0, stderr_below=0.2 if "scheme" in options else 0.06)
    assert 45_000 < result.num_evaluations <= 50_000


def test_streaming_a_blind_scheme_is_flagged(key):
    run = functools.partial(mis.estimate, key, two_modes, scheme="N2", tol=1e-2)
    assert_right(run(at_modes(0.5), args=(0.5,)), 0.25, log_z=0, stderr_below=0.02)
    with pytest.warns(isopt.ReliabilityWarning):
        assert run(at_modes(40.0), args=(40.0,)).status == Status.PARTIAL_SUPPORT


def test_disjoint_supports_are_right_or_name_the_gap(key):
    def run(start):
        parts = [uniform(-1.0, 1.0), uniform(start, 3.0)]
        return mis.integrate(key, lambda x: x**3, parts, lower=-1, upper=3, heuristic="uniform")

    assert_right(run(1.0), 20, stderr_below=0.003)
    with pytest.warns(isopt.ReliabilityWarning, match="no proposal can draw"):
        assert run(1.5).status == Status.UNCOVERED


def test_the_rounding_of_a_known_log_z_is_in_the_error(key):
    def log_density(x, height):
        return height + two_modes(x, 3.0)

    def run(height, log_z):
        options = {"args": (height,), "log_z": log_z, "tol": 1e-4, "max_evaluations": 200_000}
        return mis.estimate(key, log_density, at_modes(3.0), **options)

    result = run(-1e4, -1e4 + 4e-4)  # float32 cannot tell them apart
    assert_right(result, 1.5 * np.exp(-4e-4), stderr_below=3e-3, sigmas=1)
    assert not result.converged
    with pytest.warns(isopt.ReliabilityWarning, match="precision"):
        run(-1e8, -1e8)


def test_derivatives_pass_a_mask_under_jit(key):
    def mean(rate):  # of an exponential
        def log_density(x):
            return jnp.where(x > 0, jnp.log(rate * x / x) - rate * jnp.sqrt(x) ** 2, -jnp.inf)

        proposals = [normal(0.0, 0.5), normal(1.0, 3.0)]
        return mis.estimate(key, log_density, proposals, log_z=0.0, tol=0, max_evaluations=20_000).value

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(mean))(2.0), (0.5, -0.25), rtol=0.01)


def test_allocation_is_the_best_in_whole_numbers():
    options = np.array([c for c in itertools.product(range(2, 24), repeat=3) if sum(c) == 25])
    for sd in np.random.default_rng(0).lognormal(0, 1.5, (40, 3)):
        counts = np.asarray(mis.allocate(sd * 1e-20, 25))
        assert counts.sum() == 25 and counts.min() >= 2
        assert (sd**2 / counts).sum() <= (sd**2 / options).sum(1).min() * (1 + 1e-6)
    assert mis.allocate([0, 0, 0], 25).tolist() == [9, 8, 8]
    large = np.asarray(mis.allocate([3.0, 1.0], 10**9))
    assert large.sum() == 10**9 and abs(large[0] / large[1] - 3) < 1e-4


def test_combining_independent_and_correlated_estimates():
    result = mis.combine({"a": [1.0, 2.0], "b": [5.0, 5.5]}, {"a": [1.0, 2.0], "b": [0.0, 1.0]})
    np.testing.assert_allclose(
        [result.value["a"], result.stderr["a"], result.value["b"]], [1.2, 0.8**0.5, 5], 1e-6
    )
    cov, values = np.array([[1.0, 1.5], [1.5, 4.0]]), np.array([1.0, 2.0])
    best = np.linalg.solve(cov, np.ones(2))
    result = mis.combine(values, cov=cov)
    np.testing.assert_allclose(
        [result.value, result.stderr], [best @ values / best.sum(), best.sum() ** -0.5], 1e-5
    )
    with pytest.warns(isopt.ReliabilityWarning, match="differ"):
        mis.combine(100 * values, cov=cov)
    assert jax.jit(lambda cov: mis.combine(values, cov=cov))(-cov).status == Status.BAD_COVARIANCE


def test_combining_estimates_keeps_their_failures():
    good = isopt.Estimate(1.0, 0.1, np.int32(0), 10.0)
    result = mis.combine([good, isopt.Estimate(1.2, 0.2, np.int32(0), 30.0)], weights=[1, 1])
    np.testing.assert_allclose(
        [result.value, result.stderr, result.num_evaluations], [1.1, 0.0125**0.5, 40], 1e-5
    )
    with pytest.warns(isopt.ReliabilityWarning, match="tail"):
        mis.combine([good, isopt.Estimate(1.2, 0.2, np.int32(Status.HEAVY_TAIL), 30.0)], weights=[1, 1])
    batch = jax.tree.map(lambda leaf: np.full(3, leaf), good)
    for estimates in (batch, [batch, batch]):
        with pytest.raises(ValueError, match="single Estimates"):
            mis.combine(estimates)


@pytest.mark.parametrize(
    ("changes", "match"),
    [
        ({"proposals": normal(0.0)}, "list of proposals"),
        ({"proposals": [normal(0.0), normal([0.0, 0.0])]}, "draws points like"),
        ({"num_samples": [1, 2, 3]}, "each of 2 proposals"),
        ({"num_samples": [5, -1]}, "at least 0"),
        ({"num_samples": [5, 1.5]}, "whole number"),
        ({"num_samples": 1}, "a draw from each"),
        ({"num_samples": 11, "scheme": "N2"}, "multiple"),
        ({"shares": [0, 0]}, "not all zero"),
        ({"scheme": "N4"}, "scheme must be"),
        ({"scheme": "N1", "heuristic": "power"}, "weights of its own"),
        ({"heuristic": "stratified"}, "needs strata"),
        ({"cutoff": 2}, "at most 1"),
    ],
)
def test_bad_input_is_refused(key, changes, match):
    with pytest.raises((TypeError, ValueError), match=match):
        mis.sample(key, identity, **{"proposals": at_modes(1.0), "num_samples": 10} | changes)


def test_memory_is_not_proposals_times_draws(key):
    def log_weights(key, proposals):
        return mis.sample(key, identity, proposals, 64_000, heuristic="power").log_weights

    bank = isopt.proposals.mixture([normal(0.0)] * 64)
    equations = jax.make_jaxpr(log_weights)(key, bank).jaxpr

    def sizes(jaxpr):
        for equation in jaxpr.eqns:
            yield from (np.prod(var.aval.shape) for var in equation.outvars)
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from sizes(inner)

    assert 64_000 <= max(sizes(equations)) < 2 * 64_000
