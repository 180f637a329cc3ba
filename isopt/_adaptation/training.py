"""Turn fitted normals into flows, and train them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from isopt._adaptation import gradients
from isopt._adaptation.descend import descend
from isopt._adaptation.modes import Modes
from isopt._adaptation.target import Target
from isopt._core.control import always, compiled
from isopt._core.layout import Layout
from isopt._core.pytrees import select, take
from isopt.proposals._base import Proposal
from isopt.proposals._flow import MAX_DENSE_DIM, Flow, safe_tails
from isopt.proposals._layers import MIN_RATE, Body, num_couplings
from isopt.proposals._mixture import UNUSED, Mixture, stacked

BATCH = 128
BLOCK = 50  # steps over which the ESS is averaged
_HIDDEN = 16
# The last map's scales learn faster, since scale taken up before the couplings shortens their sight.
_GEAR = 4.0
_REVERSE_SHARE = 0.3
_DEFENCE = 0.2  # the weight of the normals, relative to that of the flows


def _map_flows(fn: Callable[[Flow], Flow], proposal: Proposal) -> Proposal:
    return jax.tree.map(
        lambda node: fn(node) if isinstance(node, Flow) else node,
        proposal,
        is_leaf=lambda node: isinstance(node, Flow),
    )


def from_modes(modes: Modes, size: int, layout: Layout) -> Proposal:
    """The heaviest `size` normals, with safe tails."""
    index: Any = 0 if size == 1 else slice(size)
    logits = modes.logits[index]
    flows = Flow(None, take(modes.frames, index), logits * 0 + safe_tails(layout.size), None, layout)
    return flows if size == 1 else stacked(flows, logits)


def components(proposal: Proposal) -> tuple[Flow, Array]:
    """The stacked flows of a proposal like `from_modes`'s, and their log weights."""
    if isinstance(proposal, Mixture):
        flows, log_weights = proposal.groups[0], jax.nn.log_softmax(proposal.logits)
    else:
        flows, log_weights = take(proposal, None), jnp.zeros(1)
    assert isinstance(flows, Flow)
    return flows, log_weights


def with_bodies(proposal: Proposal, *, optional: bool) -> Proposal:
    """Give each normal a flow's body, if it has none. An `optional` body is skipped until it is trained."""
    dim = proposal.layout.size

    def give(flow: Flow) -> Flow:
        if flow.body is not None:
            return flow
        body = Body.near_identity(dim, layers=num_couplings(dim), hidden=_HIDDEN, dense=dim <= MAX_DENSE_DIM)
        body = jax.tree.map(lambda leaf: np.broadcast_to(leaf, flow.tails.shape + leaf.shape), body)
        return dataclasses.replace(flow, body=body, active=jnp.zeros_like(flow.tails) if optional else None)

    return _map_flows(give, proposal)


@compiled(is_trivial=always)
def defended(proposal: Proposal, is_wanted: Any) -> Mixture:
    """The flows, mixed with their own widened normals, which get no weight unless `is_wanted`.

    The score gradient is blind to what a flow no longer draws, so that may be a whole corner of the target.
    """
    flows, log_weights = components(proposal)
    wider = flows.frame.log_scale + math.log1p(flows.layout.size**-0.5)
    normals = Flow(None, dataclasses.replace(flows.frame, log_scale=wider), flows.tails, None, flows.layout)
    share = jnp.where(is_wanted, math.log(_DEFENCE), UNUSED)
    logits = jnp.maximum(jnp.append(log_weights, log_weights + share), UNUSED)
    return Mixture((flows, normals), logits, (log_weights.size,) * 2, flows.layout)


def _with_tails(proposal: Proposal, rate: Any, *, optional: bool) -> Proposal:
    def change(flow: Flow) -> Flow:
        ones = jnp.ones_like(flow.tails)
        return dataclasses.replace(flow, tails=rate * ones, active=ones if optional else None)

    return _map_flows(change, proposal)


def _geared(proposal: Proposal, gear: Any) -> Proposal:
    def change(flow: Flow) -> Flow:
        assert flow.body is not None
        affine = dataclasses.replace(flow.body.affine, log_scale=gear * flow.body.affine.log_scale)
        return dataclasses.replace(flow, body=dataclasses.replace(flow.body, affine=affine))

    return _map_flows(change, proposal)


def _two_sided(alpha: Array, share: Array, log_ratios: Array) -> gradients.Terms:
    """Rényi's divergence is blind to draws that miss the target, so a robust share of reverse KL is added."""
    terms = gradients.renyi_over_alpha(alpha, log_ratios)
    pull = -jax.lax.rsqrt(1 + jnp.maximum(-log_ratios, 0) / 2) / log_ratios.size
    return terms._replace(path=(1 - share) * terms.path + share * pull)


@compiled("path", "optional", is_brief=lambda key, target, *_: target.is_cheap)
def train(
    key: Array,
    target: Target,
    proposal: Proposal,
    steps: Array,
    is_first: Array,
    has_edge: Array,
    path: bool | None,
    optional: bool,
) -> tuple[Proposal, Array]:
    """The proposal after one round of Adam, and its share of effective draws in the last batches.

    α moves from near reverse KL, which is stable far from the target, to 1.5, which covers its tails.
    The score form is noisier, and meets edges, so it takes smaller steps toward α = 2.
    The tails are lengthened only afterwards, or the flow would learn to undo that. Later rounds draw
    from the lengthened tails, to make the fit hold far out, where a plain batch seldom looks.
    `path=None` takes the path gradient unless `has_edge`.
    """
    use_path = ~has_edge if path is None else path
    is_polish = jnp.logical_and(~is_first, use_path)
    lowest = jnp.where(is_first, jnp.where(use_path, 0.02, 0.4), 0.8)

    def loss(proposal: Proposal, key: Array, step: Array) -> tuple[Array, Array]:
        alpha = lowest + (jnp.where(use_path, 1.5, 2.0) - lowest) * jnp.minimum(step / (0.6 * steps), 1)
        rate = MIN_RATE + is_polish * safe_tails(target.dim)
        widen = functools.partial(_with_tails, rate=rate, optional=False)
        divergence = functools.partial(_two_sided, alpha, is_polish * _REVERSE_SHARE)
        value, batch = gradients.surrogate(
            _geared(proposal, _GEAR), key, target, divergence, BATCH, path=use_path, sobol=True, widen=widen
        )
        return value, batch.ess

    def rate(step: Any) -> Array:
        peak = (
            jnp.where(is_first, 0.02, 0.006) * jnp.where(use_path, 1, 0.3) * min(1, (10 / target.dim) ** 0.5)
        )
        return peak * jnp.minimum((step + 1) / 20, jnp.exp(-9 * jnp.maximum(step / steps - 0.5, 0)))

    optimizer = optax.chain(optax.clip_by_global_norm(2.0), optax.adam(rate, b2=0.99))
    start = _with_tails(proposal, MIN_RATE, optional=False)
    trained, ess, _ = descend(
        key, _geared(start, 1 / _GEAR), loss, optimizer, steps, history=BLOCK, flat=True
    )
    trained = _geared(trained, _GEAR)
    if isinstance(trained, Mixture) and isinstance(proposal, Mixture):
        # Training may starve a light mode, since few of its draws are in a batch.
        is_used = proposal.weights > 0
        floored = jnp.log(0.9 * trained.weights + 0.1 * proposal.weights + ~is_used)
        trained = dataclasses.replace(trained, logits=select(is_used, floored, proposal.logits))
    return _with_tails(trained, safe_tails(target.dim), optional=optional), 1 / (
        BATCH / jnp.maximum(ess, 1)
    ).mean()
