"""`estimate` with proposals adapted to f, a known Z, or several targets."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from isopt._core.box import Box
from isopt._core.control import always, compiled, is_concrete
from isopt._core.function import stage, stage_scalar
from isopt._core.layout import Layout
from isopt._core.logs import is_unresolved
from isopt._core.pytrees import PyTree, epsilon, finite_or, real_dtype, safe_divide, tiny
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar
from isopt._core.status import Status, combine, first_failure
from isopt._sampling.judge import Goal
from isopt._sampling.parts import Part, Parts, Pilot, Units, change_in_mean, pilot
from isopt._sampling.source import Plan
from isopt._sampling.stream import run
from isopt._sampling.weighted import Weighted, stage_values
from isopt._tasks.aware_fit import Fitted, Problem, parts_for, pilot_size
from isopt._weights.estimators import no_hit_error
from isopt.proposals._base import Proposal
from isopt.proposals._defensive import floor_weights
from isopt.proposals._foreign import as_proposal
from isopt.proposals._mixture import mixture

MIN_BUDGET = 2048


def _flat(functions: tuple[Callable[..., Any] | None, ...], x: PyTree, *args: Any) -> Array:
    values = [x if function is None else function(x, *args) for function in functions]
    return jnp.concatenate([jnp.asarray(Layout.of(value).ravel(value)) for value in values])


def is_list(node: Any) -> bool:
    """Whether this is a list of functions or of proposals. A NamedTuple may itself be either."""
    return type(node) in (list, tuple)


def as_problem(
    log_density: Any, f: Any, layout: Layout, args: Any, box: Box | None, is_vector: bool
) -> tuple[Problem, Layout]:
    """A user's targets and functions as flat vectors, and the layout of one target's result."""
    densities, functions = (tuple(each) if is_list(each) else (each,) for each in (log_density, f))
    if is_vector and not is_list(log_density):
        shape = stage(log_density, layout, args, "log_density").output
        if len(shape.shapes) != 1 or len(shape.shapes[0]) != 1 or shape.kinds != ("real",):
            raise ValueError(
                f"log_density must return a vector with an entry for each target, but gave {shape}."
            )
        count = shape.size
    else:
        count = len([stage_scalar(density, layout, args) for density in densities])
    if count == 0:
        raise ValueError("log_density must hold at least one target, but is empty.")
    if is_list(f) and len(functions) != count:
        raise ValueError(f"f must be one function, or one for each of {count} targets, but holds {len(f)}.")
    output, *others = (stage_values(function, layout, args)[1] for function in functions)
    if output.size == 0 or any(other != output for other in others):
        raise ValueError(f"Each f must return numbers in one structure, but the first returned {output}.")
    flat = Partial(_flat, densities), Partial(_flat, functions)
    weighted = Weighted(stage(flat[0], layout, args, "log_density"), stage(flat[1], layout, args, "f"), box)
    return Problem(*flat, args, layout, weighted, count, output.size), output


def as_proposals(proposal: Any, count: int) -> list[Proposal]:
    """A user's proposals, one for each part."""
    given = [as_proposal(each) for each in (proposal if is_list(proposal) else [proposal])]
    if len(given) != count or any(each.layout != given[0].layout for each in given):
        raise ValueError(
            f"With these options, proposal must be {count} over the same points, as in the result's own "
            f"proposal, but {len(given)} were given. The order is f⁺π, f⁻π (or |f|π for both), then π."
        )
    return given


@compiled(is_brief=always)
def _allocate(trials: list[Estimate], leverage: Array, floor: float = 0.06) -> Array:
    """Neyman's shares, in proportion to each part's effect on the worst error. A pilot may understate one."""
    effects = jnp.stack([(trial.stderr.reshape(leverage.shape) * leverage).max() for trial in trials])
    return floor_weights(finite_or(effects, 1) + tiny(), floor)


@compiled("output", "is_batch", "is_z_known", is_brief=always)
def _combine(
    runs: list[Estimate],
    units: Units,
    found: Pilot,
    fit_status: Array,
    tol: Array,
    output: Layout,
    is_batch: bool,
    is_z_known: bool,
) -> Estimate:
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *runs)
    means = stacked.value.sum(0).reshape(len(units.log_z), -1)
    errors = jnp.linalg.norm(stacked.stderr, axis=0).reshape(means.shape)
    z, z_error = (1 + 0 * errors[:, :1], 0 * errors[:, :1]) if is_z_known else (means[:, :1], errors[:, :1])
    ratio = means[:, 1:] / z
    z_error = safe_divide(z_error, z)
    # From the same draws, the two errors may be correlated. But then f was centred, and the second is slight.
    join = jnp.add if len(runs) == 1 else jnp.hypot
    error = join(safe_divide(errors[:, 1:], z), jnp.abs(ratio) * z_error)
    value = units.centre + units.scale * ratio
    log_z = units.log_z + jnp.log(z[:, 0])
    # Weights carry the rounding of their logs.
    rounding = epsilon() * (jnp.abs(value) + units.scale * jnp.abs(ratio) * jnp.abs(units.log_z)[:, None])
    stderr = jnp.where(z > 0, jnp.hypot(units.scale * error, rounding), jnp.inf)
    log_z_stderr = jnp.where(z[:, 0] > 0, jnp.hypot(z_error[:, 0], epsilon() * (1 + jnp.abs(log_z))), jnp.inf)

    statuses = stacked.status
    is_empty = statuses == Status.NO_HITS  # as f⁻ is, for a positive f
    status = combine(
        fit_status,
        first_failure(
            ((statuses == Status.NOT_FINITE).any(), Status.NOT_FINITE),
            (is_unresolved(units.log_z), Status.UNRESOLVED_DENSITY),
            ((z == 0).any(), Status.ZERO_WEIGHTS),
        ),
        *jnp.where(is_empty, 0, statuses),
        first_failure(((value == 0).all() & (errors[:, 1:] == 0).all(), Status.NO_HITS)),
    )
    draws = stacked.num_evaluations
    ess = found.ess_share * draws.sum()
    stderr = jax.lax.stop_gradient(jnp.where((value == 0) & (stderr == 0), no_hit_error(ess), stderr))
    converged = (error <= tol).all() & (z_error <= tol).all() & (tol > 0) & (status == Status.OK)

    def shaped(rows: Array) -> Array:
        return rows.T if is_batch else rows[0]

    return Estimate(
        value=output.unravel(shaped(value)),
        stderr=output.unravel_errors(shaped(stderr)),
        status=status,
        num_evaluations=draws.sum(),
        log_z=None if is_z_known else shaped(log_z),
        log_z_stderr=None if is_z_known else shaped(jax.lax.stop_gradient(log_z_stderr)),
        ess=ess,
        pareto_k=jnp.where(is_empty, -jnp.inf, stacked.pareto_k).max(),
        converged=converged,
        dof=runs[0].dof,
        num_invalid=stacked.num_invalid.sum(),
        details={"num_samples": draws},
    )


def stream_parts(
    key: Array,
    problem: Problem,
    output: Layout,
    fitted: Fitted,
    num_proposals: int,
    log_z: Array | None,
    *,
    is_batch: bool,
    tol: Scalar,
    budget: int,
    sobol: bool,
    mesh: Mesh | None,
    progress: bool,
) -> Estimate:
    """Share the budget among the proposals by a pilot, stream each one's part, and combine them."""
    parts = parts_for(num_proposals, log_z is not None)
    proposals = fitted.proposals
    dtype = real_dtype()
    keys = iter(jax.random.split(key, 7))
    count = pilot_size(budget)
    pooled = proposals[0] if len(parts) == 1 else mixture(proposals)
    found = pilot(next(keys), pooled, problem.weighted, problem.num_outputs, count)
    units = found.units
    spent = fitted.spent + count
    leverage = jnp.ones((problem.num_targets, 1 + problem.num_outputs))
    if len(parts) > 1 or log_z is not None:
        # Z's error is magnified by the size of E[f], which cannot be taken out of a signed part.
        leverage = leverage.at[:, 0].set(jnp.abs(units.centre / units.scale).max(1).clip(1))
        units = Units(units.log_z if log_z is None else log_z, 0 * units.centre, units.scale)

    rows = Layout.vector(leverage.size)
    devices = 1 if mesh is None else mesh.size
    chunk = Plan.of(budget, max(problem.layout.size, rows.size), fill=False, devices=devices).chunk
    # A run takes at least one chunk, so several runs need small ones.
    max_draws = budget if len(parts) == 1 or 16 * chunk <= budget else budget // 4
    chunk = min(chunk, budget // 16)

    def run_part(proposal: Proposal, part: Part, atol: Scalar, draws: Scalar) -> Estimate:
        integrand = Parts(problem.weighted, units, Part(*np.asarray(part, dtype)))
        withheld = jnp.asarray(budget - draws, dtype)
        result, record = run(
            next(keys),
            proposal,
            integrand,
            rows,
            Goal(atol=atol),
            budget,
            spent=withheld,
            max_draws=max_draws,
            sobol=sobol,
            mesh=mesh,
            progress=progress,
        )
        change = 0 if is_concrete(integrand) else change_in_mean(integrand, record)
        drawn = record.chunks * np.asarray(record.source.plan.chunk, dtype)
        return dataclasses.replace(result, value=result.value + change, num_evaluations=drawn)

    shares = jnp.ones(1)
    is_empty = [jnp.array(False)]
    if len(parts) > 1:
        trials = [run_part(*pair, 0.0, max(count, chunk)) for pair in zip(proposals, parts, strict=True)]
        trials = jax.lax.stop_gradient(trials)
        shares = _allocate(trials, leverage)
        spent = spent + sum(trial.num_evaluations for trial in trials)
        is_empty = [trial.status == Status.NO_HITS for trial in trials]
    runs = []
    free = budget - spent - len(parts) * chunk
    for proposal, part, share, is_idle in zip(proposals, parts, shares, is_empty, strict=True):
        atol = 0.95 * tol * jnp.sqrt(share) / (leverage.max() if part == Part(0, 0, 1) else 1)
        runs.append(run_part(proposal, part, atol, chunk + jnp.where(is_idle, 0, share * free)))
    result = _combine(runs, units, found, jnp.int32(fitted.status), tol, output, is_batch, log_z is not None)
    return dataclasses.replace(
        result,
        num_evaluations=result.num_evaluations + spent,
        proposal=proposals[0] if len(parts) == 1 else tuple(proposals),
    )
