"""Fitting as a pipeline of stages, which you can rearrange, tune and extend.

A stage is a function `(key, problem, state, budget) → (state, info)`. `chain`, `when`, `until` and `best_of`
make stages of stages. Pass any stage as `method=` to `fit`, `estimate`, `integrate`, `probability` or
`evidence`, and read what it did in the result's `fit_report`.
"""

from isopt._core.report import FitReport, Info
from isopt.fitting._combinators import best_of, chain, outside_jit, until, when
from isopt.fitting._pilot import Pilot
from isopt.fitting._stage import Budget, Problem, Stage, State, is_done, is_unfinished

__all__ = [
    "Budget",
    "FitReport",
    "Info",
    "Pilot",
    "Problem",
    "Stage",
    "State",
    "best_of",
    "chain",
    "is_done",
    "is_unfinished",
    "outside_jit",
    "until",
    "when",
]
