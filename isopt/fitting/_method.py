"""A user's `method=`."""

import dataclasses
import types
from collections.abc import Callable, Mapping

from jax import Array

from isopt._core.checks import check_choice
from isopt._core.report import FitReport
from isopt.fitting._combinators import chain, run
from isopt.fitting._stage import Budget, Problem, Stage, State


def _signature(part: object) -> object:
    """What a built-in stage consists of. A user's code may read anything, so it equals nothing else."""
    if part is None or isinstance(part, bool | int | float | str):
        return type(part), part
    if isinstance(part, tuple):
        return tuple(map(_signature, part))
    if isinstance(part, types.MethodType):
        return _signature(part.__func__), _signature(part.__self__)
    if isinstance(part, types.FunctionType) and part.__module__.startswith("isopt.") and not part.__closure__:
        return part
    if dataclasses.is_dataclass(part) and type(part).__module__.startswith("isopt."):
        return type(part), *(_signature(getattr(part, field.name)) for field in dataclasses.fields(part))
    return object()


@dataclasses.dataclass(frozen=True)
class Method:
    """A stage as a static argument of `jit`: built-in ones reuse a trace, and a user's is traced afresh."""

    stage: Stage = dataclasses.field(compare=False)
    signature: object

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, FitReport]:
        return run(self.stage, key, problem, state, budget)


def as_method(method: str | Stage, recipes: Mapping[str, Callable[[], Stage]]) -> Method:
    """The recipe of that name, or the user's own stage."""
    if isinstance(method, str):
        check_choice("method", method, recipes)
        method = recipes[method]()
    chain(method)  # which checks it
    return Method(method, _signature(method))


def refuse_method(method: str | Stage) -> None:
    """A given proposal is used as it is, so a method would be ignored in silence."""
    if not (isinstance(method, str) and method == "auto"):
        raise ValueError("Give either a proposal, which is used as it is, or a method to fit one, not both.")
