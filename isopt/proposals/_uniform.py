"""The uniform proposal on a box."""

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.box import Box
from isopt._core.checks import check_finite
from isopt._core.entry import public
from isopt._core.layout import Layout, point_layout
from isopt._core.pytrees import PyTree, frozen, pytree, static
from isopt.proposals._base import Proposal


@pytree
class Uniform(Proposal):
    """What `uniform` returns."""

    box: Box = frozen()
    layout: Layout = static()

    @property
    def _has_path(self) -> bool:
        return False

    def _log_density(self, x: Array) -> Array:
        return jnp.where(self.box.contains(x), -jnp.log(self.box.upper - self.box.lower).sum(), -jnp.inf)

    def _transport(self, base: Array) -> tuple[Array, Array]:
        x = self.box.clip_inside(self.box.lower[:, None] + (self.box.upper - self.box.lower)[:, None] * base)
        return x, self._log_density(x)


def layout_of_limits(lower: PyTree, upper: PyTree, batch_axes: int = 0) -> Layout:
    """The structure of a point: that of the limit with more entries."""
    if lower is None or upper is None:
        raise TypeError(
            "lower and upper must both be given. For an open side, where allowed, use an infinity."
        )
    layouts = (
        point_layout(limit, name, batch_axes=batch_axes)
        for limit, name in ((lower, "lower"), (upper, "upper"))
    )
    return max(layouts, key=lambda each: (each.size, each.treedef.num_nodes, len(each.shapes[0])))


@public
def uniform(lower: PyTree, upper: PyTree) -> Uniform:
    """The uniform proposal on a finite box: q = 1 / Π(upper − lower). It has nothing to adapt.

    Args:
        lower: The lower bounds. The bound with more entries gives the structure of a point.
        upper: The upper bounds.

    Examples:
        >>> import isopt
        >>> round(float(isopt.proposals.uniform(0.0, [2.0, 5.0]).log_prob([1.0, 1.0])), 4)
        -2.3026
    """
    layout = layout_of_limits(lower, upper)
    box = Box.of(layout, lower, upper)
    assert box is not None
    check_finite("lower", box.lower)
    check_finite("upper", box.upper)
    return Uniform(jax.tree.map(jnp.asarray, box), layout)
