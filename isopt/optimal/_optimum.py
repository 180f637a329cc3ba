"""The form that all optimal proposals share: the length of a vector of integrands."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, pytree, real_dtype, safe_divide, static

PointFn: TypeAlias = Callable[..., PyTree]  # `fn(x, *args)`


def as_node(fn: object, name: str) -> PointFn:
    """A function as a pytree without function leaves, so that it can be passed through `jit`."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function of one point, but got {fn!r:.60}.")
    return jax.tree_util.Partial(fn) if jax.tree_util.all_leaves([fn]) else fn


def log_length(rows: Array) -> Array:
    """log ‖·‖ along the last axis. It holds no comparison, which would rule out path gradients."""
    scale = jax.lax.stop_gradient(jnp.abs(rows).max(-1))
    is_zero = scale == 0
    squares = ((rows / jnp.where(is_zero, 1, scale)[..., None]) ** 2).sum(-1)
    return jnp.log(scale) + 0.5 * jnp.log(jnp.where(is_zero, 1, squares))


def log_hypot(logs: Array) -> Array:
    """log ‖exp(logs)‖."""
    return logs[0] if logs.size == 1 else 0.5 * jax.nn.logsumexp(2 * logs)


class Pieces(NamedTuple):
    """At one point, for each target: its log mean, its log root mean square, and a row of factors."""

    log_mean: Array
    log_rms: Array
    factors: Array

    @property
    def log_sizes(self) -> Array:
        # Where the density is zero, f may be anything.
        is_zero = self.log_rms == -jnp.inf
        return self.log_rms + log_length(jnp.where(is_zero[:, None], 1, self.factors))


@pytree
class Term:
    """The integrands π̄ · ((f − mean) / scale, z_weight) of one target, or of a vector of targets."""

    log_density: PointFn
    f: PointFn | None = None
    log_z: ArrayLike | None = None
    mean: PyTree = None
    scale: PyTree = None
    z_weight: ArrayLike | None = None
    log_variance: PointFn | None = None
    sign: int = static(default=0)
    is_vector: bool = static(default=False)

    def _per_target(self, fn: PointFn, x: PyTree, args: tuple[PyTree, ...], name: str) -> Array:
        value = fn(x, *args)
        layout = Layout.of(value)
        has_shape = len(layout.shapes) == 1 and (
            len(layout.shapes[0]) == 1 and layout.size > 0
            if self.is_vector
            else layout.shapes == ((),) or layout.size == Layout.of(x).size == 1
        )
        if not has_shape or layout.kinds != ("real",):
            wanted = "a vector with one entry for each target" if self.is_vector else "one real scalar"
            raise ValueError(f"{name} must return {wanted}, but returned {layout}.")
        return jnp.asarray(layout.ravel(value))

    def _centre(self, output: Layout, count: int) -> Array:
        if not self.is_vector:
            is_complex = "complex" in output.kinds
            return (output.ravel if is_complex else output.broadcast)(self.mean, "mean")
        if output.batch_shape(self.mean, "mean") != (count,):
            raise ValueError(
                f"mean must have the {count} targets on axis 0, but is like {Layout.of(self.mean)}."
            )
        return output.to_rows(self.mean).T

    def _scales(self, output: Layout) -> Array:
        """The scale of each row of the output. Both parts of a complex number share one."""
        real = dataclasses.replace(output, kinds=("real",) * len(output.kinds))
        scales = jax.tree.leaves(real.unravel(real.broadcast(self.scale, "scale")))
        pairs = zip(scales, output.kinds, strict=True)
        return jnp.concatenate([jnp.tile(scale.ravel(), 1 + (kind == "complex")) for scale, kind in pairs])

    def _factors(self, value: PyTree, count: int) -> Array:
        """(f − mean) / scale, with a row for each target."""
        output = Layout.of(value)
        if output.size == 0:
            raise ValueError(f"f must return at least one number, but returned {value!r:.60}.")
        row = jnp.asarray(output.ravel(value))
        if self.sign:
            if output.size != 1:
                raise ValueError(f"f must return one real number to have a sign, but returned {output}.")
            row = jnp.where(self.sign * row <= 0, 0, self.sign * row)
        if self.mean is not None:
            row = row - self._centre(output, count)
        if self.scale is not None:
            row = safe_divide(row, self._scales(output))
        return jnp.broadcast_to(row, (count, output.size))

    def pieces(self, x: PyTree, args: tuple[PyTree, ...]) -> Pieces:
        log_mean = log_rms = self._per_target(self.log_density, x, args, "log_density")
        if self.log_variance is not None:
            log_variance = self._per_target(self.log_variance, x, args, "log_variance")
            log_rms = 0.5 * jnp.logaddexp(2 * log_mean, log_variance)
        count = log_mean.size
        log_z = 0.0 if self.log_z is None else self.log_z
        if np.shape(log_z) not in ((), (count,)):
            raise ValueError(f"log_z must have one entry for each of {count} targets, not {np.shape(log_z)}.")
        columns = [] if self.f is None else [self._factors(self.f(x, *args), count)]
        if self.z_weight is not None:
            columns.append(jnp.full((count, 1), self.z_weight, real_dtype()))
        return Pieces(log_mean - log_z, log_rms - log_z, jnp.hstack(columns))


@pytree
class Optimum:
    """An optimal proposal, up to a constant: call it as `log_density(x, *args)`.

    It is a pytree, so new values from a pilot run compile nothing.

    Examples:
        >>> import isopt
        >>> optimum = isopt.optimal.standard(lambda x: -0.5 * x**2)
        >>> float(optimum(1.0)), float(optimum(0.0))
        (-0.5, -inf)
    """

    terms: tuple[Term, ...]
    # Whether the variance is ∫g/q − ‖∫integrands‖², or ∫g/q alone.
    has_offset: bool = static(default=True)

    def __call__(self, x: PyTree, *args: PyTree) -> Array:
        return log_hypot(jnp.concatenate([term.pieces(x, args).log_sizes for term in self.terms]))


def noisy_term(target: object) -> Term | None:
    """If the target comes from `optimal.noisy`: its one term, which holds the mean and the variance."""
    if not isinstance(target, Optimum) or len(target.terms) > 1:
        return None
    term = target.terms[0]
    return term if term.log_variance is not None and term.f is None else None


def mean_and_variance(target: PointFn) -> tuple[PointFn, PointFn | None]:
    """log m and log s² of a target. One that has no noise is its own mean."""
    if (term := noisy_term(target)) is not None:
        return term.log_density, term.log_variance
    if isinstance(target, Optimum) and any(term.log_variance is not None for term in target.terms):
        raise ValueError(
            "This optimum is a proposal for a noisy target, and no target itself. Give the result of "
            "isopt.optimal.noisy, and give f separately."
        )
    return target, None
