"""Exact variances of importance sampling, by quadrature."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from isopt._core.checks import check_choice
from isopt._core.control import always, compiled
from isopt._core.entry import public
from isopt._core.function import Function
from isopt._core.layout import Layout
from isopt._core.logs import log_ratio
from isopt._core.pytrees import PyTree, finite_or
from isopt._core.result import Estimate
from isopt._core.status import Status
from isopt._sampling.weighted import stage_values
from isopt.optimal._optimum import PointFn
from isopt.proposals._base import Proposal, ProposalLike
from isopt.proposals._foreign import as_proposal
from isopt.theory._quadrature import Grid, Nodes, RuleResult, quadrature, target_at
from isopt.theory._terms import as_estimate, has_mass, log_rms_of, log_sizes_of, per_output, stage_target


@compiled("output", "estimator", is_brief=always)
def _variance(
    grid: Grid,
    proposal: Proposal,
    log_density: Function,
    log_variance: Function | None,
    f: Function | None,
    output: Layout,
    estimator: str,
) -> Estimate:
    def integrate(nodes: Nodes) -> RuleResult:
        log_q = finite_or(proposal._log_density(nodes.x), -jnp.inf)
        target = target_at(nodes, log_density, f, log_q)
        log_rms = log_rms_of(target, log_variance, nodes)
        centre = target.mean * (estimator == "snis")
        log_sizes = log_sizes_of(target, log_rms, target.values - centre[:, None])
        offset = (target.mean - centre) ** 2
        second = jnp.exp(target.log_integral(log_ratio(2 * log_sizes, log_q)))
        least = jnp.maximum(jnp.exp(2 * target.log_integral(log_sizes)) - offset, 0)
        is_uncovered = jnp.any((log_q == -jnp.inf) & has_mass(log_sizes, nodes))
        return RuleResult(jnp.maximum(second - offset, 0), second, target, (least, is_uncovered))

    best, error, status = quadrature(grid, jax.lax.stop_gradient(proposal), integrate)
    least, is_uncovered = best.extra
    return as_estimate(
        per_output(output, best.value),
        per_output(output, error),
        jnp.where(is_uncovered & (status == Status.UNRESOLVED), Status.UNCOVERED, status),
        grid,
        details={
            "least_variance": per_output(output, least),
            "mean": output.unravel(best.target.mean),
            "log_z": best.target.log_z,
        },
    )


def _one(x: PyTree, *args: PyTree) -> float:
    return 1.0


@public
def variance(
    log_density: PointFn,
    proposal: ProposalLike,
    f: PointFn | None = None,
    *,
    estimator: str = "snis",
    log_variance: PointFn | None = None,
    args: tuple[PyTree, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    breaks: Sequence[float] | ArrayLike = (),
    num_nodes: int | None = None,
) -> Estimate:
    """N times the variance of an estimate from N independent draws, in up to three dimensions.

    | estimator | N × variance |
    |---|---|
    | "snis" | ∫π̄²(f − I)²/q, as N grows |
    | "standard" | ∫π̄²f²/q − I² |
    | "normalizer" | ∫π̄²/q − 1, for Ẑ/Z |

    Args:
        log_density: The target at one point, as `log_density(x, *args)`. It may be unnormalised.
            A model from `isopt.noisy`, or a result of `isopt.optimal.noisy`, brings its own `log_variance`.
        proposal: Any proposal. The result is differentiable in it.
        f: `f(x, *args)`, an array or a pytree. The identity by default.
        estimator: A name from the table.
        log_variance: For a noisy target whose mean is the density, log s² as `log_variance(x, *args)`.
            π² then becomes π² + s².
        args: Further arguments of all functions.
        lower: Lower bounds of the target, broadcastable to the point.
        upper: Upper bounds.
        breaks: Coordinate values at which a function jumps, bends or peaks. They apply to every axis.
        num_nodes: Nodes on each axis: by default 4,096, 384 or 128, in one, two or three dimensions.

    Returns:
        The variance of each output, with the quadrature's error as `stderr`. `details` holds the
        `"least_variance"` of any proposal for each output, the `"mean"` I, and `"log_z"`.

    Examples:
        >>> import isopt
        >>> found = isopt.theory.variance(lambda x: -0.5 * x**2, isopt.proposals.normal(0.0, 1.5))
        >>> round(1 / float(found.value), 2), round(1 / float(found.details["least_variance"]), 2)
        (1.29, 1.57)

    References:
        Owen (2013), Monte Carlo theory, methods and examples, sections 9.1 and 9.2.
    """
    check_choice("estimator", estimator, ("snis", "standard", "normalizer"))
    if estimator == "normalizer" and f is not None:
        raise ValueError("estimator='normalizer' takes no f.")
    given = as_proposal(proposal)
    grid = Grid.of(given.layout, lower, upper, breaks, num_nodes)
    density, noise = stage_target(log_density, log_variance, given.layout, args)
    values, output = stage_values(_one if estimator == "normalizer" else f, given.layout, args)
    return _variance(grid, given, density, noise, values, output, estimator)._warn()
