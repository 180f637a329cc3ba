"""What `posterior` returns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core import scalars
from isopt._core.control import is_concrete
from isopt._core.entry import public
from isopt._core.pytrees import PyTree, pytree, static, take
from isopt._core.report import FitReport
from isopt._core.result import Estimate, rounded_to_error
from isopt._core.status import HasStatus, Status, describe, muted_statuses
from isopt._reuse.tables import table
from isopt._sampling.draws import WeightedDraws
from isopt._sampling.named import columns, coordinate_names
from isopt._sampling.tally import NO_MEAN, NO_VARIANCE
from isopt.fitting._density.annealed_result import Annealed
from isopt.interop._arviz import to_arviz

if TYPE_CHECKING:
    from xarray import DataTree

_LEVELS = (0.05, 0.5, 0.95)
_WHOLE_SITE = 10  # a longer site shows only its first rows, and those that are marked
_FIRST_ROWS = 3
_MAX_ROWS = 60
_QUANTILE_BATCHES = 16


@pytree
class Posterior(HasStatus):
    """A posterior by site, with its evidence and the Monte Carlo error of each number.

    A pytree that prints as a table. A parameter with no variance has an infinite `sd` and `mcse`. If it has
    no mean either, its `mean` is NaN. Its quantiles hold, and so do all other parameters.

    Attributes:
        mean: Shaped like the model's values.
        sd: The posterior standard deviations.
        mcse: The Monte Carlo standard errors of the means.
        sd_mcse: Those of the standard deviations.
        tail_index: Hill's estimate of k for a tail like |x|^(−1/k), or 0 for a lighter one. Moments below
            1/k exist. It is infinite where a value was not finite.
        log_z: The log evidence.
        log_z_stderr: Its standard error.
        draws: Weighted draws of the model's values, for quantiles and plots. They are a sample of bounded
            size from the run, so the means of a long run are more exact than theirs.
        ess: The least effective sample size, (sd / mcse)², among the parameters.
        status: An `isopt.Status` code, which speaks of the weights and log Z.
        converged: Whether it is `ok` and met its tolerance.
        num_evaluations: Points at which the density or its gradient was evaluated, fitting included.
        dof: The degrees of freedom of the errors.
        fit_report: What each stage found and spent.
        timed_out: Whether `max_seconds` ended the run.
    """

    mean: PyTree
    sd: PyTree
    mcse: PyTree
    sd_mcse: PyTree
    tail_index: PyTree
    log_z: Array
    log_z_stderr: Array
    draws: WeightedDraws
    ess: Array
    status: Array
    converged: Array
    num_evaluations: Array
    dof: Array
    fit_report: FitReport
    timed_out: bool = static(default=False)

    @property
    def message(self) -> str:
        """The cause of the status and a remedy, and why the run ended early. Not available under `jit`."""
        text = describe(self.status)
        if self.timed_out:
            return f"The time ran out before the tolerance was met: raise max_seconds. {text}"
        if np.all(self.ok) and not np.all(self.converged):
            cause = "max_evaluations ran out, or an audit in fit_report widened it"
            return f"{text} It is above the tolerance: {cause}."
        return text

    @public
    def quantile(self, q: ArrayLike | Sequence[float]) -> PyTree:
        """The quantiles of each parameter, from `draws`. The axes of `q` come first in every leaf."""
        return self.draws.quantile(q)

    @public
    def quantile_mcse(self, q: ArrayLike | Sequence[float]) -> PyTree:
        """The Monte Carlo errors of `quantile(q)`, from its scatter over 16 independent parts of `draws`."""
        ends = np.linspace(0, len(self.draws.log_weights), _QUANTILE_BATCHES + 1).astype(int)
        parts = [take(self.draws, slice(*ends[i : i + 2])).quantile(q) for i in range(_QUANTILE_BATCHES)]
        return jax.tree.map(lambda *each: jnp.stack(each).std(0, ddof=1) / len(each) ** 0.5, *parts)

    @public
    def to_arviz(
        self,
        key: Array,
        *,
        num_samples: int | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Sequence[object] | np.ndarray] | None = None,
    ) -> "DataTree":
        """The draws as the `xarray.DataTree` that ArviZ reads. See `isopt.interop.to_arviz`."""
        if num_samples is None:
            num_samples = max(int(min(float(self.ess), len(self.draws.log_weights) / 2)), 1)
        with muted_statuses():  # the draws' own would judge every mean, also one that does not exist
            tree = to_arviz(key, self.draws, num_samples=num_samples, dims=dims, coords=coords)
        facts = {name: float(getattr(self, name)) for name in ("log_z", "log_z_stderr", "ess")}
        tree.attrs.pop("pareto_k")
        tree.attrs.update(facts, status=Status(int(self.status)).name)
        return tree

    def _rows(self) -> Iterator[list[str]]:
        names = coordinate_names(self.mean)
        mean, mcse, sd, tail_index = (
            columns(part, 1)[:, 0] for part in (self.mean, self.mcse, self.sd, self.tail_index)
        )
        with muted_statuses():
            quantiles = columns(self.quantile(_LEVELS), len(_LEVELS))
        start = 0
        for leaf in jax.tree.leaves(self.mean):
            rows = start + np.arange(np.size(leaf))
            start += len(rows)
            is_marked = tail_index[rows] > NO_VARIANCE
            shown = rows
            if len(rows) > _WHOLE_SITE:
                shown = np.union1d(rows[:_FIRST_ROWS], rows[is_marked][:_FIRST_ROWS])
            for i in shown:
                resolution = (quantiles[i, -1] - quantiles[i, 0]) / 10
                numbers = [rounded_to_error(mean[i], mcse[i]), f"{mcse[i]:.2g}", f"{sd[i]:.3g}"]
                numbers += [rounded_to_error(quantile, resolution) for quantile in quantiles[i]]
                yield [names[i], *numbers, _mark(tail_index[i])]
            if hidden := len(rows) - len(shown):
                marked = is_marked.sum() - (tail_index[shown] > NO_VARIANCE).sum()
                yield [f"({hidden:,} more)", *[""] * (3 + len(_LEVELS)), f"{marked} marked" if marked else ""]

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        holds_arrays = all(isinstance(leaf, Array | np.ndarray | np.generic) for leaf in leaves)
        if not (holds_arrays and is_concrete(leaves)):
            return f"Posterior(mean={self.mean!r}, mcse={self.mcse!r}, status={self.status!r})"
        if np.ndim(self.status):
            return f"Posteriors of batch shape {np.shape(self.status)}\n{self.message}"
        cells = [["", "mean", "mcse", "sd", *(f"{level:.0%}" for level in _LEVELS), ""], *self._rows()]
        shown = cells[:_MAX_ROWS]
        aligned = table([row[:-1] for row in shown])
        width = len(aligned[0])
        lines = [f"{line:{width}}  {row[-1]}".rstrip() for line, row in zip(aligned, shown, strict=True)]
        lines += ["(more sites)"] * (len(cells) > _MAX_ROWS)
        error = float(self.log_z_stderr)
        facts = [
            f"log Z {rounded_to_error(float(self.log_z), error)} ± {error:.2g}",
            *([f"least ESS {float(self.ess):,.0f}"] if self.ok else []),  # a failed run's means nothing
            f"{float(self.num_evaluations):,.0f} evaluations",
        ]
        verdict = "ok" if self.ok else f"NOT OK ({Status(int(self.status)).name})"
        if not self.converged:
            verdict += f", not converged: {self.message}"
        return "\n".join([*lines, ", ".join(facts), verdict])


def _mark(tail_index: float) -> str:
    if not np.isfinite(tail_index):
        return "not finite"
    return "no mean" if tail_index > NO_MEAN else "no variance" if tail_index > NO_VARIANCE else ""


def as_posterior(result: Estimate, run: Annealed, timed_out: bool) -> Posterior:
    """With NaN for each mean that does not exist, and infinity for each variance that does not."""

    def where_exists(limit: float, values: PyTree, missing: float) -> PyTree:
        def choose(value: Array, tail_index: Array) -> Array:
            is_missing = scalars.read(tail_index) > limit
            return jax.device_put(scalars.where(is_missing, scalars.real(missing), value))

        return jax.tree.map(choose, values, run.tail_index)

    shared = "log_z", "log_z_stderr", "ess", "status", "converged", "num_evaluations", "dof", "fit_report"
    return Posterior(
        mean=where_exists(NO_MEAN, result.value, np.nan),
        sd=where_exists(NO_VARIANCE, run.record.sd, np.inf),
        mcse=where_exists(NO_VARIANCE, result.stderr, np.inf),
        sd_mcse=where_exists(NO_VARIANCE, run.sd_stderr, np.inf),
        tail_index=run.tail_index,
        draws=run.draws,
        timed_out=timed_out,
        **{name: getattr(result, name) for name in shared},
    )
