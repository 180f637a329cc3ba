"""`estimate` and `sample` with a given proposal, and the Sobol points beneath them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc
from support import assert_right

import isopt
from isopt import ReliabilityWarning, Status, proposals
from isopt._sampling.sobol import Sobol, _directions, _first_points, _reverse_bits

LOG_Z = 1.5 * math.log(2 * math.pi)
WIDE = proposals.normal(np.zeros(3), 1.5)


def log_density(x, mean):
    return -0.5 * ((x - mean) ** 2).sum()


def estimate(key, mean=0.5, **options):
    return isopt.estimate(key, log_density, proposal=WIDE, args=(mean,), **options)


def test_unscrambled_points_are_scipys():
    ours = _reverse_bits(_first_points(_directions(40), 256)).T / 2**32
    assert set(map(tuple, ours)) == set(map(tuple, qmc.Sobol(40, scramble=False).random(256)))


def test_scrambled_chunks_form_a_net_inside_the_open_cube(key):
    chunks = Sobol.of(key, 2, 3).chunks(64)
    u = np.concatenate([np.asarray(chunks.points(i)).reshape(2, 3, 64) for i in range(4)], -1)
    assert 0 < u.min() < u.max() < 1
    for replicate in range(3):
        for rows in 1, 4, 16, 256:
            assert np.all(np.histogram2d(*u[:, replicate], [rows, 256 // rows], [[0, 1]] * 2)[0] == 1)


def test_paired_replicates_are_the_halves_of_one_net(key):
    u = np.asarray(Sobol.of(key, 2, 5).paired(64).points(0, 64)).reshape(2, 5, 64)

    def is_net(pair):
        shapes = [[rows, 128 // rows] for rows in (1, 8, 128)]
        return all(np.all(np.histogram2d(*pair.reshape(2, -1), s, [[0, 1]] * 2)[0] == 1) for s in shapes)

    assert [is_net(u[:, first : first + 2]) for first in range(4)] == [True, False, True, False]


def test_meets_the_tolerance_with_far_fewer_draws_than_exact_sampling(key):
    result = estimate(key)
    assert_right(result, np.full(3, 0.5), log_z=LOG_Z, stderr_below=1.02e-3)
    assert result.converged
    assert result.num_evaluations < 1e5
    assert result.proposal is WIDE


@pytest.mark.parametrize("sobol", [True, False])
def test_intervals_cover_at_their_level(key, sobol):
    keys = jax.random.split(key, 400)
    low, high = jax.lax.map(
        lambda key: estimate(key, tol=0, max_evaluations=4096, sobol=sobol).interval(), keys
    )
    assert abs(np.mean((low < 0.5) & (high > 0.5)) - 0.95) < 4 * math.sqrt(0.95 * 0.05 / 1200)


def test_a_spent_budget_is_ok_but_not_converged(key):
    result = estimate(key, tol=0, max_evaluations=10_000)
    assert_right(result, np.full(3, 0.5), log_z=LOG_Z, stderr_below=0.005)
    assert not result.converged
    assert 9_400 <= result.num_evaluations <= 10_000


def test_memory_does_not_grow_with_the_draws(key):
    def memory(draws):
        program = jax.jit(lambda key: estimate(key, tol=0, max_evaluations=draws).value).lower(key)
        return program.compile().memory_analysis().temp_size_in_bytes

    assert memory(2**30) <= 1.2 * memory(2**20)


def test_error_includes_rounding_and_outputs_keep_apart(key):
    def f(x, mean):
        return jnp.array([1e4 + 1e-2 * x[0], 7.0, 1e-25 * x[1], 1e25 * x[2]])

    result = isopt.estimate(key, log_density, f, proposal=WIDE, args=(0.5,), tol=0, max_evaluations=2**20)
    assert_right(result, np.array([1e4 + 0.005, 7, 0.5e-25, 0.5e25]))
    assert 5e-4 < result.stderr[0] < 3e-3


def test_double_precision(key, x64):
    result = isopt.estimate(key, lambda x: -0.5 * x**2 - 1e6, proposal=proposals.normal(0.1, 1.3), tol=1e-5)
    assert result.value.dtype == np.float64
    assert_right(result, 0.0, log_z=LOG_Z / 3 - 1e6, stderr_below=1.02e-5)


def test_bounds_cut_a_given_proposal(key):
    result = isopt.estimate(key, lambda x: jnp.log(x) - x, proposal=proposals.student_t(3, 2.0, 2.0), lower=0)
    assert_right(result, 2.0, log_z=0.0, stderr_below=2e-3)


@pytest.mark.parametrize(
    ("density", "f", "status"),
    [
        (lambda x: jnp.nan * x, None, Status.NOT_FINITE),
        (lambda x: jnp.where(x > 3, jnp.nan, -0.5 * x**2), None, Status.NOT_FINITE),
        (lambda x: -0.5 * x**2 - 1e8, None, Status.UNRESOLVED_DENSITY),
        (lambda x: -jnp.inf + x, None, Status.ZERO_WEIGHTS),
        (lambda x: -0.5 * x**2, lambda x: x > 6, Status.NO_HITS),
        (lambda x: -0.5 * (x - 9) ** 2, None, Status.LOW_ESS),
        (lambda x: -0.5 * (x / 3) ** 2, None, Status.HEAVY_TAIL),
        (lambda x: -0.5 * x**2, lambda x: 1 / x, Status.HEAVY_TAIL),
    ],
)
def test_trouble_is_reported(key, density, f, status):
    with pytest.warns(ReliabilityWarning):
        result = isopt.estimate(key, density, f, proposal=proposals.normal(0.0), max_evaluations=2**16)
    assert result.status == status
    assert not result.converged


@pytest.mark.parametrize("sobol", [False, True])
def test_weighted_draws(key, sobol):
    draws = isopt.sample(key, log_density, WIDE, 2**15, args=(0.5,), sobol=sobol)
    assert_right(
        draws.expect(lambda x: x**2), np.full(3, 1.25), log_z=LOG_Z, stderr_below=0.003 if sobol else 0.02
    )
    expected = np.tile(stats.norm.ppf([0.1, 0.5, 0.9], 0.5)[:, None], 3)
    np.testing.assert_allclose(draws.quantile([0.1, 0.5, 0.9]), expected, atol=4.5 * 1.71 / math.sqrt(14_000))
    assert stats.kstest(draws.resample(key, 2000)[:300, 0], stats.norm(0.5).cdf).pvalue > 1e-3


def test_discrete_points_from_a_users_proposal(key):
    class Die(tuple):
        def sample(self, key, num_samples):
            return jax.random.randint(key, (num_samples,), 0, 6)

        def log_prob(self, x):
            return jnp.full(x.shape, -math.log(6))

    jax.tree_util.register_pytree_node(Die, lambda _: ((), None), lambda *_: Die())
    log_masses = jnp.log(jnp.arange(1.0, 7))
    result = isopt.estimate(key, lambda x: log_masses[x], proposal=Die(), tol=1e-2)
    assert_right(result, 70 / 21, log_z=math.log(21), stderr_below=0.016)
