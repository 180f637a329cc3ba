"""Exact variances of importance sampling, by quadrature."""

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
from isopt._core.control import always, compiled
from isopt._core.entry import public
from isopt._core.function import Function, stage_scalar
from isopt._core.layout import Layout
from isopt._core.logs import log_ratio
from isopt._core.pytrees import PyTree, finite_or, matmul, real_dtype
from isopt._core.result import Estimate
from isopt._core.status import Status
from isopt._sampling.standard import Guarded
from isopt._sampling.weighted import stage_values
from isopt.mis._design import SCHEMES
from isopt.noisy._models import Model
from isopt.optimal._optimum import PointFn, mean_and_variance
from isopt.proposals._base import Proposal, ProposalLike
from isopt.proposals._foreign import as_proposal
from isopt.proposals._mixture import Mixture, mixture
from isopt.theory._quadrature import Grid, Nodes, RuleResult, TargetAtNodes, quadrature, target_at

_MAX_WORK = 2e9  # mixtures × proposals × nodes


def _log_abs(values: Array) -> Array:
    return jnp.where(values == 0, -jnp.inf, jnp.log(jnp.abs(jnp.where(values == 0, 1, values))))


def _log_sizes(target: TargetAtNodes, log_density: Array, values: Array) -> Array:
    return jnp.where(target.log_density == -jnp.inf, -jnp.inf, log_density + _log_abs(values))


def _log_rms(target: TargetAtNodes, log_variance: Function | None, nodes: Nodes) -> Array:
    """log √(π² + s²) / Z."""
    if log_variance is None:
        return target.log_density
    return 0.5 * jnp.logaddexp(2 * target.log_density, log_variance(nodes.x) - 2 * target.log_z)


def _stage_target(
    target: PointFn, log_variance: PointFn | None, layout: Layout, args: tuple[PyTree, ...]
) -> tuple[Function, Function | None]:
    """log π and log s², of a plain density, a noise model, or a result of `optimal.noisy`."""
    log_mean, own_variance = mean_and_variance(target.optimum() if isinstance(target, Model) else target)
    if own_variance is not None and log_variance is not None:
        raise ValueError("This target is noisy, and knows its variance. Leave log_variance out.")
    log_variance = log_variance if own_variance is None else own_variance
    noise = None if log_variance is None else stage_scalar(log_variance, layout, args, "log_variance")
    return Guarded.of(stage_scalar(log_mean, layout, args)), noise


def _per_output(output: Layout, rows: Array) -> PyTree:
    """The variance of a complex number is the sum of its parts'."""
    return jax.tree.map(lambda v: v.real + v.imag if jnp.iscomplexobj(v) else v, output.unravel(rows))


def _estimate(
    value: PyTree, stderr: PyTree, status: Array, grid: Grid, details: dict[str, PyTree]
) -> Estimate:
    return Estimate(value, stderr, status, jnp.asarray(grid.num_evaluations, real_dtype()), details=details)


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
        log_rms = _log_rms(target, log_variance, nodes)
        centre = target.mean * (estimator == "snis")
        log_sizes = _log_sizes(target, log_rms, target.values - centre[:, None])
        offset = (target.mean - centre) ** 2
        second = jnp.exp(target.log_integral(log_ratio(2 * log_sizes, log_q)))
        least = jnp.maximum(jnp.exp(2 * target.log_integral(log_sizes)) - offset, 0)
        is_uncovered = jnp.any((log_q == -jnp.inf) & (log_sizes + nodes.log_volumes > -80))
        return RuleResult(jnp.maximum(second - offset, 0), second, target, (least, is_uncovered))

    best, error, status = quadrature(grid, jax.lax.stop_gradient(proposal), integrate)
    least, is_uncovered = best.extra
    return _estimate(
        _per_output(output, best.value),
        _per_output(output, error),
        jnp.where(is_uncovered & (status == Status.UNRESOLVED), Status.UNCOVERED, status),
        grid,
        details={
            "least_variance": _per_output(output, least),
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
        proposal: ProposalLike proposal. The result is differentiable in it.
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
    density, noise = _stage_target(log_density, log_variance, given.layout, args)
    values, output = stage_values(_one if estimator == "normalizer" else f, given.layout, args)
    return _variance(grid, given, density, noise, values, output, estimator)._warn()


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


@compiled("output", "schemes", is_brief=lambda grid, *_: grid.size < 10**4)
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
    tables = [_mixtures(scheme, size) for scheme in schemes]
    shares = np.vstack([table[0] for table in tables]).astype(real_dtype())
    owners = np.repeat(np.arange(len(schemes)), [len(table[1]) for table in tables])
    chances = np.concatenate([table[1] for table in tables]) * (owners == np.arange(len(schemes))[:, None])
    is_stratified = np.array([scheme in ("N3", "R2") for scheme in schemes])[owners]

    def integrate(nodes: Nodes) -> RuleResult:
        log_qs = jnp.vstack(
            [jax.lax.map(lambda part: part._log_density(nodes.x), group) for group in bank.groups]
        )
        log_qs = finite_or(log_qs, -jnp.inf)
        target = target_at(nodes, log_density, f, log_qs.max(0))
        log_sizes = _log_sizes(target, _log_rms(target, log_variance, nodes), target.values)
        masses = jnp.exp(target.log_density + nodes.log_volumes) * target.values

        def moments(row: tuple[Array, Array]) -> tuple[Array, Array]:
            own, has_strata = row
            log_parts = jnp.maximum(log_qs + jnp.log(own)[:, None], jnp.finfo(real_dtype()).min / 4)
            second = jnp.exp(target.log_integral(2 * log_sizes - jax.nn.logsumexp(log_parts, 0)))
            # The mean of a term from proposal k, times its share, is ∫u · (its share of the mixture).
            means = matmul(jax.nn.softmax(log_parts, 0), masses.T)
            within = (means**2 / jnp.where(own == 0, jnp.inf, own)[:, None]).sum(0)
            return second, jnp.where(has_strata, within, target.mean**2)

        second, offset = jax.lax.map(moments, (shares, is_stratified))

        def average(terms: Array) -> Array:
            weights = chances.astype(real_dtype())[..., None]
            return jnp.where(weights > 0, weights * terms, 0).sum(1)

        return RuleResult(jnp.maximum(average(second - offset), 0), average(second), target)

    best, error, status = quadrature(grid, jax.lax.stop_gradient(bank), integrate)

    def by_scheme(rows: Array) -> dict[str, PyTree]:
        return {scheme: _per_output(output, row) for scheme, row in zip(schemes, rows, strict=True)}

    details = {"mean": output.unravel(best.target.mean), "log_z": best.target.log_z}
    return _estimate(by_scheme(best.value), by_scheme(error), status, grid, details=details)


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

    N2's formula includes the variance that comes from the random order.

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
    if not isinstance(proposals, list | tuple):
        raise TypeError(
            f"proposals must be a list, such as a mixture's components, but got {type(proposals).__name__}."
        )
    bank = mixture(proposals)
    size = len(proposals)
    schemes = tuple(dict.fromkeys(schemes))
    grid = Grid.of(bank.layout, lower, upper, breaks, num_nodes)
    if sum(_num_mixtures(scheme, size) for scheme in schemes) * size * max(grid.size, 4096) > _MAX_WORK:
        raise ValueError(
            f"These schemes are too costly for {size} proposals on {grid.size:,} nodes. "
            "Leave N2 and R2 out of schemes, or use fewer proposals or num_nodes."
        )
    density, noise = _stage_target(log_density, None, bank.layout, args)
    return _mis_variance(grid, bank, density, noise, *stage_values(f, bank.layout, args), schemes)._warn()
