"""The exact variance of each heuristic of multiple importance sampling, for any counts."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isopt._core.control import compiled
from isopt._core.entry import public
from isopt._core.function import Function
from isopt._core.layout import Layout
from isopt._core.logs import log_ratio
from isopt._core.pytrees import PyTree, matmul, safe_divide
from isopt._core.result import Estimate
from isopt._core.status import Status, combine, first_failure
from isopt._sampling.weighted import stage_values
from isopt.mis._design import Design, as_bank
from isopt.optimal._optimum import PointFn
from isopt.proposals._base import ProposalLike
from isopt.theory._quadrature import Grid, Nodes, RuleResult, quadrature, target_at
from isopt.theory._terms import (
    as_estimate,
    has_mass,
    log_densities_of,
    log_rms_of,
    log_sizes_of,
    per_output,
    stage_target,
)


def _log_omegas(design: Design, log_rates: Array, nodes: Nodes) -> Array:
    """log ω_k at the nodes, from log(α_k q_k). Where no proposal answers for a node, all are −inf."""
    in_stratum = None
    if design.strata is not None:
        in_stratum = design.strata(nodes.x)[0] == jnp.arange(len(log_rates))[:, None]
    scores = design.heuristic.log_scores(log_rates, log_rates.max(0), in_stratum)
    floored = jnp.maximum(scores, jnp.finfo(scores.dtype).min / 4)  # keeps NaN out of derivatives
    return jnp.where(scores == -jnp.inf, -jnp.inf, jax.nn.log_softmax(floored, 0))


@compiled("output", is_brief=lambda grid, *_: grid.size < 10**5, is_trivial=lambda grid, *_: grid.is_tiny)
def _heuristic_variance(
    grid: Grid,
    design: Design,
    shares: Array,
    log_density: Function,
    log_variance: Function | None,
    f: Function | None,
    output: Layout,
) -> Estimate:
    shares = shares / shares.sum()
    log_shares = jnp.where(shares == 0, -jnp.inf, jnp.log(jnp.where(shares == 0, 1, shares)))

    def integrate(nodes: Nodes) -> RuleResult:
        log_qs = log_densities_of(design.bank, nodes)
        target = target_at(nodes, log_density, f, log_qs.max(0))
        log_sizes = log_sizes_of(target, log_rms_of(target, log_variance, nodes), target.values)
        log_omegas = _log_omegas(design, log_qs + log_shares[:, None], nodes)

        def second_moment(log_factors: Array) -> Array:
            log_terms = 2 * log_sizes + log_factors
            floored = jnp.maximum(log_terms, jnp.finfo(log_terms.dtype).min / 4)
            return jnp.exp(target.log_integral(floored))

        # For each proposal and output: ∫ω²u²/q and ∫ωu.
        seconds = jax.lax.map(second_moment, log_ratio(2 * log_omegas, log_qs))
        masses = jnp.exp(target.log_density + nodes.log_volumes) * target.values
        variances = jnp.maximum(seconds - matmul(jnp.exp(log_omegas), masses.T) ** 2, 0)
        total, magnitude = (safe_divide(part, shares[:, None]).sum(0) for part in (variances, seconds))
        is_uncovered = jnp.any((log_omegas == -jnp.inf).all(0) & has_mass(log_sizes, nodes))
        return RuleResult(total, magnitude, target, (variances, is_uncovered))

    placed = design.with_shares(shares).bank
    best, error, status = quadrature(grid, placed, integrate)
    variances, is_uncovered = best.extra
    details = {
        "term_variances": per_output(output, variances.T),
        "mean": output.unravel(best.target.mean),
        "log_z": best.target.log_z,
    }
    status = combine(status, first_failure((is_uncovered, Status.UNCOVERED)))
    return as_estimate(per_output(output, best.value), per_output(output, error), status, grid, details)


@public
def heuristic_variance(
    log_density: PointFn,
    proposals: Sequence[ProposalLike] | ProposalLike,
    f: PointFn | None = None,
    *,
    shares: Sequence[float] | ArrayLike | None = None,
    heuristic: str = "balance",
    power: float = 2.0,
    cutoff: float = 0.1,
    strata: PointFn | None = None,
    args: tuple[PyTree, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    breaks: Sequence[float] | ArrayLike = (),
    num_nodes: int | None = None,
) -> Estimate:
    """N times the variance of `isopt.mis` under a heuristic, for fixed counts n_k = α_k N and a known Z.

    With u = fπ̄ and the heuristic's weights ω_k, it is Σ σ_k² / α_k, where σ_k² = ∫ω_k²u²/q_k − (∫ω_k u)².
    At equal counts "balance" is scheme N3 of `mis_variance`, and "uniform" is N1 if each proposal
    covers u. A part of u that is left to no proposal is a bias, and gives the status `UNCOVERED`.

    Args:
        log_density: As in `variance`.
        proposals: A list of proposals, or a mixture.
        f: As in `variance`.
        shares: The counts, or their proportions. By default equal, or a mixture's weights.
        heuristic: As in `isopt.mis.weights`.
        power: As in `isopt.mis.weights`.
        cutoff: As in `isopt.mis.weights`.
        strata: As in `isopt.mis.sample`.
        args: As in `variance`.
        lower: As in `variance`.
        upper: As in `variance`.
        breaks: As in `variance`. Under "cutoff", "maximum" and "stratified" the weights jump too.
        num_nodes: As in `variance`.

    Returns:
        The variance of each output. `details` holds `"term_variances"`, the σ_k² with the proposals on
        axis 0, and `"mean"` and `"log_z"`.

    Examples:
        >>> import isopt
        >>> proposals = [isopt.proposals.normal(-1.0, 1.5), isopt.proposals.normal(1.0, 1.5)]
        >>> found = isopt.theory.heuristic_variance(lambda x: -0.5 * x**2, proposals, shares=[3, 1])
        >>> round(float(found.value), 2)
        0.74

    References:
        Veach and Guibas (1995), Optimally combining sampling techniques for Monte Carlo rendering.
        Llorente and Martino (2025), Optimality in importance sampling: a gentle survey, section 5.6.
    """
    bank, counts = as_bank(proposals, shares)
    design = Design.of(bank, "N3", heuristic, power, cutoff, strata, args)
    grid = Grid.of(bank.layout, lower, upper, breaks, num_nodes)
    density, noise = stage_target(log_density, None, bank.layout, args)
    values, output = stage_values(f, bank.layout, args)
    return _heuristic_variance(grid, design, counts, density, noise, values, output)._warn()
