"""Mass that an estimate leaves out, which its own error bar cannot show."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.control import when
from isopt._core.layout import Layout
from isopt._core.pytrees import finite_or, real_dtype
from isopt._core.result import Estimate
from isopt._core.status import Status, first_failure
from isopt._sampling.weighted import Weighted
from isopt.mis._design import Design

NUM_WITNESSES = 1024
NUM_PROBES = 256
_TOLERABLE_BIAS = 0.5  # in standard errors; a 95% interval then still covers 92%


class Missed(NamedTuple):
    """Points whose weights add up to a part of Z that was left out."""

    x: Array
    log_weights: Array


def blind_spots(x: Array, log_balance_weights: Array, blind: Array) -> Missed:
    """What a scheme leaves to proposals that never come. Draws of the other proposals witness it."""
    log_weights = (log_balance_weights + jnp.log(blind))[:NUM_WITNESSES]
    return Missed(x[:, :NUM_WITNESSES], log_weights - math.log(log_weights.size))


def gaps(
    design: Design, weighted: Weighted, x: Array, log_mixture: Array, key: Array
) -> tuple[Missed, Array]:
    """Look between and beyond some draws for mass that no proposal covers. Also count the evaluations."""
    x, log_mixture = x[:, :NUM_PROBES], log_mixture[:NUM_PROBES]
    count = x.shape[1]
    nothing = jnp.full(count, -jnp.inf)
    if set(design.layout.kinds) != {"real"}:
        return Missed(x, nothing), jnp.zeros(())
    strides = np.resize([-0.5, 0.25, 1.0, 0.06, 3.0], count).astype(real_dtype())
    probes = x + strides * (x - jnp.roll(x, 1, axis=1))
    is_bare = (design.bank._log_density(probes) == -jnp.inf) & jnp.isfinite(probes).all(0)
    probes = jnp.where(is_bare, probes, x)
    # Each probe stands for as much volume as the draw that it came from.
    log_weights = when(is_bare.any(), lambda: weighted(probes, log_mixture, key)[0], nothing)
    log_weights = jnp.where(is_bare, log_weights, -jnp.inf) - math.log(count)
    return Missed(probes, log_weights), is_bare.any() * jnp.asarray(count, real_dtype())


def matters(
    log_weights: Array, values: Array, result: Estimate, output: Layout, log_z: Array | None
) -> Array:
    """Whether missed mass, at which f has these values, would move a result beyond its error."""
    log_weights, values, result, log_z = jax.lax.stop_gradient((log_weights, values, result, log_z))
    errors = jax.tree.map(
        lambda v, e: e * (1 + 1j) if jnp.iscomplexobj(v) else e, result.value, result.stderr
    )
    stderr = jnp.asarray(output.ravel(errors))
    if log_z is None:
        values = jnp.vstack([values - output.ravel(result.value)[:, None], jnp.ones(values.shape[1])])
        log_z, stderr = jnp.asarray(result.log_z), jnp.append(stderr, jnp.asarray(result.log_z_stderr))
    log_terms = finite_or(log_weights - log_z + jnp.log(jnp.abs(values)), -jnp.inf)
    return jnp.any(jnp.exp(log_terms).sum(1) > _TOLERABLE_BIAS * stderr)


def verdict(status: Array, has_gap: Array | bool, is_blind: Array | bool) -> Array:
    """Missed mass is the cause of a heavy tail, so it comes first."""
    is_basic = (status == Status.NOT_FINITE) | (status == Status.ZERO_WEIGHTS)
    return first_failure(
        (is_basic, status), (has_gap, Status.UNCOVERED), (is_blind, Status.PARTIAL_SUPPORT), (True, status)
    )
