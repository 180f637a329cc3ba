"""Errors of means over Markov chains."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.checks import as_real
from isopt._core.pytrees import safe_divide
from isopt._weights.estimators import norm, weighted_mean

MIN_EFFECTIVE = 10  # draws; fewer say too little about their own variance


def as_chains(name: str, values: Any, chains: bool, leading: tuple[str, ...] = ()) -> Array:
    """One number for each draw, as `(*leading, chain, draw)`."""
    array = as_real(name, values)
    axes = (*leading, "num_chains", "num_draws") if chains else (*leading, "num_draws")
    if array.ndim != len(axes):
        raise ValueError(
            f"With chains={chains}, {name} must have shape ({', '.join(axes)}), but has shape {array.shape}."
        )
    array = array if chains else array[..., None, :]
    if array.shape[-2] * array.shape[-1] < 2:
        raise ValueError(f"{name} must hold at least 2 draws, but holds {array.shape[-2] * array.shape[-1]}.")
    return array


def correlation_time(terms: Array) -> Array:
    """How many draws of `(..., chain, draw)` terms are worth one independent draw: at least 1.

    Geyer's (1992) initial monotone sequence. All chains share one centre, so chains that disagree
    look correlated at every lag.
    """
    *batch, chains, length = terms.shape
    if length < 2:
        return jnp.ones(batch)
    # Shift first: the rounding of a nearly constant series' mean would pass for correlation.
    terms = jax.lax.stop_gradient(terms - terms[..., :1, :1])
    centred = terms - terms.mean((-2, -1), keepdims=True)
    centred = safe_divide(centred, jnp.abs(centred).max((-2, -1), keepdims=True))
    size = 2 << (length - 1).bit_length()
    spectrum = jnp.fft.rfft(centred, size)
    covariances = jnp.fft.irfft((spectrum.real**2 + spectrum.imag**2).sum(-2), size)[..., : length // 2 * 2]
    pairs = safe_divide(covariances, covariances[..., :1]).reshape(*batch, -1, 2).sum(-1)
    time = 2 * jax.lax.cummin(jnp.maximum(pairs, 0), axis=len(batch)).sum(-1) - 1
    # Centring on the chains' own mean hides a part of the correlation.
    return jnp.clip(time * (1 + 4 * (time - 1) / (chains * length)), 1, chains * length)


def longest_stay(points: Array) -> Array:
    """The most consecutive draws that a chain of `(dim, chain, draw)` points spent at one point."""
    has_moved = (points[..., 1:] != points[..., :-1]).any(0)
    steps = jnp.arange(1, points.shape[-1])
    last_move = jax.lax.cummax(jnp.where(has_moved, steps, 0), axis=1)
    return 1 + (steps - last_move).max(initial=0)


def degrees_of_freedom(count: Any, time: Array) -> Array:
    """Of a variance that was summed over lags, which makes it noisier than that of independent draws."""
    return jnp.maximum((count - 1) / (2 * time - 1), 1)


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
