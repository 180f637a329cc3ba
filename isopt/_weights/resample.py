"""Indices drawn in proportion to weights."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.checks import as_count, as_key, as_log_weights, check_choice
from isopt._core.control import compiled, is_concrete
from isopt._core.entry import public
from isopt._core.powers import power_of_two_from
from isopt._core.pytrees import finite_or, safe_divide
from isopt._core.status import describe
from isopt._weights.estimators import effective_size, is_small, is_tiny, relative_weights, weight_status

_METHODS = ("systematic", "stratified", "multinomial", "without_replacement")


def _sum_tree(weights: Array) -> list[Array]:
    """Levels of pairwise sums from the root down, each as `(nodes, 2)` children."""
    level = jnp.pad(weights, (0, max(2, power_of_two_from(weights.size)) - weights.size))
    levels = []
    while level.size > 1:
        levels.append(level.reshape(-1, 2))
        level = levels[-1].sum(1)
    return levels[::-1]


def locate(weights: Array, coarse: Array, fine: Array) -> Array:
    """The indices at the fractions `coarse + fine` of the total weight.

    A float32 running sum would drift and swallow small weights. A tree of pairwise sums does not,
    and the two parts keep positions finer than one float can.
    """
    levels = _sum_tree(weights)
    total = levels[0].sum()
    coarse, fine, index = coarse * total, fine * total, jnp.zeros(coarse.shape, jnp.int32)
    for children in levels:
        left, right = children[index].T
        go_right = (right > 0) & ((left == 0) | ((coarse - left) + fine >= 0))
        coarse, index = jnp.where(go_right, coarse - left, coarse), 2 * index + go_right
    return index


def _is_brief(key: Array, log_weights: Array, num_samples: int, method: str = "") -> bool:
    return is_small(log_weights) and num_samples < 2**17


def _is_trivial(key: Array, log_weights: Array, num_samples: int, method: str = "") -> bool:
    return is_tiny(log_weights) and num_samples < 2**13


@compiled("num_samples", "method", is_brief=_is_brief, is_trivial=_is_trivial)
def draw_indices(key: Array, log_weights: Array, num_samples: int, method: str = "systematic") -> Array:
    """`resample` without its checks."""
    usable = weight_status(log_weights) == 0
    log_weights = jax.lax.stop_gradient(finite_or(log_weights, -jnp.inf))
    weights, reference = relative_weights(log_weights)
    if method == "without_replacement":
        noise = jax.random.gumbel(key, log_weights.shape, mode="high")
        scores, indices = jax.lax.top_k(log_weights - reference + noise, num_samples)
        return jnp.where(usable & (scores > -jnp.inf), indices, -1)
    if method == "multinomial":
        coarse, fine = jax.random.uniform(key, (2, num_samples))
        coarse, fine = jnp.floor(coarse * 2**16) / 2**16, fine / 2**16
    else:
        coarse = jnp.arange(num_samples) / num_samples
        fine = jax.random.uniform(key, () if method == "systematic" else (num_samples,)) / num_samples
    return jnp.where(usable, locate(safe_divide(weights, weights.sum()), coarse, fine), -1)


@public
def resample(key: Array, log_weights: Any, num_samples: int, *, method: str = "systematic") -> Array:
    """Draw indices, each with probability w̄ᵢ = wᵢ / Σw. An index of zero weight is never drawn.

    Memory is linear in the sizes. Weights that allow no draw raise an error; under `jit`, where
    they cannot, the indices that could not be drawn are −1.

    Args:
        key: A JAX random key.
        log_weights: Shape `(N,)`, up to an additive constant.
        num_samples: How many indices to return.
        method: "systematic" (least noise) and "stratified" return sorted indices; "multinomial"
            returns independent ones; "without_replacement" draws each among those that remain.

    Examples:
        >>> import jax, jax.numpy as jnp, isopt
        >>> isopt.resample(jax.random.key(0), jnp.log(jnp.array([1.0, 0.0, 3.0])), 4).tolist()
        [0, 2, 2, 2]

    References:
        Douc, Cappé and Moulines (2005), Comparison of resampling schemes for particle filtering.
    """
    check_choice("method", method, _METHODS)
    key, log_weights = as_key(key), as_log_weights(log_weights)
    num_samples = as_count("num_samples", num_samples, maximum=2**31 - 1)
    available = log_weights.size
    if is_concrete(log_weights):
        with jax.core.eval_context():
            if status := int(effective_size(log_weights)[1]):
                raise ValueError(f"Cannot resample. {describe(status)}")
        available = int(np.isfinite(np.asarray(log_weights)).sum())
    if method == "without_replacement" and num_samples > available:
        raise ValueError(
            f"Cannot draw {num_samples:,} indices without replacement from {available:,} positive weights."
        )
    return draw_indices(key, log_weights, num_samples, method)
