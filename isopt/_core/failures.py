"""Carry an exception out of a compiled program, and Ctrl-C into one.

XLA runs a callback on a thread of its own, and keeps only the text of what it raises. So the exception
waits here, under a label that the text carries to the caller.
"""

import collections
import contextlib
import threading
import traceback
import uuid
import weakref
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax

T = TypeVar("T")
P = ParamSpec("P")

# Nobody collects an exception raised under the user's own `jit`, so only the latest are kept.
_raised: collections.deque[tuple[str, BaseException]] = collections.deque(maxlen=16)
_callbacks: weakref.WeakSet[Callable[..., object]] = weakref.WeakSet()  # of the programs that exist
_interrupted = threading.Event()
_ORIGIN = "It was raised in Python code that a compiled program called."


def stop_if_interrupted() -> None:
    """For a callback to call between two points. Python tells only the main thread of Ctrl-C."""
    if _interrupted.is_set():
        raise KeyboardInterrupt


def reporting(callback: Callable[P, T]) -> Callable[P, T]:
    """The callback, for a program that `watched` may run."""

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            stop_if_interrupted()
            return callback(*args, **kwargs)
        except BaseException as error:
            label = uuid.uuid4().hex
            _raised.append((label, error))
            raise RuntimeError(f"Callback failure {label}:\n{traceback.format_exc()}") from None

    _callbacks.add(call)
    return call


def _stop(outputs: object) -> None:
    """End the program that computes the outputs. A second Ctrl-C ends the wait, and it still stops."""

    def wait() -> None:
        with contextlib.suppress(Exception):
            jax.block_until_ready(outputs)
        _interrupted.clear()

    _interrupted.set()
    waiter = threading.Thread(target=wait, daemon=True)
    waiter.start()
    waiter.join()


def _collect(message: str) -> BaseException | None:
    found = [entry for entry in list(_raised) if entry[0] in message]
    for entry in found:
        _raised.remove(entry)
    return found[0][1] if found else None


def watched(program: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Run a compiled program. If it may hold a callback, wait for it, and raise what that raises."""
    outputs = None
    try:
        outputs = program(*args, **kwargs)
        return jax.block_until_ready(outputs) if _callbacks else outputs
    except KeyboardInterrupt:
        _stop(outputs)
        raise
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # a warm call raises the latter
        if (original := _collect(str(error))) is None:
            raise
    original.add_note(_ORIGIN)
    raise original


@contextlib.contextmanager
def explained_failures() -> Iterator[None]:
    """Add advice to an error that the user's function raised as it ran, as an ODE solver may."""
    try:
        yield
    except Exception as error:
        advice = (
            "The function raised an error at a point that isopt tried, and those reach far beyond the "
            "mass. Keep them away with lower and upper, a smaller spread or a narrower proposal. Or return "
            "-inf where it fails: for a Diffrax solver, pass throw=False and test the solution's result."
        )
        notes = getattr(error, "__notes__", [])
        if (_ORIGIN in notes or "error calling callback" in str(error)) and advice not in notes:
            error.add_note(advice)
        raise
