"""Fit a proposal with no tuning."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from isopt._adaptation.effort import Search
from isopt._adaptation.refine import as_search, refine
from isopt._adaptation.target import Target
from isopt._core.box import Box
from isopt._core.checks import as_key, as_tolerance, check_finite
from isopt._core.control import staged
from isopt._core.devices import as_mesh
from isopt._core.function import stage_scalar
from isopt._core.layout import Layout, point_layout
from isopt._core.progress import report
from isopt._core.pytrees import PyTree, real_dtype
from isopt._core.result import Estimate
from isopt._sampling.judge import Goal
from isopt._sampling.stream import as_budget, run
from isopt._sampling.weighted import Weighted
from isopt.proposals._base import Proposal

DEFAULT_BUDGET = 20_000_000
MAX_MODES = 16
_TRIAL_DRAWS = 2**16


def as_start(init: PyTree) -> tuple[Layout, Array]:
    """The layout of a user's `init`, and its vector."""
    layout = point_layout(init, "init")
    start = layout.ravel(init, "init")
    check_finite("init", start)
    return layout, start


@staged("layout", "num_starts", "max_modes", "budget", "progress")
def _fit(
    key: Array,
    target: Target,
    start: Array,
    spread: Any,
    tol: Any,
    layout: Layout,
    num_starts: int,
    max_modes: int,
    budget: int,
    progress: bool,
) -> Estimate:
    integrand, draws = Weighted(target.function.on(None), None, target.box), min(_TRIAL_DRAWS, budget // 10)

    def trial(key: Array, proposal: Proposal, goal: Goal, spent: Any) -> Any:
        mesh = target.function.mesh
        return run(key, proposal, integrand, layout, goal, budget, spent=spent, max_draws=draws, mesh=mesh)

    search = Search(num_starts, spread, max_modes)
    return refine(
        key, target, start, layout, trial, search=search, tol=tol, budget=budget, progress=progress
    )[0]


def fit_target(
    key: Array,
    target: Target,
    start: Array,
    layout: Layout,
    *,
    tol: Any = 1e-3,
    budget: int = DEFAULT_BUDGET,
    search: Search | None = None,
    progress: bool = False,
) -> Estimate:
    """`fit` for a staged density. It returns the last trial run, which holds the proposal."""
    num_starts, spread, max_modes = search or as_search(target, budget, None, 1.0, MAX_MODES)
    tol = np.asarray(tol, real_dtype()) if isinstance(tol, float) else tol
    return _fit(key, target, start, spread, tol, layout, num_starts, max_modes, budget, progress)


def fit(
    key: Array,
    log_density: Callable[..., Any],
    *,
    init: PyTree,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    tol: float = 1e-3,
    max_evaluations: int = DEFAULT_BUDGET,
    num_starts: int | None = None,
    spread: float = 1.0,
    max_modes: int = MAX_MODES,
    mesh: Any = None,
    progress: bool = False,
) -> Proposal:
    """Fit a proposal q ≈ π̄ to a density, with no tuning.

    It climbs to the modes from many starts, and fits a normal to each. If a trial run shows that
    it pays, it trains a flow on top of each normal. The tails are then lengthened, which keeps
    the weights bounded. A density without a gradient is fitted from its values alone.
    Outside `jit`, it warns if the last trial run was not `ok`.

    Args:
        key: A JAX random key.
        log_density: The target at one point, as `log_density(x, *args)`. It may be unnormalised.
        init: The structure of a point, and a first guess. Zeros will do.
        args: Further arguments of `log_density`.
        lower: Lower bounds, broadcastable to the point.
        upper: Upper bounds. The proposal draws only inside the bounds.
        tol: The tolerance at which the proposal will be used. A smaller one earns more training.
        max_evaluations: The most points at which `log_density` is evaluated.
        num_starts: Starts in each wave of the search, rounded up to a power of two. 64 by default.
        spread: Starts lie about 1 to 100 times this far from `init`.
        max_modes: The most components.
        mesh: A `jax.sharding.Mesh` whose devices share the evaluations.
        progress: Whether to show a progress line.

    Examples:
        >>> import jax, isopt
        >>> log_density = lambda x: -0.5 * ((x - 100) / 0.01) ** 2
        >>> proposal = isopt.fit(jax.random.key(0), log_density, init=0.0)
        >>> round(float(proposal.sample(jax.random.key(1), 1000).mean()), 2)
        100.0

    References:
        Müller, McWilliams, Rousselle, Gross and Novák (2019), Neural importance sampling.
    """
    (layout, start), budget = as_start(init), as_budget(max_evaluations)
    target = Target(stage_scalar(log_density, layout, args).on(as_mesh(mesh)), Box.of(layout, lower, upper))
    search, tol = as_search(target, budget, num_starts, spread, max_modes), as_tolerance("tol", tol)
    trial = fit_target(
        as_key(key), target, start, layout, tol=tol, budget=budget, search=search, progress=progress
    )
    report(progress, "done", trial.num_evaluations)
    return trial._warn().proposal
