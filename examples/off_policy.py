"""Evaluate many policies from one log, without running any of them.

A policy sees an image of a digit and names it, for a reward of 1 if it is right. The log holds only
the logging policy's choices, their probabilities and their rewards. Weighting each by
policy(choice) / logger(choice) estimates another policy's reward. Since the labels are known here,
so is the truth.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import isopt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use a short log and few policies")
num_rounds, num_sharpnesses = (5_000, 5) if parser.parse_args().quick else (50_000, 50)

rng = np.random.default_rng(0)
images, labels = load_digits(return_X_y=True)
order = rng.permutation(len(labels))
images, labels = images[order] / 16, labels[order]


def ridge(rows):
    """A linear classifier from the first few images."""
    x, y = images[:rows], np.eye(10)[labels[:rows]]
    return np.linalg.solve(x.T @ x + np.eye(64), x.T @ y)


def log_policy(weights, sharpness):
    """The log probability of each action, for each image."""
    return jax.nn.log_softmax(sharpness * (images @ weights))


logger = np.asarray(log_policy(ridge(50), 4.0))
seen = rng.integers(len(labels), size=num_rounds)
actions = (logger[seen] + rng.gumbel(size=(num_rounds, 10))).argmax(1)
rewards = actions == labels[seen]


def evaluate(weights, sharpness):
    policy = log_policy(weights, sharpness)
    estimate = isopt.snis(policy[seen, actions] - logger[seen, actions], rewards)
    return estimate, jnp.exp(policy[np.arange(len(labels)), labels]).mean()


sizes, sharpnesses = np.array([10, 20, 50, 100, 300, 1000]), np.geomspace(1, 100, num_sharpnesses)
grid = jax.vmap(jax.vmap(evaluate, in_axes=(None, 0)), in_axes=(0, None))
estimates, truths = jax.device_get(jax.jit(grid)(np.stack([ridge(n) for n in sizes]), sharpnesses))

low, high = estimates.interval(0.95)
covered = np.asarray((low <= truths) & (truths <= high))[estimates.ok]
print(f"The logger earned {rewards.mean():.3f}. {estimates.ok.sum()} of {truths.size} estimates are ok.")
print(f"{covered.mean():.0%} of their 95% intervals hold the truth. From one log, they err together.")

# Choosing by the lower end favours a policy that the log supports over one that was lucky.
best = np.unravel_index(np.where(estimates.ok, low, -np.inf).argmax(), truths.shape)
print(
    f"Chosen: {sizes[best[0]]} training images, sharpness {sharpnesses[best[1]]:.0f}. Its reward is "
    f"{estimates.value[best]:.4f} ± {estimates.stderr[best]:.4f}; the truth is {truths[best]:.4f}, "
    f"and the best of all is {truths.max():.4f}."
)
