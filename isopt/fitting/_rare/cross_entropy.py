"""The cross-entropy method: raise a level on the score to 0, and refit a mixture above it each round."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core import scalars
from isopt._core.control import always, compiled, repeat_while, when
from isopt._core.keys import subkey
from isopt._core.powers import power_of_two_within
from isopt._core.pytrees import finite_or, matmul, safe_divide
from isopt._core.report import Info
from isopt._core.scalars import Scalar
from isopt._sampling.sobol import Sobol
from isopt._weights.tempered import temper_to_ess
from isopt.fitting._rare.defence import (
    FOR_FEW_DRAWS,
    Defence,
    FirstOrder,
    Strays,
    as_patches,
    first_order,
    tracks_strays,
)
from isopt.fitting._rare.mixture import MixtureSelection
from isopt.fitting._rare.pool import Draws, Level, Pool, next_level
from isopt.fitting._rare.problem import EventProblem, as_event
from isopt.fitting._rare.regions import FAR, Places, Regions
from isopt.fitting._stage import Budget, Problem, State
from isopt.proposals._patches import BLOCK, Table


class Survey(NamedTuple):
    """What the draws of the latest rounds show. It is the note "survey" of a state."""

    pool: Pool
    log_masses: Array  # the probability that each draw stands for; −∞ outside the event
    level: Level
    is_flat: Array  # whether the score has had a single value so far


class _Ascent(NamedTuple):
    proposal: Table
    fit: Table
    strays: Strays
    survey: Survey
    rounds: Scalar
    settled: Scalar  # rounds at level 0
    stalled: Scalar  # rounds in a row in which the level has not risen
    is_done: Scalar


@dataclasses.dataclass(frozen=True, kw_only=True)
class CrossEntropy:
    """Fit a mixture to an event by the multilevel cross-entropy method.

    Each round draws from the proposal, raises a level γ ≤ 0 as far as the draws support, and maximises
    Σ wᵢ 1[scoreᵢ ≥ γ] log q(uᵢ) by EM. It starts from the design points of an earlier stage, if any, and
    keeps their half-spaces for as long as those put every draw on the right side of the boundary.
    A point in the event that the fit does not cover gets a component of its own. For `probability` only.

    Attributes:
        round_size: The draws in a round: enough for some dozens of components. There are 16 for each
            dimension if that is more, and a 40th of the budget if that is less.
        pool_size: The latest rounds are pooled up to this many draws.
        pooled_rounds: The fewest and the most of them. The time to weigh them grows as their square.
        max_rounds: In all.
        min_settled: Rounds at level 0 before it may stop, in which wide draws look for further regions.
        max_settled: Rounds at level 0 after which it stops, even if the fit still changes.
        settled_share: It also stops once those have taken this share of the budget from the final run.
        min_explored: For so many draws, and whenever the level stalls, 40% of them are wide.
        max_stalled: It gives up after so many rounds in which the level has not risen.
        min_gain: It goes on while a round gains this many nats of held-out log density, which is about
            the share of the variance that the round saves.
        min_ess: It also goes on until the pool is worth this many exact draws.
        max_fall: A density that is not normal may have thin arms, and a level that outruns one loses it.
            So its log mass above the level falls by at most this in a round. After half of the
            rounds that the budget allows, the limit doubles in each.
        max_weight: A point whose weight under the fit is more than this many times the mean is not covered.
        plane_tolerance: A draw this close to a design point's tangent plane may lie on either side of it.
        ample_budget: With less, the fit is rough and gets wider defences.

    Examples:
        >>> import jax, isopt
        >>> method = isopt.fitting.CrossEntropy(min_settled=5)
        >>> result = isopt.probability(jax.random.key(0), lambda x: abs(x) - 5, init=0.0, method=method)
        >>> float(result.fit_report["cross-entropy"].findings["level"])
        0.0

    References:
        Rubinstein (1997), Optimization of computer simulation models with rare events.
        Kurtz and Song (2013), Cross-entropy-based adaptive importance sampling using Gaussian mixture.
    """

    round_size: int = 2048
    pool_size: int = 2048
    pooled_rounds: tuple[int, int] = (3, 16)
    max_rounds: int = 100
    min_settled: int = 3
    max_settled: int = 20
    settled_share: float = 0.25
    min_explored: int = 256
    max_stalled: int = 6
    min_gain: float = 0.04
    min_ess: float = 600.0
    max_fall: float = 1.2
    max_weight: float = 20.0
    plane_tolerance: float = 0.05
    ample_budget: int = 20_000
    _selection: MixtureSelection = dataclasses.field(default=MixtureSelection(), repr=False)

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, Info]:
        event = as_event(problem, self)
        size = self._size(event.dim, budget.total)
        max_rounds = scalars.clip(budget.left // size, 1, self.max_rounds)
        max_settled = max(min(self.max_settled, self.settled_share * budget.total / size), self.min_settled)
        is_normal = scalars.flag(event.is_normal)
        regions = Regions.known(event, state)
        first = first_order(regions, event.bulk)
        defence = Defence() if budget.total >= self.ample_budget else FOR_FEW_DRAWS

        def one_round(last: _Ascent) -> _Ascent:
            event._show("raising the level", budget.spend(size * last.rounds))
            rounds = last.rounds + 1
            u = _draw(subkey(key, rounds), last.proposal, size)
            draws = Draws(u, *_evaluate(event, u))
            haste = 2 ** scalars.maximum(rounds - max_rounds / 2, 0)
            max_fall = scalars.real(scalars.where(is_normal, math.inf, self.max_fall * haste))
            survey, weights, is_planar = self._weigh(
                last.proposal, draws, last.survey, last.rounds, regions, max_fall
            )
            level = scalars.read(survey.level)
            has_arrived = level.score == 0
            is_exact = is_normal & has_arrived & scalars.read(is_planar)
            fit, strays, gain = when(
                ~is_exact,
                lambda: self._refit(last.fit, last.strays, survey, weights, first, regions),
                (first.half_spaces, last.strays, scalars.real(0)),
            )

            has_risen = level.score > scalars.read(last.survey.level.score)
            stalled = scalars.integer(scalars.where(has_risen | has_arrived, 0, last.stalled + 1))
            settled = last.settled + (has_arrived & (level.ess >= self._wanted_ess(event.dim, size) / 2))
            is_steady = is_exact | ((scalars.read(gain) < self.min_gain) & (level.ess >= self.min_ess))
            is_fitted = settled >= scalars.where(is_steady, self.min_settled, max_settled)
            is_done = is_fitted | (stalled >= self.max_stalled) | (rounds >= max_rounds)

            explores = (stalled > 0) | (size * rounds < self.min_explored)
            # Draws at the design points would lift a level that is meant to rise slowly.
            may_anchor = is_normal | has_arrived | (stalled > 0) | is_done
            shares = defence.shares(is_done, explores, may_anchor)
            proposal = defence.around(fit, first.anchors, strays, shares)
            return _Ascent(proposal, fit, strays, survey, rounds, settled, stalled, is_done)

        zero = scalars.integer(0)
        opening = when(~is_normal, lambda: event.bulk, first.half_spaces)
        shares = defence.shares(is_final=False, explores=True, may_anchor=is_normal)
        proposal = defence.around(opening, first.anchors, first.strays, shares)
        blank = _blank_survey(proposal, int(np.clip(self.pool_size // size, *self.pooled_rounds)), size)
        start = _Ascent(proposal, event.bulk, first.strays, blank, zero, zero, zero, scalars.flag(False))
        end = repeat_while(lambda ascent: ~ascent.is_done, one_round, start)

        level = scalars.read(end.survey.level)
        components = scalars.read(end.fit).is_used.sum()
        findings = {"level": level.score, "rounds": end.rounds, "components": components, "ESS": level.ess}
        name = "cross-entropy" if event.score is not None else "cross-entropy for Z"
        state = state.replace(proposal=as_patches(end.proposal), is_done=level.score == 0)
        return state.note(survey=end.survey, mixture=end.fit), Info(name, size * end.rounds, findings)

    def _size(self, dim: int, total: int) -> int:
        wanted = max(self.round_size, min(16 * dim, 2**23 // dim))
        return power_of_two_within(min(max(total // 40, 64), wanted))

    @staticmethod
    def _wanted_ess(dim: int, size: int) -> float:
        """The effective draws above a level from which a mixture can be fitted."""
        return max(min(max(2 * dim, size / 16), size / 4), 20)

    @compiled(
        "self", is_brief=always, is_trivial=lambda _, source, draws, last, *rest: last.pool.is_small(source)
    )
    def _weigh(
        self, source: Table, draws: Draws, last: Survey, index: Scalar, regions: Regions, max_fall: Scalar
    ) -> tuple[Survey, Array, Array]:
        """The new survey, the log weights above its level, and whether the event looks planar."""
        pool = last.pool.added(index, source, draws)
        log_weights = pool.log_weights(index + 1)
        level = next_level(
            last.level.score, pool.scores, log_weights, self._wanted_ess(*draws.u.shape), max_fall
        )
        is_valid = pool.scores > -jnp.inf
        is_flat = last.is_flat & ~(is_valid & (pool.scores < pool.scores.max())).any()

        margins = regions.design_points.margin(pool.u)
        is_misplaced = is_valid & (jnp.where(pool.scores >= 0, -margins, margins) > self.plane_tolerance)
        is_planar = ~is_misplaced.any() & ~regions.strays.is_used[0]
        survey = Survey(pool, jnp.where(pool.scores >= 0, log_weights, -jnp.inf), level, is_flat)
        return survey, jnp.where(pool.scores >= level.score, log_weights, -jnp.inf), is_planar

    @compiled("self", is_brief=always)
    def _refit(
        self,
        fit: Table,
        strays: Strays,
        survey: Survey,
        log_weights: Array,
        first: FirstOrder,
        regions: Regions,
    ) -> tuple[Table, Strays, Array]:
        """The new fit, the points in the event that it does not cover, and its gain."""
        pool = survey.pool
        size = len(pool.scores) // len(pool.sources)
        # Weights collapse where the wide normals are the first to hit.
        weights = temper_to_ess(log_weights, self._wanted_ess(fit.dim, size) / 2, min_exponent=1e-3).weights

        # Earlier strays come along without weight, so that a region outlasts its draws in the pool.
        earlier = strays.places.joined(first.strays.places)
        padding = 0, len(earlier.distances)
        u = jnp.hstack([pool.u, earlier.points.T])
        log_target = jnp.concatenate([pool.log_target, strays.log_target, first.strays.log_target])
        log_p = log_target - survey.level.log_mass
        best, gain = self._selection.refit(
            fit, first.half_spaces, regions.design_points.directions, u, jnp.pad(weights, padding), log_p
        )
        if not tracks_strays(fit.dim):
            return best.mixture, strays, gain

        earlier_scores = jnp.where(earlier.is_used, jnp.append(strays.scores, first.strays.scores), -jnp.inf)
        draws = Draws(u, log_target, jnp.concatenate([pool.scores, earlier_scores]))
        masses = jnp.pad(finite_or(jnp.exp(log_weights - survey.level.log_mass), 0), padding)
        # Points in the event are judged against its mass, which is far below that above an early level.
        is_above = draws.scores >= jnp.array([survey.level.score, 0])[:, None]
        limits = self.max_weight * jnp.where(is_above, masses, 0).sum(1, keepdims=True)
        is_uncovered = is_above & (log_p - best.log_q > jnp.log(limits))
        return best.mixture, _strays(draws, masses, is_uncovered), gain


def _strays(draws: Draws, masses: Array, is_uncovered: Array) -> Strays:
    """The likeliest uncovered points, taken in turn from the two rows of `is_uncovered`.

    Each stands for those within √dim of the ray outward from it.
    """
    u, log_target, scores = draws

    def pick(is_open: Array, row: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        index = jnp.where(is_open[row], log_target, -jnp.inf).argmax()
        point = u[:, index]
        distance = jnp.linalg.norm(point)
        offsets = u - point[:, None]
        beyond = jnp.maximum(safe_divide(matmul(point, offsets), distance), 0)
        is_claimed = is_open[row] & ((offsets**2).sum(0) - beyond**2 < len(u))
        distance = jnp.where(is_open[row, index], distance, FAR)
        may_stand_for = (scores[index] >= 0) | (scores < 0)  # only a hit stands for hits
        is_left = is_open & ~(is_claimed & may_stand_for)
        return is_left, (index, distance, jnp.where(is_claimed, masses, 0).sum())

    index, distances, claimed = jax.lax.scan(pick, is_uncovered, jnp.arange(BLOCK) % 2)[1]
    return Strays(Places(u.T[index], distances), log_target[index], scores[index], claimed)


@compiled("num_rounds", "size", is_trivial=always)
def _blank_survey(source: Table, num_rounds: int, size: int) -> Survey:
    pool = Pool.empty(source, num_rounds, size)
    return Survey(pool, pool.scores, Level(*scalars.real([-math.inf, 0, 0])), jnp.array(True))


@compiled("size", is_brief=always, is_trivial=lambda key, proposal, size: proposal.dim * size <= 2**14)
def _draw(key: Array, proposal: Table, size: int) -> Array:
    return proposal.patches.points(Sobol.of(key, proposal.dim).points(0, size))


@compiled(is_brief=lambda problem, u: problem.is_cheap)
def _evaluate(problem: EventProblem, u: Array) -> tuple[Array, Array]:
    return problem.evaluate(u)
