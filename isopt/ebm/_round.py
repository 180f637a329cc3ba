"""Maximising the likelihood on one set of draws."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from isopt._adaptation.descend import descend
from isopt._core.control import compiled
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, epsilon, finite_or, matmul, pytree, real_dtype, select, static, take
from isopt._core.result import Estimate
from isopt._core.status import Status, first_failure
from isopt._sampling.source import REPLICATES
from isopt._weights.estimators import with_rounding
from isopt._weights.replicates import replicate_error
from isopt.ebm._family import Draws, Family, log_mean
from isopt.proposals._base import Proposal

_MAX_NEWTON_SIZE = 256  # parameters, beyond which no Hessian is formed
_NEWTON_STEPS = 12
_DAMPINGS = (0, 1 / 256, 1 / 32, 1 / 8, 1 / 2, 1)
_SETTLED = 0.01  # the squared distance left to the optimum, in statistical standard errors


class Settings(NamedTuple):
    """What all rounds share, and compile for."""

    layout: Layout  # of θ
    optimizer: optax.GradientTransformation
    num_steps: int
    num_samples: int
    optimizer_fingerprint: object  # so that no program outlives what the optimiser reads


@pytree
class Objective:
    """log Ẑ(θ) − mean log φ(data | θ), of a flat θ."""

    family: Family
    data: Array
    draws: Draws
    layout: Layout = static()

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        """The value, and the log weights of the draws."""
        tree = self.layout.unravel(theta)
        log_weights = self.family.log_weights(tree, self.draws)
        return jax.nn.logsumexp(log_weights) - self.family.at(tree)(self.data).mean(), log_weights

    def value(self, theta: Array) -> Array:
        return self(theta)[0]


def _ess(log_weights: Array) -> Array:
    return finite_or(1 / (jax.nn.softmax(jax.lax.stop_gradient(log_weights)) ** 2).sum(), 0)


class _Best(NamedTuple):
    theta: Array
    value: Array
    fell: Array  # whether the ESS did, after which no θ counts


def _optimise(objective: Objective, theta: Array, settings: Settings, least: Array) -> _Best:
    """The best θ before the ESS fell below `least`."""
    inner = optax.with_extra_args_support(settings.optimizer)

    def update(slope: Array, state: Any, theta: Any) -> tuple[Array, Any]:
        tree, value = objective.layout.unravel(theta), objective.value(theta)
        slope = objective.layout.unravel(slope)

        def value_fn(tree: PyTree) -> Array:
            return objective.value(objective.layout.ravel(tree))

        change, state = inner.update(slope, state, tree, value=value, grad=slope, value_fn=value_fn)
        return objective.layout.ravel(change), state

    def loss(theta: Array, key: Array, step: Array, best: _Best) -> tuple[Array, _Best]:
        value, log_weights = objective(theta)
        fell = best.fell | ~(_ess(log_weights) >= least)
        return value, select(
            ~fell & (value <= best.value), _Best(theta, value, fell), best._replace(fell=fell)
        )

    wrapped = optax.GradientTransformation(lambda theta: inner.init(objective.layout.unravel(theta)), update)
    start = _Best(theta, jnp.full((), jnp.inf, theta.dtype), jnp.array(False))
    records = descend(jax.random.key(0), theta, loss, wrapped, settings.num_steps, history=1, previous=start)[
        1
    ]
    return take(records, -1)


class _Curvature(NamedTuple):
    slope: Array
    covariance: Array  # the inverse Hessian, over the directions that the data determine
    is_loose: Array  # for each parameter, whether they leave it undetermined


def _curvature(objective: Objective, theta: Array) -> _Curvature:
    slope, along = jax.linearize(jax.grad(objective.value), theta)
    hessian = finite_or(jax.lax.map(along, jnp.eye(theta.size)), 0)
    unit = jax.lax.rsqrt(jnp.maximum(jnp.abs(hessian.diagonal()), 1e-30))
    values, axes = jnp.linalg.eigh(unit[:, None] * hessian * unit)
    is_firm = values > 100 * epsilon()
    root = unit[:, None] * axes * jnp.where(is_firm, jax.lax.rsqrt(jnp.abs(values)), 0)
    return _Curvature(slope, matmul(root, root.T), (axes**2 * ~is_firm).sum(1) > 1e-3)


class _Polished(NamedTuple):
    theta: Array
    local: _Curvature  # at `theta`
    following: Array  # where the next step would lead
    is_held: Array  # whether the ESS shortened that step
    steps: Array


def _polish(objective: Objective, theta: Array, least: Array) -> _Polished:
    """Damped Newton steps."""

    def step(state: _Polished) -> _Polished:
        theta = state.following
        local = _curvature(objective, theta)
        move = -matmul(local.covariance, local.slope)
        trials = theta + np.array(_DAMPINGS, real_dtype())[:, None] * move
        values, log_weights = jax.lax.map(objective, trials)
        holds = jax.vmap(_ess)(log_weights) >= least
        # Rounding hides the last gains, so among equals the longest step wins.
        values = values - 8 * epsilon() * (1 + jnp.abs(values[0])) * jnp.arange(len(_DAMPINGS))
        best = jnp.where(holds, finite_or(values, jnp.inf), jnp.inf).argmin()
        return _Polished(theta, local, trials[best], ~holds[-1], state.steps + 1)

    def unfinished(state: _Polished) -> Array:
        gain = (state.local.slope * (state.theta - state.following)).sum() * objective.data.shape[1]
        return (state.steps == 0) | ((state.steps < _NEWTON_STEPS) & (gain > _SETTLED**3))

    blank = _Curvature(theta, jnp.zeros((theta.size, theta.size)), theta > 0)
    return jax.lax.while_loop(
        unfinished, step, _Polished(theta, blank, theta, jnp.array(False), jnp.int32(0))
    )


@compiled(
    "settings",
    is_brief=lambda key, family, *_, settings: family.is_cheap(
        30 * settings.num_steps * settings.num_samples
    ),
)
def one_round(
    key: Array,
    family: Family,
    data: Array,
    theta: Array,
    proposal: Proposal,
    min_ess: Array,
    *,
    settings: Settings,
) -> tuple[Array, Estimate]:
    """Maximise the likelihood on one set of draws, for as long as they represent the model."""
    layout, count = settings.layout, settings.num_samples
    objective, size = Objective(family, data, Draws.of(key, proposal, count), layout), data.shape[1]
    least = min_ess * _ess(objective(theta)[1])
    theta, _, fell = _optimise(objective, theta, settings, least)
    stderr = statistical = jnp.full(theta.size, jnp.inf, theta.dtype)
    converged, passes, covariance = ~fell, jnp.asarray(settings.num_steps + 2.0), None
    if theta.size <= _MAX_NEWTON_SIZE:
        theta, local, _, is_held, taken = _polish(objective, theta, least)
        left, covariance = matmul(local.covariance, local.slope), local.covariance / size
        passes += taken * (1 + len(_DAMPINGS))
        fell = is_held | (fell & local.is_loose.any())  # Newton's steps say nothing of loose directions
        converged = ~fell & ((left * local.slope).sum() * size < _SETTLED) & jnp.isfinite(local.slope).all()

        def shares(theta: Array) -> Array:
            return jax.nn.softmax(objective(theta)[1]).reshape(REPLICATES, -1).sum(1)

        # Each block's part in the error of the slope, carried to θ by the inverse Hessian.
        parts = jax.lax.map(jax.vjp(shares, theta)[1], jnp.eye(REPLICATES))[0]
        noise = replicate_error(matmul(local.covariance, parts.T))
        statistical = jnp.where(local.is_loose, jnp.inf, jnp.sqrt(local.covariance.diagonal() / size))
        stderr = with_rounding(jnp.hypot(noise, left), jnp.abs(theta) + jnp.sqrt(local.covariance.diagonal()))
        stderr = jnp.where(local.is_loose, jnp.inf, stderr)
    loss, log_weights = objective(theta)
    partition = log_mean(log_weights, family.may_jump)
    details = {
        "covariance": covariance,
        "statistical_stderr": layout.unravel(statistical),
        "log_likelihood": size * (math.log(count) - loss),
    }
    return theta, dataclasses.replace(
        partition,
        value=layout.unravel(theta),
        stderr=layout.unravel(stderr),
        status=first_failure(
            (partition.status != 0, partition.status), (~jnp.isfinite(loss), Status.DRAWS_OUTSIDE)
        ),
        num_evaluations=passes * float(count + size),
        converged=converged,
        details=details,
    )
