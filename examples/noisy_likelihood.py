"""The posterior of a latent-variable model whose likelihood can only be estimated.

Counts are Poisson with a normal random effect each: y ~ Poisson(exp(mean + spread · u)). Averaging
over a few draws of u gives an unbiased likelihood, which is noisier where the spread is large.
Quadrature over u and both parameters gives the truth. The data are simulated.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import isopt

NUM_INNER = 32


def log_density(key, theta, counts):
    """Priors N(0, 2²) and Exponential(1), times one realisation of the likelihood."""
    log_rates = theta["mean"] + theta["spread"] * jax.random.normal(key, (NUM_INNER, counts.size))
    log_terms = counts * log_rates - jnp.exp(log_rates) - jax.scipy.special.gammaln(counts + 1)
    log_likelihood = (jax.nn.logsumexp(log_terms, axis=0) - jnp.log(NUM_INNER)).sum()
    return jax.scipy.stats.norm.logpdf(theta["mean"], 0, 2) - theta["spread"] + log_likelihood


def by_quadrature(counts):
    """The posterior means and log Z."""
    step, u = 0.04, np.linspace(-6, 6, 121)
    mean, spread = np.meshgrid(np.arange(-2, 3.5, step), np.arange(step / 2, 3, step))
    rates = np.exp(mean[..., None] + spread[..., None] * u)
    log_joint = stats.norm.logpdf(mean, 0, 2) - spread
    for count, times in zip(*np.unique(counts, return_counts=True), strict=True):
        log_joint += times * np.log(stats.poisson.pmf(count, rates) @ special.softmax(-(u**2) / 2))
    weights = special.softmax(log_joint)
    return (weights * mean).sum(), (weights * spread).sum(), special.logsumexp(log_joint, b=step**2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use fewer realisations")
    budget = 40_000 if parser.parse_args().quick else 500_000
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(1 + 0.8 * rng.normal(size=20))).astype(float)

    result = isopt.noisy.estimate(
        jax.random.key(0),
        log_density,
        init={"mean": 0.0, "spread": 0.0},
        lower={"mean": -np.inf, "spread": 0.0},
        args=(counts,),
        tol=3e-3,
        max_evaluations=budget,
    )
    print(result)
    print("\nby quadrature: mean {:.4f}, spread {:.4f}, log Z {:.4f}".format(*by_quadrature(counts)))


if __name__ == "__main__":
    main()
