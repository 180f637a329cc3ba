"""The update that separable and piecewise proposals share.

A variance is ∫g/q minus a constant. Within either family it is least once E[t² | cell] is the same
in every cell, where t = √g / q. So a cell's probability is multiplied by √E[t² | cell].
"""

import math
from typing import ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.checks import as_log_weights, as_real, check_choice
from isopt._core.containers import check_aligned
from isopt._core.control import compiled, is_concrete
from isopt._core.entry import public
from isopt._core.invalid import clean
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, finite_or, matmul, real_dtype, safe_divide, select
from isopt._core.status import Status, first_failure, warn_unless_ok
from isopt._weights.estimators import norm, relative_weights, weighted_mean
from isopt._weights.inputs import as_values, end_to_end
from isopt._weights.tempered import temper_to_ess
from isopt.proposals._base import Proposal

_BANDWIDTHS = (0.5, 1.5, 4.0, 10.0, 1e3)  # in bins
_PRIOR_DRAWS = 0.25  # a bin that was hardly visited keeps its probability


def _as_share(name: str, value: ArrayLike) -> Array:
    """A number in [0, 1). It may be traced."""
    share = as_real(name, value)
    if share.shape != () or (is_concrete(share) and not 0 <= float(share) < 1):
        raise ValueError(f"{name} must be one number, at least 0 and below 1, but got {value!r:.60}.")
    return share


@compiled("estimator")
def _log_terms(log_weights: Array, values: PyTree, estimator: str) -> tuple[Array, Array]:
    rows = jnp.ones((1, log_weights.size))
    if values is not None:
        rows = Layout.of(values, batch_axes=1).to_rows(values)
    log_weights, rows, invalid = clean(*jax.lax.stop_gradient((log_weights, rows)))
    if estimator == "snis":
        weights = relative_weights(log_weights)[0]
        rows = weighted_mean(safe_divide(weights, weights.sum()), rows)[1]
    terms = log_weights + jnp.log(norm(rows.T))
    return terms, first_failure(
        (invalid.any(), Status.NOT_FINITE),
        (jnp.all(log_weights == -jnp.inf), Status.ZERO_WEIGHTS),
        (jnp.all(terms == -jnp.inf), Status.NO_HITS),
    )


def _as_terms(
    layout: Layout, points: PyTree, log_weights: ArrayLike, values: PyTree, estimator: str | None
) -> tuple[Array, Array]:
    """A user's draws as rows, and log(√g / q) at each. Invalid draws count as zero, with a warning."""
    estimator = ("z" if values is None else "snis") if estimator is None else estimator
    check_choice("estimator", estimator, ("z", "standard", "snis"))
    if (estimator == "z") != (values is None):
        needs = "takes no values" if estimator == "z" else "needs values, which are f at the points"
        raise ValueError(f"estimator={estimator!r} {needs}.")
    check_aligned(log_weights, (points, values), ("log_weights", "points or values"))
    log_weights = as_log_weights(end_to_end(log_weights, "log_weights"))
    points = end_to_end(points, "points")
    if (batch := layout.batch_shape(points, "points")) != log_weights.shape:
        raise ValueError(
            f"points must have {log_weights.size} draws on axis 0, one for each log weight, "
            f"but have the leading shape {batch}."
        )
    values = None if values is None else as_values(values, log_weights.size)
    terms, status = _log_terms(log_weights, values, estimator)
    warn_unless_ok(status)
    return jax.lax.stop_gradient(layout.to_rows(points, "points")), terms


class Refittable(Proposal):
    """A family whose optimum follows from weighted draws, without gradients."""

    _defaults: ClassVar[tuple[float, float]]  # of `damping` and `floor`

    @public
    def refit(
        self,
        points: PyTree,
        log_weights: ArrayLike,
        values: PyTree = None,
        *,
        estimator: str | None = None,
        damping: float | None = None,
        floor: float | None = None,
    ) -> Self:
        """The proposal, moved toward the member of its family with the least variance.

        Args:
            points: Draws from this proposal, on axis 0 of every leaf.
            log_weights: log π − log q at the draws.
            values: f at the draws: an array or a pytree.
            estimator: Whose variance to minimise: "z" (√g = π), "standard" (π‖f‖) or "snis"
                (π‖f − I‖). By default "snis" with `values`, and "z" without.
            damping: The share of the step, on the log scale, that is held back.
            floor: The share of the probability that is spread everywhere.
        """
        x, terms = _as_terms(self.layout, points, log_weights, values, estimator)
        held_back = _as_share("damping", self._defaults[0] if damping is None else damping)
        spread = _as_share("floor", self._defaults[1] if floor is None else floor)
        return _refit(self, x, terms, held_back, spread)

    def _refitted(self, x: Array, log_terms: Array, damping: Array, floor: Array) -> Self:
        raise NotImplementedError


R = TypeVar("R", bound=Refittable)


@compiled()
def _refit(proposal: R, x: Array, log_terms: Array, damping: Array, floor: Array) -> R:
    proposal = jax.lax.stop_gradient(proposal)
    return select(log_terms.max() > -jnp.inf, proposal._refitted(x, log_terms, damping, floor), proposal)


class Tally(NamedTuple):
    """For each half of the draws, axis and bin: the draws, and their sum of tᵅ / mean(tᵅ) − 1."""

    counts: Array
    sums: Array
    exponent: Array  # α: 2, unless so few draws dominate that they must be tempered


def tally(bins: Array, log_terms: Array, num_bins: int) -> Tally:
    """Count draws, given the bin of each along each axis."""
    dim, count = bins.shape
    weights, exponent = temper_to_ess(log_terms, 4 * math.sqrt(count), max_exponent=2.0, min_exponent=1e-4)
    excess = jnp.where(weights.sum() > 0, safe_divide(weights, weights.mean()) - 1, 0)
    half = jnp.arange(count, dtype=jnp.int32) >= count // 2
    cells = (half * dim + jnp.arange(dim, dtype=jnp.int32)[:, None]) * num_bins + bins

    def total(terms: ArrayLike) -> Array:
        return jnp.zeros(2 * dim * num_bins).at[cells].add(terms).reshape(2, dim, num_bins)

    return Tally(total(1.0), total(jnp.broadcast_to(excess, cells.shape)), exponent)


def log_factors(found: Tally, damping: ArrayLike) -> Array:
    """The log of what multiplies each bin's probability, `(dim, num_bins)`.

    Each axis is smoothed at the bandwidth with which one half of the draws best predicts the other.
    """
    index = np.arange(found.counts.shape[-1])
    distances = (index[:, None] - index) / np.array(_BANDWIDTHS)[:, None, None, None]
    kernels = np.where(np.abs(distances) < 8, np.exp(-0.5 * distances**2), 0).astype(real_dtype())
    counts = matmul(found.counts, kernels)  # (bandwidths, halves, dim, bins)
    sums = matmul(found.sums, kernels)
    predictions = (sums / (counts + _PRIOR_DRAWS))[:, ::-1]
    squared_errors = found.counts * predictions**2 - 2 * found.sums * predictions  # up to a constant
    best = squared_errors.sum((1, 3)).argmin(0)
    smoothed = (sums.sum(1) / (counts.sum(1) + _PRIOR_DRAWS))[best, jnp.arange(len(best))]
    # E[tᵅ]^(1/α) stands for √E[t²]. The cap keeps a heavily tempered step from amplifying noise.
    power = jnp.subtract(1, damping) * jnp.minimum(1 / found.exponent, 1.5)
    return finite_or(power * jnp.log1p(jnp.maximum(smoothed, 1e-6 - 1)), 0)
