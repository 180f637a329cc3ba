"""A surrogate of a dear score as a control variate. However wrong it is, it adds no bias."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core import scalars
from isopt._core.control import compiled, when
from isopt._core.powers import power_of_two_from
from isopt._core.pytrees import PyTree
from isopt._core.report import Info
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar
from isopt._core.status import Status, is_tail_status
from isopt._sampling.replay import Record
from isopt._weights.replicates import replicate_error
from isopt.fitting._rare.cross_entropy import Survey
from isopt.fitting._rare.surrogate import fit_surrogate
from isopt.proposals._base import standard_normal


class _Correction(NamedTuple):
    factor: Scalar  # of the run's estimate
    error: Scalar  # relative


@dataclasses.dataclass(frozen=True)
class ControlVariate:
    """With ŝ fitted to the search's draws, P = mean w (1[s ≥ 0] − 1[ŝ ≥ 0]) + mean w 1[ŝ ≥ 0].

    The first mean is over the run's draws. The second goes on along the same Sobol sequences, and costs
    no evaluations. So the replicates stay independent, and their scatter holds the error of both.

    Attributes:
        max_points: Of the surrogate. A fit takes their cube in time.
        max_dim: In more dimensions, that many points cannot fix the surrogate's trend.
        growth: The surrogate gets at most this many times the draws that the budget allows ...
        max_draws: ... and at most these, which take a few tenths of a second.
        min_growth: With fewer times the run's draws, it would gain too little.
        max_gain: The error is said to fall by at most this factor. Where few draws go, the surrogate has
            few points to learn from and the run few to check it by, so their errors do not show.
        tail_gain: If the error falls by this factor, the largest weights have cancelled, and a verdict on
            their tail no longer applies.
    """

    max_points: int = 768
    max_dim: int = 128
    growth: int = 16
    max_draws: int = 2**16
    min_growth: int = 4
    max_gain: float = 3.0
    tail_gain: float = 2.0

    def __call__(
        self, estimate: Estimate, record: Record, survey: Survey, rtol: Scalar
    ) -> tuple[Estimate, Info]:
        """The estimate of an event's mass under the standard normal, corrected if its error then falls."""
        plan = record.source.plan
        chunks = min(self.growth * power_of_two_from(plan.max_chunks), self.max_draws // plan.chunk)
        plain: PyTree = scalars.read(estimate)
        is_wanted = (plain.log_z_stderr > rtol) & (self.min_growth * scalars.read(record.chunks) <= chunks)
        nothing = _Correction(scalars.real(1), scalars.real(math.inf))
        factor, error = scalars.read(
            when(is_wanted, lambda: self._correction(record, survey, chunks), nothing)
        )
        error = scalars.maximum(error, plain.log_z_stderr / self.max_gain)
        is_better = (error < plain.log_z_stderr) & (factor > 0)
        gain = scalars.where(is_better, scalars.divide(plain.log_z_stderr, error), 1)
        is_tail_removed = is_tail_status(plain.status) & (gain > self.tail_gain)
        corrected = dataclasses.replace(
            estimate,
            log_z=plain.log_z + scalars.log(scalars.where(is_better, factor, 1)),
            log_z_stderr=scalars.where(is_better, error, plain.log_z_stderr),
            status=scalars.where(is_tail_removed, Status.OK.value, plain.status),
        )
        return corrected, Info("surrogate", 0, {"gain": scalars.real(gain)}, is_wanted)

    @compiled("self", "chunks")
    def _correction(self, record: Record, survey: Survey, chunks: int) -> _Correction:
        surrogate = fit_surrogate(survey, self.max_points)
        plan = record.source.plan
        draws = record.chunks * plan.chunk
        log_mass = record.reference + jnp.log(record.total / draws)

        def sums(index: Array) -> tuple[Array, Array]:
            u, log_q, _ = record.source.chunk(index)
            weights = jnp.where(surrogate(u) >= 0, jnp.exp(standard_normal(u) - log_q - log_mass), 0)
            return weights.reshape(plan.replicates, -1).mean(1), (weights**3).mean()

        indices = jnp.arange(chunks, dtype=jnp.int32)
        means, cubes = jax.lax.map(sums, indices)
        on_run = jnp.where(indices[:, None] < record.chunks, means, 0).sum(0) / record.chunks
        replicates = record.linear[0] * plan.replicates / record.total - on_run + means.mean(0)
        factor = replicates.mean()
        scatter = replicate_error((replicates - factor) / plan.replicates)
        # The surrogate is wrong at so few draws that the run may have met none. So one draw's worth is added,
        # at the root mean square weight within the event.
        unmet = jnp.sqrt(cubes.mean()) / draws
        return _Correction(factor, jnp.hypot(scatter, unmet) / factor)
