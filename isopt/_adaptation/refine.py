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

from isopt._adaptation import effort
from isopt._adaptation.modes import Modes, find_modes
from isopt._adaptation.target import Target
from isopt._adaptation.training import BATCH, from_modes, train, with_bodies
from isopt._core.checks import as_count, as_real, check_finite
from isopt._core.control import is_eager, repeat_while
from isopt._core.layout import Layout
from isopt._core.progress import report
from isopt._core.pytrees import real_dtype
from isopt._core.result import Estimate
from isopt._core.status import Status
from isopt._sampling.replay import Record
from isopt.proposals._base import Proposal
from isopt.proposals._bounded import bounded
from isopt.proposals._flow import safe_tails

# Runs a proposal: `(key, proposal, give_up, spent)`, where the last two are as in `stream.run`.
Attempt = Callable[[Array, Proposal, Any, Any], tuple[Estimate, Record]]

_ROUNDS = len(effort.ROUND_STEPS)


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
    rounds: Any
    waste: Any  # the variance expected of it, relative to exact independent draws
    tails: Any
    spent: Any
    attempts: Any
    is_final: Any
    outcome: Any


def _initial(modes: Modes, layout: Layout) -> Proposal:
    if not is_eager():
        return with_bodies(from_modes(modes, len(modes.logits), layout), optional=True)
    count = int(modes.count)  # few sizes, so that new data seldom compile anew
    return from_modes(
        modes, 1 if count == 1 else min(max(1 << (count - 1).bit_length(), 4), len(modes.logits)), layout
    )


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
    eager = is_eager()
    xp: Any = np if eager else jnp  # NumPy compiles nothing

    def host(tree: Any) -> Any:
        return jax.device_get(tree) if eager else tree

    def real(value: Any) -> Any:
        return xp.asarray(value, real_dtype())

    if not eager:
        target, init, tol = jax.lax.stop_gradient((target, init, tol))
    keys = jax.random.split(key, 2 * _ROUNDS + 2)
    keys = list(keys) if eager else keys
    report(progress, "finding modes", 0.0)
    modes = host(
        find_modes(
            keys[-1], target, init, search.spread, real(budget / 2), search.num_starts, search.max_modes
        )
    )
    steps, worth = (
        xp.asarray([*values, 0]) for values in (effort.ROUND_STEPS, effort.worth_training(target))
    )
    has_edge = modes.has_edge & target.function.may_jump
    path = target.function.has_gradient and (
        not has_edge if eager else None if target.function.may_jump else True
    )
    is_hopeless = (modes.status != Status.OK) | ~xp.isfinite(modes.misfit)

    def can_train(state: _State) -> Any:
        return (
            (state.rounds < _ROUNDS)
            & (state.spent + steps[state.rounds] * BATCH <= budget / 2)
            & ~is_hopeless
        )

    def tolerable(state: _State) -> Any:
        return real(
            xp.where(
                can_train(state),
                effort.tolerable_waste(xp, worth[state.rounds], tol, float(budget)),
                math.inf,
            )
        )

    def train_round(state: _State) -> _State:
        report(progress, "training", state.spent)
        count = xp.asarray(steps[state.rounds], np.int32)
        proposal, share = train(
            keys[state.rounds],
            target,
            state.proposal,
            count,
            state.rounds == 0,
            has_edge,
            state.tails,
            path,
            not eager,
        )
        spent = real(state.spent + count * BATCH)
        return state._replace(
            proposal=proposal, rounds=state.rounds + 1, waste=real(1 / host(share) - 1), spent=spent
        )

    def train_and_try(state: _State) -> _State:
        state = repeat_while(
            lambda state: ~state.is_final & (state.waste > tolerable(state)), train_round, state
        )
        give_up = tolerable(state)
        outcome = attempt(
            keys[_ROUNDS + state.attempts], bounded(state.proposal, target.box), give_up, state.spent
        )
        status, converged, spent = host((outcome[0].status, outcome[0].converged, outcome[0].num_evaluations))
        state = state._replace(outcome=outcome, attempts=state.attempts + 1, spent=spent)
        is_settled = (
            converged | (status == Status.NOT_FINITE) | ((status == Status.OK) & ~host(outcome[1].gave_up))
        )
        return state._replace(
            is_final=is_settled | ~can_train(state),
            waste=real(math.inf),
            tails=real(
                xp.where((status == Status.HEAVY_TAIL) & (state.rounds > 0), 1.3 * state.tails, state.tails)
            ),
        )

    waste = real(xp.expm1(xp.minimum(modes.misfit, 20)))
    proposal, zero = _initial(modes, layout), xp.int32(0)
    outcome = None
    if not eager:
        shapes = jax.eval_shape(attempt, key, bounded(proposal, target.box), waste, modes.spent)
        outcome = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    state = _State(
        proposal, zero, waste, real(safe_tails(target.dim)), modes.spent, zero, xp.bool_(False), outcome
    )
    result, record = repeat_while(lambda state: ~state.is_final, train_and_try, state).outcome
    status = xp.where(modes.status != Status.OK, modes.status, host(result.status))
    result = dataclasses.replace(result, status=jnp.asarray(status), proposal=record.source.proposal)
    return result, record
