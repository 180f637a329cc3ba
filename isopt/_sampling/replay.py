"""Derivatives of a streamed estimate, by making its draws again.

The loop stops at a tolerance, so reverse mode cannot go through it. A replay of the same draws,
with the proposal held fixed, can be differentiated in memory that does not grow with them.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from isopt._core.audit import Errors
from isopt._core.control import compiled, is_concrete, when
from isopt._core.entry import own_settings
from isopt._core.harmless import harmless_points, held_unless
from isopt._core.invalid import clean
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree
from isopt._core.result import Estimate
from isopt._sampling.source import Source

# A pytree that maps points `(dim, n)`, their log q `(n,)` and a key to log weights `(n,)` and values
# `(outputs, n)`. Log weights of None ask for the plain mean of the values. Derivatives are taken in
# its leaves. The call is the whole contract: what else is known of the values goes in the `Goal`.
Integrand = Callable[[Array, Array, Array], tuple[Array | None, Array]]


class Record(NamedTuple):
    """What a run drew and found."""

    source: Source
    chunks: Array
    reference: Array  # log weights are taken relative to it
    total: Array  # the sum of those weights
    mean: Array
    gave_up: Array
    sd: PyTree = None  # of each output under the target, shaped like `stderr`
    allowed: Errors = Errors()  # by the goal
    linear: PyTree = None  # each replicate's sums, as in `Sums`


def _chunk_sums(integrand: Integrand, record: Record, index: Array) -> Array:
    x, log_q, key = record.source.chunk(index)
    log_weights, values = jax.lax.stop_gradient(integrand)(x, log_q, key)
    if log_weights is None:
        weights, values = jnp.ones(x.shape[1]), integrand(x, log_q, key)[1]
    else:
        # Where the weight is zero, derivatives are often NaN. Evaluate at a harmless point instead.
        log_weights = clean(log_weights, values)[0]
        counts = jnp.exp(log_weights - record.reference) > 0
        x, log_q = harmless_points((x, log_q), counts, log_weights)
        log_weights, values = held_unless(counts.any(), integrand)(x, log_q, key)
        assert log_weights is not None
        weights = jnp.exp(jnp.where(counts, log_weights - record.reference, -jnp.inf))
        values = jnp.where(counts, values, 0)
    weights = weights / record.total
    return jnp.append(weights.sum(), (weights * (values - record.mean[:, None])).sum(1))


def _replay(integrand: Integrand, record: Record) -> Array:
    zeros = jnp.zeros(1 + record.mean.size)
    side = math.isqrt(record.source.plan.max_chunks - 1) + 1

    def over_side(term: Callable[[Array], Array], start: Array, stride: int) -> Array:
        @jax.checkpoint
        def step(total: Array, offset: Array) -> tuple[Array, None]:
            index = start + stride * offset
            return total + when(index < record.chunks, lambda: term(index), zeros), None

        return jax.lax.scan(step, zeros, jnp.arange(side, dtype=jnp.int32))[0]

    def row(start: Array) -> Array:
        return over_side(lambda index: _chunk_sums(integrand, record, index), start, 1)

    return over_side(row, jnp.int32(0), side)


@jax.custom_jvp
def _relative_sums(integrand: Integrand, record: Record) -> Array:
    """Σw / total, then Σw(f − mean) / total: known to be 1 and 0, but with their derivatives."""
    # Built from the record, so that vmap batches it as it does the tangent.
    return jnp.append(record.chunks > 0, jnp.zeros_like(record.mean))


@functools.partial(_relative_sums.defjvp, symbolic_zeros=True)
@own_settings()
def _relative_sums_jvp(primals: tuple[Integrand, Record], tangents: Any) -> tuple[Array, Array]:
    integrand, record = primals
    treedef: Any
    leaves, treedef = jax.tree.flatten(integrand)
    # Only the leaves that move are differentiated, since the data's derivatives would be as large as they.
    moving = {
        i: leaf for i, leaf in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(leaf, SymbolicZero)
    }

    def replay(changed: dict[int, Array]) -> Array:
        return _replay(treedef.unflatten([changed.get(i, leaf) for i, leaf in enumerate(leaves)]), record)

    _, tangent = jax.jvp(replay, ({i: leaves[i] for i in moving},), (moving,))
    return _relative_sums(integrand, record), tangent


@compiled("output")
def _attach(
    value: PyTree, log_z: Array | None, record: Record, integrand: Integrand, output: Layout
) -> tuple[PyTree, Array | None]:
    relative = _relative_sums(integrand, record)
    value = jax.tree.map(jnp.add, value, output.unravel(relative[1:] / relative[0]))
    return value, None if log_z is None else log_z + jnp.log(relative[0])


def with_derivatives(result: Estimate, record: Record, integrand: Integrand, output: Layout) -> Estimate:
    """The same result, with `value` and `log_z` differentiable in the integrand's leaves."""
    if is_concrete(integrand):
        return result
    value, log_z = _attach(result.value, result.log_z, record, integrand, output)
    return dataclasses.replace(result, value=value, log_z=log_z)


@compiled()
def change_in_sum(integrand: Integrand, record: Record) -> Array:
    """Zeros, with the derivatives of Σ w · values / `record.total` over a run's draws.

    The integrand need not be the one that was run, but has as many outputs as `record.mean`.
    """
    uncentred = record._replace(
        mean=jnp.zeros_like(record.mean), total=jnp.where(record.total > 0, record.total, 1)
    )
    return _relative_sums(integrand, uncentred)[1:]
