"""Leave-one-out cross-validation of a model, with every failed fold repaired."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from isopt._core.checks import as_count, as_key, as_tolerance
from isopt._core.entry import public
from isopt._core.logs import is_unresolved
from isopt._core.pytrees import PyTree, epsilon
from isopt._core.status import Status, warn_unless_ok
from isopt._reuse.balance import check_posterior
from isopt._reuse.folds import Estimator, Folds
from isopt._reuse.ledger import Grade, Ledger
from isopt._reuse.loo_result import Loo
from isopt._reuse.model import Model, check_model
from isopt._reuse.sample import check_eager

# The share of the error that a round of optional repairs must remove, for another to follow.
_LEAST_GAIN = 0.05


def _repair_failures(key: Array, ledger: Ledger, max_refits: int) -> None:
    """From the cheapest remedy that is likely to work, to the dearest."""
    estimator = ledger.estimator
    readers = estimator.local.readers
    has_own_latent = readers == 1
    is_in_group = (readers > 1) & (readers < readers.size)
    ledger.repair(estimator.integrated, np.flatnonzero(has_own_latent & (ledger.grade > Grade.SOUND)))
    tolerated = np.where(has_own_latent, Grade.SUSPECT, Grade.SOUND)
    ledger.repair(estimator.matched, np.flatnonzero(ledger.grade > tolerated))
    ledger.repair(estimator.integrated, np.flatnonzero(is_in_group & (ledger.grade > Grade.SUSPECT)))
    worst_first = np.argsort(-ledger.initial_pareto_k)
    failed = worst_first[ledger.is_unreliable[worst_first]][:max_refits]
    if failed.size:
        ledger.refit(key, failed)


def _reduce_error(ledger: Ledger, tol: float) -> None:
    """Repair sound folds too, while the error is above the tolerance and falls."""
    estimator = ledger.estimator
    is_eligible = ledger.method == "smoothed"
    before = np.inf
    while tol < (error := ledger.error) < (1 - _LEAST_GAIN) * before:
        chosen = ledger.most_helpful(is_eligible)
        has_own_latent = estimator.local.readers[chosen] == 1
        ledger.repair(estimator.integrated, chosen[has_own_latent])
        ledger.repair(estimator.matched, chosen[~has_own_latent])
        is_eligible[chosen] = False
        before = error


@public
def loo(
    key: Array,
    model: Model,
    draws: PyTree,
    *,
    chains: bool = False,
    sites: str | Sequence[str] | None = None,
    tol: float = 0.1,
    max_refits: int = 32,
) -> Loo:
    """Leave-one-out cross-validation, elpd = Σᵢ log p(yᵢ | all other data), from the draws of one fit.

    Each fold starts as in `psis_loo`. Where Pareto k may exceed 0.5, an affine map moves the draws to the
    moments of the fold's posterior, or a latent value that belongs to the observation is integrated out.
    Where that leaves k above 0.7, the fold is fitted afresh, as by `isopt.estimate`, and
    elpdᵢ = log Z − log Z₋ᵢ. All folds share their compiled programs, and the matrix of log likelihoods is
    never held whole. The status also reports draws that do not follow the model.

    An observation is one entry of a site's log density, so a multivariate value is left out whole.

    Args:
        key: A JAX random key, for the refits.
        model: From `isopt.interop.from_numpyro` or `from_pymc`.
        draws: Posterior draws of the model's own values: a dict of sites, a trace, `WeightedDraws`, or a
            result that has them as `draws`.
        chains: Whether the leading axes are `(chain, draw)`. The sites' shapes show that anyway.
        sites: The sites whose entries are left out. By default all observed ones, but no factor or potential.
        tol: The wanted `mcse`. Above it sound folds are repaired too, while that helps.
        max_refits: The most folds to fit afresh. 0 for none.

    Examples:
        >>> import pytest; numpyro = pytest.importorskip("numpyro")
        >>> import jax, jax.numpy as jnp, isopt, numpyro.distributions as dist
        >>> def coin(tosses):
        ...     numpyro.sample("heads", dist.Bernoulli(numpyro.sample("p", dist.Uniform())), obs=tosses)
        >>> model = isopt.interop.from_numpyro(coin, jnp.arange(20) % 2)
        >>> draws = {"p": jnp.sort(jax.random.uniform(jax.random.key(0), (4000, 21)))[:, 10]}  # Beta(11, 11)
        >>> round(float(isopt.loo(jax.random.key(1), model, draws).elpd))  # 20 log(10/21)
        -15

    References:
        Paananen, Piironen, Bürkner and Vehtari (2021), Implicitly adaptive importance sampling.
    """
    key = as_key(key)
    check_model(model, "For an array of log likelihoods, use isopt.psis_loo.")
    max_refits = as_count("max_refits", max_refits, 0)
    tol = as_tolerance("tol", tol)
    check_eager("loo")
    folds = Folds.of(model, sites)
    checked = check_posterior(draws, model, folds.log_density)
    ledger = Ledger(Estimator(folds, checked), folds.bounding(checked.outside))
    status = checked.status  # no repair can mend the draws themselves
    if not status and ledger.grade.max() > Grade.SOUND:
        _repair_failures(key, ledger, max_refits)
    if not status and not ledger.is_unreliable.any():
        _reduce_error(ledger, float(tol))
    if (ledger.method != "smoothed").any() and is_unresolved(checked.heights.max()):
        status = Status.UNRESOLVED_DENSITY
    if ledger.is_unreliable.any():
        status = status or Status.UNRELIABLE_FOLDS
    result = Loo(
        elpd=ledger.elpd.sum(),
        elpd_se=np.sqrt(ledger.elpd.size * ledger.elpd.var()),
        mcse=np.asarray(ledger.error),
        p_loo=(ledger.fitted - ledger.elpd).sum(),
        pointwise=ledger.elpd,
        pointwise_mcse=np.hypot(ledger.mcse, epsilon() * ledger.elpd),
        pareto_k=ledger.pareto_k,
        initial_pareto_k=ledger.initial_pareto_k,
        matched=ledger.method == "matched",
        integrated=ledger.method == "integrated",
        refitted=ledger.method == "refitted",
        unreliable=ledger.is_unreliable,
        status=np.asarray(status, np.int32),
        observations=folds.observations,
        num_draws=checked.sample.size,
    )
    warn_unless_ok(result.status)
    return result
