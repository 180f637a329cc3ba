"""Estimates whose errors respect how the draws were shared among proposals."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.invalid import clean
from isopt._core.layout import Layout
from isopt._core.logs import is_unresolved
from isopt._core.pytrees import finite_or, real_dtype, safe_divide
from isopt._core.result import Estimate
from isopt._core.status import Status
from isopt._weights.estimators import norm, self_normalised, standard, weighted_mean, with_rounding


def _within(terms: Array, groups: Array, size: int) -> tuple[Array, Array]:
    """The size of each group, and the variance of centred terms in it: `(size,)` and `(size, rows)`."""
    counts = jnp.bincount(groups, length=size).astype(real_dtype())[:, None]
    residuals = terms.T
    for _ in range(2):  # the second pass undoes the rounding of the first
        means = safe_divide(jax.ops.segment_sum(residuals, groups, size), counts)
        # A lone draw shows no scatter of its own. Its distance from the overall mean errs on the safe side.
        residuals -= jnp.where(counts > 1, means, 0)[groups]
    # Summed in blocks, so that float32 does not stall.
    blocks = max(min(groups.size // max(size, 1024), 1024), 1)
    places = groups * blocks + jnp.arange(groups.size) % blocks
    squares = jax.ops.segment_sum(residuals**2, places, size * blocks).reshape(size, blocks, -1).sum(1)
    return counts[:, 0], squares / jnp.maximum(counts - 1, 1)


def _terms(log_weights: Array, rows: Array, log_z: Array | None) -> tuple[Array, Array]:
    """Centred terms of order 1, whose mean is the error of each output, and the log of their units."""
    log_weights, rows, _ = clean(log_weights, rows)
    uniform = jnp.full(log_weights.size, 1 / log_weights.size)
    if log_z is None:
        log_weights = log_weights - finite_or(log_weights.max(), 0)
        weights = jnp.exp(log_weights)
        rows = jnp.vstack(
            [weighted_mean(safe_divide(weights, weights.sum()), rows)[1], jnp.ones(weights.size)]
        )
        log_z = jnp.log(weights.mean())
    reference = finite_or(jnp.where(rows != 0, log_weights, -jnp.inf).max(1), 0)
    terms = rows * jnp.exp(jnp.minimum(log_weights - reference[:, None], 0))
    scale = jnp.abs(terms).max(1)
    return weighted_mean(uniform, safe_divide(terms, scale[:, None]))[1], reference - log_z + jnp.log(scale)


def stratified(
    log_weights: Array,
    rows: Array,
    output: Layout,
    sources: Array,
    num_sources: int,
    log_z: Array | None,
    *,
    sweep: int | None = None,
) -> Estimate:
    """The self-normalised estimate, or the standard one if `log_z` is known.

    The sources are strata of fixed sizes, unless `sweep` says that runs of so many draws are
    independent and alike.
    """
    if log_z is not None and output.size == 0:
        raise ValueError("With log_z given, f must return at least one number, but it returned none.")
    values, count = output.unravel(rows), log_weights.size
    base = self_normalised(log_weights, values) if log_z is None else standard(log_weights, values, log_z)
    terms, log_units = _terms(*jax.lax.stop_gradient((log_weights, rows, log_z)))
    counts, variances = _within(terms, sources, num_sources)
    if sweep is None:
        parts = counts[:, None] * variances
        error, spread = jnp.sqrt(parts.sum(0)) / count, safe_divide(parts, parts.sum(0)) ** 2
        # Welch and Satterthwaite's degrees of freedom.
        dof = 1 / jnp.maximum((spread / jnp.maximum(counts - 1, 1)[:, None]).sum(0).max(), 1 / count)
    else:
        dof = jnp.asarray(max(count // sweep - 1, 1), real_dtype())
        error = norm(terms.reshape(len(terms), -1, sweep).sum(2)) * jnp.sqrt((dof + 1) / dof) / count

    def in_units(errors: Array) -> Array:
        return jnp.exp(jnp.log(errors) + log_units)

    # Each term's log weight is rounded too, and where strata are exact nothing averages that out.
    mean, sd = jax.lax.stop_gradient(output.ravel(base.value)), in_units(norm(terms) / count**0.5)
    log_scale = jax.lax.stop_gradient(jnp.asarray(base.log_z) if log_z is None else log_z)
    level = 1 + jnp.abs(finite_or(log_scale, 0))
    size = jnp.append(abs(mean), level) if log_z is None else abs(mean) * level
    magnitude = 2 * (sd * level + size)
    stderr = jnp.where(jnp.isfinite(magnitude), with_rounding(in_units(error), magnitude), jnp.inf)
    sds = in_units(jnp.sqrt(variances))[:, : output.size or 1]
    return dataclasses.replace(
        base,
        stderr=output.unravel_errors(stderr[: output.size]),
        status=jnp.where(is_unresolved(log_scale), Status.UNRESOLVED_DENSITY, base.status),
        log_z_stderr=stderr[-1] if log_z is None else None,
        dof=jnp.minimum(dof, jnp.asarray(base.dof)),
        details={"counts": counts, "sd": counts / count * norm(sds)},
    )
