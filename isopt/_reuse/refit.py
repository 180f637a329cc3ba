"""The last resort: fit a density afresh, starting where the draws are."""

from typing import NamedTuple

import numpy as np
from jax import Array

from isopt._core.function import Function
from isopt._core.scalars import real
from isopt._reuse.evaluate import rounded
from isopt._reuse.sample import Sample
from isopt._sampling.weighted import Weighted, stage_values
from isopt.fitting._density.modes import min_budget
from isopt.fitting._density.recipes import FitOptions, FitRequest, fit_and_run
from isopt.fitting._target import Target
from isopt.proposals._base import Proposal

_TOLERANCE = 0.005  # of log Z, in nats
_BUDGET = 2_000_000  # evaluations: enough to train a flow, while a hopeless fit still ends soon


class Refit(NamedTuple):
    log_z: float
    stderr: float
    pareto_k: float
    ok: bool
    proposal: Proposal


def refit(key: Array, log_density: Function, sample: Sample) -> Refit:
    """log Z and a proposal, by the recipe of `isopt.estimate`."""
    target = Target(log_density, None)
    nothing, output = stage_values(lambda _: (), sample.layout, ())
    request = FitRequest(
        target,
        rounded(sample.mean),
        sample.layout,
        FitOptions(spread=float(np.sqrt(np.mean(sample.sd**2)))),
        integrand=Weighted(log_density, nothing),
        output=output,
        tol=real(_TOLERANCE),
        budget=max(_BUDGET, 4 * min_budget(target)),
    )
    result, _ = fit_and_run(key, request)
    log_z, stderr, pareto_k = np.array([result.log_z, result.log_z_stderr, result.pareto_k], float)
    return Refit(log_z, stderr, pareto_k, bool(result.ok), result.proposal)
