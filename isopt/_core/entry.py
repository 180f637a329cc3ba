"""What every public function does first, so that no other code need know how the user has set up JAX."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax

from isopt._core.devices import is_in_shard_map
from isopt._core.failures import explained_failures
from isopt._core.varying import call_as_uniform

T = TypeVar("T")
P = ParamSpec("P")

_users_promotion = contextvars.ContextVar[str | None]("users_promotion", default=None)
_is_in_call = contextvars.ContextVar("is_in_call", default=False)


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Broadcast as NumPy does. A derivative rule needs this too, since JAX may call it after the call."""
    promotion = jax.numpy_rank_promotion.value
    if promotion == "allow":
        yield
        return
    with _setting(_users_promotion, promotion), jax.numpy_rank_promotion("allow"):
        yield


def users_settings() -> contextlib.AbstractContextManager[None]:
    """Undo `own_settings`, so that the user's function gets the checks that the user asked for."""
    promotion = _users_promotion.get()
    return contextlib.nullcontext() if promotion is None else jax.numpy_rank_promotion(promotion)


def public(fn: Callable[P, T]) -> Callable[P, T]:
    """Mark a function or a method that users call."""

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        is_in_users_shard_map = not _is_in_call.get() and is_in_shard_map()
        with _setting(_is_in_call, True), own_settings(), explained_failures():
            if is_in_users_shard_map:
                return call_as_uniform(lambda inputs: fn(*inputs[0], **inputs[1]), (args, kwargs))
            return fn(*args, **kwargs)

    return call
