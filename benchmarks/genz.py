"""isopt.integrate beside vegas and SciPy's qmc_quad, on the six Genz families over the unit cube.

The first table gives the relative RMSE and the seconds of a run at each budget. The second gives
the seconds to a relative error of 1e-5. isopt is run to that tolerance, and extrapolated at N^-1/2
if it does not converge. The others are extrapolated
at the rate that they show between the budgets, but at least N^-1/2. The last lines are geometric means.
"""

import functools
import itertools
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import vegas
from common import geometric_mean, parser, print_table, timed
from scipy import integrate, special
from scipy.stats import qmc

import isopt

TARGET = 1e-5
# The sum of the coefficients a, which sets how hard each family is.
DIFFICULTY = {
    "oscillatory": 9.0,
    "product peak": 25.0,
    "corner peak": 3.0,
    "Gaussian": 25.0,
    "continuous": 20.0,
    "discontinuous": 4.3,
}
SMOOTH = list(DIFFICULTY)[:4]


def formulas(xp):
    """The families, for points on the last axis."""
    return [
        lambda x, a, u: xp.cos(2 * math.pi * u[0] + x @ a),
        lambda x, a, u: 1 / (1 + (a * (x - u)) ** 2).prod(-1),
        lambda x, a, u: (1 + x @ a) ** (-len(a) - 1),
        lambda x, a, u: xp.exp(-((a * (x - u)) ** 2).sum(-1)),
        lambda x, a, u: xp.exp(-xp.abs(x - u) @ a),
        lambda x, a, u: xp.exp(x @ a) * (x[..., :2] < u[:2]).all(-1),
    ]


def any_family(x, index, a, u):
    """One function for all, so that each dimension compiles once."""
    return jax.lax.switch(index, formulas(jnp), x, a, u)


def exact(family, a, u):
    if family == "corner peak":  # (1 + s)^-(d+1) = ∫ t^d exp(-t (1 + s)) dt / d!
        total = integrate.quad(lambda t: np.exp(-t) * (-np.expm1(-a * t) / a).prod(), 0, np.inf, epsrel=1e-11)
        return total[0] / math.factorial(len(a))
    if family == "oscillatory":
        return np.cos(2 * math.pi * u[0] + a.sum() / 2) * (2 * np.sin(a / 2) / a).prod()
    sides = {
        "product peak": np.arctan(a * u) + np.arctan(a * (1 - u)),
        "Gaussian": math.sqrt(math.pi) / 2 * (special.erf(a * u) + special.erf(a * (1 - u))),
        "continuous": 2 - np.exp(-a * u) - np.exp(-a * (1 - u)),
        "discontinuous": np.expm1(a * np.where(np.arange(len(a)) < 2, u, 1)),
    }
    return (sides[family] / a).prod()


def run_isopt(index, a, u, budget, seed, rtol=0.0):
    key, ones = jax.random.key(seed), np.ones(len(a))
    result = isopt.integrate(key, any_family, 0, ones, args=(index, a, u), rtol=rtol, max_evaluations=budget)
    return float(result.value), bool(result.converged)


def run_vegas(index, a, u, budget, seed):
    """vegas+, with a fifth of the budget for training."""
    f = vegas.lbatchintegrand(functools.partial(formulas(np)[index], a=a, u=u))
    integrator = vegas.Integrator([[0, 1]] * len(a), ran_array_generator=np.random.default_rng(seed).random)
    integrator(f, nitn=5, neval=budget // 25)
    return integrator(f, nitn=5, neval=4 * budget // 25).mean, None


def run_scipy(index, a, u, budget, seed):
    points = 2 ** round(math.log2(budget / 8))
    engine, f = qmc.Sobol(len(a), seed=seed), lambda x: formulas(np)[index](x.T, a, u)
    return integrate.qmc_quad(f, 0 * a, 0 * a + 1, n_points=points, qrng=engine).integral, None


def measure(run, truth, seeds):
    """The relative RMSE, the least seconds, and whether every run met its tolerance."""
    outcomes, seconds = zip(*(timed(run, seed) for seed in range(seeds)), strict=True)
    values, converged = zip(*outcomes, strict=True)
    return float(np.sqrt(np.mean((np.array(values) / truth - 1) ** 2))), min(seconds), all(converged)


def seconds_to_target(runs, budgets):
    (first, *_), (last, seconds, _) = runs[0], runs[-1]
    rate = np.clip(math.log(first / last) / math.log(budgets[-1] / budgets[0]), 0.5, 1.5)
    return float(seconds * (last / TARGET) ** (1 / rate))


def main():
    options = parser(__doc__)
    options.add_argument("--dims", type=int, nargs="+", default=[2, 8, 20])
    options.add_argument("--budgets", type=int, nargs=2, default=[2**16, 2**19])
    options.add_argument("--seeds", type=int, default=3)
    options = options.parse_args()
    dims, budgets, seeds = (
        ([2], [500, 1000], 1) if options.quick else (options.dims, options.budgets, options.seeds)
    )
    warnings.simplefilter("default", isopt.ReliabilityWarning)
    methods = {"isopt": run_isopt, "vegas": run_vegas, "qmc_quad": run_scipy}
    errors, races, compilation = [], [], {}
    for dim, (index, family) in itertools.product(dims, enumerate(DIFFICULTY)):
        a, u = np.random.default_rng([dim, index]).uniform(0.2, 0.8, (2, dim))
        a *= DIFFICULTY[family] / a.sum()
        truth, problem = exact(family, a, u), (index, a, u)
        to_target = functools.partial(
            run_isopt, *problem, budgets[-1] if options.quick else 2**22, rtol=TARGET
        )
        if dim not in compilation:
            compilation[dim] = timed(to_target, 0)[1] - timed(to_target, 0)[1]
        runs = {
            name: [measure(functools.partial(run, *problem, budget), truth, seeds) for budget in budgets]
            for name, run in methods.items()
        }
        for i, budget in enumerate(budgets):
            errors.append([family, dim, budget, *(cell for name in methods for cell in runs[name][i][:2])])
        if family in SMOOTH:
            error, seconds, converged = measure(to_target, truth, min(seeds, 2))
            seconds *= 1 if converged else max(error / TARGET, 1) ** 2
            peers = [seconds_to_target(runs[name], budgets) for name in ("vegas", "qmc_quad")]
            races.append([family, dim, error, converged, seconds, *peers, peers[0] / seconds])
    columns = [f"{name} {what}" for name in methods for what in ("error", "s")]
    print_table(["family", "dim", "evaluations", *columns], errors)
    print_table(
        ["family", "dim", "isopt error", "converged", "isopt s", "vegas s", "qmc_quad s", "vegas / isopt"],
        races,
    )
    print_table(["dim", "isopt compilation, s"], compilation.items())
    largest = [row for row in errors if row[2] == budgets[-1]]
    for name, column in ("vegas", 5), ("qmc_quad", 7):
        print(f"Error of {name} / isopt: {geometric_mean(row[column] / row[3] for row in largest):.3g}")
    print(f"Time to {TARGET:g} of vegas / isopt: {geometric_mean(row[-1] for row in races):.3g}")


if __name__ == "__main__":
    main()
