"""What the scatter of an integral's final draws cannot show."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core import scalars
from isopt._core.audit import Audit, Errors
from isopt._core.box import Box
from isopt._core.control import always, compiled
from isopt._core.host import finite_or, log_mean_exp, matmul, on_host, xp
from isopt._core.keys import subkey
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, epsilon, real_dtype, tiny
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar
from isopt._core.status import Status, is_tail_status
from isopt._sampling.source import REPLICATES, sobol_draws
from isopt._tasks.integral.ratios import is_excusable
from isopt._tasks.integral.singularities import Probed, Prober
from isopt.fitting._integral.problem import Batch, Integral
from isopt.proposals._base import Proposal


class Inspection(NamedTuple):
    """What is known of an integrand before the final run."""

    reach: Array  # along each axis, the |x| beyond which f has died out
    scales: Array  # ∫|f| for each output
    steps: Array  # for each output, the size of |f/q| where its mass is
    log_size: Scalar  # the mean of |log q|, whose rounding goes into each ratio
    is_finite: Scalar
    probed: Probed

    @classmethod
    def of_nothing(cls, problem: Integral) -> "Inspection":
        zeros = scalars.real(np.zeros(problem.f.output.size))
        return cls(
            scalars.real(np.full(problem.dim, np.inf)),
            zeros,
            zeros,
            0.0,
            np.True_,
            Probed(zeros, np.False_, 0),
        )


@compiled("count", is_brief=always)
def _pilot_points(key: Array, proposal: Proposal, box: Box, others: Array, count: int) -> tuple[Array, ...]:
    x, log_q = sobol_draws(key, proposal, count, REPLICATES)
    y, log_jacobian = box.unconstrain(x)
    log_q = jnp.where(box.contains(x), log_q + log_jacobian, jnp.inf)
    return box.clip_inside(x), y, log_q, log_jacobian, proposal._log_density(others)


@compiled("output", is_trivial=always)
def _as_trees(rows: tuple[Array, ...], output: Layout) -> list[PyTree]:
    return [output.unravel_errors(row) for row in rows]


@dataclasses.dataclass(frozen=True)
class Auditor:
    """The checks of an integral.

    Attributes:
        prober: For singularities.
        pilot_draws: Of each pilot batch, in a small budget and otherwise. Reuse should cost little.
        negligible: A draw whose ratio f/q is below this share of the mean shows that f has died out there.
        min_reach: No value is excused as far out at less than this |x|.
        max_stray: So many values of the survey that are not finite may be poles. The final run decides.
        light_ratio: Under a good proposal, rare ratios of ordinary size look like a heavy tail. No ratio
            is far above stderr · N, so the tail is light if that is at most this many times ∫|f| ...
        light_error: ... and the error is at most this share of it. In `benchmarks/families/integrals.py`,
            harmless tails stay below 5 times, and one that hid a bias had 110.
    """

    prober: Prober = dataclasses.field(default_factory=Prober)
    pilot_draws: tuple[int, int] = (64, 512)
    negligible: float = 1e-6
    min_reach: float = 16.0
    max_stray: int = 2
    light_ratio: float = 30.0
    light_error: float = 1e-3

    def pilot(
        self, key: Array, problem: Integral, proposal: Proposal, budget: int
    ) -> tuple[Batch, Batch, Audit]:
        """For a proposal over x that had no trial: a survey, a batch from it, and whether it covers f."""
        least, most = self.pilot_draws
        count = most if budget >= 64 * most else least
        survey = problem.draw(subkey(key, 0), problem.flat, count)[1]
        x, y, log_q, log_jacobian, log_q_of_survey = _pilot_points(
            subkey(key, 1), proposal, problem.box, survey.x, count
        )
        batch = Batch(x, y, log_q, log_jacobian, *problem.evaluate(x))
        return survey, batch, self._coverage(problem, survey, batch, log_q_of_survey, budget)

    @on_host
    def _coverage(self, problem: Integral, survey: Batch, batch: Batch, log_q: Array, budget: int) -> Audit:
        """Where |f/q| is above N ∫|f|, no run of N draws is likely to come. The survey weighs that part."""
        is_uncovered = xp.any((log_q == -np.inf) & (survey.log_terms() > math.log(self.negligible)))
        is_unseen = xp.log(abs(survey.values)) - log_q > batch.log_scales[:, None] + math.log(budget)
        unseen = xp.where(is_unseen, xp.exp(survey.log_ratios), 0).mean(1)
        (bias,) = _as_trees((finite_or(abs(problem.region.factor) * unseen, 0),), problem.f.output)
        status = is_uncovered * Status.NOT_COVERED.value
        return Audit("coverage", Errors(bias), status, Status.NOT_COVERED, evaluations=2 * survey.size)

    @on_host
    def inspect(self, problem: Integral, survey: Batch, batch: Batch) -> Inspection:
        """Judge an integrand by a flat survey, a batch from the final proposal, and probes."""
        log_scales = batch.log_scales
        terms = finite_or(xp.exp(batch.log_terms(log_scales)), 0)
        weights = finite_or(terms / terms.sum(), 0)
        survey_terms = xp.exp(survey.log_terms(xp.maximum(log_scales, survey.log_scales)))
        extents = [
            xp.where(own > self.negligible, abs(x), 0).max(1)
            for x, own in [(survey.x, survey_terms), (batch.x, terms)]
        ]
        reach = xp.maximum(2 * xp.maximum(*extents), self.min_reach)
        num_invalid = (survey.is_invalid & ~is_excusable(problem.box, reach, survey.x)).sum()
        return Inspection(
            reach=reach,
            scales=xp.exp(log_scales),
            steps=finite_or(xp.exp(log_mean_exp(2 * batch.log_ratios, 1) - log_scales), 0),
            log_size=matmul(xp.where(weights > 0, abs(batch.log_q - batch.log_jacobian), 0), weights),
            is_finite=num_invalid <= self.max_stray,
            probed=self.prober(problem, batch, weights, log_scales),
        )

    def _tail(self, result: Estimate, scales: PyTree, known_bias: PyTree) -> Audit:
        """Uphold a verdict of a heavy tail, unless its ratios are modest or a known bias covers it."""
        share = xp.minimum(self.light_ratio / result.num_evaluations, self.light_error)

        def is_light(error: Array, scale: Array, bias: Array) -> Scalar:
            return xp.all(error <= xp.maximum(share * scale, bias) + tiny())

        are_light = jax.tree.leaves(jax.tree.map(is_light, result.stderr, scales, known_bias))
        is_flagged = is_tail_status(result.status)
        return Audit(
            "tail", status=(is_flagged & ~xp.all(xp.stack(are_light))) * result.status, runs=is_flagged
        )

    @on_host
    def audits(self, problem: Integral, found: Inspection, result: Estimate) -> list[Audit]:
        """For `finalize`. The result is that of the user's integral, not of the one over the box."""
        sizes = finite_or(abs(problem.region.factor) * found.scales, 0).astype(real_dtype())
        rows = sizes, scalars.real(sizes * found.probed.lost)
        scales, lost = scalars.read(_as_trees(rows, problem.f.output))
        scales = jax.tree.map(lambda s, value: xp.maximum(s, finite_or(abs(value), 0)), scales, result.value)
        # Rounding does not average out where it sits in a constant: of f, of each width, or of log q.
        ulps = 2 + (problem.dim + found.log_size) / 2
        rounding = jax.tree.map(lambda scale: epsilon() * ulps * scale, scales)
        divergence = found.probed.diverges * Status.DIVERGENT.value
        return [
            Audit("singularities", Errors(lost), divergence, evaluations=found.probed.evaluations),
            Audit("finite values", status=~found.is_finite * Status.NOT_FINITE.value),
            Audit("rounding", Errors(rounding)),
            self._tail(result, scales, jax.tree.map(xp.add, lost, rounding)),
        ]
