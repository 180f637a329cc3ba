"""The proposal that `isopt.integrate` fits: a flat part, a separable map and a bump on each peak.

Unlike a general mixture, its parts share one set of normal quantiles and one pass through the spline.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.control import when
from isopt._core.layout import Layout
from isopt._core.pytrees import epsilon, pytree, static, take
from isopt.proposals._affine import Affine
from isopt.proposals._base import normal_quantile, standard_normal
from isopt.proposals._choice import Choice
from isopt.proposals._spline import Flat, Spline

_SQUEEZE = 1.3  # asinh(1.3 y) then follows the normal distribution function
_LEAST = -1e30  # the log density of a part that is not used, or out of reach


def _tail_rate(dim: int) -> float:
    """c of a bump. Each axis's heavier tail adds to the variance, so it falls with the dimension."""
    return 0.08 * min(1, 2 / math.sqrt(dim))


def to_bump_space(flat: Flat, y: Array) -> tuple[Array, Array]:
    """Coordinates v, nearly linear in x between finite bounds so that no peak is skewed; and log |dv/dy|."""
    is_closed = flat.open_sides[:, None] == 0
    scaled = _SQUEEZE * jnp.clip(y, -1e15, 1e15)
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

    def _fold(self, visit: Callable[[Array, Affine, Array], Array], state: Array, weights: Array) -> Array:
        """Fold `visit(state, bump, index)` over the bumps in use."""
        bumps = self.bumps
        assert bumps is not None

        def step(index: Array, state: Array) -> Array:
            return when(weights[index] > 0, lambda: visit(state, take(bumps, index - 2), index), state)

        return jax.lax.fori_loop(2, weights.size, step, state)

    def _with_bumps(self, fn: Callable[[], Array], otherwise: Array, weights: Array) -> Array:
        return otherwise if self.bumps is None else when(weights[2:].sum() > 0, fn, otherwise)

    def _through_spline(
        self, s: Array, z: Array, is_own: Array | bool, weights: Array
    ) -> tuple[Array, Array]:
        """`s`, with the spline's own draws put in; and the spline's log density there."""
        spline = self.spline
        unused = s, jnp.full(s.shape[1], _LEAST)
        if spline is None:
            return unused
        return when(weights[1] > 0, lambda: spline.draw_or_weigh(is_own, z, s), unused)

    def _total(self, y: Array, s: Array, log_slope: Array, of_spline: Array, weights: Array) -> Array:
        """log Σ αₖ qₖ(y), given s = flat.shrink(y) and the spline's log density of s."""
        log_weights = jnp.log(jnp.where(weights > 0, weights, 1))

        def term(log_density: Array, index: Array | int) -> Array:
            counts = (log_density > _LEAST) & (weights[index] > 0)
            return jnp.where(counts, log_density, _LEAST) + log_weights[index]

        def add_bumps() -> Array:
            v, log_dv = to_bump_space(self.flat, y)

            def add(total: Array, bump: Affine, index: Array) -> Array:
                return jnp.logaddexp(total, term(_bump_density(bump, v) + log_dv, index))

            return self._fold(add, total, weights)

        total = jnp.logaddexp(term(standard_normal(s), 0), term(of_spline, 1)) - log_slope
        return self._with_bumps(add_bumps, total, weights)

    def _log_density(self, y: Array) -> Array:
        weights = self.weights
        s, log_slope = self.flat.shrink(y)
        return self._total(y, s, log_slope, self._through_spline(s, s, False, weights)[1], weights)

    def part_densities(self, y: Array, weights: Array) -> Array:
        """The log density of each part to which these weights give a share, one to a row."""
        s, log_slope = self.flat.shrink(y)
        rows = jnp.stack([standard_normal(s), self._through_spline(s, s, False, weights)[1]]) - log_slope
        rows = jnp.pad(rows, ((0, weights.size - 2), (0, 0)), constant_values=_LEAST)
        if self.bumps is not None:
            v, log_dv = to_bump_space(self.flat, y)
            rows = self._fold(
                lambda rows, bump, k: rows.at[k].set(_bump_density(bump, v) + log_dv), rows, weights
            )
        return jnp.where(rows > _LEAST, rows, _LEAST)

    def _transport(self, base: Array) -> tuple[Array, Array]:
        weights = self.weights
        ends = jnp.cumsum(jax.lax.stop_gradient(weights))
        choice = jnp.minimum(base[0], 1 - epsilon()) * ends[-1]
        # The first Sobol coordinates are the most even, so they go to the point where nothing is chosen.
        z = normal_quantile(jnp.where((weights > 0).sum() == 1, base[:-1], base[1:]))
        is_bump = choice >= ends[1]

        def place_bumps() -> Array:
            stretched = z * jnp.sqrt(1 + _tail_rate(len(z)) * z**2)

            def place(v: Array, bump: Affine, index: Array) -> Array:
                return jnp.where(choice >= ends[index - 1], bump.forward(stretched), v)

            return _from_bump_space(self.flat, self._fold(place, z, weights))

        of_bumps = self._with_bumps(place_bumps, z, weights)
        s = z if self.bumps is None else jnp.where(is_bump, self.flat.shrink(of_bumps)[0], z)
        s, of_spline = self._through_spline(s, z, (choice >= ends[0]) & ~is_bump, weights)
        y, log_slope = self.flat.stretch(s)
        y = y if self.bumps is None else jnp.where(is_bump, of_bumps, y)
        return y, self._total(y, s, log_slope, of_spline, weights)
