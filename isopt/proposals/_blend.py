"""The proposal that `isopt.integrate` trains: a flat part, a separable map and a bump on each peak.

Unlike a general mixture, its parts share one set of normal quantiles and one pass through the spline.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.control import when
from isopt._core.layout import Layout
from isopt._core.pytrees import epsilon, pytree, static
from isopt.proposals._affine import Affine
from isopt.proposals._base import normal_quantile, standard_normal
from isopt.proposals._choice import Choice
from isopt.proposals._spline import Flat, Spline

_SQUEEZE = 1.3  # asinh(1.3 y) then follows the normal distribution function
_LEAST = -1e30  # the log density of a part that is not used, or out of reach


def _tail_rate(dim: int) -> float:
    return 0.08 * min(1, 2 / math.sqrt(dim))


def to_bump_space(flat: Flat, y: Array) -> tuple[Array, Array]:
    """Coordinates v, nearly linear in x between finite bounds so that no peak is skewed; and log |dv/dy|."""
    is_closed, scaled = flat.open_sides[:, None] == 0, _SQUEEZE * jnp.clip(y, -1e15, 1e15)
    slopes = jnp.where(is_closed, -0.5 * jnp.log1p(scaled**2), 0)
    return jnp.where(is_closed, jnp.arcsinh(scaled) / _SQUEEZE, y), slopes.sum(0)


def _from_bump_space(flat: Flat, v: Array) -> Array:
    return jnp.where(flat.open_sides[:, None] == 0, jnp.sinh(jnp.clip(_SQUEEZE * v, -30, 30)) / _SQUEEZE, v)


def _bump_density(bump: Affine, v: Array) -> Array:
    """A bump is an affine map of z √(1 + c z²): normal at its centre, with exponential tails."""
    squares = bump.inverse(v) ** 2
    root = jnp.sqrt(1 + 4 * _tail_rate(len(v)) * squares)
    terms = -squares / (1 + root) + 0.5 * jnp.log((1 + root) / (4 * math.pi * root**2))
    return terms.sum(0) - bump.log_det


@pytree
class Blend(Choice):
    """A mixture on all of space. Parts of weight zero cost nothing."""

    flat: Flat
    spline: Spline | None
    bumps: Affine | None  # stacked
    logits: Array  # of the flat part, the spline, and each bump
    layout: Layout = static()

    def _with_bumps(self, fn: Callable[[], Array], otherwise: Array) -> Array:
        return otherwise if self.bumps is None else when(self.weights[2:].sum() > 0, fn, otherwise)

    def _fold(self, visit: Callable[[Array, Affine, Array], Array], state: Array) -> Array:
        """Fold `visit(state, bump, index)` over the bumps in use."""
        weights = self.weights

        def step(state: Array, item: tuple[Any, Array]) -> tuple[Array, None]:
            return when(weights[item[1]] > 0, lambda: visit(state, *item), state), None

        return jax.lax.scan(step, state, (self.bumps, jnp.arange(2, weights.size)))[0]

    def _fold_densities(self, add: Callable[[Array, Array, Array], Array], y: Array, state: Array) -> Array:
        """Fold `add(state, log density, index)` over the bumps in use."""

        def fold() -> Array:
            v, log_slope = to_bump_space(self.flat, y)
            return self._fold(lambda state, bump, k: add(state, _bump_density(bump, v) + log_slope, k), state)

        return self._with_bumps(fold, state)

    def _pass(self, s: Array, z: Array, is_own: Any) -> tuple[Array, Array]:
        """`s`, with the spline's own draws put in; and the spline's log density there."""
        spline, unused = self.spline, (s, jnp.full(s.shape[1], _LEAST))
        if spline is None:
            return unused
        return when(self.weights[1] > 0, lambda: spline.draw_or_weigh(is_own, z, s), unused)

    def _total(self, y: Array, s: Array, log_slope: Array, of_spline: Array) -> Array:
        log_weights = jax.nn.log_softmax(self.logits)

        def term(density: Array, index: Any) -> Array:
            return (
                jnp.where((density > _LEAST) & (self.weights[index] > 0), density, _LEAST)
                + log_weights[index]
            )

        total = jnp.logaddexp(term(standard_normal(s), 0), term(of_spline, 1)) - log_slope
        return self._fold_densities(
            lambda total, density, k: jnp.logaddexp(total, term(density, k)), y, total
        )

    def _log_density(self, y: Array) -> Array:
        s, log_slope = self.flat.shrink(y)
        return self._total(y, s, log_slope, self._pass(s, s, False)[1])

    def part_densities(self, y: Array) -> Array:
        """The log density of each part in use, one to a row."""
        s, log_slope = self.flat.shrink(y)
        rows = jnp.vstack([standard_normal(s), self._pass(s, s, False)[1]]) - log_slope
        rows = jnp.pad(rows, ((0, self.logits.size - 2), (0, 0)), constant_values=_LEAST)
        rows = self._fold_densities(lambda rows, density, k: rows.at[k].set(density), y, rows)
        return jnp.where(rows > _LEAST, rows, _LEAST)

    def _transport(self, base: Array) -> tuple[Array, Array]:
        ends = jnp.cumsum(jax.lax.stop_gradient(self.weights))
        choice, z = jnp.minimum(base[0], 1 - epsilon()) * ends[-1], normal_quantile(base[1:])
        is_bump = choice >= ends[1]

        def place(y: Array, bump: Affine, k: Array) -> Array:
            return jnp.where(
                choice >= ends[k - 1], bump.forward(z * jnp.sqrt(1 + _tail_rate(len(z)) * z**2)), y
            )

        of_bumps = self._with_bumps(lambda: _from_bump_space(self.flat, self._fold(place, z)), z)
        s = jnp.where(is_bump, self.flat.shrink(of_bumps)[0], z)
        s, of_spline = self._pass(s, z, (choice >= ends[0]) & ~is_bump)
        y, log_slope = self.flat.stretch(s)
        y = jnp.where(is_bump, of_bumps, y)
        return y, self._total(y, s, log_slope, of_spline)
