"""A table of weighted means, standard deviations and quantiles."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.checks import as_real
from isopt._core.control import compiled, is_concrete
from isopt._core.entry import public
from isopt._core.invalid import clean
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, pytree, safe_divide
from isopt._core.status import HasStatus
from isopt._reuse.tables import table
from isopt._sampling.draws import WeightedDraws
from isopt._sampling.named import columns, coordinate_names, mapped
from isopt._weights.estimators import norm, relative_weights, weighted_mean

_MAX_TABLE_ROWS = 40


@pytree
class Summary(HasStatus):
    """What `summary` returns: a pytree that prints as a table.

    Attributes:
        mean: The weighted mean, shaped like `f(x)`.
        stderr: The Monte Carlo standard error of that mean.
        sd: The standard deviation under the target.
        quantiles: Shaped like `f(x)`, with one more leading axis for `levels`.
        levels: The probabilities of the quantiles.
        ess: The effective sample size.
        status: An `isopt.Status` code, which judges the means.
    """

    mean: PyTree
    stderr: PyTree
    sd: PyTree
    quantiles: PyTree
    levels: Array
    ess: Array
    status: Array

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray) or not is_concrete(self) or np.ndim(self.status):
            return f"Summary(mean={self.mean!r}, sd={self.sd!r}, status={self.status!r})"
        levels = np.asarray(self.levels)
        names = coordinate_names(self.mean)
        parts = [columns(part, 1) for part in (self.mean, self.stderr, self.sd)]
        numbers = np.hstack([*parts, columns(self.quantiles, levels.size)])
        cells = [["", "mean", "stderr", "sd", *(f"{100 * level:.4g}%" for level in levels)]]
        for name, row in zip(names[:_MAX_TABLE_ROWS], numbers, strict=False):
            # Enough digits to tell the quantiles of a narrow margin apart.
            narrowness = abs(row[0]) / row[2] if 0 < row[2] < abs(row[0]) < np.inf else 1
            digits = min(3 + int(np.ceil(np.log10(narrowness))), 16)
            cells.append([name, *(f"{x:.{2 if i == 1 else digits}g}" for i, x in enumerate(row))])
        lines = table(cells)
        lines += [f"({len(names) - _MAX_TABLE_ROWS} more)"] * (len(names) > _MAX_TABLE_ROWS)
        verdict = "ok" if self.ok else f"NOT OK: {self.message}"
        return "\n".join([*lines, f"ESS {float(self.ess):,.0f}, {verdict}"])


@compiled()
def _standard_deviation(draws: WeightedDraws) -> PyTree:
    layout = Layout.of(draws.points, batch_axes=1)
    log_weights, rows, _ = clean(draws.log_weights, layout.to_rows(draws.points))
    weights = relative_weights(log_weights)[0]
    shares = safe_divide(weights, weights.sum())
    roots = jnp.where(shares > 0, jnp.sqrt(jnp.where(shares > 0, shares, 1)), 0)
    return layout.unravel(jnp.where(weights.sum() > 0, norm(roots * weighted_mean(shares, rows)[1]), jnp.nan))


@public
def summary(
    draws: WeightedDraws,
    f: Callable[..., PyTree] | None = None,
    *,
    args: tuple[PyTree, ...] = (),
    levels: Sequence[float] | ArrayLike = (0.05, 0.5, 0.95),
) -> Summary:
    """The weighted mean Σ w̄ f, the standard deviation √(Σ w̄ (f − mean)²) and quantiles of each output.

    Nothing is resampled, so no noise is added. It needs no optional package.

    Args:
        draws: From `isopt.sample`.
        f: `f(x, *args)`, such as a model's `constrain`. The identity by default.
        args: Further arguments of `f`.
        levels: The probabilities of the quantiles.

    Examples:
        >>> import jax.numpy as jnp, isopt
        >>> draws = isopt.WeightedDraws(jnp.array([1.0, 3.0, 9.0]), jnp.array([0.0, 0.0, -jnp.inf]))
        >>> table = isopt.interop.summary(draws)
        >>> float(table.mean), round(float(table.sd), 4), table.quantiles.tolist()
        (2.0, 1.0, [1.0, 1.0, 3.0])

    References:
        Owen (2013), Monte Carlo theory, methods and examples, section 9.2.
    """
    shares = as_real("levels", levels).reshape(-1)
    if not shares.size or (is_concrete(shares) and not np.all((shares >= 0) & (shares <= 1))):
        raise ValueError(f"levels must be one or more numbers between 0 and 1, but got {levels}.")
    values = mapped(draws, f, args)
    mean = draws.expect(f, args=args)
    sd = _standard_deviation(values._plain())
    assert mean.ess is not None
    quantiles = values.quantile(shares)
    return Summary(mean.value, mean.stderr, sd, quantiles, jnp.asarray(shares), mean.ess, mean.status)
