"""Errors of means over Markov chains."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.arrays import as_logs
from isopt._core.containers import by_chain
from isopt._core.control import is_concrete
from isopt._core.pytrees import safe_divide
from isopt._weights.correlation import check_axes, correlation_time, degrees_of_freedom
from isopt._weights.estimators import norm, weighted_mean


def as_chains(
    name: str, values: Any, chains: bool, leading: tuple[str, ...] = (), offset: float | None = None
) -> tuple[Array, float]:
    """One log for each draw, as `(*leading, chain, draw)`, and the constant that `as_logs` took out."""
    values, labelled = by_chain(values, name, is_chain=chains and getattr(values, "ndim", None) == 1)
    array, offset = as_logs(values, name, offset)
    if labelled and leading:
        array = array.transpose(*range(2, array.ndim), 0, 1)
    has_chains = bool(chains or labelled)
    axes = (*leading, "num_chains", "num_draws") if has_chains else (*leading, "num_draws")
    if array.ndim != len(axes):
        raise ValueError(
            f"With chains={chains}, {name} must have shape ({', '.join(axes)}), but has shape {array.shape}."
        )
    array = array if has_chains else array[..., None, :]
    if array.shape[-2] * array.shape[-1] < 2:
        raise ValueError(f"{name} must hold at least 2 draws, but holds {array.shape[-2] * array.shape[-1]}.")
    if chains and not labelled and is_concrete(array):
        check_axes(np.moveaxis(np.asarray(array), (-2, -1), (0, 1)), name)
    return array, offset


def longest_stay(points: Array) -> Array:
    """The most consecutive draws that a chain of `(dim, chain, draw)` points spent at one point."""
    has_moved = (points[..., 1:] != points[..., :-1]).any(0)
    steps = jnp.arange(1, points.shape[-1])
    last_move = jax.lax.cummax(jnp.where(has_moved, steps, 0), axis=1)
    return 1 + (steps - last_move).max(initial=0)


def pooled_dof(errors: Array, dofs: Any) -> Array:
    """Of the root sum of squares of independent errors, after Welch and Satterthwaite."""
    shares = safe_divide(errors, norm(errors)) ** 2
    return jax.lax.stop_gradient(1 / jnp.clip(jnp.nan_to_num((shares**2 / dofs).sum(), nan=1), 1e-9, 1))


class Mean(NamedTuple):
    value: Array
    stderr: Array
    size: Array  # effective
    dof: Array


def chain_mean(terms: Array) -> Mean:
    """The mean of `(..., chain, draw)` terms."""
    flat = terms.reshape(*terms.shape[:-2], -1)
    count, time = flat.shape[-1], correlation_time(terms)
    value, deviations = weighted_mean(jnp.full(count, 1 / count), flat)
    stderr = norm(deviations) * jnp.sqrt(time / float(count * (count - 1)))
    return Mean(value, stderr, count / time, degrees_of_freedom(count, time))


def is_significant(scores: Array, dof: Any) -> Array:
    """Whether any of many t statistics is beyond what chance gives once in some 10⁵ runs."""
    return jnp.any(dof * jnp.log1p(scores**2 / dof) > 20 + 2 * jnp.log(scores.size))
