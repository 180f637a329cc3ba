"""Where to put the temperatures."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.checks import as_count, as_real, check_choice, check_finite
from isopt._core.control import compiled, is_concrete
from isopt._core.entry import public
from isopt._core.pytrees import real_dtype, safe_divide
from isopt._core.status import describe
from isopt._weights.estimators import is_small
from isopt.normalizers._ladder import Curve, as_ladder, curve_of, in_order

FIXED, PILOTED = ("uniform", "power"), ("variance", "optimal")
MAX_TEMPERATURES = 2**16


def spread_nodes(betas: Array, curve: Curve, count: int, method: str) -> Array:
    """Nodes whose density is √E′, or |E″|^⅓, as a pilot measured it at `betas`.

    Between those, the spacing is taken to be linear in β. That is exact for a normal model, where
    the density falls by orders of magnitude between two of the pilot's nodes.
    """
    # Where E″ changes sign, the floor keeps neighbouring temperatures overlapping.
    density = curve.sd if method == "variance" else jnp.maximum(curve.bend, 0.2 * curve.sd)
    density = jnp.maximum(density, 1e-6)
    growth = jnp.log(density[:-1]) - jnp.log(density[1:])
    growth = jnp.where(jnp.abs(growth) < 1e-4, 1e-4, jnp.clip(growth, -80, 80))
    masses = jnp.diff(betas) * density[:-1] * (growth / jnp.expm1(growth))
    edges = jnp.append(0, jnp.cumsum(masses))
    wanted = edges[-1] * np.linspace(0, 1, count, dtype=real_dtype())[1:-1]
    i = (wanted[:, None] >= edges[1:-1]).sum(1)
    along = jnp.clip(safe_divide(wanted - edges[i], masses[i]), 0, 1)
    inner = betas[i] + (betas[i + 1] - betas[i]) * jnp.expm1(along * growth[i]) / jnp.expm1(growth[i])
    return jnp.concatenate([jnp.zeros(1), jax.lax.cummax(jnp.clip(inner, 0, 1)), jnp.ones(1)])


@compiled("count", "method", is_brief=is_small)
def _from_pilot(betas: Array, values: Array, count: int, method: str) -> tuple[Array, Array]:
    betas, values, status = in_order(*jax.lax.stop_gradient((betas, values)))
    nodes = spread_nodes(betas, curve_of(values.reshape(betas.size, -1)), count, method)
    return jnp.where(status == 0, nodes, jnp.nan), status


@public
def schedule(
    num_temperatures: int,
    method: str = "power",
    *,
    power: Any = 5.0,
    betas: Any = None,
    log_likelihoods: Any = None,
    chains: bool = False,
) -> Array:
    """Inverse temperatures from 0 to 1, both included.

    With E(β) the mean of log L under prior × L^β, the trapezoid rule's error is least for nodes of
    density ∝ |E″|^⅓. E′ is the variance of log L, and E″ its third central moment.

    Args:
        num_temperatures: How many.
        method: "uniform"; "power", for (i/n)^power; "variance", for a density ∝ √E′, which suits
            stepping stones; or "optimal", for |E″|^⅓. The last two need a pilot.
        power: The exponent of "power".
        betas: The pilot's temperatures, as for `thermodynamic`.
        log_likelihoods: The pilot's log likelihoods. Under `jit`, unusable ones give NaN.
        chains: Whether those have shape `(temperature, chain, draw)`.

    Examples:
        >>> import isopt
        >>> isopt.normalizers.schedule(3, power=2).tolist()
        [0.0, 0.25, 1.0]

    References:
        Calderhead and Girolami (2009), Estimating Bayes factors via thermodynamic integration and
        population MCMC.
    """
    check_choice("method", method, FIXED + PILOTED)
    count = as_count("num_temperatures", num_temperatures, 2, MAX_TEMPERATURES)
    if any((part is not None) != (method in PILOTED) for part in (betas, log_likelihoods)):
        raise ValueError(
            f"The methods {' and '.join(map(repr, PILOTED))}, and no others, take a pilot's betas and "
            f"log_likelihoods, and need both. Got method={method!r}."
        )
    if method in PILOTED:
        betas, values, _ = as_ladder(betas, log_likelihoods, chains)
        nodes, status = _from_pilot(betas, values, count, method)
        if is_concrete(status) and status:
            raise ValueError(f"The pilot is unusable. {describe(status)}")
        return nodes
    power = as_real("power", 1.0 if method == "uniform" else power)
    if power.shape != ():
        raise ValueError(f"power must be one number, but has shape {power.shape}.")
    check_finite("power", power, positive=True)
    return jnp.asarray(np.linspace(0, 1, count, dtype=real_dtype()) ** power)
