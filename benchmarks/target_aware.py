"""The variance of E[x; x > 4] under a standard normal, with one, two and three proposals.

It is given relative to (E|f − I|)² / N, the least that self-normalised sampling can have with
independent draws from any one proposal. N counts every evaluation, the fitting too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import parser, print_table
from scipy.stats import norm

import isopt

CUT = 4.0
TRUTH = norm.pdf(CUT)


def log_density(x):
    return -0.5 * x**2


def tail(x):
    return jnp.where(x > CUT, x, 0.0)


def measure(count, sobol, budget, seeds):
    options = {"init": 0.0, "target_aware": count, "sobol": sobol, "tol": 0.0, "max_evaluations": budget}
    results = [isopt.estimate(jax.random.key(seed), log_density, tail, **options) for seed in range(seeds)]
    errors, stderrs, draws, oks = np.transpose(
        [(float(r.value) - TRUTH, r.stderr, r.num_evaluations, r.ok) for r in results]
    )
    bound = (2 * TRUTH * norm.cdf(CUT)) ** 2 / draws
    ratios = np.mean(errors**2 / bound), np.mean(stderrs**2 / bound)
    return count, "Sobol" if sobol else "independent", *ratios, f"{oks.sum():.0f}/{seeds}"


def main():
    is_quick = parser(__doc__).parse_args().quick
    cases = [(3, True)] if is_quick else [(1, True), (2, True), (3, True), (3, False)]
    budget, seeds = (50_000, 1) if is_quick else (2_000_000, 12)
    header = ["proposals", "draws", "squared error / bound", "reported variance / bound", "ok"]
    print_table(header, (measure(*case, budget, seeds) for case in cases))


if __name__ == "__main__":
    main()
