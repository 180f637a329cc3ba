"""The probability of a rare event in one call."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial
from jax.typing import ArrayLike

from isopt._core import scalars
from isopt._core.audit import Audit, Errors, finalize
from isopt._core.box import Box
from isopt._core.checks import as_count, as_key, as_tolerance
from isopt._core.control import is_concrete
from isopt._core.devices import as_mesh
from isopt._core.entry import public
from isopt._core.function import stage_scalar
from isopt._core.layout import Layout
from isopt._core.progress import report
from isopt._core.pytrees import PyTree, tiny
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar
from isopt._core.status import Status
from isopt._sampling.event import NO_OUTPUT, relative_change
from isopt._sampling.quantiles import Quantiles
from isopt._sampling.replay import with_derivatives
from isopt._sampling.source import MIN_DRAWS
from isopt._sampling.standard import as_log_z
from isopt._sampling.stream import as_budget
from isopt._sampling.weighted import Weighted
from isopt._tasks.event_run import Outcome, Settings, everywhere, needs_density_fit, solve
from isopt.fitting._method import as_method
from isopt.fitting._rare.cross_entropy import CrossEntropy
from isopt.fitting._rare.density import least_budget
from isopt.fitting._rare.design_points import DesignPointSearch
from isopt.fitting._rare.recipe import event_recipe
from isopt.fitting._stage import Stage, as_start
from isopt.fitting._target import Target
from isopt.proposals._base import standard_normal
from isopt.proposals._foreign import as_proposal
from isopt.proposals._patches import BLOCK

_RECIPES: dict[str, Callable[[], Stage]] = {
    "auto": event_recipe,
    "cross_entropy": CrossEntropy,
    "form": DesignPointSearch,
}
_MIN_SEARCH_BUDGET = 1000


def _standard_normal(x: PyTree) -> Array:
    return standard_normal(jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)]))


def _margin(
    score: Callable[..., ArrayLike], quantiles: Quantiles | None, x: PyTree, *args: PyTree
) -> ArrayLike:
    """The user's score, at the physical values if there are `inputs`."""
    if quantiles is not None:
        layout = Layout.of(x)
        x = layout.unravel(quantiles(layout.ravel(x)[:, None])[:, 0])
    value = score(x, *args)
    if isinstance(value, bool) or getattr(value, "dtype", None) == jnp.bool_:
        raise TypeError(
            "score returned a boolean, and both True and False are at least 0. Return a margin, as in "
            "x - 3 for x >= 3; failing that, jnp.where(condition, 1.0, -1.0)."
        )
    return value


def _conclude(outcome: Outcome, weighted: Weighted, log_z: Scalar | None, rtol: Scalar) -> Estimate:
    """The event's mass over Z, which come from independent draws, with its derivatives and its audits."""
    event = scalars.read(outcome.event.estimate)
    log_value: Scalar = event.log_z
    error: Scalar = event.log_z_stderr
    if not is_concrete(weighted):
        log_value = log_value + jnp.log(relative_change(weighted, outcome.event.record))
    whole = None
    if outcome.whole is not None:
        whole = with_derivatives(*outcome.whole, everywhere(weighted), NO_OUTPUT)
        log_z = whole.log_z
        error = scalars.hypot(error, whole.log_z_stderr)
    log_value = log_value - scalars.read(log_z)

    # Noise can carry a near-certain event past 1; more than noise means that Z is wrong.
    excess = scalars.maximum(_detached(log_value), 0)
    log_value = log_value - excess
    is_too_large = (excess > 6 * error + 1e-3) & (event.status == Status.OK.value)
    above_one = Audit("at most one", status=scalars.where(is_too_large, Status.ABOVE_ONE.value, 0))

    # The audits work on the relative error, which holds where the value underflows.
    is_missed = event.status == Status.ZERO_WEIGHTS.value
    status = scalars.where(is_missed, Status.NO_HITS.value, event.status)
    relative = dataclasses.replace(
        event, stderr=error, log_z_stderr=None, status=status, converged=error <= rtol
    )
    result = finalize(relative, [*outcome.audits, above_one], Errors(rtol), outcome.report)
    error = scalars.read(result.stderr)

    # A value that underflows is 0 ± the smallest number. With no hits, the last level bounds it.
    value = scalars.exp(log_value)
    bound = scalars.where(outcome.log_bound < 0, scalars.exp(outcome.log_bound), 1)
    stderr = scalars.where(
        is_missed, bound, _detached(value) * scalars.where(scalars.isfinite(error), error, 1)
    )
    result = dataclasses.replace(
        result,
        value=scalars.real(scalars.where(_detached(value) < tiny(), 0 * value, value)),
        stderr=scalars.real(scalars.maximum(stderr, tiny())),
        num_evaluations=outcome.num_evaluations,
        log_value=scalars.real(log_value),
        log_z=None if whole is None else whole.log_z,
        log_z_stderr=None if whole is None else whole.log_z_stderr,
        details=outcome.details | {"log_value_stderr": result.stderr},
    )
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, Array) else jax.device_put(leaf), result)


def _detached(value: Scalar) -> Scalar:
    return value if is_concrete(value) else jax.lax.stop_gradient(value)


@public
def probability(
    key: Array,
    score: Callable[..., ArrayLike],
    log_density: Callable[..., ArrayLike] | None = None,
    *,
    init: PyTree = None,
    inputs: PyTree = None,
    args: tuple[PyTree, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    proposal: PyTree = None,
    method: str | Stage = "auto",
    rtol: float = 1e-2,
    max_evaluations: int = 10_000_000,
    log_z: ArrayLike | None = None,
    max_regions: int = 256,
    sobol: bool = True,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate P(score(x) ≥ 0), however small, under SciPy inputs or any density π.

    It searches for the regions of the event, raises a level on `score` until it reaches 0, and
    fits a mixture q there. Fresh draws from the frozen q then give P = mean(1[score ≥ 0] π/q) / Z.
    `score` needs no gradient, and may have plateaus. If it is a black box or otherwise dear, and the run
    is short of its tolerance, a surrogate fitted to the search's draws serves as a control variate.

    `value` and `log_value` are differentiable in `args`, closed-over values and bounds:
    ∇P = E[δ(score) ∇score] + Cov(1[score ≥ 0], ∇log π), with a narrow kernel for δ.

    Args:
        key: A JAX random key.
        score: `score(x, *args)`, one real number that grows toward the event. For a limit state g
            that fails at g ≤ 0, it is −g.
        log_density: `log_density(x, *args)`, perhaps unnormalised. By default a standard normal,
            cut to the bounds if there are any.
        init: The structure of a point, and a first guess at the bulk of π. Zeros will do.
        inputs: In place of `log_density` and `init`: a list or a dict of frozen SciPy distributions, one for
            each independent input. `score` then gets a vector or a dict of their values. A proposal, given
            or returned, is over the standard normals u behind them, with x = F⁻¹(Φ(u)).
        args: Further arguments of both functions. New values of the same shapes compile nothing.
        lower: Lower bounds, broadcastable to the point. Infinities are allowed.
        upper: Upper bounds.
        proposal: Use this one for the event, and search for nothing. `init` is then not needed.
        method: How to fit the proposal: "auto", "cross_entropy" to go without design points, "form" to use
            them alone, or a stage of `isopt.fitting` or of your own. A stage works on the coordinates u in
            which π is close to a standard normal.
        rtol: The wanted standard error, relative to the probability. 0 spends the budget.
        max_evaluations: The most points at which either function is evaluated, the search included.
        log_z: The log of ∫π within the bounds, if known: 0 for a normalised density.
        max_regions: The most separate regions, rounded up to a multiple of 8.
        sobol: False for independent draws.
        mesh: A `jax.sharding.Mesh` whose devices share the draws.
        progress: Whether to show a progress line.

    Returns:
        An `Estimate` with `log_value`, which holds where `value` underflows. Its `details` have
        "log_value_stderr" and, after a search, the "level" reached, the "num_regions" found, the eight
        likeliest "design_points" (NaN where there are fewer), their "reliability_indices", and each input's
        share of the "importance_factors".

    Examples:
        >>> import jax, isopt
        >>> result = isopt.probability(jax.random.key(0), lambda x: x[0] - 6, init=[0.0, 0.0])
        >>> f"{result.value:.0e}", bool(result.ok)
        ('1e-09', True)

    References:
        Rubinstein (1997), Optimization of computer simulation models with rare events.
        Der Kiureghian and Dakessian (1998), Multiple design points in first and second-order reliability.
    """
    key = as_key(key)
    tolerance = scalars.real(as_tolerance("rtol", rtol))
    if not callable(score):
        raise TypeError(f"score must be a function of one point, but got {score!r:.60}.")
    if log_z is not None and log_density is None:
        raise ValueError("log_z is the log of the integral of log_density, so it needs a log_density.")
    quantiles = None
    if inputs is not None:
        if any(option is not None for option in (log_density, lower, upper)):
            raise ValueError("inputs define the distribution, so leave out log_density, lower and upper.")
        inputs = list(inputs) if type(inputs) is tuple else inputs
        quantiles = Quantiles.of(inputs)
        init = jax.tree.map(lambda _: 0.0, inputs)
    if proposal is None and init is None:
        raise ValueError("Give init, the structure of a point (zeros will do), or else inputs or a proposal.")

    given = None if proposal is None else as_proposal(proposal)
    layout, start = (None, None) if init is None else as_start(init)
    if given is not None and given.layout != layout:
        if quantiles is not None:
            raise ValueError(
                f"proposal must draw points like the inputs, {layout}, but draws {given.layout}."
            )
        layout = given.layout
        start = scalars.real(np.zeros(layout.size))
    assert layout is not None and start is not None
    box = Box.of(layout, lower, upper)
    is_standard = log_density is None and box is None
    known_log_z = scalars.real(0) if is_standard else as_log_z(log_z)
    if log_density is None:
        density = stage_scalar(_standard_normal, layout, ())
    else:
        density = stage_scalar(log_density, layout, args)
    weighted = Weighted(density, stage_scalar(Partial(_margin, score, quantiles), layout, args, "score"), box)

    if not is_standard and needs_density_fit(given, known_log_z):
        least = least_budget(Target(density, box))
    elif given is None:
        least = _MIN_SEARCH_BUDGET
    else:
        least = MIN_DRAWS * (8 if known_log_z is None else 1)
    budget = as_budget(max_evaluations, least)
    # A region takes some dozens of evaluations to find.
    regions = min(as_count("max_regions", max_regions, 1, 4096), max(budget // 32, 1))
    settings = Settings(
        layout=layout,
        is_standard=is_standard,
        method=as_method(method, _RECIPES),
        budget=budget,
        max_regions=BLOCK * math.ceil(regions / BLOCK),
        sobol=sobol,
        mesh=as_mesh(mesh),
        progress=progress,
    )
    outcome = solve(key, weighted, quantiles, given, start, known_log_z, tolerance, settings=settings)
    result = _conclude(outcome, weighted, known_log_z, tolerance)
    report(progress, "done", result.num_evaluations)
    used = outcome.event.record.source.proposal if given is None else proposal
    return dataclasses.replace(result, proposal=used)._warn()
