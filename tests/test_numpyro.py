import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special, stats
from support import assert_right

import isopt
from isopt.interop import from_numpyro

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions
control_flow = pytest.importorskip("numpyro.contrib.control_flow")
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
        (lambda: numpyro.sample("x", dist.Delta(1.0).expand([2])), "'x' is a Delta"),
        (lambda: numpyro.sample("x", dist.ProjectedNormal(jnp.ones(2))), "ProjectedNormalReparam"),
        (lambda: numpyro.sample("y", dist.Poisson(1.0), obs=1, obs_mask=np.False_), "obs_mask makes"),
        (
            lambda: numpyro.sample("x", dist.Normal(numpyro.param("w", jax.random.normal))),
            r"param gives \['w'",
        ),
        (lambda: numpyro.sample("x", dist.Normal(jax.random.normal(numpyro.prng_key()))), "prng_key"),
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


def scaled():
    with numpyro.handlers.scale(scale=0.5):
        numpyro.sample("x", dist.Exponential(1.0))


def scaled_in_a_scan():
    def step(upper, _):
        with numpyro.handlers.scale(scale=2.0):
            return numpyro.sample("x", dist.Uniform(upper / 2, upper)), None

    control_flow.scan(step, 1.0, None, length=2)


def in_a_branch():
    def branch(rate):
        return lambda _: numpyro.sample("x", dist.Exponential(rate))

    with numpyro.handlers.scale(scale=0.5):
        control_flow.cond(jnp.array(False), branch(1.0), branch(4.0), None)


def imputed():
    with numpyro.plate("rows", 2):
        seen = np.array([True, False])
        y = numpyro.sample("y", dist.Exponential(2.0), obs=np.array([0.5, np.nan]), obs_mask=seen)
    numpyro.factor("total", -y.sum())


@numpyro.handlers.reparam(config={"angle": numpyro.infer.reparam.CircularReparam()})
def circular():
    numpyro.factor("pull", jnp.cos(numpyro.sample("angle", dist.VonMises(3.0, 2.0)) - 3))


def with_an_unused_initialiser():
    numpyro.param("unused", lambda key: jax.random.normal(key))
    numpyro.sample("x", dist.Normal(numpyro.param("loc", lambda key: jnp.ones(()))))


def log_z_by_quadrature(m):
    flat, unravel = ravel_pytree(m.init)
    axis = np.linspace(-16, 16, 161)
    grid = np.stack(np.meshgrid(*[axis] * flat.size), -1).reshape(-1, flat.size)
    log_densities = jax.jit(jax.vmap(lambda z: m.log_density(unravel(z))))(grid)
    return special.logsumexp(log_densities) + flat.size * math.log(axis[1] - axis[0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("model", "z"),
    [
        (scaled, 2),
        (scaled_in_a_scan, 8 * math.log(2)),
        (in_a_branch, 1),
        (imputed, 2 * math.exp(-1.5) * 2 / 3),
        (circular, special.i0(3) / special.i0(2)),
        (with_an_unused_initialiser, 1),
    ],
)
def test_idioms_have_the_right_normaliser(model, z):
    np.testing.assert_allclose(log_z_by_quadrature(from_numpyro(model)), math.log(z), atol=1e-3)


def test_unconstrain_wraps_angles_and_redraws_placeholders():
    m = from_numpyro(circular)
    point = m.unconstrain({"angle_unwrapped": 1 + 4 * math.pi})
    np.testing.assert_allclose(m.constrain(point)["angle"], 1, atol=1e-5)
    points = from_numpyro(imputed).unconstrain({"y_unobserved": np.full((400, 2), 1e6)})["y_unobserved"]
    np.testing.assert_allclose(points[:, 1], math.log(1e6), rtol=1e-6)
    assert stats.kstest(points[:, 0], "norm").pvalue > 1e-3


def test_a_dependent_support_in_a_scan_is_mapped_step_by_step():
    m = from_numpyro(scaled_in_a_scan)
    np.testing.assert_allclose(m.constrain(m.init)["x"], [0.75, 0.75**2], rtol=1e-6)
    np.testing.assert_allclose(m.unconstrain({"x": [0.75, 0.75**2]})["x"], 0, atol=1e-5)


def test_data_may_come_from_pandas_but_not_behind_a_mask():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"x": [1.0, 2.0], "y": [0.5, -1.0], "name": ["a", "b"]})

    def line(x, y):
        numpyro.sample("y", dist.Normal(x * numpyro.sample("slope", dist.Normal())), obs=y)

    for m in (
        from_numpyro(line, frame["x"], y=frame["y"]),
        from_numpyro(lambda table: line(table["x"], table.y), frame),
        from_numpyro(lambda table: line(table.x.values, table.y.to_numpy()), frame),
    ):
        truth = stats.norm.logpdf([1, -0.5, -3]).sum()
        np.testing.assert_allclose(jax.jit(m.log_density.__call__)({"slope": 1.0}), truth, rtol=1e-6)
    with pytest.raises(ValueError, match="masked array"):
        from_numpyro(line, np.ones(2), np.ma.masked_invalid([1, np.nan]))


def observing(family):
    return lambda y: numpyro.sample("y", family(numpyro.sample("loc", dist.Normal())), obs=y)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (observing(dist.LogNormal), np.array([1.0, -0.2]), "data of 'y' lie outside"),
        (observing(dist.Normal), jnp.array([1.0, np.nan]), "data of 'y' hold NaN"),
        (lambda x: numpyro.sample("x", dist.Uniform(x, x)), 5.0, "support of 'x' is empty"),
    ],
)
def test_a_site_that_leaves_no_density_is_named(model, data, message):
    with pytest.warns(UserWarning, match=message):
        from_numpyro(model, data)


def test_data_that_float32_cannot_hold_are_named(key):
    m = from_numpyro(observing(lambda loc: dist.Normal(2459000.5 + loc)), 2459000.6 + np.array([0, 0.01]))
    with pytest.warns(isopt.ReliabilityWarning, match="float64"):
        isopt.sample(key, m.log_density, isopt.proposals.normal(m.init), 8)


@pytest.mark.filterwarnings("error")
def test_a_support_that_moves_with_the_point_is_no_fault():
    m = from_numpyro(observing(lambda loc: dist.Uniform(loc - 1, loc + 1)), 3.0)
    np.testing.assert_allclose(m.log_density({"loc": 3.0}), stats.norm.logpdf(3) - math.log(2), rtol=1e-6)
