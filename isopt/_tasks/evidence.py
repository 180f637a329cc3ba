"""log Z from the draws of any sampler."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from isopt._core.box import Box
from isopt._core.checks import as_count, as_key, check_choice
from isopt._core.control import is_concrete
from isopt._core.devices import as_mesh
from isopt._core.entry import public
from isopt._core.function import stage_scalar
from isopt._core.layout import Layout, point_layout
from isopt._core.powers import power_of_two_from
from isopt._core.progress import report
from isopt._core.pytrees import PyTree, real_dtype
from isopt._core.result import Estimate
from isopt._sampling.reweight import log_z_change
from isopt._sampling.source import REPLICATES
from isopt._tasks.bridging import Settings, fit_and_bridge
from isopt._weights.inputs import as_draws
from isopt.fitting import Stage, chain, evidence_recipe
from isopt.fitting._method import as_method
from isopt.fitting._target import Target
from isopt.fitting._transport_from_draws import hierarchical_recipe
from isopt.proposals._flow import MAX_DENSE_DIM

_MIN_DRAWS = 64
_MAX_NUMBERS = 2**30  # in the proposal's draws, which are all kept
_USUAL_BUDGET = 2**17  # evaluations, in which a hierarchical transport can train fully
# Every method starts from a normal, so "gaussian" has no stages.
_RECIPES: dict[str, Callable[[], Stage]] = {
    "auto": evidence_recipe,
    "gaussian": chain,
    "hierarchical": hierarchical_recipe,
}


def _first(mask: np.ndarray, layout: Layout) -> str:
    """The name of the first coordinate in a mask."""
    paths = jax.tree.leaves_with_path(layout.treedef.unflatten(range(len(layout.shapes))))
    names = (
        jax.tree_util.keystr(path) + (str(["...", *index]).replace("'", "") if index else "")
        for (path, _), shape in zip(paths, layout.shapes, strict=True)
        for index in np.ndindex(shape)
    )
    return "draws" + next(name for name, is_hit in zip(names, mask, strict=True) if is_hit)


def _as_draws(draws: PyTree, chains: bool) -> tuple[Layout, Array]:
    """The layout of one draw, and all of them as `(dim, chain, draw)`."""
    draws = as_draws(draws, chains)
    layout = point_layout(draws, "Each draw", batch_axes=2)
    leaves = jax.tree.leaves(draws)
    batch = leaves[0].shape[:2]
    least = max(_MIN_DRAWS, 3 * min(layout.size, MAX_DENSE_DIM))
    if math.prod(batch) < least:
        raise ValueError(
            f"Too few draws: got {math.prod(batch):,} like {layout}, but need at least {least:,} to fit a "
            "proposal and then test it. Run the sampler for longer"
            + ("." if chains else ", or pass chains=True if the first axis counts chains.")
        )
    xp: Any = np if is_concrete(leaves) else jnp
    columns = [xp.asarray(leaf, real_dtype()).reshape(math.prod(batch), -1) for leaf in leaves]
    return layout, xp.concatenate(columns, axis=1).T.reshape(layout.size, -1, batch[-1])


def _check_draws(draws: Array, layout: Layout, box: Box | None) -> None:
    rows = np.asarray(draws).reshape(layout.size, -1)
    if (bad := ~np.isfinite(rows).all(1)).any():
        raise ValueError(f"{_first(bad, layout)} holds NaN or an infinity. Check the sampler.")
    low = rows.min(1)
    high = rows.max(1)
    if (bad := low == high).any():
        raise ValueError(
            f"{_first(bad, layout)} is constant, at {low[bad][0]:g}, so the draws have no density. "
            "Move that value from the draws into log_density, or check that the sampler moved."
        )
    if box is not None and is_concrete(box) and (bad := (low < box.lower) | (high > box.upper)).any():
        i = int(bad.argmax())
        raise ValueError(
            f"{_first(bad, layout)} runs from {low[i]:g} to {high[i]:g}, outside the bounds "
            f"lower={box.lower[i]:g} and upper={box.upper[i]:g}. Give both in the same parameterisation."
        )


@public
def evidence(
    key: Array,
    log_density: Callable[..., Any],
    draws: PyTree,
    *,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    chains: bool = False,
    num_samples: int | None = None,
    method: str | Stage = "auto",
    family: str = "auto",
    max_iterations: int = 100,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate log Z = log ∫π, the log marginal likelihood, from the draws of any sampler.

    A proposal q is fitted to the first five eighths of each chain: a normal or, where that fits
    badly, a mixture or a flow. The other draws x, worth N₁ independent ones, and N₂ Sobol points y
    from q then enter the optimal bridge, with w = π/q:

        Z = mean_y[w / (N₁w + N₂Z)] / mean_x[1 / (N₁w + N₂Z)]

    The error allows for autocorrelation, and for a tail that the chains missed by chance. The status
    reports poor overlap, an unfinished iteration, and draws that do not follow the density. A mode
    that no chain visited goes unnoticed.
    The derivative of `value` in `args`, closed-over values and bounds is E[∇ log π].

    Args:
        key: A JAX random key.
        log_density: Log prior plus log likelihood at one point, as `log_density(x, *args)`, with all
            their constants.
        draws: Draws from that density in the order they were made, without warm-up: an array or a
            pytree, with one leading axis on every leaf. At least 64, and 3 for each coordinate. Of a
            DataFrame, a Dataset or ArviZ's DataTree, a point is a dict by name.
        args: Further arguments of `log_density`.
        lower: Lower bounds, broadcastable to one draw. Infinities are allowed.
        upper: Upper bounds.
        chains: Whether the leading axes are `(chain, draw)`. Labelled draws show that themselves.
        num_samples: N₂, rounded up to a power of two. By default 16 for each draw, from 2¹⁴ to 2²⁰,
            and fewer in hundreds of dimensions.
        method: How to improve on the first normal: "auto", "gaussian" to keep it, which compiles
            sooner, "hierarchical" to train a transport on the density's gradient, or a stage of
            `isopt.fitting`. Its budget is N₂ further evaluations, and at least 2¹⁷ unless you give
            `num_samples`. A transport needs 2¹⁷ to train fully.
        family: "normal" is another way to say `method="gaussian"`.
        max_iterations: Of the bridge equation.
        mesh: A `jax.sharding.Mesh` whose devices share the evaluations.
        progress: Whether to show a progress line.

    Returns:
        An `Estimate` whose `value` is log Z and whose `ess` is N₁. `details` holds "iterations" and
        "overlap", which is 1 for a perfect proposal and 0 for a useless one. `fit_report` shows what
        was fitted, and how much the allowance for a missed tail widened the error.

    Examples:
        >>> import jax, isopt
        >>> draws = jax.random.normal(jax.random.key(0), (1000,))
        >>> result = isopt.evidence(jax.random.key(1), lambda x: -0.5 * x**2, draws)
        >>> round(float(result.value), 2), bool(result.ok)  # log √(2π)
        (0.92, True)

    References:
        Meng and Wong (1996), Simulating ratios of normalizing constants via a simple identity.
    """
    key = as_key(key)
    check_choice("family", family, ("auto", "normal"))
    if family == "normal" and method not in ("auto", "gaussian"):
        raise ValueError(
            'family="normal" means method="gaussian", so leave it out if you give another method.'
        )
    recipe = as_method("gaussian" if family == "normal" else method, _RECIPES)
    layout, draws = _as_draws(draws, chains)
    box = Box.of(layout, lower, upper)
    if is_concrete(draws):
        _check_draws(draws, layout, box)
    least_budget = _USUAL_BUDGET if num_samples is None else 0
    if num_samples is None:
        num_samples = min(max(16 * math.prod(draws.shape[1:]), 2**14), 2**20, 2**23 // layout.size)
    wanted = as_count("num_samples", num_samples, 2 * REPLICATES, _MAX_NUMBERS // (2 * layout.size + 16))
    target = Target(stage_scalar(log_density, layout, args).on(as_mesh(mesh)), box)
    settings = Settings(
        layout=layout,
        method=recipe,
        is_built_in=any(recipe == as_method(name, _RECIPES) for name in _RECIPES),
        num_samples=power_of_two_from(wanted),
        least_budget=least_budget,
        max_iterations=as_count("max_iterations", max_iterations, 1, 2**30),
        progress=progress,
    )
    result, weighted = fit_and_bridge(key, target, draws, settings=settings)
    if not is_concrete(target):
        log_z = result.value + log_z_change(target, weighted.points, weighted.log_weights)
        result = dataclasses.replace(result, value=log_z, log_z=log_z)
    report(progress, "done", result.num_evaluations)
    return result._warn()
