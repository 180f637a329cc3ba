"""Figures of how a run went."""

from typing import Any

import numpy as np

from isopt._core.checks import as_real
from isopt._core.control import compiled
from isopt._core.entry import public
from isopt._weights.inputs import as_weighted
from isopt._weights.tails import MIN_TAIL, fit_pareto, tail_length
from isopt.plot._canvas import GUIDE, PROPOSAL, TARGET, check_concrete, panels, shares, span

_fit_pareto = compiled()(fit_pareto)


def _draw_tail(axes: Any, relative: np.ndarray) -> None:
    top = np.sort(relative)[::-1][: tail_length(relative.size) + 1]
    excess = top[:-1] - top[-1]
    count = int((excess > 0).sum())
    axes.set(xlabel="weight / mean weight", ylabel="share of draws above", title="Tail")
    if count < MIN_TAIL:
        axes.text(0.5, 0.5, "too few distinct\nweights for a fit", ha="center", transform=axes.transAxes)
        return
    k, scale = map(float, _fit_pareto(as_real("excess", excess / excess[0])))
    survival = (np.arange(count) + 0.5) / count
    growth = np.expm1(-k * np.log(survival)) / k if k else -np.log(survival)
    share = survival * count / relative.size
    axes.plot(top[:count], share, ".", color=TARGET, label=f"{count} largest")
    axes.plot(top[-1] + scale * excess[0] * growth, share, color=PROPOSAL, label=f"Pareto fit, k = {k:.2f}")
    axes.set(yscale="log", xscale="log" if top[0] > 10 * top[count - 1] else "linear")
    axes.legend(frameon=False)


@public
def weights(log_weights: Any) -> Any:
    """A histogram of the weights, and their tail beside its generalised Pareto fit.

    A tail that runs straight on logarithmic axes falls as a power. From k = 0.5 its variance is infinite.

    Args:
        log_weights: Shape `(N,)`, up to an additive constant; or draws from `isopt.sample`.

    Examples:
        >>> import pytest; _ = pytest.importorskip("matplotlib")
        >>> import isopt
        >>> isopt.plot.weights([0.0, 0.0, -float("inf")]).axes[0].get_title()
        'ESS 2 of 3, 1 zero'

    References:
        Vehtari, Simpson, Gelman, Yao and Gabry (2024), Pareto smoothed importance sampling, JMLR 25.
    """
    log_weights = getattr(log_weights, "log_weights", log_weights)
    log_weights = as_weighted(log_weights).log_weights
    share = shares(log_weights)
    relative, zeros = share * share.size, int(np.isneginf(np.asarray(log_weights)).sum())
    figure, ((bulk, tail),) = panels(1, 2)
    logs, kept = np.log10(relative[relative > 0]), share[share > 0]
    # Weights far below the mean carry nothing, and would squeeze the rest into one bin.
    edges = np.linspace(*span(np.maximum(logs, -4), tail=0), 51)
    bulk.stairs(np.histogram(logs, edges)[0] / share.size, edges, color=PROPOSAL, label="of the draws")
    bulk.stairs(np.histogram(logs, edges, weights=kept)[0], edges, color=TARGET, label="of the weight")
    title = f"ESS {1 / (share**2).sum():,.0f} of {share.size:,}" + (f", {zeros:,} zero" if zeros else "")
    bulk.set(xlabel="log₁₀(weight / mean weight)", ylabel="share", title=title)
    bulk.legend(frameon=False)
    _draw_tail(tail, relative)
    return figure


def _draw_series(axes: Any, values: np.ndarray, label: str) -> None:
    """Each step faintly, and medians over windows on top."""
    steps = np.flatnonzero(np.isfinite(values))
    axes.plot(steps + 1, values[steps], color=GUIDE, alpha=0.4, linewidth=0.6)
    windows = np.array_split(steps, min(max(steps.size // 5, 1), 60)) if steps.size else []
    axes.plot([w.mean() + 1 for w in windows], [np.median(values[w]) for w in windows], color=TARGET)
    missing = values.size - steps.size
    axes.set(xlabel="step", ylabel=label, title=f"{missing:,} steps not finite" if missing else "")


@public
def history(adaptation: Any) -> Any:
    """The loss and the effective sample size at each step of an adaptation.

    Args:
        adaptation: What `isopt.adapt` returns, or its `history`.

    Examples:
        >>> import pytest; _ = pytest.importorskip("matplotlib")
        >>> import types, isopt
        >>> run = types.SimpleNamespace(loss=[2.0, 1.0, 0.5], ess=[10.0, 40.0, 90.0])
        >>> isopt.plot.history(run).axes[0].lines[0].get_ydata().tolist()
        [2.0, 1.0, 0.5]
    """
    record = getattr(adaptation, "history", adaptation)
    if not (hasattr(record, "loss") and hasattr(record, "ess")):
        raise TypeError(f"adaptation must be what isopt.adapt returns, but got {type(adaptation).__name__}.")
    check_concrete((record.loss, record.ess))
    loss, ess = np.asarray(record.loss, float), np.asarray(record.ess, float)
    if loss.ndim != 1:
        raise ValueError(f"The history must be of one run, but has shape {loss.shape}. Index the batch.")
    figure, ((left, right),) = panels(1, 2)
    _draw_series(left, loss, "loss")
    _draw_series(right, ess, "ESS of the step's draws")
    right.set_ylim(bottom=0)
    return figure


@public
def tempering(result: Any) -> Any:
    """A tempering schedule, the mean log likelihood along it, and the length of each step.

    The area under the mean, from β = 0 to 1, is log Z. A step's length Δβ · sd(log L) is about the
    standard deviation of its log weights: a good schedule keeps these equal, and near or below 1.

    Args:
        result: What `isopt.normalizers.temper` or `isopt.normalizers.thermodynamic` returns.

    Examples:
        >>> import pytest; _ = pytest.importorskip("matplotlib")
        >>> import types, isopt
        >>> ladder = {"betas": [0.0, 0.25, 1.0], "mean": [-9.0, -3.0, -1.0], "variance": [16.0, 4.0, 1.0]}
        >>> isopt.plot.tempering(types.SimpleNamespace(details=ladder)).axes[2].lines[0].get_ydata().tolist()
        [1.0, 1.5]

    References:
        Gelman and Meng (1998), Simulating normalizing constants: from importance sampling to bridge
        sampling to path sampling.
    """
    details, names = getattr(result, "details", None) or {}, ("betas", "mean", "variance")
    if not all(name in details for name in names):
        raise TypeError("result must come from isopt.normalizers.temper or isopt.normalizers.thermodynamic.")
    check_concrete(details)
    betas, mean, variance = (np.asarray(details[name], float) for name in names)
    if betas.ndim != 1:
        raise ValueError(f"The result must be of one run, but its betas have shape {betas.shape}. Index it.")
    betas, first = np.unique(betas, return_index=True)  # a schedule may be padded with ones
    mean, sd = mean[first], np.sqrt(variance[first])
    figure, ((ladder, curve, steps),) = panels(1, 3, (3.3, 2.9))
    least = 10 ** np.floor(np.log10(betas[betas > 0].min(initial=1)))  # the scale is linear below it
    ladder.plot(betas, ".-", color=TARGET)
    ladder.set_yscale("symlog", linthresh=least)
    ladder.set(xlabel="rung", ylabel="β", ylim=(0, 1.5))
    curve.plot(betas, mean, ".-", color=TARGET)
    curve.fill_between(betas, mean - sd, mean + sd, color=TARGET, alpha=0.2, linewidth=0)
    curve.set_xscale("symlog", linthresh=least)
    curve.set(xlabel="β", ylabel="log likelihood: mean ± sd", xlim=(0, 1))
    curve.xaxis.get_major_locator().set_params(numticks=5)
    steps.plot(np.arange(1, betas.size), np.diff(betas) * sd[:-1], ".-", color=TARGET)
    steps.set(xlabel="rung", ylabel="Δβ · sd(log likelihood)", ylim=(0, None))
    return figure
