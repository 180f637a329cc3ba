"""A user's draws, log weights and values, with their chains."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from isopt._core.arrays import as_log_ratio, as_logs, as_tree, unpacked
from isopt._core.containers import ChainShape, by_chain, check_aligned
from isopt._core.control import is_concrete
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree
from isopt._weights.correlation import check_axes

_NO_VALUES = object()


def _check_leading(tree: PyTree, batch: tuple[int, ...], name: str) -> None:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(tree)]
    if not shapes or any(shape[: len(batch)] != batch for shape in shapes):
        wanted = (
            f"{batch[0]} samples on axis 0" if len(batch) == 1 else f"the axes (chain, draw) = {batch} first"
        )
        raise ValueError(
            f"{name} must have {wanted}, one for each log weight, but is like {Layout.of(tree)}."
        )


def _flattened(tree: PyTree) -> PyTree:
    """The chains laid end to end."""
    return jax.tree.map(lambda leaf: leaf.reshape(math.prod(leaf.shape[:2]), *leaf.shape[2:]), tree)


def _in_chains(tree: PyTree, shape: ChainShape) -> PyTree:
    """The inverse of `_flattened`."""
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), tree)


def end_to_end(draws: PyTree, name: str) -> PyTree:
    """Draws whose labels show chains, on one axis. Any others as they are."""
    draws, chain_shape = by_chain(draws, name)
    return draws if chain_shape is None else _flattened(unpacked(draws, name))


def as_values(values: PyTree, num_samples: int, name: str = "values") -> PyTree:
    """A pytree whose every leaf has the samples on axis 0."""
    values = as_tree(end_to_end(values, name), name)
    _check_leading(values, (num_samples,), name)
    return values


def as_draws(draws: PyTree, chains: bool, name: str = "draws") -> PyTree:
    """A pytree whose every leaf starts with the axes `(chain, draw)`. Labels may show them unasked."""
    parsed, chain_shape = by_chain(draws, name, is_chain=chains)
    parsed = as_tree(parsed, name)
    axes = 2 if chains or chain_shape else 1
    leading = {np.shape(leaf)[:axes] for leaf in jax.tree.leaves(parsed)}
    if len(leading) != 1 or len(leading.pop()) < axes:
        raise ValueError(
            f"With chains={chains}, every leaf of {name} must start with the same axes "
            f"{'(chain, draw)' if axes == 2 else '(draw,)'}, but {name} is like {Layout.of(parsed)}."
        )
    if axes == 1:
        return jax.tree.map(lambda leaf: leaf[None], parsed)
    if chain_shape is None and is_concrete(parsed):
        check_axes(parsed, name)
    return parsed


class Weighted(NamedTuple):
    """Draws with their chains, if any, laid end to end."""

    log_weights: Array  # less the offset
    values: PyTree
    offset: float
    num_chains: int | None  # None for independent draws
    log_z: Array | None  # if it was given: less the same constant as the log weights


def as_weighted(
    log_weights: Any,
    values: PyTree = _NO_VALUES,
    *,
    chains: bool = False,
    log_z: Any = None,
    names: tuple[str, str] = ("log_weights", "values"),
    exact: bool = False,
) -> Weighted:
    """Log weights, and values at the same draws.

    With `exact` the values are not rounded, and must stay on the host.
    """
    weights_name, values_name = names
    check_aligned(log_weights, values, names)
    log_weights, weights_shape = by_chain(log_weights, weights_name)
    has_values = values is not _NO_VALUES
    values, values_shape = by_chain(values if has_values else (), values_name)
    if log_z is None:
        log_weights, offset = as_logs(log_weights, weights_name)
    else:
        offset = 0.0
        log_weights, log_z = as_log_ratio(log_weights, weights_name, log_z)
    labelled = weights_shape or values_shape
    if log_weights.ndim != 1 and not (log_weights.ndim == 2 and (chains or labelled)):
        raise ValueError(
            f"{weights_name} must have shape (num_samples,), or with chains=True (chain, draw), but has "
            f"shape {log_weights.shape}. Squeeze axes of length 1, or use jax.vmap for a batch."
        )
    if log_weights.size == 0:
        raise ValueError(f"{weights_name} is empty; at least one sample is needed.")
    if values_shape and log_weights.shape == (math.prod(values_shape),):
        log_weights = _in_chains(log_weights, values_shape)
    if has_values:
        values = unpacked(values, values_name) if exact else as_tree(values, values_name)
        if weights_shape and {leaf.shape[:1] for leaf in jax.tree.leaves(values)} == {(log_weights.size,)}:
            values = values if values_shape else _in_chains(values, weights_shape)
        _check_leading(values, log_weights.shape, values_name)
    if log_weights.ndim == 1:
        return Weighted(log_weights, values, offset, 1 if chains else None, log_z)
    if not labelled and is_concrete((log_weights, values)):
        check_axes(log_weights, weights_name)
        check_axes(values, values_name)
    return Weighted(log_weights.reshape(-1), _flattened(values), offset, len(log_weights), log_z)
