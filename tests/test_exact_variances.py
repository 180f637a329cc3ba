"""Quadrature against closed forms and enumeration, and the six schemes against both."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_right, assert_within

import isopt
from isopt import Status, theory
from isopt.proposals import normal, uniform

SCHEMES = ("N1", "N2", "N3", "R1", "R2", "R3")


class Steps(NamedTuple):
    """A density that is constant on each unit cell from 0."""

    heights: jax.Array

    def sample(self, key, num_samples):
        edges = jnp.append(0, jnp.cumsum(self.heights))
        return jnp.interp(jax.random.uniform(key, (num_samples,)), edges, jnp.arange(edges.size))

    def log_prob(self, x):
        return jnp.log(on_cells(x, self.heights))


def on_cells(x, heights):
    return heights[jnp.clip(x.astype(int), 0, len(heights) - 1)]


def log_steps(x, heights):
    return jnp.log(on_cells(x, heights))


def one(x, *args):
    return 1.0


def enumerated(scheme, q, u):
    """N × variance, from every order of sources that the scheme can pick."""
    size = len(q)
    picks = (
        itertools.permutations(range(size))
        if scheme[0] == "N"
        else itertools.product(range(size), repeat=size)
    )
    means, variances = [], []
    for pick in map(list, picks):
        remaining = np.array([q[pick[n:]].mean(0) for n in range(size)])
        below = {"1": q[pick], "2": remaining if scheme == "N2" else q[pick].mean(0), "3": q.mean(0)}[
            scheme[1]
        ]
        first, second = ((q[pick] * (u / below) ** power).sum(1) for power in (1, 2))
        means.append(first.mean())
        variances.append((second - first**2).sum() / size**2)
    return size * (np.mean(variances) + np.var(means))


def random_case(rng, size):
    return rng.dirichlet(np.full(4, 0.7), size) * 0.8 + 0.05, rng.dirichlet(np.ones(4))


def exact(q, u):
    return theory.mis_variance(
        log_steps, [Steps(row) for row in q], one, args=(u,), lower=0, upper=4, breaks=[1, 2, 3], num_nodes=32
    )


def test_scheme_formulas_match_enumeration_and_are_ordered():
    rng = np.random.default_rng(0)
    for _ in range(30):
        q, u = random_case(rng, 3)
        found = exact(q, u)
        assert_right(found, {scheme: enumerated(scheme, q, u) for scheme in SCHEMES}, stderr_below=1e-3)
        v = found.value
        assert v["R1"] == v["N1"] >= v["N2"] >= v["R3"] >= v["N3"] and v["R1"] >= v["R2"]


def sweeps(key, scheme, q, u, count):
    proposals = [Steps(row) for row in q]
    draws = isopt.mis.sample(
        key, log_steps, proposals, count * len(q), args=(u,), lower=0, upper=q.shape[1], scheme=scheme
    )
    return np.exp(np.asarray(draws.log_weights, float)), np.asarray(draws.sources)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_empirical_variances_match(key, scheme):
    size, count = {"N1": 2, "R1": 2, "N2": 3, "R2": 3, "N3": 5, "R3": 5}[scheme], 20_000
    q, u = random_case(np.random.default_rng(1), size)
    weights, sources = sweeps(key, scheme, q, u, count)
    if scheme in ("N1", "N3"):  # any one draw from each proposal makes a sweep
        weights = weights[np.argsort(sources, kind="stable")].reshape(size, count).T
    estimates = weights.reshape(count, size).mean(1)
    squares = size * (estimates - 1) ** 2
    errors = estimates.std() / count**0.5, squares.std() / count**0.5
    assert_within((estimates.mean(), squares.mean()), (1, enumerated(scheme, q, u)), errors)


def test_n2_is_biased_in_a_fixed_order(key):
    b, u = 0.2, np.array([0.9, 0.1])
    weights, sources = sweeps(key, "N2", np.array([[b, 1 - b], [1 - b, b]]), u, 20_000)
    estimates = weights.reshape(-1, 2).mean(1)
    fixed = estimates[sources[::2] == 0]
    assert_within(fixed.mean(), b * u[0] + (1 - b) * u[1] + 0.5, fixed.std() / fixed.size**0.5)
    assert_within(estimates.mean(), 1, estimates.std() / estimates.size**0.5)


def standard_normal(x):
    return -0.5 * jnp.sum(x**2) + 30


def test_snis_and_its_floor_and_an_infinite_variance():
    for h in (0.8, 1.5, 5.0):
        found = theory.variance(standard_normal, normal(0.0, h))
        assert_right(found, h / (2 - 1 / h**2) ** 1.5, stderr_below=1e-3)
        np.testing.assert_allclose(found.details["least_variance"], 2 / np.pi, rtol=1e-4)
    for h in (0.5, 0.705):
        with pytest.warns(isopt.ReliabilityWarning, match="infinite"):
            assert theory.variance(standard_normal, normal(0.0, h)).status == Status.UNRESOLVED


def test_normalizer_in_two_dimensions(x64):
    h = np.array([1.2, 3.0])
    found = theory.variance(standard_normal, normal([0.0, 0.0], h), estimator="normalizer")
    assert_right(found, np.prod(h / np.sqrt(2 - 1 / h**2)) - 1, stderr_below=1e-6)


def test_standard_estimate_under_noise_and_an_uncovered_target():
    model = isopt.noisy.bernoulli(lambda x: jnp.log(2 * x), np.log(4))  # m² + s² = 8x

    def run(top):
        options = {"estimator": "standard", "log_variance": model.log_variance, "lower": 0, "upper": 1}
        return theory.variance(model.log_mean, uniform(0.0, top), **options)

    found = run(2.0)
    assert_right(found, 4 - 4 / 9, stderr_below=1e-4)
    np.testing.assert_allclose(found.details["least_variance"], 8 * 0.4**2 - 4 / 9, rtol=1e-4)
    with pytest.warns(isopt.ReliabilityWarning):
        assert run(0.5).status == Status.UNCOVERED


def test_limits_are_refused():
    with pytest.raises(ValueError, match="at most 3"):
        theory.variance(standard_normal, normal(np.zeros(4)))
    with pytest.raises(ValueError, match="too costly"):
        theory.mis_variance(standard_normal, [normal(0.0)] * 16)
    with pytest.raises(ValueError, match="grid would have"):
        theory.variance(standard_normal, normal(np.zeros(3)), num_nodes=10**4)


def test_a_noisy_target_keeps_its_noise(key):
    # With p = exp(−x²/2) seen as 0 or 1, ∫(m² + s²)/q = ∫p/q.
    model, proposal = isopt.noisy.bernoulli(lambda x: -0.5 * x**2, 0.0), isopt.proposals.normal(0.0, 1.5)
    truth = 1.5 / np.sqrt(1 - 1 / 1.5**2) - 1
    for target in (model, model.optimum()):
        assert isopt.theory.variance(target, proposal, estimator="normalizer").value == pytest.approx(
            truth, 1e-3
        )
    pooled = isopt.theory.mis_variance(model.optimum(), [proposal], lambda x: 1.0, schemes=["N3"])
    assert pooled.value["N3"] == pytest.approx(truth, 1e-3)
    rough = isopt.optimal.pilot(key, model.optimum(), proposal=proposal, num_samples=1024)
    assert abs(rough.log_z - np.log(2 * np.pi) / 2) < 4.5 * rough.log_z_stderr
    with pytest.raises(ValueError, match="no target itself"):
        isopt.theory.variance(isopt.optimal.standard(model.optimum()), proposal)
