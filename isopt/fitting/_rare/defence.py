"""Defensive mixing: the wider components around a fitted mixture, which bound its weights."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core import scalars
from isopt._core.control import always, compiled
from isopt._core.pytrees import select
from isopt._core.scalars import Scalar
from isopt.fitting._rare.regions import Places, Regions
from isopt.proposals._base import standard_normal
from isopt.proposals._choice import as_logits
from isopt.proposals._defensive import floor_weights
from isopt.proposals._patches import BLOCK, MAX_FULL_DIM, Patches, Table


class Strays(NamedTuple):
    """Points in the event, or above the level, that a fit does not cover."""

    places: Places
    log_target: Array
    scores: Array  # or a lower bound
    masses: Array  # the share of the mass above the level that each stands for, as far as is known


def tracks_strays(dim: int) -> bool:
    """In more dimensions, a draw's noise is so large that a normal about it covers nothing else."""
    return dim <= MAX_FULL_DIM


class FirstOrder(NamedTuple):
    """The mixtures that design points alone suggest."""

    anchors: Table  # a unit normal at each design point
    half_spaces: Table  # the fit, if the event were the half-space beyond each; without any, the bulk
    strays: Strays


@compiled(is_brief=always, is_trivial=always)
def first_order(regions: Regions, bulk: Table) -> FirstOrder:
    places = regions.design_points
    points, distances = places
    masses = jnp.where(places.is_used, jnp.exp(places.log_masses - places.log_masses.max()), 0)
    # Curvature can make a region far heavier than its distance suggests.
    anchors = Patches.spherical(points, as_logits(floor_weights(masses, 0.2, places.is_used)))
    depth = 2 / (distances + jnp.sqrt(distances**2 + 6))  # about E[u − β | u > β], and its deviation too
    is_along = np.eye(1, anchors.factor[0].size, dtype=bool).reshape(anchors.factor[0].shape)
    half_spaces = dataclasses.replace(
        anchors,
        loc=points + depth[:, None] * places.directions,
        factor=jnp.where(is_along, depth[:, None, None], anchors.factor),
    )
    zeros = jnp.zeros(BLOCK)
    hits = regions.strays if tracks_strays(bulk.dim) else Places.empty(BLOCK, bulk.dim)
    strays = Strays(hits, standard_normal(hits.points.T), scores=zeros, masses=zeros)
    return FirstOrder(Table.of(anchors), select(places.is_used[0], Table.of(half_spaces), bulk), strays)


class Shares(NamedTuple):
    """Of a proposal's draws, beside the fit's."""

    anchors: Scalar
    strays: Scalar  # at least
    wide: Scalar


@dataclasses.dataclass(frozen=True)
class Defence:
    """The parts of a proposal beside the fit itself.

    Attributes:
        layers: The shares of each component as fitted, widened, and of at least unit width. An event's
            tail is exponential, and a fitted normal's is lighter.
        floor: This share goes equally to all components, whose fitted weights are noisy.
        widths: Of normals about the origin, which look for what the fit has missed.
        exploring: The shares while nothing leads on: in the first round, and where the level stalls.
        fitting: The shares in the other rounds.
        final: The shares for the estimate, where each draw that misses the event adds variance.
    """

    layers: tuple[float, float, float] = (0.7, 0.2, 0.1)
    floor: float = 0.08
    widths: tuple[float, ...] = (1.0, 1.4, 2.0, 2.8, 4.0, 6.0)
    exploring: Shares = Shares(anchors=0.1, strays=0.2, wide=0.4)  # noqa: RUF009
    fitting: Shares = Shares(anchors=0.08, strays=0.16, wide=0.1)  # noqa: RUF009
    final: Shares = Shares(anchors=0.03, strays=0.03, wide=0.03)  # noqa: RUF009

    @staticmethod
    def size(max_regions: int) -> int:
        """The components of a defended mixture."""
        return 4 * max_regions + 2 * BLOCK

    def shares(self, is_final: Scalar, explores: Scalar = False, may_anchor: Scalar = True) -> Shares:
        final, exploring, fitting = map(scalars.real, (self.final, self.exploring, self.fitting))
        anchors, strays, wide = scalars.where(is_final, final, scalars.where(explores, exploring, fitting))
        return Shares(scalars.real(anchors * may_anchor), strays, wide)

    @compiled("self", is_brief=always, is_trivial=lambda _, fit, *rest: fit.rows.size < 2**15)
    def around(self, fit: Table, anchors: Table, strays: Strays, shares: Shares) -> Table:
        """The fit with its defences. The weights sum to about 1, and the components in use come first."""
        wide = Patches.centred(fit.dim, np.resize(self.widths, BLOCK), 0.0)
        at_strays = Patches.spherical(strays.places.points, wide.logits)
        parts = [
            fit,
            *map(Table.of, _wider_copies(fit.patches)),
            anchors,
            Table.of(at_strays),
            Table.of(wide),
        ]

        own = (1 - sum(shares)) * floor_weights(jnp.exp(fit.logits), self.floor, fit.is_used)
        by_rank = scalars.real(0.5 ** np.arange(1, BLOCK + 1))  # the likeliest stray comes first
        by_width = scalars.real((np.arange(BLOCK) < len(self.widths)) / len(self.widths))
        weights = [
            *(share * own for share in self.layers),
            shares.anchors * jnp.exp(anchors.logits),
            strays.places.is_used * (strays.masses + shares.strays * by_rank),
            shares.wide * by_width,
        ]
        joined = Table(jnp.vstack([part.rows for part in parts]), fit.dim)
        return joined.with_logits(as_logits(jnp.concatenate(weights))).packed()


# A fit to few draws is rough. Where the score is dear, a surrogate wins back what the wider layers cost.
FOR_FEW_DRAWS = Defence(layers=(0.45, 0.3, 0.25), final=Shares(anchors=0.04, strays=0.04, wide=0.06))


@compiled(is_trivial=always)
def as_patches(table: Table) -> Patches:
    return table.patches


def _wider_copies(fit: Patches) -> tuple[Patches, Patches]:
    """Each component up to twice as wide where it is narrow, and then straight and of at least unit width."""
    rank = fit.factor.shape[1]
    widths = jnp.linalg.norm(fit.factor, axis=2, keepdims=True)
    straight = dataclasses.replace(
        fit,
        factor=fit.factor * jnp.clip(1 / widths, 1.15, 1.9),
        scale=fit.scale * jnp.clip(1 / fit.scale, 1, 1.4),
    )
    # A bent component keeps its paraboloid, reaches farther along it, and is twice as thick. So is a shell.
    reach = 1.2 if rank > 1 else 1.0
    bent = dataclasses.replace(
        fit,
        factor=fit.factor * scalars.real(np.where(np.arange(rank) > 0, reach, 1)),
        bend=fit.bend * scalars.real([1, reach**2, 2]),
    )
    shift, power = fit.shell.T
    thicker = jnp.stack([shift + 2 * power / math.sqrt(fit.loc.shape[1]), jnp.minimum(2 * power, 1)], axis=1)
    widened = jax.vmap(select)(fit.bend[:, 2] < 1, bent, straight)
    widened = jax.vmap(select)(power < 1, dataclasses.replace(fit, shell=thicker), widened)

    plain = Patches.standard(1, len(fit.loc))
    unit = dataclasses.replace(
        fit,
        factor=jnp.maximum(widths, 1) * np.eye(rank, dtype=widths.dtype),
        scale=jnp.maximum(fit.scale, 1),
        bend=plain.bend,
        shell=plain.shell,
    )
    return widened, unit
