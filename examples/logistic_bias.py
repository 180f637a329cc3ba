"""How many draws BR-SNIS needs before it has less bias than SNIS, for a good, a fair and a poor proposal.

The model is a logistic regression on three columns of scikit-learn's breast-cancer data (Wolberg,
Mangasarian and Street, 1995), and the quantity is its posterior mean deviance. The proposals are
Student-t's at the mode, each too wide by some factor. Their tails keep the weights bounded.

A bias is far smaller than the noise of one run, so measuring it needs many runs and an exact truth.
Each run therefore takes its M draws at random from one long pilot, whose own estimate is that truth.
"""

import argparse
import functools
from typing import NamedTuple

import jax
import numpy as np
from scipy import special
from sklearn.datasets import load_breast_cancer

import isopt

X, y = load_breast_cancer(return_X_y=True)
X = X[:, [0, 1, 4]]  # radius, texture and smoothness
SIGNED = np.column_stack([np.ones(len(y)), (X - X.mean(0)) / X.std(0)]) * (2 * y - 1)[:, None]
PRIOR_VARIANCE = 20
WIDTHS = {"good": 1.5, "fair": 3.0, "poor": 6.0}
BUDGETS = 4, 16, 64, 256, 1024, 4096
MAX_EFFECTIVE = 100  # in a run. Beyond it, both biases are too small to measure.


def deviance(theta):
    return -2 * jax.nn.log_sigmoid(SIGNED @ theta).sum()


def log_posterior(theta):
    return -0.5 * (deviance(theta) + theta @ theta / PRIOR_VARIANCE)


def laplace():
    """The mode, by Newton's method, and the inverse of the curvature there."""
    mode = np.zeros(SIGNED.shape[1])
    for _ in range(20):
        misses = special.expit(-SIGNED @ mode)
        cov = np.linalg.inv((SIGNED.T * misses * (1 - misses)) @ SIGNED + np.eye(mode.size) / PRIOR_VARIANCE)
        mode += cov @ (SIGNED.T @ misses - mode / PRIOR_VARIANCE)
    return mode, cov


@functools.partial(jax.jit, static_argnames=("budget", "num_runs"))
def replicate(key, log_weights, values, budget, num_runs):
    """For each run: the errors of SNIS and of BR-SNIS, and that of plain importance sampling."""
    weights = jax.nn.softmax(log_weights)
    deviations = values - values[weights.argmax()]  # small numbers round less
    deviations -= weights @ deviations

    def run(key):
        pick_key, chain_key = jax.random.split(key)
        picks = jax.random.randint(pick_key, budget, 0, weights.size)
        arrays = log_weights[picks], deviations[picks]
        unbiased = weights.size * (weights[picks] * deviations[picks]).mean()
        return isopt.snis(*arrays).value, isopt.br_snis(chain_key, *arrays).value, unbiased

    return jax.lax.map(run, jax.random.split(key, num_runs))


class Bias(NamedTuple):
    value: float
    stderr: float

    @classmethod
    def of(cls, errors, control):
        """The control has mean zero and shares most of the noise, so a regression on it takes that out."""
        adjusted = errors - np.polyfit(control, errors, 1)[0] * control
        return cls(adjusted.mean(), adjusted.std() / np.sqrt(errors.size))

    def __str__(self):
        return f"{self.value:.3f} ± {self.stderr:.3f}"


def study(key, name, proposal, budgets, num_draws, num_runs):
    """Print a row for each budget. Return ρ, and each budget with its two biases."""
    limit_key, draw_key, run_key = jax.random.split(key, 3)
    omega = isopt.theory.max_weight(limit_key, log_posterior, proposal, num_samples=num_draws)
    rho = float(omega.details["second_moment"])
    pilot = isopt.sample(draw_key, log_posterior, proposal, num_draws)
    values = jax.lax.map(deviance, pilot.points, batch_size=1024)
    label, rows = f"{name}: ρ = {rho:.1f}, ω = {omega.value:.0f}", []
    for budget in (budget for budget in budgets if budget <= MAX_EFFECTIVE * rho):
        *errors, control = np.asarray(replicate(run_key, pilot.log_weights, values, budget, num_runs), float)
        plain, reduced = (Bias.of(own, control) for own in errors)
        price = np.mean(errors[1] ** 2) / np.mean(errors[0] ** 2)
        print(
            f"| {label} | {budget:,} | {budget / rho:.2f} | {plain} | {reduced} | {price:.2f} |", flush=True
        )
        rows.append((budget, plain, reduced))
    return rho, rows


def draw(studies, path):
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for name, (rho, rows) in studies.items():
        budgets, plain, reduced = map(np.array, zip(*rows, strict=True))
        color = left.loglog(budgets, plain[:, 0], "--")[0].get_color()
        left.errorbar(budgets, reduced[:, 0], 2 * reduced[:, 1], color=color)
        shares = reduced / plain[:, :1]
        right.errorbar(budgets / rho, shares[:, 0], 2 * shares[:, 1], marker="o", color=color, label=name)
    left.set(
        xlabel="draws in a run, M", ylabel="bias ± 2 standard errors", title="SNIS dashed, BR-SNIS solid"
    )
    right.set(xlabel="effective draws in a run, M / ρ", ylabel="bias of BR-SNIS ÷ that of SNIS", xscale="log")
    right.legend(title="proposal", frameon=False)
    right.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--quick", action="store_true", help="one budget, a short pilot and few runs")
    options.add_argument("--figure", metavar="FILE", help="also draw the biases into this file")
    chosen = options.parse_args()
    sizes = ([16], 2**14, 100) if chosen.quick else (BUDGETS, 2**18, 10_000)
    mode, cov = laplace()
    print("| proposal | M | M / ρ | bias of SNIS | bias of BR-SNIS | MSE ÷ that of SNIS |")
    print("|---|---|---|---|---|---|")
    studies = {}
    for seed, (name, width) in enumerate(WIDTHS.items()):
        proposal = isopt.proposals.student_t(10, mode, width, scale_matrix=cov)
        studies[name] = study(jax.random.key(seed), name, proposal, *sizes)
    if chosen.figure:
        draw(studies, chosen.figure)


if __name__ == "__main__":
    main()
