"""Multiple importance sampling on arrays that the user already has."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.arrays import as_exact_real, as_log_ratio, as_logs, offset_of, shifted
from isopt._core.checks import as_log_weights, as_real
from isopt._core.control import compiled, is_concrete
from isopt._core.entry import public
from isopt._core.layout import Layout
from isopt._core.logs import with_offset
from isopt._core.pytrees import PyTree, finite_or, safe_divide
from isopt._core.result import Estimate
from isopt._sampling.standard import as_log_z
from isopt._weights.estimators import is_small, is_tiny
from isopt._weights.inputs import as_values
from isopt.mis._audit import matters, verdict
from isopt.mis._design import as_shares
from isopt.mis._heuristics import Heuristic
from isopt.mis._strata import stratified


def _as_indices(name: str, indices: Any, shape: tuple[int, ...], count: int) -> Any:
    indices = as_real(name, indices)
    if indices.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, an index for each point, but has {indices.shape}.")
    if is_concrete(indices) and not np.all(is_valid := np.isin(indices, np.arange(count))):
        bad = np.asarray(indices)[~is_valid].flat[0]
        raise ValueError(f"{name} must hold whole numbers from 0 to {count - 1}, but holds {bad}.")
    return indices.astype(np.int32)


@compiled(is_brief=is_small, is_trivial=is_tiny)
def _weights(log_probs: Array, counts: Array, heuristic: Heuristic, strata: Array | None) -> Array:
    log_rates = jnp.where(counts == 0, -jnp.inf, log_probs + jnp.log(jnp.where(counts == 0, 1, counts)))
    # A point mass takes all of its point, as a mirror's reflection does.
    is_atom = log_rates == jnp.inf
    log_rates = jnp.where(is_atom.any(-1, keepdims=True), jnp.where(is_atom, 0, -jnp.inf), log_rates)
    top = jax.lax.stop_gradient(log_rates.max(-1, keepdims=True))
    in_stratum = None if strata is None else strata[..., None] == jnp.arange(counts.size)
    scores = jnp.exp(heuristic.log_scores(log_rates, top, in_stratum))
    is_invalid = jnp.isnan(log_probs).any(-1, keepdims=True)
    return jnp.where(is_invalid, jnp.nan, safe_divide(scores, scores.sum(-1, keepdims=True)))


@public
def weights(
    log_probs: Any,
    counts: Any = None,
    *,
    heuristic: str = "balance",
    power: float = 2.0,
    cutoff: float = 0.1,
    strata: Any = None,
) -> Array:
    """The share ω_k that each proposal takes of a point. The shares sum to 1, or to 0 if no proposal may.

    | heuristic | ω_k ∝ |
    |---|---|
    | "balance" | n_k q_k |
    | "power" | (n_k q_k) ^ `power` |
    | "cutoff" | n_k q_k, where that is at least `cutoff` times the largest; else 0 |
    | "maximum" | 1 for the largest n_k q_k, shared among ties |
    | "uniform" | 1 wherever q_k > 0 |
    | "stratified" | 1 in stratum k |

    Args:
        log_probs: log q_k at each point, shape `(..., K)`. +inf marks a point mass.
        counts: The draws n_k from each proposal, or their shares. Equal by default.
        heuristic: A name from the table.
        power: The exponent of "power".
        cutoff: The fraction of "cutoff".
        strata: For "stratified", the index of each point's stratum, shape `(...)`.

    Examples:
        >>> import numpy as np, isopt
        >>> omega = isopt.mis.weights(np.log([1.0, 3.0]), heuristic="power")
        >>> [round(float(share), 3) for share in omega]
        [0.1, 0.9]

    References:
        Veach and Guibas (1995), Optimally combining sampling techniques for Monte Carlo rendering.
    """
    rule = Heuristic.of(heuristic, power, cutoff, strata)
    log_probs = as_exact_real(log_probs, "log_probs")
    if log_probs.shape[-1:] in ((), (0,)):
        raise ValueError(
            f"log_probs must have the proposals on its last axis, but has shape {log_probs.shape}."
        )
    log_probs = as_logs(log_probs, "log_probs", offset_of(log_probs, axis=-1))[0]
    size = log_probs.shape[-1]
    counts = as_shares("counts", np.ones(size) if counts is None else counts, size)
    strata = None if strata is None else _as_indices("strata", strata, log_probs.shape[:-1], size)
    return _weights(log_probs, counts, rule, strata)


@compiled(is_brief=lambda log_densities, *_: log_densities.size < 2**17, is_trivial=is_tiny)
def _pool(
    log_densities: Array,
    log_probs: Array,
    sources: Array,
    values: PyTree,
    heuristic: Heuristic,
    strata: Array | None,
    log_z: Array | None,
) -> Estimate:
    (count, size), output = log_probs.shape, Layout.of(values, batch_axes=1)
    shares, rows = jnp.bincount(sources, length=size) / count, output.to_rows(values)
    omega, own = _weights(log_probs, shares, heuristic, strata), (jnp.arange(count), sources)
    log_rates = log_probs + jnp.log(shares)
    log_weights = log_densities + jnp.log(jnp.where(omega[own] == 0, 1, omega[own])) - log_rates[own]
    log_weights = jnp.where(omega[own] == 0, -jnp.inf, log_weights)
    # A proposal cannot have drawn a point at which its density is zero.
    is_possible = (sources >= 0) & (sources < size) & jnp.isfinite(log_probs[own])
    result = stratified(jnp.where(is_possible, log_weights, jnp.nan), rows, output, sources, size, log_z)
    if heuristic.is_safe:
        return result
    log_mixture = jax.nn.logsumexp(log_rates, axis=1)
    seen = jnp.where(log_probs > log_mixture[:, None] - math.log(count), omega, 0).sum(1)
    missed = log_densities - log_mixture + jnp.log(jnp.where(seen > 1 - 1e-5, 0, 1 - seen) / count)
    is_blind = matters(finite_or(missed, -jnp.inf), rows, result, output, log_z)
    return dataclasses.replace(result, status=verdict(result.status, False, is_blind))


@public
def pool(
    log_densities: Any,
    log_probs: Any,
    sources: Any,
    values: PyTree,
    *,
    log_z: Any = None,
    heuristic: str = "balance",
    power: float = 2.0,
    cutoff: float = 0.1,
    strata: Any = None,
) -> Estimate:
    """E[f] from a fixed number n_k of independent draws from each proposal q_k.

    A draw from q_k has the weight ω_k π / (q_k n_k / N). The squared error is Σ σ_k² / n_k, with
    σ_k the scatter within proposal k's own draws.

    Args:
        log_densities: log π at the draws, shape `(N,)`.
        log_probs: log q_k of every proposal at every draw, shape `(N, K)`.
        sources: The index of the proposal that made each draw, shape `(N,)`, in any order.
        values: f at the draws: an array or a pytree, with the samples on axis 0.
        log_z: The log of ∫π, if known, for the unbiased estimate. Otherwise it is self-normalised.
        heuristic: As in `weights`.
        power: As in `weights`.
        cutoff: As in `weights`.
        strata: As in `weights`.

    Returns:
        An estimate whose `details` hold the n_k as `"counts"` and the σ_k as `"sd"`.

    Examples:
        >>> import numpy as np, isopt
        >>> log_probs = np.array([[0.0, -np.inf], [0.0, -np.inf], [-np.inf, 0.0], [-np.inf, 0.0]])
        >>> float(isopt.mis.pool(np.zeros(4), log_probs, [0, 0, 1, 1], [0.25, 0.75, 1.25, 1.75]).value)
        1.0

    References:
        Owen and Zhou (2000), Safe and effective importance sampling.
    """
    rule = Heuristic.of(heuristic, power, cutoff, strata)
    log_densities = as_exact_real(log_densities, "log_densities")
    log_probs = as_exact_real(log_probs, "log_probs")
    count = as_log_weights(log_densities, "log_densities").size
    if log_probs.ndim != 2 or len(log_probs) != count or log_probs.size == 0:
        raise ValueError(
            f"log_probs must have shape ({count}, K), a row for each draw and a column for each proposal, "
            f"but has shape {log_probs.shape}."
        )
    sources = _as_indices("sources", sources, (count,), log_probs.shape[1])
    strata = None if strata is None else _as_indices("strata", strata, (count,), log_probs.shape[1])
    values = as_values(values, count)
    # Only ratios matter, so each draw's densities may lose a constant of their own.
    log_probs, row_offsets = as_logs(log_probs, "log_probs", offset_of(log_probs, axis=1))
    if np.any(row_offsets):
        log_densities = shifted(log_densities, -row_offsets[:, 0])
    if log_z is None:
        log_densities, offset = as_logs(log_densities, "log_densities")
    else:
        offset = 0.0
        log_densities, log_z = as_log_ratio(log_densities, "log_densities", log_z)
    result = _pool(log_densities, log_probs, sources, values, rule, strata, as_log_z(log_z))
    return with_offset(result, offset)._warn()
