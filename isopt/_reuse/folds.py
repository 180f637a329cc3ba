"""The folds of a model, and their estimates from the draws of the full posterior."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.afresh import run_afresh
from isopt._core.control import always, compiled
from isopt._core.function import Function, stage
from isopt._core.layout import Layout
from isopt._core.powers import power_of_two_from
from isopt._reuse.balance import Checked
from isopt._reuse.evaluate import WideFunction, at, evaluate, log_density_at, padded, rounded, stage_indexed
from isopt._reuse.integrating import LocalCoordinates, Orbits, local_coordinates
from isopt._reuse.matching import MomentMatching
from isopt._reuse.model import Model, Values, likelihood_sites
from isopt._weights.folds import ROWS, Fold, Grouping, smoothed_fold

NO_FOLD = -1  # as an entry: nothing is left out
_DEEPEST = 50.0  # nats below the largest weight. A floor there changes no sum, and keeps 0 · ∞ out of them.


@dataclasses.dataclass(frozen=True)
class Folds:
    """A model's observations. An entry is a place in its sites, laid end to end. A fold is one unmasked."""

    model: Model
    observations: dict[str, np.ndarray]

    @classmethod
    def of(cls, model: Model, sites: str | Sequence[str] | None) -> Self:
        def counts(point: Values) -> Values:
            terms = model._terms(point)
            return {name: terms.counts[name] for name in likelihood_sites("sites", sites, terms)}

        folds = cls(model, jax.device_get(run_afresh(counts, model.init)))
        if not folds.entries.size:
            raise ValueError(f"Every observation of {folds.sites} is masked, so none can be left out.")
        return folds

    @property
    def sites(self) -> list[str]:
        return sorted(self.observations)

    @property
    def layout(self) -> Layout:
        return Layout.of(self.model.init)

    @functools.cached_property
    def entries(self) -> np.ndarray:
        """The entry that each fold leaves out."""
        return np.flatnonzero(np.concatenate([self.observations[name].ravel() for name in self.sites]))

    def pointwise(self, point: Values) -> Array:
        return self.model._terms(point).pointwise(self.sites)

    def _without_and_own(self, point: Values, entry: Array) -> tuple[Array, Array]:
        """The log density without an entry, and that entry."""
        terms = self.model._terms(point)
        pointwise = terms.pointwise(self.sites)
        # Masked, not subtracted: the fold's posterior may reach where the observation is impossible.
        kept = jnp.where(jnp.arange(pointwise.size) == entry, 0, pointwise)
        return terms.without(self.sites) + kept.sum(), pointwise[entry]

    @functools.cached_property
    def _density(self) -> Function:
        function = stage_indexed(lambda point, entry: self._without_and_own(point, entry)[0], self.layout, ())
        return dataclasses.replace(function, scalar=True)

    @functools.cached_property
    def split(self) -> Function:
        """`_without_and_own`, staged. `at` sets its entry."""
        return stage_indexed(self._without_and_own, self.layout, ())

    def density(self, entry: int) -> Function:
        """The log density without one entry. It is the same program for all."""
        return at(self._density, entry)

    def log_density(self, points: np.ndarray, entry: int = NO_FOLD) -> np.ndarray:
        return log_density_at(self.density(entry), points)

    def bounding(self, outside: np.ndarray) -> np.ndarray:
        """Whether each observation alone rules out one of these points, as a uniform's largest does.

        Its fold then has mass where no draw can be, which no weight would show.
        """

        def culprit(point: Values) -> Array:
            terms = self.model._terms(point)
            is_impossible = ~(terms.pointwise(self.sites) > -jnp.inf)
            is_alone = (is_impossible.sum() == 1) & jnp.isfinite(terms.without(self.sites))
            return jnp.where(is_alone, is_impossible.argmax(), NO_FOLD)

        if not outside.size:
            return np.zeros(self.entries.size, bool)
        return np.isin(self.entries, evaluate(stage(culprit, self.layout, (), "model"), outside))


@compiled("max_tail", "grouping", is_brief=always)
def _smooth_rows(
    log_ratios: Array, log_likelihood: Array, tail: int, max_tail: int, grouping: Grouping
) -> Fold:
    one_fold = functools.partial(smoothed_fold, tail=tail, max_tail=max_tail, grouping=grouping)
    return jax.vmap(one_fold)(log_ratios, log_likelihood)


class Estimator:
    """Estimates of up to `ROWS` folds at a time, given their log likelihoods at the draws."""

    def __init__(self, folds: Folds, draws: Checked) -> None:
        self.folds = folds
        self.sample = draws.sample
        self.draws = draws
        self._pointwise = WideFunction.of(folds.pointwise, folds.layout, folds.entries.size, self.sample.size)

    def blocks(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A few of these folds at a time, with their log likelihoods."""
        rows = self._pointwise.rows(self.sample.points, self.folds.entries[chosen])
        return zip((chosen[start : start + ROWS] for start in range(0, chosen.size, ROWS)), rows, strict=True)

    @functools.cached_property
    def local(self) -> LocalCoordinates:
        return local_coordinates(self._pointwise, self.folds.entries, self.sample)

    def _smoothed(self, log_ratios: np.ndarray, log_likelihood: np.ndarray) -> Fold:
        sample = self.sample
        longest = math.ceil(sample.size / 5)
        tail = min(math.ceil(3 * math.sqrt(sample.size * sample.time)), longest)
        max_tail = min(power_of_two_from(tail), longest)  # few sizes, so that new draws compile nothing
        with np.errstate(invalid="ignore"):
            relative = rounded(padded(log_ratios - log_ratios.max(1, keepdims=True), ROWS))
        found = _smooth_rows(relative, rounded(padded(log_likelihood, ROWS)), tail, max_tail, sample.grouping)
        return jax.tree.map(lambda part: np.asarray(part)[: len(log_ratios)], found)

    def plain(self, log_likelihood: np.ndarray) -> Fold:
        """By Pareto smoothing alone."""
        return self._smoothed(self.sample.log_weights - log_likelihood, log_likelihood)

    def _from_weights(self, rows: list[np.ndarray]) -> Fold:
        """From log weights that sum to about Z₋ᵢ / Z. The draws' own weights over them stand for p(yᵢ|θ)."""
        log_weights = np.maximum(rows, np.max(rows, 1, keepdims=True) - _DEEPEST + self.sample.log_weights)
        with np.errstate(invalid="ignore"):
            return self._smoothed(log_weights, np.nan_to_num(self.sample.log_weights - log_weights))

    def matched(self, chosen: np.ndarray, log_likelihood: np.ndarray) -> Fold:
        """By moment matching."""
        rows = []
        for entry, row in zip(self.folds.entries[chosen], log_likelihood, strict=True):
            target = functools.partial(self.folds.log_density, entry=entry)
            moved = MomentMatching()(self.draws, self.draws.heights - row, self.folds.log_density, target)
            rows.append(np.logaddexp(moved.log_weights, moved.gap_log_weights))
        return self._from_weights(rows)

    def integrated(self, chosen: np.ndarray, log_likelihood: np.ndarray) -> Fold:
        """With each fold's most local coordinate integrated out."""
        rows = []
        for entry, coordinate in zip(self.folds.entries[chosen], self.local.coordinates[chosen], strict=True):
            log_predictive = Orbits()(at(self.folds.split, entry), self.sample, coordinate)
            rows.append(self.sample.log_weights - log_predictive)
        return self._from_weights(rows)
