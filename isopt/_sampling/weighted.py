"""The integrand of an expectation under an unnormalised density."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.box import Box
from isopt._core.function import Function, stage
from isopt._core.layout import Layout
from isopt._core.pytrees import pytree


def stage_values(f: Callable[..., Any] | None, layout: Layout, args: Any) -> tuple[Function | None, Layout]:
    """A user's `f`, where None is the identity, and the layout of its means."""
    if f is None:
        return None, Layout(layout.treedef, layout.shapes, ("real",) * len(layout.kinds))
    function = stage(f, layout, args, "f")
    return function, function.output


@pytree
class Weighted:
    """Weights π/q and values f. The weight is zero outside the box, where π is never evaluated."""

    log_density: Function
    f: Function | None
    box: Box | None = None

    def __call__(self, x: Array, log_q: Array, key: Array) -> tuple[Array, Array]:
        # A draw that overflowed lies where no proper density has mass.
        counts, log_jacobian = (jnp.abs(x) != jnp.inf).all(0), jnp.zeros(())
        if self.box is not None:
            fixed = jax.lax.stop_gradient(self.box)
            counts &= fixed.contains(x)
            x, log_jacobian = self.box.follow(fixed.clip_inside(x))
        log_weights = jnp.where(counts, self.log_density(x, key) - log_q + log_jacobian, -jnp.inf)
        return log_weights, x if self.f is None else self.f(x)
