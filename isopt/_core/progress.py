"""A progress meter. When it is off, it adds nothing to the compiled program."""

import functools
from typing import Any

import jax
from jax.typing import ArrayLike

from isopt._core.checks import require


class _Meter:
    """One tqdm line. It is shared, because a meter for each call would compile each call anew."""

    def __init__(self) -> None:
        self.bar: Any = None

    def show(self, stage: str, evaluations: Any, error: Any) -> None:
        if self.bar is None:
            self.bar = require("tqdm.auto", "progress").tqdm(unit=" evaluations", unit_scale=True)
        self.bar.n = float(evaluations)
        self.bar.set_description_str(stage, refresh=False)
        self.bar.set_postfix_str("" if error is None else f"error {float(error):.2g}")
        if stage == "done":
            self.bar.close()
            self.bar = None


_meter = _Meter()


def report(enabled: bool, stage: str, evaluations: ArrayLike, error: ArrayLike | None = None) -> None:
    """Show the stage, the evaluations so far and the current error. The stage "done" ends the line."""
    if enabled:
        require("tqdm.auto", "progress")
        jax.debug.callback(functools.partial(_meter.show, stage), evaluations, error)
