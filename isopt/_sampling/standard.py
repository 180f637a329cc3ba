"""The integrand of standard importance sampling, and derivatives that survive zero weights."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core import scalars
from isopt._core.audit import Audit, Errors
from isopt._core.box import Box
from isopt._core.checks import as_real, check_finite
from isopt._core.entry import own_settings
from isopt._core.function import Function
from isopt._core.harmless import harmless_points, held_unless
from isopt._core.logs import is_unresolved
from isopt._core.pytrees import PyTree, epsilon, pytree, real_dtype
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar
from isopt._core.status import Status
from isopt._sampling.judge import Goal
from isopt._sampling.weighted import Weighted


@pytree
class Guarded(Function):
    """A log density, noisy or not, whose derivative is 0 and never NaN where its value is −inf."""

    @classmethod
    def of(cls, function: Function) -> Self:
        return cls(function.operands, function.program, function.scalar, function.mesh)

    def __call__(self, x: Array, key: Array | None = None) -> Array:
        return _evaluate(Function(self.operands, self.program, self.scalar, self.mesh), x, key)


@jax.custom_jvp
def _evaluate(function: Function, x: Array, key: Array | None) -> Array:
    return function(x, key)


@_evaluate.defjvp
@own_settings()
def _evaluate_jvp(primals: tuple[Function, Array, Array], tangents: PyTree) -> tuple[Array, Array]:
    function, x, key = primals
    values = _evaluate(function, x, key)
    is_live = jnp.isfinite(values)
    # A live draw stands in for the others, with its own noise.
    places = harmless_points(jnp.arange(values.size), is_live)
    keys = jax.random.split(key, values.size)[places] if function.program.keyed else None

    def at_live_draws(*inputs: PyTree) -> Array:
        operands, x = held_unless(is_live.any(), inputs)
        return function._in_blocks(function.program.evaluate, operands, x[:, places], keys)[0]

    slopes = jax.jvp(at_live_draws, (function.operands, x), (tangents[0].operands, tangents[1]))[1]
    return values, jnp.where(is_live, slopes, 0)


def values_where_weighted(f: Function | None, x: Array, log_weights: Array) -> Array:
    """f, or 0 at draws without weight, where f and its derivatives may be anything."""
    is_live = log_weights != -jnp.inf
    if f is not None:
        x = held_unless(is_live.any(), f)(harmless_points(x, is_live))
    return jnp.where(is_live, x, 0)


def times_weight(values: Array, log_weights: Array) -> Array:
    """The terms f w, as f √w √w, since w alone may overflow where f is tiny or zero. NaN where w is ∞."""
    root = jnp.exp(jnp.minimum(log_weights / 2, 0.99 * jnp.log(jnp.finfo(values.dtype).max)))
    return jnp.where(log_weights == jnp.inf, jnp.nan, values * root * root)


@pytree
class Standard:
    """The terms f π / (Z q), whose plain mean is unbiased."""

    log_density: Function
    f: Function | None
    box: Box | None
    log_z: Array

    def __call__(self, x: Array, log_q: Array, key: Array) -> tuple[None, Array]:
        log_weights, x = Weighted(Guarded.of(self.log_density), None, self.box)(x, log_q, key)
        values = values_where_weighted(self.f, x, log_weights)
        return None, times_weight(values, log_weights - self.log_z)


def as_log_z(log_z: ArrayLike | None, num_targets: int | None = None) -> Array | None:
    """A user's known log Z: one number, or with `num_targets` one for each. None stays None."""
    if log_z is None:
        return None
    known = as_real("log_z", log_z)
    shape = () if num_targets is None else (num_targets,)
    if known.shape not in ((), shape):
        each = "" if num_targets is None else f" for each of {num_targets} targets"
        raise ValueError(f"log_z must be one number{each}, but has shape {known.shape}.")
    check_finite("log_z", known)
    return known if known.shape == shape else known + np.zeros(shape, real_dtype())


def expectation(weighted: Weighted, log_z: Array | None, tol: ArrayLike) -> tuple[Weighted | Standard, Goal]:
    """What to stream for E[f]: self-normalised, or standard if log Z is known."""
    if log_z is None:
        return weighted, Goal(tol)
    return Standard(weighted.log_density, weighted.f, weighted.box, log_z), Goal(tol, rtol=tol)


def _share_of_value(result: Estimate, share: Scalar) -> PyTree:
    def part(value: Scalar) -> Scalar:
        return scalars.where(scalars.isfinite(value), share * abs(value), 0)

    return jax.tree.map(part, scalars.read(result.value))


def rounding_of(log_z: Scalar, result: Estimate) -> Audit:
    """A known log Z is rounded, by up to ε |log Z|. The value is off by that share, whatever the draws."""
    share = epsilon() * abs(scalars.read(log_z))
    status = scalars.where(is_unresolved(log_z), Status.UNRESOLVED_DENSITY.value, 0)
    return Audit("rounding of log_z", Errors(_share_of_value(result, share)), status)


def allowed_errors(result: Estimate, tol: Scalar) -> Errors:
    """For `finalize`: a run that met its goal stays converged under a bias of up to tol · |value|."""
    return scalars.read(Errors(result.stderr)).widened(Errors(_share_of_value(result, scalars.read(tol))))
