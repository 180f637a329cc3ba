"""Integrals over a box in one call."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from isopt._core.box import Box
from isopt._core.checks import as_key, as_tolerance
from isopt._core.control import always, compiled, is_concrete, is_eager, staged
from isopt._core.devices import as_mesh
from isopt._core.function import Function, stage
from isopt._core.layout import Layout
from isopt._core.progress import report
from isopt._core.pytrees import PyTree, epsilon, finite_or, real_dtype, tiny
from isopt._core.result import Estimate
from isopt._core.status import Status, combine, first_failure
from isopt._sampling.judge import Goal
from isopt._sampling.stream import as_budget, stream
from isopt._tasks.integral import audit
from isopt._tasks.integral.batches import Batch, Problem, host
from isopt._tasks.integral.region import Ratios, Region
from isopt._tasks.integral.training import MIN_BUDGET, Sizes, train
from isopt.proposals._base import Proposal
from isopt.proposals._bounded import Bounded
from isopt.proposals._foreign import as_proposal
from isopt.proposals._spline import Flat
from isopt.proposals._uniform import layout_of_limits

DEFAULT_BUDGET = 20_000_000
_WIDENING = 1.5
_MARGIN = 0.65  # of the tolerance, so that it still holds after widening and the audit


@compiled("count", is_brief=always)
def _pilot_points(key: Array, proposal: Proposal, box: Box, survey: Batch, count: int) -> tuple[Array, ...]:
    x, log_q = proposal._draw(jax.random.fold_in(key, 1), count)
    y, log_jacobian = box.unconstrain(x)
    is_needed = (survey.log_terms() > -14) & (proposal._log_density(box.constrain(survey.y)[0]) == -jnp.inf)
    log_q = jnp.where(box.contains(x), log_q + log_jacobian, jnp.inf)
    return box.clip_inside(x), y, log_q, log_jacobian, first_failure((is_needed.any(), Status.NOT_COVERED))


def _pilot(key: Array, problem: Problem, flat: Flat, proposal: Proposal, count: int) -> tuple[Any, Array]:
    """The batches that an audit needs, for a proposal that was not trained; and whether that covers f."""
    survey = problem.draw(key, np.int32(0), flat, count)[1]
    x, y, log_q, log_jacobian, status = _pilot_points(key, proposal, problem.box, survey, count)
    return [survey, Batch(y, log_q, log_jacobian, *problem.evaluate(x))], status


@compiled(is_brief=always)
def _split(key: Array) -> tuple[Array, Array]:
    return jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)


def _excuse_light_tail(result: Estimate, found: audit.Audit, output: Layout) -> Estimate:
    """Under a nearly perfect proposal, rare ratios of ordinary size look like a heavy tail.

    No ratio exceeds stderr · N by much. Where that bound is modest, a wider error bar covers the tail.
    So it does where the audit has priced the singularity behind a tail that is only just heavy.
    """
    allowed = jnp.where(jnp.less(result.pareto_k, 0.7), 4, 1) * found.errors  # type: ignore[arg-type]
    bounds = jnp.maximum(found.scales * jnp.minimum(100 / result.num_evaluations, 1e-3), allowed)
    sizes = jax.tree.leaves(output.unravel_errors(bounds))
    is_light = jnp.array(
        [jnp.all(e <= size + tiny()) for e, size in zip(jax.tree.leaves(result.stderr), sizes, strict=True)]
    )
    is_excused = is_light.all() & ((result.status == Status.HEAVY_TAIL) | (result.status == Status.FEW_HITS))
    stderr = jax.tree.map(lambda e: jnp.where(is_excused, _WIDENING * e, e), result.stderr)
    return dataclasses.replace(result, stderr=stderr, status=jnp.where(is_excused, 0, result.status))


@compiled("output", is_brief=always)
def _finish(
    result: Estimate,
    region: Region,
    found: audit.Audit,
    coverage: Array,
    goal: Goal,
    output: Layout,
) -> Estimate:
    """Add what the audit found, and turn the integral over the box into the user's."""
    stop = jax.lax.stop_gradient
    sizes, factor = finite_or(jnp.abs(output.ravel(stop(result.value))), 0), region.factor
    rounding = epsilon() * (2 + region.lower.size / 2) * sizes
    found = found._replace(
        errors=jnp.maximum(found.errors, rounding), scales=jnp.maximum(found.scales, sizes)
    )
    result = _excuse_light_tail(result, found, output)
    is_empty = jnp.any(region.lower == region.upper)
    is_nan = jnp.isnan(region.lower) | jnp.isnan(region.upper)
    # An empty range gives zero, even where f is infinite.
    value = jax.tree.map(lambda v: factor * jnp.where(is_empty & ~jnp.isfinite(v), 0, v), result.value)
    stderr = jax.tree.map(
        lambda sampling, other: stop(jnp.where(is_empty, 0, jnp.abs(factor) * jnp.hypot(sampling, other))),
        result.stderr,
        output.unravel_errors(found.errors),
    )
    status = jnp.where(is_empty, 0, combine(found.status, coverage, result.status))
    status = jnp.where(is_nan.any(), Status.BAD_BOUNDS, status).astype(jnp.int32)
    pairs = zip(jax.tree.leaves(stop(value)), jax.tree.leaves(stderr), strict=True)
    is_met = jnp.array([jnp.all(e <= jnp.maximum(goal.rtol * jnp.abs(v), goal.atol)) for v, e in pairs]).all()
    converged = is_met & (status == 0) & ((goal.rtol > 0) | (goal.atol > 0))
    return dataclasses.replace(result, value=value, stderr=stderr, status=status, converged=converged)


@staged("layout", "budget", "spends_all", "mesh", "progress")
def _integrate(
    key: Array,
    f: Function,
    region: Region,
    proposal: Proposal | None,
    goal: Goal,
    *,
    layout: Layout,
    budget: int,
    spends_all: bool,
    mesh: Mesh | None,
    progress: bool,
) -> Estimate:
    problem, dim = Problem(f.on(mesh), region, region.box), layout.size
    if not is_eager():
        problem, proposal, goal = jax.lax.stop_gradient((problem, proposal, goal))
    flat, (key, final_key) = Flat.over(problem.box, layout), _split(key)
    free = budget - 2 * audit.max_evaluations(dim)
    coverage: Any = np.int32(0)
    spent: Any = 0
    batches: Any = None
    if proposal is None and free >= MIN_BUDGET:
        sizes = Sizes.of(free, dim, f.output.size, spends_all=spends_all)
        inner, batches, spent = train(key, problem, flat, goal, sizes, progress)
        proposal = Bounded(inner, problem.box, layout)
        is_level = host(inner.logits)[0] == 0
    else:
        is_level = proposal is None
        proposal = Bounded(flat, problem.box, layout) if proposal is None else proposal
        if free >= 1024:
            count = 64 if free < 2**15 else 512
            (batches, coverage), spent = _pilot(key, problem, flat, proposal, count), 2 * count
    if batches is None:
        zeros: Any = np.zeros(f.output.size, real_dtype())
        found = audit.Audit(np.full(dim, np.inf, real_dtype()), zeros, zeros, zeros, coverage, 0)  # type: ignore[arg-type]
    else:
        found = audit.audit(problem, *batches)
        spent = host(spent) + host(found.spent)
    inner_goal = Goal() if spends_all else Goal(rtol=_MARGIN * goal.rtol, atol=_MARGIN * goal.atol)
    # An adapted proposal makes steep flanks of its own, where its tails begin.
    steps = host(found.sizes) * (f.may_jump | (is_level == 0))
    result = stream(
        final_key,
        proposal,
        Ratios(f, region, found.reach),
        f.output,
        inner_goal._replace(may_jump=f.may_jump, steps=steps),
        budget,
        spent=spent,
        may_hasten=False,  # the spline's table look-ups would run several times slower
        mesh=mesh,
        progress=progress,
    )
    return dataclasses.replace(_finish(result, region, found, coverage, goal, f.output), proposal=proposal)


def integrate(
    key: Array,
    f: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    *,
    args: tuple[Any, ...] = (),
    proposal: Any = None,
    rtol: float = 1e-4,
    atol: float = 0.0,
    max_evaluations: int = DEFAULT_BUDGET,
    mesh: Any = None,
    progress: bool = False,
) -> Estimate:
    """Estimate the integral of f over a box, from its values alone.

    It tries three proposals q: a flat one, a smooth separable map, and a mixture with a normal on
    each peak. It freezes the best, and averages f/q over fresh draws until each standard error is
    at most max(rtol · |value|, atol). The error comes from the scatter of 16 independent
    scramblings of Sobol points, and includes rounding.

    `value` is differentiable in `args`, closed-over values and the limits, with q held fixed. A
    jump in `f` that moves with a parameter contributes nothing: write it as a limit instead.

    Args:
        key: A JAX random key.
        f: `f(x, *args)` at one point: an array or a pytree, real or complex.
        lower: The lower limits. The limit with more entries gives the structure of a point.
        upper: The upper limits. Infinities are allowed; each reversed pair flips the sign.
        args: Further arguments of `f`. New values of the same shapes compile nothing.
        proposal: Use this one, such as an earlier result's, and train nothing.
        rtol: The wanted standard error of each output, relative to its value.
        atol: The wanted absolute error, for integrals near zero. With both 0, the budget is spent.
        max_evaluations: The most points at which `f` is evaluated, training included.
        mesh: A `jax.sharding.Mesh` whose devices share the evaluations.
        progress: Whether to show a progress line.

    Examples:
        >>> import jax, jax.numpy as jnp, isopt
        >>> result = isopt.integrate(jax.random.key(0), lambda x: jnp.exp(-x) / jnp.sqrt(x), 0.0, jnp.inf)
        >>> round(float(result.value) ** 2, 2), bool(result.ok)  # Γ(½)² = π
        (3.14, True)

    References:
        Lepage (2021), Adaptive multidimensional integration: VEGAS enhanced.
        Owen (2013), Monte Carlo theory, methods and examples, chapters 9 and 17.
    """
    key, budget, mesh = as_key(key), as_budget(max_evaluations), as_mesh(mesh)
    goal = Goal(np.zeros((), real_dtype()), as_tolerance("rtol", rtol), as_tolerance("atol", atol))
    given = None if proposal is None else as_proposal(proposal)
    layout = layout_of_limits(lower, upper) if given is None else given.layout
    region, function = Region.of(layout, lower, upper), stage(f, layout, args, "f")
    if function.output.size == 0:
        raise ValueError(f"f must return at least one number, but returned {function.output}.")
    spends_all = is_concrete(goal) and float(goal.rtol) == float(goal.atol) == 0
    options = {"budget": budget, "spends_all": spends_all, "mesh": mesh, "progress": progress}
    result = _integrate(key, function, region, given, goal, layout=layout, **options)
    report(progress, "done", result.num_evaluations)
    return (result if proposal is None else dataclasses.replace(result, proposal=proposal))._warn()
