"""Tune a prior's hyperparameters by maximising log Z with Optax.

Ridge regression on scikit-learn's diabetes data (Efron, Hastie, Johnstone and Tibshirani, 2004).
The evidence of this model has a closed form, which checks the result; isopt does not use it.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm
from scipy import optimize
from sklearn.datasets import load_diabetes

import isopt

X, y = load_diabetes(return_X_y=True)
X, y = X / X.std(0), (y - y.mean()) / y.std()


def log_joint(coefficients, log_scales):
    prior_scale, noise = jnp.exp(log_scales)
    return norm.logpdf(coefficients, 0, prior_scale).sum() + norm.logpdf(y, X @ coefficients, noise).sum()


def exact_log_z(log_scales):
    prior_variance, noise_variance = np.exp(2 * np.asarray(log_scales, float))
    precision = X.T @ X / noise_variance + np.eye(X.shape[1]) / prior_variance
    pull = X.T @ y / noise_variance
    log_det = np.linalg.slogdet(prior_variance * precision)[1] + len(y) * np.log(2 * np.pi * noise_variance)
    return -0.5 * (log_det + y @ y / noise_variance - pull @ np.linalg.solve(precision, pull))


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--quick", action="store_true", help="take fewer steps")
    num_steps = 30 if options.parse_args().quick else 150
    optimizer = optax.adam(optax.cosine_decay_schedule(0.15, num_steps), b1=0.7, b2=0.9)

    def loss(log_scales, key, proposal):
        result = isopt.estimate(key, log_joint, args=(log_scales,), proposal=proposal, tol=0.01)
        return -result.log_z, (result.log_z_stderr, result.ok)

    @jax.jit
    def step(key, log_scales, memory, proposal):
        adapt_key, key = jax.random.split(key)
        # The posterior moves with the hyperparameters, so the proposal follows it.
        settings = {"objective": "reverse_kl", "num_steps": 200, "num_samples": 16, "optimizer": follower}
        proposal = isopt.adapt(adapt_key, log_joint, proposal, args=(log_scales,), **settings).proposal
        (value, checks), slope = jax.value_and_grad(loss, has_aux=True)(log_scales, key, proposal)
        updates, memory = optimizer.update(slope, memory)
        return optax.apply_updates(log_scales, updates), memory, proposal, (-value, *checks)

    follower = optax.adam(optax.cosine_decay_schedule(0.01, 200))
    least_squares, log_scales = np.linalg.lstsq(X, y)[0], jnp.zeros(2)
    proposal = isopt.proposals.student_t(20, least_squares, scale_matrix=np.linalg.inv(X.T @ X))
    memory = optimizer.init(log_scales)
    for number, key in enumerate(jax.random.split(jax.random.key(0), num_steps), 1):
        before = log_scales
        log_scales, memory, proposal, (log_z, stderr, ok) = step(key, log_scales, memory, proposal)
        if number == 1 or number % (num_steps // 5) == 0:
            print(
                f"step {number}: log Z {log_z:.3f} ± {stderr:.3f}, ok {ok}, exact {exact_log_z(before):.3f}"
            )

    best = optimize.minimize(lambda log_scales: -exact_log_z(log_scales), np.zeros(2)).x
    for name, found in ("found", log_scales), ("exact", best):
        print("{}: prior scale {:.4f}, noise {:.4f}".format(name, *np.exp(found)))


if __name__ == "__main__":
    main()
