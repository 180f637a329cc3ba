"""Estimates from realisations of a noisy density."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from isopt._core import scalars
from isopt._core.audit import Audit, bounds_audit, finalize
from isopt._core.box import Box
from isopt._core.checks import as_count, as_key, as_tolerance
from isopt._core.control import compiled, held_fixed, is_concrete
from isopt._core.devices import as_mesh
from isopt._core.entry import public
from isopt._core.keys import subkey
from isopt._core.progress import report
from isopt._core.pytrees import PyTree
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar
from isopt._core.status import Status, warn_unless_ok
from isopt._sampling.draws import WeightedDraws
from isopt._sampling.replay import with_derivatives
from isopt._sampling.standard import Guarded, allowed_errors, as_log_z, expectation, rounding_of
from isopt._sampling.stream import as_budget, run
from isopt._sampling.weighted import Weighted, stage_values
from isopt._weights.estimators import weight_status
from isopt.fitting import FitReport, Stage
from isopt.fitting._method import refuse_method
from isopt.fitting._stage import DEFAULT_BUDGET, as_start
from isopt.fitting._target import Target
from isopt.noisy._learn import Fitted, fit_noisy, stage_noisy
from isopt.proposals._base import Proposal
from isopt.proposals._foreign import as_given, as_proposal


@held_fixed()
def _audited(result: Estimate, fitted: Fitted, box: Box | None, log_z: Array | None, tol: Scalar) -> Estimate:
    # The run has more draws than the fit had, so it is the better judge of a lack of hits or of NaN.
    status = scalars.read(fitted.status)
    is_for_the_run = (status == Status.ZERO_WEIGHTS.value) | (status == Status.NOT_FINITE.value)
    audits = [*bounds_audit(box), Audit("fit", status=scalars.where(is_for_the_run, 0, status))]
    if log_z is not None:
        audits.append(rounding_of(log_z, result))
    return finalize(result, audits, allowed_errors(result, tol), fitted.report)


@public
def estimate(
    key: Array,
    log_density: Callable[..., Any],
    f: Callable[..., Any] | None = None,
    *,
    init: PyTree = None,
    log_z: ArrayLike | None = None,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    proposal: Any = None,
    method: str | Stage = "auto",
    tol: float = 1e-2,
    max_evaluations: int = DEFAULT_BUDGET,
    sobol: bool = True,
    spread: float = 1.0,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate E[f] and log Z under the mean m of a noisy density, from one realisation m̃ at each draw.

    With w = m̃/q, Ẑ = mean(w) is unbiased for ∫m. E[f] is Σwf / Σw, or mean(wf) / Z if Z is known.
    The error bar includes the noise. Derivatives hold the noise and the proposal fixed, so an
    accept-or-reject step that moves with a parameter contributes nothing.

    Args:
        key: A JAX random key.
        log_density: The log of one realisation, as `log_density(key, x, *args)`; −inf for zero.
        f: `f(x, *args)`, an array or a pytree. The identity by default.
        init: The structure of a point, and a first guess, for `fit`.
        log_z: The log of ∫m, if known, for the standard, unbiased estimate.
        args: Further arguments of both functions.
        lower: Lower bounds, broadcastable to the point.
        upper: Upper bounds.
        proposal: Use this one, and fit nothing.
        method: See `fit`. The result's `fit_report` shows what it did.
        tol: As in `isopt.mis.estimate`. Noise keeps the cost above 1 / tol², hence the looser default.
        max_evaluations: The most realisations. Fitting takes at most half.
        sobol: False for independent draws. The noise is independent either way.
        spread: See `fit`.
        mesh: A `jax.sharding.Mesh` whose devices share the draws after fitting.
        progress: Whether to show a progress line.

    Examples:
        >>> import jax, isopt
        >>> def log_density(key, x):  # lognormal noise of mean 1 on N(3, 1)
        ...     return -0.5 * (x - 3) ** 2 + jax.random.normal(key) - 0.5
        >>> proposal = isopt.proposals.student_t(4, 2.0)
        >>> round(float(isopt.noisy.estimate(jax.random.key(0), log_density, proposal=proposal).value), 1)
        3.0

    References:
        Llorente, Martino, Read and Delgado-Gómez (2022), Optimality in noisy importance sampling.
    """
    key = as_key(key)
    tol = as_tolerance("tol", tol)
    budget = as_budget(max_evaluations)
    log_z = as_log_z(log_z)
    devices = as_mesh(mesh)
    if proposal is None and init is None:
        raise ValueError("Give init, from which a proposal is learned, or else a proposal.")
    layout, start = as_start(init) if proposal is None else (as_proposal(proposal).layout, None)
    box = Box.of(layout, lower, upper)
    density = stage_noisy(log_density, layout, args)
    values, output = stage_values(f, layout, args)
    if start is None:
        refuse_method(method)
        fitted = Fitted(as_proposal(proposal), scalars.integer(0), FitReport())
    else:
        report(progress, "fitting", 0.0)
        fitted = fit_noisy(
            subkey(key, 0),
            Target(density, box),
            start,
            layout,
            method=method,
            spread=spread,
            budget=budget,
            parts=2,
            progress=progress,
        )
        proposal = as_given(fitted.proposal)
    integrand, goal = expectation(Weighted(Guarded.of(density), values, box), log_z, tol)
    spent = 0 if start is None else fitted.report.evaluations
    result, record = run(
        key if start is None else subkey(key, 1),
        fitted.proposal,
        integrand,
        output,
        goal,
        budget,
        spent=spent,
        sobol=sobol,
        mesh=devices,
        progress=progress,
    )
    report(progress, "done", result.num_evaluations)
    result = with_derivatives(_audited(result, fitted, box, log_z, tol), record, integrand, output)
    return dataclasses.replace(result, proposal=proposal)._warn()


@compiled("count", is_brief=lambda *inputs: inputs[-1] < 2**17)
def _sample(key: Array, weighted: Weighted, proposal: Proposal, count: int) -> tuple[WeightedDraws, Array]:
    draw_key, noise_key = jax.random.split(key)
    log_weights, x = weighted(*proposal._draw(draw_key, count), noise_key)
    return WeightedDraws(proposal.layout.unravel(x), log_weights), weight_status(log_weights)


@public
def sample(
    key: Array,
    log_density: Callable[..., Any],
    proposal: Any,
    num_samples: int,
    *,
    args: tuple[Any, ...] = (),
) -> WeightedDraws:
    """Independent draws, each weighted by one realisation: w = m̃/q. Otherwise as `isopt.sample`.

    Examples:
        >>> import jax, numpy as np, isopt
        >>> model = isopt.noisy.bernoulli(lambda x: -0.5 * (x - 1) ** 2, log_max=0.0)
        >>> draws = isopt.noisy.sample(jax.random.key(0), model, isopt.proposals.normal(0.0, 2.0), 100_000)
        >>> round(float(np.average(np.asarray(draws.points), weights=np.exp(draws.log_weights))), 1)
        1.0

    References:
        Fearnhead, Papaspiliopoulos, Roberts and Stuart (2010), Random-weight particle filtering of
        continuous time processes.
    """
    given = as_proposal(proposal)
    count = as_count("num_samples", num_samples, maximum=2**31 - 1)
    weighted = Weighted(Guarded.of(stage_noisy(log_density, given.layout, args)), None)
    draws, status = _sample(
        as_key(key), weighted, given if is_concrete(given) else jax.lax.stop_gradient(given), count
    )
    warn_unless_ok(status)
    return draws
