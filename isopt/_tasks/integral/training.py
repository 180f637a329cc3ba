"""Choose and train the proposal of an integral.

Three candidates get a trial of equal size: no adaptation, a separable map, and a mixture. Trials
use Sobol points, as the final run does, because the least variance does not mean the least error there.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.control import always, compiled, repeat_while, when
from isopt._core.progress import report
from isopt._core.pytrees import epsilon, finite_or, real_dtype, select
from isopt._sampling.judge import Goal
from isopt._tasks.integral import bumps, peaks
from isopt._tasks.integral.batches import Batch, Problem, Summary, host
from isopt._tasks.integral.pool import best_weights, grain_for, pool
from isopt.proposals._affine import Affine
from isopt.proposals._base import normal_quantile
from isopt.proposals._blend import Blend
from isopt.proposals._choice import as_logits
from isopt.proposals._spline import Flat, Spline
from isopt.proposals._vegas import DAMPING, NUM_BINS

MIN_BUDGET = 8_000
_MAX_MIXTURE_DIM = 64
# Above this multiple of the wanted error in a trial, more training is cheaper than more draws.
_NEAR_ENOUGH = 3.0
# The error of a smoother candidate falls faster after its trial.
_HANDICAPS = (0.7, 1.0, 1.1)


@dataclasses.dataclass(frozen=True)
class Sizes:
    """How much training may spend: up to about a quarter of a budget of 10⁵ or more."""

    batch: int
    max_rounds: int
    max_surveys: int

    @property
    def trial(self) -> int:
        return 8 * self.batch

    @classmethod
    def of(cls, budget: int, dim: int, outputs: int, *, spends_all: bool) -> Self:
        most = 16384 if spends_all else 1024 if dim <= 2 else 4096 if dim <= 12 else 8192
        batch = max(min(budget // 150, most, 2**21 // max(dim, outputs)), 128)
        batch = 1 << (batch.bit_length() - 1)
        return cls(batch, min(max(budget // (18 * batch), 8), 40), min(max(budget // (48 * batch), 1), 32))


class Contest(NamedTuple):
    """The candidates so far, and the best of them."""

    spline: Spline
    bumps: Affine | None
    weights: Array  # (3, parts): each candidate's
    log_errors: Array  # (3, outputs): in each candidate's trial
    best: Array
    trial: Batch  # the best candidate's
    is_settled: Array
    spent: Array

    def blend(self, weights: Array) -> Blend:
        """The blend with these weights. Two weights leave out the bumps."""
        stacked = self.bumps if weights.size > 2 else None
        return Blend(self.spline.flat, self.spline, stacked, as_logits(weights), self.spline.layout)


def _is_near(summary: Summary, risk: Any, goal: Goal, size: int) -> Array:
    wanted = jnp.maximum(goal.rtol * jnp.abs(summary.means), jnp.exp(jnp.log(goal.atol) - summary.log_scales))
    wanted = jnp.maximum(finite_or(wanted, jnp.inf * (goal.atol > 0)), epsilon() / _NEAR_ENOUGH)
    errors = jnp.sqrt(summary.errors**2 + risk / size)
    # A few draws that carry all the weight say nothing of the error.
    is_resolved = summary.second_moment < size / 200
    return jnp.all((errors <= _NEAR_ENOUGH * wanted) | (summary.errors == 0)) & is_resolved


@compiled(is_brief=always)
def _open(
    survey: Batch, spline: Spline, stand_ins: Affine | None, found: Any, goal: Goal, surveys: Any
) -> Contest:
    summary, size = survey.summary(), survey.log_q.size
    weights = jnp.zeros((3, 2 + (stand_ins is not None) * peaks.MAX_PEAKS)).at[:, 0].set(1)
    log_errors = jnp.full((3, len(survey.values)), jnp.inf)
    log_errors = log_errors.at[0].set(jnp.log(summary.errors) + summary.log_scales)
    is_settled = (_is_near(summary, 0, goal, size) & ~found.may_hide) | ~found.is_found.any()
    spent = jnp.asarray(surveys * size + peaks.num_evaluations(size), real_dtype())
    return Contest(spline, stand_ins, weights, log_errors, jnp.int32(0), survey, is_settled, spent)


def _survey(key: Array, problem: Problem, flat: Flat, sizes: Sizes) -> tuple[Any, ...]:
    """Unit points, the flat batch at them, and how many batches it took until f was not zero somewhere."""

    def again(state: tuple[Any, ...]) -> tuple[Any, ...]:
        return *problem.draw(key, 300 + state[2], flat, sizes.trial), state[2] + 1

    def goes_on(state: tuple[Any, ...]) -> Array:
        return (state[2] < sizes.max_surveys) & ~host(state[1].values).any()

    blank = _blank(problem, sizes.trial)
    return repeat_while(goes_on, again, (blank.y, blank, np.int32(0)))


class _Axes(NamedTuple):
    """The state of the separable iteration."""

    spline: Spline
    batch: Batch  # drawn from it
    tally: Any
    rounds: Any
    least: Any  # the least relative variance so far
    stalls: Any


@compiled(is_brief=always)
def _tally(spline: Spline, u: Array, batch: Batch, least: Any, stalls: Any) -> tuple[Any, Array, Array]:
    terms = batch.log_terms()
    found, ratios = spline.tally(normal_quantile(u), terms), jnp.exp(terms)
    variance = finite_or(ratios.var() / ratios.mean() ** 2, jnp.inf)
    is_stalled = (variance > 0.8 * least) & (found.exponent > 0.9)
    return found, jnp.minimum(variance, least), jnp.where(is_stalled, stalls + 1, 0)


@compiled(is_brief=always)
def _refit(spline: Spline, found: Any) -> Spline:
    return spline.refitted(found, DAMPING, 0.0).without_cliffs()  # the flat part is the floor


def _fit_axes(key: Array, problem: Problem, spline: Spline, u: Array, survey: Batch, sizes: Sizes) -> _Axes:
    def one_round(state: _Axes) -> _Axes:
        spline = _refit(state.spline, state.tally)
        u, batch = problem.draw(key, 1 + state.rounds, spline, sizes.batch)
        found, least, stalls = _tally(spline, u, batch, state.least, state.stalls)
        return _Axes(spline, batch, found, state.rounds + 1, least, host(stalls))

    zero, infinity = np.int32(0), np.asarray(np.inf, real_dtype())
    state = _Axes(
        spline,
        _blank(problem, sizes.batch),
        _tally(spline, u, survey, infinity, zero)[0],
        zero,
        infinity,
        zero,
    )
    return repeat_while(
        lambda state: (state.rounds < sizes.max_rounds) & (state.stalls < 2), one_round, state
    )


def _fit_bumps(key: Array, problem: Problem, flat: Flat, found: peaks.Peaks, sizes: Sizes) -> tuple[Any, ...]:
    """The last state of the climb, a batch from it, and the number of batches."""
    width = 1.3 * peaks.spacing(flat.layout.size, sizes.trial)

    def one_round(state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, _, rounds, climb = state
        batch = problem.draw(key, 100 + rounds, climb.explorer, sizes.batch)[1]
        may_add = (rounds >= 2) & (rounds < sizes.max_rounds - 5)
        return climb, batch, rounds + 1, bumps.improve(climb, batch, may_add, width)

    def goes_on(state: tuple[Any, ...]) -> Array:
        return (state[2] < sizes.max_rounds) & (host(state[3].calm_rounds) < 6)

    first = bumps.start(found, flat, width)
    return repeat_while(goes_on, one_round, (first, _blank(problem, sizes.batch), np.int32(0), first))[:3]


def _blank(problem: Problem, size: int) -> Any:
    """What a loop's state holds until the first batch is drawn."""
    y, values = (np.zeros((n, size), real_dtype()) for n in (problem.f.program.dim, problem.f.output.size))
    return Batch(y, y[0], y[0], values, y[0] > 0)  # type: ignore[arg-type]


@compiled("grain", is_brief=always)
def _weigh(
    contest: Contest, survey: Batch, own: Batch, more: Any, grain: float
) -> tuple[Contest, Blend, Any]:
    """Enter the separable candidate; or, given the mixture's last state and a batch from it, that one."""
    counts = np.array([survey.log_q.size, own.log_q.size], real_dtype())
    if more is None:
        draws, start = pool(contest.blend(jnp.asarray(counts)), [survey, own]), jnp.array([grain, 1.0])
    else:
        climb, batch = more
        contest, shares = contest._replace(bumps=climb.explorer.bumps), climb.explorer.weights
        draws = pool(contest.blend((shares * batch.log_q.size).at[:2].add(counts)), [survey, own, batch])
        start = (climb.masses + 1e-6 * (shares > 0)).at[:2].set(jnp.array([grain, 0.1]))
    entry = 1 if more is None else 2
    weights = contest.weights.at[entry].set(0).at[entry, : start.size].set(best_weights(draws, start, grain))
    risks = jax.vmap(draws.risk)(weights[:, : start.size])
    candidate = contest.blend(weights[entry])
    return contest._replace(weights=weights), candidate, (jnp.int32(entry), risks, draws.log_scales)


@compiled(is_brief=always)
def _judge(contest: Contest, trial: Batch, entry: Any, found: Any, goal: Goal, spent: Any) -> Contest:
    (index, risks, log_scales), summary, size = entry, trial.summary(), trial.log_q.size
    log_errors = contest.log_errors.at[index].set(jnp.log(summary.errors) + summary.log_scales)
    errors = jnp.exp(log_errors - finite_or(log_scales, 0))
    scores = jnp.sqrt((errors**2).mean(1) + risks / size) * jnp.array(_HANDICAPS)
    wins = finite_or(scores[index], jnp.inf) < scores[contest.best]
    # A mixture cannot improve on a map that is nearly perfect.
    is_perfect = (summary.second_moment + risks[index] < 1.02) & (found.is_found.sum() == 1)
    return contest._replace(
        log_errors=log_errors,
        best=jnp.where(wins, index, contest.best),
        trial=select(wins, trial, contest.trial),
        is_settled=(wins & _is_near(summary, risks[index], goal, size) & ~found.may_hide) | is_perfect,
        spent=contest.spent + spent + size,
    )


@compiled(is_brief=always)
def _winner(contest: Contest) -> Blend:
    return contest.blend(contest.weights[contest.best])


def train(
    key: Array, problem: Problem, flat: Flat, goal: Goal, sizes: Sizes, progress: bool
) -> tuple[Blend, list[Batch], Array]:
    """The best proposal over y; the survey of the box and a batch from that proposal; and the evaluations."""
    has_bumps, grain = flat.layout.size <= _MAX_MIXTURE_DIM, grain_for(sizes.trial)
    report(progress, "surveying", 0.0)
    u, survey, surveys = _survey(key, problem, flat, sizes)
    found = peaks.find_peaks(problem, flat, u, survey)
    stand_ins = bumps.stand_ins(flat.layout.size) if has_bumps else None
    contest = _open(survey, Spline.identity(flat, NUM_BINS), stand_ins, found, goal, surveys)

    def enter(contest: Contest, own: Batch, more: Any, rounds: Any) -> Contest:
        contest, candidate, entry = _weigh(contest, survey, own, more, grain)
        trial = problem.draw(key, np.int32(200 + (more is None)), candidate, sizes.trial)[1]
        return _judge(contest, trial, entry, found, goal, rounds * sizes.batch)

    def with_mixture(contest: Contest, own: Batch) -> Contest:
        report(progress, "climbing peaks", contest.spent)
        climb, batch, rounds = _fit_bumps(key, problem, flat, found, sizes)
        return enter(contest, own, (climb, batch), rounds)

    def with_adaptation() -> Contest:
        report(progress, "fitting the axes", contest.spent)
        axes = _fit_axes(key, problem, contest.spline, u, survey, sizes)
        second = enter(contest._replace(spline=axes.spline), axes.batch, None, axes.rounds)
        if not has_bumps:
            return second
        return when(~host(second.is_settled), lambda: with_mixture(second, axes.batch), second)

    final = when(~host(contest.is_settled), with_adaptation, contest)
    return _winner(final), [survey, final.trial], final.spent
