"""The one adaptation loop."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from isopt._core.pytrees import PyTree, select
from isopt.proposals._base import trainable

T = TypeVar("T")

FIT_BLOCK = 50  # the last steps of a descent, over which a fitting stage averages the quality of its draws


class _State(NamedTuple):
    params: PyTree
    optimizer_state: optax.OptState
    num_skipped: Array
    last_record: PyTree


def _split(tree: T, *, flat: bool) -> tuple[PyTree, Callable[[PyTree], T]]:
    """The trainable leaves, with None for the others, and the way back."""
    params = jax.tree.map(lambda leaf, is_free: leaf if is_free else None, tree, trainable(tree))
    params, unravel = ravel_pytree(params) if flat else (params, lambda params: params)

    def rebuild(params: PyTree) -> T:
        return jax.tree.map(
            lambda new, old: old if new is None else new,
            unravel(params),
            tree,
            is_leaf=lambda node: node is None,
        )

    return params, rebuild


def _states_of_kind(state: optax.OptState, kind: type[T]) -> list[T]:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _first_state(optimizer: optax.GradientTransformation, params: PyTree) -> optax.OptState:
    state = optimizer.init(params)
    if _states_of_kind(state, optax.LookaheadState):
        raise TypeError(
            "optax.lookahead needs two copies of the parameters. Pass the optimiser that it wraps."
        )
    return state


def _final_params(state: _State) -> PyTree:
    """A schedule-free optimiser takes its gradients at one point, and its answer is another."""
    for inner in _states_of_kind(state.optimizer_state, optax.contrib.ScheduleFreeState):
        # Under `optax.masked` or `optax.partition`, its state covers only some leaves.
        if len(jax.tree.leaves(inner.z)) == len(jax.tree.leaves(state.params)):
            return optax.contrib.schedule_free_eval_params(inner, state.params)
    return state.params


def _all_finite(tree: PyTree) -> Array:
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)], bool).all()


def descend(
    key: Array,
    start: T,
    loss: Callable[..., tuple[Array, PyTree]],
    optimizer: optax.GradientTransformation,
    num_steps: int | Array,
    *,
    history: int,
    flat: bool = False,
    previous: PyTree = None,
    is_empty: Callable[[PyTree], Array] | None = None,
) -> tuple[T, PyTree, Array]:
    """Minimise `loss(tree, key, step) -> (value, record)` over the trainable leaves of a tree.

    Args:
        key: Each step gets a key of its own from it.
        start: A proposal, or any pytree of parameters.
        loss: See above.
        optimizer: It is offered `value`, `grad` and `value_fn`. A step whose update is not finite is skipped.
        num_steps: A multiple of `history`. It may be traced.
        history: The steps in one `lax.scan`. The records of the last so many are returned.
        flat: Give the optimiser one vector, which compiles sooner.
        previous: If given, `loss` also takes the last step's record, and this stands in at first.
        is_empty: Tells from its record that a step had nothing to learn from, and is to be skipped.

    Returns:
        The tree, the records, and the number of skipped steps.
    """
    params, rebuild = _split(start, flat=flat)
    optimizer = optax.with_extra_args_support(optimizer)

    def step(state: _State, index: Array) -> tuple[_State, PyTree]:
        step_key = jax.random.fold_in(key, index)
        carried = () if previous is None else (state.last_record,)

        def loss_at(params: PyTree) -> tuple[Array, PyTree]:
            return loss(rebuild(params), step_key, index, *carried)

        (value, record), grad = jax.value_and_grad(loss_at, has_aux=True)(state.params)
        updates, optimizer_state = optimizer.update(
            grad,
            state.optimizer_state,
            state.params,
            value=value,
            grad=grad,
            value_fn=lambda p: loss_at(p)[0],
        )
        is_taken = _all_finite((grad, updates))
        if is_empty is not None:
            is_taken &= ~is_empty(record)
        return _State(
            params=select(is_taken, optax.apply_updates(state.params, updates), state.params),
            optimizer_state=select(is_taken, optimizer_state, state.optimizer_state),
            num_skipped=state.num_skipped + ~is_taken,
            last_record=None if previous is None else record,
        ), record

    def block(number: int | Array, state: _State) -> tuple[_State, PyTree]:
        return jax.lax.scan(step, state, number * history + jnp.arange(history, dtype=jnp.int32))

    state = _State(params, _first_state(optimizer, params), jnp.int32(0), previous)
    if isinstance(num_steps, int) and num_steps == history:
        state, records = block(0, state)
    else:
        block = jax.jit(block)  # traced once for its shapes and its use
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, jnp.int32(0), state)[1])
        num_blocks = jnp.asarray(num_steps // history, jnp.int32)
        state, records = jax.lax.fori_loop(
            jnp.int32(0), num_blocks, lambda number, carry: block(number, carry[0]), (state, blank)
        )
    return rebuild(_final_params(state)), records, state.num_skipped
