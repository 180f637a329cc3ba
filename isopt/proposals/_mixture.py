"""Mixtures of proposals."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.checks import as_real
from isopt._core.control import is_concrete, when
from isopt._core.entry import public
from isopt._core.layout import Layout
from isopt._core.pytrees import epsilon, pytree, real_dtype, static, take
from isopt.proposals._base import Proposal, open_uniform
from isopt.proposals._foreign import as_given, as_proposal

T = TypeVar("T")

# The logit of a weight of zero. It is finite, so optimisers keep it finite.
UNUSED = -1e4


def _member_unit_dim(group: Proposal) -> int | None:
    """A user's `unit_dim` may depend on the shapes of the leaves, so ask one member, not the stack."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), group).unit_dim


@pytree
class Mixture(Proposal):
    """What `mixture` returns. It has `components` and `weights`."""

    # Like components are stacked along a leading axis, so that they compile once.
    groups: tuple[Proposal, ...]
    logits: Array
    sizes: tuple[int, ...] = static()
    layout: Layout = static()

    @property
    def components(self) -> list[Any]:
        """The components, in the order of `weights`."""
        pairs = zip(self.groups, self.sizes, strict=True)
        return [as_given(take(group, i)) for group, size in pairs for i in range(size)]

    @property
    def weights(self) -> Array:
        """The probability of each component."""
        return jax.nn.softmax(self.logits)

    @property
    def unit_dim(self) -> int | None:
        dims = [_member_unit_dim(group) for group in self.groups]
        return None if None in dims else 1 + max(filter(None, dims))

    @property
    def _has_path(self) -> bool:
        return all(group._has_path for group in self.groups)

    def _retraced(self, num_batch_axes: int = 0) -> Self:
        groups = tuple(group._retraced(num_batch_axes + 1) for group in self.groups)
        return dataclasses.replace(self, groups=groups)

    def _fold(self, visitor: Callable[[Proposal], Callable[[T, Proposal, Array], T]], state: T) -> T:
        """Fold over the components in use. `visitor(group)` gives the step for that group's members."""
        weights, start = self.weights, 0
        for group, size in zip(self.groups, self.sizes, strict=True):
            visit = visitor(group)

            def step(state: T, item: tuple[Proposal, Array], visit: Any = visit) -> tuple[T, None]:
                return when(weights[item[1]] != 0, lambda: visit(state, *item), state), None

            step = jax.checkpoint(step, prevent_cse=False)  # or each part of each component is stored
            state, _ = jax.lax.scan(step, state, (group, start + jnp.arange(size)))
            start += size
        return state

    def _log_density(self, x: Array) -> Array:
        log_weights, least = jax.nn.log_softmax(self.logits), jnp.finfo(x.dtype).min / 2

        def add(total: Array, component: Proposal, index: Array) -> Array:
            term = component._log_density(x)
            # Far from a component, its inverse map may overflow. Its density there is zero.
            return jnp.logaddexp(total, jnp.where(term > least, term, least) + log_weights[index])

        total = self._fold(lambda _: add, jnp.full(x.shape[1], least))
        return jnp.where(total > least / 2, total, jnp.where(jnp.isnan(x).any(0), jnp.nan, -jnp.inf))

    def _choose(self, u: Array) -> Array:
        edges = jnp.cumsum(jax.lax.stop_gradient(self.weights))
        return (jnp.minimum(u, 1 - epsilon()) * edges[-1] >= edges[:-1, None]).sum(0)

    def _is_remote(self, u: Array) -> Array | None:
        flags: list[Any] = [
            take(group, 0)._is_remote(u[1:][: _member_unit_dim(group)]) for group in self.groups
        ]
        return None if any(flag is None for flag in flags) else jnp.stack(flags).all(0)

    def _log_choice(self, u: Array) -> Array:
        chosen = self._choose(u[0])

        def add(total: Array, component: Proposal, index: Array) -> Array:
            return total + jnp.where(chosen == index, component._log_choice(u[1:][: component.unit_dim]), 0)

        own = jax.nn.log_softmax(self.logits)[chosen]
        is_plain = all(type(group)._log_choice is Proposal._log_choice for group in self.groups)
        return own if is_plain else self._fold(lambda _: add, own)

    def _gather(
        self, chosen: Array, sampler: Callable[[Proposal], Callable[[Proposal], Array]]
    ) -> tuple[Array, Array]:
        def visitor(group: Proposal) -> Callable[[Array, Proposal, Array], Array]:
            draw = sampler(group)
            return lambda x, component, index: jnp.where(chosen == index, draw(component), x)

        x = self._fold(visitor, jnp.zeros((self.layout.size, chosen.size)))
        return x, self._log_density(x)

    def _transport(self, base: Array) -> tuple[Array, Array]:
        def sampler(group: Proposal) -> Callable[[Proposal], Array]:
            shared = group._base(base[1:][: _member_unit_dim(group)])
            return lambda component: component._transport(shared)[0]

        return self._gather(self._choose(base[0]), sampler)

    def _from_normal(self, z: Array) -> tuple[Array, Array]:
        def draw(component: Proposal) -> Array:
            assert component.unit_dim is not None
            return component._from_normal(z[-component.unit_dim :])[0]

        return self._gather(self._choose(jax.scipy.special.ndtr(z[0])), lambda _: draw)

    def _draw(self, key: Array, count: int) -> tuple[Array, Array]:
        if self.unit_dim is not None:
            return super()._draw(key, count)
        choice_key, key = jax.random.split(key)
        chosen = self._choose(open_uniform(choice_key, (count,)))
        return self._gather(chosen, lambda _: lambda component: component._draw(key, count)[0])


def stacked(components: Proposal, logits: Array) -> Mixture:
    """A mixture from components that are already stacked along a leading axis."""
    return Mixture((components,), logits, (len(logits),), components.layout)


def padded(proposal: Proposal, size: int) -> Mixture:
    """The same distribution, as a mixture with room for so many components like it."""
    copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *jnp.shape(leaf))), proposal)
    return stacked(copies, jnp.full(size, UNUSED, real_dtype()).at[0].set(0))


def unpadded(mixture: Mixture) -> Proposal:
    """Its first component, if that is known to be the only one in use. One alone compiles sooner."""
    if is_concrete(mixture) and np.all(np.asarray(mixture.logits)[1:] <= UNUSED):
        return jax.device_put(take(jax.device_get(mixture.groups[0]), 0))
    return mixture


def checked_logits(weights: Any, count: int) -> Array:
    """The logits of a user's weights, where None makes them equal."""
    weights = as_real("weights", np.ones(count) if weights is None else weights)
    if weights.shape != (count,):
        raise ValueError(
            f"weights must have shape ({count},), one for each component, but has {weights.shape}."
        )
    if is_concrete(weights) and not (np.min(host := np.asarray(weights)) >= 0 and 0 < host.sum() < np.inf):
        raise ValueError(f"weights must be finite, not negative and not all zero, but got {weights}.")
    return jnp.where(weights == 0, UNUSED, jnp.log(jnp.where(weights == 0, 1, weights)))


@public
def mixture(components: Sequence[Any], weights: Any = None) -> Mixture:
    """A mixture: q = Σ weights[k] · components[k]. Adaptation moves the weights and the components.

    Each draw costs the sum of the components' costs. Those of weight zero cost nothing.

    Args:
        components: Proposals of any families, over points of one structure.
        weights: One number for each, not negative. They are normalised. Equal by default.

    Examples:
        >>> from isopt.proposals import mixture, normal, student_t
        >>> mixture([normal(0.0), student_t(3, 0.0, 10.0)], [3, 1]).weights.round(2).tolist()
        [0.75, 0.25]

    References:
        Hesterberg (1995), Weighted average importance sampling and defensive mixture distributions.
    """
    if not isinstance(components, list | tuple) or not components:
        raise ValueError(f"components must be a list of at least one proposal, but got {components!r:.60}.")
    parts = [as_proposal(component, f"components[{i}]") for i, component in enumerate(components)]
    for i, part in enumerate(parts):
        if part.layout != parts[0].layout:
            raise ValueError(
                f"components[{i}] draws points like {part.layout}, but the first like {parts[0].layout}."
            )

    def kind(part: Proposal) -> Any:
        return jax.tree.structure(part), [np.shape(leaf) for leaf in jax.tree.leaves(part)]

    runs = [list(run) for _, run in itertools.groupby(parts, kind)]
    groups = tuple(jax.tree.map(lambda *leaves: jnp.stack(leaves), *run) for run in runs)
    return Mixture(groups, checked_logits(weights, len(parts)), tuple(map(len, runs)), parts[0].layout)
