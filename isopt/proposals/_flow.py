"""Normalising flows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from isopt._core.checks import as_count
from isopt._core.control import when
from isopt._core.entry import public
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, frozen, pytree, real_dtype, static
from isopt.proposals._affine import Affine, LowRank, affine_of
from isopt.proposals._base import Proposal, normal_quantile, standard_normal
from isopt.proposals._layers import MIN_RATE, Body, flare, num_couplings, stretch, unflare, unstretch

MAX_DENSE_DIM = 512  # beyond it, no d × d matrix is formed
_REMOTE = 6.5  # standard deviations of the unlengthened flow, beyond which its mass is negligible


def safe_tails(dim: int) -> float:
    """The rate of `stretch` that bounds most weights, at a loss of ESS that does not grow with `dim`."""
    return max(0.42 * min(1.0, (5 / dim) ** 0.25), MIN_RATE)


@pytree
class Flow(Proposal):
    """What `flow` returns: x = frame(body(flare(stretch(z)))), with z standard normal."""

    body: Body | None
    frame: Affine | LowRank = frozen()  # it sets the units, so that one learning rate suits any target
    tails: Array = frozen()  # how much `stretch` and `flare` lengthen the tails
    active: Array | None = frozen()  # 0 skips the body; a float, so that jax.grad accepts the tree
    layout: Layout = static()

    def _is_remote(self, u: Array) -> Array:
        edge = unstretch(unflare(jnp.full((1, 1), _REMOTE), *self._flare)[0], self.tails)[0]
        return (jnp.abs(u - 0.5) > 0.5 * jax.lax.erf(edge / 2**0.5)).any(0)

    def _through_body(self, direction: str, z: Array) -> tuple[Array, Array]:
        skipped = z, jnp.zeros(z.shape[1])
        if self.body is None:
            return skipped
        run = getattr(self.body, direction)
        return run(z) if self.active is None else when(self.active != 0, lambda: run(z), skipped)

    @property
    def _flare(self) -> tuple[float, Array]:
        dim = self.layout.size
        return 0.3 - float(special.ndtri(0.02 / max(dim, 2))), 2 * (self.tails - MIN_RATE) / safe_tails(dim)

    def _base(self, u: Array) -> Array:
        return normal_quantile(u)

    def _from_normal(self, z: Array) -> tuple[Array, Array]:
        return self._transport(z)

    def _transport(self, base: Array) -> tuple[Array, Array]:
        z, stretched = stretch(base, self.tails)
        z, flared = flare(z, *self._flare)
        stretched += flared
        z, log_det = self._through_body("forward", z)
        return self.frame.forward(z), standard_normal(base) - stretched - log_det - self.frame.log_det

    def _log_density(self, x: Array) -> Array:
        z, log_det = self._through_body("inverse", self.frame.inverse(x))
        z, flared = unflare(z, *self._flare)
        z, stretched = unstretch(z, self.tails)
        stretched += flared
        log_q = standard_normal(z) - stretched - log_det - self.frame.log_det
        # Far in the tails the inverse overflows, and the density is zero.
        return jnp.where(jnp.isnan(log_q) & ~jnp.isnan(x).any(0), -jnp.inf, log_q)


def long_tailed(frames: Affine | LowRank) -> Flow:
    """The normal of a frame, or of each in a stack, with safe tails. It is a flow that has no body yet."""
    *stack, dim = frames.shift.shape
    tails = jax.device_put(np.full(stack, safe_tails(dim), real_dtype()))
    return Flow(None, frames, tails, None, Layout.vector(dim))


@public
def flow(
    loc: PyTree, scale: PyTree = 1.0, *, cov: Any = None, num_layers: int | None = None, num_hidden: int = 16
) -> Flow:
    """A coupling flow that starts close to `normal(loc, scale, cov=cov)`, for `adapt` to train.

    It is x = loc + scale · L T(z). T lengthens the tails, skews each margin, applies affine
    coupling layers, and ends with an affine map. Only T is trained, so `loc` and `scale` set its units.

    Args:
        loc: An array or a pytree. It gives the structure of a point.
        scale: Broadcastable to `loc`.
        cov: The covariance of the flattened point.
        num_layers: Coupling layers. By default, enough for each coordinate to condition on every other.
        num_hidden: Hidden units in each.

    Examples:
        >>> import jax, isopt
        >>> isopt.proposals.flow([0.0, 0.0, 0.0]).sample(jax.random.key(0), 10).shape
        (10, 3)

    References:
        Dinh, Sohl-Dickstein and Bengio (2017), Density estimation using Real NVP.
    """
    frame, layout = affine_of(loc, scale, cov, "cov")
    dim = layout.size
    layers = num_couplings(dim) if num_layers is None else as_count("num_layers", num_layers, 0)
    hidden = as_count("num_hidden", num_hidden)
    body = Body.near_identity(dim, layers=layers, hidden=hidden, dense=dim <= MAX_DENSE_DIM)
    return Flow(jax.tree.map(jnp.asarray, body), frame, jnp.asarray(MIN_RATE, real_dtype()), None, layout)
