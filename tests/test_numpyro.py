import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from support import assert_right

import isopt
from isopt.interop import from_numpyro

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions
COUNTS, TALLIES = np.array([3, 1, 4]), np.array([5, 2, 1])


def conjugate(size, counts, *, tallies):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
    numpyro.deterministic("twice", 2 * rate)
    with numpyro.plate("data", size):
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)
    numpyro.factor("tallies", (tallies * jnp.log(shares)).sum())


def exact(counts, tallies):
    shape, alpha = 2 + counts.sum(), 1 + tallies
    poisson = special.gammaln(shape) - shape * math.log(4) - special.gammaln(counts + 1).sum()
    dirichlet = math.log(2) + special.gammaln(alpha).sum() - special.gammaln(alpha.sum())
    return {"rate": shape / 4, "shares": alpha / alpha.sum(), "twice": shape / 2}, poisson + dirichlet


def test_named_constrained_results_and_log_z_then_new_data_compile_nothing(key):
    traces = []

    def model(*args, **kwargs):
        conjugate(*args, **kwargs)

    m = from_numpyro(model, 3, COUNTS, tallies=TALLIES)
    result = isopt.estimate(key, m.log_density, m.constrain, init=m.init, tol=5e-3)
    means, log_z = exact(COUNTS, TALLIES)
    assert_right(result, means, log_z=log_z, stderr_below=0.02)

    other = from_numpyro(model, 3, COUNTS + 1, tallies=TALLIES + 1)
    listener = lambda event, duration, **_: traces.append(event)  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        result = isopt.estimate(key, other.log_density, other.constrain, init=other.init, tol=5e-3)
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    means, log_z = exact(COUNTS + 1, TALLIES + 1)
    assert_right(result, means, log_z=log_z, stderr_below=0.02)
    assert not [event for event in traces if "compile_duration" in event]


def test_unconstrain_inverts_constrain_with_a_dependent_support():
    def model():
        upper = numpyro.sample("upper", dist.Exponential(1.0))
        numpyro.deterministic("extra", numpyro.sample("inner", dist.Uniform(0.0, upper)))

    m = from_numpyro(model)
    upper, share = np.array([[1.0, 2.0, 5.0], [0.5, 3.0, 4.0]]), np.array([0.1, 0.5, 0.8])
    points = m.unconstrain({"upper": upper, "inner": share * upper, "extra": upper})
    np.testing.assert_allclose(points["upper"], np.log(upper), atol=1e-5)
    np.testing.assert_allclose(points["inner"], np.tile(special.logit(share), (2, 1)), atol=1e-5)
    with pytest.raises(ValueError, match=r"\['inner'\] are missing"):
        m.unconstrain({"upper": upper})
    with pytest.raises(ValueError, match="same leading axes"):
        m.unconstrain({"upper": upper, "inner": share})


def test_data_may_be_traced_or_read_by_python():
    def grouped(groups, y):
        means = numpyro.sample("means", dist.Normal().expand([len(np.unique(groups))]))
        numpyro.sample("y", dist.Normal(means[groups]), obs=y)

    def at_zero(y):
        m = from_numpyro(grouped, np.array([0, 1, 1]), y=y)
        return m.log_density(m.init)

    y = np.array([0.5, -1.0, 2.0])
    value, slope = jax.jit(jax.value_and_grad(at_zero))(y)
    np.testing.assert_allclose(value, stats.norm.logpdf([0, 0, *y]).sum(), rtol=1e-6)
    np.testing.assert_allclose(slope, -y, rtol=1e-6)


def subsampled():
    with numpyro.plate("rows", 100, subsample_size=10):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: numpyro.sample("coin", dist.Bernoulli(0.5)), "'coin' is discrete"),
        (lambda: numpyro.sample("count", dist.Poisson(2.0).expand([3]).to_event(1)), "'count' is discrete"),
        (lambda: numpyro.sample("y", dist.Normal(), obs=1.0), "no latent site"),
        (subsampled, "'rows' subsamples"),
    ],
)
def test_unsupported_models_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        from_numpyro(model)


@pytest.mark.parametrize(
    "prior",
    [
        dist.ImproperUniform(dist.constraints.positive, (), ()),
        dist.Normal().mask(False),
        dist.Normal().mask(np.array([True, False])),
    ],
)
def test_improper_priors_warn(prior):
    def model():
        with numpyro.plate("groups", 2):
            numpyro.sample("flat", prior)

    with pytest.warns(UserWarning, match=r"\['flat'\] are improper"):
        assert from_numpyro(model).init["flat"].shape == (2,)
