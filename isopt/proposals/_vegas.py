"""Separable proposals, as in the VEGAS algorithm."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.box import Box
from isopt._core.checks import as_count
from isopt._core.control import is_concrete
from isopt._core.entry import public
from isopt._core.host import xp
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, epsilon, frozen, pytree, select, static
from isopt.proposals._bounded import Bounded
from isopt.proposals._refit import Refittable, log_factors, tally
from isopt.proposals._spline import Flat, Spline, find_bins, pick
from isopt.proposals._uniform import layout_of_limits

NUM_BINS = 64
DAMPING = 0.1


class Vegas(Refittable):
    """What `vegas` returns."""

    _defaults = DAMPING, 2e-4


@pytree
class SmoothVegas(Bounded, Vegas):
    """A `Spline` in a box."""

    def _refitted(self, x: Array, log_terms: Array, damping: Array, floor: Array) -> Self:
        spline = self.inner
        assert isinstance(spline, Spline)
        found = spline.tally(spline.standardise(self.box.unconstrain(x)[0])[0], log_terms)
        return dataclasses.replace(self, inner=spline.refitted(found, damping, floor / (1 - floor)))


@pytree
class ClassicVegas(Vegas):
    """A product of histograms. `refit` moves the edges; `adapt` moves the bins' probabilities."""

    logits: Array  # (dim, num_bins)
    edges: Array = frozen()  # (dim, num_bins + 1)
    layout: Layout = static()

    @property
    def _has_path(self) -> bool:
        return False

    @property
    def _box(self) -> Box:
        return Box(self.edges[:, 0], self.edges[:, -1])

    def _log_height(self, bins: Array) -> Array:
        return pick(jax.nn.log_softmax(self.logits) - jnp.log(jnp.diff(self.edges)), bins).sum(0)

    def _log_density(self, x: Array) -> Array:
        return jnp.where(self._box.contains(x), self._log_height(find_bins(self.edges, x)), -jnp.inf)

    def _quantiles(self, probabilities: Array, u: Array) -> tuple[Array, Array]:
        """The quantiles of histograms on these edges, and their bins."""
        totals = jnp.pad(jnp.cumsum(probabilities, 1), ((0, 0), (1, 0)))
        totals = totals / totals[:, -1:]
        bins = find_bins(totals, u)
        share = (u - pick(totals, bins)) / jnp.maximum(pick(jnp.diff(totals), bins), epsilon() ** 2)
        return pick(self.edges, bins) + share * pick(jnp.diff(self.edges), bins), bins

    def _transport(self, base: Array) -> tuple[Array, Array]:
        x, bins = self._quantiles(jax.nn.softmax(self.logits), base)
        return self._box.clip_inside(x), self._log_height(bins)

    def _refitted(self, x: Array, log_terms: Array, damping: Array, floor: Array) -> Self:
        count = self.logits.shape[1]
        widths = jnp.diff(self.edges)
        factors = log_factors(tally(find_bins(self.edges, x), log_terms, count), damping)
        probabilities = (1 - floor) * jax.nn.softmax(self.logits + factors)
        probabilities += floor * widths / widths.sum(1, keepdims=True)
        levels = jnp.broadcast_to(jnp.arange(1, count) / count, (len(x), count - 1))
        edges = self.edges.at[:, 1:-1].set(self._quantiles(probabilities, levels)[0])
        # An axis stops where this precision can no longer tell its edges apart.
        is_resolved = jnp.all(jnp.diff(edges) > 0, axis=1, keepdims=True)
        logits, edges = select(is_resolved, (jnp.zeros_like(self.logits), edges), (self.logits, self.edges))
        return dataclasses.replace(self, logits=logits, edges=edges)


@public
def vegas(lower: PyTree, upper: PyTree, *, num_bins: int = NUM_BINS, smooth: bool = True) -> Vegas:
    """A separable proposal on a box, q = Π qⱼ(xⱼ). It starts flat; improve it with `refit` or `isopt.adapt`.

    The variance ∫g/q is least where each qⱼ ∝ √(∫ g / Πᵢ≠ⱼ qᵢ dx₋ⱼ). Its method
    `refit(points, log_weights, values=None, *, estimator=None, damping=0.1, floor=2e-4)` takes one
    step toward that fixed point, from weighted draws, for Z, standard IS or SNIS.

    Args:
        lower: The lower bounds. The bound with more entries gives the structure of a point.
        upper: The upper bounds. Infinite bounds need `smooth`.
        num_bins: Pieces along each axis, from 2 to 1,024.
        smooth: A spline map with a continuous density, which suits Sobol points and follows
            singularities at the bounds. False gives the classic piecewise-constant density.

    Examples:
        >>> import jax, isopt
        >>> log_density = lambda x: -0.5 * ((x - 0.3) / 0.01) ** 2
        >>> proposal = isopt.proposals.vegas(0.0, 1.0)
        >>> for key in jax.random.split(jax.random.key(0), 6):
        ...     draws = isopt.sample(key, log_density, proposal, 4096)
        ...     proposal = proposal.refit(draws.points, draws.log_weights)
        >>> bool(isopt.ess(draws.log_weights) > 4000)
        True

    References:
        Lepage (1978), A new algorithm for adaptive multidimensional integration.
        Llorente and Martino (2025), Optimality in importance sampling: a gentle survey, section 9.1.
    """
    layout = layout_of_limits(lower, upper)
    count = as_count("num_bins", num_bins, 2, 1024)
    box = Box.of(layout, lower, upper)
    assert box is not None
    if smooth:
        spline = Spline.identity(Flat.over(box, layout), count)
        return jax.tree.map(jnp.asarray, SmoothVegas(spline, box, layout))
    if is_concrete(box) and not np.all(np.isfinite(box.upper - box.lower)):
        raise ValueError("A piecewise-constant density needs finite bounds. Use smooth=True.")
    edges = xp.linspace(box.lower, box.upper, count + 1, axis=1, dtype=box.lower.dtype)
    if is_concrete(box) and not np.all(np.diff(edges) > 0):
        raise ValueError(f"The box is too narrow for {count} bins in this precision. Shift it toward zero.")
    return ClassicVegas(jnp.zeros((layout.size, count)), jnp.asarray(edges), layout)
