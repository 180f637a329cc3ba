"""The draws that a user already has, as rows on the host."""

import dataclasses
import functools
import math

import jax
import numpy as np
from jax import Array
from scipy import special

from isopt._core.containers import by_chain
from isopt._core.control import always, compiled, is_eager
from isopt._core.layout import Layout, point_layout
from isopt._core.pytrees import PyTree
from isopt._core.status import Status
from isopt._reuse.evaluate import padded, rounded
from isopt._reuse.model import Model
from isopt._sampling.draws import WeightedDraws
from isopt._sampling.named import columns, coordinate_names
from isopt._weights.correlation import check_axes
from isopt._weights.estimators import self_normalised
from isopt._weights.folds import ROWS, Grouping, reliable_k
from isopt._weights.inputs import as_draws
from isopt._weights.tails import carries_mass, largest, tail_index, tail_length

MIN_DRAWS = 100
BATCHES = 32  # adjacent blocks, whose scatter gives the errors of weighted draws in an unknown order
_NEGLIGIBLE = 1e-9  # a share of the weight


@compiled("grouping", is_brief=always)
def _spread(terms: Array, grouping: Grouping) -> tuple[Array, Array, Array]:
    return *grouping.error(terms), grouping.time(terms)


@compiled(is_brief=always)
def _are_heavy(terms: Array) -> Array:
    top = largest(abs(terms), tail_length(terms.shape[1]) + 1)
    return (jax.vmap(tail_index)(top) > reliable_k(terms.shape[1])) & jax.vmap(carries_mass)(top)


@dataclasses.dataclass(frozen=True)
class Sample:
    layout: Layout
    points: np.ndarray  # (dim, draw), with the chains end to end
    log_weights: np.ndarray  # normalised
    grouping: Grouping
    status: Status  # of the weights, or of the result that the draws came with

    @property
    def size(self) -> int:
        return self.log_weights.size

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return np.exp(self.log_weights)

    @functools.cached_property
    def mean(self) -> np.ndarray:
        return self.points @ self.weights

    @functools.cached_property
    def deviations(self) -> np.ndarray:
        return self.centred(self.points)

    @functools.cached_property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.deviations**2 @ self.weights)

    @functools.cached_property
    def time(self) -> float:
        """The draws that are worth one independent draw, on average over some coordinates."""
        some = self.deviations[:: math.ceil(len(self.points) / ROWS)]
        return float(1 / np.mean(1 / self._spread(some)[2]))

    @property
    def halves(self) -> tuple[slice, slice]:
        """Two parts that are all but independent. Each has weight, since the other learns from it."""
        middle = self.size // 2
        weighted = np.flatnonzero(self.log_weights > -np.inf)
        if weighted.size > 1 and not weighted[0] < middle <= weighted[-1]:
            middle = int(weighted[weighted.size // 2])
        return slice(0, middle), slice(middle, None)

    def _spread(self, terms: np.ndarray) -> list[np.ndarray]:
        parts = _spread(rounded(padded(terms, ROWS)), self.grouping)
        return [np.asarray(part, float)[: len(terms)] for part in parts]

    def error(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of centred terms, the standard error of its sum, and its degrees of freedom."""
        stderr, dof, _ = self._spread(terms)
        return stderr, dof

    def honest_error(self, terms: np.ndarray) -> np.ndarray:
        """The standard errors, but infinite for a row whose tail is too heavy to have one."""
        is_heavy = np.asarray(_are_heavy(rounded(padded(terms, ROWS))))[: len(terms)]
        return np.where(is_heavy, np.inf, self.error(terms)[0])

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Rows of values at the draws, less their means. A constant becomes exactly 0."""
        shifted = np.where(self.weights > 0, values - values[:, self.log_weights.argmax(), None], 0)
        return shifted - (shifted @ self.weights)[:, None]


def check_eager(task: str) -> None:
    if not is_eager():
        raise TypeError(f"{task} makes its decisions on the host, so call it outside jit, vmap and grad.")


def _weight_status(log_weights: Array) -> Status:
    return Status(int(self_normalised(log_weights, ()).status))


def _in_rows(points: PyTree, batch_axes: int) -> tuple[Layout, np.ndarray]:
    layout = point_layout(points, "Each draw", batch_axes=batch_axes)
    count = math.prod(layout.batch_shape(points))
    if count < MIN_DRAWS:
        raise ValueError(
            f"Too few draws: got {count} like {layout}, but need at least {MIN_DRAWS}. "
            "Run the sampler for longer, or pass chains=True if the first axis counts chains."
        )
    return layout, columns(points, count)


def _as_chains(draws: PyTree, model: Model | None, chains: bool) -> PyTree:
    """Points with the leading axes `(chain, draw)`. A model knows its shapes, so it sees those axes."""
    if model is None:
        return as_draws(draws, chains)
    points = jax.device_get(model.unconstrain(draws))
    batch = Layout.of(model.init).batch_shape(points, "draws")
    if len(batch) not in (1, 2):
        raise ValueError(f"draws must start with the axes (draw,) or (chain, draw), but start with {batch}.")
    if len(batch) == 2 and by_chain(draws, "draws")[1] is None:
        check_axes(points, "draws")
    return points if len(batch) == 2 else jax.tree.map(lambda leaf: leaf[None], points)


def _read_draws(draws: PyTree, model: Model | None, chains: bool) -> Sample:
    """Any draws, as unconstrained points if there is a model. A value outside its support is not finite."""
    status = Status.OK
    if isinstance(getattr(draws, "draws", None), WeightedDraws):
        status = Status(int(getattr(draws, "status", 0)))
        draws = draws.draws
    if not isinstance(draws, WeightedDraws):
        points = _as_chains(draws, model, chains)
        layout, rows = _in_rows(points, 2)
        # Draws that name no chains may still be one, and independent draws lose nothing by counting as one.
        grouping = Grouping(num_chains=len(jax.tree.leaves(points)[0]))
        return Sample(layout, rows, np.full(rows.shape[1], -math.log(rows.shape[1])), grouping, status)
    parsed = draws._parsed()
    layout, rows = _in_rows(parsed.values if model is None else model.unconstrain(parsed.values), 1)
    weight_status = _weight_status(parsed.log_weights)
    if weight_status in (Status.NOT_FINITE, Status.ZERO_WEIGHTS):
        raise ValueError(f"The weights of draws cannot be used. {weight_status.message}")
    log_weights = special.log_softmax(np.asarray(parsed.log_weights, float))
    grouping = Grouping(parsed.num_chains, None if parsed.num_chains else draws.replicates or BATCHES)
    return Sample(layout, rows, log_weights, grouping, status or weight_status)


def without_strays(sample: Sample, is_stray: np.ndarray) -> Sample | None:
    """The sample with these draws replaced by a harmless one of no weight, or None if they have weight.

    A proposal's farthest draws often overflow.
    """
    if sample.weights[is_stray].sum() > _NEGLIGIBLE:
        return None
    points = np.where(is_stray, sample.points[:, sample.log_weights.argmax(), None], sample.points)
    log_weights = np.where(is_stray, -np.inf, sample.log_weights)
    return dataclasses.replace(sample, points=points, log_weights=log_weights)


def as_sample(draws: PyTree, model: Model | None, chains: bool) -> Sample:
    """`_read_draws`, with every point finite."""
    sample = _read_draws(draws, model, chains)
    is_bad = ~np.isfinite(sample.points)
    if (cleaned := without_strays(sample, is_bad.any(0))) is None:
        names = coordinate_names(sample.layout.treedef.unflatten(map(np.empty, sample.layout.shapes)))
        first = is_bad[:, sample.weights > 0].any(1).argmax()
        raise ValueError(
            f"Some draws of {names[first]} are NaN, or on or beyond the "
            "edge of its support. Pass the model's own, constrained values, drawn from this model. "
            "If rounding put them on the edge, enable float64."
        )
    return cleaned
