"""The one result type."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from isopt._core.control import is_concrete
from isopt._core.entry import public
from isopt._core.pytrees import PyTree, pytree
from isopt._core.report import FitReport
from isopt._core.scalars import read
from isopt._core.status import HasStatus, Status, warn_unless_ok

_MAX_TABLE_ROWS = 20


def _student_quantile(level: float, dof: Any) -> Any:
    """The two-sided quantile of Student's t. Traced degrees of freedom go through a table."""
    probability = 0.5 + level / 2
    if is_concrete(dof):
        return special.stdtrit(np.maximum(np.asarray(dof, float), 1), probability)
    grid = np.concatenate([[0.0], 1 / np.geomspace(1e4, 1, 400)])
    table = special.stdtrit(1 / np.maximum(grid, 1e-12), probability)
    return jnp.exp(jnp.interp(1 / jax.lax.stop_gradient(dof), grid, np.log(table)))


def rounded_to_error(value: Any, stderr: float) -> str:
    """As many digits as the error supports."""
    digits = 6
    if 0 < stderr < math.inf and 0 < abs(value) < math.inf:
        digits = min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(stderr)) + 2, 1), 16)
    return f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")


@pytree
class Estimate(HasStatus):
    """A value with its standard error, and whether that error can be trusted.

    A pytree that prints as a table. A field that does not apply is `None`.

    Attributes:
        value: The estimate, shaped like `f(x)`.
        stderr: Its standard error, rounding included. Real, also for a complex value.
        status: An `isopt.Status` code; `message` explains it.
        num_evaluations: Points at which the user's function was evaluated, fitting included.
        log_value: The log of a probability, whose `value` may underflow.
        log_z: The log of the normalising constant.
        log_z_stderr: Its standard error.
        ess: The effective sample size, (Σw)² / Σw².
        pareto_k: The worst tail index of the weights and of the weighted values.
        converged: Whether the result is `ok` and met its tolerance. A spent budget can still be `ok`.
        proposal: The proposal used, over the user's own points, ready for reuse.
        dof: The degrees of freedom of `stderr`.
        num_invalid: How many draws had a NaN or +inf log weight, or a value that was not finite.
        details: Further arrays, by name, as documented by the function that returned them.
        fit_report: What each stage of the fit found and spent, and each widening of the error bar.

    Examples:
        >>> import isopt
        >>> result = isopt.snis([0.0, 0.0, 0.0, 0.0], [1.0, 2.0, 3.0, 4.0])
        >>> float(result.value), bool(result.ok)
        (2.5, True)
    """

    value: PyTree
    stderr: PyTree
    status: Array
    num_evaluations: Array
    log_value: Array | None = None
    log_z: Array | None = None
    log_z_stderr: Array | None = None
    ess: Array | None = None
    pareto_k: Array | None = None
    converged: Array | None = None
    proposal: Any = None
    dof: Array | None = None
    num_invalid: Array | None = None
    details: dict[str, Any] | None = None
    fit_report: FitReport | None = None

    @public
    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The confidence interval `value ± t · stderr`, with Student's t on `dof` degrees of freedom.

        Returns:
            `(low, high)`, each shaped like `value`. For a complex value they bound both parts.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, as 0.95 does, but got {level!r}.")
        quantile = _student_quantile(level, math.inf if self.dof is None else self.dof)

        def end(sign: int) -> PyTree:
            def shift(value: Array, stderr: Array) -> Array:
                # Batch axes lead, so the quantile broadcasts from the left.
                t = jnp.reshape(quantile, np.shape(quantile) + (1,) * (np.ndim(value) - np.ndim(quantile)))
                return value + sign * t.astype(stderr.dtype) * stderr * (
                    1 + 1j if jnp.iscomplexobj(value) else 1
                )

            return jax.tree.map(shift, self.value, self.stderr)

        return end(-1), end(1)

    def _warn(self) -> Self:
        """Public functions end with this: a failure ends `converged`, and warns where Python can see it."""
        warn_unless_ok(self.status)
        if self.converged is None:
            return self
        converged, status = read((self.converged, self.status))
        return dataclasses.replace(self, converged=jax.device_put(converged & (status == Status.OK.value)))

    def _rows(self) -> Iterator[tuple[str, Any, float]]:
        values = jax.tree.leaves_with_path(self.value)
        for (path, value), stderr in zip(values, jax.tree.leaves(self.stderr), strict=True):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
            value, stderr = np.asarray(value), np.asarray(stderr)
            for index in np.ndindex(value.shape):
                yield name + (str(list(index)) if index else ""), value[index].item(), float(stderr[index])

    def __repr__(self) -> str:
        shown = self.value, self.stderr, self.status, self.log_z
        is_numeric = all(isinstance(leaf, Array | np.ndarray | np.generic) for leaf in jax.tree.leaves(shown))
        if not (is_numeric and is_concrete(shown)):
            return f"Estimate(value={self.value!r}, stderr={self.stderr!r}, status={self.status!r})"
        if np.ndim(self.status):
            return f"Estimates of batch shape {np.shape(self.status)}\n{self.message}"
        cells = [("", "estimate", "stderr")]
        for name, value, stderr in itertools.islice(self._rows(), _MAX_TABLE_ROWS):
            cells.append((name, rounded_to_error(value, stderr), f"{stderr:.2g}"))
        if (hidden := sum(map(np.size, jax.tree.leaves(self.value))) - _MAX_TABLE_ROWS) > 0:
            cells.append((f"({hidden} more)", "", ""))
        if self.log_value is not None and np.ndim(self.log_value) == 0:
            cells.append(("log value", f"{float(self.log_value):.6g}", ""))
        if self.log_z is not None and self.log_z_stderr is not None and np.ndim(self.log_z) == 0:
            error = float(self.log_z_stderr)
            cells.append(("log Z", rounded_to_error(float(self.log_z), error), f"{error:.2g}"))
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}".rstrip() for a, b, c in cells]
        facts = [f"{float(self.num_evaluations):,.0f} evaluations"]
        facts += [] if self.ess is None else [f"ESS {float(self.ess):,.0f}"]
        facts += [] if self.pareto_k is None else [f"Pareto k {float(self.pareto_k):.2f}"]
        facts += (
            [] if self.converged is None else ["tolerance met" if self.converged else "tolerance not met"]
        )
        facts += [f"{float(self.num_invalid):,.0f} invalid"] if self.num_invalid else []
        status = Status(int(self.status))
        verdict = "ok" if status is Status.OK else f"NOT OK ({status.name}): {status.message}"
        return "\n".join([*lines, ", ".join(facts), verdict])
