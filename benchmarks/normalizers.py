"""The estimators of Z against their closed-form errors. It measures no times.

The target is π = exp(−x²/2), with N = 500 draws. Temperatures are compared on a conjugate model.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import parser, print_table, save_figure
from jax.scipy.stats import norm
from scipy import stats

import isopt
from isopt import normalizers

N, Z = 500, np.sqrt(2 * np.pi)


@jax.jit
def both_estimates(z, h):
    """Ẑ from importance sampling with q = N(0, h²), and from reciprocal sampling with that as φ."""
    plain = jax.vmap(isopt.log_normalizer)(-0.5 * (h * z) ** 2 - norm.logpdf(h * z, 0, h))
    reciprocal = jax.vmap(normalizers.reciprocal)(-0.5 * z**2, norm.logpdf(z, 0, h))
    return jnp.exp(plain.value), jnp.exp(reciprocal.value)


def plain_variance(h):
    return 2 * np.pi / N * (h / np.sqrt(2 - 1 / h**2) - 1) if 2 * h**2 > 1 else np.inf


def inverse_variance(h):
    return (1 / (h * np.sqrt(2 - h**2)) - 1) / (2 * np.pi * N) if h**2 < 2 else np.inf


def across_widths(noise, quick):
    widths = np.array([0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1.05, 1.1, 1.2, 1.3, 1.5, 2, 3, 5])
    plain, reciprocal = np.array([both_estimates(noise, h) for h in widths], float).swapaxes(0, 1)
    measured = plain.var(1), (1 / reciprocal).var(1)
    bias, mse = reciprocal.mean(1) - Z, ((reciprocal - Z) ** 2).mean(1)
    exact = [[formula(h) for h in widths] for formula in (plain_variance, inverse_variance)]
    header = [
        "h",
        "Var Ẑ, IS",
        "formula",
        "Var 1/Ẑ, reciprocal",
        "formula",
        "reciprocal bias",
        "reciprocal MSE",
    ]
    print_table(header, zip(widths, measured[0], exact[0], measured[1], exact[1], bias, mse, strict=True))

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    grid = np.geomspace(0.3, 5, 400)
    labels = "importance sampling: Var Ẑ / Z²", "reciprocal: Z² Var 1/Ẑ"
    for label, formula, points, unit in zip(
        labels, (plain_variance, inverse_variance), measured, (Z**-2, Z**2), strict=True
    ):
        (line,) = left.plot(grid, [unit * formula(h) for h in grid])
        left.plot(widths, unit * points, "o", color=line.get_color(), markersize=4, label=label)
    left.set(yscale="log", ylim=(1e-6, 100), title="Variance: formula and measured")
    figure.legend(loc="outside lower left", ncols=2, frameon=False)
    middle.plot(widths, bias, "o-", color="C1", markersize=4)
    middle.set(title="Bias of the reciprocal Ẑ")
    middle.set_yscale("symlog", linthresh=0.01)
    right.plot(widths, ((plain - Z) ** 2).mean(1), "o-", markersize=4, label="IS")
    right.plot(widths, mse, "o-", markersize=4, label="reciprocal")
    right.set(yscale="log", title="Mean squared error of Ẑ")
    right.legend()
    for axes in left, middle, right:
        axes.set(xscale="log", xlabel="h")
        axes.set_xticks([0.3, 0.5, 1, 2, 5], ["0.3", "0.5", "1", "2", "5"])
        axes.set_xticks([], minor=True)
    save_figure(figure, "reciprocal", quick)


def log_density(x):
    return -0.5 * x**2


@jax.jit
def under_umbrella(x, shift):
    log_pi, log_phi = log_density(x), norm.logpdf(x, shift)
    log_q = normalizers.optimal_umbrella(log_pi, log_phi, np.log(Z))
    return jax.vmap(normalizers.ratio)(log_pi, log_phi, log_q).value


def umbrella_row(noise, shift, iterated_runs):
    """N × the relative MSE with φ = N(shift, 1): from exact draws of |π̄ − φ|, and from the iteration."""
    grid = np.linspace(-8, 8 + shift, 200_000)
    gaps = abs(stats.norm.pdf(grid) - stats.norm.pdf(grid, shift))
    x = np.interp(stats.norm.cdf(noise), gaps.cumsum() / gaps.sum(), grid)
    exact = N * np.mean(np.expm1(np.asarray(under_umbrella(x, shift)) - np.log(Z)) ** 2)
    auxiliary, iterated = isopt.proposals.normal(shift), "not run"
    if iterated_runs:
        keys = map(jax.random.key, range(iterated_runs))
        values = [normalizers.umbrella(key, log_density, auxiliary, num_samples=N).value for key in keys]
        iterated = N * np.mean(np.expm1(np.array(values) - np.log(Z)) ** 2)
    return shift, (4 * stats.norm.cdf(shift / 2) - 2) ** 2, exact, iterated, np.expm1(shift**2)


def schedule_rows():
    """The trapezoid's exact error, for a prior N(0, 1) and log L = −49.5 (x − 5)²."""

    def error(betas):
        betas = np.asarray(betas, float)
        integral = np.trapezoid(-49.5 * (1 / (1 + 99 * betas) + 25 / (1 + 99 * betas) ** 2), betas)
        return abs(integral + np.log(10) + 49.5 / 4)

    betas = np.asarray(normalizers.schedule(40))
    precision = 1 + 99 * betas[:, None]
    offsets = np.random.default_rng(1).standard_normal((40, 4000)) / np.sqrt(precision) - 5 / precision
    pilot = {"betas": betas, "log_likelihoods": -49.5 * offsets**2}
    choices = {"uniform": {"method": "uniform"}} | {f"power {p}": {"power": p} for p in (3, 4, 5, 6)}
    choices |= {method: {"method": method, **pilot} for method in ("variance", "optimal")}
    for name, choice in choices.items():
        yield name, *(error(normalizers.schedule(count, **choice)) for count in (10, 20, 50))


def main():
    quick = parser(__doc__).parse_args().quick
    noise = np.random.default_rng(0).standard_normal((200 if quick else 5000, N))
    across_widths(noise, quick)
    print("N × relative MSE of Ẑ")
    header = ["mean of φ", "‖π̄ − φ‖₁²", "optimal umbrella", "umbrella(), 300 runs", "IS from φ, formula"]
    print_table(header, (umbrella_row(noise, shift, 0 if quick else 300) for shift in (0.5, 1.0, 2.0)))
    print("Error of the trapezoid rule, by the number of temperatures")
    print_table(["schedule", "10", "20", "50"], schedule_rows())


if __name__ == "__main__":
    main()
