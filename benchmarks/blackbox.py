"""Black boxes: what a pool gains on a slow function, and how many calls the evidence of an ODE takes.

The ODE is a damped oscillator with five unknowns, each with a standard normal prior. isopt solves it with
`solve_ivp`. Its closed form gives the true log Z, and spares nautilus the solver's time, though no call.
"""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from common import parser, print_table, timed
from scipy import special, stats
from scipy.integrate import solve_ivp

import isopt

TIMES = np.linspace(0.25, 5, 20)
NOISE = 0.1


def pool_rows(budget):
    def sleepy(x):
        time.sleep(pause)
        return np.exp(-x @ x)

    for workers in (0, 4):
        with ThreadPoolExecutor(4) as pool:
            f = isopt.blackbox(sleepy, pool=pool if workers else None)
            for pause in (0, 0.01):  # noqa: B007  (the first call compiles)
                result, seconds = timed(
                    isopt.integrate, jax.random.key(0), f, np.zeros(3), np.ones(3), max_evaluations=budget
                )
        yield workers or "no pool", int(result.num_evaluations), seconds, f"{float(result.value):.9f}"


def rates(z):
    """The angular frequency and the damping."""
    return 1.5 * np.exp(0.3 * z[0]), 0.3 * np.exp(0.5 * z[1])


def solved(z):
    """y'' + 2γy' + (ω² + γ²)(y − rest) = 0, where z[2:] are y(0), y'(0) and the level of rest."""
    frequency, damping = rates(z)
    stiffness = frequency**2 + damping**2

    def slope(t, y):
        return y[1], -2 * damping * y[1] - stiffness * (y[0] - z[4])

    return solve_ivp(slope, (0, TIMES[-1]), z[2:4], "LSODA", TIMES, rtol=1e-7, atol=1e-9).y[0]


def responses(z):
    """The solution is this matrix times z[2:]."""
    frequency, damping = rates(z)
    decay = np.exp(-damping * TIMES)
    to_speed = decay * np.sin(frequency * TIMES) / frequency
    to_start = decay * np.cos(frequency * TIMES) + damping * to_speed
    return np.column_stack([to_start, to_speed, 1 - to_start])


def closed_form(z):
    return responses(z) @ z[2:]


DATA = closed_form(np.array([0.5, -0.3, 1.2, 0.4, -0.5])) + np.random.default_rng(0).normal(
    0, NOISE, TIMES.size
)


def log_normal(residuals, sd):
    return -0.5 * np.sum((residuals / sd) ** 2) - residuals.size * np.log(sd * np.sqrt(2 * np.pi))


def true_log_z():
    """The three linear unknowns integrate out, and a grid covers the other two."""

    def log_marginal(z):
        covariance = responses(z) @ responses(z).T + NOISE**2 * np.eye(TIMES.size)
        return stats.multivariate_normal.logpdf(DATA, cov=covariance) + log_normal(z, 1)

    first, second = np.linspace(-1, 2, 121), np.linspace(-4, 3, 71)
    values = [log_marginal(np.array([a, b])) for a in first for b in second]
    return special.logsumexp(values) + np.log((first[1] - first[0]) * (second[1] - second[0]))


def with_isopt(seed, solution):
    log_density = isopt.blackbox(lambda z: log_normal(z, 1) + log_normal(solution(z) - DATA, NOISE))
    result = isopt.estimate(
        jax.random.key(seed),
        log_density,
        init=np.zeros(5),
        lower=-6,
        upper=6,
        tol=0.02,
        max_evaluations=50_000,
    )
    return int(result.num_evaluations), float(result.log_z), float(result.log_z_stderr), bool(result.ok)


def with_nautilus(seed):
    import nautilus

    sampler = nautilus.Sampler(
        special.ndtri, lambda z: log_normal(closed_form(z) - DATA, NOISE), 5, seed=seed
    )
    sampler.run()
    return sampler.n_like, sampler.log_z, sampler.n_eff**-0.5, ""


def evidence_rows(seeds, solution, has_nautilus):
    truth = true_log_z()
    for seed in range(seeds):
        calls, log_z, stderr, ok = with_isopt(seed, solution)
        yield "isopt", calls, log_z - truth, stderr, ok
    if has_nautilus:
        calls, log_z, stderr, ok = with_nautilus(0)
        yield "nautilus", calls, log_z - truth, stderr, ok


def main():
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=3, help="runs of isopt on the ODE")
    options.add_argument("--no-nautilus", action="store_true", help="leave out nautilus, which takes minutes")
    options = options.parse_args()
    print_table(["workers", "calls", "seconds", "integral"], pool_rows(512 if options.quick else 2048))
    if options.quick:
        rows = evidence_rows(1, closed_form, False)
    else:
        rows = evidence_rows(options.seeds, solved, not options.no_nautilus)
    print_table(["method", "calls", "error of log Z", "standard error", "ok"], rows)


if __name__ == "__main__":
    main()
