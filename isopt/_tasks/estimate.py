"""Expectations and log Z in one call."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from isopt._adaptation.effort import Search
from isopt._adaptation.fit import DEFAULT_BUDGET, MAX_MODES, as_start
from isopt._adaptation.refine import as_search, refine
from isopt._adaptation.target import Target
from isopt._core.box import Box
from isopt._core.checks import as_key, as_tolerance
from isopt._core.control import is_concrete, staged
from isopt._core.devices import as_mesh
from isopt._core.function import stage_scalar
from isopt._core.layout import Layout
from isopt._core.progress import report
from isopt._core.pytrees import PyTree
from isopt._core.result import Estimate
from isopt._core.status import Status
from isopt._sampling.replay import with_derivatives
from isopt._sampling.stream import Goal, as_budget, run, stream
from isopt._sampling.weighted import Weighted, stage_values
from isopt.proposals._base import Proposal
from isopt.proposals._foreign import as_proposal


@staged("layout", "output", "num_starts", "max_modes", "budget", "sobol", "mesh", "progress")
def _fit_and_stream(
    key: Array,
    integrand: Weighted,
    start: Array,
    spread: Any,
    tol: Any,
    *,
    layout: Layout,
    output: Layout,
    num_starts: int,
    max_modes: int,
    budget: int,
    sobol: bool,
    mesh: Mesh | None,
    progress: bool,
) -> Estimate:
    def attempt(key: Array, proposal: Proposal, give_up: Any, spent: Any) -> Any:
        goal = Goal(tol, give_up=give_up)
        return run(
            key,
            proposal,
            integrand,
            output,
            goal,
            budget,
            spent=spent,
            sobol=sobol,
            mesh=mesh,
            progress=progress,
        )

    target, search = (
        Target(integrand.log_density.on(mesh), integrand.box),
        Search(num_starts, spread, max_modes),
    )
    outcome = refine(
        key, target, start, layout, attempt, search=search, tol=tol, budget=budget, progress=progress
    )
    return with_derivatives(*outcome, integrand, output)


def estimate(
    key: Array,
    log_density: Callable[..., Any],
    f: Callable[..., Any] | None = None,
    *,
    init: PyTree = None,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    proposal: Any = None,
    tol: float = 1e-3,
    max_evaluations: int = DEFAULT_BUDGET,
    sobol: bool = True,
    num_starts: int | None = None,
    spread: float = 1.0,
    max_modes: int = MAX_MODES,
    mesh: Any = None,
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
        sobol: False for independent draws.
        num_starts: See `isopt.fit`.
        spread: See `isopt.fit`.
        max_modes: See `isopt.fit`.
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
    """
    key, tol, budget, mesh = as_key(key), as_tolerance("tol", tol), as_budget(max_evaluations), as_mesh(mesh)
    if proposal is None and init is None:
        raise ValueError("Give init, the structure of a point (zeros will do), or else a proposal.")
    given = None if proposal is None else as_proposal(proposal)
    layout, start = as_start(init) if given is None else (given.layout, None)
    box, density = Box.of(layout, lower, upper), stage_scalar(log_density, layout, args)
    values, output = stage_values(f, layout, args)
    integrand = Weighted(density, values, box)
    options = {"sobol": sobol, "mesh": mesh, "progress": progress}
    if given is None:
        num_starts, spread, max_modes = as_search(Target(density, box), budget, num_starts, spread, max_modes)
        shapes = {"layout": layout, "output": output, "num_starts": num_starts, "max_modes": max_modes}
        result = _fit_and_stream(key, integrand, start, spread, tol, budget=budget, **shapes, **options)
    else:
        result = stream(key, given, integrand, output, Goal(tol), budget, **options)
        result = dataclasses.replace(result, proposal=proposal)
    if box is not None and not is_concrete(box):
        result = dataclasses.replace(result, status=jnp.where(box.is_valid, result.status, Status.BAD_BOUNDS))
    report(progress, "done", result.num_evaluations)
    return result._warn()
