"""Figures of a target and of its proposal."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special

from isopt._core.checks import as_count
from isopt._core.control import compiled
from isopt._core.entry import public
from isopt._core.function import Function, stage_scalar
from isopt._core.pytrees import real_dtype
from isopt._sampling.draws import WeightedDraws, sample
from isopt._sampling.named import columns, coordinate_names, mapped
from isopt.plot._canvas import PLAIN, PROPOSAL, TARGET, check_concrete, panels, shares, span
from isopt.proposals._base import Proposal
from isopt.proposals._foreign import as_proposal

MAX_COORDINATES = 12
_MASSES = (0.99, 0.9, 0.5)  # inside the contours


def _chosen(names: list[str], coordinates: Sequence[int | str] | None) -> list[int]:
    """The indices that a user's choice stands for. The name of an array stands for all its entries."""
    if coordinates is None:
        indices = list(range(len(names)))
    else:
        indices = []
        for wanted in [coordinates] if isinstance(coordinates, int | str) else coordinates:
            found = [i for i, name in enumerate(names) if wanted in (i, name, name.rpartition("[")[0])]
            if not found:
                raise ValueError(f"There is no coordinate {wanted!r}. The first ones are {names[:8]}.")
            indices += found
    if not 0 < len(indices) <= MAX_COORDINATES:
        raise ValueError(
            f"A figure holds 1 to {MAX_COORDINATES} coordinates, but there are {len(indices):,}. "
            f"Choose some, as in coordinates={names[:2]}."
        )
    return indices


def _edges(values: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    low, high = span(values, weights)
    if high - low < 2 * count and np.all(values[weights > 0] % 1 == 0):  # one bin for each integer
        return np.arange(math.ceil(low) - 0.5, math.floor(high) + 1)
    return np.linspace(low, high, count + 1)


def _padded_centres(edges: np.ndarray) -> np.ndarray:
    """The centres of the bins, and of one more at each end."""
    return edges[0] + (edges[1] - edges[0]) * (np.arange(edges.size + 1) - 0.5)


def _num_bins(weights: np.ndarray) -> int:
    return int(np.clip(2.5 * (weights**2).sum() ** (-1 / 3), 10, 60))


def _draw_margin(axes: Any, values: np.ndarray, weights: np.ndarray, edges: np.ndarray, **style: Any) -> None:
    axes.stairs(np.histogram(values, edges, weights=weights)[0] / np.diff(edges), edges, **style)


def _levels(mass: np.ndarray) -> np.ndarray:
    """The heights above which a grid holds each of `_MASSES`."""
    falling = np.sort(mass, axis=None)[::-1]
    return np.unique(falling[np.searchsorted(np.cumsum(falling), np.multiply(_MASSES, falling.sum()))])


@public
def corner(
    draws: WeightedDraws,
    f: Callable[..., Any] | None = None,
    *,
    args: tuple[Any, ...] = (),
    coordinates: Sequence[int | str] | None = None,
    labels: Sequence[str] | None = None,
) -> Any:
    """Weighted histograms of each coordinate and of each pair. Shades hold 50, 90 and 99% of the weight.

    Args:
        draws: From `isopt.sample`.
        f: `f(x, *args)`, such as a model's `constrain`. The identity by default.
        args: Further arguments of `f`.
        coordinates: Up to 12, by index in the flattened value or by name, such as "mu" or "beta[2]".
        labels: One for each coordinate shown. They are plain text.

    Examples:
        >>> import pytest; _ = pytest.importorskip("matplotlib")
        >>> import isopt
        >>> draws = isopt.WeightedDraws({"a": [1.0, 2.0, 4.0], "b": [0.0, 0.5, 0.1]}, [0.0, 0.0, -1.0])
        >>> [axes.get_xlabel() for axes in isopt.plot.corner(draws).axes]
        ['', 'a', 'b']
    """
    from scipy import ndimage  # a slow import

    check_concrete(draws)
    draws = mapped(draws, f, args)
    weights, names = shares(draws.log_weights), coordinate_names(draws.points, 1)
    indices = _chosen(names, coordinates)
    if labels is not None and (isinstance(labels, str) or len(labels) != len(indices)):
        raise ValueError(f"labels must be a list of {len(indices)} strings, but got {labels!r:.60}.")
    labels = [names[i] for i in indices] if labels is None else labels
    rows, size = columns(draws.points, weights.size)[indices], len(indices)
    edges = [_edges(row, weights, _num_bins(weights)) for row in rows]
    figure, grid = panels(size, size, (1.9, 1.8))
    for (i, j), axes in np.ndenumerate(grid):
        if j > i:
            axes.remove()
            continue
        if i == j:
            _draw_margin(axes, rows[i], weights, edges[i], color=TARGET, fill=True, alpha=0.7)
            axes.set_yticks([])
        else:
            mass = np.histogram2d(rows[i], rows[j], (edges[i], edges[j]), weights=weights)[0]
            mass = ndimage.gaussian_filter(np.pad(mass, 1), 0.7)
            if mass.any():
                levels = [*_levels(mass), 2 * mass.max()]
                axes.contourf(
                    _padded_centres(edges[j]),
                    _padded_centres(edges[i]),
                    mass,
                    levels,
                    colors=["#d3e4f3", "#82b4dc", "#1f77b4"],
                )
            axes.set_ylim(edges[i][[0, -1]])
            axes.set_ylabel(labels[i] if j == 0 else "", **PLAIN)
        axes.set_xlim(edges[j][[0, -1]])
        axes.set_xlabel(labels[j] if i == size - 1 else "", **PLAIN)
        axes.tick_params(labelbottom=i == size - 1, labelleft=j == 0)
        axes.locator_params(nbins=4, axis="x")
    return figure


@compiled()
def _log_densities(target: Function, proposal: Proposal, x: Any) -> tuple[Array, Array]:
    return target(x), proposal._log_density(x)


def _draw_exactly(
    axes: Any, target: Function, proposal: Proposal, rows: np.ndarray, weights: np.ndarray
) -> None:
    """Both densities on a grid, in one or two dimensions."""
    spans = [(*span(row, weights), *span(row, tail=0.02)) for row in rows]
    ticks = [np.linspace(min(ends), max(ends), 1000 if len(rows) == 1 else 160) for ends in spans]
    grid = np.stack(np.meshgrid(*ticks))
    log_p, log_q = jax.device_get(
        _log_densities(target, proposal, grid.reshape(len(rows), -1).astype(real_dtype()))
    )
    log_p = np.where(np.isfinite(log_p), log_p.astype(float), -np.inf)
    cell = math.prod(tick[1] - tick[0] for tick in ticks)
    densities = special.softmax(log_p) / cell, np.exp(log_q.astype(float))
    for density, colour, label in zip(densities, (TARGET, PROPOSAL), ("target", "proposal"), strict=True):
        if len(rows) == 1:
            axes.plot(ticks[0], density, color=colour, label=label)
        else:
            axes.contour(*ticks, density.reshape(grid.shape[1:]), _levels(density), colors=colour)
            axes.plot([], [], color=colour, label=label)


@public
def proposal(
    key: Array,
    log_density: Callable[..., Any],
    proposal: Any,
    *,
    args: tuple[Any, ...] = (),
    num_samples: int = 20_000,
    coordinates: Sequence[int | str] | None = None,
) -> Any:
    """A target against a proposal. A good proposal covers the target, and reaches a little further.

    In one or two dimensions it draws the densities themselves, with contours round 50, 90 and 99%
    of what is in view. Otherwise it draws each margin, with the weights and without. Either way it
    shows only where the proposal draws.

    Args:
        key: A JAX random key.
        log_density: The target at one point, as `log_density(x, *args)`. It may be unnormalised.
        proposal: Any proposal, such as `result.proposal`.
        args: Further arguments of `log_density`.
        num_samples: Draws, which give the ranges, the margins and the ESS in the title.
        coordinates: Draw the margins of these; see `corner`.

    Examples:
        >>> import pytest; _ = pytest.importorskip("matplotlib")
        >>> import jax, isopt
        >>> exact = isopt.proposals.normal(0.0)
        >>> isopt.plot.proposal(jax.random.key(0), lambda x: -0.5 * x**2, exact).get_suptitle()
        'ESS 100% of the draws'
    """
    proposal, count = as_proposal(proposal), as_count("num_samples", num_samples, 2)
    layout = proposal.layout
    names = coordinate_names(layout.treedef.unflatten([np.empty(shape) for shape in layout.shapes]))
    indices = _chosen(names, coordinates)
    draws = sample(key, log_density, proposal, count, args=args)
    weights = shares(draws.log_weights)
    rows = columns(draws.points, count)
    if coordinates is None and layout.size <= 2 and set(layout.kinds) == {"real"}:
        figure, grid = panels(1, 1, (5.0, 3.6))
        _draw_exactly(grid[0, 0], stage_scalar(log_density, layout, args), proposal, rows, weights)
        grid[0, 0].set_xlabel(names[0], **PLAIN)
        grid[0, 0].set_ylabel([*names, "density"][1], **PLAIN)
    else:
        width = min(len(indices), 4)
        figure, grid = panels(math.ceil(len(indices) / width), width, (2.7, 2.2))
        equal = np.full(count, 1 / count)
        for axes, i in zip(grid.flat, indices, strict=False):
            edges = _edges(rows[i], 0.95 * weights + 0.05 * equal, _num_bins(weights))
            _draw_margin(axes, rows[i], weights, edges, color=TARGET, fill=True, alpha=0.5, label="target")
            _draw_margin(axes, rows[i], equal, edges, color=PROPOSAL, linewidth=1.5, label="proposal")
            axes.set_xlabel(names[i], **PLAIN)
            axes.set_yticks([])
        for axes in grid.flat[len(indices) :]:
            axes.remove()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle(f"ESS {100 / (weights**2).sum() / count:.3g}% of the draws")
    return figure
