"""The best estimate of each fold so far, and the error of their sum."""

import enum
from collections.abc import Callable

import numpy as np
from jax import Array
from scipy import special

from isopt._core.keys import subkey
from isopt._core.pytrees import epsilon
from isopt._reuse.folds import NO_FOLD, Estimator
from isopt._reuse.refit import refit
from isopt._weights.folds import ROWS, Fold

_SLIGHT = 0.02  # a relative variance of the ratios, below which their Pareto k means nothing
_MAX_EXCESS = 5.0  # standard errors by which a repair may raise an elpd
_MAX_FAILED_REFITS = 3  # each spends its whole budget, and one is enough to spoil the result


class Grade(enum.IntEnum):
    """How far the error bar of a fold can be trusted."""

    SOUND = 0
    SUSPECT = 1  # k is above 0.3, and so within its own error of 0.5
    DOUBTFUL = 2  # k is above 0.5, where the weights have no variance
    UNRELIABLE = 3


class Ledger:
    """Each vector has an entry for each fold. They start as Pareto smoothing leaves them."""

    def __init__(self, estimator: Estimator, is_bounding: np.ndarray) -> None:
        size = is_bounding.size
        self.estimator = estimator
        self.is_bounding = is_bounding
        self.elpd, self.mcse, self.pareto_k, self.fitted = np.zeros((4, size))
        self.grade = np.zeros(size, int)
        self.method = np.full(size, "smoothed", object)
        self._influence = np.zeros(estimator.sample.size)  # of each draw, on the sum
        self._repaired: dict[int, np.ndarray] = {}  # by fold, influences that are dear to find again
        self._refit_variance = 0.0
        for folds, rows in estimator.blocks(np.arange(size)):
            found = estimator.plain(rows)
            self._enter(folds, found)
            self.fitted[folds] = found.fitted
        self.initial_pareto_k = self.pareto_k.copy()

    @property
    def is_unreliable(self) -> np.ndarray:
        return self.grade == Grade.UNRELIABLE

    @property
    def error(self) -> float:
        shared = self.estimator.sample.error(self._influence[None])[0][0]
        # The log of a mean is biased by half its variance, and those biases add up over the folds.
        bias = (self.mcse**2).sum() / 2
        rounding = epsilon() * np.abs(self.elpd).sum()
        return float(np.sqrt(shared**2 + bias**2 + rounding**2 + self._refit_variance))

    def _grade(self, found: Fold) -> np.ndarray:
        varies = (found.influence**2).sum(1) > _SLIGHT * (self.estimator.sample.weights**2).sum()
        by_tail = np.searchsorted([0.3, 0.5], found.pareto_k)
        return np.where(found.is_unreliable, Grade.UNRELIABLE, np.where(varies, by_tail, Grade.SOUND))

    def _enter(self, folds: np.ndarray, found: Fold) -> None:
        self.elpd[folds] = found.elpd
        self.mcse[folds] = found.mcse
        self.pareto_k[folds] = found.pareto_k
        self.grade[folds] = np.where(self.is_bounding[folds], Grade.UNRELIABLE, self._grade(found))
        self._influence += np.nan_to_num(found.influence).sum(0, dtype=float)

    def _influences(self, folds: np.ndarray, rows: np.ndarray) -> np.ndarray:
        plain = np.nan_to_num(self.estimator.plain(rows).influence)
        return np.array(
            [self._repaired.get(fold, row) for fold, row in zip(folds, plain, strict=True)], float
        )

    def most_helpful(self, is_eligible: np.ndarray) -> np.ndarray:
        """A few of these folds, whose errors point the way that the error of the sum does.

        The errors of unrepaired folds largely cancel, so repairing the noisiest one may not help the sum.
        """
        weights = self.estimator.sample.weights
        gains = np.zeros(self.elpd.size)
        for folds, rows in self.estimator.blocks(np.flatnonzero(is_eligible)):
            influences = weights - special.softmax(self.estimator.sample.log_weights - rows, axis=1)
            gains[folds] = 2 * influences @ self._influence - (influences**2).sum(1)
        best = np.argsort(-gains)[:ROWS]
        return best[gains[best] > 0]

    def repair(self, method: Callable[[np.ndarray, np.ndarray], Fold], chosen: np.ndarray) -> None:
        """Try a method of the estimator on these folds, and keep what is better, under its name."""
        for folds, rows in self.estimator.blocks(chosen[~self.is_bounding[chosen]]):
            found = method(folds, rows)
            grade, old_grade = self._grade(found), self.grade[folds]
            is_better = np.where(grade == old_grade, found.mcse < self.mcse[folds], grade < old_grade)
            # Weights that miss some mass overstate elpd, and seldom does chance understate it by much.
            excess = found.elpd - self.elpd[folds]
            is_better &= ~(excess > _MAX_EXCESS * np.hypot(found.mcse, self.mcse[folds]))
            kept = Fold(*(part[is_better] for part in found))
            self._influence -= self._influences(folds, rows)[is_better].sum(0)
            self._enter(folds[is_better], kept)
            self._repaired.update(zip(folds[is_better], np.asarray(kept.influence), strict=True))
            self.method[folds[is_better]] = method.__name__

    def refit(self, key: Array, chosen: np.ndarray) -> None:
        """elpdᵢ = log Z − log Z₋ᵢ, each from a fit of its own."""
        folds, sample = self.estimator.folds, self.estimator.sample
        full = refit(subkey(key, 0), folds.density(NO_FOLD), sample)
        if not full.ok:
            return
        failures = 0
        for fold in chosen:
            own = refit(subkey(key, int(fold) + 1), folds.density(folds.entries[fold]), sample)
            if not own.ok:
                failures += 1
                if failures == _MAX_FAILED_REFITS:
                    break
                continue
            ((alone, rows),) = self.estimator.blocks(np.array([fold]))
            self._influence -= self._influences(alone, rows)[0]
            self._refit_variance += own.stderr**2
            self.elpd[fold] = full.log_z - own.log_z
            self.mcse[fold] = np.hypot(full.stderr, own.stderr)
            self.pareto_k[fold] = own.pareto_k
            self.grade[fold] = Grade.SOUND
            self.method[fold] = "refitted"
        self._refit_variance += (np.sum(self.method == "refitted") * full.stderr) ** 2  # they all share it
