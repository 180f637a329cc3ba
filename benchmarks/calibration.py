"""How often intervals hold the truth, against their nominal level, for each one-call function."""

import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import parser, print_table, save_figure
from scipy import special, stats

import isopt

LEVELS = 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99
SHAPES = np.array([5.0, 10, 20, 40])
WIDTHS = np.array([0.1, 0.2, 0.3, 0.4])


def log_gamma(x):
    return (SHAPES * x - jnp.exp(x)).sum()


def two_modes(x):
    return jnp.logaddexp(-0.5 * ((x - 4) ** 2).sum(), math.log(3) - 0.5 * ((x + 4) ** 2).sum())


def lorentzian(x):
    return (1 / (1 + (x / WIDTHS) ** 2)).prod()


def half_space(x):
    return x.sum() / math.sqrt(5) - 4.5


def evidence(seed):
    draws = np.log(np.random.default_rng(seed).gamma(SHAPES, size=(2000, 4)))
    return isopt.evidence(jax.random.key(seed), log_gamma, draws)


JOBS = {
    "estimate, skewed": (
        lambda seed: isopt.estimate(jax.random.key(seed), log_gamma, init=np.zeros(4)),
        special.digamma(SHAPES),
    ),
    "estimate, two modes": (
        lambda seed: isopt.estimate(jax.random.key(seed), two_modes, init=np.zeros(3)),
        -2.0,
    ),
    "integrate": (
        lambda seed: isopt.integrate(jax.random.key(seed), lorentzian, np.zeros(4), np.ones(4)),
        (WIDTHS * np.arctan(1 / WIDTHS)).prod(),
    ),
    "probability": (
        lambda seed: isopt.probability(jax.random.key(seed), half_space, init=np.zeros(5)),
        stats.norm.sf(4.5),
    ),
    "evidence": (evidence, special.gammaln(SHAPES).sum()),
}


def coverage(solve, truth, runs):
    """The share of runs that are ok, then the share of their intervals that cover, at each level."""
    results = [result for result in jax.device_get([solve(seed) for seed in range(runs)]) if result.ok]
    ends = np.array([[result.interval(level) for level in LEVELS] for result in results]).reshape(
        len(results), len(LEVELS), 2, -1
    )
    return len(results) / runs, *((ends[:, :, 0] <= truth) & (truth <= ends[:, :, 1])).mean((0, 2))


def main():
    quick = parser(__doc__).parse_args().quick
    runs, names = (5, list(JOBS)[:1]) if quick else (200, JOBS)
    rates = {name: coverage(*JOBS[name], runs) for name in names}
    print_table(
        [f"{runs} runs", "ok", *(f"{level:.0%}" for level in LEVELS)],
        ([name, *row] for name, row in rates.items()),
    )

    figure, axes = plt.subplots(figsize=(4.5, 4))
    band = np.array(stats.binom.interval(0.95, runs, LEVELS)) / runs
    axes.fill_between(LEVELS, *band, color="0.9", label="95% range of exact intervals")
    for name, row in rates.items():
        axes.plot(LEVELS, row[1:], marker=".", label=name)
    axes.set(xlabel="nominal level", ylabel="coverage")
    axes.legend(frameon=False, fontsize="small")
    save_figure(figure, "calibration", quick)


if __name__ == "__main__":
    main()
