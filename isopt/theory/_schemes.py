"""Exact variances of the six schemes of multiple importance sampling."""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from isopt._core.checks import check_choice
from isopt._core.control import compiled
from isopt._core.entry import public
from isopt._core.function import Function
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, matmul, real_dtype
from isopt._core.result import Estimate
from isopt._sampling.weighted import stage_values
from isopt.mis._design import SCHEMES
from isopt.optimal._optimum import PointFn
from isopt.proposals._base import ProposalLike
from isopt.proposals._mixture import Mixture, mixture
from isopt.theory._quadrature import Grid, Nodes, RuleResult, quadrature, target_at
from isopt.theory._terms import (
    as_estimate,
    log_densities_of,
    log_rms_of,
    log_sizes_of,
    per_output,
    stage_target,
)

_MAX_WORK = 2e9  # mixtures × proposals × nodes
_ORDER = "order"  # beside the schemes: the part of N2 that comes from its order


def _num_mixtures(scheme: str, size: int) -> int:
    """The length of `_mixtures`, which may be too long to list."""
    return {"N1": size, "R1": size, "N2": 2**size - 1, "R2": math.comb(2 * size - 1, size)}.get(scheme, 1)


def _mixtures(scheme: str, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The mixtures that a scheme's weights divide by, as rows of shares, and how often each occurs."""
    if scheme == "N2":  # each number of remaining proposals is equally common, and so is each such set
        members = np.array(list(itertools.product((0, 1), repeat=size))[1:])
        counts = members.sum(1)
        return members / counts[:, None], 1 / (size * special.comb(size, counts))
    if scheme == "R2":
        picks = itertools.combinations_with_replacement(range(size), size)
        members = np.array([np.bincount(pick, minlength=size) for pick in picks])
        return members / size, math.factorial(size) / special.factorial(members).prod(1) / float(size) ** size
    if scheme in ("N1", "R1"):
        return np.eye(size), np.full(size, 1 / size)
    return np.full((1, size), 1 / size), np.ones(1)


@compiled("output", "schemes", is_brief=lambda grid, *_: grid.is_tiny)
def _mis_variance(
    grid: Grid,
    bank: Mixture,
    log_density: Function,
    log_variance: Function | None,
    f: Function | None,
    output: Layout,
    schemes: tuple[str, ...],
) -> Estimate:
    size = len(bank.logits)
    tables = [_mixtures("N2" if scheme == _ORDER else scheme, size) for scheme in schemes]
    shares = np.vstack([table[0] for table in tables]).astype(real_dtype())
    owners = np.repeat(np.arange(len(schemes)), [len(table[1]) for table in tables])
    chances = np.concatenate([table[1] for table in tables]) * (owners == np.arange(len(schemes))[:, None])
    is_stratified = np.array([scheme in ("N3", "R2") for scheme in schemes])[owners]
    is_order = np.array([scheme == _ORDER for scheme in schemes])[owners]

    def integrate(nodes: Nodes) -> RuleResult:
        log_qs = log_densities_of(bank, nodes)
        target = target_at(nodes, log_density, f, log_qs.max(0))
        log_sizes = log_sizes_of(target, log_rms_of(target, log_variance, nodes), target.values)
        masses = jnp.exp(target.log_density + nodes.log_volumes) * target.values

        def moments(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            own, has_strata, of_means = row
            log_parts = jnp.maximum(log_qs + jnp.log(own)[:, None], jnp.finfo(real_dtype()).min / 4)
            second = jnp.exp(target.log_integral(2 * log_sizes - jax.nn.logsumexp(log_parts, 0)))
            # The mean of a term from proposal k, times its share, is ∫u · (its share of the mixture).
            means = matmul(jax.nn.softmax(log_parts, 0), masses.T)
            within = (means**2 / jnp.where(own == 0, jnp.inf, own)[:, None]).sum(0)
            return jnp.where(of_means, within, second), jnp.where(has_strata, within, target.mean**2)

        second, offset = jax.lax.map(moments, (shares, is_stratified, is_order))

        def average(terms: Array) -> Array:
            weights = chances.astype(real_dtype())[..., None]
            return jnp.where(weights > 0, weights * terms, 0).sum(1)

        return RuleResult(jnp.maximum(average(second - offset), 0), average(second), target)

    best, error, status = quadrature(grid, jax.lax.stop_gradient(bank), integrate)

    def by_scheme(rows: Array) -> dict[str, PyTree]:
        return {scheme: per_output(output, row) for scheme, row in zip(schemes, rows, strict=True)}

    details = {"mean": output.unravel(best.target.mean), "log_z": best.target.log_z}
    return as_estimate(by_scheme(best.value), by_scheme(error), status, grid, details=details)


def _as_list(proposals: Sequence[ProposalLike]) -> Mixture:
    if not isinstance(proposals, list | tuple):
        raise TypeError(
            f"proposals must be a list, such as a mixture's components, but got {type(proposals).__name__}."
        )
    return mixture(proposals)


def _check_cost(schemes: tuple[str, ...], bank: Mixture, grid: Grid, remedy: str) -> None:
    size = len(bank.logits)
    if sum(_num_mixtures(scheme, size) for scheme in schemes) * size * max(grid.size, 4096) > _MAX_WORK:
        raise ValueError(
            f"These schemes are too costly for {size} proposals on {grid.size:,} nodes. {remedy}"
        )


@public
def mis_variance(
    log_density: PointFn,
    proposals: Sequence[ProposalLike],
    f: PointFn | None = None,
    *,
    schemes: Sequence[str] = SCHEMES,
    args: tuple[PyTree, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    breaks: Sequence[float] | ArrayLike = (),
    num_nodes: int | None = None,
) -> Estimate:
    """N times the variance of each scheme of `isopt.mis`, for equal counts and a known Z.

    With u = fπ̄, K proposals, their mixture ψ, and S(q) = ∫u²/q:

    | scheme | N × variance |
    |---|---|
    | N1, R1 | mean_k S(q_k) − I² |
    | N2 | the mean over r = 1…K, and over the sets of r proposals, of S(their mixture) − I² |
    | R3 | S(ψ) − I² |
    | N3 | S(ψ) − mean_k (∫u q_k/ψ)² |
    | R2 | the mean of N3's formula over all choices of K proposals with replacement |

    N2's formula includes the variance that comes from the random order, which `order_variance` gives.

    Args:
        log_density: As in `variance`.
        proposals: A list of proposals.
        f: As in `variance`.
        schemes: Those wanted. N2 and R2 cost exponentially in K, and are refused beyond about 9.
        args: As in `variance`.
        lower: As in `variance`.
        upper: As in `variance`.
        breaks: As in `variance`.
        num_nodes: As in `variance`.

    Returns:
        An estimate whose value maps each scheme to its variance, with `"mean"` and `"log_z"` in `details`.

    Examples:
        >>> import isopt
        >>> proposals = [isopt.proposals.normal(-1.0, 1.5), isopt.proposals.normal(1.0, 1.5)]
        >>> found = isopt.theory.mis_variance(lambda x: -0.5 * x**2, proposals).value
        >>> bool(found["N1"] > found["N2"] > found["R3"] > found["N3"])
        True

    References:
        Mukerjee and Elvira (2022), Variance analysis of multiple importance sampling schemes.
    """
    if not isinstance(schemes, list | tuple) or not schemes:
        raise TypeError(f"schemes must be a list of names, such as ['N3'], but got {schemes!r:.60}.")
    for scheme in schemes:
        check_choice("schemes", scheme, SCHEMES)
    bank = _as_list(proposals)
    schemes = tuple(dict.fromkeys(schemes))
    grid = Grid.of(bank.layout, lower, upper, breaks, num_nodes)
    _check_cost(schemes, bank, grid, "Leave N2 and R2 out of schemes, or use fewer proposals or num_nodes.")
    density, noise = stage_target(log_density, None, bank.layout, args)
    return _mis_variance(grid, bank, density, noise, *stage_values(f, bank.layout, args), schemes)._warn()


@public
def order_variance(
    log_density: PointFn,
    proposals: Sequence[ProposalLike],
    f: PointFn | None = None,
    *,
    args: tuple[PyTree, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    breaks: Sequence[float] | ArrayLike = (),
    num_nodes: int | None = None,
) -> Estimate:
    """The part of scheme N2's variance that comes from its random order: N · Var E[Î | order].

    For any one order N2 is biased, and this is N times the mean square of that bias. With u = fπ̄,
    it is the mean of (∫u q_k/ξ)² − I² over r = 1…K, over the mixtures ξ of r proposals, and over
    their members k. The arguments are those of `mis_variance`.

    Returns:
        That part, for each output. `details` holds the `"total"` variance of N2, `"mean"` and `"log_z"`.
        The result is `ok` only if the total is finite.

    Examples:
        >>> import isopt
        >>> proposals = [isopt.proposals.normal(loc, 1.5) for loc in (-1.0, 0.0, 2.0)]
        >>> round(float(isopt.theory.order_variance(lambda x: -0.5 * x**2, proposals).value), 2)
        0.09

    References:
        Mukerjee and Elvira (2022), Variance analysis of multiple importance sampling schemes,
        equations 6 and 10.
    """
    bank = _as_list(proposals)
    grid = Grid.of(bank.layout, lower, upper, breaks, num_nodes)
    _check_cost(("N2", "N2"), bank, grid, "Use fewer proposals or num_nodes.")
    density, noise = stage_target(log_density, None, bank.layout, args)
    both = _mis_variance(grid, bank, density, noise, *stage_values(f, bank.layout, args), (_ORDER, "N2"))
    assert both.details is not None
    details = both.details | {"total": both.value["N2"]}
    return as_estimate(both.value[_ORDER], both.stderr[_ORDER], both.status, grid, details)._warn()
