"""Monte Carlo maximum likelihood."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from isopt._adaptation.adapt import as_optimizer, optimizer_fingerprint
from isopt._core.arrays import as_tree
from isopt._core.checks import as_count, as_key, as_tolerance, check_finite
from isopt._core.control import is_concrete, is_eager, repeat_while
from isopt._core.entry import public
from isopt._core.layout import Layout, point_layout
from isopt._core.pytrees import PyTree, finite_or, matmul, real_dtype
from isopt._core.result import Estimate
from isopt._core.status import Status, combine, first_failure
from isopt.ebm._family import Draws, Family, as_num_samples, as_parameters, count_of
from isopt.ebm._partition import FIT_TOL, fit_failure
from isopt.ebm._round import Objective, Settings, one_round
from isopt.fitting._density.recipes import fit_target
from isopt.fitting._target import Target
from isopt.proposals._base import Proposal
from isopt.proposals._foreign import as_proposal

_UNEVEN = np.array([Status.LOW_ESS, Status.HEAVY_TAIL, Status.FEW_HITS])


@public
def maximum_likelihood(
    key: Array,
    log_density: Callable[..., Any],
    theta: PyTree,
    data: PyTree,
    *,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    proposal: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int = 100,
    num_samples: int = 2**14,
    min_ess: float = 0.3,
    max_rounds: int = 30,
) -> Estimate:
    """Maximise mean log φ(data | θ) − log Ẑ(θ), with one set of draws for every θ of a round.

    A round fits a proposal at the current θ, draws from it, and runs the optimiser until the ESS
    falls. Newton steps finish each round. It ends once the optimum lies within a round's reach.

    Args:
        key: A JAX random key.
        log_density: log φ, as `log_density(y, theta, *args)`, for one y and one θ.
        theta: The start: an array or a pytree. Parameterise so that Z(θ) is finite for every θ.
        data: Independent observations, on axis 0 of every leaf.
        args: Further arguments of `log_density`.
        lower: Lower bounds on y.
        upper: Upper bounds on y.
        proposal: Use this one, which may be discrete, in every round, and fit none.
        optimizer: Any from Optax, line searches included. By default that of `isopt.adapt`.
        num_steps: The most steps of the optimiser in a round.
        num_samples: Draws in a round, rounded up to a power of two.
        min_ess: A round ends when the ESS falls below this share of its first value.
        max_rounds: The most rounds.

    Returns:
        An `Estimate` of θ. `stderr` is the Monte Carlo error, the distance to the exact maximiser.
        `details` holds "statistical_stderr" and the flat "covariance", from the observed information;
        "log_likelihood"; and "rounds". Both errors are infinite for a parameter that the data do not
        determine, and for all if there are over 256.

    Examples:
        >>> import jax, jax.numpy as jnp, isopt
        >>> log_phi = lambda y, theta: -jnp.abs(y) / jnp.exp(theta)
        >>> key, proposal = jax.random.key(0), isopt.proposals.student_t(3, 0.0, 2.0)
        >>> result = isopt.ebm.maximum_likelihood(key, log_phi, 0.0, [-1.0, 3.0], proposal=proposal)
        >>> round(float(jnp.exp(result.value)), 2)  # the mean of |y|
        2.0

    References:
        Geyer and Thompson (1992), Constrained Monte Carlo maximum likelihood for dependent data.
    """
    key, theta, data = as_key(key), as_parameters("theta", theta), as_tree(data, "data")
    count_of("data", data, "the observations")
    given = None if proposal is None else as_proposal(proposal)
    points = point_layout(data, "Each of data", batch_axes=1) if given is None else given.layout
    if len(points.batch_shape(data, "data")) != 1:
        raise ValueError(
            f"data must have one leading axis on points like {points}, but is like {Layout.of(data)}."
        )
    rows, layout, min_ess = points.to_rows(data), Layout.of(theta), as_tolerance("min_ess", min_ess)
    family, start = Family.of(log_density, points, theta, args, lower, upper), layout.ravel(theta)
    check_finite("data", rows)
    check_finite("theta", start)
    if is_concrete(min_ess) and not min_ess < 1:
        raise ValueError(f"min_ess is a share of the first ESS, so it must be below 1, but got {min_ess}.")
    steps, rounds = as_count("num_steps", num_steps, 2, 2**30), as_count("max_rounds", max_rounds, 1, 2**30)
    optimizer = as_optimizer(optimizer, steps)
    fingerprint = optimizer_fingerprint(optimizer, jax.eval_shape(layout.unravel, start))
    settings = Settings(layout, optimizer, steps, as_num_samples(num_samples, points), fingerprint)
    result = _maximise(key, family, rows, start, given, min_ess, points, rounds, settings)
    return (result if given is None else dataclasses.replace(result, proposal=proposal))._warn()


class _State(NamedTuple):
    theta: Array
    rounds: Array
    spent: Array
    result: Any  # of the last round; None before the first, outside transformations


def _maximise(
    key: Array,
    family: Family,
    data: Array,
    theta: Array,
    given: Proposal | None,
    min_ess: Array,
    points: Layout,
    max_rounds: int,
    settings: Settings,
) -> Estimate:
    eager, layout = is_eager(), settings.layout
    fixed = (family, data, theta, given, min_ess)
    fixed_family, fixed_data, theta, given, min_ess = fixed if eager else jax.lax.stop_gradient(fixed)

    def keys_of(index: Array) -> Array:
        return jax.random.split(jax.random.fold_in(key, index))

    def advance(state: _State) -> _State:
        fit_key, draw_key = keys_of(state.rounds)
        proposal, failure, spent = given, jnp.int32(0), state.spent
        if proposal is None:
            target = Target(fixed_family.at(layout.unravel(state.theta)), fixed_family.box)
            trial = fit_target(fit_key, target, fixed_data[:, 0], points, tol=FIT_TOL)
            proposal, failure = trial.proposal, fit_failure(trial.status)
            spent += trial.num_evaluations
        theta, result = one_round(
            draw_key, fixed_family, fixed_data, state.theta, proposal, min_ess, settings=settings
        )
        result = dataclasses.replace(result, status=combine(failure, result.status), proposal=proposal)
        return _State(theta, state.rounds + 1, spent + result.num_evaluations, result)

    def unfinished(state: _State) -> Any:
        result = state.result
        if result is None:
            return True
        # A refit, or a move of θ, may cure uneven weights. Any other failure would only happen again.
        may_change = ~result.converged | (given is None)
        retries = jnp.where(result.ok, ~result.converged, jnp.isin(result.status, _UNEVEN) & may_change)
        return (state.rounds == 0) | ((state.rounds < max_rounds) & retries)

    state = _State(theta, jnp.int32(0), jnp.zeros((), real_dtype()), None)
    if not eager:
        state = state._replace(result=jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, state).result))
    theta, rounds, spent, result = repeat_while(unfinished, advance, state)
    status = first_failure(
        (fixed_family.box is not None and ~fixed_family.box.contains(fixed_data).all(), Status.DRAWS_OUTSIDE),
        (result.status != 0, result.status),
        (~result.converged, Status.ITERATION_LIMIT),
    )
    details = {**result.details, "rounds": rounds}
    if not is_concrete((family, data)) and details["covariance"] is not None:
        draws = Draws.of(keys_of(rounds - 1)[1], result.proposal, settings.num_samples)
        slope = jax.grad(Objective(family, data, draws, layout).value)(theta)
        # Zero, with the implicit derivative of the point where the slope vanishes.
        change = matmul(
            details["covariance"], data.shape[1] * finite_or(slope - jax.lax.stop_gradient(slope), 0)
        )
        result = dataclasses.replace(result, value=layout.unravel(theta - change))
    return dataclasses.replace(result, status=status, num_evaluations=spent, details=details)
