"""Fit the proposals of a target-aware estimate.

Each follows ‖(π̄ₘ · factorsₘ)ₘ‖ for its own part of the integrals. The parts differ only in numbers,
so all fits share one compilation.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from isopt._core import scalars
from isopt._core.control import always, compiled, is_eager
from isopt._core.function import stage_scalar
from isopt._core.layout import Layout
from isopt._core.powers import power_of_two_within
from isopt._core.pytrees import PyTree, real_dtype, take
from isopt._core.report import FitReport, Info
from isopt._core.result import Estimate
from isopt._core.status import Status, combine
from isopt._sampling.parts import Part, Units, pilot
from isopt._sampling.weighted import Weighted
from isopt.fitting._density.modes import min_budget
from isopt.fitting._density.recipes import FitOptions, fit_target
from isopt.fitting._target import Target
from isopt.optimal._optimum import Pieces, log_hypot
from isopt.proposals._base import Proposal
from isopt.proposals._defensive import defend
from isopt.proposals._mixture import mixture

_DEFENCE = 0.03  # the share of a part's draws that come from the fit to π
_Z_WEIGHT = 0.5  # of the error of log Z, where one proposal serves it and E[f]

_defend = compiled(is_trivial=always)(defend)


class Problem(NamedTuple):
    """A user's problem. `log_densities` and `values` return flat vectors, and `weighted` stages them."""

    log_densities: Callable[..., Array]
    values: Callable[..., Array]
    args: tuple[Any, ...]
    layout: Layout
    weighted: Weighted
    num_targets: int
    num_outputs: int


def parts_for(num_proposals: int, is_z_known: bool) -> list[Part]:
    """What each proposal serves."""
    signed = [Part(1.0, 0.0, 0.0), Part(0.0, 1.0, 0.0)] if num_proposals == 3 else [Part(1.0, 1.0, 0.0)]
    if is_z_known:
        return signed
    return [*signed, Part(0.0, 0.0, 1.0)] if num_proposals > 1 else [Part(1.0, 1.0, 1.0)]


def pilot_size(budget: int) -> int:
    return min(power_of_two_within(max(budget // 64, 16)), 8192)


def _optimum(log_densities: Any, values: Any, units: Units, part: Part, x: PyTree, *args: Any) -> Array:
    logs = log_densities(x, *args) - units.log_z
    factors = part.factors(values(x, *args)[:, None], units)[..., 0]
    return log_hypot(Pieces(logs, logs, factors).log_sizes)


class Fitted(NamedTuple):
    proposals: list[Proposal]  # one for each of `parts_for`
    status: Any
    spent: Any
    report: FitReport | None = None


def fit_proposals(
    key: Array,
    problem: Problem,
    start: Any,
    num_proposals: int,
    log_z: Array | None,
    options: FitOptions,
    *,
    tol: Any,
    budget: int,
    mesh: Mesh | None,
) -> Fitted:
    """Fit with up to 0.4 of the budget. `num_proposals=0` follows the targets, and ignores f."""
    shape, dtype = (problem.num_targets, problem.num_outputs), real_dtype()
    offsets = np.zeros(shape[0], dtype) if log_z is None else log_z
    units, whole = Units(offsets, np.zeros(shape, dtype), np.ones(shape, dtype)), Part(0.0, 0.0, 1.0)
    signed = parts_for(num_proposals, True) if num_proposals else []
    refits = 2 if problem.num_targets > 1 and log_z is None else 0
    is_joint = num_proposals == 1 and log_z is None
    portions = 3 * (1 + refits + len(signed) + is_joint)
    keys, trials, pilots = iter(jax.random.split(key, 12)), [], []

    def target(units: Units, part: Part) -> Target:
        knobs = jax.tree.map(
            lambda knob: np.asarray(knob, dtype) if isinstance(knob, float) else knob, (units, part)
        )
        optimum = Partial(_optimum, problem.log_densities, problem.values, *knobs)
        return Target(stage_scalar(optimum, problem.layout, problem.args).on(mesh), problem.weighted.box)

    if budget < (least := portions * min_budget(target(units, whole))):
        raise ValueError(
            f"max_evaluations={budget:,} is too small to fit these proposals. Allow at least {least:,}, "
            "or pass them as proposal."
        )

    def fit_one(key: Array, aim: Target) -> Estimate:
        return fit_target(
            key, aim, start, problem.layout, tol=tol, budget=budget // portions, options=options
        )

    def fit_all(units: Units, parts: Sequence[Part]) -> list[Estimate]:
        if is_eager() or len(parts) <= 1:
            found = [fit_one(next(keys), target(units, part)) for part in parts]
        else:
            inputs = jnp.stack([next(keys) for _ in parts]), jnp.asarray(parts, dtype)
            stacked = jax.lax.map(lambda item: fit_one(item[0], target(units, Part(*item[1]))), inputs)
            found = [take(stacked, i) for i in range(len(parts))]
        trials.extend(found)
        return found

    def measure(proposal: Proposal) -> Units:
        pilots.append(pilot_size(budget))
        return pilot(next(keys), proposal, problem.weighted, problem.num_outputs, pilots[-1]).units

    first, *aimed = fit_all(units, [whole] if refits else [whole, *signed])
    bulk, rounds = first.proposal, [first.proposal]
    # Targets count alike only once each is divided by its Z. One that was missed comes out heaviest.
    for shares in ([0.3, 0.7], [0.1, 0.2, 0.7])[:refits]:
        units = units._replace(log_z=measure(bulk).log_z)
        rounds.append(fit_all(units, [whole])[0].proposal)
        bulk = mixture(rounds, shares)
    aimed = fit_all(units, signed) if refits else aimed

    def defended(trial: Estimate, fallback: Proposal, defence: float) -> Proposal:
        """A part that was found nowhere, as f⁻ of a positive f, is left to the fallback."""
        is_missing = scalars.read(trial.status) == Status.ZERO_WEIGHTS.value
        return _defend(trial.proposal, fallback, scalars.real(scalars.where(is_missing, 1, defence)))

    proposals = [defended(trial, bulk, _DEFENCE) for trial in aimed] or [bulk]
    if is_joint:
        both = defended(aimed[0], bulk, 0.5)
        proposals = [defended(fit_all(measure(both), [Part(1.0, 1.0, _Z_WEIGHT)])[0], both, 0.1)]
    elif num_proposals and log_z is None:
        proposals.append(bulk)
    # The streams judge the weights themselves. Only the search can tell these.
    statuses = [jnp.where(trial.status == Status.IMPROPER, trial.status, 0) for trial in trials]
    status = combine(*statuses, jnp.where(first.status == Status.MANY_MODES, first.status, 0))
    report = sum((trial.fit_report or FitReport() for trial in trials), FitReport())
    report = FitReport(report.stages) + Info("pilot", sum(pilots), runs=len(pilots))
    return Fitted(proposals, status, report.evaluations, report)
