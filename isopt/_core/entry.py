"""What every public function does first, so that no other code need know how the user has set up JAX."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax

from isopt._core.failures import explained_failures
from isopt._core.varying import call_as_uniform, varying_axes

T = TypeVar("T")
P = ParamSpec("P")

_users_promotion = contextvars.ContextVar[str | None]("users_promotion", default=None)


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Broadcast as NumPy does. A derivative rule needs this too, since JAX may call it after the call."""
    promotion = jax.numpy_rank_promotion.value
    if promotion == "allow":
        yield
        return
    token = _users_promotion.set(promotion)
    try:
        with jax.numpy_rank_promotion("allow"):
            yield
    finally:
        _users_promotion.reset(token)


def users_settings() -> contextlib.AbstractContextManager[None]:
    """Undo `own_settings`, so that the user's function gets the checks that the user asked for."""
    promotion = _users_promotion.get()
    return contextlib.nullcontext() if promotion is None else jax.numpy_rank_promotion(promotion)


def public(fn: Callable[P, T]) -> Callable[P, T]:
    """Mark a function or a method that users call."""

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with own_settings(), explained_failures():
            if jax.sharding.get_abstract_mesh().manual_axes and varying_axes((args, kwargs)):
                return call_as_uniform(lambda inputs: fn(*inputs[0], **inputs[1]), (args, kwargs))
            return fn(*args, **kwargs)

    return call
