"""Does investment answer to market value alike in every firm? Two hierarchical models, and their evidences.

The data are Grunfeld's, on 11 firms from 1935 to 1954, as Kleiber and Zeileis (2010) restored them.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from statsmodels.datasets import grunfeld

import isopt


def by_firm(name, count):
    """An effect for each firm, in the centred form that reads best."""
    mean, spread = sample(f"{name}_mean", dist.Normal(0, 3)), sample(f"{name}_sd", dist.HalfNormal(1))
    with plate("firm", count):
        return sample(name, dist.Normal(mean, spread))


def model(value, investment, slopes_vary):
    firms = value.shape[1]
    slope = by_firm("slope", firms) if slopes_vary else sample("slope", dist.Normal(0, 3))
    noise = sample("noise", dist.HalfNormal(1))
    sample("investment", dist.Normal(by_firm("level", firms) + slope * value, noise), obs=investment)


def draw(firms, varying, common, path):
    low, middle, high = varying.quantile([0.05, 0.5, 0.95])["slope"]
    order = np.argsort(middle)
    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    axes.axvspan(*common.quantile([0.05, 0.95])["slope"], color="0.88", label="one slope")
    errors = (middle - low)[order], (high - middle)[order]
    axes.errorbar(middle[order], np.asarray(firms)[order], xerr=errors, fmt="o", label="a slope for each")
    axes.set_xlabel("elasticity of investment, with 90% intervals")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="ask for less precision")
    parser.add_argument("--figure", default="firm_investment.png")
    options = parser.parse_args()
    logs = np.log(grunfeld.load_pandas().data.pivot(index="year", columns="firm"))
    value, investment = (logs["value"] - logs["value"].mean()).to_numpy(), logs["invest"].to_numpy()

    fits = {}
    for seed, (name, slopes_vary) in enumerate({"varying": True, "common": False}.items()):
        converted = isopt.interop.from_numpyro(model, value, investment, slopes_vary)
        fits[name] = isopt.posterior(jax.random.key(seed), converted, tol=0.03 if options.quick else 0.01)
    print(
        fits["varying"],
        "Log Bayes factor for varying slopes",
        isopt.log_bayes_factor(*fits.values()),
        sep="\n\n",
    )
    print(isopt.model_probabilities(fits))
    draw(logs["value"].columns, **fits, path=options.figure)


if __name__ == "__main__":
    main()
