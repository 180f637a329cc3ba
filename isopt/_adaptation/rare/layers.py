"""The defensive layers around a fitted mixture."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.pytrees import safe_divide, select
from isopt.proposals._mixture import UNUSED
from isopt.proposals._patches import Patches

# The shares of a component as fitted, widened, and of at least unit width.
_LAYERS, _CLIMBING_LAYERS = (0.7, 0.2, 0.1), (0.4, 0.2, 0.4)


def blend(parts: list[Patches], shares: list[Array | float]) -> Patches:
    """One mixture of several. A part with no components in use, or no share, drops out."""

    def weighted(part: Patches, share: Array | float) -> Patches:
        logits = jax.nn.log_softmax(part.logits) + jnp.log(share)
        return dataclasses.replace(part, logits=jnp.where(part.is_used & (share > 0), logits, UNUSED))

    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *map(weighted, parts, shares))


def defended(fitted: Patches, is_climbing: Array | bool = False) -> Patches:
    """Each component with two wider copies, since an event's tail is exponential and a fit's is lighter.

    While the level still rises, the widest copy runs ahead.
    """
    weights = jax.nn.softmax(fitted.logits)
    logits = jnp.where(fitted.is_used, jnp.log(0.92 * weights + 0.08 / fitted.is_used.sum()), UNUSED)
    fitted = dataclasses.replace(fitted, logits=logits)
    lengths = jnp.linalg.norm(fitted.factor, axis=2, keepdims=True)
    lead = 1 + is_climbing / jnp.linalg.norm(fitted.loc, axis=1, keepdims=True).clip(2)
    unit = dataclasses.replace(
        Patches.round(lead * fitted.loc, logits),
        mirror=fitted.mirror,
        factor=jnp.maximum(lengths, 1) * jnp.eye(lengths.shape[1]),
        scale=jnp.maximum(fitted.scale, 1),
    )
    shares = jnp.where(is_climbing, jnp.array(_CLIMBING_LAYERS), jnp.array(_LAYERS))
    return blend([fitted, _widened(fitted, lengths), unit], list(shares))


def _widened(fitted: Patches, lengths: Array) -> Patches:
    """Up to twice as wide where it is narrow. A bent component or a shell keeps its place, and thickens."""
    plain = dataclasses.replace(
        fitted,
        factor=fitted.factor * jnp.clip(1 / lengths, 1.15, 1.9),
        scale=fitted.scale * jnp.clip(1 / fitted.scale, 1, 1.4),
    )
    growth = 1.2 if lengths.shape[1] > 1 else 1.0
    bent = dataclasses.replace(
        fitted,
        factor=fitted.factor.at[:, :, 1:].multiply(growth),
        bend=fitted.bend * jnp.array([1, growth**2, 2]),
    )
    shift, power = fitted.shell.T
    shell = jnp.stack([shift + 2 * power / math.sqrt(fitted.loc.shape[1]), jnp.minimum(2 * power, 1)], axis=1)
    widened = jax.vmap(select)(fitted.bend[:, 2] < 1, bent, plain)
    return jax.vmap(select)(power < 1, dataclasses.replace(fitted, shell=shell), widened)


def half_spaces(anchors: Patches) -> Patches:
    """What the fit would be if the event were the half-space beyond each design point."""
    distances = jnp.linalg.norm(anchors.loc, axis=1)
    depth = 2 / (distances + jnp.sqrt(distances**2 + 6))  # about the mean excess, and its deviation
    loc = anchors.loc * (1 + safe_divide(depth, distances))[:, None]
    return dataclasses.replace(anchors, loc=loc, factor=anchors.factor.at[:, 0, 0].set(depth))
