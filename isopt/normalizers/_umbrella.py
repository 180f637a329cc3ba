"""Ratio importance sampling, iterated toward its optimal proposal."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.checks import as_count, as_key
from isopt._core.control import compiled, is_concrete
from isopt._core.entry import public
from isopt._core.function import Function, stage_scalar
from isopt._core.pytrees import finite_or, pytree, take
from isopt._core.result import Estimate
from isopt._core.status import Status, first_failure
from isopt._sampling.moves import Effort, first_swarm, move
from isopt._sampling.reweight import log_z_change
from isopt._weights.estimators import self_normalised
from isopt._weights.resample import draw_indices
from isopt.normalizers._ratio import optimal_umbrella, ratio_of
from isopt.proposals._base import Proposal
from isopt.proposals._foreign import as_proposal

_FLOOR = 0.01  # keeps q positive where the densities cross, or everywhere if they are equal
_SWEEPS, _STEPS = 4, 20
_MAX_SHIFT = 0.5  # nats between the Z that shaped the last q and the Z that it gave


@pytree
class _Umbrella:
    log_density: Function
    auxiliary: Proposal
    log_z: Array

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """log q; and, to be carried along as the tilt at β = 0, log π."""
        log_density = self.log_density(x)
        return self.given(log_density, self.auxiliary._log_density(x)), log_density

    def given(self, log_density: Array, log_auxiliary: Array) -> Array:
        return optimal_umbrella(log_density, log_auxiliary, self.log_z, floor=_FLOOR)


@compiled("count", "rounds", is_brief=lambda _, f, __, count, rounds: f.program.work * count * rounds < 1e7)
def _umbrella(
    key: Array, log_density: Function, auxiliary: Proposal, count: int, rounds: int
) -> tuple[Estimate, Array, Array]:
    """The estimate, and the last draws with log weights under which they follow the target."""
    log_density, auxiliary = jax.lax.stop_gradient((log_density, auxiliary))

    def one_round(state: tuple[Any, ...], key: Array) -> tuple[tuple[Any, ...], tuple[Estimate, Array]]:
        swarm, log_auxiliary, effort, log_z = state
        umbrella, (pick_key, key) = _Umbrella(log_density, auxiliary, log_z), jax.random.split(key)
        log_q = umbrella.given(swarm.tilt, log_auxiliary)
        picks = draw_indices(pick_key, finite_or(log_q - swarm.base, -jnp.inf), count)
        swarm = take(swarm._replace(base=log_q), (..., picks))

        def sweep(index: Array, moved: tuple[Any, Effort]) -> tuple[Any, Effort]:
            return move(jax.random.fold_in(key, index), umbrella, 0.0, *moved, _STEPS)

        swarm, effort = jax.lax.fori_loop(0, _SWEEPS, sweep, (swarm, effort))
        log_auxiliary = auxiliary._log_density(swarm.points)
        # Resampling keeps relatives adjacent, so what they still share shows as autocorrelation.
        result = ratio_of(swarm.tilt[None], log_auxiliary[None], swarm.base[None])
        return (swarm, log_auxiliary, effort, finite_or(result.value, log_z)), (result, log_z)

    key, draw_key = jax.random.split(key)
    x, log_auxiliary = auxiliary._draw(draw_key, count)
    swarm, effort = first_swarm(lambda x: (log_auxiliary, log_density(x)), x)
    first: Any = self_normalised(swarm.tilt - log_auxiliary, ()).log_z
    start: tuple[Any, ...] = swarm, log_auxiliary, effort, finite_or(first, 0)
    end: Any = jax.lax.scan(one_round, start, jax.random.split(key, rounds))
    (swarm, _, effort, _), (results, guesses) = end
    result = take(results, -1)
    converged = jnp.abs(result.value - guesses[-1]) <= _MAX_SHIFT
    status = first_failure(
        (effort.num_invalid > 0, Status.NOT_FINITE),
        (result.status != 0, result.status),
        (~converged, Status.ITERATION_LIMIT),
    )
    changes = {"status": status, "num_evaluations": effort.spent, "num_invalid": effort.num_invalid}
    result = dataclasses.replace(result, converged=converged, details={"history": results.value}, **changes)
    return result, swarm.points, swarm.tilt - swarm.base


@public
def umbrella(
    key: Array,
    log_density: Callable[..., Any],
    auxiliary: Any,
    *,
    args: tuple[Any, ...] = (),
    num_samples: int = 4096,
    num_rounds: int = 4,
) -> Estimate:
    """Optimal umbrella sampling: draw from q ∝ |π/Ẑ − φ|, estimate Z by `ratio`, and repeat.

    It starts from plain importance sampling with φ. Each round resamples the draws and moves them
    by MCMC, at some tens of evaluations each. The last round's error tends to ‖π̄ − φ‖₁ / √N.

    Args:
        key: A JAX random key.
        log_density: The target at one point, as `log_density(x, *args)`; −inf outside its support.
        auxiliary: φ: a proposal over real points, which should overlap every mode of the target.
        args: Further arguments of `log_density`.
        num_samples: N, rounded up to an even number.
        num_rounds: Iterations. `details["history"]` holds the log Ẑ of each.

    Examples:
        >>> import jax, isopt
        >>> auxiliary = isopt.proposals.normal(0.3)
        >>> result = isopt.normalizers.umbrella(jax.random.key(0), lambda x: -0.5 * x**2, auxiliary)
        >>> round(float(result.value), 1)
        0.9

    References:
        Chen and Shao (1997), On Monte Carlo methods for estimating ratios of normalizing constants.
    """
    auxiliary = as_proposal(auxiliary, "auxiliary")
    if set(auxiliary.layout.kinds) != {"real"}:
        raise TypeError("auxiliary must draw real points, since they are moved by a random walk.")
    density = stage_scalar(log_density, auxiliary.layout, args)
    count = as_count("num_samples", num_samples, 64, 2**27 // auxiliary.layout.size)
    rounds = as_count("num_rounds", num_rounds, 1, 2**16)
    result, points, log_weights = _umbrella(as_key(key), density, auxiliary, count + count % 2, rounds)
    if not is_concrete(density):
        log_z = result.value + log_z_change(density, points, log_weights)
        result = dataclasses.replace(result, value=log_z, log_z=log_z)
    return result._warn()
