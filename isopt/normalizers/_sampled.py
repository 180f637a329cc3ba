"""Thermodynamic integration with a random temperature for each draw."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.control import compiled, is_concrete
from isopt._core.entry import public
from isopt._core.layout import Layout
from isopt._core.logs import log_z_as_value
from isopt._core.pytrees import epsilon, finite_or, real_dtype, safe_divide
from isopt._core.result import Estimate
from isopt._core.status import Status, describe, first_failure
from isopt._weights.bridge import log_z_estimate
from isopt._weights.chains import chain_mean, is_significant
from isopt._weights.correlation import MIN_EFFECTIVE
from isopt._weights.estimators import is_small, is_tiny, with_rounding
from isopt._weights.tails import diagnose_terms
from isopt.normalizers._ladder import as_ladder, curve_of, in_order
from isopt.normalizers._means import as_alike
from isopt.proposals._piecewise import MAX_CELLS, Piecewise

_LEAST_SPREAD = 1e3  # in roundings. Weights 1/p that vary less are equal, and no use as a control.
_BASELINES = np.sinh(np.linspace(-4, 4, 257))  # those tried, about the posterior's mean of log L


@compiled(is_brief=is_small, is_trivial=is_tiny)
def _sampled_thermodynamic(log_likelihoods: Array, log_p: Array, log_p_offset: float) -> Estimate:
    is_invalid = ~(log_likelihoods < jnp.inf) | ~(log_p < jnp.inf)
    is_outside = (log_likelihoods == -jnp.inf) | (log_p == -jnp.inf)
    weights = jnp.exp(-finite_or(log_p, 0) - log_p_offset)
    values = finite_or(log_likelihoods, 0)
    centre = jax.lax.stop_gradient(safe_divide((weights * values).sum(), weights.sum()))
    terms = weights * (values - centre)

    # 1/p has mean 1, so each baseline c gives the same mean. A regression finds the least variance.
    total = chain_mean(weights)
    excess = weights - total.value
    variance = (excess**2).mean()
    slope = safe_divide((excess * terms).mean(), variance)
    slope = jnp.where(variance > (_LEAST_SPREAD * epsilon()) ** 2, slope, 0)
    residuals = terms - slope * (weights - 1)
    mean = chain_mean(residuals)

    num_invalid = is_invalid.sum(dtype=real_dtype())
    judged = jnp.stack([weights, residuals - mean.value]).reshape(2, -1)
    diagnosis = diagnose_terms(judged, num_invalid, judge_weights=False)
    mismatch = (total.value - 1) / with_rounding(total.stderr, jnp.asarray(_LEAST_SPREAD))
    status = first_failure(
        (num_invalid > 0, Status.NOT_FINITE),
        (is_outside.any(), Status.DRAWS_OUTSIDE),
        (mean.size < MIN_EFFECTIVE, Status.FEW_DRAWS),
        (diagnosis.status != 0, diagnosis.status),
        (~jnp.isfinite(mismatch) | is_significant(mismatch, total.dof), Status.DRAWS_MISMATCH),
    )
    log_z = centre + mean.value
    return log_z_estimate(
        log_z,
        with_rounding(mean.stderr, 1 + jnp.abs(log_z)),
        status,
        values.size,
        ess=mean.size,
        pareto_k=diagnosis.pareto_k,
        dof=mean.dof,
        num_invalid=num_invalid,
    )


@public
def sampled_thermodynamic(
    log_likelihoods: ArrayLike, log_proposal: ArrayLike, *, chains: bool = False
) -> Estimate:
    """Thermodynamic integration with no ladder: log Z = E[log L / p(β)], for β ~ p and x ~ prior × L^β.

    It has no discretisation error. As written, its variance would grow with any constant in log L. So it
    averages c + (log L − c)/p, which has the same mean, and fits the c of least variance. That leaves a
    bias of order 1/N. N × variance is ∫E_β[(log L − c)²]/p dβ − (log Z − c)². For the best p, see
    `optimal_temperatures`.

    The prior must be proper, and L positive all over it: no draw at β > 0 can show that it is not.
    A p that is not normalised, or misses a part of (0, 1), gives the status `DRAWS_MISMATCH`.
    One that is too thin near 0, as the uniform often is, gives `HEAVY_TAIL`. But a short run that meets
    no small β can pass, with too small an error.

    Args:
        log_likelihoods: log L at the draws, each of which has its own β, in the order they were made.
        log_proposal: log p(β) for each.
        chains: Whether the arrays have shape `(chain, draw)`.

    Examples:
        >>> import numpy as np, isopt
        >>> rng = np.random.default_rng(0)
        >>> precision = 100 ** rng.uniform(size=2**17)  # 1 + 99β, for p ∝ 1 / (1 + 99β)
        >>> x, log_p = rng.normal(0, precision**-0.5), np.log(99 / np.log(100) / precision)
        >>> round(float(isopt.normalizers.sampled_thermodynamic(-49.5 * x**2, log_p).value), 1)
        -2.3

    References:
        Gelman and Meng (1998), Simulating normalizing constants: from importance sampling to bridge
        sampling to path sampling.
    """
    (values, log_p), offsets = as_alike(chains, log_likelihoods=log_likelihoods, log_proposal=log_proposal)
    return log_z_as_value(_sampled_thermodynamic(values, log_p, offsets[1]), offsets[0])._warn()


@compiled(is_brief=is_small, is_trivial=is_tiny)
def _optimal_cells(betas: Array, values: Array) -> tuple[Array, Array, Array, Array]:
    """The logits and the edges of the cells, the pilot's status, and whether L vanished at a draw."""
    betas, values, status = in_order(*jax.lax.stop_gradient((betas, values)))
    curve, widths = curve_of(values.reshape(betas.size, -1)), jnp.diff(betas)
    mean = curve.mean - curve.mean[-1]
    # For a normal model the best c is the largest log L, which lies one variance above the posterior's mean.
    baselines = (curve.sd[-1] + curve.sd[-1] ** 2) * _BASELINES.astype(real_dtype())[:, None]
    gaps = mean - baselines
    squares = curve.sd**2 + gaps**2
    masses = widths * jnp.sqrt((squares[:, :-1] + squares[:, 1:]) / 2)
    variances = masses.sum(1) ** 2 - (widths * (gaps[:, :-1] + gaps[:, 1:]) / 2).sum(1) ** 2
    best = masses[variances.argmin()]
    best = jnp.where(best.sum() > 0, best + 1e-3 * widths * best.sum(), widths)  # p must cover (0, 1)
    has_zeros = curve.share[0] < 1
    return jnp.where((status == 0) & ~has_zeros, jnp.log(best), jnp.nan), betas, status, has_zeros


@public
def optimal_temperatures(betas: ArrayLike, log_likelihoods: ArrayLike, *, chains: bool = False) -> Piecewise:
    """The best p for `sampled_thermodynamic`, from a pilot: p(β) ∝ √E_β[(log L − c)²], at the best c.

    Args:
        betas: The pilot's distinct temperatures, as for `thermodynamic`.
        log_likelihoods: The pilot's log likelihoods. Under `jit`, unusable ones give NaN.
        chains: Whether those have shape `(temperature, chain, draw)`.

    Returns:
        A proposal over β, with `sample` and `log_prob`. It is constant between the pilot's temperatures.

    Examples:
        >>> import numpy as np, isopt
        >>> betas = np.linspace(0, 1, 30) ** 5
        >>> x = np.random.default_rng(0).normal(size=(30, 1000)) / (1 + 99 * betas[:, None]) ** 0.5
        >>> p = isopt.normalizers.optimal_temperatures(betas, -49.5 * x**2)
        >>> round(float(np.exp(p.log_prob(0.0) - p.log_prob(0.99))), -2)  # near 1 / (1 + 99β)
        100.0

    References:
        Gelman and Meng (1998), Simulating normalizing constants: from importance sampling to bridge
        sampling to path sampling.
    """
    nodes, values, _ = as_ladder(betas, log_likelihoods, chains)
    if nodes.size > MAX_CELLS or (is_concrete(nodes) and np.unique(nodes).size < nodes.size):
        raise ValueError(f"betas must be at most {MAX_CELLS:,} distinct numbers, but got {nodes!s:.80}.")
    logits, edges, status, has_zeros = _optimal_cells(nodes, values)
    if is_concrete(status) and status:
        raise ValueError(f"The pilot is unusable. {describe(status)}")
    if is_concrete(has_zeros) and has_zeros:
        raise ValueError(
            "The likelihood is zero on a part of the prior, which sampled temperatures cannot see. "
            "Use isopt.normalizers.thermodynamic or stepping_stones."
        )
    return Piecewise(logits, edges[None, :-1], edges[None, 1:], Layout.of(0.0))
