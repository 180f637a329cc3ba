"""Draw the figures of isopt.plot for the docs."""

import common
import jax
import matplotlib
import numpy as np

import isopt

quick = common.parser(__doc__).parse_args().quick
matplotlib.use("agg")


def banana(x):
    return -0.5 * x[0] ** 2 - 2 * (x[1] - 0.5 * x[0] ** 2) ** 2


key = jax.random.key(0)
run = isopt.adapt(key, banana, isopt.proposals.student_t(4, [2.0, 0.0], 2.0), num_steps=300)
draws = isopt.sample(key, banana, run.proposal, 20_000)
# Exact draws along the path from N(0, 1) to the posterior under log L = −49.5 x².
betas = np.linspace(0, 1, 30) ** 4
x = np.random.default_rng(0).normal(size=(30, 200)) / np.sqrt(1 + 99 * betas[:, None])
figures = {
    "weights": isopt.plot.weights(draws),
    "history": isopt.plot.history(run),
    "proposal": isopt.plot.proposal(key, banana, run.proposal),
    "corner": isopt.plot.corner(draws, labels=["across", "along"]),
    "tempering": isopt.plot.tempering(isopt.normalizers.thermodynamic(betas, -49.5 * x**2)),
}
for name, figure in figures.items():
    common.save_figure(figure, f"plot_{name}", quick)
