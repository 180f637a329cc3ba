"""How likely is a steel beam to yield, and which input matters most?

A simply supported beam carries a dead load and a 50-year snow load. Its strength is lognormal, the
dead load normal, the snow load Gumbel, and the error of the model uniform. The model is plain Python,
and could as well call a finite-element program.
"""

import argparse

import jax
import numpy as np
from scipy import stats

import isopt

SPAN = 8.0  # m
INPUTS = {
    "strength": stats.lognorm(0.07, scale=300),  # MPa
    "dead": stats.norm(10, 1),  # kN/m
    "snow": stats.gumbel_r(5, 1.5),  # kN/m
    "model": stats.uniform(0.9, 0.2),  # a factor on the resistance
}
MODULI = 1.1, 1.2  # litres of plastic section modulus, for two sections


def overload(x, modulus):
    """The bending moment less the resistance, in kNm. The beam fails where this is at least 0."""
    return (x["dead"] + x["snow"]) * SPAN**2 / 8 - x["model"] * x["strength"] * modulus


def by_quadrature(modulus):
    """The snow load's tail in closed form, averaged over the other three inputs."""
    z, z_weights = np.polynomial.hermite_e.hermegauss(40)
    t, t_weights = np.polynomial.legendre.leggauss(20)
    strength, dead, model = np.meshgrid(300 * np.exp(0.07 * z), 10 + z, 1 + 0.1 * t, indexing="ij")
    capacity = 8 * model * strength * modulus / SPAN**2 - dead
    return np.einsum("ijk,i,j,k", INPUTS["snow"].sf(capacity), z_weights, z_weights, t_weights) / (4 * np.pi)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the first section")
    moduli = MODULI[:1] if parser.parse_args().quick else MODULI
    model = isopt.blackbox(overload)
    for modulus in moduli:
        result = isopt.probability(
            jax.random.key(0), model, inputs=INPUTS, args=(modulus,), max_evaluations=2000
        )
        print(f"\nSection modulus {modulus} l: {result}")
        print(
            f"quadrature {by_quadrature(modulus):.4g}; reliability index {stats.norm.isf(result.value):.3f}"
        )
        print(f"{'input':10}{'design point':>14}{'importance':>12}")
        for name in INPUTS:
            design_point = result.details["design_points"][name][0]
            print(f"{name:10}{design_point:14.4g}{result.details['importance_factors'][name]:12.1%}")


if __name__ == "__main__":
    main()
