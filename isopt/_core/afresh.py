"""Two ways to compile a program that has the user's code inside, and never reuse a stale one."""

from collections.abc import Callable, Hashable
from typing import TypeVar

from isopt._core.control import compiled
from isopt._core.pytrees import PyTree
from isopt._core.structure import structure_of
from isopt._core.tracing import Traced, make_jaxpr, trace

T = TypeVar("T")


@compiled()
def _run(program: Traced, *inputs: PyTree) -> PyTree:
    return program(*inputs)


def run_afresh(fn: Callable[..., T], *inputs: PyTree) -> T:
    """Like `jax.jit(fn)(*inputs)`, but `fn` is traced anew, and compiled only if its structure is new."""
    return _run(trace(fn, *inputs), *inputs)


def fingerprint(fn: Callable[..., PyTree], *examples: PyTree) -> Hashable:
    """What `fn` computes now, the data that it reads included.

    For code that must be traced deep inside a compiled program: as a static argument beside that code,
    it makes JAX trace again once the code reads something new.
    """
    return structure_of(make_jaxpr(fn, *examples)[0]).description
