"""Independent inputs with SciPy distributions, as functions of standard normals: x = F⁻¹(Φ(u)).

Each map is tabulated as a cubic Hermite spline, whose cells are halved until it agrees with SciPy to the
working precision (Hörmann and Leydold, 2003). So JAX can trace it, differentiate it and run it on any device.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from isopt._core.box import HALF_LOG_2PI
from isopt._core.entry import own_settings
from isopt._core.pytrees import PyTree, epsilon, pytree, real_dtype

_REACH = 37.5  # Φ(−37.5) is about the smallest float64
_FIRST_WIDTH = 0.25
_MAX_HALVINGS = 15  # float32 holds the knots exactly down to that width
_MAX_KNOTS = 16_384

_Map = Callable[[np.ndarray], np.ndarray]


class _Marginal(NamedTuple):
    from_below: _Map  # the quantile function
    from_above: _Map  # the inverse of the survival function, which keeps the digits of the upper tail
    log_density: _Map

    def at(self, u: np.ndarray) -> np.ndarray:
        x = np.empty_like(u)
        x[u <= 0] = self.from_below(special.ndtr(u[u <= 0]))
        x[u > 0] = self.from_above(special.ndtr(-u[u > 0]))
        return x

    def knots(self, u: np.ndarray) -> np.ndarray:
        """The rows u, x and dx/du = φ(u) / f(x)."""
        x = self.at(u)
        return np.stack([u, x, np.exp(-0.5 * u**2 - HALF_LOG_2PI - self.log_density(x))])


def _as_marginal(distribution: object, name: str) -> _Marginal:
    kind = getattr(distribution, "dist", distribution)
    if any("discrete" in base.__name__.lower() for base in type(kind).__mro__):
        raise TypeError(
            f"{name} is discrete, and inputs must be continuous. Give scipy.stats.uniform() in its place, "
            "and apply the discrete distribution's ppf to that number in the score."
        )
    for names in ("ppf", "isf", "logpdf"), ("icdf", "iccdf", "logpdf"):
        # SciPy's families can be called, to freeze them; a frozen one cannot.
        if all(hasattr(distribution, method) for method in names) and not callable(distribution):
            marginal = _Marginal(*(getattr(distribution, method) for method in names))
            median = marginal.from_below(np.array(0.5))
            if np.shape(median) != ():
                raise ValueError(f"{name} has array parameters. Give one distribution for each number.")
            if not np.isfinite(median):
                raise ValueError(f"{name} has invalid parameters: its median is {median}.")
            return marginal
    raise TypeError(
        f"{name} must be a frozen SciPy distribution of one number, such as scipy.stats.norm(0, 1), "
        f"but is {distribution!r:.60}."
    )


def _cubics(knots: np.ndarray) -> np.ndarray:
    """Each cell's coefficients in t ∈ [0, 1]. End slopes of at most thrice the secant keep it monotone."""
    u, x, slopes = knots
    rise = np.diff(x)
    left, right = (np.fmin(end * np.diff(u), 3 * rise) for end in (slopes[:-1], slopes[1:]))
    return np.stack([x[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


def _tabulate(marginal: _Marginal) -> np.ndarray:
    """For each cell, the rows: its start, its width, its resolution in u, and its four coefficients."""
    knots = marginal.knots(np.arange(-_REACH, _REACH + _FIRST_WIDTH, _FIRST_WIDTH))
    # Outward from the median, keep the knots for as long as SciPy gives finite values in order.
    middle = knots.shape[1] // 2
    fits = np.abs(knots[1]) < np.finfo(real_dtype()).max / 16
    is_sound = fits[:-1] & fits[1:] & (np.diff(knots[1]) >= 0)
    below, above = (np.cumprod(side).sum() for side in (is_sound[:middle][::-1], is_sound[middle:]))
    knots = knots[:, middle - below : middle + above + 1]

    tolerance = max(8 * epsilon(), 1e-9)
    middles = marginal.knots(knots[0, :-1] + _FIRST_WIDTH / 2)
    for halvings in range(_MAX_HALVINGS + 1):
        cubics = _cubics(knots)
        secants = np.diff(knots[1]) / np.diff(knots[0])
        errors = np.abs(0.5 ** np.arange(4) @ cubics - middles[1])
        spacings = epsilon() * np.abs(middles[1]) + np.finfo(real_dtype()).tiny
        coarse = np.flatnonzero((errors > tolerance * secants + spacings) & np.isfinite(middles[1]))
        coarse = coarse[np.argsort(np.abs(middles[0, coarse]))][: _MAX_KNOTS - knots.shape[1]]
        if halvings == _MAX_HALVINGS or not coarse.size:
            break
        quarters = [(ends[coarse] + middles[0, coarse]) / 2 for ends in (knots[0, :-1], knots[0, 1:])]
        knots = _sorted(knots, middles[:, coarse])
        middles = _sorted(np.delete(middles, coarse, axis=1), marginal.knots(np.concatenate(quarters)))
    resolution = np.fmin((errors + spacings) / np.abs(secants), 1)
    return np.vstack([knots[0, :-1], np.diff(knots[0]), resolution, cubics])


def _sorted(*parts: np.ndarray) -> np.ndarray:
    joined = np.hstack(parts)
    return joined[:, np.argsort(joined[0])]


@pytree
class Quantiles:
    """The maps of all inputs. Methods take points as columns."""

    cells: Array  # (dim, 7, cells), as from `_tabulate`; the last cell is repeated to fill a row

    @classmethod
    def of(cls, inputs: PyTree) -> Self:
        """From a pytree of distributions, in the order of its leaves."""
        leaves = jax.tree.leaves_with_path(inputs, is_leaf=lambda leaf: leaf is None)
        if not leaves:
            raise ValueError("inputs must hold at least one distribution.")
        tables: dict[int, np.ndarray] = {}
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):  # of the far tails
            for path, leaf in leaves:
                if id(leaf) not in tables:
                    tables[id(leaf)] = _tabulate(_as_marginal(leaf, f"inputs{jax.tree_util.keystr(path)}"))
        # A power of two, so that other parameters seldom compile anew.
        length = 2 ** math.ceil(math.log2(max(table.shape[1] for table in tables.values())))
        rows = [tables[id(leaf)] for _, leaf in leaves]
        cells = [np.pad(row, ((0, 0), (0, length - row.shape[1])), "edge") for row in rows]
        return cls(jax.device_put(np.stack(cells).astype(real_dtype())))

    def _locate(self, u: Array) -> tuple[Array, Array]:
        """Each point's cell, as `(7, dim, n)`, and its place t in it, which leaves [0, 1] past the ends."""
        index = jax.vmap(jnp.searchsorted)(self.cells[:, 0, 1:], u)
        cell = jnp.take_along_axis(self.cells, index[:, None], axis=2).swapaxes(0, 1)
        return cell, (u - cell[0]) / cell[1]

    def __call__(self, u: Array) -> Array:
        return _values(self, u)

    def resolution(self, u: Array) -> Array:
        """The change in u that the rounding of x and the error of the table amount to."""
        cell, t = self._locate(u)
        return jnp.where((t < 0) | (t > 1), 1, cell[2])


@jax.custom_jvp
def _values(quantiles: Quantiles, u: Array) -> Array:
    """With a derivative rule, the search for a cell does not make the score look as if it could jump."""
    (_, _, _, a, b, c, d), t = quantiles._locate(u)
    t = t.clip(0, 1)
    return a + t * (b + t * (c + t * d))


@_values.defjvp
@own_settings()
def _values_jvp(primals: tuple[Quantiles, Array], tangents: tuple[Quantiles, Array]) -> tuple[Array, Array]:
    quantiles, u = primals
    (_, width, _, _, b, c, d), t = quantiles._locate(u)
    slope = jnp.where((t < 0) | (t > 1), 0, b + t * (2 * c + 3 * t * d)) / width
    return _values(quantiles, u), slope * tangents[1]
