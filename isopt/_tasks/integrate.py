"""Integrals over a box in one call."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from isopt._core import scalars
from isopt._core.audit import Audit, Errors, finalize
from isopt._core.checks import as_key, as_tolerance
from isopt._core.control import held_fixed, is_concrete
from isopt._core.devices import as_mesh
from isopt._core.entry import public
from isopt._core.function import stage
from isopt._core.host import on_host, xp
from isopt._core.keys import subkey
from isopt._core.progress import report
from isopt._core.pytrees import PyTree
from isopt._core.report import FitReport
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar
from isopt._core.status import Status, is_tail_status
from isopt._sampling.judge import Goal
from isopt._sampling.replay import Record, with_derivatives
from isopt._sampling.stream import as_budget, run
from isopt._tasks.integral.audit import Auditor, Inspection
from isopt._tasks.integral.ratios import Ratios
from isopt.fitting._integral.problem import Integral
from isopt.fitting._integral.recipes import RECIPES, USUAL_COSTS
from isopt.fitting._integral.region import Region
from isopt.fitting._method import Method, as_method
from isopt.fitting._stage import Budget, Stage, State
from isopt.proposals._base import Proposal
from isopt.proposals._blend import Blend
from isopt.proposals._foreign import as_proposal
from isopt.proposals._spline import Flat
from isopt.proposals._uniform import layout_of_limits

DEFAULT_BUDGET = 20_000_000
_AUDITOR = Auditor()


@dataclasses.dataclass(frozen=True)
class _Allotment:
    """How the budget and the tolerance are divided among the fit, the audits and the final run.

    Attributes:
        min_audited: If the probes would leave fewer evaluations, the final run needs them all. Nothing is
            then audited, and no built-in method runs.
        fit_share: The most of the budget that any method may spend, so that a final run is always left.
        min_filled: The fewest draws for which a run is planned before the fit's cost is known. A shorter
            plan is one chunk, which could not yield to a fit that cost more than usual.
        scatter_share: Of the tolerance, for the final run's own error. That leaves room for a bias of
            √(1 − 0.9²) ≈ 0.4 times the tolerance.
    """

    min_audited: int = 1024
    fit_share: float = 2 / 3
    min_filled: int = 8192
    scatter_share: float = 0.9


_ALLOTMENT = _Allotment()


def _is_flat(proposal: Proposal) -> Scalar:
    return xp.take(proposal.logits, 0) == 0 if isinstance(proposal, Blend) else isinstance(proposal, Flat)


class _Fit(NamedTuple):
    """A proposal over the user's points, and all that is known before the final run."""

    proposal: Proposal
    is_flat: Scalar
    report: FitReport
    audits: list[Audit]
    found: Inspection
    usual_cost: int | None  # the evaluations so far, as far as shapes tell

    @property
    def spent(self) -> Scalar:
        audited = sum(audit.evaluations for audit in self.audits) + self.found.probed.evaluations
        return self.report.evaluations + audited


def _fit(key: Array, problem: Integral, given: Proposal | None, method: Method, budget: int) -> _Fit:
    for_probes = _AUDITOR.prober.max_evaluations(problem.dim)
    free = budget - 2 * for_probes
    is_audited = free >= _ALLOTMENT.min_audited
    recipe = next((name for name in RECIPES if method == as_method(name, RECIPES)), None)
    state = State(problem.flat)
    fit_report = FitReport()
    if given is None and (is_audited or recipe is None):
        funds = Budget.of(free if is_audited else budget, _ALLOTMENT.fit_share)
        state, fit_report = method(subkey(key, 0), problem, state, funds)
    proposal = problem._to_user(state.proposal) if given is None else given
    is_flat = given is None and _is_flat(state.proposal)
    audits = [Audit("fit", status=state.status, runs=state.status != 0)]

    if not is_audited:
        usual_cost = None if fit_report.stages else 0
        return _Fit(proposal, is_flat, fit_report, audits, Inspection.of_nothing(problem), usual_cost)
    if given is None and recipe is not None:  # which ends with a trial of its proposal
        survey = state.notes["survey"]
        batch = state.notes["best"].batch
        usual_cost = int(USUAL_COSTS[recipe] * survey.size) + for_probes
    else:
        survey, batch, coverage = _AUDITOR.pilot(subkey(key, 1), problem, proposal, free)
        audits.append(coverage)
        usual_cost = None if given is None else 2 * survey.size + for_probes
    return _Fit(proposal, is_flat, fit_report, audits, _AUDITOR.inspect(problem, survey, batch), usual_cost)


@on_host
def _conclude(
    problem: Integral, result: Estimate, found: Inspection, earlier: list[Audit], fit_report: FitReport
) -> Estimate:
    """Apply the audits. The errors are then the user's, but `value` is still the integral over the box."""
    region = problem.region
    is_empty = xp.any(region.lower == region.upper)
    # An empty range gives zero, even where f is infinite.
    value = jax.tree.map(lambda v: xp.where(is_empty & ~xp.isfinite(v), 0, v), result.value)
    stderr = jax.tree.map(lambda e: xp.where(is_empty, 0, abs(region.factor) * e), result.stderr)
    result = dataclasses.replace(result, value=_scaled(region, value), stderr=stderr)
    audits = [*earlier, *_AUDITOR.audits(problem, found, result)]
    audits = [dataclasses.replace(audit, status=~is_empty * audit.status) for audit in audits]
    has_nan = xp.any(xp.isnan(region.lower) | xp.isnan(region.upper))
    audits.insert(0, Audit("limits", status=has_nan * Status.BAD_BOUNDS.value, runs=has_nan))

    allowed = jax.tree.map(lambda v: xp.maximum(problem.rtol * abs(v), problem.atol), result.value)
    is_met = jax.tree.leaves(jax.tree.map(lambda e, most: xp.all(e <= most), stderr, allowed))
    converged = xp.all(xp.stack(is_met)) & ((problem.rtol > 0) | (problem.atol > 0))
    status = xp.where(is_empty | is_tail_status(result.status), 0, result.status)
    result = dataclasses.replace(result, value=value, status=status, converged=converged)
    return finalize(result, audits, Errors(allowed), fit_report)


def _scaled(region: Region, value: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: xp.multiply(region.factor, leaf), value)


@held_fixed("method", "budget", "mesh")
def _integrate(
    key: Array, problem: Integral, given: Proposal | None, *, method: Method, budget: int, mesh: Mesh | None
) -> tuple[Estimate, Record, Array]:
    """The result, with the value of the integral over the box; and what its derivatives need."""
    f = problem.f
    fit = _fit(subkey(key, 0), dataclasses.replace(problem, f=f.on(mesh)), given, method, budget)
    # An adapted proposal makes steep flanks of its own, where its tails begin.
    steps = fit.found.steps * (f.may_jump | scalars.logical_not(fit.is_flat))
    share = _ALLOTMENT.scatter_share
    goal = Goal(rtol=share * problem.rtol, atol=share * problem.atol, may_jump=f.may_jump, steps=steps)
    # A ragged end spoils the balance of Sobol points, so a run of known length takes whole nets.
    planned = 0 if fit.usual_cost is None else budget - fit.usual_cost
    fills = problem.spends_all and (planned >= _ALLOTMENT.min_filled or planned == budget)
    result, record = run(
        subkey(key, 1),
        fit.proposal,
        Ratios(f, problem.region, fit.found.reach),
        f.output,
        goal,
        budget,
        spent=fit.spent,
        max_draws=planned if fills else budget,
        fill=fills,
        paired=True,
        may_hasten=fit.is_flat is True,  # a spline's table look-ups would run several times slower
        mesh=mesh,
        progress=problem.progress,
    )
    result = _conclude(problem, result, fit.found, fit.audits, fit.report)
    return dataclasses.replace(result, proposal=fit.proposal), record, fit.found.reach


@public
def integrate(
    key: Array,
    f: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    *,
    args: tuple[Any, ...] = (),
    proposal: Any = None,
    method: str | Stage = "auto",
    rtol: float = 1e-4,
    atol: float = 0.0,
    max_evaluations: int = DEFAULT_BUDGET,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate the integral of f over a box, from its values alone.

    It tries plain Sobol points first. Where adapting pays, it fits a smooth separable map, and then a
    mixture with a normal on each peak. It freezes the best proposal q, and averages f/q over fresh
    draws until each standard error is at most max(rtol · |value|, atol). The error comes from the
    scatter of independent scramblings of Sobol points, and includes rounding.

    `value` is differentiable in `args`, closed-over values and the limits, with q held fixed. A
    jump in `f` that moves with a parameter contributes nothing: write it as a limit instead.

    Args:
        key: A JAX random key.
        f: `f(x, *args)` at one point: an array or a pytree, real or complex.
        lower: The lower limits. The limit with more entries gives the structure of a point.
        upper: The upper limits. Infinities are allowed; each reversed pair flips the sign.
        args: Further arguments of `f`. New values of the same shapes compile nothing.
        proposal: Use this one, such as an earlier result's, and fit nothing.
        method: "auto"; "plain", which adapts nothing; "vegas", which fits no mixture and so compiles
            sooner; or a stage from `isopt.fitting`, or of your own. See `fit_report` for what it did.
        rtol: The wanted standard error of each output, relative to its value.
        atol: The wanted absolute error, for integrals near zero. With both 0, the budget is spent.
        max_evaluations: The most points at which `f` is evaluated, fitting included.
        mesh: A `jax.sharding.Mesh` whose devices share the evaluations.
        progress: Whether to show a progress line.

    Examples:
        >>> import jax, jax.numpy as jnp, isopt
        >>> result = isopt.integrate(jax.random.key(0), lambda x: jnp.exp(-x) / jnp.sqrt(x), 0.0, jnp.inf)
        >>> round(float(result.value) ** 2, 2), bool(result.ok)  # Γ(½)² = π
        (3.14, True)

    References:
        Lepage (2021), Adaptive multidimensional integration: VEGAS enhanced.
        Owen (2013), Monte Carlo theory, methods and examples, chapters 9 and 17.
    """
    key = as_key(key)
    budget = as_budget(max_evaluations)
    tolerances = scalars.read((as_tolerance("rtol", rtol), as_tolerance("atol", atol)))
    given = None if proposal is None else as_proposal(proposal)
    layout = layout_of_limits(lower, upper) if given is None else given.layout
    region = Region.of(layout, lower, upper)
    function = stage(f, layout, args, "f")
    if function.output.size == 0:
        raise ValueError(f"f must return at least one number, but returned {function.output}.")
    spends_all = is_concrete(tolerances) and not np.any(tolerances)
    flat = Flat.over(region.box, layout)
    problem = Integral(region.box, layout, progress, function, region, flat, *tolerances, spends_all)
    result, record, reach = _integrate(
        key, problem, given, method=as_method(method, RECIPES), budget=budget, mesh=as_mesh(mesh)
    )
    result = with_derivatives(result, record, Ratios(function, region, reach), function.output)
    result = dataclasses.replace(result, value=jax.device_put(_scaled(region, result.value)))
    report(progress, "done", result.num_evaluations)
    return (result if proposal is None else dataclasses.replace(result, proposal=proposal))._warn()
