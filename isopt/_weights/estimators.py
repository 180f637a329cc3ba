"""Estimates from log weights and values that the user already has."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isopt._core.checks import check_choice
from isopt._core.control import compiled
from isopt._core.entry import public
from isopt._core.invalid import clean
from isopt._core.layout import Layout
from isopt._core.logs import is_unresolved, log_z_as_value, with_offset
from isopt._core.pytrees import PyTree, epsilon, finite_or, real_dtype, safe_divide
from isopt._core.result import Estimate
from isopt._core.status import Status, combine, first_failure, warn_unless_ok
from isopt._weights.correlation import Dependence
from isopt._weights.inputs import Weighted, as_weighted
from isopt._weights.tails import diagnose_terms


def _size(arguments: PyTree) -> int:
    return sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(arguments))


def is_small(*arguments: PyTree) -> bool:
    """Whether a kernel on these arrays runs in less time than it compiles."""
    return _size(arguments) < 2**20


def is_tiny(*arguments: PyTree) -> bool:
    """Whether a kernel on these arrays takes milliseconds, however badly it is compiled."""
    return _size(arguments) < 2**15


def relative_weights(log_weights: Array) -> tuple[Array, Array]:
    """Weights whose largest is 1, and the log of the factor that was taken out."""
    reference = jax.lax.stop_gradient(finite_or(log_weights.max(), 0))
    return jnp.exp(log_weights - reference), reference


def norm(rows: Array) -> Array:
    """The Euclidean length along the last axis, free of overflow and of NaN gradients at 0."""
    scale = jax.lax.stop_gradient(jnp.abs(rows).max(-1, initial=0))
    squares = (safe_divide(rows, scale[..., None]) ** 2).sum(-1)
    return scale * jnp.sqrt(jnp.where(scale > 0, squares, 1))


def with_rounding(stderr: Array, magnitude: Array) -> Array:
    """Add the rounding error of a number of this magnitude."""
    return norm(jnp.stack(jnp.broadcast_arrays(stderr, epsilon() * magnitude), axis=-1))


def no_hit_error(ess: Array) -> Array:
    """The rule of three: an indicator that never fired may have a mean of 3/ESS, which is two of these."""
    return 1.5 / ess


def is_unseen(mean: Array, sd: Array) -> Array:
    """Whether an output was 0 at every draw, or 1 up to rounding: an event never seen, or its complement."""
    rounding = 4 * epsilon() * jnp.abs(mean)
    return (sd <= rounding) & (jnp.abs(mean - (mean > 0.5)) <= rounding)


def with_unseen(stderr: Array, rows: Array, ess: Array) -> Array:
    """The errors, with `no_hit_error` for each row that is all 0 or all 1."""
    is_one_sided = (rows == 0).all(1) | (rows == 1).all(1)
    return jnp.where(is_one_sided & (ess > 0), no_hit_error(jnp.where(ess > 0, ess, 1)), stderr)


def weighted_mean(weights: Array, rows: Array) -> tuple[Array, Array]:
    """The mean under normalised weights, and the deviations from it. A second pass undoes rounding."""
    centre = jax.lax.stop_gradient((weights * rows).sum(-1))
    deviations = rows - centre[..., None]
    correction = (weights * deviations).sum(-1)
    return centre + correction, deviations - correction[..., None]


def _log_mean(weights: Array, reference: Array, inflation: ArrayLike) -> tuple[Array, Array]:
    """log Ẑ and its error. Σ(w̄ − 1/N)² is 1/ESS − 1/N without the cancellation."""
    total, count = weights.sum(), weights.size
    log_z = jnp.where(total > 0, reference + jnp.log(jnp.where(total > 0, total, 1) / count), -jnp.inf)
    stderr = norm(safe_divide(weights, total) - 1 / count) * inflation
    stderr = with_rounding(stderr, 1 + jnp.abs(finite_or(log_z, 0)))
    return log_z, jnp.where(total > 0, stderr, jnp.inf)


def _jackknife(normalised: Array, deviations: Array) -> Array:
    """N·Î − (N − 1)·mean Î₋ᵢ − Î, from Î₋ᵢ = Î − w̄ᵢ(fᵢ − Î) / (1 − w̄ᵢ) and Σw̄(f − Î) = 0."""
    count = normalised.size
    # For the largest weight both factors cancel badly, so take them from the other draws.
    is_top = jnp.arange(count) == normalised.argmax()
    others = jnp.where(is_top, 0, normalised)
    rest = (others**2 / (1 - others) * deviations).sum(-1)
    top = -normalised.max() * safe_divide((others * deviations).sum(-1), others.sum())
    return (count - 1) / count * (rest + top)


@compiled("jackknife", "num_chains", is_brief=is_small, is_trivial=is_tiny)
def self_normalised(
    log_weights: Array, values: PyTree, jackknife: bool = False, num_chains: int | None = None
) -> Estimate:
    """`snis` without its checks and its warning."""
    layout = Layout.of(values, batch_axes=1)
    log_weights, rows, invalid = clean(log_weights, layout.to_rows(values))
    weights, reference = relative_weights(log_weights)
    normalised = safe_divide(weights, weights.sum())
    mean, deviations = weighted_mean(normalised, rows)
    terms, num_invalid = normalised * deviations, invalid.sum(dtype=real_dtype())
    no_hits = jnp.all(rows == 0) & (layout.size > 0)
    all_terms = jnp.vstack([normalised, terms])
    diagnosis = diagnose_terms(all_terms, num_invalid, no_hits=no_hits)
    dependence = Dependence.of(all_terms, num_chains)
    if jackknife:
        mean += _jackknife(normalised, deviations)
    log_z, log_z_stderr = _log_mean(weights, reference, dependence.inflation[0])
    has_weight = weights.sum() > 0
    stderr = with_rounding(dependence.inflation[1:] * norm(terms), mean)
    stderr = with_unseen(stderr, rows, diagnosis.ess / dependence.longest)
    # Rounded so coarsely, the weights describe another target. The error of log Z allows for that.
    is_blurred = is_unresolved(reference) & (layout.size > 0)
    result = Estimate(
        value=layout.unravel(jnp.where(has_weight, mean, jnp.nan)),
        stderr=layout.unravel_errors(jnp.where(has_weight, stderr, jnp.inf)),
        num_evaluations=jnp.asarray(weights.size, real_dtype()),
        log_z=log_z,
        log_z_stderr=log_z_stderr,
        dof=jnp.maximum(diagnosis.ess - 1, 1),
        num_invalid=num_invalid,
        status=combine(diagnosis.status, first_failure((is_blurred, Status.UNRESOLVED_DENSITY))),
        ess=diagnosis.ess,
        pareto_k=diagnosis.pareto_k,
    )
    return dependence.applied_to(result)


@public
def snis(log_weights: Any, values: PyTree, *, method: str = "plain", chains: bool = False) -> Estimate:
    """The self-normalised estimate of E[f], for a target known up to a constant.

    With w̄ the weights normalised to sum 1, Î = Σ w̄ f, and its squared error is Σ w̄² (f − Î)².
    For chains it is multiplied by the correlation time of the terms w̄ (f − Î). A draw with log
    weight −inf is ignored, whatever its value. An output that is zero at every draw, while others
    are not, gets the error 1.5/ESS.

    Args:
        log_weights: log π − log q, shape `(N,)`.
        values: f at the draws: an array or a pytree, with the samples on axis 0.
        method: "plain", or "jackknife" for N·Î − (N − 1)·mean Î₋ᵢ, which removes the bias of
            order 1/N in O(N) time.
        chains: Whether the draws come from MCMC, in the order they were made. The leading axes are
            then `(chain, draw)`, or `(draw,)` for one chain. Draws whose labels name their chains, as
            ArviZ's do, count as chains anyway.

    Examples:
        >>> import jax.numpy as jnp, isopt
        >>> float(isopt.snis([0.0, 0.0, -jnp.inf], [1.0, 3.0, jnp.nan]).value)
        2.0

    References:
        Owen (2013), Monte Carlo theory, methods and examples, section 9.2.
    """
    check_choice("method", method, ("plain", "jackknife"))
    draws = as_weighted(log_weights, values, chains=chains)
    result = self_normalised(draws.log_weights, draws.values, method == "jackknife", draws.num_chains)
    return with_offset(result, draws.offset)._warn()


@compiled("num_chains", is_brief=is_small, is_trivial=is_tiny)
def standard(log_weights: Array, values: PyTree, log_z: Array, num_chains: int | None = None) -> Estimate:
    """`importance` without its checks and its warning."""
    layout, count = Layout.of(values, batch_axes=1), log_weights.size
    log_weights, rows, invalid = clean(log_weights, layout.to_rows(values))
    # Each output takes its own reference, among the draws where it is not zero: a proposal
    # aimed at f has enormous weights where f vanishes.
    references = jax.lax.stop_gradient(jnp.where(rows != 0, log_weights, -jnp.inf).max(1))
    references = finite_or(references, finite_or(jax.lax.stop_gradient(log_weights).max(), 0))
    terms = rows * jnp.exp(jnp.minimum(log_weights - references[:, None], 80))
    mean, deviations = weighted_mean(jnp.full(count, 1 / count), terms)
    dependence = Dependence.of(terms, num_chains)
    stderr = dependence.inflation * norm(deviations) / math.sqrt(count * max(count - 1, 1))
    stderr = with_rounding(stderr, mean * (1 + jnp.abs(references - log_z)))
    # In two halves, since the factor alone may overflow where the product does not.
    half = jnp.exp((references - log_z) / 2)
    value, num_invalid = mean * half * half, invalid.sum(dtype=real_dtype())
    all_terms = jnp.vstack([relative_weights(log_weights)[0], terms])
    diagnosis = diagnose_terms(all_terms, num_invalid, no_hits=jnp.all(rows == 0), judge_weights=False)
    out_of_range = jnp.any(~jnp.isfinite(value) | ((value == 0) & (mean != 0)))
    result = Estimate(
        value=layout.unravel(value),
        stderr=layout.unravel_errors(stderr * half * half),
        status=combine(
            diagnosis.status,
            first_failure(
                (out_of_range, Status.OUT_OF_RANGE), (is_unresolved(log_z), Status.UNRESOLVED_DENSITY)
            ),
        ),
        num_evaluations=jnp.asarray(count, real_dtype()),
        ess=diagnosis.ess,
        pareto_k=diagnosis.pareto_k,
        dof=jnp.asarray(max(count - 1, 1), real_dtype()),
        num_invalid=num_invalid,
    )
    return dependence.applied_to(result)


@public
def importance(log_weights: Any, values: PyTree, *, log_z: Any = 0.0, chains: bool = False) -> Estimate:
    """The standard, unbiased estimate of E[f], for a target whose normalising constant is known.

    Î = mean(w f) / Z, with the usual standard error of a mean.

    Args:
        log_weights: log π − log q, shape `(N,)`.
        values: f at the draws: an array or a pytree, with the samples on axis 0.
        log_z: The log of ∫π.
        chains: Whether the draws come from MCMC, as for `snis`.

    Examples:
        >>> import jax, isopt
        >>> x = 6 + jax.random.normal(jax.random.key(0), (100_000,))  # P(X > 6) from N(6, 1)
        >>> f"{isopt.importance(18 - 6 * x, x > 6).value:.0e}"
        '1e-09'

    References:
        Owen (2013), Monte Carlo theory, methods and examples, section 9.1.
    """
    draws = as_weighted(log_weights, values, chains=chains, log_z=log_z)
    if draws.log_z is None or draws.log_z.shape != ():
        raise ValueError(f"log_z must be a scalar, but got {log_z!r:.60}.")
    return standard(draws.log_weights, draws.values, draws.log_z, draws.num_chains)._warn()


@public
def log_normalizer(log_weights: Any, *, chains: bool = False) -> Estimate:
    """The estimate log Ẑ = log mean(w), whose squared error is 1/ESS − 1/N for independent draws.

    Args:
        log_weights: log π − log q, shape `(N,)`, with q normalised.
        chains: Whether the draws come from MCMC, as for `snis`.

    Examples:
        >>> import jax.numpy as jnp, isopt
        >>> round(float(jnp.exp(isopt.log_normalizer(jnp.log(jnp.array([2.0, 3.0, 4.0]))).value)), 4)
        3.0

    References:
        Owen (2013), Monte Carlo theory, methods and examples, section 9.2.
    """
    return log_mean_weight(as_weighted(log_weights, chains=chains))._warn()


def log_mean_weight(draws: Weighted) -> Estimate:
    """`log_normalizer` without its checks and its warning."""
    return log_z_as_value(self_normalised(draws.log_weights, (), False, draws.num_chains), draws.offset)


def weight_status(log_weights: Array) -> Array:
    """Whether log weights are usable at all."""
    invalid = jnp.any(jnp.isnan(log_weights) | (log_weights == jnp.inf))
    return first_failure(
        (invalid, Status.NOT_FINITE), (jnp.all(log_weights == -jnp.inf), Status.ZERO_WEIGHTS)
    )


@compiled("num_chains", is_brief=is_small, is_trivial=is_tiny)
def effective_size(log_weights: Array, num_chains: int | None = None) -> tuple[Array, Array]:
    """`ess` without its checks, and the status of the weights."""
    weights, _ = relative_weights(finite_or(log_weights, -jnp.inf))
    status = weight_status(log_weights)
    size = (
        safe_divide(weights.sum() ** 2, (weights**2).sum()) / Dependence.of(weights[None], num_chains).longest
    )
    return jnp.where(status == Status.NOT_FINITE, jnp.nan, size), status


@public
def ess(log_weights: Any, *, chains: bool = False) -> Array:
    """The effective sample size (Σw)² / Σw². It is 0 without a positive weight, and NaN after a NaN or +inf.

    Args:
        log_weights: Shape `(N,)`, up to an additive constant.
        chains: Whether the draws come from MCMC, as for `snis`. The size is then divided by the
            correlation time of the weights. That of `snis` also sees the values.

    Examples:
        >>> import jax.numpy as jnp, isopt
        >>> float(isopt.ess([0.0, 0.0, -jnp.inf]))
        2.0

    References:
        Kong (1992), A note on importance sampling using standardized weights.
    """
    draws = as_weighted(log_weights, chains=chains)
    size, status = effective_size(draws.log_weights, draws.num_chains)
    warn_unless_ok(status)
    return size
