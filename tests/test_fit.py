"""`estimate` and `fit` from `init` alone."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support import assert_right

import isopt
from isopt import ReliabilityWarning, Status

LOG_2PI = math.log(2 * math.pi)
ZEROS = np.zeros(2)


def normals(x, log_weights, centres, scales):
    """A normalised mixture in the plane. Its parameters are `args`, so many tests share its programs."""
    terms = -0.5 * ((x - centres) / scales) ** 2 - jnp.log(scales)
    return jax.nn.logsumexp(log_weights + terms.sum(1)) - LOG_2PI


def mixture_args(weights, centres, scales):
    with np.errstate(divide="ignore"):
        padded = np.log(np.pad(weights, (0, 4 - len(weights))))
    return padded, *(np.resize(np.array(a, float), (4, 2)) for a in (centres, scales))


@pytest.mark.parametrize(
    ("weights", "centres", "scales"),
    [
        ([1.0], [[1000, -1000]], 1),
        ([1.0], [[3e-4, 2e4]], [1e-4, 1e4]),
        ([0.99, 0.01], [[0, 0], [25, -20]], 1),
        ([0.7, 0.3], [[0, 0], [1, 0.5]], [2, 2, 0.1, 0.1]),
        ([0.4, 0.3, 0.2, 0.1], [[8, 8], [-8, 5], [3, -9], [-7, -7]], 0.5),
    ],
    ids=["far", "badly scaled", "small distant mode", "spike in a slab", "four modes"],
)
def test_finds_every_mode(key, weights, centres, scales):
    result = isopt.estimate(key, normals, init=ZEROS, args=mixture_args(weights, centres, scales))
    assert_right(result, np.array(weights) @ np.array(centres, float), log_z=0.0)
    assert result.converged


def test_a_mode_narrower_than_float32_resolves_is_reported(key):
    with pytest.warns(ReliabilityWarning, match="float64"):
        isopt.estimate(key, normals, init=ZEROS, args=mixture_args([1.0], [[1e4, 0]], 1e-4))


def test_more_modes_than_components_is_reported(key):
    args = mixture_args([0.25] * 4, [[8, 8], [-8, 5], [3, -9], [-7, -7]], 0.5)
    with pytest.warns(ReliabilityWarning, match="max_modes"):
        result = isopt.estimate(key, normals, init=ZEROS, args=args, max_modes=2)
    assert result.status == Status.MANY_MODES


def test_conjugate_regression_with_pytree_points_and_a_bound(key):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(60, 3)) * [1, 100, 0.01]
    y = design @ [1, 0.02, 50] + rng.normal(size=60)

    def log_density(point, design, y):
        beta, variance = point["beta"], point["variance"]
        return -31 * jnp.log(variance) - 0.5 * ((y - design @ beta) ** 2).sum() / variance

    init, lower = {"beta": np.zeros(3), "variance": 0.0}, {"beta": -np.inf, "variance": 0.0}
    result = isopt.estimate(key, log_density, init=init, args=(design, y), lower=lower)
    beta, (squares,), *_ = np.linalg.lstsq(design, y)
    log_z = 1.5 * LOG_2PI - 0.5 * np.linalg.slogdet(design.T @ design)[1]
    log_z += special.gammaln(28.5) - 28.5 * math.log(squares / 2)
    assert_right(result, {"beta": beta, "variance": squares / 55}, log_z=log_z)
    assert result.stderr["variance"] < 1.05e-3 * stats.invgamma(28.5, scale=squares / 2).std()

    again = isopt.estimate(jax.random.key(1), log_density, proposal=result.proposal, args=(design, y))
    assert_right(again, {"beta": beta, "variance": squares / 55}, log_z=log_z)


def test_jacobian_of_two_bounds_from_a_start_on_one(key):
    result = isopt.estimate(key, lambda x: jnp.log(x * (1 - x) ** 4), init=[0.0], lower=0, upper=1)
    assert_right(result, np.array([2 / 7]), log_z=-math.log(30), stderr_below=2e-4)


def test_funnel_needs_a_flow_and_keeps_its_tails(key):
    def log_density(x):
        return -0.5 * (x[-1] / 2) ** 2 - 0.5 * (x[:-1] ** 2).sum() * jnp.exp(-x[-1]) - 1.5 * x[-1]

    result = isopt.estimate(key, log_density, lambda x: jnp.array([x[-1], x[-1] ** 2]), init=np.zeros(4))
    assert_right(result, np.array([0.0, 4.0]), log_z=2 * LOG_2PI + math.log(2), stderr_below=6e-3)


def test_a_mean_that_does_not_exist_is_not_ok(key):
    with pytest.warns(ReliabilityWarning, match="expectation exists"):
        isopt.estimate(key, lambda x: -jnp.log1p(x**2), init=0.0, max_evaluations=10**6)


def test_hard_edge_that_was_not_declared(key):
    result = isopt.estimate(key, lambda x: jnp.where(x > 0, -x, -jnp.inf), init=0.0, tol=3e-3)
    assert_right(result, 1.0, log_z=0.0, stderr_below=3.2e-3)


def flat_squares(x, centre):
    is_inside = (jnp.abs(x) < 1).all() | (jnp.abs(x - centre) < 0.5).all()
    return jnp.where(is_inside, 0.0, -jnp.inf)


@pytest.mark.parametrize("seed", range(4))
def test_a_support_in_two_pieces_keeps_both(seed):
    result = isopt.estimate(jax.random.key(seed), flat_squares, init=ZEROS, args=(3.0,), tol=1e-2)
    assert_right(result, np.full(2, 0.6), log_z=math.log(5), stderr_below=0.014)


def test_black_box_stays_within_its_budget_and_reports_it(key):
    seen = []

    def on_host(x):
        x = np.asarray(x)
        seen.append(x.size // 2)
        return (30 * x - np.exp(np.minimum(x, 50))).sum(-1).astype(x.dtype)

    def log_density(x):
        return jax.pure_callback(on_host, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    result = isopt.estimate(key, log_density, init=ZEROS, tol=0, max_evaluations=50_000)
    assert_right(result, np.full(2, special.digamma(30)), log_z=2 * special.gammaln(30), stderr_below=1e-3)
    assert 40_000 < sum(seen) == result.num_evaluations <= 50_000


def test_fit_gives_a_normalised_proposal_close_to_the_target(key):
    args = mixture_args([0.7, 0.3], [[-4, 0], [5, 3]], 0.5)
    draws = isopt.sample(key, normals, isopt.fit(key, normals, init=ZEROS, args=args), 20_000, args=args)
    assert isopt.ess(draws.log_weights) > 18_000
    assert_right(draws.expect(), np.array([-1.3, 0.9]), log_z=0.0)


def test_under_transformations_each_problem_has_its_own_answer(key):
    def solve(mean, lower):
        options = {"args": (mean,), "lower": lower, "tol": 1e-2, "max_evaluations": 100_000, "max_modes": 2}
        return isopt.estimate(key, lambda x, mean: -0.5 * (x - mean) ** 2, init=0.0, upper=np.inf, **options)

    results = jax.jit(jax.vmap(solve))(jnp.array([0.0, jnp.nan, 0.0]), jnp.array([0.0, 0.0, jnp.inf]))
    assert results.status.tolist() == [Status.OK, Status.NOT_FINITE, Status.BAD_BOUNDS]
    assert abs(results.value[0] - math.sqrt(2 / math.pi)) < 4.5 * results.stderr[0] < 0.03


def unbounded(x, curvature, slope):
    return -0.5 * (curvature * x**2).sum() + slope * x[0]


@pytest.mark.parametrize(
    ("curvature", "slope", "status"),
    [
        ([0, 1], 0, Status.IMPROPER),
        ([0, 1], 1, Status.IMPROPER),
        ([-1, 1], 0, Status.IMPROPER),
        ([1, 1], np.nan, Status.NOT_FINITE),
    ],
    ids=["flat", "rising", "exploding", "NaN everywhere"],
)
def test_a_density_without_an_integral_ends_and_is_not_ok(key, curvature, slope, status):
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        result = isopt.estimate(key, unbounded, init=ZEROS, args=(np.array(curvature, float), float(slope)))
    assert not result.ok
    assert result.status == status
    assert result.num_evaluations < 1e6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_density": lambda x: -(x**2)}, "one real scalar"),
        ({"log_density": lambda x: 0.0 if x[0] > 0 else -1.0}, "traceable"),
        ({"log_density": 3.0}, "must be a function"),
        ({"init": None}, "Give init"),
        ({"init": np.zeros(0)}, "1 to 20,000 coordinates"),
        ({"init": [0.0, np.nan]}, "init must be finite"),
        ({"lower": 1.0, "upper": [2.0, 0.0]}, "coordinate 1 has lower=1"),
        ({"lower": np.zeros(3)}, "lower must broadcast"),
        ({"max_evaluations": 100}, "too small to fit.*at least"),
        ({"max_evaluations": 1e12}, "at most"),
        ({"tol": -1}, "tol must be"),
        ({"args": np.zeros(3)}, "args must be a tuple"),
    ],
)
def test_bad_input_is_named(key, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        isopt.estimate(key, **{"log_density": lambda x: -(x**2).sum(), "init": ZEROS, **options})
