"""How likely is a steel beam to yield, and which design change helps most?

A simply supported beam carries a dead load and a 50-year snow load. Its strength is lognormal, the
dead load normal, the snow load Gumbel, and the error of the model uniform. The inputs are given
by their joint log density alone: no transformation to normal variables is needed.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import isopt

SPAN = 8.0  # m
INIT = {"strength": 300.0, "dead": 10.0, "snow": 5.0, "model": 1.0}  # MPa, kN/m, kN/m, a factor
LOWER = {"strength": 0.0, "dead": -np.inf, "snow": -np.inf, "model": 0.9}
UPPER = {"strength": np.inf, "dead": np.inf, "snow": np.inf, "model": 1.1}
DESIGN = {"modulus": 1.1, "snow_mode": 5.0}  # litres of plastic section modulus, kN/m


def log_density(x, design):
    log_strength, snow = jnp.log(x["strength"] / 300), (x["snow"] - design["snow_mode"]) / 1.5
    return (
        -0.5 * (log_strength / 0.07) ** 2 - log_strength - 0.5 * (x["dead"] - 10) ** 2 - snow - jnp.exp(-snow)
    )


def overload(x, design):
    """The bending moment less the resistance, in kNm. The beam fails where this is at least 0."""
    return (x["dead"] + x["snow"]) * SPAN**2 / 8 - x["model"] * x["strength"] * design["modulus"]


def by_quadrature(design):
    """The snow load's tail in closed form, averaged over the other three inputs."""
    z, z_weights = np.polynomial.hermite_e.hermegauss(40)
    t, t_weights = np.polynomial.legendre.leggauss(20)
    strength, dead, model = np.meshgrid(300 * np.exp(0.07 * z), 10 + z, 1 + 0.1 * t, indexing="ij")
    capacity = 8 * model * strength * design["modulus"] / SPAN**2 - dead
    tails = stats.gumbel_r.sf(capacity, design["snow_mode"], 1.5)
    return np.einsum("ijk,i,j,k", tails, z_weights, z_weights, t_weights) / (4 * np.pi)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="skip the sensitivities")
    is_quick = parser.parse_args().quick

    def failure(design, **options):
        options |= {"args": (design,), "lower": LOWER, "upper": UPPER, "rtol": 2e-3}
        return isopt.probability(jax.random.key(0), overload, log_density, **options)

    result = failure(DESIGN, init=INIT)
    print(result)
    print(f"quadrature {by_quadrature(DESIGN):.4g}; reliability index {stats.norm.isf(result.value):.3f}")
    if is_quick:
        return
    slopes = jax.grad(lambda design: failure(design, proposal=result.proposal).log_value)(DESIGN)
    for name, slope in slopes.items():
        up, down = (by_quadrature(DESIGN | {name: DESIGN[name] + step}) for step in (1e-4, -1e-4))
        print(f"d log P / d {name} = {slope:.4g}; by quadrature {np.log(up / down) / 2e-4:.4g}")


if __name__ == "__main__":
    main()
