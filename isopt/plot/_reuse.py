"""Figures of what the draws of a fit say about its data and its prior."""

from typing import Any

import numpy as np

from isopt._core.checks import as_count
from isopt._core.entry import public
from isopt._reuse.loo_result import Loo
from isopt._reuse.sensitivity import Sensitivity
from isopt._reuse.tables import is_printable
from isopt._sampling.named import columns, coordinate_names
from isopt._weights.folds import reliable_k
from isopt.plot._canvas import GUIDE, PLAIN, PROPOSAL, TARGET, panels

_MAX_LABELS = 8


def _check(result: Any, kind: type, source: str) -> None:
    if not isinstance(result, kind):
        raise TypeError(f"result must be what {source} returns, but got {result!r:.60}.")
    if not is_printable(result, result.status):  # type: ignore[attr-defined]
        raise TypeError("A figure needs the numbers of one run, so draw it outside jit and vmap.")


@public
def pareto_k(result: Loo) -> Any:
    """Pareto k by observation, before and after any repair. The most influential observations are named.

    Args:
        result: From `isopt.loo` or `isopt.psis_loo`.

    Examples:
        >>> import pytest; _ = pytest.importorskip("matplotlib")
        >>> import numpy as np, isopt
        >>> isopt.plot.pareto_k(isopt.psis_loo(np.zeros((100, 3)))).axes[0].get_title()
        '0 of 3 repaired, 0 unreliable'

    References:
        Vehtari, Gelman and Gabry (2017), Practical Bayesian model evaluation using leave-one-out
        cross-validation and WAIC.
    """
    _check(result, Loo, "isopt.loo")
    limit = reliable_k(result.num_draws)
    ks = np.array([result.initial_pareto_k, result.pareto_k], float)
    before, after = np.nan_to_num(ks, posinf=ks.max(where=np.isfinite(ks), initial=limit) + 0.5)
    repaired = np.flatnonzero(result.matched | result.integrated | result.refitted)
    unreliable = np.flatnonzero(result.unreliable)
    figure, ((axes,),) = panels(1, 1, (7.0, 3.4))
    axes.plot(before, ".", color=TARGET, label="smoothed")
    if repaired.size:
        axes.vlines(repaired, before[repaired], after[repaired], color=GUIDE, linewidth=0.5)
        axes.plot(repaired, after[repaired], ".", color=PROPOSAL, label="repaired")
    if unreliable.size:
        axes.plot(unreliable, after[unreliable], "x", color="tab:red", label="unreliable")
    axes.axhline(limit, color=GUIDE, linestyle="--", linewidth=1)
    names = result.names
    for i in np.argsort(-before)[:_MAX_LABELS]:
        if before[i] > limit:
            axes.annotate(names[i], (i, before[i]), (3, 3), textcoords="offset points", size=8, **PLAIN)
    title = f"{repaired.size:,} of {before.size:,} repaired, {unreliable.size:,} unreliable"
    axes.set(xlabel="observation", ylabel="Pareto k", title=title)
    figure.legend(frameon=False, loc="outside right upper")
    return figure


@public
def sensitivity(result: Sensitivity, *, max_rows: int = 20) -> Any:
    """How the prior and the likelihood pull each mean, with two standard errors. A conflict is shaded.

    Args:
        result: From `isopt.sensitivity`.
        max_rows: The most quantities to show. Those that are most sensitive to the prior are kept.

    Examples:
        >>> import pytest; _, numpyro = pytest.importorskip("matplotlib"), pytest.importorskip("numpyro")
        >>> import jax, isopt, numpyro.distributions as dist
        >>> def far(y):
        ...     numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)
        >>> draws = {"mean": 2 + jax.random.normal(jax.random.key(0), (4000,)) / 2**0.5}
        >>> figure = isopt.plot.sensitivity(isopt.sensitivity(isopt.interop.from_numpyro(far, 4.0), draws))

    References:
        Kallioinen, Paananen, Bürkner and Vehtari (2024), Detecting and diagnosing prior and likelihood
        sensitivity with power-scaling.
    """
    _check(result, Sensitivity, "isopt.sensitivity")
    shown = result._most_sensitive(as_count("max_rows", max_rows))
    rows = np.arange(shown.size)
    figure, ((axes,),) = panels(1, 1, (6.0, 1.2 + 0.3 * shown.size))
    for label, slopes, errors, colour, offset in (
        ("prior", result.prior, result.prior_mcse, PROPOSAL, -0.12),
        ("likelihood", result.likelihood, result.likelihood_mcse, TARGET, 0.12),
    ):
        slope, error = (columns(part, 1)[shown, 0] for part in (slopes, errors))
        axes.errorbar(
            slope,
            rows + offset,
            xerr=2 * np.where(np.isinf(error), np.nan, error),
            fmt="o",
            color=colour,
            label=label,
        )
    for row in np.flatnonzero(columns(result.conflict, 1)[shown, 0]):
        axes.axhspan(row - 0.45, row + 0.45, color="tab:red", alpha=0.1, linewidth=0)
    for edge in (-result.threshold, result.threshold):
        axes.axvline(edge, color=GUIDE, linestyle="--", linewidth=1)
    names = coordinate_names(result.prior)
    axes.set_yticks(rows, [names[i] for i in shown], **PLAIN)
    axes.set(xlabel="d mean / d power, in standard deviations", ylim=(shown.size - 0.5, -0.5))
    figure.legend(frameon=False, loc="outside upper center", ncols=2)
    return figure
