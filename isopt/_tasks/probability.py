"""The probability of a rare event in one call."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from isopt._adaptation.fit import as_start
from isopt._adaptation.rare.charts import rounding_error
from isopt._adaptation.rare.search import MIN_BUDGET, Aim, aim_at_event, fit_bulk, min_bulk_budget, on_host
from isopt._adaptation.target import Target
from isopt._core.box import Box
from isopt._core.checks import as_count, as_key, as_tolerance
from isopt._core.control import always, compiled, is_concrete, staged
from isopt._core.devices import as_mesh
from isopt._core.function import stage_scalar
from isopt._core.layout import Layout
from isopt._core.progress import report
from isopt._core.pytrees import PyTree, finite_or, tiny
from isopt._core.result import Estimate
from isopt._core.status import Status, combine, first_failure
from isopt._sampling.event import NO_OUTPUT, Restricted, relative_change
from isopt._sampling.judge import Goal
from isopt._sampling.source import MIN_DRAWS
from isopt._sampling.standard import as_log_z
from isopt._sampling.stream import as_budget, run, stream
from isopt._sampling.weighted import Weighted
from isopt.proposals._base import Proposal, standard_normal
from isopt.proposals._charted import Charted
from isopt.proposals._foreign import as_proposal
from isopt.proposals._patches import BLOCK

_NEGLIGIBLE = math.log(1e-4)  # a weight this small, relative to the mean weight, changes nothing


def _standard_normal(x: PyTree) -> Array:
    return standard_normal(jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)]))


def _numeric(score: Callable[..., Any], x: PyTree, *args: Any) -> Any:
    value = score(x, *args)
    if isinstance(value, bool) or getattr(value, "dtype", None) == jnp.bool_:
        raise TypeError(
            "score returned a boolean, and both True and False are at least 0. Return a margin, as in "
            "x - 3 for x >= 3; failing that, jnp.where(condition, 1.0, -1.0)."
        )
    return value


@compiled(is_brief=always)
def _assemble(
    event: Estimate,
    change: Any,
    rounding: Any,
    whole: Estimate | None,
    log_z: Any,
    aim: Aim | None,
    status: Any,
    rtol: Any,
) -> Estimate:
    """The ratio of the event's mass to Z. The two come from independent draws."""
    assert event.log_z_stderr is not None and event.log_z is not None
    error = jnp.hypot(event.log_z_stderr, rounding)
    if whole is not None:
        assert whole.log_z_stderr is not None
        log_z, error = whole.log_z, jnp.hypot(error, whole.log_z_stderr)
        status = combine(status, whole.status)
    log_value = event.log_z + jnp.log(change) - log_z
    # Noise can carry a near-certain event past 1; more than noise means that Z is wrong.
    is_too_large = log_value > 6 * error + 1e-3
    log_value -= jax.lax.stop_gradient(jnp.maximum(log_value, 0))
    value, is_missed = jnp.exp(log_value), event.status == Status.ZERO_WEIGHTS
    # A value that underflows is 0 ± the smallest number. With no hits, the last level bounds it.
    bound = 1.0 if aim is None else jnp.minimum(finite_or(jnp.exp(aim.log_mass - log_z), 1), 1)
    stderr = jnp.maximum(jnp.where(is_missed, bound, value * finite_or(error, 1)), tiny())
    details = {"log_value_stderr": error}
    if aim is not None:
        details |= {"level": aim.level, "num_regions": aim.num_regions}
        status = combine(
            status,
            jnp.where((event.status != Status.OK) & (event.status != Status.NOT_FINITE), aim.status, 0),
            first_failure((aim.is_incomplete, Status.MANY_REGIONS)),
        )
    own = first_failure((is_missed, Status.NO_HITS), (True, event.status))
    status = combine(status, own, first_failure((is_too_large, Status.ABOVE_ONE)))
    return dataclasses.replace(
        event,
        value=value,
        stderr=jax.lax.stop_gradient(stderr),
        status=status,
        log_value=log_value,
        log_z=None if whole is None else whole.log_z,
        log_z_stderr=None if whole is None else whole.log_z_stderr,
        converged=(error <= rtol) & (status == Status.OK),
        details=jax.lax.stop_gradient(details),
    )


@staged("layout", "is_standard", "budget", "capacity", "sobol", "mesh", "progress")
def _solve(
    key: Array,
    weighted: Weighted,
    given: Proposal | None,
    start: Any,
    log_z: Any,
    rtol: Any,
    *,
    layout: Layout,
    is_standard: bool,
    budget: int,
    capacity: int,
    sobol: bool,
    mesh: Mesh | None,
    progress: bool,
) -> Estimate:
    bulk_key, whole_key, aim_key, event_key = jax.random.split(key, 4)
    fixed, start, rtol = _detached((weighted, start, rtol))
    assert fixed.f is not None
    density, score = fixed.log_density.on(mesh), fixed.f.on(mesh)
    effort: dict[str, Any] = {"budget": budget, "capacity": capacity, "progress": progress}
    options: dict[str, Any] = {"sobol": sobol, "mesh": mesh, "progress": progress}
    spent, status, negligible = on_host(0), on_host(0).astype("int32"), on_host(-math.inf)
    bulk = whole = aim = None
    cover = _cover_of(given)
    if not is_standard and _needs_bulk(given, log_z):
        bulk = fit_bulk(bulk_key, Target(density, fixed.box), start, **effort)
        cover, spent, status = Charted(bulk.proposal, None, bulk.chart, layout), bulk.spent, bulk.status

    tol = rtol
    if log_z is None:
        assert cover is not None
        everywhere = Restricted(dataclasses.replace(weighted, f=None), negligible)
        # Z gets a third of the tolerance; without one, a tenth of the error of plain Monte Carlo.
        goal = Goal(on_host(rtol / 3 + (rtol == 0) * 0.1 / math.sqrt(budget)))
        whole = stream(
            whole_key,
            cover,
            everywhere,
            NO_OUTPUT,
            goal,
            budget,
            spent=spent,
            max_draws=budget // 6,
            **options,
        )
        spent, used = on_host(whole.num_evaluations), on_host(_detached(whole.log_z_stderr))
        tol = on_host((rtol**2 - used**2).clip(rtol**2 / 4) ** 0.5)

    proposal, withheld = given, on_host(0)
    if proposal is None:
        scale = _detached(log_z if whole is None else whole.log_z)
        aim = aim_at_event(aim_key, density, score, bulk, log_z=scale, spent=spent, **effort)
        whole_proposal, chart = (None, None) if bulk is None else (bulk.proposal, bulk.chart)
        proposal, spent = Charted(aim.proposal, whole_proposal, chart, layout), on_host(aim.spent)
        negligible = on_host(on_host(aim.log_mass) + _NEGLIGIBLE)
        # If the event was never seen, one more look is enough.
        withheld = on_host((on_host(aim.level) < 0) * (budget - 2 * spent).clip(0))
    is_planned = given is not None and whole is None
    event, record = run(
        event_key,
        proposal,
        Restricted(weighted, negligible),
        NO_OUTPUT,
        Goal(tol),
        budget,
        spent=0 if is_planned else spent + withheld,
        max_draws=budget if bulk is None else 4 * budget // 5,  # so that one chunk fits in what is left
        **options,
    )
    event = dataclasses.replace(
        event, num_evaluations=jnp.asarray(on_host(spent + on_host(record.chunks) * record.source.plan.chunk))
    )
    change = on_host(1) if is_concrete(weighted) else relative_change(weighted, record)
    if fixed.box is not None and not is_concrete(fixed.box):
        status = jnp.where(fixed.box.is_valid, status, Status.BAD_BOUNDS)
    rounding = on_host(0)
    if isinstance(proposal, Charted) and proposal.chart is not None:
        rounding = rounding_error(aim_key, *_detached((proposal.patches, proposal.chart)))
    result = _assemble(event, change, rounding, whole, log_z, aim, status, rtol)
    return dataclasses.replace(result, proposal=proposal)


def _detached(tree: Any) -> Any:
    return tree if is_concrete(tree) else jax.lax.stop_gradient(tree)


def _cover_of(given: Proposal | None) -> Proposal | None:
    """The proposal for Z that a given one brings along. On discrete points none can be fitted."""
    if isinstance(given, Charted) and given.bulk is not None:
        return dataclasses.replace(given, patches=given.bulk, bulk=None)
    return given if given is not None and set(given.layout.kinds) != {"real"} else None


def _needs_bulk(given: Proposal | None, log_z: Any) -> bool:
    """Whether a user's density must be charted: for the search, or for Z."""
    return given is None or (log_z is None and _cover_of(given) is None)


def probability(
    key: Array,
    score: Callable[..., Any],
    log_density: Callable[..., Any] | None = None,
    *,
    init: PyTree = None,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    proposal: Any = None,
    rtol: float = 1e-2,
    max_evaluations: int = 10_000_000,
    log_z: Any = None,
    max_regions: int = 256,
    sobol: bool = True,
    mesh: Any = None,
    progress: bool = False,
) -> Estimate:
    """Estimate P(score(x) ≥ 0), however small, under a standard normal or any density π.

    It searches for the regions of the event, raises a level on `score` until it reaches 0, and
    fits a mixture q there. Fresh draws from the frozen q then give P = mean(1[score ≥ 0] π/q) / Z.
    `score` needs no gradient, and may have plateaus.

    `value` and `log_value` are differentiable in `args`, closed-over values and bounds:
    ∇P = E[δ(score) ∇score] + Cov(1[score ≥ 0], ∇log π), with a narrow kernel for δ.

    Args:
        key: A JAX random key.
        score: `score(x, *args)`, one real number that grows toward the event. For a limit state g
            that fails at g ≤ 0, it is −g.
        log_density: `log_density(x, *args)`, perhaps unnormalised. By default a standard normal,
            cut to the bounds if there are any.
        init: The structure of a point, and a first guess at the bulk of π. Zeros will do.
        args: Further arguments of both functions. New values of the same shapes compile nothing.
        lower: Lower bounds, broadcastable to the point. Infinities are allowed.
        upper: Upper bounds.
        proposal: Use this one for the event, and search for nothing. `init` is then not needed.
        rtol: The wanted standard error, relative to the probability. 0 spends the budget.
        max_evaluations: The most points at which either function is evaluated, the search included.
        log_z: The log of ∫π within the bounds, if known: 0 for a normalised density.
        max_regions: The most separate regions, rounded up to a multiple of 8.
        sobol: False for independent draws.
        mesh: A `jax.sharding.Mesh` whose devices share the draws.
        progress: Whether to show a progress line.

    Returns:
        An `Estimate` with `log_value`, which holds where `value` underflows. Its `details` have
        "log_value_stderr" and, after a search, the "level" reached and "num_regions", the count of
        design points found.

    Examples:
        >>> import jax, isopt
        >>> result = isopt.probability(jax.random.key(0), lambda x: x[0] - 6, init=[0.0, 0.0])
        >>> f"{result.value:.0e}", bool(result.ok)
        ('1e-09', True)

    References:
        Rubinstein (1997), Optimization of computer simulation models with rare events.
        Der Kiureghian and Dakessian (1998), Multiple design points in first and second-order reliability.
    """
    key, rtol, mesh = as_key(key), as_tolerance("rtol", rtol), as_mesh(mesh)
    if proposal is None and init is None:
        raise ValueError("Give init, the structure of a point (zeros will do), or else a proposal.")
    if not callable(score):
        raise TypeError(f"score must be a function of one point, but got {score!r:.60}.")
    given = None if proposal is None else as_proposal(proposal)
    layout, start = as_start(init) if init is not None else (None, None)
    if given is not None:
        start = start if layout == given.layout else on_host([0.0] * given.layout.size)
        layout = given.layout
    assert layout is not None
    box = Box.of(layout, lower, upper)
    is_standard = log_density is None and box is None
    if log_z is not None and log_density is None:
        raise ValueError("log_z is the log of the integral of log_density, so it needs a log_density.")
    log_z = on_host(0) if is_standard else as_log_z(log_z)
    if log_density is None:
        density = stage_scalar(_standard_normal, layout, ())
    else:
        density = stage_scalar(log_density, layout, args)
    weighted = Weighted(density, stage_scalar(Partial(_numeric, score), layout, args, "score"), box)

    least = MIN_BUDGET if given is None else MIN_DRAWS * (1 if log_z is not None else 8)
    if not is_standard and _needs_bulk(given, log_z):
        least = min_bulk_budget(Target(density, box))
    capacity = BLOCK * math.ceil(as_count("max_regions", max_regions, 1, 4096) / BLOCK)
    sizes: dict[str, Any] = {"layout": layout, "is_standard": is_standard, "capacity": capacity}
    options: dict[str, Any] = {
        "budget": as_budget(max_evaluations, least),
        "sobol": sobol,
        "mesh": mesh,
        "progress": progress,
    }
    result = _solve(key, weighted, given, start, log_z, rtol, **sizes, **options)
    report(progress, "done", result.num_evaluations)
    return (result if given is None else dataclasses.replace(result, proposal=proposal))._warn()
