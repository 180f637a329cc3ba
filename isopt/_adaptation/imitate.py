"""Fit a proposal to draws at which the log density is known."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from isopt._adaptation.descend import descend
from isopt._adaptation.moments import cluster, log_normal
from isopt._adaptation.training import BATCH, BLOCK, with_bodies
from isopt._core.control import always, compiled, is_eager, when
from isopt._core.layout import Layout
from isopt._core.pytrees import finite_or, select, take
from isopt.proposals._affine import Affine
from isopt.proposals._base import Proposal
from isopt.proposals._flow import Flow, safe_tails
from isopt.proposals._layers import MIN_RATE
from isopt.proposals._mixture import Mixture, stacked

MAX_RICH_DIM = 64  # beyond it, a few thousand draws cannot teach more than a normal
GOOD_ENOUGH = 0.3  # the variance of log π − log q
_MAX_COMPONENTS = 8
_STEPS, _ROUNDS = 500, 4
_MIN_GAIN = 0.05  # in the loss, for another round to follow
_DECAY = 0.25  # a body has more weights than there are draws
_REGRESSION = 12.0  # the weight of matching the log density, against the likelihood


class Sample(NamedTuple):
    points: Array
    values: Array  # the log density, up to a constant


def _change(proposal: Proposal, **values: Any) -> Proposal:
    """Set `tails` or `active` on a flow, or on every flow of a mixture."""
    if isinstance(proposal, Mixture):
        return dataclasses.replace(proposal, groups=tuple(_change(g, **values) for g in proposal.groups))
    assert isinstance(proposal, Flow)
    ones = jnp.ones_like(proposal.tails)
    values = {name: value if value is None else value * ones for name, value in values.items()}
    return dataclasses.replace(proposal, **values)


def flows_of(frames: Affine, logits: Array | None, layout: Layout) -> Proposal:
    """A normal with safe tails, or with `logits` a mixture of them, that can be given bodies."""
    tails = jnp.full(frames.shift.shape[:-1], safe_tails(layout.size), frames.shift.dtype)
    flows = Flow(None, frames, tails, None, layout)
    return flows if logits is None else stacked(flows, logits)


def _scatter(residuals: Array) -> Array:
    """Half the variance of small residuals. Large ones count less."""
    centred = residuals - residuals.mean()
    return (jnp.sqrt(1 + centred**2) - 1).mean()


def _loss(log_q: Array, values: Array) -> Array:
    # The likelihood alone overfits. The values carry no noise, but alone would let q's mass stray.
    return _REGRESSION * _scatter(values - log_q) - log_q.mean()


@compiled("optional", is_brief=always)
def train_on(key: Array, normals: Proposal, train: Sample, test: Sample, optional: bool) -> Proposal:
    """Give normals bodies, and train those in rounds while they improve on the draws held out."""
    dim, count = train.points.shape

    def loss(proposal: Proposal, key: Array, _: Array) -> tuple[Array, None]:
        index = jax.random.randint(key, (BATCH,), 0, count)
        return _loss(proposal._log_density(train.points[:, index]), train.values[index]), None

    def one_round(state: tuple[Proposal, Array, Array, Array]) -> tuple[Proposal, Array, Array, Array]:
        old, old_loss, rounds, _ = state
        peak = jnp.where(rounds > 1, 0.01, 0.02) * min(1, (10 / dim) ** 0.5)

        def rate(step: Any) -> Array:
            return peak * jnp.minimum((step + 1) / 20, 1.01 - step / _STEPS)

        optimizer = optax.chain(
            optax.clip_by_global_norm(2.0), optax.adamw(rate, b2=0.99, weight_decay=_DECAY)
        )
        steps = (rounds > 0) * _STEPS  # the first round only measures the start
        new = descend(jax.random.fold_in(key, rounds), old, loss, optimizer, steps, history=BLOCK, flat=True)[
            0
        ]
        new_loss = finite_or(_loss(new._log_density(test.points), test.values), jnp.inf)
        kept = select(new_loss < old_loss, (new, new_loss), (old, old_loss))
        return *kept, rounds + 1, (rounds == 0) | (new_loss < old_loss - _MIN_GAIN)

    start = _change(with_bodies(normals, optional=False), tails=MIN_RATE, active=None)
    trained = jax.lax.while_loop(
        lambda state: state[3] & (state[2] <= _ROUNDS),
        one_round,
        (start, jnp.full((), jnp.inf, train.values.dtype), jnp.int32(0), jnp.array(True)),
    )[0]
    return _change(trained, tails=safe_tails(dim), active=1.0 if optional else None)


def misfit(frame: Affine, test: Sample) -> Array:
    """Roughly the variance of the log weights under one normal."""
    return 2 * _scatter(test.values - log_normal(frame, test.points))


@compiled(is_brief=always)
def _mixture_misfit(proposal: Proposal, test: Sample) -> Array:
    return 2 * _scatter(test.values - _change(proposal, tails=MIN_RATE)._log_density(test.points))


def enrich(key: Array, frame: Affine, error: Array, train: Sample, test: Sample, layout: Layout) -> Proposal:
    """The normal of a frame, with more components and then flows, for as long as its `misfit` is large.

    Outside `jit` only what is needed is compiled. Inside, the proposal has its fullest structure.
    """
    if layout.size > MAX_RICH_DIM:
        return flows_of(frame, None, layout)
    if is_eager():
        proposal = flows_of(frame, None, layout)
        if float(error) > GOOD_ENOUGH:
            found = cluster(train.points, test.points, frame, _MAX_COMPONENTS)
            if int(found.size) > 1:
                proposal = flows_of(found.frames, found.logits, layout)
                error = _mixture_misfit(proposal, test)
        return train_on(key, proposal, train, test, False) if float(error) > GOOD_ENOUGH else proposal
    found = cluster(train.points, test.points, frame, _MAX_COMPONENTS)
    normals = flows_of(found.frames, found.logits, layout)
    return when(
        _mixture_misfit(normals, test) > GOOD_ENOUGH,
        lambda: train_on(key, normals, train, test, True),
        with_bodies(normals, optional=True),
    )


def refit(key: Array, proposal: Proposal, train: Sample, test: Sample, frame: Affine) -> Proposal:
    """A proposal with the structure of one that `fit` made, fitted anew to draws with this frame."""
    flows = proposal.groups[0] if isinstance(proposal, Mixture) else proposal
    assert isinstance(flows, Flow)
    if not isinstance(proposal, Mixture):
        normals = flows_of(frame, None, proposal.layout)
    elif frame.lower is None:
        size = len(proposal.logits)
        normals = flows_of(take(take(frame, None), jnp.zeros(size, int)), jnp.zeros(size), proposal.layout)
    else:
        found = cluster(train.points, test.points, frame, len(proposal.logits))
        normals = flows_of(found.frames, found.logits, proposal.layout)
    return normals if flows.body is None else train_on(key, normals, train, test, flows.active is not None)
