"""Weighted draws as named columns, for tables, figures and export."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from isopt._core.arrays import shifted
from isopt._core.control import compiled
from isopt._core.function import Function, stage
from isopt._core.pytrees import PyTree
from isopt._sampling.draws import WeightedDraws


@compiled()
def _apply(draws: WeightedDraws, f: Function) -> PyTree:
    return f.output.unravel(f(draws._layout.to_rows(draws.points)))


def mapped(draws: Any, f: Callable[..., Any] | None = None, args: tuple[Any, ...] = ()) -> WeightedDraws:
    """The draws of `f(x, *args)`, with their weights. `None` is the identity."""
    if not isinstance(draws, WeightedDraws):
        raise TypeError(
            f"draws must be what isopt.sample returns, but got {type(draws).__name__}. For a Posterior, "
            "use its .draws; for an Estimate, isopt.sample(key, log_density, result.proposal, num_samples); "
            "for arrays, isopt.WeightedDraws(points, log_weights)."
        )
    parsed = draws._parsed(exact=True)
    log_weights = shifted(parsed.log_weights, parsed.offset) if parsed.offset else parsed.log_weights
    if f is None:
        draws = dataclasses.replace(draws, points=parsed.values, log_weights=log_weights)
    else:  # whatever else a subclass holds is about the old points
        plain = draws._plain()
        draws = WeightedDraws(
            _apply(plain, stage(f, plain._layout, args, "f")), log_weights, draws.replicates
        )
    if "complex" in draws._layout.kinds:
        raise TypeError("The values must be real. Give an f that returns the real and imaginary parts.")
    return draws


def leaf_names(tree: PyTree) -> list[str]:
    """A name for each leaf, from its path. A bare array is "x"."""
    names = []
    for path, _ in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        is_named = bool(path) and not isinstance(path[0], jax.tree_util.SequenceKey)
        names.append(name if is_named else f"x.{name}".rstrip("."))
    return names


def coordinate_names(tree: PyTree, batch_axes: int = 0) -> list[str]:
    """A name for each number in a tree, in the order of its rows."""
    return [
        name + (str(list(index)) if index else "")
        for name, leaf in zip(leaf_names(tree), jax.tree.leaves(tree), strict=True)
        for index in np.ndindex(np.shape(leaf)[batch_axes:])
    ]


def columns(tree: PyTree, count: int) -> np.ndarray:
    """A tree with `count` entries on axis 0, as `(coordinates, count)` in float64 on the host."""
    return np.hstack([np.asarray(leaf, float).reshape(count, -1) for leaf in jax.tree.leaves(tree)]).T
