"""A marginal transform from standard normal coordinates u, and proposals drawn in them."""

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.box import Box
from isopt._core.layout import Layout
from isopt._core.pytrees import frozen, pytree, static
from isopt.proposals._affine import Affine
from isopt.proposals._base import Proposal

REACH = 16.0  # the knots lie evenly from −REACH to REACH; Φ(−16) is 6e-58
NUM_KNOTS = 257
_SPACING = 2 * REACH / (NUM_KNOTS - 1)


@pytree
class Chart:
    """x = box(frame(g(u))), with each gⱼ increasing and piecewise linear. Methods also give log |dx/du|."""

    knots: Array  # (dim, NUM_KNOTS)
    frame: Affine
    box: Box | None

    def _segment(self, index: Array) -> tuple[Array, Array, Array]:
        """Where a segment starts in u and in g(u), and its slope."""
        index = jnp.clip(index, 0, NUM_KNOTS - 2).astype(jnp.int32)
        start, rise = (jnp.take_along_axis(a, index, axis=1) for a in (self.knots, jnp.diff(self.knots)))
        return index.astype(start.dtype) * _SPACING - REACH, start, rise / _SPACING

    def forward(self, u: Array) -> tuple[Array, Array]:
        origin, start, slope = self._segment((u + REACH) / _SPACING)
        y = self.frame.forward(start + slope * (u - origin))
        x, log_jacobian = (y, 0.0) if self.box is None else self.box.constrain(y)
        return x, jnp.log(slope).sum(0) + self.frame.log_det + log_jacobian

    def straighten(self, y: Array) -> tuple[Array, Array]:
        """`inverse`, for points that are already free of the box."""
        z = self.frame.inverse(y)
        origin, start, slope = self._segment(jax.vmap(jnp.searchsorted)(self.knots, z) - 1)
        return origin + (z - start) / slope, jnp.log(slope).sum(0) + self.frame.log_det

    def inverse(self, x: Array) -> tuple[Array, Array]:
        y, log_jacobian = (x, 0.0) if self.box is None else self.box.unconstrain(x)
        u, log_det = self.straighten(y)
        return u, log_det + log_jacobian

    def resolution(self, u: Array) -> Array:
        """The change in u that moves x by one float, toward the middle of the density."""
        middle = self.forward(jnp.zeros((len(u), 1)))[0]
        return jnp.abs(self.inverse(jnp.nextafter(self.forward(u)[0], middle))[0] - u)


@pytree
class Charted(Proposal):
    """What `probability` returns: a proposal aimed at the event, and one that covers the whole density."""

    patches: Proposal  # over u; `Patches`, unless a user's stage fitted it
    bulk: Proposal | None = frozen()  # for Z; None under a standard normal
    chart: Chart | None = frozen()  # None under a standard normal
    layout: Layout = static()

    @property
    def unit_dim(self) -> int | None:
        return self.patches.unit_dim

    @property
    def _has_path(self) -> bool:
        return False

    def _is_remote(self, u: Array) -> Array | None:
        return self.patches._is_remote(u)

    def _log_density(self, x: Array) -> Array:
        if self.chart is None:
            return self.patches._log_density(x)
        u, log_det = self.chart.inverse(x)
        log_q = self.patches._log_density(u) - log_det
        return log_q if self.chart.box is None else jnp.where(self.chart.box.contains(x), log_q, -jnp.inf)

    def _mapped(self, u: Array, log_q: Array) -> tuple[Array, Array]:
        if self.chart is None:
            return u, log_q
        x, log_det = self.chart.forward(u)
        return x, log_q - log_det

    def _transport(self, base: Array) -> tuple[Array, Array]:
        return self._mapped(*self.patches._push(base))

    def _draw(self, key: Array, count: int) -> tuple[Array, Array]:
        return self._mapped(*self.patches._draw(key, count))
