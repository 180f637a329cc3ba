"""The one adaptation loop."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from isopt._core.pytrees import PyTree, select
from isopt.proposals._base import trainable

T = TypeVar("T")


def _split(tree: T, *, flat: bool) -> tuple[PyTree, Callable[[PyTree], T]]:
    """The trainable leaves, with None for the others, and the way back."""
    free = jax.tree.map(lambda leaf, is_free: leaf if is_free else None, tree, trainable(tree))
    free, unravel = ravel_pytree(free) if flat else (free, lambda free: free)

    def rebuild(free: PyTree) -> T:
        return jax.tree.map(
            lambda new, old: old if new is None else new,
            unravel(free),
            tree,
            is_leaf=lambda node: node is None,
        )

    return free, rebuild


def descend(
    key: Array,
    start: T,
    loss: Callable[..., tuple[Array, Any]],
    optimizer: optax.GradientTransformation,
    num_steps: Any,
    *,
    history: int,
    flat: bool = False,
    previous: Any = None,
) -> tuple[T, Any, Array]:
    """Minimise `loss(tree, key, step) -> (value, record)` over the trainable leaves of a tree.

    Args:
        key: Each step gets a key of its own from it.
        start: A proposal, or any pytree of parameters.
        loss: See above.
        optimizer: A step whose update is not finite is skipped.
        num_steps: A multiple of `history`. It may be traced.
        history: The steps in one `lax.scan`. The records of the last so many are returned.
        flat: Give the optimiser one vector, which compiles sooner.
        previous: If given, `loss` also takes the last step's record, and this stands in at first.

    Returns:
        The tree, the records, and the number of skipped steps.
    """
    free, rebuild = _split(start, flat=flat)

    def step(state: tuple[Any, ...], index: Array) -> tuple[tuple[Any, ...], Any]:
        free, memory, skipped, *last = state
        step_key = jax.random.fold_in(key, index)
        slope, record = jax.grad(lambda free: loss(rebuild(free), step_key, index, *last), has_aux=True)(free)
        updates, new_memory = optimizer.update(slope, memory, free)
        moved = optax.apply_updates(free, updates)
        is_finite = jnp.array(
            [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((slope, updates))], bool
        ).all()
        free, memory = select(is_finite, (moved, new_memory), (free, memory))
        return (free, memory, skipped + ~is_finite, *([record] if last else [])), record

    def block(number: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        return jax.lax.scan(step, carry[0], number * history + jnp.arange(history, dtype=jnp.int32))

    state = free, optimizer.init(free), jnp.int32(0), *([] if previous is None else [previous])
    if isinstance(num_steps, int) and num_steps == history:
        state, records = block(0, (state, None))
    else:
        block = jax.jit(block)  # traced once for its shapes and its use
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, jnp.int32(0), (state, None))[1])
        blocks = jnp.asarray(num_steps // history, jnp.int32)
        state, records = jax.lax.fori_loop(
            jnp.int32(0), blocks, lambda i, carry: block(i, (carry[0], None)), (state, blank)
        )
    return rebuild(state[0]), records, state[2]
