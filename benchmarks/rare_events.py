"""Rare events on small budgets: isopt beside three methods of OpenTURNS.

All get the same vectorised NumPy function, whose calls are counted. OpenTURNS' multilevel methods cannot
be held to a budget, so their steps are sized for the number that each event takes. Their runs are
"ok" unless they raise an error, which counts as an estimate of 0.
--shapes runs isopt alone on harder events, written in JAX, at 100,000 evaluations.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from common import parser, print_table, timed
from scipy import integrate, stats
from scipy.stats import norm

import isopt

SHAPES_BUDGET = 100_000
PEERS = "FORM-IS", "cross-entropy", "subset sampling"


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


CALLS = []  # the points in each call of the current run


def counted_score(points, name):
    CALLS.append(len(points))
    return CLASSIC[name][1](np, np.asarray(points).T)


def with_isopt(name, budget, seed):
    CALLS.clear()
    result = isopt.probability(
        jax.random.key(seed),
        isopt.blackbox(counted_score, vectorized=True),
        init=np.zeros(CLASSIC[name][0]),
        args=(name,),
        rtol=0.0,
        max_evaluations=budget,
    )
    return float(result.value), sum(CALLS), bool(result.ok)


def any_shape(x, index):
    """One compiled program for all shapes of a dimension."""
    scores = [score if dim == len(x) else lambda xp, x: x[0] for dim, score, _ in SHAPES.values()]
    return jax.lax.switch(index, [functools.partial(score, jnp) for score in scores], x)


def on_shape(name, budget, seed):
    options = {"args": (list(SHAPES).index(name),), "rtol": 0.0, "max_evaluations": budget}
    result = isopt.probability(jax.random.key(seed), any_shape, init=np.zeros(SHAPES[name][0]), **options)
    return float(result.value), float(result.num_evaluations), bool(result.ok)


def first_order_result(ot, event, dim):
    """FORM's one design point. It starts beside the mean, where a symmetric score has no slope."""
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(np.full(dim, 0.01))
    form = ot.FORM(solver, event)
    form.run()
    return form.getResult()


def with_openturns(method, name, budget, seed):
    import openturns as ot

    dim, _, truth = CLASSIC[name]
    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    CALLS.clear()
    model = ot.PythonFunction(dim, 1, func_sample=lambda x: counted_score(x, name)[:, None])
    output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(dim)))
    event = ot.ThresholdEvent(output, ot.GreaterOrEqual(), 0.0)
    if method == "FORM-IS":
        algorithm = ot.PostAnalyticalImportanceSampling(first_order_result(ot, event, dim))
        draws = budget - sum(CALLS)
    elif method == "cross-entropy":
        algorithm = ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.1)
        draws = budget / 5
    else:
        algorithm = ot.SubsetSampling(event)
        algorithm.setConditionalProbability(0.1)
        draws = budget / np.ceil(-np.log10(truth))
    algorithm.setBlockSize(10)
    algorithm.setMaximumOuterSampling(int(draws / 10))
    algorithm.setMaximumCoefficientOfVariation(0.0)
    try:
        algorithm.run()
    except RuntimeError:  # cross-entropy gives up if all its weights underflow
        return 0.0, sum(CALLS), False
    return algorithm.getResult().getProbabilityEstimate(), sum(CALLS), True


def measure(run, truth, seeds):
    results, seconds = zip(*(timed(run, seed) for seed in range(seeds)), strict=True)
    values, evaluations, oks = zip(*results, strict=True)
    rmse = 100 * np.sqrt(np.mean((np.array(values) / truth - 1) ** 2))
    return rmse, np.mean(evaluations), f"{sum(oks)}/{seeds}", seconds[0], np.median(seconds[1:])


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--budgets", type=int, nargs="+", default=[2_000, 10_000])
    arguments.add_argument("--shapes", action="store_true")
    arguments.add_argument("--seeds", type=int, default=10)
    options = arguments.parse_args()
    if options.shapes:
        problems, budgets, methods = SHAPES, [SHAPES_BUDGET], {"isopt": on_shape}
    else:
        peers = {f"OpenTURNS {method}": functools.partial(with_openturns, method) for method in PEERS}
        problems, budgets, methods = CLASSIC, options.budgets, {"isopt": with_isopt} | peers
    cases = list(itertools.product(budgets, problems))
    cases, seeds = (cases[:1], 2) if options.quick else (cases, options.seeds)

    def rows():
        for (budget, name), (method, run) in itertools.product(cases, methods.items()):
            dim, _, truth = problems[name]
            yield name, dim, budget, method, *measure(functools.partial(run, name, budget), truth, seeds)

    header = ["event", "dim", "budget", "method", "RMSE, %", "calls", "ok", "first run, s", "later runs, s"]
    print_table(header, rows())


if __name__ == "__main__":
    main()
