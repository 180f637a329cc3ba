"""Targets meant to defeat `estimate`. Every truth is a closed form, or quadrature in NumPy.

`TARGETS[name]()` builds one in the active precision. All are called alike, from `init=zeros`.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

TARGETS = {}
LOG_2PI = math.log(2 * math.pi)


@dataclasses.dataclass
class Target:
    dim: int
    log_density: Callable
    f: Callable | None
    mean: np.ndarray  # NaN if it does not exist
    log_z: float
    mean_se: float = 0.0
    log_z_se: float = 0.0


def target(build):
    TARGETS[build.__name__] = build
    return build


def normal(x, loc=0.0, log_scale=0.0):
    return -0.5 * (((x - loc) * jnp.exp(-log_scale)) ** 2 + LOG_2PI) - log_scale


def log_half_cauchy(u, scale, xp=jnp):
    """The density of u, where exp(u) is half-Cauchy."""
    return math.log(2 / math.pi) - xp.logaddexp(u - math.log(scale), math.log(scale) - u)


def on_grid(log_density, values, cell):
    """The means of `values`, and log Z, from a density on a regular grid."""
    weights = special.softmax(log_density)
    return np.array([(weights * value).sum() for value in values]), special.logsumexp(log_density) + math.log(
        cell
    )


def _centred_groups(y, sigma, prior_scale):
    """θ ~ N(μ, τ) and y ~ N(θ, σ), over (θ, μ, log τ). Given μ and τ, θ integrates out."""
    mu, u = np.meshgrid(np.arange(-30, 40, 0.02), np.arange(-22, 7, 0.05))
    grid = stats.norm.logpdf(mu, 0, prior_scale) + log_half_cauchy(u, prior_scale, np)
    for value, error in zip(y, sigma, strict=True):
        variance = error**2 + np.exp(2 * u[:, :1])
        grid -= 0.5 * ((value - mu) ** 2 / variance + np.log(variance) + LOG_2PI)
    first = mu + (y[0] - mu) * special.expit(2 * (u - math.log(sigma[0])))

    def log_density(x):
        theta, mu, u = x[:-2], x[-2], x[-1]
        prior = normal(mu, 0, math.log(prior_scale)) + log_half_cauchy(u, prior_scale)
        return prior + normal(theta, mu, u).sum() + normal(y, theta, np.log(sigma)).sum()

    truths = on_grid(grid, [first, mu, np.exp(u)], 0.02 * 0.05)
    return Target(len(y) + 2, log_density, lambda x: jnp.stack([x[0], x[-2], jnp.exp(x[-1])]), *truths)


@target
def centred_eight_schools():
    return _centred_groups(
        np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18]), 5
    )


@target
def hundred_groups():
    rng = np.random.default_rng(0)
    sigma = rng.uniform(0.5, 2, 100)
    return _centred_groups(rng.normal(3, np.hypot(2, sigma)), sigma, 5)


@target
def horseshoe():
    """Regression with an orthonormal design, so that given τ each coefficient is a 1-d integral."""
    rng = np.random.default_rng(1)
    design = np.linalg.qr(rng.normal(size=(40, 5)))[0]
    y = design @ np.array([6.0, 0, 0, -3, 0]) + rng.normal(size=40)
    fitted = design.T @ y
    u, v = np.arange(-20, 12, 0.05), np.arange(-25, 25, 0.05)[:, None, None]
    scale = np.exp(u + v)
    terms = (
        np.exp(stats.norm.logpdf(fitted[:, None], 0, np.hypot(1, scale)) + log_half_cauchy(v, 1, np)) * 0.05
    )
    means = fitted[:, None] * (terms * scale**2 / (1 + scale**2)).sum(0) / terms.sum(0)
    rest = -0.5 * (y @ y - fitted @ fitted + 35 * LOG_2PI)
    grid = rest + np.log(terms.sum(0)).sum(0) + log_half_cauchy(u, 1, np)

    def coefficients(x):
        return x[:5] * jnp.exp(x[5:10] + x[10])

    def log_density(x):
        return (
            normal(x[:5]).sum() + log_half_cauchy(x[5:], 1).sum() + normal(y, design @ coefficients(x)).sum()
        )

    return Target(11, log_density, coefficients, *on_grid(grid, means, 0.05))


@target
def ode():
    """Logistic growth, solved by Runge-Kutta steps. The truth uses the exact solution."""
    times = np.arange(1, 41) * 0.25

    def exact(log_rate, log_capacity):
        return np.exp(log_capacity) / (
            1 + (10 * np.exp(log_capacity) - 1) * np.exp(-np.exp(log_rate) * times)
        )

    y = exact(-0.6, 1.5) + 0.5 * np.random.default_rng(2).normal(size=40)
    a, b = np.meshgrid(np.arange(-2, 1, 0.005), np.arange(-1, 8, 0.01))
    grid = stats.norm.logpdf(y, exact(a[..., None], b[..., None]), 0.5).sum(-1) - (a**2 + b**2) / 2 - LOG_2PI

    def log_density(x):
        def slope(size):
            return jnp.exp(x[0]) * size * (1 - size * jnp.exp(-x[1]))

        def step(size, _):
            k1 = slope(size)
            k2 = slope(size + k1 / 8)
            k3 = slope(size + k2 / 8)
            size += (k1 + 2 * k2 + 2 * k3 + slope(size + k3 / 4)) / 24
            return size, size

        return (
            normal(x).sum()
            + normal(y, jax.lax.scan(step, jnp.asarray(0.1), length=40)[1], math.log(0.5)).sum()
        )

    return Target(2, log_density, None, *on_grid(grid, [a, b], 0.005 * 0.01))


def _cauchy(x):
    return -jnp.log1p(x**2).sum()


@target
def cauchy_mean():
    return Target(1, _cauchy, None, np.array([np.nan]), math.log(math.pi))


@target
def cauchy_probability():
    return Target(2, _cauchy, lambda x: x > 3, np.full(2, stats.cauchy.sf(3)), 2 * math.log(math.pi))


@target
def ring():
    def log_density(x):
        return normal(jnp.linalg.norm(x), 5, math.log(0.2))

    mean = np.array([0, 0, (25 + 3 * 0.04) / 2])
    return Target(2, log_density, lambda x: jnp.append(x, x[0] ** 2), mean, math.log(10 * math.pi))


def _normals(weights, centres, scales):
    weights, centres, scales = map(np.asarray, (weights, centres, scales))

    def log_density(x):
        return jax.nn.logsumexp(np.log(weights) + normal(x, centres, np.log(scales)[:, None]).sum(1))

    return Target(centres.shape[1], log_density, None, weights @ centres, 0.0)


@target
def small_distant_mode():
    return _normals([0.99, 0.01], [[0.0, 0, 0], [25, -20, 10]], [1.0, 0.8])


@target
def twenty_five_modes():
    centres = 6.0 * np.indices((5, 5)).reshape(2, -1).T - 12
    return _normals(np.arange(1, 26) / 325, centres, np.full(25, 0.3))


@target
def spike_in_slab():
    return _normals([0.7, 0.3], [[0.0, 0], [1, 0.5]], [2.0, 0.1])


@target
def undeclared_edge():
    """An exponential times a half-normal, with the mode in the corner."""

    def log_density(x):
        return jnp.where((x > 0).all(), -x[0] - 0.5 * x[1] ** 2, -jnp.inf)

    return Target(2, log_density, None, np.array([1, math.sqrt(2 / math.pi)]), 0.5 * math.log(math.pi / 2))


@target
def flat_disc():
    def log_density(x):
        return jnp.where(((x - 2) ** 2).sum() < 1, 0.0, -jnp.inf)

    return Target(2, log_density, None, np.full(2, 2.0), math.log(math.pi))


@target
def two_boxes():
    """A flat density on two squares that do not touch."""

    def log_density(x):
        is_inside = (jnp.abs(x) < 1).all() | (jnp.abs(x - 3) < 0.5).all()
        return jnp.where(is_inside, 0.0, -jnp.inf)

    return Target(2, log_density, None, np.full(2, 0.6), math.log(5))


@target
def far_mode():
    """Student-t tails give almost no slope at `init`, a thousand standard deviations away."""
    centre = np.array([1000.0, -1000, 1000]) * math.sqrt(8 / 6)
    log_z = -3 * stats.t.logpdf(0, 8)
    return Target(3, lambda x: -4.5 * jnp.log1p((x - centre) ** 2 / 8).sum(), None, centre, log_z)


@target
def nan_gradients():
    """A standard normal around 1. The unused branch makes its gradient NaN beyond two deviations."""

    def log_density(x):
        room = 4 - (x - 1) ** 2
        return jnp.where(room > 0, 0.5 * (jnp.sqrt(room) ** 2 - 4), -0.5 * (x - 1) ** 2).sum()

    return Target(4, log_density, None, np.ones(4), 2 * LOG_2PI)


@target
def extreme_scales():
    """Correlated log-gamma variables, with scales from 1e-4 to 1e4."""
    scales = np.geomspace(1e-4, 1e4, 20)
    mixing = np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(np.arange(20), np.arange(20))))
    unmixing = np.linalg.inv(mixing) / scales / math.sqrt(30)

    def log_density(x):
        z = unmixing @ (x - 5 * scales)
        return 30 * (z - jnp.expm1(z)).sum()

    mean = 5 * scales + np.linalg.solve(unmixing, np.full(20, special.digamma(30) - math.log(30)))
    log_z = 20 * (30 + special.gammaln(30) - 30 * math.log(30)) - np.linalg.slogdet(unmixing)[1]
    return Target(20, log_density, None, mean, log_z)


@target
def skewed_300():
    """Rotated log-gamma variables in 300 dimensions."""
    rotation, shape = stats.ortho_group.rvs(300, random_state=0), 200

    def log_density(x):
        z = rotation @ x - 1
        return shape * (z - jnp.expm1(z)).sum()

    mean = rotation.sum(0)[:5] * (1 + special.digamma(shape) - math.log(shape))
    return Target(
        300,
        log_density,
        lambda x: x[:5],
        mean,
        300 * (shape + special.gammaln(shape) - shape * math.log(shape)),
    )


@target
def laplace_kinks():
    centre = np.linspace(-3, 3, 8)
    return Target(8, lambda x: -jnp.abs(x - centre).sum(), None, centre, 8 * math.log(2))


@target
def rosenbrock():
    def log_density(x):
        return normal(x[0], 1) + normal(x[1], x[0] ** 2, math.log(0.1))

    return Target(2, log_density, None, np.array([1.0, 2.0]), 0.0)


@target
def wiggle():
    """A thin ridge along a sine wave."""

    def log_density(x):
        return normal(x[0], 0, math.log(2)) + normal(x[1], jnp.sin(2 * x[0]), math.log(0.15))

    return Target(2, log_density, None, np.zeros(2), 0.0)


@target
def black_box():
    """Log-gamma variables, computed by NumPy behind a callback, so without a gradient."""
    shapes = np.array([2.0, 5.0, 20.0])

    def on_host(x):
        x = np.asarray(x)
        return (shapes * x - np.exp(np.minimum(x, 50))).sum(-1).astype(x.dtype)

    def log_density(x):
        return jax.pure_callback(on_host, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    return Target(3, log_density, None, special.digamma(shapes), special.gammaln(shapes).sum())


@target
def improper():
    """Only the difference is identified."""
    return Target(2, lambda x: normal(x[0] - x[1]), None, np.full(2, np.nan), math.inf)
