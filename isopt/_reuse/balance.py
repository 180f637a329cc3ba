"""Whether the draws that a user gave follow the density that came with them."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree
from isopt._core.status import Status
from isopt._reuse.evaluate import LogDensity
from isopt._reuse.model import Model
from isopt._reuse.sample import Sample, as_sample, without_strays
from isopt._sampling.draws import WeightedDraws
from isopt._weights.correlation import MIN_EFFECTIVE


def _from_other_half(sample: Sample, learn: Callable[[slice, np.ndarray], np.ndarray]) -> np.ndarray:
    """For each draw, a vector learned from the other half and its weights. No draw chooses its own move."""
    vectors = np.empty_like(sample.points)
    for half, other in (sample.halves, sample.halves[::-1]):
        vectors[:, half] = learn(other, special.softmax(sample.log_weights[other]))[:, None]
    return vectors


@dataclasses.dataclass(frozen=True)
class Balance:
    """A test that draws follow a density π, which needs no gradient and allows edges.

    For a map T, let a(T) be the mean over the draws of the logistic function of log π(Tx)|T′| − log π(x).
    That is how often Barker's rule would accept the move, and under π, a(T) = a(T⁻¹).

    Attributes:
        num_shifts: Random shifts of about one standard deviation. An uphill shift and a dilation follow.
        tolerated: A difference that is let pass, however significant: that of a mean off by 0.05 sd.
        surprise: Minus twice the log of the rate of false alarms, roughly.
    """

    num_shifts: int = 3
    tolerated: float = 0.02
    surprise: float = 25.0

    def _moves(self, sample: Sample, heights: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        """The images of the draws under each map and then its inverse, with the log Jacobians."""

        def uphill(part: slice, weights: np.ndarray) -> np.ndarray:
            """Cov(x, log π), which leads from misplaced normal draws to the mode, cut to one sd."""
            shift = sample.points[:, part] @ (weights * (heights[part] - weights @ heights[part]))
            return shift / max(1, float(np.linalg.norm(shift / np.where(sample.sd > 0, sample.sd, 1))))

        dim = len(sample.points)
        noise = np.random.default_rng(0).normal(size=(sample.size, min(self.num_shifts, dim)))
        random_shifts = (sample.deviations * np.sqrt(sample.weights / dim)) @ noise
        for shift in (*random_shifts.T[..., None], _from_other_half(sample, uphill)):
            yield sample.points + shift, 0.0
            yield sample.points - shift, 0.0
        centres = _from_other_half(sample, lambda part, weights: sample.points[:, part] @ weights)
        for log_scale in (0.5 / math.sqrt(dim), -0.5 / math.sqrt(dim)):
            yield centres + math.exp(log_scale) * (sample.points - centres), dim * log_scale

    def __call__(
        self, sample: Sample, heights: np.ndarray, log_density: LogDensity
    ) -> tuple[Status, np.ndarray]:
        """The verdict, and the points near the draws at which the density was found to be zero."""
        accepted, outside = [], []
        for points, log_jacobian in self._moves(sample, heights):
            values = log_density(points)
            accepted.append(special.expit(values + log_jacobian - heights))
            outside.append(points[:, (values == -np.inf) & (sample.weights > 0)])
        differences = np.subtract(accepted[::2], accepted[1::2])
        means = differences @ sample.weights
        stderr, dof = sample.error(sample.weights * (differences - means[:, None]))
        scores = np.maximum(np.abs(means) - self.tolerated, 0) / np.maximum(stderr, 1e-12)
        is_unbalanced = np.any(dof * np.log1p(scores**2 / dof) > self.surprise)
        return Status.DRAWS_MISMATCH if is_unbalanced else Status.OK, np.hstack(outside)


@dataclasses.dataclass(frozen=True)
class Checked:
    sample: Sample
    heights: np.ndarray  # the log density at the draws
    outside: np.ndarray  # (dim, count) points near them where the density is zero
    status: Status


def check_sample(sample: Sample, log_density: LogDensity) -> Checked:
    """Whether the draws can stand for the density."""
    heights = log_density(sample.points)
    is_stray = ~np.isfinite(heights)
    if (cleaned := without_strays(sample, is_stray)) is None:
        raise ValueError(
            f"The density is zero or not finite at {is_stray.sum():,} of the {sample.size:,} draws, so they "
            "cannot have come from it. Check that both belong to the same model and data, and that the "
            "data hold no NaN."
        )
    heights = np.where(is_stray, heights[sample.log_weights.argmax()], heights)
    verdict, outside = Balance()(cleaned, heights, log_density)
    is_short = cleaned.size / cleaned.time < MIN_EFFECTIVE or not cleaned.sd.all()
    status = sample.status or (Status.FEW_DRAWS if is_short else verdict)
    return Checked(cleaned, heights, outside, status)


def check_posterior(draws: PyTree, model: Model, log_density: LogDensity) -> Checked:
    """A model's draws, checked. They hold its own values, but `isopt.sample` gives unconstrained points."""
    if isinstance(draws, WeightedDraws):
        with contextlib.suppress(ValueError):
            sample = as_sample(draws, None, chains=False)
            if sample.layout == Layout.of(model.init):
                checked = check_sample(sample, log_density)
                if not checked.status:
                    return checked
    return check_sample(as_sample(draws, model, chains=False), log_density)
