"""The integrands of target-aware estimates: Z and the signed parts of ∫fπ, for one target or several."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.control import always, compiled
from isopt._core.pytrees import finite_or, matmul, pytree, safe_divide
from isopt._sampling.replay import Record, change_in_sum
from isopt._sampling.source import sobol_draws
from isopt._sampling.standard import times_weight
from isopt._sampling.weighted import Weighted
from isopt.proposals._base import Proposal


class Units(NamedTuple):
    """For each target, guesses that bring its integrals near 1: w is divided by Z, and f is standardised."""

    log_z: Any  # (targets,)
    centre: Any  # (targets, outputs)
    scale: Any


class Part(NamedTuple):
    """How much of each integral a proposal serves."""

    positive: Array | float
    negative: Array | float
    normaliser: Array | float

    def factors(self, values: Array, units: Units) -> Array:
        """What multiplies each target's density, as `(targets, 1 + outputs, n)`."""
        values = values.reshape(-1, units.scale.shape[1], values.shape[-1])  # one f for all, or one each
        values = (values - units.centre[..., None]) / units.scale[..., None]
        share = jnp.where(values < 0, self.negative, self.positive)
        constant = jnp.full((len(values), 1, values.shape[-1]), self.normaliser, values.dtype)
        return jnp.concatenate([constant, jnp.where(share == 0, 0, share * values)], axis=1)


@pytree
class Parts:
    """An integrand whose plain mean is each target's Z and ∫fπ, in the given units."""

    weighted: Weighted  # its density has a row for each target
    units: Units
    part: Part

    def split(self, x: Array, log_q: Array, key: Array) -> tuple[Array, Array]:
        """The log of the largest weight of each point, and the integrands divided by that weight."""
        log_weights, values = self.weighted(x, log_q, key)
        log_weights = log_weights - self.units.log_z[:, None]
        top = jax.lax.stop_gradient(log_weights.max(0))
        ratios = jnp.exp(log_weights - finite_or(top, 0))[:, None]
        rows = ratios * jnp.where(ratios == 0, 0, self.part.factors(values, self.units))
        return top, rows.reshape(-1, x.shape[1])

    def __call__(self, x: Array, log_q: Array, key: Array) -> tuple[None, Array]:
        top, rows = self.split(x, log_q, key)
        return None, times_weight(rows, top)


@pytree
class _Split:
    """The same integrand with its weights apart, so that derivatives skip the points that have none."""

    parts: Parts

    def __call__(self, x: Array, log_q: Array, key: Array) -> tuple[Array, Array]:
        top, rows = self.parts.split(x, log_q, key)
        return jnp.where((rows == 0).all(0), -jnp.inf, top), rows


def change_in_mean(parts: Parts, record: Record) -> Array:
    """Zeros, with the derivatives of a run's mean."""
    return change_in_sum(_Split(parts), record)


class Pilot(NamedTuple):
    units: Units  # log Z, E[f] and E|f − E[f]|
    ess_share: Array  # of the worst target


@compiled("outputs", "count", is_brief=always)
def pilot(key: Array, proposal: Proposal, weighted: Weighted, outputs: int, count: int) -> Pilot:
    """Rough self-normalised estimates from `count` draws, a power of two."""
    proposal, weighted = jax.lax.stop_gradient((proposal, weighted))
    draws = sobol_draws(key, proposal, count)
    log_weights, values = weighted(*draws, key)
    log_weights = finite_or(log_weights, -jnp.inf)
    values = finite_or(values, 0).reshape(-1, outputs, count)
    log_sums = finite_or(jax.nn.logsumexp(log_weights, axis=1), 0)
    weights = jnp.exp(log_weights - log_sums[:, None])[..., None]
    centre = matmul(values, weights)[..., 0]
    deviation = matmul(jnp.abs(values - centre[..., None]), weights)[..., 0]
    # A constant output has only its size to go by, and one never seen has nothing.
    scale = jnp.where(
        deviation > 1e-5 * jnp.abs(centre), deviation, jnp.where(centre == 0, 1, jnp.abs(centre))
    )
    share = safe_divide(1 / count, (weights**2).sum((1, 2))).min()
    return Pilot(Units(log_sums - jnp.log(count), centre, scale), share)
