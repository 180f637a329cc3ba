"""Expectations and log Z in one call."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh

from isopt._core.audit import Errors, bounds_audit, finalize
from isopt._core.box import Box
from isopt._core.checks import as_count, as_key, as_tolerance
from isopt._core.devices import as_mesh
from isopt._core.entry import public
from isopt._core.function import stage_scalar
from isopt._core.progress import report
from isopt._core.pytrees import PyTree
from isopt._core.result import Estimate
from isopt._core.status import Status
from isopt._sampling.judge import Goal
from isopt._sampling.replay import with_derivatives
from isopt._sampling.standard import as_log_z
from isopt._sampling.stream import as_budget, run
from isopt._sampling.weighted import Weighted, stage_values
from isopt._tasks import aware
from isopt._tasks.aware_fit import Fitted, fit_proposals, parts_for
from isopt.fitting._density.modes import MAX_MODES
from isopt.fitting._density.recipes import ESTIMATE_RECIPES, FitOptions, FitRequest, fit_and_run
from isopt.fitting._method import refuse_method
from isopt.fitting._stage import DEFAULT_BUDGET, Stage, as_start
from isopt.fitting._target import Target


@public
def estimate(
    key: Array,
    log_density: Callable[..., Any] | Sequence[Callable[..., Any]],
    f: Callable[..., Any] | Sequence[Callable[..., Any]] | None = None,
    *,
    init: PyTree = None,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    proposal: Any = None,
    tol: float = 1e-3,
    max_evaluations: int = DEFAULT_BUDGET,
    target_aware: bool | int = False,
    log_z: Any = None,
    several_targets: bool = False,
    sobol: bool = True,
    num_starts: int | None = None,
    spread: float = 1.0,
    max_modes: int = MAX_MODES,
    method: str | Stage = "auto",
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate E[f] under an unnormalised density π, and log Z = log ∫π.

    It fits a proposal q as `isopt.fit` does, freezes it, and streams fresh draws until the
    tolerance is met. With w = π/q, the estimates are Σwf / Σw and log mean(w). Their errors come
    from the scatter of 16 independent scramblings of Sobol points.

    `value` and `log_z` are differentiable in `args`, closed-over values and bounds, with q held
    fixed. A jump in `log_density` or `f` that moves with a parameter contributes nothing: write it
    as `lower` or `upper`, or use `isopt.probability`.

    Args:
        key: A JAX random key.
        log_density: The target at one point, as `log_density(x, *args)`.
        f: `f(x, *args)`, an array or a pytree. The identity by default.
        init: The structure of a point, and a first guess. Zeros will do.
        args: Further arguments of both functions. New values of the same shapes compile nothing.
        lower: Lower bounds, broadcastable to the point. Infinities are allowed.
        upper: Upper bounds.
        proposal: Use this one, and fit nothing. `init` is then not needed.
        tol: The wanted standard error: of each output, as a share of its standard deviation
            under the target; and of log Z, in nats. 0 spends the budget.
        max_evaluations: The most points at which `log_density` is evaluated, fitting included.
        target_aware: Adapt to f as well, with 1 proposal, ∝ π‖f − E[f]‖; with 2, ∝ π‖f‖ and π, for the
            numerator and for Z; or with 3 or True, ∝ πf⁺, πf⁻ and π. `tol` is then a share of
            E|f − E[f]|. With 2 or 3, `proposal` is a tuple in that order, in the result too.
        log_z: The log of ∫π, if known. The estimate is then mean(wf) / Z, and no proposal serves Z.
        several_targets: Whether `log_density` returns a vector, with an entry for each target. A list
            of functions says the same. All share the draws, and lie on axis 0 of `value` and `log_z`.
            `f` may then be a list too.
        sobol: False for independent draws.
        num_starts: See `isopt.fit`.
        spread: See `isopt.fit`.
        max_modes: See `isopt.fit`.
        method: "auto", "gaussian", "flow" or a stage, as in `isopt.fit`. Or "annealed", which moves the draws
            toward π as `isopt.posterior` does. Outside `jit`, "auto" turns to it if the proposal is too poor.
        mesh: A `jax.sharding.Mesh` whose devices share the draws.
        progress: Whether to show a progress line.

    Examples:
        >>> import jax, jax.numpy as jnp, isopt
        >>> log_density = lambda x: jnp.log(x) + 4 * jnp.log1p(-x)  # Beta(2, 5), with Z = 1/30
        >>> result = isopt.estimate(jax.random.key(0), log_density, init=0.0, lower=0.0, upper=1.0)
        >>> round(float(result.value), 2), round(float(jnp.exp(-result.log_z))), bool(result.ok)
        (0.29, 30, True)

    References:
        Owen (2013), Monte Carlo theory, methods and examples, chapters 9 and 17.
        Rainforth, Goliński, Wood and Zaidi (2020), Target-aware Bayesian inference.
    """
    key = as_key(key)
    tol = as_tolerance("tol", tol)
    budget = as_budget(max_evaluations)
    mesh = as_mesh(mesh)
    options = FitOptions(method, num_starts, spread, max_modes, progress)
    is_flag = isinstance(target_aware, bool)
    num_proposals = 3 * target_aware if is_flag else as_count("target_aware", target_aware, 0, 3)
    is_batch = several_targets or aware.is_list(log_density)
    given = start = None
    if proposal is not None:
        refuse_method(method)
        given = aware.as_proposals(proposal, len(parts_for(num_proposals, log_z is not None)))
        layout = given[0].layout
    elif init is not None:
        layout, start = as_start(init)
    elif hasattr(log_density, "constrain"):
        raise ValueError(
            "A model m goes whole to isopt.posterior(key, m). Here give its parts: "
            "isopt.estimate(key, m.log_density, m.constrain, init=m.init)."
        )
    else:
        raise ValueError("Give init, the structure of a point (zeros will do), or else a proposal.")
    box = Box.of(layout, lower, upper)

    if num_proposals or is_batch or log_z is not None:
        as_budget(budget, aware.MIN_BUDGET)
        problem, output = aware.as_problem(log_density, f, layout, args, box, several_targets)
        log_z = as_log_z(log_z, problem.num_targets)
        fit_key, key = jax.random.split(key)
        if given is None:
            fitted = fit_proposals(
                fit_key, problem, start, num_proposals, log_z, options, tol=tol, budget=budget, mesh=mesh
            )
        else:
            fitted = Fitted(given, Status.OK, 0)
        result = aware.stream_parts(
            key,
            problem,
            output,
            fitted,
            num_proposals,
            log_z,
            is_batch=is_batch,
            sobol=sobol,
            tol=tol,
            budget=budget,
            mesh=mesh,
            progress=progress,
        )
        result = finalize(result, bounds_audit(box), Errors(), fitted.report)
    else:
        values, output = stage_values(f, layout, args)  # type: ignore[arg-type]
        integrand = Weighted(stage_scalar(log_density, layout, args), values, box)  # type: ignore[arg-type]
        if given is None:
            assert start is not None
            target = Target(integrand.log_density.on(mesh), box)
            request = FitRequest(
                target,
                start,
                layout,
                options,
                integrand=integrand,
                output=output,
                tol=tol,
                budget=budget,
                sobol=sobol,
            )
            result, record = fit_and_run(key, request, ESTIMATE_RECIPES)
        else:
            result, record = run(
                key, given[0], integrand, output, Goal(tol), budget, sobol=sobol, mesh=mesh, progress=progress
            )
            result = finalize(result, bounds_audit(box), record.allowed)
        result = with_derivatives(result, record, integrand, output)
    if proposal is not None:
        result = dataclasses.replace(result, proposal=proposal)
    report(progress, "done", result.num_evaluations)
    return result._warn()
