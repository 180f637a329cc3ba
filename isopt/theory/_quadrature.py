"""A product rule in up to three dimensions, with an estimate of its own error."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.box import Box
from isopt._core.checks import as_count, as_real, check_finite
from isopt._core.function import Function
from isopt._core.layout import Layout
from isopt._core.logs import is_unresolved
from isopt._core.pytrees import PyTree, epsilon, finite_or, pytree, real_dtype, static
from isopt._core.status import Status, first_failure
from isopt._sampling.source import sobol_draws
from isopt.proposals._base import Proposal

_ORDER = 8  # Gauss–Legendre nodes in a panel
_NUM_NODES = {1: 4096, 2: 384, 3: 128}
_MAX_POINTS = 2**23
# The rule and two rivals: their share of the panels, and how far they reach, in v of x = sinh(sinh(v)).
_RULES = (1.0, 3.5), (0.71, 3.3), (0.53, 3.1)
_TOLERANCE = 0.01
_NEGLIGIBLE = 80.0  # nats below the largest density


class Nodes(NamedTuple):
    x: Array
    log_volumes: Array


@pytree
class Grid:
    box: Box
    breaks: Array
    panels: int = static()

    @classmethod
    def of(
        cls,
        layout: Layout,
        lower: PyTree,
        upper: PyTree,
        breaks: Sequence[float] | ArrayLike,
        num_nodes: int | None,
    ) -> Self:
        if layout.size not in _NUM_NODES or set(layout.kinds) != {"real"}:
            raise ValueError(
                f"Quadrature needs a point of at most 3 real coordinates, but the proposal draws {layout}. "
                "isopt.optimal.efficiency measures a variance in any dimension."
            )
        check_finite("breaks", places := as_real("breaks", breaks))
        if places.ndim > 1:
            raise ValueError(f"breaks must be a list of numbers, but has shape {places.shape}.")
        num_nodes = _NUM_NODES[layout.size] if num_nodes is None else as_count("num_nodes", num_nodes, 32)
        box = Box.of(layout, -math.inf if lower is None else lower, upper)
        assert box is not None
        grid = cls(box, places.reshape(-1), num_nodes // _ORDER)
        if grid.size > _MAX_POINTS:
            raise ValueError(
                f"The grid would have {grid.size:,} points, but may have {_MAX_POINTS:,}. "
                "Use fewer num_nodes or breaks."
            )
        return grid

    def _size(self, share: float) -> int:
        return ((round(share * self.panels) + self.breaks.size) * _ORDER) ** self.box.lower.size

    @property
    def size(self) -> int:
        """The points of the finest rule."""
        return self._size(1)

    @property
    def is_tiny(self) -> bool:
        """Whether a pass takes milliseconds, as in one dimension, so that compiling is all the cost."""
        return self.size < 10**4

    @property
    def num_evaluations(self) -> int:
        return sum(self._size(share) for share, _ in _RULES)

    def _axis(
        self, share: float, reach: float, low: Array, high: Array, centre: Array, scale: Array
    ) -> Nodes:
        """Panels are even near the centre and grow fast beyond. Within each, polynomials are exact."""
        far = scale * math.sinh(math.sinh(reach))
        low = finite_or(low, centre - far)
        high = finite_or(high, centre + far)
        ends = jnp.arcsinh(jnp.arcsinh((jnp.stack([low, high]) - centre) / scale))
        inner = jnp.linspace(ends[0], ends[1], round(share * self.panels) + 1)[1:-1]
        edges = jnp.concatenate(
            [centre + scale * jnp.sinh(jnp.sinh(inner)), self.breaks, jnp.stack([low, high])]
        )
        edges = jnp.sort(jnp.clip(edges, low, high))[:, None]
        places, weights = (part.astype(real_dtype()) for part in np.polynomial.legendre.leggauss(_ORDER))
        half = (edges[1:] - edges[:-1]) / 2
        return Nodes((edges[:-1] + half * (1 + places)).ravel(), jnp.log(half * weights).ravel())

    def rules(self, proposal: Proposal) -> list[Nodes]:
        """Three rules, finest first, which are densest where the proposal draws."""
        key = jax.random.key(0)
        count = 256  # the draws only place the panels
        draws, _ = sobol_draws(key, proposal, count)
        first_decile, last_decile = jnp.sort(draws, axis=1)[:, [count // 10, count - 1 - count // 10]].T
        centre = jnp.clip((first_decile + last_decile) / 2, self.box.lower, self.box.upper)
        scale = (last_decile - first_decile) / 2

        def product(share: float, reach: float) -> Nodes:
            axis = functools.partial(self._axis, share, reach)
            places, log_widths = jax.vmap(axis)(self.box.lower, self.box.upper, centre, scale)
            x, log_volumes = (
                jnp.stack(jnp.meshgrid(*each)).reshape(len(each), -1) for each in (places, log_widths)
            )
            return Nodes(x, log_volumes.sum(0))

        return [product(*rule) for rule in _RULES]


class TargetAtNodes(NamedTuple):
    """The target at the nodes of a rule."""

    log_volumes: Array
    log_density: Array  # normalised
    values: Array
    log_z: Array
    is_invalid: Array

    @property
    def mean(self) -> Array:
        return (jnp.exp(self.log_volumes + self.log_density) * self.values).sum(1)

    def log_integral(self, log_terms: Array) -> Array:
        return jax.nn.logsumexp(
            jnp.where(self.log_volumes == -jnp.inf, -jnp.inf, log_terms + self.log_volumes), -1
        )


def target_at(
    nodes: Nodes, log_density: Callable[[Array], Array], f: Function | None, log_q: Array
) -> TargetAtNodes:
    """Far out, where neither the target nor the proposal has mass, overflow in a user's code is no fault."""
    log_pi = log_density(nodes.x)
    values = nodes.x if f is None else f(nodes.x)
    is_dead = (log_pi == -jnp.inf) | (nodes.log_volumes == -jnp.inf)
    is_broken = ~(jnp.isfinite(log_pi) & jnp.isfinite(values).all(0))
    has_mass = log_pi > finite_or(log_pi, -jnp.inf).max() - _NEGLIGIBLE
    is_remote = (log_q < log_q.max() - _NEGLIGIBLE) & ~has_mass
    log_pi = jnp.where(is_dead | is_broken, -jnp.inf, log_pi)
    log_z = jax.nn.logsumexp(log_pi + nodes.log_volumes)
    values = jnp.where(is_dead | is_broken, 0, values)
    return TargetAtNodes(
        nodes.log_volumes, log_pi - log_z, values, log_z, jnp.any(is_broken & ~is_dead & ~is_remote)
    )


class RuleResult(NamedTuple):
    """What one rule gives."""

    value: Array
    magnitude: Array  # of the terms whose difference it is
    target: TargetAtNodes
    extra: PyTree = None


def quadrature(
    grid: Grid, proposal: Proposal, integrate: Callable[[Nodes], RuleResult]
) -> tuple[RuleResult, Array, Array]:
    """The finest rule's result, its error and a status. An infinite integral shows as disagreement."""
    best, *rivals = map(integrate, grid.rules(proposal))
    error = 2 * jnp.stack([jnp.abs(rival.value - best.value) for rival in rivals]).max(0)
    rounding = 8 * epsilon() * (1 + jnp.abs(best.target.log_z)) * best.magnitude
    has_converged = jnp.isfinite(best.value) & (error <= _TOLERANCE * best.value + 100 * rounding)
    status = first_failure(
        (~grid.box.is_valid, Status.BAD_BOUNDS),
        (best.target.is_invalid, Status.NOT_FINITE),
        (best.target.log_z == -jnp.inf, Status.ZERO_WEIGHTS),
        (is_unresolved(best.target.log_z), Status.UNRESOLVED_DENSITY),
        (~has_converged.all(), Status.UNRESOLVED),
    )
    return best, jax.lax.stop_gradient(finite_or(error + rounding, jnp.inf)), status
