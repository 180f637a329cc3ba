"""log Z(θ) for many θ."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.checks import as_key
from isopt._core.control import compiled, is_concrete, is_eager
from isopt._core.entry import public
from isopt._core.function import stage_scalar
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, finite_or, real_dtype, take
from isopt._core.result import Estimate
from isopt._core.status import Status, combine, first_failure, warn_unless_ok
from isopt.ebm._family import Draws, Family, as_num_samples, as_parameters, count_of, log_mean
from isopt.fitting._density.recipes import fit_target
from isopt.fitting._stage import as_start
from isopt.fitting._target import Target
from isopt.proposals._base import Proposal
from isopt.proposals._foreign import as_proposal

FIT_TOL = 1e-2  # a proposal that serves many θ gains little from being perfect for their envelope
_PILOT_DRAWS = 2**12
_MAX_PILOTS = 4
_BALANCED = 0.5  # nats by which the members' guessed constants may be off, relative to each other


def _merged(results: Estimate) -> Estimate:
    """One estimate from a stack of them, with the worst diagnostics."""
    assert results.ess is not None and results.pareto_k is not None and results.num_invalid is not None
    return dataclasses.replace(
        results,
        status=results.status[(results.status != 0).argmax()],
        num_evaluations=results.num_evaluations.sum(),
        ess=results.ess.min(),
        pareto_k=results.pareto_k.max(),
        dof=take(results.dof, 0),
        num_invalid=results.num_invalid.sum(),
        details={"ess": results.ess, "status": results.status},
    )


def _is_brief(key: Array, family: Family, thetas: PyTree, proposal: Proposal, count: int) -> bool:
    return family.is_cheap(20 * count * count_of("thetas", thetas, "the parameters"))


@compiled("count", is_brief=_is_brief)
def _from_shared(key: Array, family: Family, thetas: PyTree, proposal: Proposal, count: int) -> Estimate:
    draws = Draws.of(key, proposal, count)

    @jax.checkpoint
    def one(theta: PyTree) -> Estimate:
        return log_mean(family.log_weights(theta, draws), family.may_jump)

    return _merged(jax.lax.map(one, thetas))


def _envelope(y: Array, family: Family, thetas: PyTree, log_z: Array, layout: Layout) -> Array:
    """log √Σ (φ_m / Z_m)²."""
    column = layout.ravel(y)[:, None]
    values = jax.vmap(lambda theta: family.at(theta)(column)[0])(thetas)
    return 0.5 * jax.nn.logsumexp(2 * (values - log_z))


def _fit_shared(key: Array, family: Family, thetas: PyTree, start: Array, layout: Layout) -> Estimate:
    """The last trial run of the fit, with the evaluations of all fits and pilots."""
    family, thetas = (family, thetas) if is_eager() else jax.lax.stop_gradient((family, thetas))
    size = count_of("thetas", thetas, "the parameters")

    def refit(log_z: Array, key: Array) -> tuple[Array, Estimate]:
        fit_key, key = jax.random.split(key)
        envelope = stage_scalar(_envelope, layout, (family, thetas, log_z, layout))
        trial = fit_target(fit_key, Target(envelope, family.box), start, layout, tol=FIT_TOL)
        pilot = _from_shared(key, family, thetas, trial.proposal, _PILOT_DRAWS)
        spent = size * trial.num_evaluations + pilot.num_evaluations
        return finite_or(pilot.value, log_z), dataclasses.replace(trial, num_evaluations=spent)

    # A member that the proposal misses has its Z underestimated, which gives it the more weight next time.
    log_z, keys = jnp.zeros(size, real_dtype()), jax.random.split(key, _MAX_PILOTS)
    if not is_eager():
        trials = jax.lax.scan(refit, log_z, keys)[1]
        return dataclasses.replace(take(trials, -1), num_evaluations=trials.num_evaluations.sum())
    spent = 0.0
    for key in keys:
        (log_z, trial), guess = refit(log_z, key), log_z
        spent += float(trial.num_evaluations)
        if np.ptp(np.asarray(log_z) - np.asarray(guess)) < _BALANCED or trial.status == Status.IMPROPER:
            break
    return dataclasses.replace(trial, num_evaluations=jnp.asarray(spent, real_dtype()))


def fit_failure(status: Array) -> Array:
    """What a fit found out that fresh draws from its proposal would not show."""
    return first_failure(((status == Status.IMPROPER) | (status == Status.MANY_MODES), status))


def _from_each(
    key: Array, family: Family, thetas: PyTree, start: Array, layout: Layout, count: int
) -> Estimate:
    def one(item: tuple[Array, PyTree]) -> Estimate:
        (fit_key, key), theta = jax.random.split(item[0]), item[1]
        trial = fit_target(fit_key, Target(family.at(theta), family.box), start, layout, tol=FIT_TOL)
        result = _from_shared(key, family, take(theta, None), trial.proposal, count)
        return dataclasses.replace(
            result,
            **{name: getattr(result, name)[0] for name in ("value", "stderr", "log_z", "log_z_stderr")},
            status=combine(fit_failure(trial.status), result.status),
            num_evaluations=result.num_evaluations + trial.num_evaluations,
            details=None,
        )

    items = jax.random.split(key, count_of("thetas", thetas, "the parameters")), thetas
    if not is_eager():
        return _merged(jax.lax.map(one, items))
    results = [one(take(items, index)) for index in range(len(items[0]))]
    return _merged(jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *results))


def _as_family(
    log_density: Any, thetas: PyTree, layout: Layout, args: Any, lower: PyTree, upper: PyTree
) -> tuple[Family, PyTree]:
    thetas = as_parameters("thetas", thetas)
    count_of("thetas", thetas, "the parameters")
    return Family.of(log_density, layout, take(thetas, 0), args, lower, upper), thetas


@public
def optimal_proposal(
    key: Array,
    log_density: Callable[..., Any],
    thetas: PyTree,
    *,
    init: PyTree,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
) -> Proposal:
    """Fit the best θ-independent proposal, q ∝ √Σ_m (φ(y | θ_m) / Z(θ_m))².

    It minimises the summed squared errors of the log Ẑ(θ_m). The Z(θ_m) come from pilot runs, which
    alternate with `isopt.fit`. A few θ that span the region of interest are enough.

    Args:
        key: A JAX random key.
        log_density: log φ, as `log_density(y, theta, *args)`, for one y and one θ.
        thetas: The θ_m, on axis 0 of an array or of every leaf of a pytree.
        init: The structure of a y, and a first guess. Zeros will do.
        args: Further arguments of `log_density`.
        lower: Lower bounds on y.
        upper: Upper bounds on y.

    Examples:
        >>> import jax, isopt
        >>> log_phi = lambda y, theta: -0.5 * theta * y**2
        >>> proposal = isopt.ebm.optimal_proposal(jax.random.key(0), log_phi, [1.0, 2.0], init=0.0)
        >>> proposal.sample(jax.random.key(1), 5).shape
        (5,)

    References:
        Llorente and Martino (2025), Optimality in importance sampling: a gentle survey, section 7.
    """
    layout, start = as_start(init)
    trial = _fit_shared(
        as_key(key), *_as_family(log_density, thetas, layout, args, lower, upper), start, layout
    )
    warn_unless_ok(trial.status)
    return trial.proposal


@public
def log_partition(
    key: Array,
    log_density: Callable[..., Any],
    thetas: PyTree,
    *,
    init: PyTree = None,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    proposal: Any = None,
    shared: bool = True,
    num_samples: int = 2**14,
) -> Estimate:
    """Estimate log Z(θ) = log ∫φ(y | θ) dy for many θ, as log mean φ/q over one set of draws.

    With the draws held fixed, `value` is a smooth function of `thetas` and `args`, and can be
    differentiated to any order. The errors of nearby θ largely cancel in their difference.

    Args:
        key: A JAX random key.
        log_density: log φ, as `log_density(y, theta, *args)`, for one y and one θ.
        thetas: M parameters, on axis 0 of an array or of every leaf of a pytree.
        init: The structure of a y, and a first guess. Zeros will do.
        args: Further arguments of `log_density`.
        lower: Lower bounds on y.
        upper: Upper bounds on y.
        proposal: Use this one, which may be discrete, in place of fitting `optimal_proposal`.
        shared: False fits a proposal to each θ: M fits, which pays if the models barely overlap.
        num_samples: Draws for each θ, rounded up to a power of two. They are Sobol points if possible.

    Returns:
        An `Estimate` whose `value` has shape `(M,)`. Its diagnostics are those of the worst θ;
        `details` holds the "ess" and the "status" of each.

    Examples:
        >>> import jax, isopt
        >>> log_phi, proposal = lambda y, theta: -0.5 * theta * y**2, isopt.proposals.student_t(4, 0.0)
        >>> result = isopt.ebm.log_partition(jax.random.key(0), log_phi, [1.0, 4.0], proposal=proposal)
        >>> [round(float(value), 2) for value in result.value]  # log √(2π/θ)
        [0.92, 0.23]

    References:
        Geyer and Thompson (1992), Constrained Monte Carlo maximum likelihood for dependent data.
    """
    if proposal is None and init is None:
        raise ValueError("Give init, the structure of one y (zeros will do), or else a proposal.")
    if proposal is not None and not shared:
        raise ValueError("shared=False fits a proposal to each theta, so give init and no proposal.")
    key, given = as_key(key), None if proposal is None else as_proposal(proposal)
    layout, start = as_start(init) if given is None else (given.layout, jnp.zeros(0))
    family, thetas = _as_family(log_density, thetas, layout, args, lower, upper)
    count = as_num_samples(num_samples, layout)
    if given is not None:
        result = dataclasses.replace(_from_shared(key, family, thetas, given, count), proposal=proposal)
    elif shared:
        fit_key, key = jax.random.split(key)
        trial = _fit_shared(fit_key, family, thetas, start, layout)
        result = _from_shared(key, family, thetas, trial.proposal, count)
        result = dataclasses.replace(
            result,
            status=combine(fit_failure(trial.status), result.status),
            num_evaluations=result.num_evaluations + trial.num_evaluations,
            proposal=trial.proposal,
        )
    else:
        result = _from_each(key, family, thetas, start, layout, count)
    if family.box is not None and not is_concrete(family.box):
        result = dataclasses.replace(
            result, status=jnp.where(family.box.is_valid, result.status, Status.BAD_BOUNDS)
        )
    return result._warn()
