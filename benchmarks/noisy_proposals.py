"""The experiments of Llorente et al. (2022): what the noisy optimum gains over drawing from the target."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import parser, print_table, save_figure

import isopt
from isopt.proposals import piecewise

# Each has a model with noise level A, the edges of cells on which to tabulate proposals, and bounds.
EXPERIMENTS = {
    "uniform, σ = A|log x|": (
        isopt.noisy.lognormal(lambda x, level: -np.log(9.9), lambda x, level: level * jnp.abs(jnp.log(x))),
        np.geomspace(0.1, 10, 257),
        {"lower": 0.1, "upper": 10.0},
    ),
    "normal, σ = A√|x|": (
        isopt.noisy.lognormal(
            lambda x, level: jax.scipy.stats.norm.logpdf(x), lambda x, level: level * jnp.sqrt(jnp.abs(x))
        ),
        np.linspace(-8, 8, 257),
        {"lower": -8.0, "upper": 8.0},
    ),
}


def measure(model, edges, bounds, level, quick):
    """N × Var Ẑ from the target and the optimum, exact and measured, and from a learned proposal."""
    key, args, middles = jax.random.key(0), (level,), (edges[1:] + edges[:-1]) / 2
    heights = [np.exp(jax.vmap(fn, (0, None))(middles, level)) for fn in (model.log_mean, model.optimum())]
    target, optimum = (piecewise(edges[:-1], edges[1:], each * np.diff(edges)) for each in heights)

    def exact(proposal):
        options = {"estimator": "normalizer", "log_variance": model.log_variance, "breaks": edges}
        return isopt.theory.variance(model.log_mean, proposal, args=args, **options, **bounds)

    def measured(proposal):
        draws = isopt.noisy.sample(key, model, proposal, 10**4 if quick else 2 * 10**6, args=args)
        return np.mean(np.expm1(np.asarray(draws.log_weights, float)) ** 2)

    plain = exact(target)
    learned = np.nan if quick else exact(isopt.noisy.fit(key, model, init=1.0, args=args, **bounds)).value
    variances = plain.value, measured(target), plain.details["least_variance"], measured(optimum), learned
    return list(map(float, variances)), middles, heights[1] / (heights[1] @ np.diff(edges))


def main(quick):
    levels = (0.4,) if quick else (0.2, 0.4, 0.6, 0.8, 1.0, 1.2)
    figure, panels = plt.subplots(2, 2, figsize=(9, 5.6), layout="constrained")
    for (name, experiment), (left, right) in zip(EXPERIMENTS.items(), panels, strict=True):
        rows = []
        for level in levels:
            variances, x, optimum = measure(*experiment, level, quick)
            rows.append(variances)
            left.plot(x, optimum, label=f"A = {level}")
        plain, plain_measured, least, least_measured, learned = np.transpose(rows)
        right.plot(levels, plain / least, label="optimum, exact")
        right.plot(levels, plain_measured / least_measured, "o", label="optimum, measured")
        right.plot(levels, plain / learned, "s--", label="learned from realisations, exact")
        left.set(title=name, xlabel="x", ylabel="optimal proposal", ylim=(0, 0.5))
        right.set(xlabel="A", ylabel="variance saved, as a factor")
        print(name)
        header = ["A", "target", "measured", "optimum", "measured", "learned"]
        print_table(header, [[level, *row] for level, row in zip(levels, rows, strict=True)])
    for panel in panels[0]:
        panel.legend(frameon=False, fontsize=8, ncols=1 + (panel is panels[0, 0]))
    save_figure(figure, "noisy-proposals", quick)


if __name__ == "__main__":
    main(parser(__doc__).parse_args().quick)
