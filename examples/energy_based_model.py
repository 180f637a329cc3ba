"""Recover the parameters of a tilted double well in two dimensions, whose Z(θ) has no closed form.

The data come from the true model, by rejection. Monte Carlo maximum likelihood starts from a
single well, and refits its proposal as the second one opens.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import isopt

TRUTH = {"depth": 2.0, "tilt": 0.4, "coupling": 0.8, "log_wall": 0.0}
START = {"depth": -1.0, "tilt": 0.0, "coupling": 0.0, "log_wall": -1.0}


def log_phi(y, theta):
    """The wall is positive for every θ, which keeps Z(θ) finite."""
    wells = theta["depth"] * y[0] ** 2 + theta["tilt"] * y[0] + theta["coupling"] * y[0] * y[1]
    return wells - jnp.exp(theta["log_wall"]) * (y[0] ** 4 + y[1] ** 4)


def simulate(count):
    rng = np.random.default_rng(0)
    points = rng.uniform(-3, 3, (2, 100 * count))
    values = np.asarray(log_phi(points, TRUTH))
    return points.T[np.log(rng.random(values.size)) < values - values.max()][:count]


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--quick", action="store_true", help="use a fixed proposal, and so fit none")
    proposal = isopt.proposals.student_t(5, np.zeros(2)) if options.parse_args().quick else None
    fit_key, key = jax.random.split(jax.random.key(0))
    result = isopt.ebm.maximum_likelihood(fit_key, log_phi, START, simulate(5000), proposal=proposal)
    print(f"{result.details['rounds']} rounds. {result.message}")
    print(f"{'':<10}{'truth':>7}{'estimate':>10}{'statistical error':>19}{'Monte Carlo error':>19}")
    for name, truth in TRUTH.items():
        errors = f"{result.details['statistical_stderr'][name]:19.4f}{result.stderr[name]:19.4f}"
        print(f"{name:<10}{truth:7.2f}{result.value[name]:10.3f}{errors}")

    # The last proposal also gives log Z along a line through the estimate, from one set of draws.
    thetas = {name: np.full(5, value) for name, value in result.value.items()} | {
        "tilt": np.linspace(0, 0.8, 5)
    }
    print(f"\nlog Z at tilts {thetas['tilt']}")
    print(isopt.ebm.log_partition(key, log_phi, thetas, proposal=result.proposal))


if __name__ == "__main__":
    main()
