"""The steps of `probability` that no derivative goes through: the fits, the runs and the audits."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from isopt._core import scalars
from isopt._core.audit import Audit
from isopt._core.control import held_fixed, is_concrete
from isopt._core.keys import subkey
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree
from isopt._core.report import FitReport
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar
from isopt._core.status import Status
from isopt._sampling.event import NO_OUTPUT, Restricted
from isopt._sampling.judge import Goal
from isopt._sampling.quantiles import Quantiles
from isopt._sampling.replay import Record
from isopt._sampling.stream import run
from isopt._sampling.weighted import Weighted
from isopt._tasks.event_control import ControlVariate
from isopt.fitting._method import Method
from isopt.fitting._rare import audits
from isopt.fitting._rare.density import fit_density
from isopt.fitting._rare.findings import findings
from isopt.fitting._rare.problem import EventProblem
from isopt.fitting._stage import Budget, State
from isopt.fitting._target import Target
from isopt.proposals._base import Proposal
from isopt.proposals._charted import Charted
from isopt.proposals._patches import Patches, Table


@dataclasses.dataclass(frozen=True)
class Settings:
    """What is static in a call.

    Attributes:
        density_share: Of the budget, the most for the fit to a user's density.
        z_share: The most for the estimate of its Z.
        event_share: Of what they leave, the most for the fit to the event.
        negligible: A NaN score is no error at a weight this small, relative to the mean.
        margin: The run aims at this share of the tolerance, which leaves room for the audits.
        control: For a dear score.
    """

    layout: Layout
    is_standard: bool
    method: Method
    budget: int
    max_regions: int
    sobol: bool
    mesh: Mesh | None
    progress: bool
    density_share: float = 0.27
    z_share: float = 1 / 6
    event_share: float = 0.6
    negligible: float = 1e-4
    margin: float = 0.98
    control: ControlVariate = dataclasses.field(default_factory=ControlVariate)


class Run(NamedTuple):
    estimate: Estimate  # its `log_z` is the log of the mass that was sampled
    record: Record


class Outcome(NamedTuple):
    event: Run
    whole: Run | None  # for Z
    num_evaluations: Scalar
    log_bound: Scalar  # on the probability, should no draw hit the event
    audits: list[Audit]
    report: FitReport
    details: dict[str, PyTree]


def cover_of(given: Proposal | None) -> Proposal | None:
    """The proposal for Z that a given one brings along. On discrete points none can be fitted."""
    if isinstance(given, Charted) and given.bulk is not None:
        return dataclasses.replace(given, patches=given.bulk, bulk=None)
    return given if given is not None and set(given.layout.kinds) != {"real"} else None


def needs_density_fit(given: Proposal | None, log_z: Scalar | None) -> bool:
    """Whether a user's density must be fitted: for the search, or for Z."""
    return given is None or (log_z is None and cover_of(given) is None)


def everywhere(weighted: Weighted) -> Restricted:
    """The integrand of Z."""
    return Restricted(dataclasses.replace(weighted, f=None), scalars.real(-math.inf))


def _run(
    key: Array,
    proposal: Proposal,
    integrand: Restricted,
    tol: Scalar,
    spent: Scalar,
    share: float,
    settings: Settings,
) -> tuple[Run, Scalar]:
    """A run on at most this share of the budget, and its draws."""
    estimate, record = run(
        key,
        proposal,
        integrand,
        NO_OUTPUT,
        Goal(scalars.real(tol)),
        settings.budget,
        spent=spent,
        max_draws=int(share * settings.budget),
        max_chunk=max(settings.budget // 16, 1024),
        sobol=settings.sobol,
        mesh=settings.mesh,
        progress=settings.progress,
    )
    return Run(estimate, record), scalars.real(record.chunks) * record.source.plan.chunk


@held_fixed("settings")
def solve(
    key: Array,
    weighted: Weighted,
    quantiles: Quantiles | None,
    given: Proposal | None,
    start: Array,
    log_z: Scalar,
    rtol: Scalar,
    *,
    settings: Settings,
) -> Outcome:
    """Fit the density and estimate its Z where need be; then fit the event, and estimate its mass."""
    assert weighted.f is not None
    dim = settings.layout.size
    problem = EventProblem(
        box=None,
        layout=Layout.vector(dim),
        progress=settings.progress,
        density=None,
        score=weighted.f.on(settings.mesh),
        chart=None,
        log_z=scalars.real(0),
        is_normal=scalars.flag(True),
        bulk=Table.of(Patches.standard(dim, settings.max_regions)),
    )
    budget = Budget.of(settings.budget)
    report = FitReport()
    checks = []
    if weighted.box is not None and not is_concrete(weighted.box):
        checks.append(Audit("bounds", status=jnp.where(weighted.box.is_valid, 0, Status.BAD_BOUNDS.value)))

    bulk = None
    if not settings.is_standard and needs_density_fit(given, log_z):
        target = Target(weighted.log_density.on(settings.mesh), weighted.box)
        funds = budget.share(settings.density_share)
        problem, bulk, status, report = fit_density(subkey(key, 0), problem, target, start, funds)
        checks.append(Audit("density fit", status=status))
        budget = budget.spend(report.evaluations)

    whole = None
    if log_z is None:
        cover = cover_of(given) if bulk is None else Charted(bulk, None, problem.chart, settings.layout)
        assert cover is not None
        # Z gets a third of the tolerance; without one, a tenth of the error of plain Monte Carlo.
        tol = scalars.where(rtol > 0, rtol / 3, 0.1 / math.sqrt(settings.budget))
        whole, draws = _run(
            subkey(key, 1), cover, everywhere(weighted), tol, budget.spent, settings.z_share, settings
        )
        estimate: PyTree = scalars.read(whole.estimate)
        checks.append(Audit("normalising constant", status=estimate.status, evaluations=draws))
        budget = budget.spend(draws)
        log_z = estimate.log_z
        rtol = scalars.maximum(rtol**2 - estimate.log_z_stderr**2, rtol**2 / 4) ** 0.5

    proposal = given
    state = None
    log_level = scalars.real(0)  # the log probability above the last level
    negligible = -math.inf
    withheld = 0
    if proposal is None:
        problem = dataclasses.replace(problem, log_z=scalars.real(log_z))
        plain = State(Patches.standard(dim) if bulk is None else bulk)
        state, fitting = settings.method(subkey(key, 2), problem, plain, budget.share(settings.event_share))
        report += fitting
        budget = budget.spend(fitting.evaluations)
        proposal = Charted(state.proposal, bulk, problem.chart, settings.layout)
        if "survey" in state.notes:
            level, log_level, _ = scalars.read(state.notes["survey"].level)
            negligible = log_level + log_z + math.log(settings.negligible)
            # If the event was never seen, one more look is enough.
            withheld = (level < 0) * scalars.maximum(budget.total - 2 * budget.spent, 0)

    spent = 0 if given is not None and whole is None else budget.spend(withheld).spent
    share = 1 if bulk is None else 0.8  # so that one chunk fits in what is left
    integrand = Restricted(weighted, scalars.real(negligible))
    event, draws = _run(subkey(key, 3), proposal, integrand, settings.margin * rtol, spent, share, settings)

    # A cheap score is better evaluated than imitated, and a user's density would cost evaluations.
    control = settings.control
    worth = draws
    suits_surrogate = settings.is_standard and not problem.is_cheap and dim <= control.max_dim
    if suits_surrogate and state is not None and "survey" in state.notes:
        estimate, info = control(*event, state.notes["survey"], rtol)
        event = event._replace(estimate=estimate)
        report += info
        worth = draws * info.findings["gain"]  # the surrogate's draws also reach what the search saw

    details = {}
    if state is not None:
        estimate = scalars.read(event.estimate)
        checks.append(Audit("event fit", status=state.status))
        checks += audits.unreached_event(state, estimate.status)
        checks += audits.regions_left_out(state, estimate.log_z - log_z, worth)
        details = findings(problem, state, quantiles, settings.layout)
    if isinstance(proposal, Charted) and proposal.chart is not None:
        checks += audits.rounding(subkey(key, 4), proposal.patches, proposal.chart)
    else:
        checks += audits.rounding(subkey(key, 4), proposal, quantiles)
    return Outcome(event, whole, budget.spend(draws).spent, log_level, checks, report, details)
