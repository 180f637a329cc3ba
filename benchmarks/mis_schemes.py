"""The six schemes of multiple importance sampling: variances, their order, N2's bias, and R2 against N3."""

import itertools
import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import parser, print_table, save_figure
from scipy import optimize, special

import isopt

SCHEMES = ("N1", "R1", "N2", "R2", "R3", "N3")
KEY = jax.random.key(0)


def signed(x, u):
    return u[jnp.clip(x.astype(int), 0, len(u) - 1)] * len(u)


def flat(x, u):
    return -jnp.log(len(u))


def on_cells(q):
    """Proposals with these heights on the unit cells from 0."""
    edges = np.arange(q.shape[1] + 1.0)
    return [isopt.proposals.piecewise(edges[:-1], edges[1:], row) for row in q]


def exact(q, u):
    options = {"lower": 0, "upper": len(u), "breaks": np.arange(1, len(u)), "num_nodes": 32}
    found = isopt.theory.mis_variance(flat, on_cells(q), signed, args=(u,), **options)
    return {scheme: float(value) for scheme, value in found.value.items()}


def sweeps(scheme, q, u, count):
    """Independent estimates of Σu, each from one sweep, and the first source of each."""
    size, cells = q.shape
    draws = isopt.mis.sample(
        KEY, flat, on_cells(q), count * size, args=(u,), lower=0, upper=cells, scheme=scheme
    )
    terms, sources = (
        np.exp(draws.log_weights) * np.asarray(signed(draws.points, u)),
        np.asarray(draws.sources),
    )
    if scheme in ("N1", "N3"):
        terms = terms[np.argsort(sources, kind="stable")].reshape(size, count).T
    return terms.reshape(count, size).mean(1), sources[::size]


def variances(rng, quick):
    figure, panel = plt.subplots(figsize=(6, 3))
    rows = []
    for size in (2,) if quick else (2, 3, 5):
        q, u = 0.85 * rng.dirichlet(np.full(6, 0.5), size) + 0.025, rng.dirichlet(np.full(6, 2.0))
        formulas, measured = exact(q, u), []
        for scheme in SCHEMES:
            squares = size * (sweeps(scheme, q, u, 1000 if quick else 100_000)[0] - 1) ** 2
            measured.append(squares.mean())
            score = (squares.mean() - formulas[scheme]) / (squares.std() / squares.size**0.5)
            rows.append([size, scheme, formulas[scheme], squares.mean(), f"{score:+.1f}"])
        line = panel.plot(
            SCHEMES, [formulas[s] for s in SCHEMES], "_", markersize=24, label=f"{size} proposals"
        )
        panel.plot(SCHEMES, measured, ".", color=line[0].get_color())
    panel.set(ylabel="N × variance", yscale="log", title="formula (bar) and measurement (dot)")
    panel.legend(frameon=False, fontsize=8, markerscale=0.5)
    print_table(["proposals", "scheme", "formula", "measured", "standard errors apart"], rows)
    save_figure(figure, "mis-schemes", quick)


def random_proposals(rng, size, cells):
    """From nearly equal to nearly disjoint."""
    return special.softmax(rng.normal(size=(size, cells)) * 10 ** rng.uniform(-1, 0.8), axis=1)


def orderings(rng, quick):
    rows, count = [], 5 if quick else 200
    pairs = [("N1", "R1"), ("R1", "N1"), ("N1", "N2"), ("N2", "R3"), ("R3", "N3"), ("R1", "R2")]
    for size in (2,) if quick else (2, 3, 5):
        cases = [exact(random_proposals(rng, size, 6), rng.normal(size=6)) for _ in range(count)]

        def violations(pairs, cases=cases):
            return sum(v[high] < v[low] * (1 - 1e-12) for v in cases for high, low in pairs)

        rows.append([size, count, violations(pairs), violations([("R2", "N3")]), violations([("R2", "R3")])])
    print_table(["proposals", "cases", "proven orderings broken", "R2 < N3", "R2 < R3"], rows)


def fixed_order(quick):
    b, u = 0.2, np.array([0.9, 0.1])
    estimates, first = sweeps("N2", np.array([[b, 1 - b], [1 - b, b]]), u, 1000 if quick else 100_000)
    truths = b * u[0] + (1 - b) * u[1] + 0.5, (1 - b) * u[0] + b * u[1] + 0.5, 1.0
    runs = zip(
        ("1, 2", "2, 1", "random"),
        truths,
        (estimates[first == 0], estimates[first == 1], estimates),
        strict=True,
    )
    rows = [
        [order, truth, f"{run.mean():.4f} ± {run.std() / run.size**0.5:.4f}"] for order, truth, run in runs
    ]
    print_table(["order of N2", "formula for the mean", "measured"], rows)


def least_ratio_fn(size):
    """The least Var(R2) / Var(N3) over all integrands. Both are quadratic forms, so it is an eigenvalue."""
    picks = itertools.combinations_with_replacement(range(size), size)
    counts = np.array([np.bincount(pick, minlength=size) for pick in picks])
    chances = math.factorial(size) / special.factorial(counts).prod(1) / size**size

    def least_ratio(q):
        mixtures = counts @ q / size
        ratios = q * np.sqrt(q.mean(0)) / mixtures[:, None]
        forms = -np.einsum("mk,mka,mkb->mab", counts / size, ratios, ratios)
        forms += (q.mean(0) / mixtures)[:, None] * np.eye(q.shape[1])
        r2, n3 = np.tensordot(chances, forms, 1), forms[(counts == 1).all(1)][0]
        levels, axes = np.linalg.eigh(r2)
        whitening = axes[:, levels > 1e-8] / np.sqrt(levels[levels > 1e-8])
        return 1 / max(np.linalg.eigvalsh(whitening.T @ n3 @ whitening).max(initial=0), 1e-9)

    return least_ratio


def counterexample_search(rng, quick):
    """Random proposals, each with its worst integrand; then descents from some of them."""
    rows, (count, descents) = [], (50, 1) if quick else (3000, 12)
    for size in (3,) if quick else (2, 3, 4, 5):
        least_ratio = least_ratio_fn(size)
        cases = [random_proposals(rng, size, rng.integers(2, 7)) + 1e-7 for _ in range(count)]
        ratios = [least_ratio(q / q.sum(1, keepdims=True)) for q in cases]

        def descend(q, least_ratio=least_ratio):
            def ratio(logits):
                return least_ratio(special.softmax(logits.reshape(q.shape), axis=1))

            return optimize.minimize(
                ratio, np.log(q).ravel(), bounds=[(-16, 0)] * q.size, options={"maxfun": 1500}
            ).fun

        lowest = min(map(descend, cases[:descents]))
        rows.append([size, count, f"{min(ratios):.7f}", descents, f"{lowest:.7f}"])
    print_table(["proposals", "cases", "least R2 / N3", "descents", "least R2 / N3"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    quick, rng = parser(__doc__).parse_args().quick, np.random.default_rng(0)
    variances(rng, quick)
    orderings(rng, quick)
    fixed_order(quick)
    counterexample_search(rng, quick)
