"""The derivative of a weighted sum that is not divided by the sum of its weights."""

import jax.numpy as jnp
from jax import Array

from isopt._core.layout import Layout
from isopt._core.result import Estimate
from isopt._sampling.replay import Integrand, Record, with_derivatives


def change_in_sum(integrand: Integrand, record: Record, output: Layout) -> Array:
    """Zeros, with the derivatives of Σ w · values / `record.total` over a run's draws.

    The integrand need not be the one that was run. `output` is the layout of one array.
    """
    zero = jnp.zeros_like(record.total)
    zeros = jnp.zeros(output.size)
    blank = Estimate(output.unravel(zeros), zero, zero, zero, log_z=zero)
    record = record._replace(mean=zeros, total=jnp.where(record.total > 0, record.total, 1))
    ratios = with_derivatives(blank, record, integrand, output)
    assert ratios.log_z is not None
    return ratios.value * jnp.exp(ratios.log_z)
