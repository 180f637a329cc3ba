"""One estimate from several unbiased estimates of the same quantity."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from isopt._core import status
from isopt._core.arrays import as_tree
from isopt._core.containers import check_aligned
from isopt._core.control import always, compiled, is_concrete
from isopt._core.entry import public
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, matmul, real_dtype, safe_divide
from isopt._core.result import Estimate
from isopt._core.status import Status, first_failure
from isopt._weights.estimators import norm, with_rounding
from isopt.mis._design import as_shares
from isopt.proposals._affine import _cholesky

_FALSE_ALARMS = 1e-4
_BATCH = "estimates must be a list of single Estimates. For a batch, check its ok and give value and stderr."


def _disagree(chi2: Array, count: int) -> Array:
    if count == 1 or chi2.size == 0:
        return jnp.array(False)
    return jnp.any(chi2 > special.chdtri(count - 1, _FALSE_ALARMS / chi2.size))


def _inverse_variance(errors: Array) -> Array:
    """Weights along the last axis. Exact estimates share all the weight."""
    least = errors.min(-1, keepdims=True)
    precisions = jnp.where(errors == least, 1, safe_divide(least, errors) ** 2)
    return precisions / precisions.sum(-1, keepdims=True)


def _average(weights: Array, rows: Array) -> Array:
    centre = jax.lax.stop_gradient(jnp.take_along_axis(rows, weights.argmax(1, keepdims=True), 1))
    return centre[:, 0] + jnp.where(weights == 0, 0, weights * (rows - centre)).sum(1)


def _result(output: Layout, mean: Array, error: Array, weights: Array, code: Array, dof: Any) -> Estimate:
    is_invalid = ~(jnp.isfinite(mean).all() & jnp.isfinite(error).all())
    return Estimate(
        value=output.unravel(mean),
        stderr=output.unravel_errors(with_rounding(error, mean)),
        status=jnp.where(is_invalid & (code != Status.BAD_COVARIANCE), Status.NOT_FINITE, code),
        num_evaluations=jnp.zeros(()),
        dof=dof,
        details={"weights": jax.tree.map(jnp.real, output.unravel(weights))},
    )


@compiled(is_brief=always)
def _independent(values: PyTree, stderr: PyTree, dofs: Array | None, fixed: Array | None) -> Estimate:
    output = Layout.of(values, batch_axes=1)
    # Each part of a complex number has half of its squared error.
    halved = jax.tree.map(
        lambda v, e: e * (0.5**0.5 + 0.5**0.5 * 1j) if jnp.iscomplexobj(v) else e, values, stderr
    )
    rows, errors = output.to_rows(values), jax.lax.stop_gradient(output.to_rows(halved, "stderr"))
    errors = jnp.where(errors < 0, jnp.nan, errors)
    best = _inverse_variance(errors)
    weights = best if fixed is None else jnp.broadcast_to(fixed / fixed.sum(), rows.shape)
    parts = jnp.where(weights == 0, 0, weights * errors)
    error, dof = norm(parts), None
    scores = (jax.lax.stop_gradient(rows - _average(best, rows)[:, None]) / with_rounding(errors, rows)) ** 2
    if dofs is not None:
        scores = (dofs - 0.5) * jnp.log1p(scores / dofs)  # from Student's t to a normal
        dof = 1 / (safe_divide(parts, error[:, None]) ** 4 / dofs).sum(1).max(initial=1e-9)
        if fixed is None:  # weights from noisy variances: Meier (1953)
            error *= jnp.sqrt(1 + 4 * (weights * (1 - weights) / dofs).sum(1))
    chi2 = jnp.where(jnp.isnan(scores), 0, scores).sum(1)
    code = first_failure((_disagree(chi2, rows.shape[1]), Status.DISAGREEMENT))
    return _result(output, _average(weights, rows), error, weights, code, dof)


@compiled(is_brief=always)
def _correlated(values: PyTree, factor: Array, fixed: Array | None) -> Estimate:
    output, factor = Layout.of(values, batch_axes=1), jax.lax.stop_gradient(factor)
    rows, unit = output.to_rows(values), norm(factor).min()

    def whiten(columns: Array, trans: int = 0) -> Array:
        return jax.scipy.linalg.solve_triangular(factor / unit, columns, trans=trans, lower=True)

    best = whiten(whiten(jnp.ones(len(factor))), trans=1)
    best = jnp.broadcast_to(best / best.sum(), rows.shape)
    weights = best if fixed is None else jnp.broadcast_to(fixed / fixed.sum(), rows.shape)
    chi2 = (whiten((rows - _average(best, rows)[:, None]).T / unit) ** 2).sum(0)
    code = first_failure(
        (~jnp.isfinite(best).all(), Status.BAD_COVARIANCE),
        (_disagree(chi2, len(factor)), Status.DISAGREEMENT),
    )
    return _result(output, _average(weights, rows), norm(matmul(weights, factor)), weights, code, None)


def _from_estimates(estimates: Sequence[Estimate], fixed: Any) -> Estimate:
    if any(np.ndim(each.status) for each in estimates):
        raise ValueError(_BATCH)
    layouts = [Layout.of(each.value) for each in estimates]
    if any(layout != layouts[0] for layout in layouts):
        raise ValueError(
            f"The estimates must have one structure, but are like {', '.join(map(str, layouts))}."
        )
    parts = [(each.value, each.stderr, 1e9 if each.dof is None else each.dof) for each in estimates]
    values, stderr, dofs = jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)
    result = _independent(values, stderr, dofs.astype(real_dtype()), fixed)
    return dataclasses.replace(
        result,
        status=status.combine(*(each.status for each in estimates), result.status),
        num_evaluations=sum((each.num_evaluations for each in estimates), result.num_evaluations),
    )


@public
def combine(estimates: PyTree, stderr: PyTree = None, *, cov: Any = None, weights: Any = None) -> Estimate:
    """The least-variance average of unbiased estimates: weights C⁻¹1 / (1ᵀC⁻¹1), for a covariance C.

    Independent estimates get weights ∝ 1 / stderr², each output its own. Estimates that differ by
    more than their errors allow set the status. Weights from a run's own error bar bias the
    average where the terms are skewed; `weights` from a pilot, or equal ones, do not.

    Args:
        estimates: A list of independent `Estimate`s; or values, with the M estimates on axis 0.
        stderr: For values that are independent, their standard errors, shaped like them.
        cov: For values that are not, the `(M, M)` covariance, which every output shares.
        weights: Use these M weights instead. They are normalised.

    Returns:
        An estimate with the weights in `details["weights"]`.

    Examples:
        >>> import isopt
        >>> round(float(isopt.mis.combine([1.0, 2.0], [1.0, 2.0]).value), 3)
        1.2

    References:
        Aitken (1935), On least squares and linear combination of observations.
    """
    if isinstance(estimates, Estimate):
        raise ValueError(_BATCH)
    is_list = isinstance(estimates, list | tuple) and any(isinstance(each, Estimate) for each in estimates)
    if is_list:
        if not all(isinstance(each, Estimate) for each in estimates) or stderr is not None or cov is not None:
            raise TypeError("Give either a list of Estimates alone, or values with stderr or cov.")
        fixed = None if weights is None else as_shares("weights", weights, len(estimates))
        return _from_estimates(estimates, fixed)._warn()
    if (stderr is None) == (cov is None):
        raise ValueError("Values need either stderr or cov, and not both.")
    check_aligned(estimates, stderr, ("estimates", "stderr"))
    values = as_tree(estimates, "estimates")
    stderr = as_tree(stderr, "stderr")
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(values)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            f"The values must have one or more estimates on axis 0, but are like {Layout.of(values)}."
        )
    fixed = None if weights is None else as_shares("weights", weights, shapes[0][0])
    if cov is not None:
        return _correlated(values, _cholesky(cov, shapes[0][0], "cov"), fixed)._warn()
    if jax.tree.map(np.shape, stderr) != jax.tree.map(np.shape, values):
        raise ValueError(
            f"stderr must be like the values, {Layout.of(values)}, but is like {Layout.of(stderr)}."
        )
    if is_concrete(stderr) and any(np.any(np.asarray(leaf) < 0) for leaf in jax.tree.leaves(stderr)):
        raise ValueError(f"stderr must not be negative, but got {stderr!r:.60}.")
    return _independent(values, stderr, None, fixed)._warn()
