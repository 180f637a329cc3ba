import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special
from support import assert_right, assert_within

import isopt
from isopt import ReliabilityWarning, Status
from isopt._weights.chains import longest_stay

LOG_2PI = np.log(2 * np.pi)


def plane(x, bend=0.0, gap=0.0, shift=0.0, precision=1.0):
    """Normal, or bent, or with a second mode of three times the mass. All tests share its compilation."""
    u, v = x[0], x[1] - bend * x[0] ** 2
    near, far = -0.5 * precision * (u**2 + v**2), -0.5 * precision * ((u - gap) ** 2 + v**2)
    return jnp.logaddexp(near + jnp.log(0.25), far + jnp.log(0.75)) + shift


def run(draws, seed=0, bend=0.0, gap=0.0, shift=0.0, **options):
    args = bend, gap, shift, 1.0
    return isopt.evidence(jax.random.key(seed), plane, draws, args=args, chains=True, **options)


def normal_chains(seed=0, correlation=0.0):
    noise = np.random.default_rng(seed).standard_normal((4, 1000, 2))
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], noise, axis=1)


def flagged(*args, **options):
    with pytest.warns(ReliabilityWarning):
        return run(*args, **options)


@pytest.mark.parametrize("correlation", [0.0, 0.95])
def test_intervals_cover(correlation):
    results = [run(normal_chains(seed, correlation), seed, family="normal") for seed in range(40)]
    assert all(result.ok for result in results)
    assert sum(low <= LOG_2PI <= high for low, high in (result.interval() for result in results)) >= 35
    exact_size = 1500 * (1 - correlation) / (1 + correlation)
    assert 0.5 < np.median([result.ess for result in results]) / exact_size < 2.5


def random_walks(runs, length=1000):
    """Metropolis chains on `plane` with bend=1, each from an exact draw. They seldom reach its arms."""
    rng = np.random.default_rng(0)

    def energy(x):
        return 0.5 * (x[:, 0] ** 2 + (x[:, 1] - x[:, 0] ** 2) ** 2)

    x, path = rng.standard_normal((4 * runs, 2)), []
    x[:, 1] += x[:, 0] ** 2
    for _ in range(length):
        moved = x + 1.3 * rng.standard_normal(x.shape)
        x = np.where((energy(moved) - energy(x) < rng.exponential(size=len(x)))[:, None], moved, x)
        path.append(x)
    return np.stack(path, 1).reshape(runs, 4, length, 2)


@pytest.mark.filterwarnings("ignore::isopt.ReliabilityWarning")
def test_intervals_cover_when_chains_miss_a_tail():
    results = [run(draws, seed, bend=1.0, family="normal") for seed, draws in enumerate(random_walks(50))]
    scores = np.array([(result.value - LOG_2PI) / result.stderr for result in results if result.ok])
    assert len(scores) >= 45
    assert np.mean(abs(scores) < 2) >= 0.9
    assert 0.3 < scores.std() < 1.2


def test_the_longest_stay_is_counted_within_each_chain():
    points = np.array([[[1, 2, 2, 2, 3], [3, 3, 3, 4, 4]], [[0, 0, 0, 0, 0], [0, 0, 0, 0, 0]]])
    assert [jax.jit(longest_stay)(points[..., :length]) for length in (1, 5)] == [1, 3]


@pytest.mark.slow
def test_a_flow_beats_a_normal_on_a_banana():
    draws = normal_chains()
    draws[..., 1] += 3 * draws[..., 0] ** 2
    result, plain = run(draws, bend=3.0), run(draws, bend=3.0, family="normal")
    assert_right(plain, LOG_2PI)
    assert_right(result, LOG_2PI, log_z=LOG_2PI, stderr_below=plain.stderr / 3)


def test_the_error_allows_for_an_arm_that_a_flow_never_saw():
    """Each draw is held for 50 steps, so the chains may well lack the 3% of the mass that these do."""
    draws = normal_chains()[:, :20]
    draws[..., 0] = special.ndtri(0.97 * special.ndtr(draws[..., 0]))
    draws[..., 1] += 3 * draws[..., 0] ** 2
    result = run(draws.repeat(50, axis=1), bend=3.0)
    assert result.stderr > 0.03
    assert result.fit_report["missed tail"].findings["widening"] > 1
    assert_within(result.value, LOG_2PI, result.stderr)


def test_separated_modes_get_a_mixture():
    draws = normal_chains()
    draws[..., 0] += 30 * (np.random.default_rng(1).random((4, 1000)) < 0.75)
    result = run(draws, gap=30.0)
    assert_right(result, LOG_2PI, stderr_below=1e-3)
    np.testing.assert_allclose(np.sort(result.proposal.weights)[-2:], [0.25, 0.75], atol=0.04)


def test_the_whole_fitter_under_jit_and_vmap():
    """The lanes need a normal, a mixture and a flow."""
    draws = np.stack([normal_chains()] * 3)
    draws[1, ..., 0] += 30 * (np.random.default_rng(1).random((4, 1000)) < 0.75)
    draws[2, ..., 1] += 3 * draws[2, ..., 0] ** 2
    solve = jax.jit(jax.vmap(lambda draws, bend, gap: run(draws, bend=bend, gap=gap, num_samples=2**13)))
    results = solve(draws, np.array([0, 0, 3.0]), np.array([0, 30.0, 0]))
    assert np.all(results.ok)
    assert_within(results.value, np.full(3, LOG_2PI), results.stderr)
    assert np.all(results.stderr < 5e-3)
    assert results.fit_report["greedy EM"].runs.tolist() == [0, 1, 1]
    assert results.fit_report["flow regression"].runs.tolist() == [0, 0, 1]


def test_a_stage_of_the_users_own_on_a_pytree(key):
    def student_t(key, problem, state, budget):
        assert state.proposal.loc.shape == (2,)
        proposal = isopt.proposals.student_t(4, problem.draws.mean(0), problem.draws.std(0))
        return state.replace(proposal=proposal), isopt.fitting.Info("t", 7)

    draws = dict(zip("ab", normal_chains()[0].T, strict=True))
    result = isopt.evidence(key, lambda x: -0.5 * (x["a"] ** 2 + x["b"] ** 2), draws, method=student_t)
    assert_right(result, LOG_2PI, stderr_below=0.01)
    assert set(result.proposal.loc) == {"a", "b"}
    assert result.num_evaluations == 1000 + 7 + 2**14
    assert [row.name for row in result.fit_report.stages] == ["shrinkage normal", "t"]


def test_grad_outside_jit_fits_as_a_plain_call_does(key):
    def log_z(precision):
        result = isopt.evidence(key, plane, normal_chains(), args=(0.0, 0.0, 0.0, precision), chains=True)
        return result.value, result

    slope, result = jax.grad(log_z, has_aux=True)(1.0)
    assert slope == pytest.approx(-1, rel=0.01)
    assert [row.name for row in result.fit_report.stages] == ["shrinkage normal"]


def test_a_huge_log_z_in_float32_has_an_honest_error():
    result = run(normal_chains(), shift=-1e5)
    assert_right(result, LOG_2PI - 1e5, stderr_below=0.02, sigmas=1)


@pytest.mark.parametrize(
    "change", [lambda x: x + 0.5, lambda x: 0.7 * x, lambda x: 1.5 * x, np.exp, lambda x: x + 20]
)
def test_draws_from_another_density_are_reported(change):
    result = flagged(change(normal_chains()), family="normal")
    assert result.status == Status.DRAWS_MISMATCH


def test_numerical_trouble_is_named():
    draws = normal_chains()
    assert flagged(draws, shift=np.nan).status == Status.NOT_FINITE
    assert flagged(draws, shift=-np.inf).status == Status.DRAWS_OUTSIDE
    assert flagged(normal_chains(correlation=0.99999), family="normal").status == Status.FEW_DRAWS
    draws[..., 1] = 1 - draws[..., 0]
    assert flagged(draws).status == Status.DEGENERATE_DRAWS


def test_bad_draws_are_refused_with_their_cause(key):
    x = normal_chains()[0]
    for draws, options, cause in [
        (x[:20], {}, "Too few draws"),
        (normal_chains(), {}, "chains=True"),
        ({"a": x, "b": np.ones(1000)}, {}, r"draws\['b'\] is constant"),
        ({"a": x, "b": x[:500]}, {}, "same axes"),
        (x, {"lower": [-np.inf, 0.0]}, r"draws\[\.\.\., 1\] runs .* outside the bounds"),
        (np.where(x > 2, np.nan, x), {}, "NaN"),
        (x, {"family": "flow"}, "family"),
        (x, {"method": "vegas"}, "method"),
        (x, {"family": "normal", "method": isopt.fitting.GreedyEM()}, "leave it out"),
    ]:
        with pytest.raises(ValueError, match=cause):
            isopt.evidence(key, plane, draws, **options)


def test_bounds_pytrees_and_derivatives_under_vmap(key):
    def log_density(x, rate):
        return jnp.log(x["p"]) + 4 * jnp.log1p(-x["p"]) + 2 * jnp.log(x["s"]) - rate * x["s"]

    def log_z(rate, draws):
        bounds = {"lower": 0.0, "upper": {"p": 1.0, "s": np.inf}}
        result = isopt.evidence(key, log_density, draws, args=(rate,), family="normal", **bounds)
        return result.value, result

    rng, rates = np.random.default_rng(0), np.array([1.0, 2.0, 1.0, 1.0])
    draws = {"p": rng.beta(2, 5, (4, 2000)), "s": rng.gamma(3, size=(4, 2000)) / rates[:, None]}
    draws["p"][2, 7], draws["s"][3] = 1.5, 1.0
    slopes, results = jax.jit(jax.vmap(jax.grad(log_z, has_aux=True)))(rates, draws)
    assert results.status.tolist() == [0, 0, Status.DRAWS_OUTSIDE, Status.DEGENERATE_DRAWS]
    assert_within(results.value[:2], np.log(2 / 30 / rates[:2] ** 3), results.stderr[:2])
    np.testing.assert_allclose(slopes[:2], -3 / rates[:2], rtol=0.01)


def known(log_z, stderr, status=0):
    exact = isopt.log_normalizer([0.0] * 4)
    return dataclasses.replace(
        exact, log_z=np.float32(log_z), log_z_stderr=np.float32(stderr), status=np.int32(status)
    )


def test_bayes_factors_and_model_probabilities():
    first, second = known(-1000, 0.03), known(-1001, 0.04)
    factor = isopt.log_bayes_factor(first, second)
    np.testing.assert_allclose([factor.value, factor.stderr], [1, 0.05], rtol=1e-5)

    result = isopt.model_probabilities({"b": first, "a": second}, prior={"a": 2, "b": 1})
    p = special.expit(1 - np.log(2))
    np.testing.assert_allclose([result.value["b"], result.value["a"]], [p, 1 - p], rtol=1e-5)
    np.testing.assert_allclose(result.stderr["a"], p * (1 - p) * 0.05, rtol=0.02)

    precise = [dataclasses.replace(known(0, 1e-5), log_z=np.float64(-1e6 - gap)) for gap in (0, 0.02)]
    assert_right(isopt.log_bayes_factor(*precise), 0.02)  # as from a file: float32 rounds the gap away

    with pytest.warns(ReliabilityWarning, match="barely overlap"):
        assert not isopt.log_bayes_factor(first, known(0, 1, Status.POOR_OVERLAP)).ok
    with pytest.raises(TypeError, match="log_z"):
        isopt.model_probabilities([first, 1.0])
    with pytest.raises(ValueError, match="negative"):
        isopt.model_probabilities([first, second], prior=[1, -1])
