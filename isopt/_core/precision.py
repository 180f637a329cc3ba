"""Whether data survive their rounding to float32."""

import jax
import numpy as np

from isopt._core.pytrees import epsilon, real_dtype, tiny
from isopt._core.status import warn


def _blurred(series: np.ndarray, rounded: np.ndarray, tolerated_share: float = 0.05) -> np.ndarray:
    """For each row of finite numbers, whether its distance from 0 has cost it its detail.

    The offset must take over half of the digits, and rounding must exceed a share of the finest scale
    that the row shows: its spread, its mean step, or 1 if it has fractions, as a Julian date has.
    """
    size = np.abs(series).max(1)
    spread = series.std(1)
    is_offset = spread < np.sqrt(epsilon()) * size
    # Differences of an even grid, and sums that should be 1, vary by float64's own rounding.
    varies = spread > 1e4 * np.finfo(np.float64).eps * np.maximum(size, 1)
    steps = np.abs(np.diff(series, axis=1))
    mean_step = steps.sum(1) / np.maximum(np.count_nonzero(steps, axis=1), 1)
    scale = np.where(varies, np.minimum(spread, mean_step), np.inf)
    scale = np.where(np.any(series % 1 != 0, axis=1), np.minimum(scale, 1), scale)
    return is_offset & (np.abs(rounded - series).max(1) > tolerated_share * scale)


def _loss(array: np.ndarray) -> str | None:
    """What rounding takes from an array, in words, or None."""
    # Observations run along the longest axis. Each column may have its own units.
    series = np.moveaxis(np.atleast_1d(array), np.argmax(array.shape or 1), -1)
    finite = np.isfinite(series)
    limits = np.finfo(series.dtype) if series.dtype.kind == "f" else np.iinfo(series.dtype)
    low = series.min(-1, where=finite, initial=limits.max).astype(float)
    high = series.max(-1, where=finite, initial=limits.min).astype(float)
    sizes = np.where(finite.any(-1), np.maximum(np.abs(low), np.abs(high)), 0)
    size = sizes.max()
    if size > float(np.finfo(real_dtype()).max) or 0 < size < tiny():
        return f"numbers of size {size:.3g} are out of its range. Rescale them"
    # A range is at most √(2n) spreads wide. That clears most columns without copying them.
    is_suspect = (sizes > 0) & (high / 2 - low / 2 < np.sqrt(series.shape[-1] * epsilon() / 2) * sizes)
    series = np.where(finite[is_suspect], series[is_suspect], high[is_suspect][:, None])
    blurred = _blurred(series, series.astype(real_dtype()))
    if not blurred.any():
        return None
    example = series[blurred.argmax(), 0]
    spacing = np.spacing(np.abs(example).astype(real_dtype()))
    return f"near {example:.12g} it counts in steps of {spacing:.2g}. Subtract a constant beforehand"


def rounding_warning(value: object, name: str) -> str | None:
    """What `warn_if_rounded` would say."""
    if not isinstance(value, np.ndarray | np.generic) or value.size == 0 or real_dtype() == np.float64:
        return None
    is_wide = value.dtype.kind in "iuf" and value.dtype.itemsize > real_dtype().itemsize
    loss = _loss(np.asarray(value)) if is_wide else None
    remedy = "enable float64 with jax.config.update('jax_enable_x64', True)"
    return loss and f"float32 cannot hold {name}: {loss}, or {remedy}."


def warn_if_rounded(value: object, name: str) -> None:
    """Warn, naming float64, if the working precision cannot hold what varies in a NumPy array.

    Give it the array as the user made it. Anything but 64-bit NumPy data passes in silence. Integers
    count too, since they are rounded as soon as they meet a real number.
    """
    if message := rounding_warning(value, name):
        warn(message)


def fits_integer_type(array: np.ndarray) -> bool:
    """Whether JAX can take these integers without wrapping them."""
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
    return bool(limits.min <= array.min(initial=0) and array.max(initial=0) <= limits.max)
