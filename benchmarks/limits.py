"""Runs near the limits, in float32: a posterior in 1,000 dimensions, and more than 2³¹ draws."""

import math

import common
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import isopt


def many_dimensions(dim):
    """The log rates of Poisson counts with flat priors on them: each is the log of a gamma variable."""
    counts = np.geomspace(100, 10_000, dim).round()

    def log_density(x):
        excess = x - np.log(counts)
        return (counts * (excess - jnp.expm1(excess))).sum()

    result = isopt.estimate(jax.random.key(0), log_density, init=np.zeros(dim), tol=1e-2)
    log_z = (special.gammaln(counts) - counts * np.log(counts) + counts).sum()
    return f"{dim:,} log rates", result, special.digamma(counts), log_z


def many_draws(draws):
    proposal = isopt.proposals.uniform(0.0, 1.0)
    result = isopt.estimate(jax.random.key(0), lambda x: x, proposal=proposal, tol=0, max_evaluations=draws)
    return "exp(x) on (0, 1)", result, 1 / math.expm1(1), math.log(math.expm1(1))


def row(name, result, mean, log_z):
    scores = (np.asarray(result.value, float) - mean) / result.stderr
    status, count = isopt.Status(int(result.status)).name, f"{float(result.num_evaluations):,.0f}"
    errors = float(np.sqrt(np.mean(scores**2))), (float(result.log_z) - log_z) / float(result.log_z_stderr)
    return name, count, status, float(result.stderr.max()), *errors


if __name__ == "__main__":
    dim, draws = (600, 2**20) if common.parser(__doc__).parse_args().quick else (1000, 5 * 2**29)
    header = (
        "problem",
        "evaluations",
        "status",
        "largest stderr",
        "RMS error / stderr",
        "log Z: error / stderr",
    )
    common.print_table(
        header, (row(*run(size)) for run, size in ((many_dimensions, dim), (many_draws, draws)))
    )
