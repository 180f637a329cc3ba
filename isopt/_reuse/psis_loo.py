"""Leave-one-out cross-validation from an array of log likelihoods."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.arrays import as_exact_real, as_logs, offset_of
from isopt._core.checks import as_real, check_finite
from isopt._core.containers import by_chain, is_instance, named_parts
from isopt._core.control import compiled, is_concrete
from isopt._core.entry import public
from isopt._core.pytrees import PyTree, epsilon
from isopt._core.status import Status, first_failure, warn_unless_ok
from isopt._reuse.loo_result import Loo
from isopt._weights.correlation import MIN_EFFECTIVE, check_axes
from isopt._weights.estimators import is_small, norm
from isopt._weights.folds import ROWS, Fold, Grouping, smoothed_fold, tail_for
from isopt._weights.tails import MIN_TAIL, tail_length

_MIN_DRAWS = 5 * MIN_TAIL


@compiled("grouping", "max_tail", is_brief=is_small)
def _cross_validate(
    sites: dict[str, Array], offsets: ArrayLike, efficiency: Array | None, grouping: Grouping, max_tail: int
) -> Loo:
    """From a `(draw, ...)` array for each site, less an offset for each observation."""
    rows = jnp.concatenate([site.reshape(len(site), -1).T for site in sites.values()])
    size, num_draws = rows.shape

    def one_fold(row: Array, given: Array | None) -> Fold:
        time = grouping.time(jnp.exp(row - row.max())) if given is None else 1 / given
        return smoothed_fold(-row, row, jnp.minimum(tail_for(num_draws, time), max_tail), max_tail, grouping)

    def add_block(total: Array, block: tuple[Array, Array | None, Array]) -> tuple[Array, Fold]:
        own_rows, efficiencies, is_real = block
        folds = jax.vmap(one_fold)(own_rows, efficiencies)
        total += jnp.where(is_real[:, None], folds.influence, 0).sum(0)
        return total, folds._replace(influence=jnp.zeros(ROWS))

    def in_blocks(array: Array) -> Array:
        padding = [(0, -size % ROWS)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(-1, ROWS, *array.shape[1:])

    blocks = jax.tree.map(in_blocks, (rows, efficiency, jnp.ones(size, bool)))
    influence, folds = jax.lax.scan(add_block, jnp.zeros_like(rows[0]), blocks)
    folds = jax.tree.map(lambda part: part.ravel()[:size], folds)
    pointwise = folds.elpd + offsets
    stderr = grouping.error(influence)[0]
    # The log of a mean is biased by half its variance, and those biases add up over the folds.
    bias = (folds.mcse**2).sum() / 2
    status = first_failure(
        (~jnp.isfinite(rows).all(), Status.NOT_FINITE),
        (num_draws / grouping.time(influence) < MIN_EFFECTIVE, Status.FEW_DRAWS),
        (folds.is_unreliable.any(), Status.UNRELIABLE_FOLDS),
    )
    return Loo(
        elpd=pointwise.sum(),
        elpd_se=norm(pointwise - pointwise.mean()),
        mcse=norm(jnp.stack([stderr, bias, epsilon() * jnp.abs(pointwise).sum()])),
        p_loo=(folds.fitted - folds.elpd).sum(),
        pointwise=pointwise,
        pointwise_mcse=folds.mcse,
        pareto_k=folds.pareto_k,
        initial_pareto_k=folds.pareto_k,
        matched=jnp.zeros(size, bool),
        integrated=jnp.zeros(size, bool),
        refitted=jnp.zeros(size, bool),
        unreliable=folds.is_unreliable,
        status=status,
        observations={name: jnp.ones(site.shape[1:], bool) for name, site in sites.items()},
        num_draws=num_draws,
    )


def _as_sites(log_likelihood: PyTree, chains: bool) -> tuple[dict[str, Array], int | None]:
    """Unrounded `(draw, ...)` arrays in the order of their names, and the number of chains in them."""
    name = "log_likelihood"
    if is_instance(log_likelihood, "arviz", "InferenceData") or (
        is_instance(log_likelihood, "xarray", "DataTree") and log_likelihood.children
    ):
        if name not in log_likelihood:
            raise ValueError("The trace has no group 'log_likelihood'. Compute it, or use isopt.loo.")
        log_likelihood = log_likelihood[name]
    arranged, labelled = by_chain(log_likelihood, name)
    parts = named_parts(arranged, name) or arranged
    parts = parts if isinstance(parts, Mapping) else {"y": parts}
    sites = {str(site): as_exact_real(parts[site], name) for site in sorted(parts, key=str)}
    axes = 2 if chains or labelled else 1
    shapes = [site.shape for site in sites.values()]
    wanted = "(chain, draw, observation)" if axes == 2 else "(draw, observation)"
    is_bare = parts is not arranged and not labelled and list(sites) == ["y"]
    leading = {shape[:axes] for shape in shapes}
    if len(leading) != 1 or min(map(len, shapes)) < axes + is_bare or not all(map(math.prod, shapes)):
        raise ValueError(f"With chains={chains}, {name} must have shape {wanted}, but has {shapes}.")
    batch = leading.pop()
    if math.prod(batch) < _MIN_DRAWS:
        raise ValueError(
            f"{name} must hold at least {_MIN_DRAWS} draws, but as {wanted} its shape {shapes[0]} holds "
            f"{math.prod(batch)}. If the first axis counts chains, pass chains=True."
        )
    if chains and not labelled and is_concrete(sites):
        check_axes(sites, name)
    flat = {site: array.reshape(-1, *array.shape[axes:]) for site, array in sites.items()}
    return flat, batch[0] if axes == 2 else None


@public
def psis_loo(
    log_likelihood: PyTree, *, chains: bool = False, relative_efficiency: ArrayLike | None = None
) -> Loo:
    """Leave-one-out cross-validation by Pareto-smoothed importance sampling, from pointwise log likelihoods.

    The ratios 1 / p(yᵢ|θ) turn the posterior into that without observation i. With w̄ those ratios, smoothed
    and normalised, elpdᵢ = log Σ w̄ p(yᵢ|θ). A fold is unreliable where Pareto k exceeds
    min(1 − 1/log₁₀S, 0.7), for S draws. `isopt.loo` repairs such folds. This works under `jit` and `vmap`.

    Args:
        log_likelihood: log p(yᵢ|θ) at posterior draws, of shape `(draw, observation)`. Observations may have
            several axes. A dict of such arrays serves too, as does a trace with a `log_likelihood` group.
        chains: Whether the draws come from MCMC, with the leading axes `(chain, draw)`. Labelled draws
            show that themselves.
        relative_efficiency: r, the effective share of the draws: one number, or one for each observation.
            The largest ⌈min(S/5, 3√(S/r))⌉ ratios are smoothed. By default 1, or for chains, that of each
            p(yᵢ|θ). ArviZ calls it `reff`.

    Examples:
        >>> import jax, jax.numpy as jnp, isopt
        >>> y = jnp.linspace(-1, 1, 20)
        >>> mean = jax.random.normal(jax.random.key(0), (4000, 1)) / 20**0.5  # the posterior of a flat prior
        >>> result = isopt.psis_loo(jax.scipy.stats.norm.logpdf(y, mean))
        >>> round(float(result.elpd)), bool(result.ok)
        (-23, True)

    References:
        Vehtari, Gelman and Gabry (2017), Practical Bayesian model evaluation using leave-one-out
        cross-validation and WAIC.
    """
    exact, num_chains = _as_sites(log_likelihood, chains)
    sites, offsets = {}, []
    for name, array in exact.items():
        sites[name], offset = as_logs(array, "log_likelihood", offset_of(array, axis=0))
        offsets.append(np.broadcast_to(offset, (1, *array.shape[1:])).ravel())
    offset = np.concatenate(offsets)
    num_draws = len(next(iter(exact.values())))
    max_tail = tail_length(num_draws) if num_chains is None else math.ceil(num_draws / 5)
    efficiency = None
    if relative_efficiency is not None:
        efficiency = as_real("relative_efficiency", relative_efficiency)
        check_finite("relative_efficiency", efficiency, positive=True)
        if efficiency.size not in (1, offset.size):
            raise ValueError(
                f"relative_efficiency must hold 1 or {offset.size} numbers, but holds {efficiency.size}."
            )
        efficiency = efficiency.ravel() * np.ones(offset.size, efficiency.dtype)
        max_tail = math.ceil(num_draws / 5)
    result = _cross_validate(sites, offset, efficiency, Grouping(num_chains), max_tail)
    warn_unless_ok(result.status)
    return result
