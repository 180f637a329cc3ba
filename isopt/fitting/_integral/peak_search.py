"""Find the separate peaks of an integrand from its values alone."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from isopt._core import scalars
from isopt._core.host import matmul, on_host, top_indices, xp
from isopt._core.report import Info
from isopt.fitting._integral.problem import Batch, Integral, log_heights, needed_note
from isopt.fitting._stage import Budget, Problem, State

MAX_PEAKS = 16


class Peaks(NamedTuple):
    """A point near each peak, in the unit cube."""

    u: Array  # (dim, MAX_PEAKS)
    is_found: Array


def _squared_distances(u: Array) -> Array:
    """Between all columns. The product is faster, but rounds away the small distances of few dimensions."""
    if len(u) <= 3:
        return functools.reduce(xp.add, ((row[:, None] - row) ** 2 for row in u))
    squares = (u**2).sum(0)
    return squares[:, None] + squares - 2 * matmul(u.T, u)


@dataclasses.dataclass(frozen=True)
class PeakSearch:
    """Mark up to 16 peaks among the points of a `Survey`, by nearest-better clustering. For `integrate`.

    The candidates are the high points that lie farthest from any higher one. A candidate is a peak if
    the line to that higher point leads through a valley. If there are several peaks, and the survey only
    glimpsed one, its mass is unknown, so the fit goes on whatever the survey's error says.

    Attributes:
        high_share: Of the survey's points, the highest that are compared.
        max_high: The most of those up to three dimensions, and above. The work is their square.
        candidate_share: Of the survey's points, the candidates. It bounds the evaluations.
        max_candidates: The most of those.
        stops: Where f is evaluated on each line, as shares of its length.
        valley_depth: The least dip in log |f| that parts two peaks.
        neighbours: A peak is only glimpsed if among this many nearest points ...
        glimpse_drop: ... log |f| differs by more than this.

    References:
        Preuss (2010), Niching the CMA-ES via nearest-better clustering.
        Ursem (1999), Multinational evolutionary algorithms, for the hill-valley test.
    """

    high_share: float = 1 / 16
    max_high: tuple[int, int] = (512, 2048)
    candidate_share: float = 1 / 128
    max_candidates: int = 128
    stops: tuple[float, ...] = (0.25, 0.5, 0.75)
    valley_depth: float = 0.05
    neighbours: int = 4
    glimpse_drop: float = 0.5

    def _num_candidates(self, survey: Batch) -> int:
        return min(max(int(self.candidate_share * survey.size), MAX_PEAKS), self.max_candidates)

    @on_host
    def _search(self, problem: Integral, u: Array, survey: Batch) -> tuple[Peaks, Array]:
        """The peaks, and whether one of them was only glimpsed."""
        log_scales = survey.log_scales
        heights = log_heights(survey.values, log_scales)
        num_high = min(int(self.high_share * survey.size), self.max_high[problem.dim > 3])
        num_high = max(num_high, self._num_candidates(survey))
        high = top_indices(heights, num_high)

        distances = _squared_distances(u[:, high])
        to_higher = xp.where(xp.tril(xp.ones_like(distances, bool), -1), distances, np.inf)
        isolation = xp.where(heights[high] > -np.inf, to_higher.min(1), -1)
        chosen = top_indices(isolation, self._num_candidates(survey))
        candidates = high[chosen]
        higher = high[to_higher[chosen].argmin(1)]

        start = survey.x[:, None, candidates]
        end = survey.x[:, None, higher]
        points = start + scalars.real(self.stops)[:, None] * (end - start)
        values = scalars.read(problem.evaluate(points.reshape(problem.dim, -1))[0])
        on_line = log_heights(values, log_scales).reshape(len(self.stops), -1)
        path = xp.vstack([heights[candidates], on_line])
        # A stop lies in a valley if the path is higher on both sides of it.
        is_before = np.tri(len(path), dtype=bool)[..., None]
        left_rim = xp.where(is_before, path, -np.inf).max(1)
        right_rim = xp.maximum(xp.where(is_before, path[:, None], -np.inf).max(0), heights[higher])
        has_valley = (path < xp.minimum(left_rim, right_rim) - self.valley_depth).any(0)
        is_highest = chosen == 0
        is_peak = (has_valley | is_highest) & (heights[candidates] > -np.inf)

        nearest = high[top_indices(-distances[chosen], 1 + self.neighbours)]
        is_glimpsed = abs(heights[nearest] - heights[candidates, None]).max(1) > self.glimpse_drop
        # The ramp keeps the peaks in their order, the most isolated first.
        first = top_indices(is_peak - np.linspace(0, 0.5, len(is_peak), dtype=np.float32), MAX_PEAKS)
        return Peaks(u[:, candidates[first]], is_peak[first]), (is_peak & is_glimpsed).any()

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, Info]:
        problem = Integral.of(problem, self)
        survey = needed_note(state, "survey", self, "Survey")
        peaks, is_glimpsed = self._search(problem, state.notes["survey_points"], survey)
        count = peaks.is_found.sum()
        may_hide = is_glimpsed & (count > 1)
        is_done = (state.is_done & ~may_hide) | (count == 0)
        state = state.replace(is_done=is_done).note(peaks=peaks, may_hide=may_hide)
        return state, Info("peak search", len(self.stops) * self._num_candidates(survey), {"peaks": count})
