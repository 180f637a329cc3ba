"""Coordinates that centre an effect as far as its data warrant, whatever library states the model.

At a site x = μ + σ t, whose μ or σ depends on other latents, the data act like one observation a with
precision p. With r = pσ², the coordinate u is t, standardised given that observation:

    t = (a − μ)/σ · r/(1 + r) + u/√(1 + r)

So u is non-centred where r is small, as down a funnel's neck, and centred where r is large.
The same holds for a site t of fixed law, from which the model itself computes x.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.affine_uses import AffineUse
from isopt._core.pytrees import real_dtype, safe_divide
from isopt.fitting._density.centring import Effect, Observation


class Prior(NamedTuple):
    """A law of location and scale on the site's unconstrained coordinates."""

    loc: Array
    scale: Array
    standard_log_density: Callable[[Array], Array]


@jax.jit  # its own numbers then stay constants, which XLA folds
def _standardised(loc: Array, scale: Array, observation: Observation, u: Array) -> tuple[Array, Array]:
    """t, and log dt/du. It is never taken from x − μ, which cancels in the neck."""
    slope = jax.lax.rsqrt(1 + observation.precision * scale**2)
    pull = (observation.value - loc) * observation.precision * scale
    return slope * (slope * pull + u), jnp.log(slope)


def locate_effect(
    prior: Prior, use: AffineUse, observation: Observation, u: Array, nudge: Array | None
) -> tuple[Array, Array]:
    """The site's unconstrained value at u, and the log density of u, which stands for the site's own term.

    A nudge is in the units of the effect.
    """
    loc, scale = use.shift + use.factor * prior.loc, use.factor * prior.scale
    t, log_slope = _standardised(loc, scale, observation, u)
    value = prior.loc + prior.scale * t
    if nudge is not None:
        value += safe_divide(nudge, jnp.asarray(use.factor))
    return value, (prior.standard_log_density(t) + log_slope).sum()


def effect_of(prior: Prior, use: AffineUse, value: Array) -> Effect:
    scale = jnp.broadcast_to(jnp.abs(use.factor * prior.scale), value.shape)
    return Effect(value * use.factor + use.shift, scale)


def blank_observations(point: dict[str, Array], names: Iterable[str]) -> dict[str, Observation]:
    """Observations of no precision, which make these sites non-centred."""
    zeros = {name: np.zeros(np.shape(point[name]), real_dtype()) for name in names}
    return {name: Observation(zero, zero) for name, zero in zeros.items()}
