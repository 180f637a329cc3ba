"""Time to a given error of every posterior mean: `estimate` against BlackJAX's adapted NUTS.

Pin it to one core: taskset -c 0 python benchmarks/nuts.py
NUTS's times are extrapolated from its worst effective sample size. Its warm-up counts as cold only.
"""

import time
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import geometric_mean, parser, print_table, save_figure, timed
from posteriors import POSTERIORS

import isopt

TOLERANCES = 1e-3, 1e-2


class Cost(NamedTuple):
    cold: float
    warm: float
    evaluations: float


def nuts_costs(dim, log_density, draws):
    start = time.perf_counter()
    warm_up = blackjax.window_adaptation(blackjax.nuts, log_density, is_mass_matrix_diagonal=False)
    (state, tuned), _ = warm_up.run(jax.random.key(0), jnp.zeros(dim), 1000)
    kernel = blackjax.nuts(log_density, **tuned).step

    def step(state, key):
        state, info = kernel(key, state)
        return state, (state.position, info.num_integration_steps)

    keys = jax.random.split(jax.random.key(1), (4, draws))
    run = jax.jit(lambda keys: jax.lax.map(lambda row: jax.lax.scan(step, state, row)[1], keys))
    run = run.lower(keys).compile()
    setup = time.perf_counter() - start
    (points, steps), seconds = timed(run, keys)
    ess = float(np.min(blackjax.diagnostics.effective_sample_size(points)))
    repeats = {tol: 1 / (ess * tol**2) for tol in TOLERANCES}
    return {tol: Cost(setup + seconds * n, seconds * n, float(steps.sum()) * n) for tol, n in repeats.items()}


def isopt_cost(dim, log_density, tol):
    jax.clear_caches()
    runs = [
        timed(isopt.estimate, jax.random.key(i), log_density, init=np.zeros(dim), tol=tol) for i in range(4)
    ]
    assert all(result.ok and result.converged for result, _ in runs)
    evaluations = np.mean([result.num_evaluations for result, _ in runs])
    return Cost(runs[0][1], np.median([seconds for _, seconds in runs[1:]]), float(evaluations))


def draw(ours, theirs, quick):
    figure, axes = plt.subplots(figsize=(7, 2.8))
    places = np.arange(len(ours))
    bars = (
        ("NUTS", theirs, "cold", "0.6"),
        ("isopt, first call", ours, "cold", "C0"),
        ("isopt, compiled", ours, "warm", "C9"),
    )
    for i, (label, costs, field, colour) in enumerate(bars):
        seconds = [getattr(cost[TOLERANCES[0]], field) for cost in costs.values()]
        axes.barh(places + 0.27 * (i - 1), seconds, 0.25, label=label, color=colour)
    axes.set(
        xscale="log",
        xlabel="seconds on one core to an error of 0.001 sd",
        yticks=places,
        yticklabels=list(ours),
    )
    axes.invert_yaxis()
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    save_figure(figure, "nuts", quick)


def main():
    quick = parser(__doc__).parse_args().quick
    ours, theirs = {}, {}
    for name in ["diabetes linear"] if quick else POSTERIORS:
        problem = POSTERIORS[name]()
        ours[name] = {tol: isopt_cost(*problem, tol) for tol in TOLERANCES[: 1 if quick else 2]}
        theirs[name] = nuts_costs(*problem, 200 if quick else 4000)
    for tol in TOLERANCES[: 1 if quick else 2]:
        pairs = {name: list(zip(ours[name][tol], theirs[name][tol], strict=True)) for name in ours}
        header = [
            f"{who} {what}" for what in ("cold s", "warm s", "evaluations") for who in ("isopt", "NUTS")
        ]
        print_table([f"error {tol} sd", *header], ([name, *np.ravel(pair)] for name, pair in pairs.items()))
        gains = [geometric_mean(pair[i][1] / pair[i][0] for pair in pairs.values()) for i in range(3)]
        print(
            "NUTS / isopt, geometric mean: {:.3g} cold, {:.3g} warm, {:.3g} in evaluations\n".format(*gains)
        )
    draw(ours, theirs, quick)


if __name__ == "__main__":
    main()
