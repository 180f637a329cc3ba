"""A progress meter. When it is off, it adds nothing to the compiled program."""

import contextlib
import functools
import threading
import time
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isopt._core.checks import require
from isopt._core.control import is_eager
from isopt._core.pytrees import real_dtype

_PAUSE = 0.1  # seconds between two drawings of one stage


class _Meter:
    """One tqdm line. It is shared, because a meter for each call would compile each call anew."""

    def __init__(self) -> None:
        self.bar: Any = None
        self.stage, self.drawn = "", 0.0
        self.lock = threading.Lock()  # the devices of a mesh report from threads of their own

    def show(self, stage: str, evaluations: Any, error: Any) -> None:
        # A closed pipe or a broken notebook widget must not end a long run.
        with self.lock, contextlib.suppress(Exception):
            self._draw(stage, float(evaluations), error)

    def _draw(self, stage: str, evaluations: float, error: Any) -> None:
        if self.bar is None:
            form = "{desc}: {n_fmt} evaluations [{elapsed}{postfix}]"
            self.bar = require("tqdm.auto", "progress").tqdm(desc=stage, unit_scale=True, bar_format=form)
        bar = self.bar
        bar.n = evaluations
        bar.set_description_str(stage, refresh=False)
        if stage == "done":  # the last error stays in view
            self.bar, self.stage = None, ""
            bar.close()
            return
        bar.set_postfix_str("" if error is None else f"error {float(error):.2g}", refresh=False)
        if stage != self.stage or time.monotonic() - self.drawn > _PAUSE:
            self.stage, self.drawn = stage, time.monotonic()
            bar.refresh()


_meter = _Meter()


@jax.custom_batching.custom_vmap
def _worst(figures: Array) -> Array:
    """The largest over all enclosing `vmap`s. JAX would otherwise write out one callback for each lane."""
    return figures


@_worst.def_vmap
def _worst_rule(axis_size: int, batched: list[bool], figures: Array) -> tuple[Array, bool]:
    return _worst(jnp.nanmax(figures, axis=0) if batched[0] else figures), False


def report(enabled: bool, stage: str, evaluations: ArrayLike, error: ArrayLike | None = None) -> None:
    """Show the stage, the evaluations so far and the current error. The stage "done" ends the line."""
    if not enabled:
        return
    require("tqdm.auto", "progress")
    show = functools.partial(_meter.show, stage)
    if is_eager():
        show(evaluations, error)
    else:
        figures = jax.tree.map(lambda x: jnp.asarray(x, real_dtype()), (evaluations, error))
        jax.debug.callback(show, *jax.tree.map(_worst, jax.lax.stop_gradient(figures)))
