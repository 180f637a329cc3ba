"""Rare events at 100,000 evaluations: isopt beside OpenTURNS' cross-entropy and subset sampling.

OpenTURNS gets each limit state as a vectorised NumPy function. --shapes runs isopt alone on harder events.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import parser, print_table, timed
from scipy import integrate, stats
from scipy.stats import norm

import isopt

BUDGET = 100_000


def average(g, limit=10):
    return integrate.quad(lambda z: norm.pdf(z) * g(z), -limit, limit, epsabs=0, limit=200)[0]


# Scores take the array module, and coordinates on axis 0.
def along(x):
    return x.sum(0) / len(x) ** 0.5


def four_branch(xp, x):
    u, v = along(x), (x[0] - x[1]) / 2**0.5
    return xp.maximum(abs(u) - 3 - 0.2 * v**2, 2**0.5 * (abs(v) - 3.5))


CLASSIC = {
    "linear": (2, lambda xp, x: along(x) - 6, norm.sf(6)),
    "four branches": (2, four_branch, 2 * (norm.sf(3.5) + average(lambda v: norm.sf(3 + 0.2 * v**2), 3.5))),
    "parabola": (
        2,
        lambda xp, x: x[1] + 0.5 * (x[0] - 0.1) ** 2 - 5,
        average(lambda z: norm.cdf(0.5 * (z - 0.1) ** 2 - 5)),
    ),
    "linear, high-dimensional": (50, lambda xp, x: along(x) - 5, norm.sf(5)),
}
SHAPES = {
    "staircase score": (2, lambda xp, x: xp.floor(along(x)) - 5, norm.sf(5)),
    "small disc": (2, lambda xp, x: 0.01 - ((x - 3) ** 2).sum(0), stats.ncx2.cdf(0.01, 2, 18)),
    "thin curved band": (
        2,
        lambda xp, x: 0.01 - abs(x[1] - 4 + 0.3 * x[0] ** 2),
        average(lambda z: norm.sf(3.99 - 0.3 * z**2) - norm.sf(4.01 - 0.3 * z**2)),
    ),
    "100 regions": (50, lambda xp, x: abs(x).max(0) - 4.5, 1 - (1 - 2 * norm.sf(4.5)) ** 50),
    "outside a sphere": (50, lambda xp, x: (x**2).sum(0) - 120, stats.chi2.sf(120, 50)),
    "two-valued score": (50, lambda xp, x: xp.sign(along(x) - 5), norm.sf(5)),
    "five conditions at once": (50, lambda xp, x: x[:5].min(0) - 2, norm.sf(2) ** 5),
}


def isopt_runner(problems, dim):
    """One compiled program for all problems of a dimension."""
    names = [name for name, problem in problems.items() if problem[0] == dim]

    def score(x, index):
        return jax.lax.switch(index, [lambda x, name=name: problems[name][1](jnp, x) for name in names], x)

    def run(name, seed):
        options = {"args": (names.index(name),), "rtol": 0.0, "max_evaluations": BUDGET}
        result = isopt.probability(jax.random.key(seed), score, init=np.zeros(dim), **options)
        return float(result.value), float(result.num_evaluations), bool(result.ok)

    return run


def openturns_runner(method):
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)

    def run(name, seed):
        dim, score, truth = CLASSIC[name]
        ot.RandomGenerator.SetSeed(seed)
        model = ot.PythonFunction(dim, 1, func_sample=lambda x: score(np, np.asarray(x).T)[:, None])
        output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(dim)))
        event = ot.ThresholdEvent(output, ot.GreaterOrEqual(), 0.0)
        if method == "subset sampling":
            algorithm, steps = ot.SubsetSampling(event), np.ceil(-np.log10(truth))
            algorithm.setConditionalProbability(0.1)
        else:
            algorithm, steps = ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.1), 5
        algorithm.setBlockSize(1000)
        algorithm.setMaximumOuterSampling(int(BUDGET / steps / 1000))
        algorithm.run()
        return algorithm.getResult().getProbabilityEstimate(), model.getEvaluationCallsNumber(), None

    return run


def measure(name, problem, method, run, seeds):
    results, seconds = zip(*(timed(run, name, seed) for seed in range(seeds)), strict=True)
    values, evaluations, oks = zip(*results, strict=True)
    rmse = 100 * np.sqrt(np.mean((np.array(values) / problem[2] - 1) ** 2))
    ok = "" if oks[0] is None else f"{sum(oks)}/{seeds}"
    return name, problem[0], method, rmse, np.mean(evaluations), ok, seconds[0], np.median(seconds[1:])


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--shapes", action="store_true")
    arguments.add_argument("--seeds", type=int, default=10)
    options = arguments.parse_args()
    problems = SHAPES if options.shapes else CLASSIC
    runners = {dim: isopt_runner(problems, dim) for dim in (2, 50)}
    peers = [] if options.shapes else ["cross-entropy", "subset sampling"]

    def rows():
        for name, problem in list(problems.items())[: 1 if options.quick else None]:
            seeds = 2 if options.quick else options.seeds
            yield measure(name, problem, "isopt", runners[problem[0]], seeds)
            for method in peers:
                yield measure(name, problem, f"OpenTURNS {method}", openturns_runner(method), seeds)

    header = ["event", "dim", "method", "RMSE, %", "evaluations", "ok", "first call, s", "later calls, s"]
    print_table(header, rows())


if __name__ == "__main__":
    main()
