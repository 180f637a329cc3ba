"""A thousand logistic regressions in one call, each with its own error bars and status."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import isopt


def log_posterior(beta, features, labels):
    logits = features @ beta
    return (labels * logits - jnp.logaddexp(0, logits)).sum() - 0.5 * (beta**2).sum()


def moments(beta, features, labels):
    return {"mean": beta, "square": beta**2}


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="run 20 problems")
count = 20 if parser.parse_args().quick else 1000

rng = np.random.default_rng(0)
truth, features = rng.normal(size=(count, 5)), rng.normal(size=(count, 100, 5))
labels = rng.logistic(size=(count, 100)) < np.einsum("nij,nj->ni", features, truth)
features[3, 0, 0] = np.nan  # one data set is broken, and spoils no other

results = isopt.batch(
    isopt.estimate,
    jax.random.key(0),
    log_posterior,
    moments,
    args=(features, labels),
    init=np.zeros(5),
    tol=1e-2,
    progress=True,
)
print(results)
print("Not ok:", np.flatnonzero(~results.ok))

# The coefficients were drawn from the prior, so they lie one posterior sd from the mean, in RMS.
mean, square = results.value["mean"], results.value["square"]
scores = ((truth - mean) / np.sqrt(square - mean**2))[results.ok]
print(f"RMS distance of the truth from the posterior mean: {np.sqrt(np.mean(scores**2)):.2f} sd")
