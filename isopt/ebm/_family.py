"""A staged family of densities, and fixed draws that serve all its members."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.arrays import unpacked
from isopt._core.box import Box
from isopt._core.checks import as_args, as_count, as_real
from isopt._core.entry import own_settings
from isopt._core.function import Function, stage_scalar
from isopt._core.harmless import harmless_points
from isopt._core.layout import Layout
from isopt._core.powers import power_of_two_from
from isopt._core.pytrees import PyTree, pytree
from isopt._core.result import Estimate
from isopt._sampling.source import REPLICATES, sobol_draws
from isopt._weights.estimators import relative_weights, self_normalised, with_rounding
from isopt._weights.replicates import replicate_error
from isopt.proposals._base import Proposal


def as_parameters(name: str, theta: PyTree) -> PyTree:
    """A non-empty pytree of real arrays."""
    theta = jax.tree.map(lambda leaf: as_real(name, leaf), unpacked(theta, name))
    if not any(leaf.size for leaf in jax.tree.leaves(theta)):
        raise ValueError(f"{name} must hold at least one number, but got {theta!r:.60}.")
    return theta


def count_of(name: str, tree: PyTree, what: str) -> int:
    """The length of the leading axis, which all leaves share."""
    lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(tree)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(f"{name} must list {what} on axis 0 of every leaf, but is like {Layout.of(tree)}.")
    return lengths.pop()[0]


def as_num_samples(num_samples: Any, layout: Layout) -> int:
    """A power of two. All draws are kept."""
    return power_of_two_from(as_count("num_samples", num_samples, 2 * REPLICATES, 2**29 // layout.size))


def _call(y: PyTree, log_density: Callable[..., Any], args: tuple[Any, ...], theta: PyTree) -> Any:
    return log_density(y, theta, *args)


class Draws(NamedTuple):
    points: Array  # in independent, adjacent blocks
    log_q: Array

    @classmethod
    def of(cls, key: Array, proposal: Proposal, count: int) -> Self:
        return cls(*sobol_draws(key, jax.lax.stop_gradient(proposal), count, REPLICATES))


@pytree
class Family:
    function: Function  # whose last operands are the leaves of a θ
    box: Box | None

    @classmethod
    def of(cls, log_density: Any, layout: Layout, theta: PyTree, args: Any, lower: Any, upper: Any) -> Self:
        if not callable(log_density):
            raise TypeError(f"log_density must be a function of (y, theta), but got {log_density!r:.60}.")
        function = stage_scalar(_call, layout, (log_density, as_args(args), theta), num_free=1)
        return cls(function, Box.of(layout, lower, upper))

    @property
    def may_jump(self) -> bool:
        """Whether the weights may have a step, as at a bound that the proposal crosses."""
        return self.function.may_jump or self.box is not None

    def is_cheap(self, evaluations: int) -> bool:
        """Whether so many evaluations take less time than compiling them with care."""
        return self.function.program.work * evaluations < 1e9

    def at(self, theta: PyTree) -> Function:
        """One member. What depends on θ alone is computed once for all points."""
        leaves = jax.tree.leaves(theta)
        return dataclasses.replace(self.function, operands=(*self.function.operands[: -len(leaves)], *leaves))

    def log_weights(self, theta: PyTree, draws: Draws) -> Array:
        """log φ − log q, with derivatives that draws of weight zero cannot spoil."""
        (y, log_q), density = draws, self.at(theta)
        counts, log_jacobian = (jnp.abs(y) != jnp.inf).all(0), jnp.zeros(())
        if self.box is not None:
            fixed = jax.lax.stop_gradient(self.box)
            counts &= fixed.contains(y)
            y, log_jacobian = self.box.follow(fixed.clip_inside(y))
        return _masked(density, y, counts) + log_jacobian - log_q


@jax.custom_jvp
def _masked(density: Function, y: Array, counts: Array) -> Array:
    return jnp.where(counts, density(y), -jnp.inf)


@_masked.defjvp
@own_settings()
def _masked_jvp(primals: tuple[Function, Array, Array], tangents: Any) -> tuple[Array, Array]:
    density, y, _ = primals
    values = _masked(*primals)
    # Where the density is negligible its derivatives are often NaN, so take those at the best point.
    matters = values > values.max() - 1e4

    def harmless(density: Function, y: Array) -> Array:
        return jnp.where(matters, density(harmless_points(y, matters, values)), 0)

    return values, jax.jvp(harmless, (density, y), tangents[:2])[1]


def log_mean(log_weights: Array, may_jump: bool) -> Estimate:
    """log Ẑ from the weights of `Draws`, with the error from the scatter of their blocks."""
    result = self_normalised(log_weights, ())
    assert result.log_z is not None
    weights = relative_weights(jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf))[0]
    shares = weights.reshape(REPLICATES, -1).sum(1) / weights.sum()
    stderr = replicate_error(shares - 1 / REPLICATES)
    if may_jump:  # at a step, all blocks may agree by chance, yet be off by one draw's worth
        stderr = jnp.maximum(stderr, weights.max() / weights.sum())
    stderr = jnp.where(weights.sum() > 0, with_rounding(stderr, 1 + jnp.abs(result.log_z)), jnp.inf)
    stderr = jax.lax.stop_gradient(stderr)
    dof = jnp.asarray(REPLICATES - 1.0)
    return dataclasses.replace(result, value=result.log_z, stderr=stderr, log_z_stderr=stderr, dof=dof)
