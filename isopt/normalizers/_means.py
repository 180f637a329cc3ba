"""The log of a mean over chains, from which most estimators of Z are built."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.containers import check_aligned
from isopt._core.pytrees import finite_or, real_dtype, safe_divide
from isopt._core.result import Estimate
from isopt._core.status import Status, combine, first_failure
from isopt._weights.bridge import log_z_estimate
from isopt._weights.chains import as_chains, chain_mean
from isopt._weights.correlation import MIN_EFFECTIVE
from isopt._weights.estimators import relative_weights, with_rounding
from isopt._weights.tails import diagnose_terms


class LogMean(NamedTuple):
    value: Array
    stderr: Array
    status: Array
    ess: Array
    pareto_k: Array
    dof: Array
    num_invalid: Array
    terms: Array  # relative to their mean


def as_alike(chains: bool, **arrays: Any) -> tuple[list[Array], list[float]]:
    """Logs at the same draws, each as `(chain, draw)`, and the constant that was taken from each."""
    parsed, offsets = zip(*(as_chains(name, array, chains) for name, array in arrays.items()), strict=True)
    if len({array.shape for array in parsed}) > 1:
        shapes = ", ".join(str(array.shape[not chains :]) for array in parsed)
        raise ValueError(f"{', '.join(arrays)} must hold one number for each draw, but have shapes {shapes}.")
    (first_name, first), *others = arrays.items()
    for name, array in others:
        check_aligned(first, array, (first_name, name))
    return list(parsed), list(offsets)


def log_mean(log_terms: Array) -> LogMean:
    """log mean exp of `(chain, draw)` terms."""
    num_invalid = (~(log_terms < jnp.inf)).sum(dtype=real_dtype())
    weights, reference = relative_weights(finite_or(log_terms, -jnp.inf))
    mean, diagnosis = chain_mean(weights), diagnose_terms(weights.reshape(1, -1), num_invalid)
    value = reference + jnp.log(mean.value)
    stderr = with_rounding(safe_divide(mean.stderr, mean.value), 1 + jnp.abs(finite_or(value, 0)))
    return LogMean(
        value,
        jnp.where(mean.value > 0, stderr, jnp.inf),
        combine(diagnosis.status, first_failure((mean.size < MIN_EFFECTIVE, Status.FEW_DRAWS))),
        diagnosis.ess * mean.size / weights.size,
        diagnosis.pareto_k,
        jax.lax.stop_gradient(jnp.minimum(mean.dof, jnp.maximum(diagnosis.ess - 1, 1))),
        num_invalid,
        safe_divide(weights, mean.value),
    )


def is_ill_weighted(status: Array) -> Array:
    """Whether a few terms dominate a mean. Each estimator has its own cause and remedy for that."""
    return (status == Status.HEAVY_TAIL) | (status == Status.LOW_ESS) | (status == Status.FEW_HITS)


def as_estimate(mean: LogMean, count: int, **fields: Any) -> Estimate:
    """The estimate whose log Z is this mean's value."""
    diagnostics = {name: getattr(mean, name) for name in ("ess", "pareto_k", "dof", "num_invalid")}
    return log_z_estimate(mean.value, mean.stderr, mean.status, count, **diagnostics, **fields)
