"""The cross-section of a narrow resonance with radiation, which has an integrable singularity.

Each of two beams keeps a share 1 − v of its energy, with density β v^(β − 1): infinite at v = 0.
The resonance is a thin ridge where the energy that is left matches its mass.
"""

import argparse

import jax
import numpy as np
from scipy import integrate

import isopt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="one energy, at a loose tolerance")
quick = parser.parse_args().quick

MASS, WIDTH, BETA = 91.19, 2.5, 0.3


def resonance(first, second, energy):
    """A Breit-Wigner shape of height 1, after the beams lose these shares."""
    squared = energy**2 * (1 - first) * (1 - second)
    return (MASS * WIDTH) ** 2 / ((squared - MASS**2) ** 2 + (MASS * WIDTH) ** 2)


def cross_section(losses, energy):
    # Writing it in the loss v, not in 1 − v, puts the singularity at 0, where floats are dense.
    return (BETA * losses ** (BETA - 1)).prod() * resonance(*losses, energy)


def by_quadrature(energy):
    """The substitution v = t^(1/β) removes the singularity."""
    return integrate.dblquad(
        lambda s, t: resonance(s ** (1 / BETA), t ** (1 / BETA), energy), 0, 1, 0, 1, epsabs=1e-7
    )[0]


print("energy  cross-section         quadrature  evaluations")
for seed, energy in enumerate([95.0] if quick else np.arange(88.0, 101.0, 2)):
    result = isopt.integrate(
        jax.random.key(seed), cross_section, 0, [1, 1], args=(float(energy),), rtol=1e-3 if quick else 1e-4
    )
    exact = by_quadrature(energy)
    print(
        f"{energy:6.1f}  {result.value:.6f} ± {result.stderr:.1e}",
        f"{exact:13.6f}",
        f"{result.num_evaluations:12,.0f}",
    )
    assert result.ok and abs(result.value - exact) < 5 * result.stderr
