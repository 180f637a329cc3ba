"""A proposal on all of space, mapped into a box."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from isopt._core.box import Box
from isopt._core.layout import Layout
from isopt._core.pytrees import frozen, pytree, static
from isopt.proposals._base import Proposal
from isopt.proposals._flow import Flow
from isopt.proposals._mixture import Mixture
from isopt.proposals._normal import Elliptical


@pytree
class Bounded(Proposal):
    """What `fit` returns when it is given bounds."""

    inner: Proposal
    box: Box = frozen()
    layout: Layout = static()

    @property
    def unit_dim(self) -> int | None:
        return self.inner.unit_dim

    @property
    def _has_path(self) -> bool:
        return self.inner._has_path

    def _is_remote(self, u: Array) -> Array | None:
        return self.inner._is_remote(u)

    def _log_choice(self, u: Array) -> Array:
        return self.inner._log_choice(u)

    def _log_density(self, x: Array) -> Array:
        y, log_jacobian = self.box.unconstrain(x)
        return jnp.where(self.box.contains(x), self.inner._log_density(y) - log_jacobian, -jnp.inf)

    def _transport(self, base: Array) -> tuple[Array, Array]:
        return self._constrained(*self.inner._push(base))

    def _draw(self, key: Array, count: int) -> tuple[Array, Array]:
        return self._constrained(*self.inner._draw(key, count))

    def _constrained(self, y: Array, log_q: Array) -> tuple[Array, Array]:
        x, log_jacobian = self.box.constrain(y)
        return x, log_q - log_jacobian


def bounded(inner: Proposal, box: Box | None) -> Proposal:
    """`inner` mapped into the box, if there is one."""
    return inner if box is None else Bounded(inner, box, inner.layout)


def _is_elliptical_or_flow(proposal: Proposal) -> bool:
    if isinstance(proposal, Mixture):
        return all(map(_is_elliptical_or_flow, proposal.groups))
    return isinstance(proposal, Elliptical | Flow)


def _with_layout(proposal: Proposal, layout: Layout) -> Proposal:
    if isinstance(proposal, Mixture):
        groups = tuple(_with_layout(group, layout) for group in proposal.groups)
        return dataclasses.replace(proposal, groups=groups, layout=layout)
    assert isinstance(proposal, Elliptical | Flow)
    return dataclasses.replace(proposal, layout=layout)


def relabelled(inner: Proposal, layout: Layout) -> Proposal:
    """`inner`, with its coordinates read as points of another structure."""
    if inner.layout == layout:
        return inner
    if _is_elliptical_or_flow(inner):
        return _with_layout(inner, layout)
    everywhere = Box.of(layout, -jnp.inf, jnp.inf)
    assert everywhere is not None
    return Bounded(inner, everywhere, layout)
