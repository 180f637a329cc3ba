"""Fit a proposal with no tuning."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.sharding import Mesh

from isopt._core.box import Box
from isopt._core.checks import as_key, as_tolerance
from isopt._core.devices import as_mesh
from isopt._core.entry import public
from isopt._core.function import stage_scalar
from isopt._core.progress import report
from isopt._core.pytrees import PyTree
from isopt._sampling.stream import as_budget
from isopt.fitting._density.modes import MAX_MODES
from isopt.fitting._density.recipes import FitOptions, fit_target
from isopt.fitting._stage import DEFAULT_BUDGET, Stage, as_start
from isopt.fitting._target import Target
from isopt.proposals._base import Proposal


@public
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
    method: str | Stage = "auto",
    mesh: Mesh | None = None,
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
        method: "auto"; "gaussian", for normals alone, which compiles far sooner under `jit`; "flow", which
            always trains flows; "annealed", for a hierarchical transport; or a stage of `isopt.fitting`.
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
    layout, start = as_start(init)
    target = Target(stage_scalar(log_density, layout, args).on(as_mesh(mesh)), Box.of(layout, lower, upper))
    trial = fit_target(
        as_key(key),
        target,
        start,
        layout,
        tol=as_tolerance("tol", tol),
        budget=as_budget(max_evaluations),
        options=FitOptions(method, num_starts, spread, max_modes, progress),
    )
    report(progress, "done", trial.num_evaluations)
    return trial._warn().proposal
