"""How a posterior moves as its prior, or its likelihood, is raised to a power."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.checks import as_tolerance
from isopt._core.entry import public
from isopt._core.function import stage
from isopt._core.layout import Layout
from isopt._core.logs import is_unresolved
from isopt._core.pytrees import PyTree, pytree, static
from isopt._core.status import HasStatus, Status, warn_unless_ok
from isopt._core.tracing import make_jaxpr
from isopt._reuse.balance import check_posterior
from isopt._reuse.evaluate import WideFunction, evaluate, nan_as_zero, on_device, unravel
from isopt._reuse.hierarchy import top_level_sites
from isopt._reuse.model import Model, Values, check_model, chosen_sites, likelihood_sites
from isopt._reuse.sample import Sample, check_eager
from isopt._reuse.tables import MAX_ROWS, Numbers, is_printable, listed, table, verdict
from isopt._sampling.named import columns, coordinate_names

_BY_CHANCE = 2.0  # standard errors that a finding must clear
_HALF_THE_PRECISION = -0.25  # d log sd / dα, for a normal factor that supplies half of the precision


@pytree
class Sensitivity(HasStatus):
    """What `sensitivity` returns: a pytree that prints as a table, with its findings in words.

    Each dict has an array for each latent and deterministic site.

    Attributes:
        prior: d mean / dα at α = 1, in posterior standard deviations, as the prior is raised to the power α.
        likelihood: The same for the likelihood.
        prior_mcse: The Monte Carlo standard error of `prior`. Infinite where the tail is too heavy for one.
        likelihood_mcse: That of `likelihood`.
        conflict: Whether the prior and the likelihood pull the mean apart, each by over the threshold.
        prior_dominates: Whether the prior narrows the posterior more than the likelihood does.
        status: An `isopt.Status` code, which judges the draws. A conflict is a finding, not a failure.
        prior_sites: The sites whose priors were raised to the power.
        likelihood_sites: Those that made up the likelihood.
        threshold: As given.
    """

    prior: dict[str, Numbers]
    likelihood: dict[str, Numbers]
    prior_mcse: dict[str, Numbers]
    likelihood_mcse: dict[str, Numbers]
    conflict: dict[str, Numbers]
    prior_dominates: dict[str, Numbers]
    status: Numbers
    prior_sites: tuple[str, ...] = static()
    likelihood_sites: tuple[str, ...] = static()
    threshold: float = static()

    @property
    def findings(self) -> str:
        """In words: where the prior and the data conflict, and where else the prior matters."""
        names = np.array(coordinate_names(self.prior))
        prior, error, conflict, dominates = (
            columns(part, 1)[:, 0]
            for part in (self.prior, self.prior_mcse, self.conflict, self.prior_dominates)
        )
        conflict, dominates = conflict > 0, dominates > 0
        matters = (np.abs(prior) - _BY_CHANCE * error > self.threshold) & ~conflict & ~dominates
        sentences = {
            "The prior and the data conflict over {}: they pull the mean in opposite directions.": conflict,
            "The prior says more than the data about {}.": dominates,
            "The prior moves the mean of {}.": matters,
            "The tails of {} are too heavy for an error bar; the mean or sd may not exist.": np.isinf(error),
        }
        found = [text.format(listed(list(names[flags]))) for text, flags in sentences.items() if flags.any()]
        return "\n".join(found) or "No mean is found to be sensitive to the prior."

    def _most_sensitive(self, count: int) -> np.ndarray:
        """The places of so many coordinates, in their own order."""
        return np.sort(np.argsort(-np.abs(columns(self.prior, 1)[:, 0]))[:count])

    def __repr__(self) -> str:
        if not is_printable(self, self.status):
            return f"Sensitivity(prior={self.prior!r}, likelihood={self.likelihood!r})"
        names = coordinate_names(self.prior)
        parts = self.prior, self.prior_mcse, self.likelihood, self.likelihood_mcse
        numbers = np.hstack([columns(part, 1) for part in parts])
        cells = [["", "prior", "mcse", "likelihood", "mcse"]]
        cells += [[names[i], *(f"{x:.3f}" for x in numbers[i])] for i in self._most_sensitive(MAX_ROWS)]
        lines = table(cells) + [f"({len(names) - MAX_ROWS:,} more)"] * (len(names) > MAX_ROWS)
        lines.append(f"priors of {listed(self.prior_sites)}; likelihood of {listed(self.likelihood_sites)}")
        return "\n".join([*lines, self.findings, verdict(self.status)])


class _Slopes(NamedTuple):
    """Derivatives in the power, for each row of values."""

    mean: np.ndarray  # in standard deviations
    mean_error: np.ndarray
    log_sd: np.ndarray
    log_sd_error: np.ndarray


def _slopes(sample: Sample, values: np.ndarray, log_factor: np.ndarray) -> _Slopes:
    """With z the standardised values, they are Cov(z, log factor) and Cov(z², log factor) / 2."""
    weights = sample.weights
    deviations = sample.centred(values)
    sd = np.sqrt(deviations**2 @ weights)[:, None]
    z = deviations / np.where(sd > 0, sd, 1)
    factor = sample.centred(log_factor[None])
    excess = np.where(sd > 0, z**2 - 1, 0) / 2
    mean, log_sd = (z * factor) @ weights, (excess * factor) @ weights
    # By the delta method, which allows for the noise in the mean and the sd that standardise.
    mean_terms = weights * (z * factor - mean[:, None] * (1 + excess))
    log_sd_terms = weights * (excess * factor - log_sd[:, None] * (1 + 2 * excess) - mean[:, None] * z)
    return _Slopes(mean, sample.honest_error(mean_terms), log_sd, sample.error(log_sd_terms)[0])


def _log_factors(model: Model, prior: Sequence[str], likelihood: Sequence[str], point: Values) -> Array:
    """The log density, and the two parts of it that are raised to a power."""
    terms = model._terms(point)
    parts = terms.priors | terms.others
    factors = (sum(parts[name].sum() for name in names) for names in (prior, likelihood))
    return jnp.stack([terms.without(()), *factors])


def _sites(
    model: Model, prior: str | Sequence[str] | None, likelihood: str | Sequence[str] | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    terms = make_jaxpr(model._terms, model.init)[1]
    data = likelihood_sites("likelihood_sites", likelihood, terms)
    if prior is None:
        return top_level_sites(model), data
    return chosen_sites("prior_sites", prior, terms.priors | terms.factors), data


@public
def sensitivity(
    model: Model,
    draws: PyTree,
    *,
    chains: bool = False,
    prior_sites: str | Sequence[str] | None = None,
    likelihood_sites: str | Sequence[str] | None = None,
    threshold: float = 0.25,
) -> Sensitivity:
    """How far each posterior mean moves, in standard deviations, as the prior or the likelihood gains weight.

    Raise a factor g of the posterior to the power α. At α = 1, dE[f]/dα = Cov(f, log g), so the draws at
    hand give the slope. The prior is taken in the model's own values, with no Jacobian. The errors allow
    for autocorrelation, and the status reports draws that do not follow the model.

    Args:
        model: From `isopt.interop.from_numpyro` or `from_pymc`.
        draws: Posterior draws, as for `isopt.loo`.
        chains: Whether the leading axes are `(chain, draw)`. The sites' shapes show that anyway.
        prior_sites: The latent sites or factors that make up the prior. By default the top of the hierarchy:
            sites whose priors read no other site, less the standard normal z of a non-centred μ + τ z.
        likelihood_sites: The observed sites or factors that make up the likelihood. By default all observed.
        threshold: The slope from which a mean counts as sensitive.

    Examples:
        >>> import pytest; numpyro = pytest.importorskip("numpyro")
        >>> import jax, isopt, numpyro.distributions as dist
        >>> def far(y):
        ...     numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)
        >>> draws = {"mean": 2 + jax.random.normal(jax.random.key(0), (4000,)) / 2**0.5}
        >>> result = isopt.sensitivity(isopt.interop.from_numpyro(far, 4.0), draws)
        >>> round(float(result.prior["mean"]), 1), bool(result.conflict["mean"])  # −√2
        (-1.4, True)

    References:
        Kallioinen, Paananen, Bürkner and Vehtari (2024), Detecting and diagnosing prior and likelihood
        sensitivity with power-scaling.
    """
    check_model(model)
    check_eager("sensitivity")
    threshold = float(as_tolerance("threshold", threshold))
    sites = _sites(model, prior_sites, likelihood_sites)
    layout = Layout.of(model.init)
    factors = on_device(stage(functools.partial(_log_factors, model, *sites), layout, (), "model"))
    checked = check_posterior(draws, model, lambda points: nan_as_zero(evaluate(factors, points)[0]))
    sample = checked.sample
    log_factors = evaluate(factors, sample.points)[1:]
    output = Layout.of(make_jaxpr(model.constrain, model.init)[1])
    values = WideFunction.of(lambda z: output.ravel(model.constrain(z)), layout, output.size, sample.size)
    blocks = [
        [_slopes(sample, rows, log_factor) for log_factor in log_factors]
        for rows in values.rows(sample.points, np.arange(output.size))
    ]
    prior, data = (_Slopes(*part) for part in np.concatenate(blocks, axis=-1))
    pulls = [np.abs(part.mean) - _BY_CHANCE * part.mean_error > threshold for part in (prior, data)]
    narrows = prior.log_sd + _BY_CHANCE * prior.log_sd_error < np.minimum(data.log_sd, _HALF_THE_PRECISION)
    status = checked.status or (Status.UNRESOLVED_DENSITY if is_unresolved(checked.heights.max()) else 0)
    warn_unless_ok(status)
    return Sensitivity(
        prior=unravel(output, prior.mean),
        likelihood=unravel(output, data.mean),
        prior_mcse=unravel(output, prior.mean_error),
        likelihood_mcse=unravel(output, data.mean_error),
        conflict=unravel(output, pulls[0] & pulls[1] & (prior.mean * data.mean < 0)),
        prior_dominates=unravel(output, narrows),
        status=np.asarray(status, np.int32),
        prior_sites=sites[0],
        likelihood_sites=sites[1],
        threshold=threshold,
    )
