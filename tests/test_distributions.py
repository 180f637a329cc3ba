import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import assert_right

import isopt
from isopt.interop import from_distribution

dist = pytest.importorskip("numpyro.distributions")
distrax = pytest.importorskip("distrax")
flowjax = pytest.importorskip("flowjax.distributions")
paramax = pytest.importorskip("paramax")

MEAN, SD = np.array([1.0, -0.5]), np.array([0.5, 1.0])
WIDE = np.array([[2.0, 0.0], [0.5, 2.0]], np.float32)


def log_density(x):
    return -0.5 * (((x - MEAN) / SD) ** 2).sum()


@pytest.mark.parametrize(
    ("make", "has_map"),
    [
        (lambda: dist.MultivariateNormal(np.zeros(2), scale_tril=WIDE), True),
        (lambda: dist.Laplace(np.zeros(2), 1.5), False),  # its log_prob is for each coordinate
        (lambda: distrax.MultivariateNormalTri(jnp.zeros(2), jnp.asarray(WIDE)), True),
        (lambda: distrax.Laplace(jnp.zeros(2), 1.5), False),
        (lambda: flowjax.Normal(jnp.zeros(2), 2.0), True),
        (lambda: flowjax.Laplace(jnp.zeros(2), 1.5), False),
    ],
)
def test_a_distribution_serves_as_a_proposal(key, make, has_map):
    proposal = make()
    assert (from_distribution(proposal).unit_dim == 2) == has_map
    result = isopt.sample(key, log_density, proposal, 20_000).expect()
    assert_right(result, MEAN, log_z=math.log(2 * math.pi * SD.prod()), stderr_below=0.02)


@pytest.mark.parametrize(
    ("make", "truth"),
    [
        (lambda: dist.Exponential(2.0), stats.expon(scale=0.5).logpdf),
        (lambda: dist.LogNormal(0.0, 1.0).expand([1]), stats.lognorm(1).logpdf),
        (lambda: distrax.Gamma(2.0, 1.0), stats.gamma(2).logpdf),
        (
            lambda: dist.MixtureGeneral(
                dist.Categorical(np.array([0.5, 0.5])),
                [dist.Uniform(0.0, 1.0), dist.Uniform(0.0, 4.0)],
                support=dist.constraints.positive,
            ),
            lambda x: np.logaddexp(stats.uniform.logpdf(x), stats.uniform(0, 4).logpdf(x)) - math.log(2),
        ),
    ],
)
def test_the_density_is_zero_outside_the_support_also_through_jit(make, truth):
    proposal, x = from_distribution(make()), np.array([-1.0, 0.5, 3.0])
    points = x.reshape(3, *proposal.layout.shapes[0])
    np.testing.assert_allclose(proposal.log_prob(points), truth(x), rtol=1e-5, atol=1e-6)


def test_a_discrete_distribution_draws_integers(key):
    table = jnp.log(jnp.array([1.0, 2.0, 5.0]))
    draws = isopt.sample(key, lambda i: table[i], from_distribution(dist.Categorical(np.ones(3) / 3)), 20_000)
    assert_right(draws.expect(), 12 / 8, log_z=math.log(8), stderr_below=0.01)


@pytest.mark.parametrize("family", [dist.Normal, distrax.MultivariateNormalDiag])
def test_a_built_distribution_adapts(key, family):
    start = from_distribution(
        lambda p: family(p["loc"], jnp.exp(p["log_sd"])), {"loc": [0, 0], "log_sd": [1, 1]}
    )
    adapted = isopt.adapt(key, log_density, start, num_steps=400).proposal
    np.testing.assert_allclose(adapted.params["loc"], MEAN, atol=0.02)
    np.testing.assert_allclose(np.exp(adapted.params["log_sd"]), SD, atol=0.02)
    assert type(adapted.distribution) is family


def test_a_flow_adapts_and_keeps_what_is_not_trainable(key):
    bijections = pytest.importorskip("flowjax.bijections")
    base = paramax.non_trainable(flowjax.Normal(jnp.zeros(2), 3.0))
    start = from_distribution(flowjax.Transformed(base, bijections.Affine(jnp.zeros(2), jnp.ones(2))))
    flow = paramax.unwrap(isopt.adapt(key, log_density, start, num_steps=400).proposal.distribution)
    np.testing.assert_allclose(flow.base_dist.scale, 3.0, rtol=1e-6)
    np.testing.assert_allclose(flow.bijection.loc, MEAN, atol=0.02)
    np.testing.assert_allclose(3 * flow.bijection.scale, SD, atol=0.02)


def test_distributions_of_one_family_mix():
    parts = [
        dist.Uniform(0.0, 1.0),
        dist.Uniform(0.0, 4.0),
        distrax.Normal(0.0, 1.0),
        distrax.Normal(1.0, 1.0),
    ]
    truths = [stats.uniform(0, 1), stats.uniform(0, 4), stats.norm(0), stats.norm(1)]
    x = np.array([-1.0, 0.5, 3.0])
    density = np.exp(isopt.proposals.mixture(parts).log_prob(x))
    np.testing.assert_allclose(density, np.mean([truth.pdf(x) for truth in truths], 0), rtol=1e-5)


def test_bad_distributions_are_refused(key, tmp_path):
    with pytest.raises(ValueError, match=r"from_distribution\(build, params\)"):
        isopt.adapt(key, log_density, dist.Normal(np.zeros(2)))
    with pytest.raises(TypeError, match="another library's distribution"):
        isopt.save(tmp_path / "file", dist.Normal())
    with pytest.raises(TypeError, match="NumPyro, Distrax or FlowJAX"):
        from_distribution(stats.norm())
    with pytest.raises(TypeError, match="NumPyro, Distrax or FlowJAX"):
        from_distribution(lambda params: params, 1.0)
    with pytest.raises(TypeError, match="give a function"):
        from_distribution(dist.Normal(), 1.0)
    with pytest.raises(ValueError, match="have no density"):
        from_distribution(
            distrax.Transformed(distrax.Normal(jnp.zeros(1), 1.0), distrax.Shift(jnp.arange(3.0)))
        )
    with pytest.raises(ValueError, match="conditional"):
        flows = pytest.importorskip("flowjax.flows")
        jax.eval_shape(
            lambda key: from_distribution(
                flows.coupling_flow(key, base_dist=flowjax.StandardNormal((2,)), cond_dim=1, flow_layers=1)
            ),
            jax.random.key(0),
        )
