"""Distances between the target and a second density, and the errors of Ẑ that they give."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.box import Box
from isopt._core.control import always, compiled, is_concrete
from isopt._core.entry import public
from isopt._core.function import Function, stage_scalar
from isopt._core.layout import Layout
from isopt._core.logs import log_ratio
from isopt._core.pytrees import PyTree, finite_or
from isopt._core.result import Estimate
from isopt._core.status import Status, combine, first_failure
from isopt._sampling.standard import Guarded
from isopt.optimal._optimum import PointFn, mean_and_variance
from isopt.proposals._base import Proposal, ProposalLike
from isopt.proposals._foreign import as_proposal
from isopt.theory._quadrature import Grid, Nodes, RuleResult, TargetAtNodes, quadrature, target_at
from isopt.theory._terms import as_estimate, has_mass, log_abs


class _Setting(NamedTuple):
    """The second density may reach beyond the target's bounds, so the grid covers all of space."""

    grid: Grid
    log_density: Function
    support: Box

    def target(self, nodes: Nodes, log_other: Array) -> TargetAtNodes:
        def bounded(x: Array) -> Array:
            inside = self.log_density(self.support.clip_inside(x))
            return jnp.where(self.support.contains(x), inside, -jnp.inf)

        return target_at(nodes, bounded, None, log_other)

    def integrate(
        self, placed: Proposal, rule: Callable[[Nodes], RuleResult]
    ) -> tuple[RuleResult, Array, Array]:
        best, error, status = quadrature(self.grid, jax.lax.stop_gradient(placed), rule)
        return best, error, combine(first_failure((~self.support.is_valid, Status.BAD_BOUNDS)), status)


def _setting(
    log_density: PointFn,
    layout: Layout,
    args: tuple[PyTree, ...],
    lower: PyTree,
    upper: PyTree,
    breaks: Sequence[float] | ArrayLike,
    num_nodes: int | None,
) -> _Setting:
    if mean_and_variance(log_density)[1] is not None:
        raise ValueError("This formula does not hold for a noisy target. Use isopt.theory.variance.")
    grid = Grid.of(layout, lower, upper, breaks, num_nodes)
    if is_concrete((grid.box, grid.breaks)):
        ends = np.unique(np.concatenate([grid.breaks, grid.box.lower, grid.box.upper]))
        edges = jax.device_put(ends[np.isfinite(ends)])
    else:
        edges = jnp.concatenate([grid.breaks, grid.box.lower, grid.box.upper])
    everywhere = np.full(layout.size, np.inf, grid.breaks.dtype)
    whole = dataclasses.replace(grid, box=Box(-everywhere, everywhere), breaks=edges)  # type: ignore[arg-type]
    return _Setting(whole, Guarded.of(stage_scalar(log_density, layout, args)), grid.box)


def _is_tiny(setting: _Setting, *_: object) -> bool:
    return setting.grid.is_tiny


def _log_density_at(proposal: Proposal, nodes: Nodes) -> Array:
    return finite_or(proposal._log_density(nodes.x), -jnp.inf)


def _log_gap(log_a: Array, log_b: Array) -> Array:
    """log |a − b|."""
    top = jax.lax.stop_gradient(finite_or(jnp.maximum(log_a, log_b), 0))
    return top + log_abs(jnp.exp(log_a - top) - jnp.exp(log_b - top))


@compiled(is_brief=always, is_trivial=_is_tiny)
def _reciprocal_variance(setting: _Setting, auxiliary: Proposal) -> Estimate:
    def rule(nodes: Nodes) -> RuleResult:
        log_phi = _log_density_at(auxiliary, nodes)
        target = setting.target(nodes, log_phi)
        is_outside = target.log_density == -jnp.inf
        log_terms = jnp.where(is_outside, -jnp.inf, 2 * log_phi - target.log_density)
        second = jnp.exp(target.log_integral(log_terms))
        second = jnp.where(jnp.any(is_outside & has_mass(log_phi, nodes)), jnp.inf, second)
        return RuleResult(jnp.maximum(second - 1, 0), second, target)

    best, error, status = setting.integrate(auxiliary, rule)
    status = jnp.where(
        (status == Status.UNRESOLVED) & (best.value == jnp.inf), Status.HEAVY_AUXILIARY, status
    )
    return as_estimate(best.value, error, status, setting.grid, {"log_z": best.target.log_z})


@public
def reciprocal_variance(
    log_density: PointFn,
    auxiliary: ProposalLike,
    *,
    args: tuple[PyTree, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    breaks: Sequence[float] | ArrayLike = (),
    num_nodes: int | None = None,
) -> Estimate:
    """N times the variance of Z/Ẑ for `isopt.normalizers.reciprocal`: ∫φ²/π̄ − 1, for independent draws.

    As N grows it is also N times the variance of log Ẑ. It is infinite, with the status `HEAVY_AUXILIARY`,
    if φ has too heavy a tail or has mass where the target has none.

    Args:
        log_density: As in `variance`.
        auxiliary: φ, as a proposal.
        args: Further arguments of `log_density`.
        lower: Lower bounds of the target.
        upper: Upper bounds.
        breaks: Where either density jumps, bends or peaks.
        num_nodes: Nodes on each axis.

    Examples:
        >>> import isopt
        >>> found = isopt.theory.reciprocal_variance(lambda x: -0.5 * x**2, isopt.proposals.normal(0.0, 0.8))
        >>> round(float(found.value), 4)
        0.0719

    References:
        Llorente and Martino (2025), Optimality in importance sampling: a gentle survey, equation 73
        of the first version.
    """
    phi = as_proposal(auxiliary, "auxiliary")
    setting = _setting(log_density, phi.layout, args, lower, upper, breaks, num_nodes)
    return _reciprocal_variance(setting, phi)._warn()


@compiled(is_brief=always, is_trivial=_is_tiny)
def _umbrella_variance(setting: _Setting, auxiliary: Proposal, proposal: Proposal | None) -> Estimate:
    def rule(nodes: Nodes) -> RuleResult:
        log_phi = _log_density_at(auxiliary, nodes)
        target = setting.target(nodes, log_phi)
        log_gap = _log_gap(target.log_density, log_phi)
        least = jnp.exp(2 * target.log_integral(log_gap))
        if proposal is None:
            return RuleResult(least, 1 + least, target, (least, jnp.array(False)))
        log_q = _log_density_at(proposal, nodes)
        value = jnp.exp(target.log_integral(log_ratio(2 * log_gap, log_q)))
        is_uncovered = jnp.any((log_q == -jnp.inf) & has_mass(log_gap, nodes))
        return RuleResult(value, 1 + value, target, (least, is_uncovered))

    best, error, status = setting.integrate(auxiliary if proposal is None else proposal, rule)
    least, is_uncovered = best.extra
    status = jnp.where(is_uncovered & (status == Status.UNRESOLVED), Status.UNCOVERED, status)
    details = {"least_variance": least, "log_z": best.target.log_z}
    return as_estimate(best.value, error, status, setting.grid, details)


@public
def umbrella_variance(
    log_density: PointFn,
    auxiliary: ProposalLike,
    proposal: ProposalLike | None = None,
    *,
    args: tuple[PyTree, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    breaks: Sequence[float] | ArrayLike = (),
    num_nodes: int | None = None,
) -> Estimate:
    """N times the mean squared error of Ẑ/Z for `isopt.normalizers.ratio`, as N grows: ∫(π̄ − φ)²/q.

    It is least for q ∝ |π̄ − φ|, where it is (∫|π̄ − φ|)², and so never above 4.

    Args:
        log_density: As in `variance`.
        auxiliary: φ, as a proposal.
        proposal: q, which makes the independent draws. By default the best one.
        args: Further arguments of `log_density`.
        lower: Lower bounds of the target. φ and q may reach beyond them.
        upper: Upper bounds.
        breaks: Where a density jumps, bends or peaks.
        num_nodes: Nodes on each axis.

    Returns:
        The error for q. `details` holds the `"least_variance"` of any q, and `"log_z"`.

    Examples:
        >>> import isopt
        >>> found = isopt.theory.umbrella_variance(lambda x: -0.5 * x**2, isopt.proposals.normal(1.0))
        >>> round(float(found.value), 4)
        0.5865

    References:
        Chen and Shao (1997), On Monte Carlo methods for estimating ratios of normalizing constants.
    """
    phi = as_proposal(auxiliary, "auxiliary")
    q = None if proposal is None else as_proposal(proposal)
    if q is not None and q.layout != phi.layout:
        raise ValueError(f"proposal draws points like {q.layout}, but auxiliary like {phi.layout}.")
    setting = _setting(log_density, phi.layout, args, lower, upper, breaks, num_nodes)
    return _umbrella_variance(setting, phi, q)._warn()


@compiled(is_brief=always, is_trivial=_is_tiny)
def _chi2_bound(setting: _Setting, proposal: Proposal) -> Estimate:
    def rule(nodes: Nodes) -> RuleResult:
        log_q = _log_density_at(proposal, nodes)
        target = setting.target(nodes, log_q)
        log_gap = _log_gap(target.log_density, log_q)
        log_relative = log_ratio(log_gap, log_q)
        chi2 = jnp.exp(target.log_integral(log_gap + log_relative))
        bound = jnp.exp((target.log_integral(2 * log_gap) + target.log_integral(2 * log_relative)) / 2)
        is_uncovered = jnp.any((log_q == -jnp.inf) & has_mass(log_gap, nodes))
        values = jnp.stack([chi2, bound])
        return RuleResult(values, 1 + values, target, is_uncovered)

    best, errors, status = setting.integrate(proposal, rule)
    status = jnp.where(best.extra & (status == Status.UNRESOLVED), Status.UNCOVERED, status)
    value, stderr = ({"chi2": pair[0], "bound": pair[1]} for pair in (best.value, errors))
    return as_estimate(value, stderr, status, setting.grid, {"log_z": best.target.log_z})


@public
def chi2_bound(
    log_density: PointFn,
    proposal: ProposalLike,
    *,
    args: tuple[PyTree, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    breaks: Sequence[float] | ArrayLike = (),
    num_nodes: int | None = None,
) -> Estimate:
    """Hölder's bound on the variance of the weights: χ² = ∫(π̄ − q)²/q ≤ ‖π̄ − q‖₂ ‖π̄/q − 1‖₂.

    Both norms are over volume. So the bound is of use where q has a bounded support. Otherwise it is
    infinite unless π̄/q tends to 1, and the status is `UNRESOLVED`; `variance` still gives χ².

    Args:
        log_density: As in `variance`.
        proposal: q.
        args: Further arguments of `log_density`.
        lower: Lower bounds of the target. q may reach beyond them.
        upper: Upper bounds.
        breaks: Where either density jumps, bends or peaks.
        num_nodes: Nodes on each axis.

    Returns:
        An estimate whose value holds `"chi2"` and its `"bound"`, with `"log_z"` in `details`.

    Examples:
        >>> import isopt
        >>> cells = isopt.proposals.piecewise([0.0, 1.0], [1.0, 2.0], [0.2, 0.8])
        >>> found = isopt.theory.chi2_bound(lambda x: 0.0, cells, lower=0, upper=2, breaks=[1]).value
        >>> round(float(found["chi2"]), 4), round(float(found["bound"]), 3)
        (0.5625, 0.656)

    References:
        Llorente and Martino (2025), Optimality in importance sampling: a gentle survey, equation 30
        of the first version.
    """
    q = as_proposal(proposal)
    return _chi2_bound(_setting(log_density, q.layout, args, lower, upper, breaks, num_nodes), q)._warn()
