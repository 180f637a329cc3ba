"""Proposals that are one flow, or a mixture of stacked flows."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.control import always, compiled
from isopt._core.pytrees import real_dtype, take
from isopt._core.scalars import Scalar
from isopt.proposals._base import Proposal
from isopt.proposals._flow import MAX_DENSE_DIM, Flow, safe_tails
from isopt.proposals._layers import Body, num_couplings
from isopt.proposals._mixture import Mixture, stacked
from isopt.proposals._moments import bulk_frame


def map_flows(fn: Callable[[Flow], Flow], proposal: Proposal) -> Proposal:
    """The proposal with `fn` applied to each flow, or stack of flows, in it."""
    return jax.tree.map(
        lambda node: fn(node) if isinstance(node, Flow) else node,
        proposal,
        is_leaf=lambda node: isinstance(node, Flow),
    )


def flows_in(proposal: Proposal) -> Flow | None:
    """A flow itself, or the stacked flows of a mixture that has nothing else."""
    flows = proposal.groups[0] if isinstance(proposal, Mixture) and len(proposal.groups) == 1 else proposal
    return flows if isinstance(flows, Flow) else None


def components(proposal: Proposal) -> tuple[Flow, Array]:
    """The stacked flows, and their log weights."""
    if isinstance(proposal, Mixture):
        flows = proposal.groups[0]
        log_weights = jax.nn.log_softmax(proposal.logits)
    else:
        flows = take(jax.tree.map(jnp.asarray, proposal), None)
        log_weights = jnp.zeros(1)
    assert isinstance(flows, Flow)
    return flows, log_weights


@compiled(is_brief=always)
def _normal_like(proposal: Proposal) -> Flow:
    # The frame only sets the units of training, so any fixed draws will do.
    points, _ = proposal._draw(jax.random.key(0), 4096)
    tails = jnp.asarray(safe_tails(len(points)), points.dtype)
    return Flow(None, bulk_frame(points), tails, None, proposal.layout)


def as_flows(proposal: Proposal) -> Proposal:
    """The flows in a proposal, without a defensive part. For another family, a normal like it."""
    if isinstance(proposal, Flow):
        return proposal
    if not (isinstance(proposal, Mixture) and isinstance(proposal.groups[0], Flow)):
        return _normal_like(proposal)
    if len(proposal.groups) == 1:
        return proposal
    size = proposal.sizes[0]
    return take(proposal.groups[0], 0) if size == 1 else stacked(proposal.groups[0], proposal.logits[:size])


def with_bodies(proposal: Proposal, num_hidden: int = 16, *, optional: bool = False) -> Proposal:
    """Give each normal a flow's body, if it has none. An `optional` body is skipped until it is trained."""
    dim = proposal.layout.size

    def give(flow: Flow) -> Flow:
        if flow.body is not None:
            return flow
        shape = flow.tails.shape
        body = Body.near_identity(
            dim, layers=num_couplings(dim), hidden=num_hidden, dense=dim <= MAX_DENSE_DIM
        )
        body = jax.tree.map(lambda leaf: np.broadcast_to(leaf, shape + leaf.shape), body)
        active = jax.device_put(np.zeros(shape, real_dtype())) if optional else None
        return dataclasses.replace(flow, body=body, active=active)

    return map_flows(give, proposal)


def switched_on(proposal: Proposal, *, optional: bool = False) -> Proposal:
    """The flows, with their bodies in use. An `optional` body keeps its switch."""

    def switch(flow: Flow) -> Flow:
        return dataclasses.replace(flow, active=jnp.ones_like(flow.tails) if optional else None)

    return map_flows(switch, proposal)


def with_tails(proposal: Proposal, rate: Scalar) -> Proposal:
    """The flows, with their tails lengthened at this rate."""
    return map_flows(lambda flow: dataclasses.replace(flow, tails=rate * jnp.ones_like(flow.tails)), proposal)
