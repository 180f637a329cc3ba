"""Fit a proposal and try it, then train it further while that pays.

Outside `jit` the loops run in Python, so a flow that is not needed is never compiled, and a single
mode needs no mixture. Under a transformation the proposal always has its fullest structure.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._adaptation import effort, unreached
from isopt._adaptation.anneal import MIN_ALLOWANCE, anneal
from isopt._adaptation.modes import Modes, find_modes
from isopt._adaptation.target import Target
from isopt._adaptation.training import BATCH, defended, from_modes, train, with_bodies
from isopt._core.checks import as_count, as_real, check_finite
from isopt._core.control import always, compiled, is_eager, repeat_while, when
from isopt._core.layout import Layout
from isopt._core.progress import report
from isopt._core.pytrees import real_dtype
from isopt._core.result import Estimate
from isopt._core.status import Status
from isopt._sampling.judge import Goal
from isopt._sampling.replay import Record
from isopt.proposals._base import Proposal
from isopt.proposals._bounded import bounded

# Runs a proposal: `(key, proposal, goal, spent)`, where the last two are as in `stream.run`.
Attempt = Callable[[Array, Proposal, Goal, Any], tuple[Estimate, Record]]

_ROUNDS = len(effort.ROUND_STEPS)
_ATTEMPTS = _ROUNDS + 2
_POOR_SHARE = 0.1  # of effective draws
_UNDERCOUNT = 50  # of unreached mass


def as_search(target: Target, budget: int, num_starts: Any, spread: Any, max_modes: Any) -> effort.Search:
    """Check a user's options of the search, and that the budget allows one."""
    if budget < (least := effort.min_budget(target)):
        raise ValueError(
            f"max_evaluations={budget:,} is too small to fit a proposal in {target.dim} dimensions. "
            f"Allow at least {least:,}, or pass a proposal."
        )
    spread = as_real("spread", spread)
    if spread.shape != ():
        raise ValueError(f"spread must be one number, but has shape {spread.shape}.")
    check_finite("spread", spread, positive=True)
    count = (
        effort.affordable_starts(target, budget)
        if num_starts is None
        else as_count("num_starts", num_starts, 1, 2**16)
    )
    return effort.Search(1 << (count - 1).bit_length(), spread, as_count("max_modes", max_modes, 1, 1024))


class _State(NamedTuple):
    proposal: Proposal
    rounds: Any  # of training
    waste: Any  # the variance expected of the proposal, relative to exact independent draws
    spent: Any
    attempts: Any
    is_final: Any
    has_annealed: Any
    outcome: Any


@compiled("count", is_trivial=always)
def _keys(key: Array, count: int) -> list[Array]:
    return list(jax.random.split(key, count))


@dataclasses.dataclass(frozen=True)
class _Refinement:
    """What stays fixed while a proposal is trained and tried."""

    keys: Any
    target: Target
    modes: Modes
    layout: Layout
    attempt: Attempt
    tol: Any
    budget: int
    progress: bool
    eager: bool

    @property
    def xp(self) -> Any:
        return np if self.eager else jnp  # NumPy compiles nothing

    def host(self, tree: Any) -> Any:
        return jax.device_get(tree) if self.eager else tree

    def real(self, value: Any) -> Any:
        return self.xp.asarray(value, real_dtype())

    @property
    def affords_training(self) -> bool:
        return self.budget / 2 >= effort.ROUND_STEPS[0] * BATCH

    @property
    def path(self) -> bool | None:
        """Whether to train by the path gradient, which is wrong at an edge. None decides at run time."""
        if not (self.target.has_gradient and self.target.function.may_jump):
            return self.target.has_gradient
        return not self.modes.has_edge if self.eager else None

    def to_draw_from(self, state: _State) -> Proposal:
        if self.path or not self.affords_training or (self.eager and state.rounds == 0):
            return state.proposal
        return defended(state.proposal, (state.rounds > 0) & (self.modes.has_edge | (self.path is False)))

    def normals(self, least: int = 1) -> Proposal:
        size = len(self.modes.logits)
        if self.eager:  # few sizes, so that new data seldom compile anew
            count = max(int(self.modes.num_modes), least)
            size = min(size, 1 if count == 1 else max(1 << (count - 1).bit_length(), 4))
        return from_modes(self.modes, size, self.layout)

    def next_steps(self, state: _State) -> Any:
        return self.xp.asarray([*effort.ROUND_STEPS, 0], np.int32)[state.rounds]

    def can_train(self, state: _State) -> Any:
        has_hope = (self.modes.status == Status.OK) & self.xp.isfinite(self.modes.misfit)
        return (
            (state.rounds < _ROUNDS)
            & (state.spent + self.next_steps(state) * BATCH <= self.budget / 2)
            & has_hope
        )

    def tolerable_waste(self, state: _State) -> Any:
        xp, budget = self.xp, float(self.budget)
        worth = xp.asarray([*effort.worth_training(self.target), 0])[state.rounds]
        last = xp.where(self.modes.status == Status.OK, effort.hopeless_waste(xp, self.tol, budget), 0)
        return self.real(
            xp.where(self.can_train(state), effort.tolerable_waste(xp, worth, self.tol, budget), last)
        )

    def goal(self, state: _State) -> Goal:
        least = effort.scrutiny(self.xp, self.tol, state.rounds, state.attempts)
        return Goal(
            self.tol,
            give_up=self.tolerable_waste(state),
            min_draws=self.real(least),
            least_waste=self.real((state.rounds > 0) * effort.UNSEEN_WASTE),
        )

    def wants_training(self, state: _State) -> Any:
        return self.can_train(state) & (state.waste > self.tolerable_waste(state))

    def train(self, state: _State) -> _State:
        report(self.progress, "training", state.spent)
        start, key = with_bodies(state.proposal, optional=not self.eager), self.keys[state.rounds]
        steps, is_first = self.next_steps(state), state.rounds == 0
        proposal, share = train(
            key, self.target, start, steps, is_first, self.modes.has_edge, self.path, not self.eager
        )
        polish = is_first & effort.needs_polish(self.target, self.modes.misfit, self.tol)
        # Later rounds draw from the tails, so their batches say nothing of the waste. A run will.
        waste = self.xp.where(is_first, 1 / self.host(share) - 1, 0)
        waste = self.real(self.xp.where(polish, math.inf, waste))
        spent = self.real(state.spent + steps * BATCH)
        return state._replace(proposal=proposal, rounds=state.rounds + 1, waste=waste, spent=spent)

    def anneal(self, state: _State) -> _State:
        """Start again from tempered particles. Only outside transformations: it doubles compile time."""
        report(self.progress, "tempering", state.spent)
        start, allowance = with_bodies(self.normals(2), optional=False), self.budget / 2 - state.spent
        proposal, spent = anneal(self.keys[-2], self.target, start, self.real(allowance / 2))
        spent = self.real(state.spent + self.host(spent))
        return state._replace(proposal=proposal, spent=spent, has_annealed=np.True_)

    def unreached_mass(self, state: _State, proposal: Proposal) -> tuple[Any, Any]:
        """The mass that a flow misses in a funnel, and the evaluations that it took to find."""
        xp, key = self.xp, self.keys[_ROUNDS + _ATTEMPTS + state.attempts]
        steps = xp.minimum((self.budget - state.spent) / 3 // unreached.WALKERS, unreached.MAX_STEPS)
        is_wanted = self.modes.has_neck & (state.rounds > 0) & (steps >= unreached.MIN_STEPS)
        level, steps = self.real(effort.unseen_weight(xp, self.tol, float(self.budget))), xp.int32(steps)
        mass = when(
            is_wanted,
            lambda: unreached.mass_above(key, self.target, proposal, level, steps),
            self.real(0),
        )
        return _UNDERCOUNT * self.host(mass), self.real(is_wanted * steps * unreached.WALKERS)

    def run(self, state: _State, proposal: Proposal, missed: Any) -> tuple[Estimate, Record]:
        proposal, key = bounded(proposal, self.target.box), self.keys[_ROUNDS + state.attempts]
        result, record = self.attempt(key, proposal, self.goal(state), state.spent)
        status, converged, stderr = self.host((result.status, result.converged, result.log_z_stderr))
        is_biased = (missed > stderr) & ((status == Status.OK) | (status == Status.HEAVY_TAIL))
        status = jnp.asarray(self.xp.where(is_biased, self.xp.int32(Status.UNREACHED_MASS), status))
        return dataclasses.replace(
            result, status=status, converged=jnp.asarray(converged & ~is_biased)
        ), record

    def train_and_try(self, state: _State) -> _State:
        if self.affords_training:
            state = repeat_while(self.wants_training, self.train, state)
        proposal = self.to_draw_from(state)
        missed, cost = self.unreached_mass(state, proposal) if self.affords_training else (0.0, 0)
        state = state._replace(spent=state.spent + cost)
        result, record = outcome = self.run(state, proposal, missed)
        status, gave_up, spent = self.host((result.status, record.gave_up, result.num_evaluations))
        draws, state = (
            spent - state.spent,
            state._replace(outcome=outcome, attempts=state.attempts + 1, spent=spent),
        )
        is_settled = (status == Status.NOT_FINITE) | ((status == Status.OK) & ~gave_up)
        share, pareto_k = self.host((result.ess, result.pareto_k))
        share = share / draws
        has_gap = status == Status.UNREACHED_MASS
        if self.eager and not (is_settled or has_gap) and self.should_anneal(state, share):
            return self.anneal(state)._replace(waste=self.real(0))
        # Behind a good flow, a borderline tail index is often noise, which a longer run settles.
        is_borderline = (state.rounds == _ROUNDS) & (share > 0.5) & (pareto_k < 0.9) & ~gave_up & ~has_gap
        goes_on = self.can_train(state) | (
            is_borderline & (state.attempts < _ATTEMPTS) & (spent < self.budget / 2)
        )
        return state._replace(is_final=is_settled | ~goes_on, waste=self.real(math.inf))

    def should_anneal(self, state: _State, share: float) -> bool:
        """Whether training has had its chance, and left the proposal poor."""
        has_funds = self.budget / 2 - state.spent >= 2 * MIN_ALLOWANCE and self.modes.status == Status.OK
        return bool(has_funds and not state.has_annealed and state.rounds > 0 and share < _POOR_SHARE)

    def start(self) -> _State:
        zero, no = self.xp.int32(0), self.xp.bool_(False)
        waste = self.real(self.xp.expm1(self.xp.minimum(self.modes.misfit, 20)))
        state = _State(self.normals(), zero, waste, self.modes.spent, zero, no, no, None)
        if self.eager:
            return state
        if self.affords_training:
            state = state._replace(proposal=with_bodies(state.proposal, optional=True))
        inputs = self.keys[0], bounded(self.to_draw_from(state), self.target.box), Goal(waste), state.spent
        return state._replace(outcome=jax.tree.map(jnp.zeros_like, jax.eval_shape(self.attempt, *inputs)))


def _find_modes(key: Array, target: Target, init: Array, search: effort.Search, allowance: Any) -> Modes:
    funds = np.asarray(allowance, real_dtype())
    modes = find_modes(key, target, init, search.spread, funds, search.num_starts, search.max_modes)
    return jax.device_get(modes) if is_eager() else modes


def refine(
    key: Array,
    target: Target,
    init: Array,
    layout: Layout,
    attempt: Attempt,
    *,
    search: effort.Search,
    tol: Any,
    budget: int,
    progress: bool = False,
) -> tuple[Estimate, Record]:
    """The last attempt's result, with its proposal. Fitting takes at most half of the budget."""
    eager, count = is_eager(), _ROUNDS + 2 * _ATTEMPTS + 3
    if not eager:
        target, init, tol = jax.lax.stop_gradient((target, init, tol))
    keys = _keys(key, count) if eager else jax.random.split(key, count)
    report(progress, "finding modes", 0.0)
    modes = _find_modes(keys[-1], target, init, search, budget / 2)
    if eager and not modes.has_peak and target.has_gradient:
        target, spent = dataclasses.replace(target, use_differences=True), modes.spent
        modes = _find_modes(keys[-1], target, init, search, budget / 2 - spent)
        modes = modes._replace(spent=modes.spent + spent)
    tol = np.asarray(tol) if eager else tol
    job = _Refinement(keys, target, modes, layout, attempt, tol, budget, progress, eager)
    if eager or job.affords_training:
        result, record = repeat_while(lambda state: ~state.is_final, job.train_and_try, job.start()).outcome
    else:
        result, record = job.train_and_try(job.start()).outcome
    status = job.xp.where(modes.status != Status.OK, modes.status, job.host(result.status))
    return dataclasses.replace(result, status=jnp.asarray(status), proposal=record.source.proposal), record
