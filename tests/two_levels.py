"""The two-level normal model in NumPyro, with exact answers by quadrature over the scale."""

from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from scipy import special, stats

SCHOOL_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SCHOOL_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def two_levels(y, sigma):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    with plate("group", len(y)):
        sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau)), sigma), obs=y)


class Exact(NamedTuple):
    mean: dict
    sd: dict
    log_z: float
    tau_quantile: object


def two_levels_exact(y, sigma):
    """Given τ the model is normal. A σ of infinity stands for a group with no data."""
    log_tau, step = np.linspace(-14, 8, 4001, retstep=True)
    tau = np.exp(log_tau)[:, None]
    weights = 1 / (sigma**2 + tau**2)
    precision = 1 / 25 + weights.sum(1, keepdims=True)
    mu = (weights * y).sum(1, keepdims=True) / precision
    seen = np.isfinite(sigma)
    log_likelihood = 0.5 * (np.log(weights[:, seen] / (2 * np.pi)) - (weights * y**2)[:, seen]).sum(1)
    log_likelihood += 0.5 * (precision * mu**2 - np.log(25 * precision))[:, 0]
    log_mass = log_likelihood + stats.halfcauchy(scale=5).logpdf(tau[:, 0]) + log_tau + np.log(step)
    mass = special.softmax(log_mass)
    pull = tau**2 * weights
    given_tau = {
        "mu": (mu[:, 0], 1 / precision[:, 0]),
        "tau": (tau[:, 0], 0),
        "theta": (mu + pull * (y - mu), tau**2 * (1 - pull) + (1 - pull) ** 2 / precision),
    }
    mean = {name: mass @ centre for name, (centre, _) in given_tau.items()}
    sd = {name: np.sqrt(mass @ ((m - mean[name]) ** 2 + v)) for name, (m, v) in given_tau.items()}
    cdf = np.cumsum(mass) - mass / 2
    return Exact(mean, sd, special.logsumexp(log_mass), lambda q: np.interp(q, cdf, tau[:, 0]))


def two_levels_draws(rng, y, sigma, shape):
    """Exact draws of (μ, log τ, θ): τ by its quantiles, and the others given it."""
    tau = two_levels_exact(y, sigma).tau_quantile(rng.random((*shape, 1)))
    weights = 1 / (sigma**2 + tau**2)
    precision = 1 / 25 + weights.sum(-1, keepdims=True)
    mu = rng.normal((weights * y).sum(-1, keepdims=True) / precision, precision**-0.5)
    pull = tau**2 * weights
    theta = rng.normal(mu + pull * (y - mu), tau * np.sqrt(1 - pull))
    return np.concatenate([mu, np.log(tau), theta], axis=-1)
