"""log Z from the draws of any sampler."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._adaptation.imitate import GOOD_ENOUGH, Sample, enrich, misfit
from isopt._adaptation.moments import best_normal, uses_slopes
from isopt._adaptation.target import Target
from isopt._core.box import Box
from isopt._core.checks import as_count, as_key, check_choice
from isopt._core.control import compiled, is_concrete, staged
from isopt._core.devices import as_mesh
from isopt._core.function import stage_scalar
from isopt._core.layout import Layout, point_layout
from isopt._core.progress import report
from isopt._core.pytrees import PyTree, finite_or, real_dtype
from isopt._core.result import Estimate
from isopt._core.status import Status, combine, first_failure
from isopt._sampling.reweight import log_z_change
from isopt._sampling.sobol import Sobol
from isopt._sampling.source import REPLICATES
from isopt._weights.bridge import Sides, optimal_bridge
from isopt._weights.chains import longest_stay
from isopt._weights.correlation import correlation_time
from isopt._weights.inputs import as_draws
from isopt.proposals._affine import Affine
from isopt.proposals._base import Proposal
from isopt.proposals._bounded import bounded
from isopt.proposals._flow import MAX_DENSE_DIM
from isopt.proposals._normal import Normal

_MIN_DRAWS = 64
_MAX_NUMBERS = 2**30  # in the proposal's draws, which are all kept
_TESTED = 32  # coordinates in which the draws are compared with the density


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
    low, high = rows.min(1), rows.max(1)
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


def _parts(values: Array) -> tuple[Array, Array, Array]:
    """Half of each chain to fit, an eighth to test the fit, and the rest, still as chains, to bridge."""
    chains, length = values.shape[-2:]
    axis, size = (-1, length) if length >= chains else (-2, chains)
    train, test, rest = jnp.split(values, [size // 2, size // 2 + size // 8], axis)
    return train.reshape(*values.shape[:-2], -1), test.reshape(*values.shape[:-2], -1), rest


class _Survey(NamedTuple):
    train: Sample
    test: Sample
    rest: Sample
    offset: Array  # taken out of the values, so that a large log Z costs no further digits
    frame: Affine
    misfit: Array
    status: Array


@compiled(is_brief=lambda target, _: target.is_cheap)
def _survey(target: Target, draws: Array) -> _Survey:
    """Evaluate the density at the draws, split them, and fit a normal."""
    y, is_outside = draws.reshape(len(draws), -1), jnp.array(False)
    if target.box is not None:
        y, is_outside = target.box.unconstrain(y)[0], ~target.box.contains(y).all()
    values = target(y)
    offset = finite_or(finite_or(values, -jnp.inf).max(), 0)
    parts = _parts(y.reshape(draws.shape)), _parts((values - offset).reshape(draws.shape[1:]))
    train, test, rest = map(Sample, *parts)
    frame, is_flat = best_normal(train.points, test.points, target)
    status = first_failure(
        (target.box is not None and ~target.box.is_valid, Status.BAD_BOUNDS),
        (~jnp.isfinite(draws).all(), Status.NOT_FINITE),
        (is_outside | jnp.any(values == -jnp.inf), Status.DRAWS_OUTSIDE),
        (~jnp.isfinite(values).all(), Status.NOT_FINITE),
        (is_flat, Status.DEGENERATE_DRAWS),
    )
    return _Survey(train, test, rest, offset, frame, jnp.where(status == 0, misfit(frame, test), 0), status)


def _without_strays(y: Array, values: Array, draws: Array) -> Array:
    """Zero density where it is NaN far beyond all draws. A flow strays there, and many densities overflow."""
    low, high = draws.min(1, keepdims=True), draws.max(1, keepdims=True)
    is_near = ((y > 2 * low - high) & (y < 2 * high - low)).all(0)
    return jnp.where(jnp.isfinite(y).all(0) & (is_near | (values < jnp.inf)), values, -jnp.inf)


def _features(survey: _Survey, y: Array, values: Array) -> Array:
    """Bounded measures of place, width and height, in which draws from another density would differ."""
    z = survey.frame.inverse(y)
    height = (values - survey.test.values.mean()) / (1 + survey.test.values.std())
    radius = ((z**2).sum(0) - len(z)) / math.sqrt(2 * len(z))
    some = z[:: -(-len(z) // _TESTED)]
    return jnp.tanh(jnp.nan_to_num(jnp.vstack([some, jnp.abs(some) - 0.8, radius, height]) / 2))


@compiled("count", "max_iterations", is_brief=lambda _, target, *__: target.is_cheap)
def _bridge(
    key: Array, target: Target, proposal: Proposal, survey: _Survey, count: int, max_iterations: int
) -> tuple[Estimate, Array, Array]:
    """The estimate, and all draws with log weights under which they follow the target."""
    assert proposal.unit_dim is not None
    shape = survey.rest.values.shape
    x, at_x = survey.rest.points.reshape(target.dim, -1), survey.rest.values.ravel()
    y, log_q = proposal._push(Sobol.of(key, proposal.unit_dim, REPLICATES).points(0, count // REPLICATES))
    at_y = _without_strays(y, target(y) - survey.offset, survey.train.points)
    # In its farthest tails a flow's own density overflows. Such a draw carries no mass.
    own = jnp.where(jnp.isfinite(log_q), at_y - log_q, -jnp.inf)
    ratios = Sides((at_x - proposal._log_density(x)).reshape(shape), own)
    features = Sides(_features(survey, x, at_x).reshape(-1, *shape), _features(survey, y, at_y))
    result, log_weights = optimal_bridge(
        ratios,
        max_iterations,
        offset=survey.offset,
        features=features,
        least_time=correlation_time(features.target).mean(),
        least_visit=longest_stay(survey.rest.points),
        may_end_abruptly=survey.misfit > GOOD_ENOUGH,
        replicates=REPLICATES,
    )
    at_draws = x.shape[1] + survey.test.values.size + survey.train.values.size * (1 + uses_slopes(target))
    result = dataclasses.replace(
        result,
        status=combine(survey.status, result.status),
        num_evaluations=jnp.asarray(at_draws + count, real_dtype()),
    )
    return result, jnp.hstack([x, y]), jnp.append(*log_weights)


@staged("layout", "family", "count", "max_iterations", "progress")
def _evidence(
    key: Array,
    target: Target,
    draws: Array,
    layout: Layout,
    family: str,
    count: int,
    max_iterations: int,
    progress: bool,
) -> Estimate:
    is_fixed = is_concrete((target, draws))
    fixed, draws = (target, draws) if is_fixed else jax.lax.stop_gradient((target, draws))
    fit_key, key = jax.random.split(key)
    report(progress, "fitting", 0.0)
    survey = _survey(fixed, draws)
    proposal: Proposal = Normal(survey.frame, layout)
    if family == "auto":
        proposal = enrich(fit_key, survey.frame, survey.misfit, survey.train, survey.test, layout)
    report(progress, "bridging", float(draws[0].size))
    result, points, log_weights = _bridge(key, fixed, proposal, survey, count, max_iterations)
    log_z = result.value if is_fixed else result.value + log_z_change(target, points, log_weights)
    return dataclasses.replace(result, value=log_z, log_z=log_z, proposal=bounded(proposal, fixed.box))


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
    family: str = "auto",
    max_iterations: int = 100,
    mesh: Any = None,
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
        family: "auto", or "normal" to fit nothing richer, which compiles sooner.
        max_iterations: Of the bridge equation.
        mesh: A `jax.sharding.Mesh` whose devices share the evaluations.
        progress: Whether to show a progress line.

    Returns:
        An `Estimate` whose `value` is log Z and whose `ess` is N₁. `details` holds "iterations" and
        "overlap", which is 1 for a perfect proposal and 0 for a useless one.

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
    layout, draws = _as_draws(draws, chains)
    box = Box.of(layout, lower, upper)
    if is_concrete(draws):
        _check_draws(draws, layout, box)
    if num_samples is None:
        num_samples = min(max(16 * math.prod(draws.shape[1:]), 2**14), 2**20, 2**23 // layout.size)
    wanted = as_count("num_samples", num_samples, 2 * REPLICATES, _MAX_NUMBERS // (2 * layout.size + 16))
    target = Target(stage_scalar(log_density, layout, args).on(as_mesh(mesh)), box)
    count, iterations = 1 << (wanted - 1).bit_length(), as_count("max_iterations", max_iterations, 1, 2**30)
    result = _evidence(key, target, draws, layout, family, count, iterations, progress)
    report(progress, "done", result.num_evaluations)
    return result._warn()
