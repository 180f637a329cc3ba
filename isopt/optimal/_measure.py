"""Pilot runs, and how near a proposal is to the optimum."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.box import Box
from isopt._core.checks import as_count, as_key
from isopt._core.control import compiled
from isopt._core.entry import public
from isopt._core.function import Function, stage, stage_scalar
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, finite_or, matmul, pytree, safe_divide
from isopt._core.result import Estimate
from isopt._core.status import Status, combine, first_failure
from isopt._sampling.judge import Goal
from isopt._sampling.source import MAX_DRAWS, MIN_DRAWS
from isopt._sampling.stream import run, stream
from isopt._sampling.weighted import Weighted, stage_values
from isopt._weights.estimators import with_rounding
from isopt.fitting._density.recipes import fit_target
from isopt.fitting._stage import DEFAULT_BUDGET, as_start
from isopt.fitting._target import Target
from isopt.optimal._optimum import Optimum, PointFn, log_hypot, mean_and_variance
from isopt.proposals._base import Proposal, ProposalLike
from isopt.proposals._foreign import as_proposal


@pytree
class _Spread:
    """Values, and their squared distances from a centre, in units that keep the squares in range."""

    weighted: Weighted
    centre: Array
    unit: Array

    def __call__(self, x: Array, log_q: Array, key: Array) -> tuple[Array, Array]:
        log_weights, values = self.weighted(x, log_q, key)
        distances = (values - self.centre[:, None]) / self.unit[:, None]
        return log_weights, jnp.vstack([values, distances**2])


@compiled("output", "count", is_brief=lambda *inputs: inputs[-1] <= 2**20)
def _pilot(key: Array, proposal: Proposal, weighted: Weighted, output: Layout, count: int) -> Estimate:
    rough_key, key = jax.random.split(key)
    rough = max(count // 16, MIN_DRAWS)
    first, _ = run(rough_key, proposal, weighted, Layout.vector(output.size), Goal(), rough)
    centre, error = jax.lax.stop_gradient((first.value, first.stderr))
    centre = finite_or(centre, 0)
    unit = finite_or(jnp.where(error > 0, error * rough**0.5, 1), 1)
    spread = _Spread(weighted, centre, unit)
    result = stream(key, proposal, spread, Layout.vector(2 * output.size), Goal(), count)
    mean, squares = jnp.split(result.value, 2)
    sd = jax.lax.stop_gradient(unit * jnp.sqrt(jnp.maximum(squares - ((mean - centre) / unit) ** 2, 0)))
    return dataclasses.replace(
        result,
        value=output.unravel(mean),
        stderr=output.unravel_errors(result.stderr[: output.size]),
        num_evaluations=first.num_evaluations + result.num_evaluations,
        converged=None,
        details={"sd": output.unravel_errors(sd)},
    )


@public
def pilot(
    key: Array,
    log_density: PointFn,
    f: PointFn | None = None,
    *,
    init: PyTree = None,
    args: tuple[PyTree, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    proposal: ProposalLike | None = None,
    num_samples: int = 2**14,
) -> Estimate:
    """A short self-normalised run, for the unknowns in an optimal proposal: I, log Z, and the sd of f.

    An error in them costs efficiency only: estimates from fresh draws stay consistent.

    Args:
        key: A JAX random key.
        log_density: The target at one point, as `log_density(x, *args)`. Of a result of `noisy`, the mean.
        f: `f(x, *args)`, an array or a pytree. The identity by default.
        init: The structure of a point, and a first guess, from which a proposal is fitted.
        args: Further arguments of both functions.
        lower: Lower bounds, broadcastable to the point.
        upper: Upper bounds.
        proposal: Use this one, and fit nothing.
        num_samples: The most draws in the run. A sixteenth more go into centring f.

    Returns:
        An estimate of E[f] and log Z, with the standard deviation of f in `details["sd"]`.

    Examples:
        >>> import jax, isopt
        >>> start = isopt.proposals.student_t(4, 0.0, 2.0)
        >>> rough = isopt.optimal.pilot(jax.random.key(0), lambda x: -((x - 1) ** 2) / 8, proposal=start)
        >>> round(float(rough.value), 1), round(float(rough.details["sd"]), 1)
        (1.0, 2.0)

    References:
        Llorente and Martino (2025), Optimality in importance sampling: a gentle survey.
    """
    count = as_count("num_samples", num_samples, MIN_DRAWS, MAX_DRAWS)
    fit_key, key = jax.random.split(as_key(key))
    if proposal is None and init is None:
        raise ValueError("A pilot run needs init, to fit a proposal from, or else a proposal.")
    layout, start = as_start(init) if proposal is None else (as_proposal(proposal).layout, None)
    box = Box.of(layout, lower, upper)
    density = stage_scalar(mean_and_variance(log_density)[0], layout, args)
    values, output = stage_values(f, layout, args)
    spent: ArrayLike = 0.0
    status: ArrayLike = np.int32(Status.OK)
    if start is not None:
        fitted = fit_target(fit_key, Target(density, box), start, layout, tol=1e-2, budget=DEFAULT_BUDGET)
        proposal = fitted.proposal
        spent = fitted.num_evaluations
        status = fitted.status
    assert proposal is not None
    result = _pilot(key, as_proposal(proposal), Weighted(density, values, box), output, count)
    bad_box = first_failure((box is not None and ~box.is_valid, Status.BAD_BOUNDS))
    return dataclasses.replace(
        result,
        proposal=proposal,
        num_evaluations=result.num_evaluations + spent,
        status=combine(bad_box, status, result.status),
    )._warn()


def _logs_and_directions(optimum: Optimum, x: PyTree, *args: PyTree) -> tuple[Array, Array]:
    """log √g, and the mean integrands divided by √g."""
    pieces = [term.pieces(x, args) for term in optimum.terms]
    log_root = log_hypot(jnp.concatenate([piece.log_sizes for piece in pieces]))

    def direction(log_mean: Array, factors: Array) -> Array:
        share = jnp.sign(factors) * jnp.exp(log_mean[:, None] + jnp.log(jnp.abs(factors)) - log_root)
        return jnp.where(log_mean[:, None] == -jnp.inf, 0, share).ravel()

    directions = jnp.concatenate([direction(piece.log_mean, piece.factors) for piece in pieces])
    return log_root, directions * optimum.has_offset


@pytree
class _Moments:
    """Under q* ∝ √g: the means of q*/q and of the directions, then linear combinations of them."""

    function: Function
    box: Box | None
    log_scale: Array  # roughly log ∫√g
    slopes: Array

    def __call__(self, x: Array, log_q: Array, key: Array) -> tuple[Array, Array]:
        rows = self.function(x if self.box is None else self.box.clip_inside(x))
        log_weights = rows[0] - log_q
        if self.box is not None:
            log_weights = jnp.where(self.box.contains(x), log_weights, -jnp.inf)
        moments = jnp.vstack([jnp.exp(log_weights - self.log_scale), rows[1:]])
        return log_weights, jnp.vstack([moments, matmul(self.slopes, moments)])


@compiled("count", is_brief=lambda *inputs: inputs[-1] <= 2**20)
def _efficiency(key: Array, proposal: Proposal, function: Function, box: Box | None, count: int) -> Estimate:
    function, box = jax.lax.stop_gradient((function, box))
    size = function.output.size
    rough_key, key = jax.random.split(key)

    def measure(key: Array, log_scale: Array, slopes: Array, count: int) -> Estimate:
        moments = _Moments(function, box, log_scale, slopes)
        return run(key, proposal, moments, Layout.vector(size + 2), Goal(), count)[0]

    # The first run gives the point about which the second one's errors are linearised.
    rough = max(count // 8, MIN_DRAWS)
    x, log_q = proposal._draw(rough_key, MIN_DRAWS * 8)
    log_weights = _Moments(function, box, jnp.zeros(()), jnp.zeros((2, size)))(x, log_q, key)[0]
    log_scale = finite_or(finite_or(log_weights, -jnp.inf).max(), 0)
    first = measure(rough_key, log_scale, jnp.zeros((2, size)), rough)
    offset = jnp.append(0, -2 * finite_or(first.value[1:size], 0))
    log_scale = finite_or(jnp.asarray(first.log_z), 0)
    result = measure(key, log_scale, jnp.stack([offset.at[0].set(1), offset]), count)

    assert result.log_z is not None and result.log_z_stderr is not None
    ratio = result.value[0] * jnp.exp(log_scale - result.log_z)  # 1 + χ²(q* ‖ q)
    lost = (result.value[1:size] ** 2).sum()
    shares = jnp.maximum(jnp.stack([jnp.maximum(ratio, 1) - lost, 1 - lost]), 0)
    # Errors of the parts are added, not their squares: that bounds them whatever their correlation.
    own = result.stderr[size:] + jnp.array([ratio, 0]) * result.log_z_stderr
    own = with_rounding(own, 4 * ratio)
    unit = jnp.exp(2 * result.log_z)
    values = unit * shares
    errors = unit * (own + 2 * shares * result.log_z_stderr)
    is_exact = shares[0] <= own[0]
    efficiency = jnp.where(is_exact, 1, safe_divide(shares[1], shares[0]))
    error = jnp.where(is_exact, 1, safe_divide(own[1] + efficiency * own[0], shares[0]))
    in_range = (unit > 0) & jnp.isfinite(values).all()
    bad_box = box is not None and ~box.is_valid
    return dataclasses.replace(
        result,
        value={"variance": values[0], "least_variance": values[1], "efficiency": efficiency},
        stderr={"variance": errors[0], "least_variance": errors[1], "efficiency": error},
        status=first_failure(
            (bad_box, Status.BAD_BOUNDS),
            (result.status != 0, result.status),
            (~in_range, Status.OUT_OF_RANGE),
        ),
        num_evaluations=len(log_q) + first.num_evaluations + result.num_evaluations,
        log_z=None,
        log_z_stderr=None,
        converged=None,
    )


@public
def efficiency(
    key: Array,
    optimum: Optimum,
    proposal: ProposalLike,
    *,
    args: tuple[PyTree, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    num_samples: int = 2**16,
) -> Estimate:
    """How near a proposal is to an optimum: its variance, the least of any proposal, and their ratio.

    With h the integrands of the optimum, N independent draws from q have a total variance of
    (∫‖h‖²/q − ‖∫h‖²) / N, which is at least ((∫‖h‖)² − ‖∫h‖²) / N. The optimum's `mean` and `log_z`
    are taken as exact. The integrals come from draws of q, so what q never visits is not seen.

    Args:
        key: A JAX random key.
        optimum: From any function of `isopt.optimal`, with its `log_z` or a pilot.
        proposal: The proposal to judge.
        args: Further arguments of the optimum's functions.
        lower: Lower bounds of the target, broadcastable to the point.
        upper: Upper bounds.
        num_samples: The most draws in the run. About an eighth more go into preparing it.

    Returns:
        An estimate whose value holds `"variance"` and `"least_variance"`, both for one draw, and
        `"efficiency"`, the second over the first. It has no derivatives.

    Examples:
        >>> import math, jax, isopt
        >>> optimum = isopt.optimal.snis(lambda x: -0.5 * x**2, mean=0.0, log_z=math.log(2 * math.pi) / 2)
        >>> found = isopt.optimal.efficiency(jax.random.key(0), optimum, isopt.proposals.normal(0.0, 1.5))
        >>> {name: round(float(value), 2) for name, value in found.value.items()}
        {'efficiency': 0.82, 'least_variance': 0.64, 'variance': 0.77}

    References:
        Llorente and Martino (2025), Optimality in importance sampling: a gentle survey.
    """
    if not isinstance(optimum, Optimum):
        raise TypeError(f"optimum must come from a function of isopt.optimal, but got {optimum!r:.60}.")
    if any(term.log_z is None for term in optimum.terms):
        raise ValueError(
            "Variances need the target's normalising constant. Build the optimum with log_z "
            "(0.0, if the density is normalised) or with a pilot."
        )
    given = as_proposal(proposal)
    count = as_count("num_samples", num_samples, MIN_DRAWS, MAX_DRAWS)
    function = stage(jax.tree_util.Partial(_logs_and_directions, optimum), given.layout, args, "optimum")
    result = _efficiency(as_key(key), given, function, Box.of(given.layout, lower, upper), count)
    return dataclasses.replace(result, proposal=proposal)._warn()
