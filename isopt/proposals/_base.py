"""What every built-in proposal shares."""

import dataclasses
import math
from typing import Any, Protocol, Self, TypeVar, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.box import HALF_LOG_2PI
from isopt._core.checks import as_count, as_key, as_real
from isopt._core.control import compiled
from isopt._core.entry import public
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, epsilon
from isopt._core.tracing import abstract

T = TypeVar("T")


def open_uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniform numbers that are never 0 or 1."""
    return jnp.maximum(jax.random.uniform(key, shape), epsilon() / 4)


def normal_quantile(u: Array) -> Array:
    """Φ⁻¹(u), finite on the closed unit interval. Several times cheaper than `ndtri`."""
    edge = 1 - epsilon() / 2
    return math.sqrt(2) * jax.lax.erf_inv(jnp.clip(2 * u - 1, -edge, edge))


def standard_normal(z: Array) -> Array:
    """The standard normal log density of each column."""
    return -0.5 * (z**2).sum(0) - len(z) * HALF_LOG_2PI


def member_types(stack: PyTree, num_batch_axes: int) -> PyTree:
    """The types of the leaves of one member of a stack."""

    def member(leaf: ArrayLike) -> jax.ShapeDtypeStruct:
        whole = abstract(leaf)
        return whole.update(shape=whole.shape[num_batch_axes:])

    return jax.tree.map(member, stack)


@runtime_checkable
class ProposalLike(Protocol):
    """What isopt needs of a proposal: a pytree with these two methods.

    Its float leaves are the parameters that `isopt.adapt` moves. With `from_unit(u)`, which maps one
    point of the unit cube to `(x, log_prob(x))`, it also gets Sobol points and path gradients.

    Examples:
        >>> import isopt
        >>> isinstance(isopt.proposals.normal(0.0), isopt.proposals.ProposalLike)
        True
    """

    def sample(self, key: Array, num_samples: int, /) -> PyTree:
        """Independent draws, on axis 0 of every leaf."""

    def log_prob(self, x: PyTree, /) -> Array:
        """The normalised log density. `x` may have leading batch axes."""


class Proposal:
    """A distribution that can be drawn from and evaluated, as a pytree.

    Built-in proposals derive from this class. Yours need only be `ProposalLike`. A subclass defines
    `sample` and `log_prob`, and must be registered as a pytree only if it is to be adapted.

    Examples:
        >>> import jax, isopt
        >>> proposal = isopt.proposals.normal({"a": 0.0, "b": [1.0, 2.0]})
        >>> points = proposal.sample(jax.random.key(0), 5)
        >>> points["b"].shape, proposal.log_prob(points).shape
        ((5, 2), (5,))
    """

    # A family gives `_log_density` and `_transport`. These act on rows: `(size, n)`.
    layout: Layout

    @property
    def unit_dim(self) -> int | None:
        """The dimension of the cube that `from_unit` maps, or None if there is no such map."""
        return self.layout.size

    @public
    def sample(self, key: Array, num_samples: int) -> PyTree:
        """Independent draws, on axis 0 of every leaf."""
        count = as_count("num_samples", num_samples, maximum=2**31 - 1)
        return _sample(self._retraced(), as_key(key), count)

    @public
    def log_prob(self, x: PyTree) -> Array:
        """The normalised log density. `x` may have leading batch axes."""
        return _log_prob(self._retraced(), self.layout.to_rows(x)).reshape(self.layout.batch_shape(x))

    @public
    def from_unit(self, u: ArrayLike) -> tuple[PyTree, Array]:
        """The point that `u`, of shape `(..., unit_dim)` in the unit cube, maps to, and its log density."""
        u = as_real("u", u)
        if self.unit_dim is None:
            raise TypeError("This proposal has no map from the unit cube. Use its sample method.")
        if u.shape[-1:] != (self.unit_dim,):
            raise ValueError(f"u must have shape (..., {self.unit_dim}), but has shape {u.shape}.")
        return _from_unit(self._retraced(), u)

    def _retraced(self, num_batch_axes: int = 0) -> Self:
        """The proposal, with any code of the user's in it read afresh. Its leaves may be stacked."""
        parts = {name: part for name, part in vars(self).items() if isinstance(part, Proposal)}
        fresh = {name: part._retraced(num_batch_axes) for name, part in parts.items()}
        return dataclasses.replace(cast(Any, self), **fresh) if parts else self

    def _log_density(self, x: Array) -> Array:
        raise NotImplementedError

    def _base(self, u: Array) -> PyTree:
        """The part of the map that has no parameters, which a mixture's like components share."""
        return u

    def _transport(self, base: PyTree) -> tuple[Array, Array]:
        raise NotImplementedError

    def _push(self, u: Array) -> tuple[Array, Array]:
        """Points and their log densities, from `(unit_dim, n)` points of the unit cube."""
        return self._transport(self._base(u))

    def _from_normal(self, z: Array) -> tuple[Array, Array]:
        """`_push` of Φ(z). The rows of discrete choices come first. A family may reach further in z."""
        return self._push(jax.scipy.special.ndtr(z))

    def _draw(self, key: Array, count: int) -> tuple[Array, Array]:
        """Independent points and their log densities."""
        assert self.unit_dim is not None
        return self._push(open_uniform(key, (self.unit_dim, count)))

    @property
    def _has_path(self) -> bool:
        """Whether the path gradient is valid: `_push` differentiates, and the density is continuous."""
        return True

    def _is_remote(self, u: Array) -> Array | None:
        """If its tails are lengthened: which draws lie so far out that overflow there is harmless."""
        return None

    def _log_choice(self, u: Array) -> Array:
        """The log probability of the discrete choices that `_push` makes, which have no path gradient."""
        return jnp.zeros(u.shape[1])


@compiled("count")
def _sample(proposal: Proposal, key: Array, count: int) -> PyTree:
    return proposal.layout.unravel(hold_frozen(proposal)._draw(key, count)[0])


@compiled()
def _log_prob(proposal: Proposal, x: Array) -> Array:
    return hold_frozen(proposal)._log_density(x)


@compiled()
def _from_unit(proposal: Proposal, u: Array) -> tuple[PyTree, Array]:
    x, log_q = hold_frozen(proposal)._push(u.reshape(-1, u.shape[-1]).T)
    return proposal.layout.unravel(x.reshape(len(x), *u.shape[:-1])), log_q.reshape(u.shape[:-1])


def trainable(proposal: T) -> T:
    """A mask shaped like the proposal: True at each leaf that adaptation may change.

    Trainable leaves of a built-in proposal are unconstrained. The others, such as bounds, get zero
    gradient, but an optimiser with weight decay would still move them unless it is masked.

    Examples:
        >>> import jax, optax, isopt
        >>> proposal = isopt.proposals.uniform(0.0, 1.0)
        >>> jax.tree.leaves(isopt.proposals.trainable(proposal))
        [False, False]
        >>> optimizer = optax.masked(optax.adamw(1e-2), isopt.proposals.trainable)
    """

    def is_record(node: object) -> bool:
        return dataclasses.is_dataclass(node) and any(
            f.metadata.get("frozen") for f in dataclasses.fields(node)
        )

    def mark(node: PyTree) -> PyTree:
        if not is_record(node):
            return isinstance(node, float | Array | np.ndarray) and jnp.issubdtype(
                jnp.result_type(node), jnp.floating
            )
        fields = [field for field in dataclasses.fields(node) if not field.metadata.get("static")]
        masks = {field.name: trainable(getattr(node, field.name)) for field in fields}
        held = {
            f.name: jax.tree.map(lambda _: False, masks[f.name]) for f in fields if f.metadata.get("frozen")
        }
        return dataclasses.replace(node, **(masks | held))

    return jax.tree.map(mark, proposal, is_leaf=is_record)


def hold_frozen(proposal: T) -> T:
    """The proposal, with no gradient into the leaves that are not trainable."""
    return jax.tree.map(
        lambda leaf, free: leaf if free else jax.lax.stop_gradient(leaf), proposal, trainable(proposal)
    )
