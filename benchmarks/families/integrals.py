"""A seeded random family of integrals with known values, to judge `integrate` and its tuning.

An integrand's numbers are arguments of one function, so all of a dimension share their compiled programs.
Each runs twice: to a tolerance, and to the end of its budget.
"""

import argparse
import math
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import isopt

PEAKS = 4
WRONG = 5.0  # standard errors
BUDGET, RTOL = 200_000, 1e-3


class Numbers(NamedTuple):
    centres: np.ndarray  # (PEAKS, dim)
    rates: np.ndarray  # (PEAKS, dim)
    heights: np.ndarray  # (PEAKS,)
    matrix: np.ndarray  # (dim, dim)
    power: float


class Case(NamedTuple):
    kind: str
    numbers: Numbers
    truth: float  # infinite for an integral that must be refused
    limits: tuple = (0.0, 1.0)


def radius(x, n):
    return jnp.linalg.norm(n.matrix @ (x - n.centres[0]))


FORMULAS = {
    "wave": lambda x, n: n.power + jnp.cos(n.rates[0] @ (x - n.centres[0])),
    "kinks": lambda x, n: jnp.exp(-n.rates[0] @ jnp.abs(x - n.centres[0])),
    "peaks": lambda x, n: n.heights @ jnp.exp(-0.5 * ((n.rates * (x - n.centres)) ** 2).sum(1)),
    "powers": lambda x, n: (jnp.abs(x - n.centres[0]) ** -n.rates[0]).prod(),
    "corner": lambda x, n: x.sum() ** -n.power,
    "ball": lambda x, n: 1.0 * (radius(x, n) < 1),
    "shell": lambda x, n: jnp.exp(-0.5 * (n.power * (radius(x, n) - 1)) ** 2),
    "ridge": lambda x, n: jnp.exp(-0.5 * radius(x, n) ** 2),
    "tails": lambda x, n: (1 + radius(x, n) ** 2) ** -n.power,
}


def integrand(x, index, numbers):
    return jax.lax.switch(index, list(FORMULAS.values()), x, numbers)


def cases(dim, seed):
    """One random integral of each kind."""
    rng = np.random.default_rng([dim, seed])

    def log_uniform(low, high, shape=None):
        return np.exp(rng.uniform(math.log(low), math.log(high), shape))

    def case(kind, truth, limits=(0.0, 1.0), **changes):
        changes = {name: np.broadcast_to(v, np.shape(getattr(base, name))) for name, v in changes.items()}
        return Case(kind, jax.tree.map(np.float64, base._replace(**changes)), float(truth), limits)

    def ellipsoid(low, high):
        """A matrix with random axes of lengths in this range, and the volume of |matrix · x| < 1."""
        lengths = log_uniform(low, high, dim)
        rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
        return rotation / lengths[:, None], lengths.prod() * math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)

    def powers(places, exponents):
        if exponents.max() >= 1:
            return case("powers", math.inf, centres=places, rates=exponents)
        sides = (places ** (1 - exponents) + (1 - places) ** (1 - exponents)) / (1 - exponents)
        return case("powers", sides.prod(), centres=places, rates=exponents)

    def corner(p):  # s⁻ᵖ = ∫ tᵖ⁻¹ exp(−t s) dt / Γ(p), with t = eᵘ
        if p >= dim:
            return case("corner", math.inf, power=p)
        total = integrate.quad(lambda u: np.exp((p - dim) * u) * (-np.expm1(-np.exp(u))) ** dim, -60, 90)
        return case("corner", total[0] / math.gamma(p), power=p)

    centres = rng.uniform(0.1, 0.9, (PEAKS, dim))
    base = Numbers(centres, np.ones((PEAKS, dim)), np.zeros(PEAKS), np.eye(dim), 0.0)
    c = centres[0]
    everywhere = -math.inf, math.inf

    a = log_uniform(2, 12) * rng.dirichlet(np.full(dim, 4))
    yield case("wave", 1.2 + np.cos(a @ (0.5 - c)) * np.sinc(a / (2 * math.pi)).prod(), rates=a, power=1.2)

    a = log_uniform(2, 30, dim)
    yield case("kinks", ((2 - np.exp(-a * c) - np.exp(-a * (1 - c))) / a).prod(), rates=a)

    width = 0.12 * 0.005 ** (1 / dim)  # a few thousand points then show a trace of each peak
    a = 1 / (width * log_uniform(0.7, 3, (PEAKS, 1)) * log_uniform(0.7, 1.4, (PEAKS, dim)))
    masses = log_uniform(0.02, 1, PEAKS) * (np.arange(PEAKS) <= rng.integers(PEAKS))
    inside = (special.ndtr(a * (1 - centres)) - special.ndtr(-a * centres)).prod(1)
    yield case("peaks", masses @ inside, rates=a, heights=masses * (a / math.sqrt(2 * math.pi)).prod(1))

    is_first = np.arange(dim) == 0
    yield powers(np.zeros(dim), rng.uniform(0, 0.85, dim))
    yield powers(np.where(is_first, rng.choice([1, c[0]]), 0), rng.uniform(0.1, 0.6, dim))
    yield corner(rng.uniform(0.2, 0.75) * dim)
    divergent = powers(is_first * rng.choice([0, 1, c[0]]), np.where(is_first, rng.uniform(1, 1.2), 0.2))
    yield divergent if seed % 2 else corner(dim * rng.uniform(1, 1.1))

    middle = rng.uniform(0.45, 0.55, dim)
    matrix, volume = ellipsoid(0.15, 0.45)
    yield case("ball", volume, centres=middle, matrix=matrix)

    matrix, volume = ellipsoid(0.15, 0.28)
    sharpness = log_uniform(10, 40)
    shell = stats.norm(1, 1 / sharpness).moment(dim - 1) * math.sqrt(2 * math.pi) / sharpness
    yield case("shell", dim * volume * shell, centres=middle, matrix=matrix, power=sharpness)

    shift = rng.normal(0, 2, dim)
    matrix, _ = ellipsoid(0.1, 3)
    truth = (2 * math.pi) ** (dim / 2) / abs(np.linalg.det(matrix))
    yield case("ridge", truth, everywhere, centres=shift, matrix=matrix)

    matrix, volume = ellipsoid(0.5, 3)
    p = (dim + rng.uniform(1, 5)) / 2
    truth = volume * dim / 2 * special.beta(dim / 2, p - dim / 2)
    yield case("tails", truth, everywhere, centres=shift, matrix=matrix, power=p)


class Run(NamedTuple):
    case: Case
    rtol: float
    result: isopt.Estimate

    @property
    def score(self):
        return (float(self.result.value) - self.case.truth) / max(float(self.result.stderr), 1e-300)


def run_all(dims, seeds, rtols=(RTOL, 0.0), budget=BUDGET, **options):
    """Every integral of the family, with these options of `integrate`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", isopt.ReliabilityWarning)
        for dim in dims:
            for seed in seeds:
                for number, case in enumerate(cases(dim, seed)):
                    lower, upper = (np.full(dim, limit) for limit in case.limits)
                    args = list(FORMULAS).index(case.kind), case.numbers
                    key = jax.random.key(100 * seed + number)
                    for rtol in rtols:
                        result = isopt.integrate(
                            key,
                            integrand,
                            lower,
                            upper,
                            args=args,
                            rtol=rtol,
                            max_evaluations=budget,
                            **options,
                        )
                        yield Run(case, rtol, result)


def summary(runs):
    """Errors and evaluations are geometric means: at the budget, and to the tolerance."""
    finite = [run for run in runs if math.isfinite(run.case.truth)]
    accepted = [run for run in runs if run.result.ok]
    scores = np.array([run.score for run in accepted])
    errors = [float(run.result.stderr) / run.case.truth for run in finite if run.rtol == 0]
    stopped = [run.result for run in finite if run.rtol > 0]

    def mean(values):
        return float(np.mean(values)) if len(values) else math.nan

    return {
        "runs": len(runs),
        "refused": sum(not run.result.ok for run in finite),
        "wrong": int((np.abs(scores) > WRONG).sum()),
        "covered": mean(np.abs(scores) < stats.t.ppf(0.975, 15)),
        "rms score": math.sqrt(mean(scores[np.abs(scores) <= WRONG] ** 2)),
        "error": math.exp(mean(np.log(np.clip(errors, 1e-9, 1)))),
        "converged": mean([bool(result.converged) for result in stopped]),
        "evaluations": math.exp(mean(np.log([float(result.num_evaluations) for result in stopped]))),
    }


def print_summaries(groups):
    rows = {name: summary(runs) for name, runs in groups.items()}
    header = ["", *next(iter(rows.values()))]
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for name, row in rows.items():
        print(f"| {name} | " + " | ".join(f"{cell:.3g}" for cell in row.values()) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="run at a small size")
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 5])
    parser.add_argument("--seeds", type=int, default=8)
    options = parser.parse_args()
    runs = list(
        run_all([2], [0], budget=2000) if options.quick else run_all(options.dims, range(options.seeds))
    )
    print_summaries(
        {kind: [run for run in runs if run.case.kind == kind] for kind in FORMULAS} | {"all": runs}
    )


if __name__ == "__main__":
    main()
