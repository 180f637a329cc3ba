"""Decide which of a user's `args` are traced, and check the data that a function closes over."""

import contextlib
import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from isopt._core.control import is_concrete
from isopt._core.precision import fits_integer_type, warn_if_rounded
from isopt._core.pytrees import epsilon, real_dtype

T = TypeVar("T")

_MAX_TRIALS = 8  # each is a trace


def is_traceable(leaf: object) -> bool:
    """Whether a leaf is data. Python's own booleans are flags, which code may test by `is True`."""
    is_numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSUMm"
    return is_numeric or (isinstance(leaf, jax.Array | numbers.Number) and not isinstance(leaf, bool))


def with_most_traced(attempt: Callable[[list[bool]], T], leaves: Sequence[Any], must: list[bool]) -> T:
    """`attempt(is_traced)`, with as many leaves traced as the user's code allows.

    A leaf that Python must read, such as a size, is passed as it is. The trace then captures what is
    computed from it as data, so only a value that changes the program compiles anew.
    """
    everything = list(map(is_traceable, leaves))
    is_traced = [flag or not is_concrete(leaf) for leaf, flag in zip(leaves, must, strict=True)]
    if is_traced == everything:
        return attempt(everything)
    with contextlib.suppress(Exception):
        return attempt(everything)
    outcome = attempt(is_traced)
    # A number inside one of the user's loops would be part of the program, unless it is traced.
    scalars = [i for i, leaf in enumerate(leaves) if everything[i] and not is_traced[i] and not np.ndim(leaf)]
    for index in scalars[:_MAX_TRIALS]:
        more = [flag or i == index for i, flag in enumerate(is_traced)]
        with contextlib.suppress(Exception):
            outcome = attempt(more)
            is_traced = more
    return outcome


def _may_have_lost_digits(array: np.ndarray) -> bool:
    """Whether some column is far from 0 for its spread, or so large that it may have wrapped."""
    if array.dtype.kind not in "iuf" or array.dtype.itemsize != 4 or array.size == 0:
        return False
    with np.errstate(all="ignore"):
        columns = np.atleast_1d(array).astype(np.float64)
        axis = np.argmax(columns.shape)
        size = np.fmax.reduce(np.abs(columns), axis)
        spread = np.fmax.reduce(columns, axis) - np.fmin.reduce(columns, axis)
        is_offset = (spread > 0) & (spread < 10 * np.sqrt(epsilon()) * size)
    return bool(np.any(is_offset | (size * epsilon() > 1 / 16)))


def check_captured(constants: Sequence[Any], retrace: Callable[[], Sequence[Any]], name: str) -> None:
    """Warn or raise if JAX spoilt closed-over NumPy data when it narrowed them to 32 bits.

    The trace holds only the narrow copies. Where they look suspect, a trace in 64 bits shows the originals.
    """
    captured = [value for value in constants if isinstance(value, np.ndarray)]
    if real_dtype() == np.float64 or not any(map(_may_have_lost_digits, captured)):
        return
    originals: Sequence[Any] = ()
    with jax.enable_x64(True), contextlib.suppress(Exception):
        originals = retrace()
    for array in (np.asarray(value) for value in originals if not isinstance(value, jax.Array)):
        if array.dtype.kind in "iu" and not fits_integer_type(array):
            raise ValueError(
                f"{name} closes over integers up to {np.abs(array).max():,}, which wrap in 32 bits. "
                "Pass them in args, convert them to floats, or enable float64."
            )
        warn_if_rounded(array, f"the data that {name} closes over")
