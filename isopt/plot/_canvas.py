"""What all figures share."""

from typing import Any

import numpy as np

from isopt._core.checks import require
from isopt._core.control import is_concrete
from isopt._core.status import Status, describe
from isopt._weights.estimators import effective_size

TARGET, PROPOSAL, GUIDE = "tab:blue", "tab:orange", "0.45"
# A user's names are shown as they are: Matplotlib would read "$" as the start of a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def panels(rows: int, columns: int, size: tuple[float, float] = (4.2, 3.1)) -> tuple[Any, np.ndarray]:
    """A new figure, and its axes as a matrix. `size` is that of one panel, in inches."""
    pyplot = require("matplotlib.pyplot", "plot")
    inches = max(size[0] * columns, 3.5), max(size[1] * rows, 2.6)
    return pyplot.subplots(rows, columns, figsize=inches, squeeze=False, layout="constrained")


def check_concrete(tree: Any) -> None:
    if not is_concrete(tree):
        raise TypeError("A figure needs numbers, so draw it outside jit, vmap and grad.")


def shares(log_weights: Any) -> np.ndarray:
    """Weights that sum to 1, in float64."""
    check_concrete(log_weights)
    if (status := int(effective_size(log_weights)[1])) != Status.OK:
        raise ValueError(f"Cannot draw these weights. {describe(status)}")
    logs = np.asarray(log_weights, float)
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def span(values: np.ndarray, weights: np.ndarray | None = None, tail: float = 0.001) -> tuple[float, float]:
    """A range that holds all but the tails of the weight, with a margin. It is never empty."""
    usable = np.isfinite(values) & (True if weights is None else weights > 0)
    if not usable.any():
        return 0.0, 1.0
    kept = None if weights is None else weights[usable]
    low, high = np.quantile(values[usable], [tail, 1 - tail], weights=kept, method="inverted_cdf")
    margin = 0.08 * (high - low) if high - low > 1e-12 * abs(high) else max(0.01 * abs(high), 0.5)
    return low - margin, high + margin
