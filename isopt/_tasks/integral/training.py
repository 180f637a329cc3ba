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

from isopt._core.control import compiled, is_eager, repeat_while, when
from isopt._core.progress import report
from isopt._core.pytrees import epsilon, finite_or, real_dtype, select
from isopt._sampling.stream import Goal
from isopt._tasks.integral import normals, peaks
from isopt._tasks.integral.batches import Batch, Problem, Summary, always
from isopt._tasks.integral.blend import best_weights, blend, grain_for, pool
from isopt.proposals._base import normal_quantile
from isopt.proposals._mixture import Mixture
from isopt.proposals._normal import Normal
from isopt.proposals._spline import Flat, Spline
from isopt.proposals._vegas import DAMPING, FLOOR, NUM_BINS

MIN_BUDGET = 8_000
_MAX_MIXTURE_DIM = 64
# Above this multiple of the wanted error in a trial, more training is cheaper than more draws.
_NEAR_ENOUGH = 3.0
# The error of a smoother candidate falls faster after its trial.
_HANDICAPS = (0.7, 1.0, 1.1)


@dataclasses.dataclass(frozen=True)
class Sizes:
    """How much training may spend: about a fifth of a budget of 10⁵ or more."""

    batch: int
    max_rounds: int

    @property
    def trial(self) -> int:
        return 8 * self.batch

    @classmethod
    def of(cls, budget: int, dim: int, outputs: int, *, spends_all: bool) -> Self:
        most = 16384 if spends_all else 1024 if dim <= 2 else 4096 if dim <= 12 else 8192
        batch = max(min(budget // 150, most, 2**21 // max(dim, outputs)), 128)
        batch = 1 << (batch.bit_length() - 1)
        return cls(batch, min(max(budget // (18 * batch), 8), 40))


class Contest(NamedTuple):
    """The candidates so far, and the best of them."""

    spline: Spline
    normals: Normal | None
    weights: Array  # (3, parts): each candidate's
    log_errors: Array  # (3, outputs): in each candidate's trial
    best: Array
    trial: Batch  # the best candidate's
    is_settled: Array
    spent: Array


def _is_near(summary: Summary, risk: Any, goal: Goal, size: int) -> Array:
    wanted = jnp.maximum(goal.rtol * jnp.abs(summary.means), jnp.exp(jnp.log(goal.atol) - summary.log_scales))
    wanted = jnp.maximum(finite_or(wanted, jnp.inf * (goal.atol > 0)), epsilon() / _NEAR_ENOUGH)
    errors = jnp.sqrt(summary.errors**2 + risk / size)
    # A few draws that carry all the weight say nothing of the error.
    is_resolved = summary.second_moment < size / 200
    return jnp.all((errors <= _NEAR_ENOUGH * wanted) | (summary.errors == 0)) & is_resolved


@compiled(is_brief=always)
def _open(survey: Batch, spline: Spline, stand_ins: Normal | None, found: Any, goal: Goal) -> Contest:
    summary, size = survey.summary(), survey.log_q.size
    weights = jnp.zeros((3, 2 + (stand_ins is not None) * peaks.MAX_PEAKS)).at[:, 0].set(1)
    log_errors = jnp.full((3, len(survey.values)), jnp.inf)
    log_errors = log_errors.at[0].set(jnp.log(summary.errors) + summary.log_scales)
    is_settled = (_is_near(summary, 0, goal, size) & ~found.may_hide) | ~found.is_found.any()
    spent = jnp.asarray(size + peaks.num_evaluations(size), real_dtype())
    return Contest(spline, stand_ins, weights, log_errors, jnp.int32(0), survey, is_settled, spent)


class _Axes(NamedTuple):
    """The state of the separable iteration."""

    spline: Spline
    batch: Batch  # drawn from it
    tally: Any
    rounds: Array
    least: Array  # the least relative variance so far
    stalls: Array


@compiled(is_brief=always)
def _tally(spline: Spline, u: Array, batch: Batch, least: Any, stalls: Any) -> tuple[Any, Array, Array]:
    terms = batch.log_terms()
    found, ratios = spline.tally(normal_quantile(u), terms), jnp.exp(terms)
    variance = finite_or(ratios.var() / ratios.mean() ** 2, jnp.inf)
    is_stalled = (variance > 0.8 * least) & (found.exponent > 0.9)
    return found, jnp.minimum(variance, least), jnp.where(is_stalled, stalls + 1, 0)


@compiled(is_brief=always)
def _refit(spline: Spline, found: Any) -> Spline:
    return spline.refitted(found, DAMPING, FLOOR)


def _fit_axes(key: Array, problem: Problem, spline: Spline, u: Array, survey: Batch, sizes: Sizes) -> _Axes:
    def one_round(state: _Axes) -> _Axes:
        spline = _refit(state.spline, state.tally)
        u, batch = problem.draw(key, 1 + state.rounds, spline, sizes.batch)
        found, least, stalls = _tally(spline, u, batch, state.least, state.stalls)
        return _Axes(spline, batch, found, state.rounds + 1, least, _host(stalls))

    zero, infinity = np.int32(0), np.asarray(np.inf, real_dtype())
    state = _Axes(
        spline, _blank(survey, sizes), _tally(spline, u, survey, infinity, zero)[0], zero, infinity, zero
    )  # type: ignore[arg-type]
    return repeat_while(
        lambda state: (state.rounds < sizes.max_rounds) & (state.stalls < 2), one_round, state
    )


class _Peaks(NamedTuple):
    """The state of the mixture's climb."""

    climb: normals.Climb
    explorer: Mixture
    rounds: Array


def _fit_normals(key: Array, problem: Problem, flat: Flat, found: peaks.Peaks, sizes: Sizes) -> _Peaks:
    width = 1.3 * peaks.spacing(flat.layout.size, sizes.trial)

    def one_round(state: _Peaks) -> _Peaks:
        batch = problem.draw(key, 100 + state.rounds, state.explorer, sizes.batch)[1]
        may_add = (state.rounds >= 2) & (state.rounds < sizes.max_rounds - 4)
        return _Peaks(
            *normals.improve(state.climb, state.explorer, batch, flat, may_add, width), state.rounds + 1
        )

    def goes_on(state: _Peaks) -> Array:
        return (state.rounds < sizes.max_rounds) & (_host(state.climb.calm_rounds) < 5)

    return repeat_while(goes_on, one_round, _Peaks(*normals.start(found, flat, width), np.int32(0)))  # type: ignore[arg-type]


def _host(value: Any) -> Any:
    """Outside `jit`, a NumPy value: arithmetic on it compiles nothing."""
    return np.asarray(value) if is_eager() else value


def _blank(like: Batch, sizes: Sizes) -> Any:
    return jax.tree.map(lambda leaf: np.zeros((*leaf.shape[:-1], sizes.batch), leaf.dtype), like)


@compiled("grain", is_brief=always)
def _weigh(
    contest: Contest, survey: Batch, own: Batch, more: Any, grain: float
) -> tuple[Contest, Mixture, Any]:
    """Enter the separable candidate; or, given the mixture's last state and a batch from it, that one."""
    parts = jnp.eye(contest.weights.shape[1])
    if more is None:
        draws = pool(contest.spline, None, [survey, own], [parts[0, :2], parts[1, :2]])
        start = jnp.array([grain, 1.0])
    else:
        state, batch = more
        contest = contest._replace(normals=state.climb.normals)
        sources = [parts[0], parts[1], jnp.insert(state.explorer.weights, 1, 0)]
        draws = pool(contest.spline, contest.normals, [survey, own, batch], sources)
        start = jnp.append(
            jnp.array([grain, 0.1]), (state.climb.masses[1:] + 1e-6) * state.climb.is_active[1:]
        )
    entry = 1 if more is None else 2
    weights = contest.weights.at[entry].set(0).at[entry, : start.size].set(best_weights(draws, start, grain))
    risks = jax.vmap(draws.risk)(weights[:, : start.size])
    candidate = blend(contest.spline, contest.normals, weights[entry])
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
def _winner(contest: Contest) -> Mixture:
    return blend(contest.spline, contest.normals, contest.weights[contest.best])


def train(
    key: Array, problem: Problem, flat: Flat, goal: Goal, sizes: Sizes, progress: bool
) -> tuple[Mixture, list[Batch], Array]:
    """The best proposal over y; the survey of the box and a batch from that proposal; and the evaluations."""
    has_normals, grain = flat.layout.size <= _MAX_MIXTURE_DIM, grain_for(sizes.trial)
    report(progress, "surveying", 0.0)
    u, survey = problem.draw(key, np.int32(0), flat, sizes.trial)
    found = peaks.find_peaks(problem, flat, u, survey)
    stand_ins = normals.unit_normals(flat.layout) if has_normals else None
    contest = _open(survey, Spline.identity(flat, NUM_BINS), stand_ins, found, goal)

    def enter(contest: Contest, own: Batch, more: Any, rounds: Any) -> Contest:
        contest, candidate, entry = _weigh(contest, survey, own, more, grain)
        trial = problem.draw(key, np.int32(200 + (more is None)), candidate, sizes.trial)[1]
        return _judge(contest, trial, entry, found, goal, rounds * sizes.batch)

    def with_mixture(contest: Contest, own: Batch) -> Contest:
        report(progress, "climbing peaks", contest.spent)
        state = _fit_normals(key, problem, flat, found, sizes)
        batch = problem.draw(key, np.int32(202), state.explorer, sizes.batch)[1]
        return enter(contest, own, (state, batch), state.rounds + 1)

    def with_adaptation() -> Contest:
        report(progress, "fitting the axes", contest.spent)
        axes = _fit_axes(key, problem, contest.spline, u, survey, sizes)
        second = enter(contest._replace(spline=axes.spline), axes.batch, None, axes.rounds)
        if not has_normals:
            return second
        return when(~_host(second.is_settled), lambda: with_mixture(second, axes.batch), second)

    final = when(~_host(contest.is_settled), with_adaptation, contest)
    return _winner(final), [survey, final.trial], final.spent
