"""Carry an exception out of a compiled program, and Ctrl-C into one.

XLA runs a callback on a thread of its own, and keeps only the text of what it raises. So the exception
waits here, under a label that the text carries to the caller.
"""

import collections
import contextlib
import os
import signal
import socket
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
_callbacks: weakref.WeakSet[Callable[..., object]] = weakref.WeakSet()  # of the traces that exist
_signals: list[socket.socket] = []  # each holds the signals that came during one run
_ORIGIN = "It was raised in Python code that a compiled program called."


def expect(callback: Callable[..., object]) -> None:
    """Have programs watched for as long as this callback lives."""
    _callbacks.add(callback)


def stop_if_interrupted() -> None:
    """For a callback to call between two points."""
    for reader in _signals:
        with contextlib.suppress(OSError):
            if signal.SIGINT in reader.recv(4096, socket.MSG_PEEK):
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

    return call


@contextlib.contextmanager
def _hearing_ctrl_c() -> Iterator[None]:
    """Python handles a signal on the main thread, which waits in XLA. But it writes to a socket at once."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        _signals.append(reader)
        previous = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        try:
            yield
        finally:
            signal.set_wakeup_fd(previous)
            _signals.remove(reader)
            with contextlib.suppress(OSError):  # an event loop may have been listening
                os.write(previous, reader.recv(4096))


def _collect(message: str) -> BaseException | None:
    found = [entry for entry in list(_raised) if entry[0] in message]
    for entry in found:
        _raised.remove(entry)
    return found[0][1] if found else None


def watched(program: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Run a compiled program. If it may hold a callback, wait for it, and raise what that raises."""
    if not _callbacks:
        return program(*args, **kwargs)
    try:
        with _hearing_ctrl_c():
            return jax.block_until_ready(program(*args, **kwargs))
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
