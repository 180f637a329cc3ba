"""Bias and mean squared error of SNIS, the jackknife, BR-SNIS and the coupled estimator.

The problem is the 7-dimensional mixture of Cardoso et al. (2022), under a Student-t proposal. It
prints their comparison at 16,384 draws, and draws the effects of burn-in, reorderings and steps.
"""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import parser, print_table, save_figure
from scipy import stats

import isopt

DIM = 7
SD = DIM**-0.5
SHARES = np.array([1 / 3, 2 / 3])
MEANS = np.array([[1, 1, 0, 0, 0, 0, 0], [-2, 0, 0, 0, 0, 0, 0]], float)
BOX_A = np.array([[-6, -2], [-0.5, 0.5]] + 5 * [[-1, 1]])
BOX_B = np.array([[0.75, 1.25], [1, 2]] + 5 * [[-0.1, 0.1]])
PROPOSAL = isopt.proposals.student_t(3, np.zeros(DIM))
CONSTANTS = {"second_moment": 700.0, "max_weight": 1e4}  # the paper's
NUM_SAMPLES = 16_384


def log_density(x):
    terms = [
        np.log(p) + jax.scipy.stats.norm.logpdf(x, m, SD).sum() for p, m in zip(SHARES, MEANS, strict=True)
    ]
    return jnp.logaddexp(*terms)


def f(x):
    a, b = (jnp.all((x > box[:, 0]) & (x < box[:, 1])) for box in (BOX_A, BOX_B))
    return 1.0 * a - 1.0 * b


def mass(box):
    return SHARES @ np.diff(stats.norm.cdf(box, MEANS[..., None], SD))[..., 0].prod(1)


TRUTH = mass(BOX_A) - mass(BOX_B)


def draw(key, num_samples):
    draws = isopt.sample(key, log_density, PROPOSAL, num_samples)
    return draws.log_weights, jax.vmap(f)(draws.points)


def controls(log_weights, values):
    """The first terms of the expansion of SNIS's error, over distinct draws, so that each has mean zero."""
    weights = jnp.exp(log_weights)
    a, b = weights * (values - TRUTH) / weights.size, (weights - 1) / weights.size
    sa, sb, sab = a.sum(), b.sum(), (a * b).sum()
    return jnp.array(
        [sa, sa * sb - sab, sa * sb**2 - sa * (b**2).sum() - 2 * sab * sb + 2 * (a * b**2).sum()]
    )


def replicate(estimators, num_samples, num_replications):
    """The errors of estimators `(key, log_weights, values) -> array` on shared draws, and the controls."""

    def once(key):
        draw_key, key = jax.random.split(key)
        arrays = draw(draw_key, num_samples)
        return [estimator(key, *arrays) for estimator in estimators], controls(*arrays)

    estimates, covariates = jax.lax.map(once, jax.random.split(jax.random.key(0), num_replications))
    return [np.asarray(estimate, float) - TRUTH for estimate in estimates], np.asarray(covariates, float)


def mean_and_error(samples, covariates=None):
    """A mean and its standard error, after a regression on covariates of mean zero."""
    design = np.ones((len(samples), 1))
    design = design if covariates is None else np.hstack([design, covariates])
    projection = np.linalg.pinv(design)
    residuals = samples - design @ (projection @ samples)
    return projection[0] @ samples, np.sqrt(projection[0] ** 2 @ residuals**2)


def snis(key, log_weights, values, method="plain"):
    return isopt.snis(log_weights, values, method=method).value


def br_snis(**options):
    return lambda key, *arrays: isopt.br_snis(key, *arrays, **options).value


def coupled(key, budget):
    return isopt.unbiased_snis(key, log_density, PROPOSAL, f, max_evaluations=NUM_SAMPLES, budget=budget)


def coupled_outcome(key, budget):
    result = coupled(key, budget)
    return result.value, result.num_evaluations, result.details["num_replicates"]


def comparison(pool_sizes, budgets, num_replications):
    estimators = {"SNIS": snis, "jackknife": functools.partial(snis, method="jackknife")}
    estimators |= {f"BR-SNIS, pools of {size}": br_snis(pool_size=size) for size in pool_sizes}
    errors, covariates = replicate(list(estimators.values()), NUM_SAMPLES, num_replications)
    plain_bias, plain_mse = mean_and_error(errors[0], covariates)[0], np.mean(errors[0] ** 2)

    def row(name, bias, squares, evaluations):
        cells = (
            "{:+.4f} ± {:.4f}".format(*bias),
            f"{bias[0] / plain_bias:.2f} ± {bias[1] / abs(plain_bias):.2f}",
        )
        return name, *cells, "{:.3f} ± {:.3f}".format(*np.divide(squares, plain_mse)), f"{evaluations:,.0f}"

    for name, error in zip(estimators, errors, strict=True):
        squares = np.mean(error**2)  # its ratio to that of SNIS is paired, and so is its error
        paired = mean_and_error(error**2 - squares / plain_mse * errors[0] ** 2)[1]
        yield row(name, mean_and_error(error, covariates), (squares, paired), NUM_SAMPLES)
    keys = jax.random.split(jax.random.key(1), num_replications // 2)
    for budget in budgets:
        value, spent, finished = jax.lax.map(functools.partial(coupled_outcome, budget=budget), keys)
        error = np.asarray(value, float) - TRUTH
        name = f"coupled, {budget} budget ({np.mean(finished == 0):.1%} cut short)"
        yield row(name, mean_and_error(error), mean_and_error(error**2), np.mean(spent))
    print(f"\nThe truth is {TRUTH:.6f}, and the MSE of SNIS is {plain_mse:.5f}.")


def one_by_one(reordering, count, pool_size):
    """The estimates after 1, 2, … reorderings."""
    single = br_snis(pool_size=pool_size, reordering=reordering, num_reorderings=1)

    def running_mean(key, *arrays):
        estimates = jax.lax.map(lambda key: single(key, *arrays), jax.random.split(key, count))
        return estimates.cumsum() / np.arange(1, count + 1)

    return running_mean


def draw_options(axes, burn_ins, reorderings, num_replications, pool_size=128, num_pools=32):
    estimators = [snis, *(br_snis(pool_size=pool_size, burn_in=burn_in) for burn_in in burn_ins)]
    estimators += [one_by_one(name, count, pool_size) for name, count in reorderings.items()]
    (plain, *errors), covariates = replicate(estimators, pool_size * num_pools, num_replications)

    def curves(column, xs, error, label):
        bias, uncertainty = mean_and_error(error, covariates)
        axes[0, column].errorbar(xs, -bias, 2 * uncertainty, marker=".", label=label, elinewidth=0.6)
        axes[1, column].plot(xs, np.mean(error**2, 0), marker=".", label=label)
        return np.abs(bias), np.mean(error**2, 0)

    measured = curves(0, burn_ins, np.transpose(errors[: len(burn_ins)]), "BR-SNIS")
    for (name, count), error in zip(reorderings.items(), errors[len(burn_ins) :], strict=True):
        counts = 2 ** np.arange(count.bit_length())
        curves(1, counts, error[:, counts - 1], name)
    levels = {"−bias, ± 2 standard errors": -mean_and_error(plain, covariates)[0], "MSE": np.mean(plain**2)}
    for row, (name, level) in zip(axes, levels.items(), strict=True):
        for ax, label in zip(row[:2], ("burn-in", "reorderings"), strict=True):
            ax.axhline(level, color="black", linestyle="--", label="SNIS")
            ax.set(xlabel=label, ylabel=name, ylim=(0, None))
        row[1].set_xscale("log", base=2)

    bounds = isopt.theory.br_snis_bounds(pool_size, num_pools, burn_ins, **CONSTANTS)
    for name, color, found, bound in zip(("|bias|", "MSE"), ("C0", "C1"), measured, bounds[:2], strict=True):
        axes[1, 2].semilogy(burn_ins, found, color=color, marker=".", label=name)
        axes[1, 2].semilogy(burn_ins, bound, color=color, linestyle=":", label=f"bound on {name}")
    axes[1, 2].set(xlabel="burn-in", ylabel="BR-SNIS beside its bounds")


def draw_mixing(ax, pool_sizes, num_chains, num_steps=256):
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(DIM, 64))
    directions /= np.linalg.norm(directions, axis=0)
    exact, other = MEANS[rng.choice(2, (2, num_chains), p=SHARES)] + SD * rng.normal(
        size=(2, num_chains, DIM)
    )

    def distance(points):
        return np.abs(np.sort(points @ directions, 0) - np.sort(exact @ directions, 0)).mean()

    steps = np.unique(np.geomspace(1, num_steps, 24).astype(int))
    for size in pool_sizes:
        chain = functools.partial(isopt.isir, pool_size=size, num_steps=num_steps, keep_states=True)
        keys = jax.random.split(jax.random.key(2), num_chains)
        states = jax.lax.map(lambda key, run=chain: run(key, log_density, PROPOSAL).details["states"], keys)
        distances = [distance(states_now) for states_now in np.asarray(states).swapaxes(0, 1)[steps - 1]]
        (line,) = ax.semilogy(steps, distances, label=f"pools of {size}")
        rate = float(isopt.theory.mixing_rate(size, max_weight=CONSTANTS["max_weight"]))
        ax.semilogy(steps, distances[0] * rate ** (steps - 1), color=line.get_color(), linestyle=":")
    ax.axhline(distance(other), color="black", linestyle="--", label="exact draws")
    ax.set(xlabel="steps of i-SIR (dotted: the rate of theory)", ylabel="sliced Wasserstein distance")
    ax.set_ylim(distance(other) / 2, None)


def main():
    options = parser(__doc__)
    options.add_argument("--only", choices=["table", "figure"])
    chosen = options.parse_args()
    quick = chosen.quick
    if chosen.only != "figure":
        rows = comparison([512], ["hard"], 40) if quick else comparison([128, 512], ["soft", "hard"], 8000)
        print_table(["estimator", "bias", "bias ÷ SNIS's", "MSE ÷ SNIS's", "mean evaluations"], rows)
    if chosen.only != "table":
        figure, axes = plt.subplots(2, 3, figsize=(11, 6.8), layout="constrained")
        burn_ins = [31] if quick else [0, 8, 16, 24, 31]
        reorderings = {"permutation": 2} if quick else {"cyclic": 8, "permutation": 32}
        draw_options(axes, burn_ins, reorderings, 20 if quick else 1000)
        draw_mixing(axes[0, 2], [8] if quick else [8, 32, 128], 20 if quick else 2000)
        for ax in axes.flat:
            ax.legend(fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        save_figure(figure, "bias", quick)


if __name__ == "__main__":
    main()
