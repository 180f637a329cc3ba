"""The recipes of `fit` and `estimate`, and how one is run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from isopt._core import scalars
from isopt._core.audit import Audit, bounds_audit, finalize
from isopt._core.checks import as_count, as_real, check_finite
from isopt._core.control import held_fixed
from isopt._core.keys import subkey
from isopt._core.layout import Layout
from isopt._core.pytrees import real_dtype
from isopt._core.report import FitReport
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar
from isopt._sampling import stream
from isopt._sampling.replay import Record
from isopt._sampling.weighted import Weighted
from isopt.fitting._combinators import Chain, chain, outside_jit, when
from isopt.fitting._density.annealed_result import Annealed
from isopt.fitting._density.annealed_run import AnnealedRun
from isopt.fitting._density.escalation import Escalation
from isopt.fitting._density.flow import FlowTraining
from isopt.fitting._density.hierarchy import HierarchicalTransport
from isopt.fitting._density.low_rank import LowRankFit, is_diagonal
from isopt.fitting._density.merge import MomentMatching
from isopt.fitting._density.modes import MAX_MODES, ModeSearch, found_no_slope, min_budget
from isopt.fitting._density.problem import DensityProblem
from isopt.fitting._density.refinement import Refinement
from isopt.fitting._method import Method, as_method
from isopt.fitting._stage import DEFAULT_BUDGET, Budget, Stage, State
from isopt.fitting._target import Target
from isopt.proposals._affine import Affine
from isopt.proposals._flow import Flow, safe_tails


def gaussian() -> Stage:
    """`method="gaussian"` of `fit` and `estimate`: a normal for each mode, and little to compile."""
    without_slope = outside_jit(when(found_no_slope, ModeSearch(use_differences=True)))
    return chain(ModeSearch(), without_slope, when(is_diagonal, LowRankFit()))


def density_recipe() -> Stage:
    """`method="auto"` of `fit` and `estimate`: normals, then flows on them for as long as that pays."""
    return chain(gaussian(), Refinement())


def flow() -> Stage:
    """`method="flow"` of `fit` and `estimate`: as "auto", but the flows are trained at least once."""
    return chain(gaussian(), Refinement(FlowTraining(min_rounds=1)))


def _transport() -> Stage:
    training = HierarchicalTransport()
    return when(training.pays, training)


def annealed() -> Stage:
    """`method="annealed"`: normals, a hierarchical transport where that pays, and then an annealed run."""
    return chain(gaussian(), MomentMatching(), _transport(), AnnealedRun())


RECIPES: dict[str, Callable[[], Stage]] = {
    "auto": density_recipe,
    "gaussian": gaussian,
    "flow": flow,
    "annealed": annealed,
}
# `fit` must return a proposal that serves alone, but `estimate` need not.
ESTIMATE_RECIPES = RECIPES | {"auto": lambda: chain(gaussian(), Escalation())}
# `posterior` adds an annealed run to those that lack one.
_POSTERIOR_RECIPES = RECIPES | {
    "auto": annealed,
    "gaussian": lambda: chain(gaussian(), AnnealedRun(refit=None)),
    "flow": lambda: chain(gaussian(), FlowTraining()),
}
_LOG_Z_SLACK = 5.0  # a twentieth of a nat changes no Bayes factor, and a hundredth costs more than all means


@dataclasses.dataclass(frozen=True)
class FitOptions:
    """A user's options of a fit, as given."""

    method: str | Stage = "auto"
    num_starts: int | None = None
    spread: Scalar = 1.0
    max_modes: int = MAX_MODES
    progress: bool = False


@dataclasses.dataclass(frozen=True)
class FitRequest:
    """A density to fit, and the run that is to follow. `DensityProblem` is its checked form."""

    target: Target
    start: Array
    layout: Layout
    options: FitOptions
    _: dataclasses.KW_ONLY
    integrand: Weighted
    output: Layout
    tol: Scalar
    budget: int  # for the fit and the run together
    max_draws: int = stream.MAX_DRAWS
    sobol: bool = True


def _last_of(stage: Stage) -> Stage:
    return _last_of(stage.stages[-1]) if isinstance(stage, Chain) and stage.stages else stage


@held_fixed("method", "total")
def _solve(
    key: Array, problem: DensityProblem, earlier: FitReport, *, method: Method, total: int
) -> tuple[Estimate, Any]:
    """The result, and the note of its run."""
    zeros = np.zeros(problem.dim, real_dtype())
    tails = scalars.real(safe_tails(problem.dim))
    centre = problem.start if problem.box is None else zeros
    state = State(Flow(None, Affine(centre, zeros, None), tails, None, problem.layout))  # type: ignore[arg-type]
    budget = Budget.of(total, share=0.5)
    state, report = method(subkey(key, 0), problem, state, budget.spend(earlier.evaluations))
    report = earlier + report
    if not isinstance(_last_of(method.stage), Refinement | AnnealedRun | Escalation):
        state, info = Refinement(training=None)(
            subkey(key, 1), problem, state, budget.spend(report.evaluations)
        )
        report += info
    run = state.notes["run"]
    audits = [*bounds_audit(problem.box), Audit("search", status=state.status), *run.audits]
    result = finalize(run.result, audits, run.record.allowed, report)
    return dataclasses.replace(result, proposal=run.record.source.proposal), run


def _as_problem(request: FitRequest) -> DensityProblem:
    target, options = request.target, request.options
    if request.budget < (least := min_budget(target)):
        raise ValueError(
            f"max_evaluations={request.budget:,} is too small to fit a proposal in {target.dim} dimensions. "
            f"Allow at least {least:,}, or pass a proposal."
        )
    spread = as_real("spread", options.spread)
    if spread.shape != ():
        raise ValueError(f"spread must be one number, but has shape {spread.shape}.")
    check_finite("spread", spread, positive=True)
    num_starts = None if options.num_starts is None else as_count("num_starts", options.num_starts, 1, 2**16)
    return DensityProblem(
        box=target.box,
        layout=request.layout,
        progress=options.progress,
        target=target,
        start=request.start,
        tol=scalars.real(request.tol),
        spread=spread,
        integrand=request.integrand,
        output=request.output,
        num_starts=num_starts,
        max_modes=as_count("max_modes", options.max_modes, 1, 1024),
        max_draws=request.max_draws,
        usual_draws=stream.draws_for(request.tol),
        sobol=request.sobol,
    )


def fit_and_run(
    key: Array, request: FitRequest, recipes: dict[str, Callable[[], Stage]] = RECIPES
) -> tuple[Estimate, Record]:
    """Fit with up to half of the budget, then run. The result holds the proposal, and has no derivatives."""
    method = as_method(request.options.method, recipes)
    result, run = _solve(key, _as_problem(request), FitReport(), method=method, total=request.budget)
    return result, run.record


def fit_and_anneal(key: Array, request: FitRequest, earlier: FitReport) -> tuple[Estimate, Annealed]:
    """`fit_and_run` for `posterior`, after the `earlier` steps. It ends in an annealed run."""
    stage = as_method(request.options.method, _POSTERIOR_RECIPES).stage
    stage = stage if isinstance(_last_of(stage), AnnealedRun) else chain(stage, AnnealedRun())
    problem = dataclasses.replace(_as_problem(request), log_z_slack=_LOG_Z_SLACK, marks_rows=True)
    return _solve(key, problem, earlier, method=as_method(stage, {}), total=request.budget)


def fit_target(
    key: Array,
    target: Target,
    start: Array,
    layout: Layout,
    *,
    tol: Scalar = 1e-3,
    budget: int = DEFAULT_BUDGET,
    options: FitOptions | None = None,
) -> Estimate:
    """`fit` for a staged density. It returns the last trial run, which holds the proposal."""
    request = FitRequest(
        target,
        start,
        layout,
        options or FitOptions(),
        integrand=Weighted(target.function.on(None), None, target.box),
        output=layout,
        tol=tol,
        budget=budget,
        max_draws=min(2**16, budget // 10),
    )
    return fit_and_run(key, request)[0]
