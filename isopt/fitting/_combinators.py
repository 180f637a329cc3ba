"""Stages made of stages. They alone know whether a call is traced.

Outside `jit` they run in Python, so a stage that is not needed is never compiled. Inside, they become
`lax.cond` and `lax.while_loop`, which need a state of one structure whatever happens at run time.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core import control, scalars
from isopt._core.keys import subkey
from isopt._core.pytrees import PyTree, select
from isopt._core.report import FitReport, Info
from isopt._core.scalars import Scalar
from isopt.fitting._stage import Budget, Condition, Problem, Stage, State, blank_like
from isopt.proposals._bounded import relabelled
from isopt.proposals._foreign import as_proposal
from isopt.proposals._mixture import mixture


def run(stage: Stage, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, FitReport]:
    """Call a stage, and check what it returns."""
    outcome = stage(key, problem, _in_working_types(state), budget)
    name = getattr(stage, "__name__", type(stage).__name__)
    match outcome:
        case State() as new, Info() | FitReport() as info:
            proposal = as_proposal(new.proposal, f"The proposal of the stage {name}")
        case _:
            raise TypeError(f"The stage {name} must return (State, Info), but returned {outcome!r:.60}.")
    if proposal.layout.size != problem.dim:
        raise ValueError(
            f"The stage {name} must fit a proposal over vectors of {problem.dim} numbers, "
            f"but its points are like {proposal.layout}."
        )
    return _in_working_types(new.replace(proposal=proposal)), FitReport() + info


def _in_working_types(state: State) -> State:
    return state.replace(
        variance=scalars.real(state.variance),
        is_done=scalars.flag(state.is_done),
        status=scalars.integer(state.status),
    )


def _prepared(stage: Stage, problem: Problem, state: State, budget: Budget) -> State:
    return stage.prepare(problem, state, budget) if hasattr(stage, "prepare") else state


def _is_alike(first: PyTree, second: PyTree) -> bool:
    def structure(tree: PyTree) -> tuple[object, ...]:
        return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]

    return structure(first) == structure(second)


def _with_notes_of(state: State, other: State) -> State:
    """The state, with zeros for the notes that only the other has."""
    return state.replace(notes=blank_like(other.notes) | state.notes)


def _choose(condition: Scalar, first: State, second: State) -> State:
    """The first state if the condition holds, else the second, whatever their structures."""
    if control.is_concrete(condition):
        return first if condition else second
    first, second = _with_notes_of(first, second), _with_notes_of(second, first)
    if not _is_alike(first.proposal, second.proposal):
        # A component of weight zero is skipped at run time.
        parts = [first.proposal, relabelled(second.proposal, first.proposal.layout)]
        either = mixture(parts, jnp.stack([condition, ~condition]))
        chosen = select(condition, first.replace(proposal=None), second.replace(proposal=None))
        return chosen.replace(proposal=either)
    return select(condition, first, second)


@dataclasses.dataclass(frozen=True)
class Chain:
    stages: tuple[Stage, ...]

    def prepare(self, problem: Problem, state: State, budget: Budget) -> State:
        for stage in self.stages:
            state = _prepared(stage, problem, state, budget)
        return state

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, FitReport]:
        report = FitReport()
        for index, stage in enumerate(self.stages):
            state, info = run(stage, subkey(key, index), problem, state, budget.spend(report.evaluations))
            report += info
        return state, report


@dataclasses.dataclass(frozen=True)
class When:
    condition: Condition
    stage: Stage

    def prepare(self, problem: Problem, state: State, budget: Budget) -> State:
        return _prepared(self.stage, problem, state, budget)

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, FitReport]:
        is_wanted = scalars.flag(self.condition(problem, state, budget))
        if control.is_concrete(is_wanted):
            return run(self.stage, key, problem, state, budget) if is_wanted else (state, FitReport())
        state = self.prepare(problem, state, budget)
        body = jax.jit(lambda: run(self.stage, key, problem, state, budget))  # traced once, used twice
        blank, no_report = blank_like(body.eval_shape())
        if _is_alike(blank.proposal, state.proposal):
            return control.when(is_wanted, body, (_with_notes_of(state, blank), no_report))
        new, report = control.when(is_wanted, body, (blank, no_report))
        return _choose(is_wanted, new, state), report


@dataclasses.dataclass(frozen=True)
class Until:
    condition: Condition
    stage: Stage
    max_rounds: int

    def prepare(self, problem: Problem, state: State, budget: Budget) -> State:
        return _prepared(self.stage, problem, state, budget)

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, FitReport]:
        def goes_on(loop: tuple[Scalar, State, FitReport]) -> Scalar:
            rounds, state, report = loop
            is_met = scalars.flag(self.condition(problem, state, budget.spend(report.evaluations)))
            return ~is_met & (rounds < self.max_rounds)

        def one_round(rounds: Scalar, state: State, spent: Scalar) -> tuple[State, FitReport]:
            return run(self.stage, subkey(key, rounds), problem, state, budget.spend(spent))

        def advance(step: Callable[..., tuple[State, FitReport]], loop: PyTree) -> PyTree:
            rounds, state, report = loop
            state, info = step(rounds, state, report.evaluations)
            return rounds + 1, state, report + info

        loop = scalars.integer(0), _in_working_types(state), FitReport()
        if control.is_eager():
            return control.repeat_while(goes_on, lambda loop: advance(one_round, loop), loop)[1:]
        if control.is_concrete(is_wanted := goes_on(loop)) and not is_wanted:
            return state, FitReport()

        body = jax.jit(one_round)  # traced once, used twice
        start = self.prepare(problem, loop[1], budget)
        after, report = body.eval_shape(loop[0], start, scalars.real(0))
        if not _is_alike(after.proposal, start.proposal):
            return self._with_first_round_apart(key, problem, state, budget)
        loop = loop[0], _with_notes_of(start, after), blank_like(report)
        return jax.lax.while_loop(goes_on, lambda loop: advance(body, loop), loop)[1:]

    def _with_first_round_apart(
        self, key: Array, problem: Problem, state: State, budget: Budget
    ) -> tuple[State, FitReport]:
        """For a stage whose first round brings another family of proposals."""

        def twice() -> tuple[State, State]:
            first = run(self.stage, key, problem, state, budget)[0]
            return first, run(self.stage, key, problem, first, budget)[0]

        if not _is_alike(*(after.proposal for after in jax.eval_shape(twice))):
            raise TypeError(
                "Under jit, a stage that `until` repeats must keep the structure and shapes of the proposal "
                "after its first round. Give it arrays of a fixed size, or repeat it with `chain`."
            )
        rest = dataclasses.replace(self, max_rounds=self.max_rounds - 1)
        is_unmet = lambda *fit: ~scalars.flag(self.condition(*fit))  # noqa: E731
        return When(is_unmet, Chain((self.stage, rest)))(key, problem, state, budget)


@dataclasses.dataclass(frozen=True)
class BestOf:
    stages: tuple[Stage, ...]

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, FitReport]:
        start = state.replace(variance=jnp.inf, is_done=False)
        best, report = run(self.stages[0], subkey(key, 0), problem, start, budget.share(1 / len(self.stages)))
        for index, stage in enumerate(self.stages[1:], 1):
            is_open = ~best.is_done
            funds = budget.spend(report.evaluations).share(1 / (len(self.stages) - index))
            candidate = When(lambda *_, is_open=is_open: is_open, stage)
            rival, info = run(candidate, subkey(key, index), problem, start, funds)
            best = _choose(is_open & (rival.variance < best.variance), rival, best)
            report += info
        return best, report


@dataclasses.dataclass(frozen=True)
class OutsideJit:
    stage: Stage

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, FitReport]:
        return run(self.stage, key, problem, state, budget) if control.is_eager() else (state, FitReport())


def holds_outside_jit(condition: Condition, problem: Problem, state: State, budget: Budget) -> Scalar:
    """Whether `outside_jit(when(condition, ...))` would run its stage."""
    return scalars.flag(control.is_eager() and condition(problem, state, budget))


def _checked(*stages: Stage) -> tuple[Stage, ...]:
    for stage in stages:
        if isinstance(stage, type):
            raise TypeError(f"A stage must be an instance: write {stage.__name__}(), with brackets.")
        if not callable(stage):
            raise TypeError(
                f"A stage must be callable as (key, problem, state, budget), but got {stage!r:.60}."
            )
    return stages


def chain(*stages: Stage) -> Stage:
    """Run stages in sequence. Each starts from the state, and the budget, that the last one left."""
    return Chain(_checked(*stages))


def when(condition: Condition, stage: Stage) -> Stage:
    """Run a stage only if `condition(problem, state, budget)` holds."""
    return When(condition, *_checked(stage))


def until(condition: Condition, stage: Stage, *, max_rounds: int = 100) -> Stage:
    """Repeat a stage until `condition(problem, state, budget)` holds, which may be at once.

    Under `jit`, a note that the stage adds holds zeros before its first round.
    """
    return Until(condition, _checked(stage)[0], max_rounds)


def best_of(*stages: Stage) -> Stage:
    """Run each stage from the same state, and keep the outcome of least `variance`.

    Each gets an equal share of what is left of the budget. One that sets `is_done` ends the contest.
    End a candidate with `Pilot()` unless it measures `variance` itself.
    """
    if not stages:
        raise ValueError("best_of needs at least one stage.")
    return BestOf(_checked(*stages))


def outside_jit(stage: Stage) -> Stage:
    """Run a stage only where no transformation is active: for a rare remedy that is dear to compile."""
    return OutsideJit(*_checked(stage))
