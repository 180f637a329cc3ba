"""Averages of a density that have no neck, for L-BFGS to climb.

In a hierarchy the density grows without bound as the spread falls to zero with all effects at their mean.
The mean of log π over points m ± s·ε cannot: they differ by 2s, so the spread must stay above about s.
For a normal density it has the same peak. With log s free too, and Σ log s added, it is the evidence bound
of a diagonal normal over fixed draws (Giordano, Ingram and Broderick, 2024), which follows the mass.

The points of one average are columns that would otherwise be separate starts. So the same compiled climb
serves with and without a blur. A column holds m above log s, with s in the units of the frame.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from isopt._core.pytrees import pytree, real_dtype
from isopt._sampling.sobol import fixed_points
from isopt.fitting._target import Target, apply

MIN_COLUMNS = 8  # with fewer draws, a normal can slip between them into the neck


@pytree
class Blur:
    """Which columns are averaged. With neither flag, each climbs the density itself."""

    in_pairs: Array  # each column with its mirror in the other half, at s = 1
    as_one: Array  # all columns, with s free
    widths: Array  # where a free s starts

    def leaders(self, count: int) -> Array:
        """For each column, the first of those that it is averaged with."""
        columns = np.arange(count)
        return jnp.where(self.as_one, 0, jnp.where(self.in_pairs, columns % (count // 2), columns))

    def value_and_slope(self, target: Target, points: Array, frame: Array) -> tuple[Array, Array]:
        means, log_widths = jnp.split(points, 2)
        widths = jnp.where(self.as_one, jnp.exp(log_widths), self.in_pairs)
        offsets = widths * _mirrored_draws(*means.shape)
        values, slopes = target.value_and_slope(means + apply(frame, offsets), frame, jnp.zeros(()))
        values += jnp.where(self.as_one, log_widths.sum(0), 0)
        rows = jnp.vstack([values, slopes, jnp.where(self.as_one, slopes * offsets + 1, 0)])
        paired = (rows + jnp.roll(rows, rows.shape[1] // 2, 1)) / 2
        rows = jnp.where(self.as_one, rows.mean(1, keepdims=True), jnp.where(self.in_pairs, paired, rows))
        return rows[0], rows[1:]


def _mirrored_draws(dim: int, count: int) -> np.ndarray:
    half = special.ndtri(fixed_points(dim, count // 2))
    half /= np.sqrt((half**2).mean(1, keepdims=True))
    return np.hstack([half, -half]).astype(real_dtype())
