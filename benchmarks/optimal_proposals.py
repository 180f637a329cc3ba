"""Optimal proposals: their shapes, how far they beat ideal Monte Carlo, and the divergences' landscapes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import parser, print_table, save_figure
from scipy import special, stats

import isopt
from isopt.proposals import mixture, normal

SIZES = (10, 50, 100, 500, 1000, 5000)
FUNCTIONS = {"x": lambda x: x, "√|x|": lambda x: jnp.sqrt(jnp.abs(x)), "x²": lambda x: x**2}


def log_density(x):
    return -0.5 * (x + 1) ** 2


class TwoSidedRayleigh(NamedTuple):
    """The exact optimum for the mean of a unit normal."""

    loc: float

    def sample(self, key, num_samples):
        u = jax.random.uniform(key, (num_samples,), minval=-1)
        return self.loc + jnp.where(u < 0, -1, 1) * jnp.sqrt(
            -2 * jnp.log(jnp.clip(jnp.abs(u), 1e-9, 1 - 1e-7))
        )

    def log_prob(self, x):
        return jnp.log(jnp.abs(x - self.loc) / 2) - 0.5 * (x - self.loc) ** 2


def shapes(quick):
    x = np.linspace(-5.5, 3.5, 900)
    target = stats.norm.pdf(x, -1)
    figure, panels = plt.subplots(1, 3, figsize=(10, 2.6), sharey=True)
    rows = []
    for (name, f), panel in zip(FUNCTIONS.items(), panels, strict=True):
        mean = np.average(f(x), weights=target)
        optima = {
            "Z known": isopt.optimal.standard(log_density, f),
            "SNIS": isopt.optimal.snis(log_density, f, mean=mean),
        }
        panel.plot(x, target, "k:", label="target")
        rows.append([name])
        for label, optimum in optima.items():
            q = np.exp(jax.jit(jax.vmap(optimum))(x))
            panel.plot(x, q / np.trapezoid(q, x), label=label)
            rows[-1].append(int(((q[1:-1] > q[:-2]) & (q[1:-1] > q[2:])).sum()))
        panel.set(title=f"f = {name}", xlabel="x")
    panels[0].legend(frameon=False, fontsize=8)
    print_table(["f", "modes, Z known", "modes, SNIS"], rows)
    save_figure(figure, "optimal-shapes", quick)


def beating_ideal_monte_carlo(quick):
    pilot_key, learn_key, key = jax.random.split(jax.random.key(0), 3)
    proposals = {
        "optimal": TwoSidedRayleigh(-1.0),
        "N(−1, 1.5²)": normal(-1.0, 1.5),
        "N(−1, 5²)": normal(-1.0, 5.0),
    }
    pilot = isopt.optimal.pilot(pilot_key, log_density, proposal=normal(0.0, 3.0))
    optimum = isopt.optimal.snis(log_density, pilot=pilot)
    if not quick:
        proposals["learned by fit"] = isopt.fit(learn_key, optimum, init=0.0)
        start = mixture([normal(-3.0), normal(2.0)])
        proposals["learned by adapt"] = isopt.adapt(learn_key, optimum, start).proposal
    figure, panel = plt.subplots(figsize=(6, 3.4))
    rows = []
    for name, proposal in proposals.items():
        squares = []
        for part in range(1 if quick else 20):
            draws = isopt.sample(
                jax.random.fold_in(key, part), log_density, proposal, 10**5 if quick else 10**6
            )
            weights, errors = (
                np.exp(np.asarray(draws.log_weights, float)),
                np.asarray(draws.points, float) + 1,
            )
            runs = (np.stack([weights * errors, weights]).reshape(2, -1, size).sum(2) for size in SIZES)
            squares.append(
                [size * np.mean((top / bottom) ** 2) for size, (top, bottom) in zip(SIZES, runs, strict=True)]
            )
        ratios = 1 / np.mean(squares, axis=0)
        limit = 1 / float(isopt.theory.variance(log_density, proposal, breaks=[-1]).value)
        rows.append([name, *ratios, limit, f"{limit / (np.pi / 2):.1%}"])
        panel.axhline(
            limit, linestyle=":", color=panel.semilogx(SIZES, ratios, "o-", label=name)[0].get_color()
        )
    panel.axhline(1, color="k", linewidth=0.8)
    panel.set(xlabel="N", ylabel="MSE of ideal Monte Carlo / MSE of SNIS")
    panel.legend(frameon=False, fontsize=8, loc="center right", bbox_to_anchor=(1, 0.42), ncols=2)
    print_table(["proposal", *(f"N = {size:,}" for size in SIZES), "limit", "share of π/2"], rows)
    save_figure(figure, "optimal-mse", quick)


def landscapes(quick):
    def two_modes(x):
        return jnp.logaddexp(-0.5 * (x + 3) ** 2, -0.5 * (x - 3) ** 2) - jnp.log(8 * jnp.pi) / 2

    x, locs, scales = np.linspace(-40, 40, 801), np.linspace(-5, 5, 51), np.arange(0.8, 5.01, 0.04)
    log_pi, log_q = (
        np.asarray(two_modes(x), float),
        stats.norm.logpdf(x, locs[:, None], scales[:, None, None]),
    )
    surfaces = {
        "reverse_kl": np.trapezoid(np.exp(log_q) * (log_q - log_pi), x),
        "forward_kl": np.trapezoid(np.exp(log_pi) * (log_pi - log_q), x),
        "chi2": special.logsumexp(2 * log_pi - log_q, axis=-1, b=x[1] - x[0]),
    }
    figure, panels = plt.subplots(1, 3, figsize=(10, 2.9), sharey=True)
    rows = []
    for (name, surface), panel in zip(surfaces.items(), panels, strict=True):
        row, column = np.unravel_index(surface.argmin(), surface.shape)
        panel.contourf(
            locs, scales, np.log10(np.clip(surface - surface.min(), 0.003, 30)), 16, cmap="Blues_r"
        )
        panel.set(title=name, xlabel="mean")
        rows.append([name, f"±{abs(locs[column]):.1f}", scales[row]])
        if not quick:
            found = isopt.adapt(jax.random.key(0), two_modes, normal(2.0, 1.5), objective=name).proposal
            panel.plot(found.loc, found.scale, "o", color="tab:orange")
            rows[-1] += [f"{found.loc:.2f}", float(found.scale)]
    panels[0].set_ylabel("standard deviation")
    print_table(["objective", "best mean", "best sd", "adapted mean", "adapted sd"], rows)
    save_figure(figure, "optimal-landscapes", quick)


if __name__ == "__main__":
    quick = parser(__doc__).parse_args().quick
    shapes(quick)
    beating_ideal_monte_carlo(quick)
    landscapes(quick)
