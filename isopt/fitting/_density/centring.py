"""Choose the coordinates of a hierarchical model: sum up each effect's data in one pseudo-observation.

The observations match the slope and the curvature of the rest of the density, at the mean of a
variational normal in the non-centred form. A mode would not do: in a hierarchy it lies far from the mass.
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from isopt._core import scalars
from isopt._core.control import MAX_TRIVIAL_DIM, always, compiled
from isopt._core.function import Function, stage, stage_scalar
from isopt._core.layout import Layout
from isopt._core.powers import power_of_two_from
from isopt._core.pytrees import PyTree, finite_or
from isopt._core.report import Info
from isopt._core.scalars import Scalar
from isopt.fitting._density.modes import MAX_MODES, ModeSearch, affordable_starts, find_modes, min_budget
from isopt.fitting._stage import Budget
from isopt.fitting._target import Target

_BLOCK = 32  # probes at a time


class Observation(NamedTuple):
    value: Scalar
    precision: Scalar


class Effect(NamedTuple):
    value: Array
    prior_scale: Array


class Recentrable(Protocol):
    """A model whose coordinates depend on pseudo-observations. It is a pytree."""

    def effects(
        self, point: PyTree, observations: dict[str, Observation], nudges: dict[str, Array] | None = None
    ) -> tuple[Array, dict[str, Effect]]:
        """The log density, and the effects. A nudge moves an effect for all but its own prior."""

    def constrain(self, point: PyTree, observations: dict[str, Observation]) -> PyTree:
        """The model's own values."""


class Centred(NamedTuple):
    log_density: Function
    constrain: Function
    start: Array
    info: Info


@dataclasses.dataclass(frozen=True)
class Centring:
    """How the pseudo-observations are found.

    Attributes:
        share: Of the budget, for the search in the non-centred form.
        max_probes: Directions in which the curvature is measured. It is exact for up to so many effects.
        least_ratio: The least precision, relative to the prior's, so that the observation stays finite.
    """

    share: float = 0.1
    max_probes: int = 1024
    least_ratio: float = 0.01

    def __call__(
        self,
        key: Array,
        model: Recentrable,
        observations: dict[str, Observation],
        layout: Layout,
        start: Array,
        budget: Budget,
        mesh: Mesh | None,
    ) -> Centred:
        log_density = stage_scalar(_log_density, layout, (model, observations), num_free=1)
        target = Target(log_density.on(mesh), None)
        size = sum(observation.value.size for observation in observations.values())
        num_probes = min(max(power_of_two_from(size), _BLOCK), self.max_probes)
        funds = self.share * budget.total - 2 * num_probes
        spent = scalars.real(0)
        if target.has_gradient and funds >= min_budget(target) / 2:
            # One wave of the search that follows, which then finds all its programs compiled.
            options = ModeSearch(
                num_starts=affordable_starts(target, budget.total), max_modes=MAX_MODES, max_waves=1
            )
            modes = find_modes(key, target, start, scalars.real(1), funds, options)
            mean = modes.frames.shift[0]
            observations, start = _matched(model, observations, mean, layout, num_probes, self.least_ratio)
            log_density = _with_last_operands(log_density, observations)
            spent = modes.spent + 2 * num_probes
        constrain = stage(_constrain, layout, (model, observations), "constrain", num_free=1)
        return Centred(log_density, constrain, start, Info("centring", spent, {"effects": size}))


def _log_density(point: PyTree, model: Recentrable, observations: dict[str, Observation]) -> Array:
    return model.effects(point, observations)[0]


def _constrain(point: PyTree, model: Recentrable, observations: dict[str, Observation]) -> PyTree:
    return model.constrain(point, observations)


def _with_last_operands(function: Function, tree: PyTree) -> Function:
    leaves = jax.tree.leaves(tree)
    return dataclasses.replace(function, operands=(*function.operands[: -len(leaves)], *leaves))


@compiled(
    "layout",
    "num_probes",
    "least_ratio",
    is_brief=always,
    is_trivial=lambda *args: args[4] <= MAX_TRIVIAL_DIM,
)
def _matched(
    model: Recentrable,
    observations: dict[str, Observation],
    mean: Array,
    layout: Layout,
    num_probes: int,
    least_ratio: float,
) -> tuple[dict[str, Observation], Array]:
    """The observations that match the density at this mean, and a start in their coordinates."""
    point = layout.unravel(mean)
    effects = model.effects(point, observations)[1]
    own = Layout.of({name: effect.value for name, effect in effects.items()})
    value, scale = (own.ravel({name: effect[i] for name, effect in effects.items()}) for i in range(2))
    precision = own.ravel({name: observation.precision for name, observation in observations.items()})
    reach = 0.1 * scale * jax.lax.rsqrt(1 + precision * scale**2)
    slope_at = jax.grad(lambda nudge: model.effects(point, observations, own.unravel(nudge))[0])

    def add_block(block: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        # Columns of a Hadamard matrix, in which the other effects' nudges cancel.
        columns = block * _BLOCK + jnp.arange(_BLOCK)
        signs = 1 - 2 * (jax.lax.population_count(jnp.arange(own.size) & columns[:, None]) % 2)
        signs = jnp.vstack([signs, -signs]).astype(reach.dtype)
        slopes = jax.vmap(slope_at)(signs * reach)
        return sums[0] + slopes.mean(0), sums[1] - (signs * slopes).mean(0) / reach

    blocks, zeros = num_probes // _BLOCK, jnp.zeros(own.size)
    slope, curvature = (
        finite_or(total / blocks, 0) for total in jax.lax.fori_loop(0, blocks, add_block, (zeros, zeros))
    )
    precision = finite_or(jnp.maximum(curvature, least_ratio / scale**2), 0)
    values = own.unravel(finite_or(value + slope / precision, 0))
    matched = jax.tree.map(Observation, values, own.unravel(precision))
    # At 0, each effect lies at its mean given the observation.
    return matched, layout.ravel(point | own.unravel(zeros))
