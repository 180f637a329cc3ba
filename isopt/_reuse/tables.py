"""How the results of this package print."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import numpy as np

from isopt._core.control import is_concrete
from isopt._core.result import rounded_to_error
from isopt._core.status import Status

Numbers: TypeAlias = jax.Array | np.ndarray
MAX_ROWS = 20


def is_printable(result: object, status: object) -> bool:
    """Whether a result holds the numbers of one run, which it does not under `jit` or `vmap`."""
    is_array = isinstance(status, jax.Array | np.ndarray | np.generic)
    return is_array and np.ndim(status) == 0 and is_concrete(result)  # type: ignore[arg-type]


def table(cells: Sequence[Sequence[str]]) -> list[str]:
    """Lines with the first column flush left, and the others flush right."""
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]).rstrip() for name, *rest in cells]


def with_error(value: float, stderr: float) -> tuple[str, str]:
    return rounded_to_error(value, stderr), f"{stderr:.2g}"


def listed(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def verdict(code: Numbers) -> str:
    status = Status(int(code))
    return "ok" if status is Status.OK else f"NOT OK ({status.name}): {status.message}"
