"""Posterior means and log Z of the eight-schools model, with their errors.

The data are the coaching effects, and their standard errors, of Rubin (1981).
"""

import argparse

import jax
import jax.numpy as jnp
from jax.scipy import stats

import isopt

EFFECTS = jnp.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = jnp.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def parameters(point, effects, errors):
    return {"mu": point["mu"], "tau": point["tau"], "theta": point["mu"] + point["tau"] * point["z"]}


def log_density(point, effects, errors):
    prior = stats.norm.logpdf(point["mu"], 0, 5) + jnp.log(2) + stats.cauchy.logpdf(point["tau"], 0, 5)
    theta = parameters(point, effects, errors)["theta"]
    return prior + stats.norm.logpdf(point["z"]).sum() + stats.norm.logpdf(effects, theta, errors).sum()


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--quick", action="store_true", help="ask for less precision")
    result = isopt.estimate(
        jax.random.key(0),
        log_density,
        parameters,
        init={"mu": 0.0, "tau": 0.0, "z": jnp.zeros(8)},
        args=(EFFECTS, ERRORS),
        lower={"mu": -jnp.inf, "tau": 0.0, "z": -jnp.inf},
        tol=1e-2 if options.parse_args().quick else 1e-3,
    )
    print(result)


if __name__ == "__main__":
    main()
