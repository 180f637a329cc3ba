"""The result of leave-one-out cross-validation, and the comparison of several."""

import importlib.metadata
from collections.abc import Mapping

import numpy as np

from isopt._core.checks import require
from isopt._core.entry import public
from isopt._core.pytrees import pytree, static
from isopt._core.status import HasStatus, warn_unless_ok
from isopt._reuse.tables import Numbers, is_printable, listed, table, verdict
from isopt._weights.folds import reliable_k


def _has_older_arviz() -> bool:
    try:
        return importlib.metadata.version("arviz").startswith("0.")
    except importlib.metadata.PackageNotFoundError:
        return False


@pytree
class Loo(HasStatus):
    """What `loo` and `psis_loo` return: a pytree that prints as a table.

    Each vector has one entry for each observation. Sites follow each other in the order of their names,
    and masked entries are left out. `names` says which is which.

    Attributes:
        elpd: The expected log predictive density, Σᵢ log p(yᵢ | all other data).
        elpd_se: Its standard error over the data, √(n · Var elpdᵢ). More draws do not shrink it.
        mcse: Its Monte Carlo standard error. It allows for the draws that all folds share.
        p_loo: The effective number of parameters: how much better the data are fitted than predicted.
        pointwise: Each elpdᵢ.
        pointwise_mcse: The Monte Carlo standard error of each.
        pareto_k: The tail index of the weights behind each elpdᵢ, after any repair.
        initial_pareto_k: The same before it.
        matched: Whether a fold was repaired by moment matching.
        integrated: Whether it was repaired by integrating out a latent value of its own.
        refitted: Whether it was repaired by a fit of its own.
        unreliable: Whether it still cannot be trusted.
        status: An `isopt.Status` code; `message` explains it.
        observations: For each site, which of its entries are observations.
        num_draws: How many draws were given.
    """

    elpd: Numbers
    elpd_se: Numbers
    mcse: Numbers
    p_loo: Numbers
    pointwise: Numbers
    pointwise_mcse: Numbers
    pareto_k: Numbers
    initial_pareto_k: Numbers
    matched: Numbers
    integrated: Numbers
    refitted: Numbers
    unreliable: Numbers
    status: Numbers
    observations: Mapping[str, Numbers]
    num_draws: int = static()

    @property
    def names(self) -> list[str]:
        """A name for each observation, such as "y[3]"."""
        return [
            site + (str(index) if index else "")
            for site in sorted(self.observations)
            for index in np.argwhere(np.asarray(self.observations[site])).tolist()
        ]

    @public
    def to_arviz(self, *, legacy: bool | None = None) -> object:
        """The `ELPDData` that ArviZ's `compare` and `plot_khat` take, with the repaired folds.

        Args:
            legacy: True for the class of ArviZ 0.x, and False for that of `arviz_stats` and ArviZ 1.
                By default, whichever suits the `arviz` that is installed.
        """
        if not is_printable(self, self.status):
            raise TypeError("to_arviz takes the result of one run, outside jit and vmap.")
        xarray = require("xarray", "arviz")
        labels = {"observation": self.names}
        pointwise, k = (
            xarray.DataArray(np.asarray(part, float), labels, "observation", name)
            for part, name in ((self.pointwise, "elpd_i"), (self.pareto_k, "pareto_k"))
        )
        elpd, p_loo = float(self.elpd), float(self.p_loo)
        sizes = {"n_samples": self.num_draws, "n_data_points": pointwise.size, "warning": not self.ok}
        rest = {"pareto_k": k, "scale": "log", "good_k": reliable_k(self.num_draws)}
        if _has_older_arviz() if legacy is None else legacy:
            first = {"elpd_loo": elpd, "se": float(self.elpd_se), "p_loo": p_loo}
            fields = first | sizes | {"loo_i": pointwise.rename("loo_i")} | rest
            return require("arviz", "arviz").ELPDData(data=list(fields.values()), index=list(fields))
        kind = require("arviz_stats.utils", "arviz").ELPDData
        return kind(kind="loo", elpd=elpd, se=float(self.elpd_se), p=p_loo, elpd_i=pointwise, **sizes, **rest)

    def __repr__(self) -> str:
        if not is_printable(self, self.status):
            return f"Loo(elpd={self.elpd!r}, mcse={self.mcse!r}, status={self.status!r})"
        lines = table(
            [
                ["", "estimate", "se over the data", "Monte Carlo se"],
                ["elpd", f"{self.elpd:.2f}", f"{self.elpd_se:.2f}", f"{self.mcse:.2g}"],
                ["p_loo", f"{self.p_loo:.2f}", "", ""],
            ]
        )
        sites = listed(sorted(self.observations))
        worst = f"worst Pareto k {np.max(np.asarray(self.pareto_k)):.2f}"
        lines.append(f"{self.pointwise.size:,} observations of {sites}, {self.num_draws:,} draws, {worst}")
        names = self.names
        order = np.argsort(-np.asarray(self.initial_pareto_k))
        kinds = {
            "moments matched": self.matched,
            "own latent integrated out": self.integrated,
            "refitted": self.refitted,
            "unreliable": self.unreliable,
        }
        for label, flags in kinds.items():
            if chosen := [names[i] for i in order[np.asarray(flags)[order]]]:
                lines.append(f"{label}: {listed(chosen)}")
        return "\n".join([*lines, verdict(self.status)])


@pytree
class LooComparison(HasStatus):
    """What `loo_compare` returns: a pytree that prints as a table. Each dict has an entry for each model.

    Attributes:
        elpd: The expected log predictive density.
        difference: That, less the best model's.
        difference_se: The standard error of the difference over the data.
        difference_mcse: Its Monte Carlo standard error.
        status: The first status among the results that is not OK.
    """

    elpd: dict[str, Numbers]
    difference: dict[str, Numbers]
    difference_se: dict[str, Numbers]
    difference_mcse: dict[str, Numbers]
    status: Numbers

    @property
    def ranking(self) -> list[str]:
        """The models' names, the best first."""
        return sorted(self.elpd, key=lambda name: np.nan_to_num(-float(self.elpd[name]), nan=np.inf))

    def __repr__(self) -> str:
        if not is_printable(self, self.status):
            return f"LooComparison(difference={self.difference!r}, status={self.status!r})"
        parts = self.elpd, self.difference, self.difference_se
        cells = [["", "elpd", "difference", "se over the data", "Monte Carlo se"]]
        for name in self.ranking:
            numbers = (f"{part[name]:.2f}" for part in parts)
            cells.append([str(name), *numbers, f"{self.difference_mcse[name]:.2g}"])
        return "\n".join([*table(cells), verdict(self.status)])


def _check_same_observations(results: Mapping[str, Loo]) -> None:
    sizes = {name: result.pointwise.size for name, result in results.items()}
    if len(set(sizes.values())) > 1:
        raise ValueError(f"The models must predict the same observations, but their numbers are {sizes}.")
    masks = {
        np.concatenate(
            [np.ravel(result.observations[site]) for site in sorted(result.observations)]
        ).tobytes()
        for result in results.values()
    }
    # Masks of different lengths cannot be compared, but two of one length must agree.
    if len({len(mask) for mask in masks}) < len(masks):
        raise ValueError("The models must predict the same observations, but they mask different ones.")


@public
def loo_compare(results: Mapping[str, Loo]) -> LooComparison:
    """Rank models by elpd, with the errors of each one's difference from the best.

    With dᵢ the difference at observation i, the error over the data is √(n · Var dᵢ). Models tend to find
    the same observations hard, so it is often far below either `elpd_se`. It is too small where the
    models predict almost alike, or n is below about 100.

    Args:
        results: By name, results of `loo` or `psis_loo` for the same data in the same order, each from
            draws of its own.

    Examples:
        >>> import numpy as np, isopt
        >>> first, second = (isopt.psis_loo(np.full((100, 3), value)) for value in (-1.0, -2.0))
        >>> round(float(isopt.loo_compare({"a": first, "b": second}).difference["b"]), 3)
        -3.0

    References:
        Vehtari, Gelman and Gabry (2017), Practical Bayesian model evaluation using leave-one-out
        cross-validation and WAIC.
    """
    if not (isinstance(results, Mapping) and results and all(isinstance(r, Loo) for r in results.values())):
        raise TypeError(f"results must be a dict of what isopt.loo returns, but got {results!r:.60}.")
    if not all(is_printable(result, result.status) for result in results.values()):
        raise TypeError("loo_compare takes the results of single runs, outside jit and vmap.")
    _check_same_observations(results)
    best = max(results, key=lambda name: np.nan_to_num(float(results[name].elpd), nan=-np.inf))
    gaps = {
        name: np.asarray(r.pointwise, float) - np.asarray(results[best].pointwise)
        for name, r in results.items()
    }
    noise = {name: np.hypot(r.mcse, results[best].mcse) * (name != best) for name, r in results.items()}
    status = np.asarray(next((result.status for result in results.values() if not result.ok), 0), np.int32)
    warn_unless_ok(status)
    return LooComparison(
        elpd={name: result.elpd for name, result in results.items()},
        difference={name: gap.sum() for name, gap in gaps.items()},
        difference_se={name: np.sqrt(gap.size * gap.var()) for name, gap in gaps.items()},
        difference_mcse=noise,
        status=status,
    )
