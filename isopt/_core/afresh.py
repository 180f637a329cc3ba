"""Compile a whole program that has the user's code inside."""

from collections.abc import Callable
from typing import TypeVar

from isopt._core.control import compiled
from isopt._core.pytrees import PyTree
from isopt._core.tracing import Traced, trace

T = TypeVar("T")


@compiled()
def _run(program: Traced, *inputs: PyTree) -> PyTree:
    return program(*inputs)


def run_afresh(fn: Callable[..., T], *inputs: PyTree) -> T:
    """Like `jax.jit(fn)(*inputs)`, but `fn` is traced anew, and compiled only if its structure is new."""
    return _run(trace(fn, *inputs), *inputs)
