"""Weigh the parts of a proposal, and keep it only if Sobol points do better with it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core import scalars
from isopt._core.control import always, compiled
from isopt._core.host import finite_or, log_mean_exp, on_host, xp
from isopt._core.pytrees import matmul, safe_divide
from isopt._core.report import Info
from isopt._sampling.source import REPLICATES
from isopt.fitting._integral.parts import FIRST_PEAK, FLAT, MAP, Explored, as_blend, padded
from isopt.fitting._integral.problem import Batch, Integral, Summary, needed_note
from isopt.fitting._integral.survey import Tried, is_within_reach
from isopt.fitting._stage import Budget, Problem, State
from isopt.proposals._blend import Blend
from isopt.proposals._mixture import UNUSED


class _Pool(NamedTuple):
    """Batches taken together, by the balance heuristic, as n draws from one mixture r."""

    densities: Array  # (parts, n): qₖ / r
    terms: Array  # (n,): t = ‖f‖ / r, scaled to sum 1
    size: Array  # n, without the batches that were never drawn

    @classmethod
    def of(cls, blend: Blend, sources: list[Explored]) -> "_Pool":
        batch = jax.tree.map(lambda *rows: jnp.concatenate(rows, -1), *(source.batch for source in sources))
        counts = jnp.stack([padded(source.counts, blend.logits.size) for source in sources]).sum(0)
        size = counts.sum()
        log_densities = blend.part_densities(batch.y, counts + jnp.exp(blend.logits))
        log_r = log_mean_exp(log_densities + jnp.log(counts * len(log_densities) / size)[:, None], 0)
        terms = finite_or(jnp.exp(batch._replace(log_q=log_r).log_terms()), 0)
        return cls(finite_or(jnp.exp(log_densities - log_r), 0), safe_divide(terms, terms.sum()), size)

    def ratios(self, weights: Array) -> Array:
        """‖f‖ / q for the mixture q of these weights, over its mean. Capped, so it can be squared."""
        return jnp.minimum(self.size * self.terms / jnp.maximum(matmul(weights, self.densities), 1e-25), 1e12)


def _least_variance(pool: _Pool, start: Array, grain: float, stage: "Trial") -> Array:
    """The variance is ∫f²/q − I². At its least, the gains gₖ = ∫ qₖ f²/q² of all parts in use are equal."""

    def improve(_: Array, weights: Array) -> Array:
        gains = matmul(pool.densities, pool.ratios(weights) ** 2)
        moved = weights * jnp.minimum(safe_divide(gains, matmul(weights, gains)), 100) ** stage.step
        return jnp.maximum(safe_divide(moved, moved.sum()), grain * (np.arange(len(start)) == FLAT))

    return jax.lax.fori_loop(0, stage.num_steps, improve, start / start.sum())


def _in_grains(pool: _Pool, weights: Array, grain: float, stage: "Trial") -> Array:
    """The weights as whole multiples of a grain, so that each part gets a net of Sobol points."""
    part = np.arange(len(weights))
    is_component = (part >= FIRST_PEAK) & (weights > 1e-7)
    weights = jnp.maximum(weights, stage.min_grains * grain * is_component)
    weights = jnp.where((part == MAP) & (weights < stage.min_map_share), 0, weights)
    grains = jnp.round(weights / weights.sum() / grain)
    # The flat part is a defence. It spoils the net, so it goes where the map is nowhere far below it.
    is_defended = jnp.all(pool.densities[MAP] >= grain * pool.densities[FLAT]) & ~is_component.any()
    flat = jnp.where(is_defended & (grains[FLAT] <= 1), 0, jnp.maximum(grains[FLAT], 1))
    grains = jnp.where(part == FLAT, flat, grains)
    # The largest part takes up what rounding left over.
    return (grains + (part == grains.argmax()) * (1 / grain - grains.sum())) * grain


@compiled("grain", "stage", is_brief=always)
def _weigh(
    blend: Blend, sources: list[Explored], incumbent: Array, grain: float, stage: "Trial"
) -> tuple[Array, Array]:
    """The best weights; and for the incumbent's and for those, the variance that spikes of f/q add."""
    pool = _Pool.of(blend, sources)
    start = jnp.maximum(jnp.exp(blend.logits), stage.start_share * (np.arange(blend.logits.size) == MAP))
    weights = _in_grains(pool, _least_variance(pool, start, grain, stage), grain, stage)
    ratios = pool.ratios(jnp.stack([incumbent, weights]))
    return weights, matmul(jnp.where(ratios > stage.spike, ratios, 0), pool.terms)


@dataclasses.dataclass(frozen=True)
class Trial:
    """Keep what `Vegas` and `MixtureEM` have fitted only if it beats the best so far. For `integrate`.

    The flat proposal, the map and the components get the weights of least variance on all stages' draws.
    But with Sobol points the least variance is not the least error: a map can make a smooth integrand
    rough. So the mixture draws a batch as large as the survey, and the error forecast from that decides.

    Attributes:
        num_steps: Of the multiplicative update of the weights.
        step: Its exponent. 0.5 is exact for parts that do not overlap, and more is faster for the others.
        start_share: The least weight of the map at the start, since a weight of zero would stay so.
        grains: Weights are multiples of one point of a replicate, but of a grain between 1 over these two.
        min_grains: For a component, since even a light peak is a spike under the other parts.
        min_map_share: A map with less weight is not worth its cost at each draw.
        spike: A ratio f/q of so many times the mean may be missed by a trial of q. Where the other
            stages' draws show one, its variance is added to the forecast.
        horizon: Errors are forecast for nets so many times as long as the trial's, as the final run's are.
        max_rate: A fit leaves f/q rough on a scale too fine for a trial to show. So its error is taken to
            fall as N^−α, with the α of the best so far, but at most this. Plain points may reach 3/2.
        max_variance: A fit that leaves more than this share of the variance of plain points has only made
            f/q rougher, and loses. That takes a survey whose variance rests on `min_support` draws.
        patience: The fit is done if this many times the trial's draws would meet the tolerance ...
        min_support: ... and the variance rests on this many draws, as in `Survey`.
        perfect_variance: It is also done at a relative variance below this, if there is a single peak.

    References:
        He and Owen (2014), Optimal mixture weights in multiple importance sampling.
    """

    num_steps: int = 24
    step: float = 0.6
    start_share: float = 0.1
    grains: tuple[int, int] = (128, 1024)
    min_grains: int = 4
    min_map_share: float = 0.05
    spike: float = 30.0
    horizon: float = 64.0
    max_rate: float = 0.75
    max_variance: float = 0.7
    patience: float = 8.0
    min_support: float = 200.0
    perfect_variance: float = 0.02

    def prepare(self, problem: Problem, state: State, budget: Budget) -> State:
        blend = as_blend(Integral.of(problem, self), state)
        best: Tried = needed_note(state, "best", self, "Survey")
        best = best._replace(weights=padded(best.weights, blend.logits.size))
        return state.replace(proposal=blend).note(best=best)

    def _forecast(self, summary: Summary, rates: Array, log_scales: Array, unseen_error: Array) -> Array:
        """The root mean square error of the outputs at the horizon, relative to these scales."""
        errors = summary.errors * self.horizon**-rates
        errors *= xp.exp(summary.log_scales - finite_or(log_scales, 0))
        return finite_or(xp.sqrt((errors**2).mean() + unseen_error**2), np.inf)

    @on_host
    def _judge(self, problem: Integral, state: State, batch: Batch, weights: Array, risks: Array) -> State:
        best: Tried = state.notes["best"]
        summary = batch.summary()
        log_scales = xp.maximum(summary.log_scales, best.summary.log_scales)
        unseen_errors = xp.sqrt(risks / (self.horizon * batch.size))
        is_plain = best.weights[FLAT] == 1
        fitted_rates = xp.minimum(best.summary.rates, self.max_rate)
        rates = xp.where(is_plain, best.summary.rates, fitted_rates)
        forecast = self._forecast(summary, fitted_rates, log_scales, unseen_errors[1])
        wins = forecast < self._forecast(best.summary, rates, log_scales, unseen_errors[0])
        is_futile = summary.signed_variance > self.max_variance * (best.summary.signed_variance + risks[0])
        wins &= ~(is_plain & is_futile & (best.summary.support >= self.min_support))
        rival = Tried(batch, summary, weights, best.rivals)
        best = jax.tree.map(lambda new, old: xp.where(wins, new, old), rival, best)

        unseen_error = xp.sqrt(risks[1] / (self.patience * batch.size))
        is_done = wins & is_within_reach(problem, summary, self.patience, self.min_support, unseen_error)
        if "peaks" in state.notes:
            is_perfect = summary.variance + risks[1] < self.perfect_variance
            is_done &= ~state.notes["may_hide"]
            is_done |= is_perfect & (state.notes["peaks"].is_found.sum() == 1)
        blend = _with_weights(as_blend(problem, state), best.weights)
        state = state.replace(proposal=blend, variance=best.summary.variance, is_done=is_done)
        return state.note(best=best._replace(rivals=best.rivals + 1))

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, Info]:
        problem = Integral.of(problem, self)
        if not isinstance(state.proposal, Blend):
            raise ValueError("The stage Trial must follow Vegas() or MixtureEM().")
        state = self.prepare(problem, state, budget)
        blend = as_blend(problem, state)
        survey: Batch = state.notes["survey"]
        sources = [Explored(survey, scalars.real([survey.size]))]
        sources += [state.notes[name] for name in ("vegas", "mixture") if name in state.notes]
        grain = 1 / int(np.clip(survey.size // REPLICATES, *self.grains))
        weights, risks = _weigh(blend, sources, state.notes["best"].weights, grain, self)
        batch = problem.draw(key, _with_weights(blend, weights), survey.size)[1]
        state = self._judge(problem, state, batch, weights, risks)
        best: Tried = state.notes["best"]
        findings = {"error": best.summary.errors.max(), "flat": best.weights[FLAT], "map": best.weights[MAP]}
        return state, Info("trial", survey.size, findings)


def _with_weights(blend: Blend, weights: Array) -> Blend:
    return dataclasses.replace(blend, logits=xp.maximum(xp.log(weights), UNUSED))
