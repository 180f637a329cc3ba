"""Moment matching: an affine map that carries the draws of one density toward another.

After Paananen, Piironen, Bürkner and Vehtari (2021), Implicitly adaptive importance sampling. Three things
differ. A step is judged by the mean log weight, which, unlike Pareto k, is smooth and still shows progress
when one draw has all the weight. Each half of the draws is moved by the map that the other half chose, so
that the choice can neither bias the estimate nor flatter its k. And all draws are moved: with the Jacobian,
their mean weight is the ratio of the normalising constants, with no variance where the map is exact.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from isopt._reuse.balance import Checked
from isopt._reuse.evaluate import LogDensity


def _times(factor: np.ndarray, points: np.ndarray) -> np.ndarray:
    return factor[:, None] * points if factor.ndim == 1 else factor @ points


class _Map(NamedTuple):
    """x ↦ shift + factor · x, in float64 on the host."""

    shift: np.ndarray  # a column
    factor: np.ndarray  # lower triangular, or a vector if diagonal

    @property
    def log_det(self) -> float:
        return np.log(self.factor if self.factor.ndim == 1 else self.factor.diagonal()).sum()

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.shift + _times(self.factor, points)

    def inverse(self, points: np.ndarray) -> np.ndarray:
        if self.factor.ndim == 1:
            return (points - self.shift) / self.factor[:, None]
        return linalg.solve_triangular(self.factor, points - self.shift, lower=True)

    def after(self, inner: "_Map") -> "_Map":
        factor = self.factor * inner.factor if inner.factor.ndim == 1 else _times(self.factor, inner.factor)
        return _Map(self(inner.shift), factor)


def _normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_share(base: np.ndarray, log_ratios: np.ndarray) -> float:
    """1 / (1 + χ²) between the two densities, from draws of the first with the normalised weights `base`."""
    ratios = np.exp(log_ratios - log_ratios.max())
    return float((base @ ratios) ** 2 / (base @ ratios**2))


class Moved(NamedTuple):
    """Draws of the target, whose weights sum to about the ratio of the normalising constants."""

    images: np.ndarray
    log_weights: np.ndarray
    # Of the draws themselves, where a source with edges leaves a gap that no image can reach. Elsewhere −inf.
    gap_log_weights: np.ndarray


@dataclasses.dataclass(frozen=True)
class MomentMatching:
    """Match the mean, or else the variances too, or else the covariance, for as long as that helps.

    Attributes:
        max_steps: Each moves the draws by up to about two standard deviations.
        good_enough: The effective share of the draws at which to stop.
        least_share: Weights are tempered until they keep this share, or their moments would be noise.
        least_gain: In the mean log weight, for a step to be kept.
        draws_per_dim: That a covariance needs.
        ample_draws: For each coordinate. A map is learned from no more, since each costs evaluations.
    """

    max_steps: int = 40
    good_enough: float = 0.97
    least_share: float = 0.05
    least_gain: float = 0.005
    draws_per_dim: int = 10
    ample_draws: int = 128

    def _tempered(self, base: np.ndarray, log_ratios: np.ndarray) -> np.ndarray:
        power = 1.0
        while power > 1e-12 and effective_share(base, power * log_ratios) < self.least_share:
            power *= 0.8
        return _normalised(np.log(base) + power * log_ratios)

    def _steps(self, points: np.ndarray, old: np.ndarray, new: np.ndarray) -> Iterator[_Map]:
        """Maps from the moments under the old weights to those under the new, the simplest first."""
        origin, goal = (points @ old)[:, None], (points @ new)[:, None]
        before, after = (points - origin) * np.sqrt(old), (points - goal) * np.sqrt(new)

        def with_factor(factor: np.ndarray) -> _Map:
            return _Map(goal - _times(factor, origin), factor)

        yield with_factor(np.ones(len(points)))
        if not (before.any(1) & after.any(1)).all():
            return
        yield with_factor(np.linalg.norm(after, axis=1) / np.linalg.norm(before, axis=1))
        if self._is_dense(points):
            try:
                first, second = np.linalg.cholesky([before @ before.T, after @ after.T])
            except np.linalg.LinAlgError:
                return
            yield with_factor(linalg.solve_triangular(first.T, second.T).T)

    def _is_dense(self, points: np.ndarray) -> bool:
        return 1 < len(points) <= points.shape[1] / self.draws_per_dim

    def _learn(
        self,
        points: np.ndarray,
        base: np.ndarray,
        heights: np.ndarray,
        target_heights: np.ndarray,
        target: LogDensity,
    ) -> _Map:
        """The map for draws at which the log source is `heights`, and the log target `target_heights`."""

        def bounded(log_ratios: np.ndarray) -> np.ndarray:
            """A draw outside the target's support counts as very poor, rather than infinitely so."""
            is_finite = np.isfinite(log_ratios)
            return np.where(is_finite, log_ratios, log_ratios.min(where=is_finite, initial=np.inf) - 10)

        dim = len(points)
        best = _Map(np.zeros((dim, 1)), np.eye(dim) if self._is_dense(points) else np.ones(dim))
        log_ratios = bounded(target_heights - heights)
        for _ in range(self.max_steps):
            if not np.isfinite(log_ratios).all() or effective_share(base, log_ratios) > self.good_enough:
                break
            for step in self._steps(best(points), base, self._tempered(base, log_ratios)):
                trial = step.after(best)
                found = bounded(target(trial(points)) + trial.log_det - heights)
                if self.least_gain < base @ (found - log_ratios) < np.inf:
                    best, log_ratios = trial, found
                    break
            else:
                break
        return best

    def __call__(
        self, draws: Checked, target_heights: np.ndarray, source: LogDensity, target: LogDensity
    ) -> Moved:
        """`target_heights` is the log target at the draws."""
        sample, heights = draws.sample, draws.heights
        images = np.empty_like(sample.points)
        log_det = np.empty(sample.size)
        is_in_gap = np.zeros(sample.size, bool)
        for half, other in (sample.halves, sample.halves[::-1]):
            base = _normalised(sample.log_weights[other])
            used = np.flatnonzero(base > 1e-6 / base.size)
            used = used[:: math.ceil(used.size / (self.ample_draws * max(len(images), 4)))]
            shares = base[used] / base[used].sum()
            used += other.start
            learned = self._learn(sample.points[:, used], shares, heights[used], target_heights[used], target)
            images[:, half] = learned(sample.points[:, half])
            log_det[half] = learned.log_det
            if draws.outside.size:
                is_in_gap[half] = source(learned.inverse(sample.points[:, half])) == -np.inf
        log_base = sample.log_weights - heights
        gap_log_weights = np.where(is_in_gap, log_base + target_heights, -np.inf)
        return Moved(images, log_base + target(images) + log_det, gap_log_weights)
