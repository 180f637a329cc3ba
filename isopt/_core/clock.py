"""A limit on wall time, which loops in Python look at between their compiled steps."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

_deadline = contextvars.ContextVar("deadline", default=math.inf)


@contextlib.contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Make `is_late` hold after so many seconds, in this thread alone."""
    token = _deadline.set(math.inf if seconds is None else time.monotonic() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


def is_late() -> bool:
    """Whether the time limit has passed. Without one, it never has."""
    return time.monotonic() > _deadline.get()
