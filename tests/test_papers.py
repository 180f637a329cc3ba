"""The papers' formulas, against their published values and against truths from outside isopt."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from support import assert_right

from isopt import Status, normalizers, theory
from isopt.proposals import normal, piecewise

pytestmark = pytest.mark.filterwarnings("ignore::isopt.ReliabilityWarning")  # statuses are asserted

# The model: a prior N(0, 1), and log L = −49.5 x².
LOG_Z = -np.log(10)
BETAS = np.linspace(0, 1, 30) ** 5
COUNT = 2**17


def log_likelihoods_at(betas, rng):
    return -49.5 * rng.normal(size=np.shape(betas)) ** 2 / (1 + 99 * betas)


def pilot(seed=0):
    return log_likelihoods_at(np.tile(BETAS[:, None], 1000), np.random.default_rng(seed))


# Its draws are quantiles, so it has next to no noise. They are shuffled, or would look correlated.
QUANTILES = np.random.default_rng(0).permutation(stats.chi2.isf((np.arange(1000) + 0.5) / 1000, 1))
EXACT_PILOT = -49.5 * (QUANTILES * 2**0.5 / QUANTILES.std()) / (1 + 99 * BETAS[:, None])


def sampled(name):
    rng = np.random.default_rng(1)
    u = rng.uniform(size=COUNT)
    if name == "uniform":
        return log_likelihoods_at(u, rng), np.zeros(COUNT)
    return log_likelihoods_at((100**u - 1) / 99, rng), np.log(99 / np.log(100) / 100**u)


# N · Var is itself an estimate: its relative error is √(kurtosis / N), or 5% and 1%.
@pytest.mark.parametrize(("name", "variance", "rtol"), [("uniform", 68.21, 0.2), ("best", 10.60, 0.04)])
def test_sampled_temperatures_give_log_z_with_the_published_variance(name, variance, rtol):
    result = normalizers.sampled_thermodynamic(*sampled(name))
    assert_right(result, LOG_Z)
    assert COUNT * result.stderr**2 == pytest.approx(variance, rel=rtol)


@pytest.mark.parametrize("name", ["uniform", "best"])
def test_a_constant_in_the_log_likelihood_only_moves_log_z(name):
    values, log_p = sampled(name)
    plain, moved = (normalizers.sampled_thermodynamic(values + c, log_p) for c in (0, -1500))
    assert moved.value + 1500 == pytest.approx(float(plain.value), abs=1e-3)
    assert moved.stderr == pytest.approx(float(plain.stderr), rel=0.01)


def test_sampled_temperatures_name_what_is_wrong():
    values, log_p = sampled("best")
    is_first = np.arange(COUNT) == 0
    rng = np.random.default_rng(2)
    vague = -0.5 * rng.normal(size=COUNT) ** 2 / (1e-9 + rng.uniform(size=COUNT))
    cases = {
        Status.DRAWS_MISMATCH: (values, log_p + 0.1),
        Status.NOT_FINITE: (np.where(is_first, np.nan, values), log_p),
        Status.DRAWS_OUTSIDE: (np.where(is_first, -np.inf, values), log_p),
        Status.HEAVY_TAIL: (vague, np.zeros(COUNT)),
    }
    for status, arrays in cases.items():
        assert normalizers.sampled_thermodynamic(*arrays).status == status


@pytest.mark.parametrize("constant", [0, -1500])
def test_the_optimal_temperatures_come_near_the_least_variance(constant):
    p = normalizers.optimal_temperatures(BETAS, pilot() + constant)
    heights = np.asarray(p.weights) / np.diff(BETAS)
    squares = np.diff(-3 * 49.5**2 / 99 / (1 + 99 * BETAS))  # ∫E[log² L] over each cell
    assert 10.60 < (squares / heights).sum() - LOG_Z**2 < 10.60 * 1.02


def test_a_pilot_that_met_a_zero_likelihood_is_refused():
    values = pilot()
    values[0, 0] = -np.inf
    with pytest.raises(ValueError, match="zero on a part of the prior"):
        normalizers.optimal_temperatures(BETAS, values)


def predicted(nodes, values):
    return normalizers.discretization_error(nodes, betas=BETAS, log_likelihoods=values)


def test_the_trapezoid_error_is_at_best_the_published_one():
    best = (100 ** np.linspace(0, 1, 101) - 1) / 99
    assert -(100**2) * predicted(best, EXACT_PILOT).value == pytest.approx(8.139, abs=0.003)


@pytest.mark.parametrize("power", [1, 3, 8])
def test_the_trapezoid_error_is_predicted_within_its_error(power):
    nodes = np.linspace(0, 1, 101) ** power
    truth = np.trapezoid(-49.5 / (1 + 99 * nodes), nodes) - LOG_Z
    assert predicted(nodes, EXACT_PILOT).value == pytest.approx(truth, rel=1e-3)
    assert_right(predicted(nodes, pilot(power)), truth, stderr_below=0.3 * abs(truth))


def test_the_trapezoid_error_is_predicted_for_a_model_that_is_not_normal():
    # A uniform prior on (0, 1) and log L = −30 x, whose tempered posteriors are cut exponentials.
    rates = 30 * np.maximum(BETAS[:, None], 1e-9)
    x = -np.log1p(np.random.default_rng(0).uniform(size=(30, 1000)) * np.expm1(-rates)) / rates
    nodes = np.linspace(0, 1, 101)
    means = np.append(-15, 30 / np.expm1(30 * nodes[1:]) - 1 / nodes[1:])
    truth = np.trapezoid(means, nodes) - np.log(-np.expm1(-30) / 30)
    assert_right(predicted(nodes, -30 * x), truth, stderr_below=0.3 * abs(truth))


# Densities that are constant on four unit cells, so that every integral is a sum.
CELLS = {"lower": 0, "upper": 4, "breaks": [1, 2, 3], "num_nodes": 32}
HEIGHTS = np.array([[0.5, 0.3, 0.15, 0.05], [0.1, 0.45, 0.25, 0.2], [0.02, 0.08, 0.3, 0.6]])
TARGET, VALUES = np.array([0.1, 0.4, 0.2, 0.3]), np.array([2.0, -1.0, 0.5, 3.0])
STRATA = np.array([0, 1, 1, 2])
STEPS = [piecewise(np.arange(4.0), np.arange(1.0, 5), row) for row in HEIGHTS]


def on_cells(heights):
    return lambda x: jnp.asarray(heights)[jnp.clip(x.astype(int), 0, 3)]


def enumerated(heuristic, counts):
    """N × the variance of the estimate, over all the cells in which its draws can fall."""
    rates = counts[:, None] * HEIGHTS
    scores = (rates > 0) * {
        "power": rates**2,
        "cutoff": rates * (rates >= 0.1 * rates.max(0)),
        "maximum": rates == rates.max(0),
        "stratified": np.arange(3)[:, None] == STRATA,
    }[heuristic]
    sources = np.repeat(np.arange(3), counts)
    terms = (scores / scores.sum(0) * TARGET * VALUES)[sources] / rates[sources]
    cells = np.array(list(itertools.product(range(4), repeat=sources.size)))
    chances, estimates = HEIGHTS[sources, cells].prod(1), terms[np.arange(sources.size), cells].sum(1)
    return sources.size * chances @ (estimates - TARGET @ VALUES) ** 2


@pytest.mark.parametrize("heuristic", ["power", "cutoff", "maximum", "stratified"])
def test_each_heuristic_has_its_enumerated_variance(heuristic):
    strata = on_cells(STRATA) if heuristic == "stratified" else None
    problem = on_cells(np.log(7 * TARGET)), STEPS, on_cells(VALUES)
    for counts in np.array([[1, 1, 1], [3, 1, 2], [2, 0, 1]]):
        result = theory.heuristic_variance(
            *problem, shares=counts, heuristic=heuristic, strata=strata, **CELLS
        )
        if strata is not None and counts[1] == 0:
            assert result.status == Status.UNCOVERED
            continue
        assert_right(result, enumerated(heuristic, counts), stderr_below=1e-3)
        parts = np.asarray(result.details["term_variances"])[counts > 0] / counts[counts > 0]
        assert counts.sum() * parts.sum() == pytest.approx(float(result.value), rel=1e-5)


def gauss(x):
    return -0.5 * x**2


def test_at_equal_counts_balance_is_n3_and_uniform_is_n1():
    proposals = [normal(-1.0, 1.5), normal(1.0, 1.5)]
    schemes = theory.mis_variance(gauss, proposals).value
    for heuristic, scheme in (("balance", "N3"), ("uniform", "N1")):
        found = theory.heuristic_variance(gauss, proposals, shares=[1, 1], heuristic=heuristic)
        assert_right(found, schemes[scheme], stderr_below=1e-4)


@pytest.mark.parametrize("heuristic", ["balance", "uniform"])
def test_balance_and_uniform_at_unequal_counts(heuristic):
    shares, x = np.array([0.75, 0.25]), np.linspace(-12, 12, 2001)
    densities = stats.norm.pdf(x, [[-1], [1]], 1.5)
    omegas = shares[:, None] * densities / (shares @ densities) if heuristic == "balance" else 0.5
    terms = omegas * x * stats.norm.pdf(x) / densities
    first, second = (np.trapezoid(densities * terms**power, x) for power in (1, 2))
    proposals = [normal(-1.0, 1.5), normal(1.0, 1.5)]
    found = theory.heuristic_variance(gauss, proposals, shares=[3, 1], heuristic=heuristic)
    assert_right(found, ((second - first**2) / shares).sum(), stderr_below=1e-4)


def test_the_order_of_n2_adds_its_enumerated_variance():
    locs, x = np.array([-1.0, 0.0, 2.0]), np.linspace(-12, 12, 2001)
    means, variances = [], []
    for order in itertools.permutations(locs):
        densities = stats.norm.pdf(x, np.array(order)[:, None], 1.5)
        terms = x * stats.norm.pdf(x) / np.array([densities[n:].mean(0) for n in range(3)])
        first, second = (np.trapezoid(densities * terms**power, x) for power in (1, 2))
        means.append(first.mean())
        variances.append((second - first**2).sum() / 9)
    result = theory.order_variance(gauss, [normal(loc, 1.5) for loc in locs])
    assert_right(result, 3 * np.var(means), stderr_below=1e-4)
    assert result.details["total"] - result.value == pytest.approx(3 * np.mean(variances), rel=1e-4)


def test_the_reciprocal_variance():
    assert theory.reciprocal_variance(gauss, normal(0.0, 0.8)).value == pytest.approx(0.0719, abs=5e-5)
    for h in (0.5, 0.8, 1.3):
        truth = 1 / (h * np.sqrt(2 - h**2)) - 1
        assert_right(theory.reciprocal_variance(gauss, normal(0.0, h)), truth, stderr_below=1e-4)
    assert theory.reciprocal_variance(gauss, normal(0.0, 1.5)).status == Status.HEAVY_AUXILIARY


def test_an_auxiliary_beyond_the_bounds_of_the_target_counts():
    spilling = theory.reciprocal_variance(gauss, normal(0.0, 0.8), lower=0)
    assert (spilling.status, spilling.value) == (Status.HEAVY_AUXILIARY, np.inf)
    # The half normal is twice φ on one side, and zero on the other.
    assert_right(theory.umbrella_variance(gauss, normal(0.0), normal(0.0), lower=0), 1.0, stderr_below=1e-4)


def test_the_umbrella_variance():
    least = (4 * stats.norm.cdf(0.5) - 2) ** 2
    assert theory.umbrella_variance(gauss, normal(1.0)).value == pytest.approx(0.5865, abs=5e-5)
    result = theory.umbrella_variance(gauss, normal(1.0), normal(0.5, 1.5), breaks=[0.5])
    pdf = stats.norm.pdf
    truth = integrate.quad(lambda x: (pdf(x) - pdf(x, 1)) ** 2 / pdf(x, 0.5, 1.5), -15, 15)[0]
    assert_right(result, truth, stderr_below=1e-4)
    assert result.details["least_variance"] == pytest.approx(least, abs=1e-5)
    # With q = φ it is plain importance sampling.
    plain = theory.umbrella_variance(gauss, normal(1.0), normal(1.0), breaks=[0.5])
    assert_right(plain, np.e - 1, stderr_below=1e-4)


def test_the_holder_bound():
    def found(weights, upper):
        cells = piecewise([0.0, 1.0], [1.0, 2.0], weights)
        return theory.chi2_bound(lambda x: 0.0, cells, lower=0, upper=upper, breaks=[3 - upper])

    assert found([0.2, 0.8], 2).value["bound"] == pytest.approx(0.656, abs=5e-4)
    assert_right(
        found([0.2, 0.8], 2), {"chi2": 0.5625, "bound": 0.18**0.5 * np.hypot(1.5, 0.375)}, stderr_below=1e-4
    )
    assert_right(found([0.2, 0.8], 1), {"chi2": 4.0, "bound": 1.28**0.5 * np.hypot(4, 1)}, stderr_below=1e-4)
    assert found([0.0, 1.0], 2).status == Status.UNCOVERED


@pytest.mark.parametrize("h", [1.0, 1.5, 10.0])
def test_the_largest_weight_under_a_wider_normal_is_its_width(key, h):
    result = theory.max_weight(key, gauss, normal(0.0, h))
    assert_right(result, h, stderr_below=0.02 * h)
    assert result.details["second_moment"] == pytest.approx(h**2 / np.sqrt(2 * h**2 - 1), rel=0.04)


def test_the_largest_weight_may_lie_beyond_all_draws(key):
    result = theory.max_weight(key, gauss, normal(0.3, 1.02))  # the peak is at −7.4
    assert_right(result, 1.02 * np.exp(0.3**2 / 2 / (1.02**2 - 1)), stderr_below=0.05)


@pytest.mark.parametrize(("loc", "h"), [(0.0, 0.99), (0.1, 1.0)])
def test_unbounded_weights_have_no_largest(key, loc, h):
    result = theory.max_weight(key, gauss, normal(loc, h))
    assert (result.status, result.value) == (Status.HEAVY_TAIL, np.inf)


def test_the_largest_weight_at_a_bound_at_a_pole_and_in_a_hidden_tail(key):
    def log_density(x, power, log_share):
        return jnp.logaddexp(gauss(x), log_share - jnp.log1p(x**2)) + power * jnp.log(x - 1)

    def above_one(*args):
        return theory.max_weight(key, log_density, normal(0.0, 3.0), args=args, lower=1)

    at_the_bound = stats.norm.pdf(1) / stats.norm.sf(1) / stats.norm.pdf(1, 0, 3)
    assert_right(above_one(0.0, -np.inf), at_the_bound, stderr_below=0.2)
    assert above_one(-0.2, -np.inf).value == np.inf
    assert above_one(0.0, -14.0).value == np.inf
