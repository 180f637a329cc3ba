"""Proposals that are constant on each of a user's boxes."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.checks import check_finite
from isopt._core.control import is_concrete
from isopt._core.entry import public
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, epsilon, frozen, pytree, safe_divide, static, tiny
from isopt._weights.estimators import relative_weights
from isopt.proposals._choice import Choice, as_logits
from isopt.proposals._defensive import floor_weights
from isopt.proposals._mixture import checked_logits
from isopt.proposals._refit import Refittable
from isopt.proposals._spline import find_bins
from isopt.proposals._uniform import layout_of_limits

MAX_CELLS = 10_000


@pytree
class Piecewise(Choice, Refittable):
    """What `piecewise` returns. It has `weights`, the probability of each cell."""

    logits: Array
    lower: Array = frozen()  # (dim, cells)
    upper: Array = frozen()
    layout: Layout = static()

    _defaults = 0.0, 1e-3

    @property
    def _log_volumes(self) -> Array:
        return jnp.log(self.upper - self.lower).sum(0)

    @property
    def _log_heights(self) -> Array:
        return jnp.where(self.weights > 0, jax.nn.log_softmax(self.logits) - self._log_volumes, -jnp.inf)

    def _cells(self, x: Array) -> Array:
        """The cell of each point, or −1. A shared face belongs to one of its cells."""

        def claim(cell: Array, cells: Array) -> Array:
            holds = jnp.all((x >= self.lower[:, cell, None]) & (x <= self.upper[:, cell, None]), axis=0)
            return jnp.where(holds, cell.astype(jnp.int32), cells)

        return jax.lax.fori_loop(0, self.logits.size, claim, jnp.full(x.shape[1], -1, jnp.int32))

    def _log_density(self, x: Array) -> Array:
        cells = self._cells(x)
        return jnp.where(cells >= 0, self._log_heights[cells], -jnp.inf)

    def _transport(self, base: Array) -> tuple[Array, Array]:
        totals = jnp.pad(jnp.cumsum(self.weights), (1, 0))
        cells = find_bins(totals[None], jnp.minimum(base[:1], 1 - epsilon()) * totals[-1])[0]
        low = self.lower[:, cells]
        high = self.upper[:, cells]
        # Rounding must not put a draw on a face, which a neighbour may claim.
        gap = jnp.maximum(epsilon() * jnp.maximum(jnp.abs(low), jnp.abs(high)), tiny())
        return jnp.clip(low + (high - low) * base[1:], low + gap, high - gap), self._log_heights[cells]

    def _refitted(self, x: Array, log_terms: Array, damping: Array, floor: Array) -> Self:
        cells = self._cells(x)
        old = self.weights
        counts = jax.ops.segment_sum(jnp.ones_like(log_terms), cells, old.size)
        squares = jax.ops.segment_sum(relative_weights(log_terms)[0] ** 2, cells, old.size)
        new = old * safe_divide(squares, counts) ** ((1 - damping) / 2)
        visited = counts > 0
        # A cell without draws keeps its probability.
        new = jnp.where(visited, safe_divide(new, new.sum()) * (old * visited).sum(), old)
        return dataclasses.replace(self, logits=as_logits(floor_weights(new, floor)))


def _check_cells(lower: np.ndarray, upper: np.ndarray) -> None:
    """Each cell has a volume, and no two share any."""
    if not np.all(ordered := (lower < upper).all(0)):
        k = int(np.argmin(ordered))
        raise ValueError(f"lower must be below upper, but cell {k} runs from {lower[:, k]} to {upper[:, k]}.")
    # Faces that were computed in two ways may differ by rounding.
    slack = np.minimum(4 * epsilon() * np.maximum(abs(lower), abs(upper)), (upper - lower) / 4)
    lower = lower + slack
    upper = upper - slack
    for k in range(1, lower.shape[1]):
        overlaps = ((lower[:, :k] < upper[:, k, None]) & (upper[:, :k] > lower[:, k, None])).all(0)
        if overlaps.any():
            raise ValueError(
                f"Cells {int(np.argmax(overlaps))} and {k} overlap. Split them, or mix uniform proposals."
            )


@public
def piecewise(lower: PyTree, upper: PyTree, weights: ArrayLike | None = None) -> Piecewise:
    """A proposal that is constant on each of some boxes: q = weights[k] / |Aₖ| on cell Aₖ, and 0 elsewhere.

    The variance ∫g/q is least for weights ∝ √(|Aₖ| ∫_Aₖ g). Its method
    `refit(points, log_weights, values=None, *, estimator=None, damping=0.0, floor=1e-3)` estimates
    those from weighted draws, for Z, standard IS or SNIS. The cells must cover the target.

    Args:
        lower: The lower corner of each cell, with up to 10,000 cells on axis 0 of every leaf.
        upper: The upper corners. Cells are finite, and may touch but not overlap.
        weights: One number for each cell, not negative. They are normalised. By default the
            volumes, which makes q uniform.

    Examples:
        >>> import jax, jax.numpy as jnp, isopt
        >>> proposal = isopt.proposals.piecewise([0.0, 1.0], [1.0, 3.0])
        >>> draws = isopt.sample(jax.random.key(0), jnp.log, proposal, 100_000)  # π(x) = x
        >>> f"{proposal.refit(draws.points, draws.log_weights).weights[0]:.2f}"  # 1 / (1 + √52)
        '0.12'

    References:
        Llorente and Martino (2025), Optimality in importance sampling: a gentle survey, section 9.2.
    """
    layout = layout_of_limits(lower, upper, batch_axes=1)
    shapes = layout.batch_shape(lower, "lower"), layout.batch_shape(upper, "upper")
    if shapes[0] != shapes[1] or len(shapes[0]) != 1 or not 0 < shapes[0][0] <= MAX_CELLS:
        raise ValueError(
            f"lower and upper must each hold the same 1 to {MAX_CELLS:,} cells on axis 0, "
            f"but their leading shapes are {shapes[0]} and {shapes[1]}."
        )
    with jax.ensure_compile_time_eval():
        low = layout.to_rows(lower, "lower")
        high = layout.to_rows(upper, "upper")
    check_finite("lower", low)
    check_finite("upper", high)
    if is_concrete((low, high)):
        _check_cells(np.asarray(low), np.asarray(high))
    logits = jnp.log(high - low).sum(0) if weights is None else checked_logits(weights, low.shape[1])
    return Piecewise(logits, low, high, layout)
