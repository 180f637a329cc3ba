"""The VEGAS iteration, on a smooth separable map."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core import scalars
from isopt._core.control import always, compiled, repeat_while
from isopt._core.keys import subkey
from isopt._core.pytrees import finite_or
from isopt._core.report import Info
from isopt._core.scalars import Scalar
from isopt.fitting._integral.corner import CornerProbe
from isopt.fitting._integral.parts import Explored, as_blend, batch_size, padded, rounds_allowed
from isopt.fitting._integral.problem import Batch, Integral, needed_note
from isopt.fitting._stage import Budget, Problem, State
from isopt.proposals._base import normal_quantile
from isopt.proposals._mixture import UNUSED
from isopt.proposals._refit import Tally
from isopt.proposals._spline import Spline
from isopt.proposals._vegas import DAMPING, NUM_BINS


class _Iteration(NamedTuple):
    spline: Spline
    batch: Batch  # drawn from it
    tally: Tally  # of that batch
    least_variance: Scalar
    stalls: Scalar
    rounds: Scalar


@compiled(is_brief=always)
def _tally(spline: Spline, u: Array, batch: Batch) -> tuple[Tally, Array]:
    """The tally of a batch that the spline made of `u`, and its relative variance."""
    log_terms = batch.log_terms()
    terms = jnp.exp(log_terms)
    variance = finite_or((terms**2).mean() / terms.mean() ** 2 - 1, jnp.inf)
    return spline.tally(normal_quantile(u), log_terms), variance


@compiled(is_brief=always)
def _refit(spline: Spline, tally: Tally, damping: float, exponents: Array) -> Spline:
    return spline.refitted(tally, damping).without_cliffs().with_power_tails(exponents)


@dataclasses.dataclass(frozen=True)
class Vegas:
    """Fit a product of smooth densities, q = Π qⱼ(xⱼ), to |f|. For `integrate`, after a `Survey`.

    The variance is least where each qⱼ ∝ √(∫ f² / Πᵢ≠ⱼ qᵢ dx₋ⱼ). Each round draws a batch and takes one
    step toward that fixed point, as `isopt.proposals.vegas` does. A singularity at a corner is probed
    first, and sets the least weight of the tails that lead there.

    Attributes:
        num_bins: Pieces of each axis's spline.
        damping: The share of a step that is held back, so that noise does not build up.
        batch_share: The size of a batch, as a share of the survey's. A power of two suits Sobol points.
        share: Of the budget, for all rounds.
        rounds: The least and the most rounds that this share may come to. A narrow peak takes about 8.
        progress: A round stalls unless the variance falls below this share of the least so far ...
        min_exponent: ... or its weights had to be tempered below this power, so that it is still climbing.
        max_stalls: It stops after so many in a row. One may be noise.
        flat_share: Of the draws, for the flat proposal as a defence, unless a `Trial` chooses better.

    References:
        Lepage (1978), A new algorithm for adaptive multidimensional integration.
    """

    num_bins: int = NUM_BINS
    damping: float = DAMPING
    batch_share: float = 1 / 8
    share: float = 1 / 18
    rounds: tuple[int, int] = (8, 40)
    progress: float = 0.8
    min_exponent: float = 0.9
    max_stalls: int = 2
    flat_share: float = 1 / 128
    _probe: CornerProbe = dataclasses.field(default=CornerProbe(), repr=False)

    def prepare(self, problem: Problem, state: State, budget: Budget) -> State:
        problem = Integral.of(problem, self)
        blend = as_blend(problem, state)
        spline = blend.spline or Spline.identity(problem.flat, self.num_bins)
        return state.replace(proposal=dataclasses.replace(blend, spline=spline))

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, Info]:
        problem = Integral.of(problem, self)
        problem._show("fitting the axes", budget)
        survey = needed_note(state, "survey", self, "Survey")
        size = batch_size(survey, self.batch_share)
        exponents = self._probe(problem, survey)
        probes = self._probe.cost(problem.dim)
        max_rounds = rounds_allowed(budget.spend(probes), size, self.share, self.rounds)

        def goes_on(last: _Iteration) -> Scalar:
            return (last.rounds < max_rounds) & (last.stalls < self.max_stalls)

        def one_round(last: _Iteration) -> _Iteration:
            spline = _refit(last.spline, last.tally, self.damping, exponents)
            u, batch = problem.draw(subkey(key, last.rounds), spline, size)
            tally, variance = scalars.read(_tally(spline, u, batch))
            gains_little = variance > self.progress * last.least_variance
            is_stalled = gains_little & (tally.exponent > self.min_exponent)
            stalls = is_stalled * (last.stalls + 1)
            least_variance = scalars.minimum(variance, last.least_variance)
            return _Iteration(spline, batch, tally, least_variance, stalls, last.rounds + 1)

        identity = Spline.identity(problem.flat, self.num_bins)
        tally = _tally(identity, state.notes["survey_points"], survey)[0]
        first = _Iteration(
            identity, problem.blank_batch(size), tally, scalars.real(np.inf), np.int32(0), np.int32(0)
        )
        last = repeat_while(goes_on, one_round, first)

        blend = as_blend(problem, state)
        flat_and_map = scalars.real(np.log([self.flat_share, 1 - self.flat_share]))
        logits = padded(flat_and_map, blend.logits.size, UNUSED)
        blend = dataclasses.replace(blend, spline=last.spline, logits=logits)
        explored = Explored(last.batch, scalars.real(np.array([0, size]) * (last.rounds > 0)))
        state = state.replace(proposal=blend, variance=last.least_variance).note(vegas=explored)
        findings = {"rounds": last.rounds, "variance": last.least_variance}
        return state, Info("VEGAS", probes + last.rounds * size, findings)
