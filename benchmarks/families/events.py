"""A seeded random family of rare events with known probabilities, to judge `probability` and its tuning.

An event is a union of intersections of quadrics, in randomly rotated coordinates. Its numbers are arguments
of one score, so all events of a dimension share their compiled programs.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, stats
from scipy.stats import norm

import isopt

REGIONS, CONDITIONS = 12, 4
WRONG = 5.0  # standard errors


class Event(NamedTuple):
    kind: str
    args: tuple
    truth: float


def average(g, density=norm):
    low, high = density.ppf(1e-30), density.isf(1e-30)
    nodes = np.linspace(low, high, 40_001)
    if low >= 0:  # a χ² density may be infinite at 0
        roots = np.sqrt(nodes)
        return integrate.simpson(2 * roots * density.pdf(nodes) * g(nodes), x=roots)
    return integrate.simpson(density.pdf(nodes) * g(nodes), x=nodes)


def quadric(dim, constant, linear=(), square=()):
    """The condition constant + linear · v + square · v² ≥ 0."""
    return np.concatenate([[constant], *(np.pad(part, (0, dim - len(part))) for part in (linear, square))])


def level_for(probability, target, low, high):
    return optimize.brentq(lambda level: probability(level) - target, low, high, xtol=1e-4)


# Each kind returns a list of regions, each a list of conditions, and the probability, which is near p.
def series(rng, dim, p):
    """Half-spaces, whose scores rise at different rates."""
    count = rng.integers(1, min(2 * dim, REGIONS) + 1)
    distances = norm.isf(p / count) + rng.uniform(0, 0.7, count)
    axes = np.stack([np.eye(dim), -np.eye(dim)], 1).reshape(-1, dim)
    rates = np.exp(rng.normal(0, 0.7, count))
    regions = [[rates[i] * quadric(dim, -distances[i], axes[i])] for i in range(count)]
    by_axis = np.bincount(np.arange(count) // 2, norm.sf(distances))
    return regions, -np.expm1(np.log1p(-by_axis).sum())


def parallel(rng, dim, p):
    """Several conditions at once."""
    shares = p ** rng.dirichlet(np.full(rng.integers(2, min(dim, CONDITIONS) + 1), 4))
    return [[quadric(dim, -norm.isf(share), np.eye(dim)[i]) for i, share in enumerate(shares)]], p


def paraboloid(rng, dim, p):
    count = rng.integers(1, dim)
    curvature = rng.uniform(-1, 0.4) / np.sqrt(count)

    def probability(level):
        return average(lambda squares: norm.sf(level - curvature * squares), stats.chi2(count))

    level = level_for(probability, p, -100, 100)
    return [[quadric(dim, -level, [1], [0] + [curvature] * count)]], probability(level)


def outside_sphere(rng, dim, p):
    count, offset = rng.integers(2, dim + 1), rng.choice([0, rng.uniform(0, 0.5)])
    square = stats.ncx2.isf(p, count, offset**2)
    return [[quadric(dim, offset**2 - square, [-2 * offset], [1] * count)]], p


def _ball(rng, dim, p):
    count, radius = rng.integers(2, min(dim, 5) + 1), np.exp(rng.uniform(-0.7, 0.7))
    p = min(p, stats.chi2.cdf(radius**2, count) / 30)
    centre = level_for(lambda centre: stats.ncx2.cdf(radius**2, count, centre**2), p, 0.01, 20)
    condition = quadric(dim, radius**2 - centre**2, [2 * centre], [-1] * count)
    return condition, stats.ncx2.cdf(radius**2, count, centre**2)


def ball(rng, dim, p):
    condition, truth = _ball(rng, dim, p)
    return [[condition]], truth


def ball_and_plane(rng, dim, p):
    """Two regions of different shapes, on opposite sides."""
    condition, mass = _ball(rng, dim, p)
    other = mass * np.exp(rng.uniform(-2, 2))
    return [[condition], [np.exp(rng.normal()) * quadric(dim, -norm.isf(other), [-1])]], mass + other


def band(rng, dim, p):
    """A thin curved sheet."""
    level, curvature, width = norm.isf(p), rng.uniform(-0.3, 0.3), np.exp(rng.uniform(-3, -1))
    sides = quadric(dim, -level, [1], [0, curvature]), quadric(dim, level + width, [-1], [0, -curvature])
    truth = average(lambda z: norm.sf(level - curvature * z**2) - norm.sf(level + width - curvature * z**2))
    return [list(sides)], truth


def saddle(rng, dim, p):
    level, curvature = norm.isf(p) ** 2, rng.uniform(0.3, 3)
    truth = average(lambda z: 2 * norm.sf(np.sqrt(level + curvature * z**2)))
    return [[quadric(dim, -level, [], [1, -curvature])]], truth


KINDS = series, parallel, paraboloid, outside_sphere, ball, ball_and_plane, band, saddle


def score(x, rotation, table, distortion):
    v = rotation @ x
    margin = (table @ jnp.concatenate([jnp.ones(1), v, v**2])).min(1).max()
    # None of these moves the event.
    smooth = [margin, margin + margin**3, jnp.arcsinh(3 * margin)]
    return jnp.stack([*smooth, jnp.floor(2 * margin), jnp.sign(margin)])[distortion]


def event(dim, seed):
    """An event under the standard normal, of a probability from about 10⁻⁸ to 10⁻²."""
    rng, kind = np.random.default_rng([dim, seed]), KINDS[seed % len(KINDS)]
    regions, truth = kind(rng, dim, 10 ** rng.uniform(-8, -2))
    table = [np.resize(conditions, (CONDITIONS, 2 * dim + 1)) for conditions in regions]
    table = np.resize(table, (REGIONS, CONDITIONS, 2 * dim + 1))
    rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    return Event(kind.__name__, (rotation, table, rng.choice(5, p=[0.55, 0.15, 0.15, 0.1, 0.05])), truth)


def ridge_log_density(x, curvature, level):
    return -0.5 * (x[0] - curvature * x[1] ** 2) ** 2 - 0.5 * (x[1:] ** 2).sum()


def ridge_score(x, curvature, level):
    return x[0] - level


def ridge_event(dim, seed):
    """A half-space that cuts both arms of a curved density."""
    rng = np.random.default_rng([dim, seed])
    curvature = rng.uniform(0.1, 1)
    level = 2 + curvature * rng.uniform(3, 5) ** 2
    return Event("ridge", (curvature, level), average(lambda z: norm.sf(level - curvature * z**2)))


def solve(event, dim, seed, budget, **options):
    """Whether the result is ok, its relative error, its relative standard error, and the CPU seconds."""
    functions = (ridge_score, ridge_log_density) if event.kind == "ridge" else (score,)
    options |= {"init": np.zeros(dim), "args": event.args, "rtol": 0.0, "max_evaluations": budget}
    start = time.process_time()
    result = isopt.probability(jax.random.key(seed), *functions, **options)
    error, stderr = float(result.value) / event.truth - 1, float(result.stderr) / event.truth
    return bool(result.ok), error, stderr, time.process_time() - start


def summary(rows):
    ok, error, stderr, seconds = np.transpose(rows)
    z = np.abs(error / stderr)[ok > 0]
    typical = np.exp(np.log(np.minimum(np.hypot(error, stderr) / np.sqrt(2), 1)).mean())
    counts = f"ok {ok.sum():.0f}/{len(ok)}, wrong {(z > WRONG).sum()}, covered {(z < 2.13).sum()}"
    return f"{counts}, typical error {typical:.3%}, {np.median(seconds):.2f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 8, 30])
    parser.add_argument("--budget", type=int, default=50_000)
    parser.add_argument("--events", type=int, default=32)
    parser.add_argument("--ridges", action="store_true", help="curved densities in place of the normal")
    parser.add_argument("--method", default="auto")
    options = parser.parse_args()
    warnings.simplefilter("ignore", isopt.ReliabilityWarning)
    for dim in options.dims:
        by_kind = {}
        for seed in range(options.events):
            case = (ridge_event if options.ridges else event)(dim, seed)
            by_kind.setdefault(case.kind, []).append(
                solve(case, dim, seed, options.budget, method=options.method)
            )
        by_kind["all"] = [row for rows in by_kind.values() for row in rows]
        for kind, rows in by_kind.items():
            print(f"{dim:3} {kind:15} {summary(rows)}", flush=True)


if __name__ == "__main__":
    main()
