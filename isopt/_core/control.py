"""Control flow that costs as little as it can, both outside and inside JAX's transformations.

Compilation dominates most calls. Outside `jit` a stage that is not needed is never compiled;
inside, it is skipped at run time, also under `vmap`.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isopt._core.failures import watched
from isopt._core.pytrees import PyTree, select

T = TypeVar("T")
P = ParamSpec("P")

MAX_TRIVIAL_DIM = 256  # up to it, bookkeeping takes less time to run unoptimised than to optimise


def is_concrete(tree: PyTree) -> bool:
    """Whether Python can read every leaf."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_eager() -> bool:
    """Whether no JAX transformation is active."""
    current = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return current == jax.extend.core.get_opaque_trace_state()


def num_lanes() -> int:
    """How many copies of the current computation the enclosing `vmap`s make."""
    trace = jax.extend.core.find_top_trace(())
    lanes = 1
    while trace is not None:
        size = getattr(getattr(trace, "axis_data", None), "size", 1)
        lanes *= size if isinstance(size, int) else 1
        trace = getattr(trace, "parent_trace", None)
    return lanes


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _compiler_options(level: int) -> dict[str, Any]:
    """Those options for a short compilation on a CPU that this version of XLA knows.

    Level 1 halves compile time, but some programs then run three times slower. Level 0 does both again.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    wanted = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": level,
        "xla_cpu_parallel_codegen_split_count": min(cores, 32),
    }
    is_cpu = jax.default_backend() == "cpu"
    return {name: value for name, value in wanted.items() if is_cpu and _is_known(name, value)}


def always(*args: Any, **kwargs: Any) -> bool:
    """For `compiled`, where the arguments make no difference."""
    return True


def _never(*args: Any, **kwargs: Any) -> bool:
    return False


def compiled(
    *static_argnames: str, is_brief: Callable[..., bool] = _never, is_trivial: Callable[..., bool] = _never
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit`, but compiled in haste where a run will be short. JAX allows that on an outermost call only.

    Given the call's arguments, `is_brief` expects a run of under a second, and `is_trivial` one of
    a few milliseconds.
    """

    def decorate(fn: Callable[P, T]) -> Callable[P, T]:
        careful = jax.jit(fn, static_argnames=static_argnames)

        @functools.cache
        def hasty(level: int) -> Callable[..., T]:
            return jax.jit(fn, static_argnames=static_argnames, compiler_options=_compiler_options(level))

        @functools.wraps(fn)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if is_eager() and is_trivial(*args, **kwargs):
                return watched(hasty(0), *args, **kwargs)
            if is_eager() and is_brief(*args, **kwargs):
                return watched(hasty(1), *args, **kwargs)
            return watched(careful, *args, **kwargs)

        return call

    return decorate


def staged(*static_argnames: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Plain Python outside transformations, where it picks among compiled stages; `jax.jit` inside."""

    def decorate(fn: Callable[P, T]) -> Callable[P, T]:
        nested = jax.jit(fn, static_argnames=static_argnames)

        @functools.wraps(fn)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            return (fn if is_eager() else nested)(*args, **kwargs)

        return call

    return decorate


def _value_of(leaf: Any) -> Any:
    """The number behind a tracer of `jax.grad` or `jax.jvp`, which have one outside `jit`. Else the leaf."""
    value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else None
    return leaf if value is None else value


def held_fixed(*static_argnames: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`staged`, for a function that no derivative goes through, such as a fit.

    Under `jax.grad` outside `jit` the values are known, so it runs as in a plain call.
    Static arguments must be given by name.
    """

    def decorate(fn: Callable[P, T]) -> Callable[P, T]:
        nested = jax.jit(fn, static_argnames=static_argnames)

        @functools.wraps(fn)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if is_eager():
                return fn(*args, **kwargs)
            fixed: Any = {name: kwargs.pop(name) for name in static_argnames if name in kwargs}
            values = jax.tree.map(_value_of, (args, kwargs))
            if is_concrete(values) and not is_concrete((args, kwargs)):
                with jax.core.eval_context():
                    return fn(*values[0], **values[1], **fixed)
            args, kwargs = jax.lax.stop_gradient((args, kwargs))
            return nested(*args, **kwargs, **fixed)

        return call

    return decorate


@jax.custom_batching.custom_vmap
def lane_max(count: Array) -> Array:
    """The largest value of an integer or boolean over all enclosing `vmap`s, itself unbatched."""
    return count


@lane_max.def_vmap
def _lane_max_rule(axis_size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return lane_max(jnp.max(count, axis=0) if batched[0] else count), False


@jax.custom_batching.custom_vmap
def _holds_here(condition: Array) -> Array:
    """A condition that holds in some lane. Without `vmap` it is constant, so choosing by it is free."""
    return jnp.array(True)


@_holds_here.def_vmap
def _holds_here_rule(axis_size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return (condition, True) if batched[0] else (_holds_here(condition), False)


def when(condition: ArrayLike, fn: Callable[[], T], default: T) -> T:
    """`fn()` if the condition holds, else `default`. Under `vmap`, `fn` runs only if some lane needs it."""
    if is_concrete(condition):
        return fn() if condition else default
    flag = jnp.asarray(condition)
    return jax.lax.cond(lane_max(flag), lambda: select(_holds_here(flag), fn(), default), lambda: default)


def repeat_while(condition: Callable[[T], ArrayLike], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, but a Python loop outside transformations, where `body` calls compiled stages."""
    if not is_eager():
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state
