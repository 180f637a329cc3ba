"""One contract for every proposal, and the closed forms of the simple ones."""

import dataclasses
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import isopt
from isopt import proposals
from isopt._core.box import Box
from isopt.fitting._flows import with_tails
from isopt.proposals._bounded import bounded

LOC, COV = np.array([0.5, -0.3]), np.array([[1.0, 0.6], [0.6, 0.8]])


class Logistic(NamedTuple):
    """A user's own proposal, with the bare minimum."""

    loc: jax.Array

    def sample(self, key, num_samples):
        return self.loc + jax.random.logistic(key, (num_samples, 2))

    def log_prob(self, x):
        return jax.scipy.stats.logistic.logpdf(x - self.loc).sum(-1)


def shaken(proposal, size=0.08):
    rng, mask = np.random.default_rng(0), proposals.trainable(proposal)
    return jax.tree.map(
        lambda leaf, free: leaf + free * size * rng.normal(size=leaf.shape).astype(leaf.dtype), proposal, mask
    )


def in_box():
    inner = proposals.normal(LOC, 0.6)
    return bounded(inner, Box.of(inner.layout, [-1.0, -np.inf], [3.0, 2.0]))


FAMILIES = {
    "normal": lambda: proposals.normal(LOC, [0.7, 1.3]),
    "full normal": lambda: proposals.normal(LOC, cov=COV),
    "student": lambda: proposals.student_t(3, LOC, 0.7),
    "full student": lambda: proposals.student_t(4.5, LOC, scale_matrix=COV),
    "uniform": lambda: proposals.uniform([-1.0, -3.0], 2.0),
    "flow": lambda: shaken(proposals.flow(LOC, cov=COV)),
    "flow with safe tails": lambda: dataclasses.replace(
        with_tails(shaken(proposals.flow(LOC)), 0.42), active=jnp.ones(())
    ),
    "bounded": in_box,
    "vegas": lambda: shaken(proposals.vegas([-1.0, -3.0], [3.0, 2.0])),
    "classic vegas": lambda: shaken(proposals.vegas(-1.0, [2.0, 2.0], num_bins=3, smooth=False)),
    "piecewise": lambda: proposals.piecewise(
        [[-1, -3], [0, -3], [0, 1]], [[0, 2], [3, 1], [2, 2]], [1, 2, 3]
    ),
    "mixture": lambda: proposals.mixture(
        [proposals.normal(LOC), proposals.normal(-3 * LOC, 0.5), proposals.student_t(5, LOC)], [0.5, 0.3, 0.2]
    ),
    "mixture with a user's own": lambda: proposals.mixture(
        [Logistic(jnp.asarray(LOC)), proposals.normal(-LOC)]
    ),
}


@pytest.fixture(params=FAMILIES, scope="module")
def proposal(request):
    return FAMILIES[request.param]()


def test_density_integrates_to_one_and_draws_follow_it(proposal, key):
    # Midpoints over the whole plane, through x = tan(t), in blocks whose edges are those of the bounds.
    edges = np.array([-np.inf, -3, -1, 0, 1, 2, 3, np.inf])
    angles = np.linspace(np.arctan(edges[:-1]), np.arctan(edges[1:]), 81).T
    nodes = np.tan((angles[:, 1:] + angles[:, :-1]) / 2).ravel()
    widths = np.diff(angles).ravel() * (1 + nodes**2)
    grid = np.stack(np.meshgrid(nodes, nodes, indexing="ij"), -1)
    masses = np.exp(proposal.log_prob(grid)) * np.outer(widths, widths)
    masses = masses.reshape(7, 80, 7, 80).sum((1, 3))
    assert masses.sum() == pytest.approx(1, abs=1e-3)

    count = 200_000
    shares = np.histogram2d(*np.asarray(proposal.sample(key, count)).T, [edges, edges])[0] / count
    assert np.all(np.abs(shares - masses) <= 4.5 * np.sqrt(masses / count) + 1e-4)


def test_works_under_jit_vmap_and_grad(proposal, key):
    def loss(proposal, key):
        return proposal.log_prob(jax.lax.stop_gradient(proposal.sample(key, 8))).sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss), (None, 0)))(
        proposal, jax.random.split(key, 2)
    )
    chex.assert_tree_all_finite((values, slopes))
    assert values[0] != values[1] or not any(jax.tree.leaves(proposals.trainable(proposal)))
    for slope, free in zip(
        jax.tree.leaves(slopes), jax.tree.leaves(proposals.trainable(proposal)), strict=True
    ):
        assert free or not np.any(slope)
    moved = optax.apply_updates(proposal, jax.tree.map(lambda slope: -1e-3 * slope[0], slopes))
    chex.assert_trees_all_equal_shapes_and_dtypes(moved, proposal)


def test_unit_map_returns_the_density_of_its_point(proposal):
    if proposal.unit_dim is None:
        with pytest.raises(TypeError, match="no map"):
            proposal.from_unit([0.5, 0.5])
        return
    points, log_q = proposal.from_unit(np.random.default_rng(0).uniform(size=(1000, proposal.unit_dim)))
    np.testing.assert_allclose(log_q, proposal.log_prob(points), atol=2e-3)


def test_densities_match_scipy():
    x = np.random.default_rng(0).normal(size=(1000, 2))
    expected = stats.multivariate_normal(LOC, COV).logpdf(x)
    np.testing.assert_allclose(FAMILIES["full normal"]().log_prob(x), expected, rtol=1e-4)
    expected = stats.multivariate_t(LOC, COV, df=4.5).logpdf(x)
    np.testing.assert_allclose(FAMILIES["full student"]().log_prob(x), expected, rtol=1e-4)
    np.testing.assert_allclose(FAMILIES["full normal"]().cov, COV, rtol=1e-5)


@pytest.mark.parametrize("df", [0.5, 3, 200])
def test_student_radius_is_the_exact_chi_square_quantile(x64, df):
    u = np.array([1e-6, 0.01, 0.4, 0.9, 1 - 1e-6])
    points, _ = proposals.student_t(df, 0.0).from_unit(np.stack([u, 0 * u + stats.norm.cdf(1)], 1))
    np.testing.assert_allclose(points, np.sqrt(df / stats.chi2.ppf(u, df)), rtol=1e-8)


def test_pytree_points(key):
    proposal = proposals.normal({"a": 1.0, "b": np.zeros((2, 3))}, {"a": 0.1, "b": 2.0})
    points = proposal.sample(jax.random.PRNGKey(0), 6)
    expected = stats.norm.logpdf(points["a"], 1, 0.1) + stats.norm.logpdf(points["b"], 0, 2).sum((1, 2))
    np.testing.assert_allclose(proposal.log_prob(points), expected, rtol=1e-4)


def test_a_mixture_asks_one_component_for_its_unit_dim():
    class Sized(Logistic):
        @property
        def unit_dim(self):
            return self.loc.size

        def from_unit(self, u):
            x = self.loc + jax.scipy.special.logit(u)
            return x, self.log_prob(x)

    mixture = proposals.mixture([Sized(jnp.zeros(2)), Sized(jnp.ones(2))])
    np.testing.assert_allclose(mixture.from_unit([0.9, 0.5, 0.5])[0], [1, 1])


def test_pooled_draws_have_unit_weights_under_their_mixture(key):
    def log_density(x):
        return jnp.logaddexp(jnp.log(0.9) - 0.5 * x**2, jnp.log(0.1) - 0.5 * (x - 5) ** 2) - 0.5 * np.log(
            2 * np.pi
        )

    mixture = proposals.mixture([proposals.normal(0.0), proposals.normal(5.0)], [900, 100])
    np.testing.assert_allclose(isopt.sample(key, log_density, mixture, 1000).log_weights, 0, atol=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: proposals.normal(0.0, -1.0), "scale must be positive"),
        (lambda: proposals.normal([0.0, np.nan]), "loc must be finite"),
        (lambda: proposals.normal(LOC, np.ones(3)), "scale must broadcast"),
        (lambda: proposals.normal(LOC, cov=np.eye(3)), r"shape \(2, 2\)"),
        (lambda: proposals.normal(LOC, cov=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: proposals.normal(LOC, cov=[[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: proposals.normal(LOC).log_prob(np.zeros((4, 3))), "must be like"),
        (lambda: proposals.student_t(0, LOC), "df must be"),
        (lambda: proposals.uniform(1.0, 0.0), "lower must be below upper"),
        (lambda: proposals.uniform(0.0, np.inf), "upper must be finite"),
        (lambda: proposals.mixture([]), "at least one"),
        (lambda: proposals.mixture([proposals.normal(LOC), proposals.normal(0.0)]), r"components\[1\]"),
        (lambda: proposals.mixture([proposals.normal(LOC)] * 2, [1, -1]), "not negative"),
        (lambda: proposals.mixture([object()]), "sample"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
