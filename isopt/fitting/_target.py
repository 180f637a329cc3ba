"""A user's density as fitting sees it: over all of space, and with a slope even if it has no gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.box import Box
from isopt._core.function import Function
from isopt._core.pytrees import epsilon, finite_or, matmul, pytree, static


class Evaluation(NamedTuple):
    """A value that is not finite has become −inf, with a slope of 0. Other slopes may be NaN."""

    values: Array
    slopes: Array
    is_invalid: Array  # whether a value was NaN or +inf


@pytree
class Target:
    """log π(x(y)) + log |dx/dy|, on rows y."""

    function: Function
    box: Box | None
    use_differences: bool = static(default=False, kw_only=True)  # for a gradient that exists, but is NaN

    @property
    def dim(self) -> int:
        return self.function.program.dim

    @property
    def has_gradient(self) -> bool:
        return self.function.has_gradient and not self.use_differences

    @property
    def slope_cost(self) -> int:
        """The evaluations that one value and slope take."""
        return 1 if self.has_gradient else 2 * self.dim + 1

    @property
    def is_cheap(self) -> bool:
        """Whether fitting runs in less time than it compiles."""
        return self.function.program.work < 250_000

    def __call__(self, y: Array, key: Array | None = None) -> Array:
        if self.box is None:
            return self.function(y, key)
        x, log_jacobian = self.box.constrain(y)
        return self.function(x, key) + log_jacobian

    def value_and_gradient(self, y: Array) -> tuple[Array, Array]:
        if self.box is None:
            return self.function.value_and_gradient(y)
        (x, log_jacobian), pull = jax.vjp(self.box.constrain, y)
        values, gradients = self.function.value_and_gradient(x)
        return values + log_jacobian, pull((gradients, jnp.ones_like(log_jacobian)))[0]

    def unconstrain(self, x: Array) -> Array:
        return unconstrained_start(self.box, x)

    def evaluate(self, y: Array, factor: Array, reach: Array) -> Evaluation:
        """Values, and slopes along the columns of `factor`, which is a vector if diagonal.

        Without a gradient, central differences over `reach` times those columns stand in.
        """
        if self.has_gradient:
            raw, gradients = self.value_and_gradient(y)
            slopes = apply(factor.T, gradients)
        else:
            raw, slopes = self._central_differences(y, factor, reach)
        values = finite_or(raw, -jnp.inf)
        slopes = jnp.clip(slopes, -1e17, 1e17)  # so that their squares are finite
        return Evaluation(values, jnp.where(values > -jnp.inf, slopes, 0), values != raw)

    def value_and_slope(self, y: Array, factor: Array, reach: Array) -> tuple[Array, Array]:
        return self.evaluate(y, factor, reach)[:2]

    def _central_differences(self, y: Array, factor: Array, reach: Array) -> tuple[Array, Array]:
        dim, count = y.shape
        matrix = jnp.diag(factor) if factor.ndim == 1 else factor
        resolvable = 30 * epsilon() * jnp.abs(y) / jnp.abs(matrix).max(1, keepdims=True)
        reach = jnp.maximum(reach, resolvable)
        moves = matrix[:, :, None] * reach
        stencil = y[:, None] + jnp.concatenate([jnp.zeros((dim, 1, count)), moves, -moves], axis=1)
        found = self(stencil.reshape(dim, -1)).reshape(-1, count)
        return found[0], finite_or((found[1 : dim + 1] - found[dim + 1 :]) / (2 * reach), 0)


def unconstrained_start(box: Box | None, x: Array) -> Array:
    """One point, in all of space. A coordinate on or beyond a bound goes to the middle of its range."""
    if box is None:
        return x
    is_inside = (x > box.lower) & (x < box.upper)
    return jnp.where(is_inside, box.unconstrain(x[:, None])[0][:, 0], 0)


def apply(factor: Array, z: Array) -> Array:
    """A matrix, or a diagonal given as a vector, times rows."""
    return factor[:, None] * z if factor.ndim == 1 else matmul(factor, z)
