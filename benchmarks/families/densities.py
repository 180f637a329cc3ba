"""A seeded random family of densities with known answers, to judge `estimate` and its tuning.

A density is skewed, bent, rippled and pinched into a funnel, each at random, and may have a second mode.
Its numbers are arguments of one function, so all densities share their compiled programs. Each named
variant takes one safeguard out of the default method.
"""

import argparse
import math
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import isopt
from isopt import fitting

DIM = 4
WRONG = 5.0  # standard errors


class Shape(NamedTuple):
    centre: np.ndarray
    unmixing: np.ndarray
    log_det: float
    gamma_shape: float
    bend: float
    ripple: float
    width: float
    pinch: float
    second_share: float
    second_offset: np.ndarray


def random_shape(seed):
    rng = np.random.default_rng(seed)

    def sometimes(chance, low, high):
        return rng.uniform(low, high) * (rng.random() < chance)

    mixing = np.diag(10 ** rng.uniform(-1, 1, DIM)) @ stats.ortho_group.rvs(DIM, random_state=seed)
    mixing = mixing if rng.random() < 0.5 else np.diag(np.linalg.norm(mixing, axis=1))
    return Shape(
        centre=rng.normal(0, 2, DIM),
        unmixing=np.linalg.inv(mixing),
        log_det=np.linalg.slogdet(mixing)[1],
        gamma_shape=10 ** rng.uniform(0, 1.5),
        bend=sometimes(0.5, 0.1, 1),
        ripple=sometimes(0.3, 0.2, 1),
        width=10 ** rng.uniform(-0.7, 0),
        pinch=sometimes(0.5, 0.3, 1.2),
        second_share=sometimes(0.25, 0.05, 0.5),
        second_offset=rng.normal(0, 6, DIM),
    )


def first_coordinate(x, shape):
    return shape.unmixing[0] @ (x - shape.centre)


def log_density(x, shape):
    """Normalised. The first coordinate is a scaled log-gamma variable, and the others are normal given it."""

    def one_mode(u):
        k = shape.gamma_shape
        t = u[0] / jnp.sqrt(k)
        first = k * (t + jnp.log(k) - jnp.exp(t)) - jax.scipy.special.gammaln(k) - 0.5 * jnp.log(k)
        ridge = shape.bend * u[0] ** 2 + shape.ripple * jnp.sin(2 * u[0])
        log_scale = shape.pinch * u[0]
        pinched = -0.5 * ((u[2:] * jnp.exp(-log_scale)) ** 2).sum() - (DIM - 2) * log_scale
        bent = -0.5 * ((u[1] - ridge) / shape.width) ** 2 - jnp.log(shape.width)
        return first + bent + pinched - 0.5 * (DIM - 1) * math.log(2 * math.pi)

    u = shape.unmixing @ (x - shape.centre)
    modes = jnp.maximum(jnp.stack([one_mode(u), one_mode(u - shape.second_offset)]), -1e30)
    shares = jnp.stack([1 - shape.second_share, shape.second_share])
    return jax.nn.logsumexp(modes + jnp.log(shares)) - shape.log_det


def true_mean(shape):
    k = shape.gamma_shape
    return math.sqrt(k) * (special.digamma(k) - math.log(k)) + shape.second_share * shape.second_offset[0]


def method(search=None, **changes):
    return fitting.chain(search or fitting.ModeSearch(), fitting.Refinement(**changes))


VARIANTS = {
    "default": method(),
    "no least variance": method(unseen_variance=0.0),
    "no least run": method(scrutiny=0.0),
    "no distrust": method(distrust=1.0),
    "no margin on missed mass": method(missed_mass=fitting.MissedMass(margin=1.0)),
    "brief search for missed mass": method(missed_mass=fitting.MissedMass(effort=0.0)),
    "no missed mass": method(missed_mass=fitting.MissedMass(max_rounds=0)),
    "no annealing": method(annealing=None),
    "no momentum": method(fitting.ModeSearch(gaussian=fitting.GaussianVI(momentum_after=99))),
}


def judge(stage, seed, tol):
    """Whether the run is ok, its errors in standard errors, and its evaluations."""
    shape = random_shape(seed)
    options = {"init": np.zeros(DIM), "args": (shape,), "tol": tol, "max_evaluations": 4_000_000}
    with warnings.catch_warnings(action="ignore", category=isopt.ReliabilityWarning):
        result = isopt.estimate(jax.random.key(seed), log_density, first_coordinate, method=stage, **options)
    errors = (result.value - true_mean(shape)) / result.stderr, result.log_z / result.log_z_stderr
    return bool(result.ok), np.abs(errors), float(result.num_evaluations)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="*", help="all by default")
    parser.add_argument("--count", type=int, default=30, help="densities")
    parser.add_argument("--tol", type=float, default=2e-3)
    options = parser.parse_args()
    print("| variant | ok | ok but wrong | 95% intervals that cover | evaluations, geometric mean |")
    print("|---|---|---|---|---|")
    for name in options.variants or VARIANTS:
        runs = [judge(VARIANTS[name], seed, options.tol) for seed in range(options.count)]
        errors = np.array([error for ok, error, _ in runs if ok])
        wrong = int((errors.max(1) > WRONG).sum())
        coverage = np.mean(errors < stats.t.ppf(0.975, 15))
        evaluations = stats.gmean([spent for *_, spent in runs])
        print(f"| {name} | {len(errors)} | {wrong} | {coverage:.0%} | {evaluations:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
