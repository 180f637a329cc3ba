"""The bias of SNIS and BR-SNIS in Bayesian logistic regression.

The data are scikit-learn's breast-cancer set (Wolberg, Mangasarian and Street, 1995), standardised,
with a fifth held out. As in Cardoso et al. (2022), the prior is N(0, 20 I), and the proposal is the
mean-field normal that maximises the evidence lower bound. Many draws from the far better
proposal of `isopt.fit` give the reference.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer

import isopt

X, y = load_breast_cancer(return_X_y=True)
X, is_held_out = (X - X.mean(0)) / X.std(0), np.arange(len(y)) % 5 == 0
SIGNED, HELD_OUT = (X * (2 * y - 1)[:, None])[~is_held_out], X[is_held_out]
DIM = X.shape[1]


def log_posterior(theta):
    return jax.nn.log_sigmoid(SIGNED @ theta).sum() - 0.025 * theta @ theta


def outputs(theta):
    """The coefficients, then the predicted probability of each held-out case."""
    return jnp.append(theta, jax.nn.sigmoid(HELD_OUT @ theta))


def both_estimates(key, proposal, num_samples):
    draw_key, chain_key = jax.random.split(key)
    draws = isopt.sample(draw_key, log_posterior, proposal, num_samples)
    values = jax.vmap(outputs)(draws.points)
    plain = isopt.snis(draws.log_weights, values)
    return jnp.stack([plain.value, isopt.br_snis(chain_key, draws.log_weights, values).value]), plain.ess


def report(errors, num_samples):
    """Each measure of bias for both methods, and their paired difference, with a bootstrap for its error."""
    counts = np.random.default_rng(0).poisson(size=(200, len(errors)))
    resampled = np.tensordot(counts / counts.sum(1, keepdims=True), errors, 1)
    measures = {
        "posterior mean, length of the bias": lambda bias: np.linalg.norm(bias[..., :DIM], axis=-1),
        "predictive, total variation": lambda bias: np.abs(bias[..., DIM:]).mean(-1),
    }
    for name, measure in measures.items():
        (plain, reduced), noise = measure(errors.mean(0)), np.diff(measure(resampled)).std()
        print(
            f"| {num_samples} | {name} | {plain:.4g} | {reduced:.4g} | {reduced - plain:+.2g} ± {noise:.1g} |"
        )


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--quick", action="store_true", help="a rough reference, and few replications")
    quick = options.parse_args().quick
    keys = jax.random.split(jax.random.key(0), 4)

    fitted = isopt.fit(keys[0], log_posterior, init=np.zeros(DIM))
    draws = isopt.sample(keys[3], log_posterior, fitted, 2**12 if quick else 2**18)
    reference, check = jax.nn.softmax(draws.log_weights) @ jax.vmap(outputs)(draws.points), draws.expect()
    print(
        f"Reference: ok {check.ok}, ESS {check.ess:,.0f}, error of length {np.linalg.norm(check.stderr):.2g}."
    )

    start = isopt.proposals.normal(np.zeros(DIM))
    mean_field = isopt.adapt(
        keys[1],
        log_posterior,
        start,
        objective="reverse_kl",
        num_steps=500 if quick else 10_000,
        num_samples=32,
    ).proposal

    print("| M | bias | SNIS | BR-SNIS | difference |\n|---|---|---|---|---|")
    for count in (32,) if quick else (32, 512):
        run_keys = jax.random.split(keys[2], 50 if quick else 1000)
        estimates, ess = jax.lax.map(
            lambda key, count=count: both_estimates(key, mean_field, count), run_keys
        )
        report(np.asarray(estimates - reference, float), count)
        print(f"| {count} | median effective sample size | {np.median(ess):.1f} | | |")


if __name__ == "__main__":
    main()
