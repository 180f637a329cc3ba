"""What every stage takes and returns."""

import dataclasses
import math
from typing import Protocol, Self, TypeVar

import jax
from jax import Array

from isopt._core import scalars
from isopt._core.box import Box
from isopt._core.checks import check_finite
from isopt._core.layout import Layout, point_layout
from isopt._core.progress import report
from isopt._core.pytrees import PyTree, pytree, static
from isopt._core.report import FitReport, Info
from isopt._core.scalars import Scalar
from isopt.proposals._base import Proposal
from isopt.proposals._bounded import Bounded, relabelled

P = TypeVar("P", bound="Problem")

DEFAULT_BUDGET = 20_000_000


def as_start(init: PyTree) -> tuple[Layout, Array]:
    """The layout of a user's `init`, and its vector."""
    layout = point_layout(init, "init")
    start = layout.ravel(init, "init")
    check_finite("init", start)
    return layout, start


@pytree
class Problem:
    """What a proposal is fitted to. Each task makes its own, and hands it to every stage.

    A stage works on plain vectors y of `dim` numbers, over all of space. The task maps them into the
    user's bounds and gives them the user's structure.
    """

    box: Box | None
    layout: Layout = static()
    progress: bool = static()

    @property
    def dim(self) -> int:
        """The length of a vector y."""
        return self.layout.size

    @property
    def init(self) -> Array:
        """A first guess at y."""
        raise NotImplementedError

    def log_density(self, y: Array) -> Array:
        """The log of the unnormalised density that the ideal proposal follows, at y of shape `(..., dim)`.

        It is the target for `fit`, `estimate` and `evidence`, |f| for `integrate`, and the target inside the
        event for `probability`. The Jacobian of the bounds is included. Each point is one evaluation.
        """
        if y.shape[-1:] != (self.dim,):
            raise ValueError(f"y must have shape (..., {self.dim}), but has shape {y.shape}.")
        return self._log_density(y.reshape(-1, self.dim).T).reshape(y.shape[:-1])

    def _log_density(self, rows: Array) -> Array:
        raise NotImplementedError

    def _to_user(self, proposal: Proposal) -> Proposal:
        """A proposal over y, as one over the user's points."""
        if self.box is None:
            return relabelled(proposal, self.layout)
        return Bounded(proposal, self.box, self.layout)

    def _show(self, activity: str, budget: "Budget") -> None:
        report(self.progress, activity, budget.spent)

    def _as(self, kind: type[P], stage: object, tasks: str) -> P:
        """This problem, for a stage that serves only some tasks."""
        if not isinstance(self, kind):
            raise TypeError(f"The stage {type(stage).__name__} works only in {tasks}.")
        return self


@pytree
class Budget:
    """Evaluations of the user's function: what may be spent, and what was.

    Attributes:
        total: The user's `max_evaluations`. It is a Python integer, so it may fix shapes.
        limit: A stage must stop before `spent` passes it.
        spent: So far, by all stages.

    Examples:
        >>> import isopt
        >>> budget = isopt.fitting.Budget(total=1000, limit=500, spent=100)
        >>> float(budget.left), float(budget.share(0.25).left)
        (400.0, 100.0)
    """

    total: int = static()
    limit: Scalar
    spent: Scalar

    @classmethod
    def of(cls, total: int, share: float = 1.0) -> Self:
        """An unspent budget, of whose `total` this share may go to fitting."""
        return cls(total, scalars.real(share * total), scalars.real(0))

    @property
    def left(self) -> Scalar:
        """The evaluations that may still be spent."""
        return scalars.maximum(self.limit - self.spent, 0)

    def share(self, fraction: Scalar) -> Self:
        """A budget that allows only this fraction of what is left."""
        return dataclasses.replace(self, limit=scalars.real(self.spent + fraction * self.left))

    def spend(self, evaluations: Scalar) -> Self:
        """The budget after so many more evaluations."""
        return dataclasses.replace(self, spent=scalars.real(self.spent + scalars.read(evaluations)))


@pytree
class State:
    """What the stages so far have achieved.

    Attributes:
        proposal: The best proposal so far, over vectors y.
        variance: The variance of its weights, relative to their squared mean. Infinite if unknown.
        is_done: Whether further fitting would not pay.
        status: An `isopt.Status` code for a failure that only fitting can see. The result takes it.
        notes: Pytrees of arrays that a stage leaves for later ones, by name.
    """

    proposal: Proposal
    variance: Scalar = math.inf
    is_done: Scalar = False
    status: Scalar = 0
    notes: dict[str, PyTree] = dataclasses.field(default_factory=dict)

    def replace(self, **changes: PyTree) -> Self:
        """A copy with these fields changed."""
        return dataclasses.replace(self, **changes)

    def fail(self, status: Scalar) -> Self:
        """A copy with this status code, unless an earlier stage has set one. 0 changes nothing."""
        return self.replace(status=scalars.where(scalars.read(self.status) != 0, self.status, status))

    def note(self, **notes: PyTree) -> Self:
        """A copy with these notes added or changed."""
        return self.replace(notes=self.notes | notes)


class Stage(Protocol):
    """A step of a fit: `(key, problem, state, budget) → (state, info)`.

    Any function of that form is a stage. The built-in ones are frozen dataclasses, whose fields are their
    tuning. A stage must be traceable by JAX to work under `jit`, and should spend at most `budget.left`.

    A stage that changes the structure of the state may have a method `prepare(problem, state, budget)`,
    which returns an equivalent state of the new structure. `when` and `until` then compile less.
    """

    def __call__(
        self, key: Array, problem: Problem, state: State, budget: Budget, /
    ) -> tuple[State, Info | FitReport]: ...


class Condition(Protocol):
    """A test of a fit so far: `(problem, state, budget) → bool`. The boolean may be traced."""

    def __call__(self, problem: Problem, state: State, budget: Budget, /) -> Scalar: ...


def is_done(problem: Problem, state: State, budget: Budget) -> Scalar:
    """The condition that a stage has set `state.is_done`."""
    return state.is_done


def is_unfinished(problem: Problem, state: State, budget: Budget) -> Scalar:
    """The condition that no stage has set `state.is_done`."""
    return scalars.logical_not(state.is_done)


def blank_like(shapes: PyTree) -> PyTree:
    """Zeros that stand in for what a stage has not yet made."""
    return jax.tree.map(jax.numpy.zeros_like, shapes)
