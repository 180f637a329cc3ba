"""The one rule for draws at which a user's function is not finite.

A log weight of −inf is a weight of zero, and hides the draw's values. Any other draw with a log weight or a
value that is not finite is invalid: it is counted, and sets `NOT_FINITE`. The one exception is a draw that
is known to carry no mass without it. Proposals reach far beyond their targets, where formulas overflow.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def excused(log_weights: Array, is_negligible: ArrayLike) -> Array:
    """With −inf in place of NaN and +inf, at the draws that are known to carry no mass."""
    return jnp.where(is_negligible & ~(log_weights < jnp.inf), -jnp.inf, log_weights)


def clean(log_weights: Array, values: Array) -> tuple[Array, Array, Array]:
    """Give invalid draws zero weight and zero-weight draws the value 0. Also say which were invalid."""
    has_weight = log_weights != -jnp.inf
    invalid = has_weight & ~(jnp.isfinite(log_weights) & jnp.isfinite(values).all(0))
    usable = has_weight & ~invalid
    return jnp.where(usable, log_weights, -jnp.inf), jnp.where(usable, values, 0), invalid
