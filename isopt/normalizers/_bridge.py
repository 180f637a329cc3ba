"""Bridge sampling on arrays."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from isopt._core.arrays import as_logs, lists_to_arrays, shifted, unpacked
from isopt._core.checks import as_count, as_real
from isopt._core.containers import by_chain
from isopt._core.control import compiled
from isopt._core.entry import public
from isopt._core.logs import log_z_as_value
from isopt._core.pytrees import PyTree
from isopt._core.result import Estimate
from isopt._core.status import Status, combine, first_failure
from isopt._weights.bridge import Sides, optimal_bridge
from isopt._weights.chains import as_chains, pooled_dof
from isopt._weights.estimators import is_small, is_tiny, norm
from isopt.normalizers._means import as_estimate, log_mean


def _as_sides(name: str, pair: Any, ratios: Sides, has_chains: bool, offset: float | None = None) -> Sides:
    """A pair like the ratios, less one constant."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair: an array like at_target, and one like at_proposal.")
    target, offset = as_logs(by_chain(pair[0], name)[0], name, offset)
    proposal = as_logs(pair[1], name, offset)[0]
    expected = ratios.target.shape[not has_chains :], ratios.proposal.shape
    if (target.shape, proposal.shape) != expected:
        raise ValueError(f"{name} must have shapes {expected}, but has {(target.shape, proposal.shape)}.")
    return Sides(target.reshape(ratios.target.shape), proposal)


@compiled("max_iterations", is_brief=is_small, is_trivial=is_tiny)
def _bridge(ratios: Sides, middle: Sides | None, max_iterations: int) -> Estimate:
    best = optimal_bridge(ratios, max_iterations if middle is None else 100).audited()
    if middle is None:
        return best
    above = log_mean(middle.proposal[None])
    below = log_mean(jnp.where(ratios.target == jnp.inf, -jnp.inf, middle.target - ratios.target))
    errors = jnp.stack([above.stderr, below.stderr])
    # No bridge beats the optimal one, so its verdict on the draws holds for this one too.
    has_gap = best.status == Status.POOR_OVERLAP
    leaks = jnp.any((ratios.proposal == -jnp.inf) & (middle.proposal > -jnp.inf))
    leaks |= jnp.any((ratios.target == jnp.inf) & (middle.target > -jnp.inf) & (middle.target < jnp.inf))
    combined = above._replace(
        value=above.value - below.value,
        stderr=jnp.maximum(norm(errors), jnp.where(has_gap, best.stderr, 0)),
        status=combine(
            best.status, first_failure((leaks, Status.HEAVY_AUXILIARY)), above.status, below.status
        ),
        ess=jnp.minimum(above.ess, below.ess),
        pareto_k=jnp.maximum(above.pareto_k, below.pareto_k),
        dof=pooled_dof(errors, jnp.stack([above.dof, below.dof])),
        num_invalid=above.num_invalid + below.num_invalid,
    )
    return as_estimate(combined, ratios.target.size + ratios.proposal.size, details=best.details)


@public
def bridge(
    at_target: Any,
    at_proposal: Any,
    *,
    log_bridge: Any = None,
    mirrored: Any = None,
    chains: bool = False,
    max_iterations: int = 100,
) -> Estimate:
    """Bridge sampling: Ẑ = mean_y[φ/q] ÷ mean_x[φ/π], with x from the target and y from a proposal q.

    By default φ is the optimal bridge, πq / (N₁π + N₂Zq), with N₁ the effective number of the x.
    It holds Z, so the equation is solved by iteration. The status reports an unfinished iteration,
    poor overlap, and two samples that cannot both follow their densities.

    Args:
        at_target: log π − log q at the x, in the order they were made. q must not be fitted to them.
        at_proposal: log π − log q at the y, shape `(N₂,)`. If q is not normalised, the result is the
            ratio of the two constants.
        log_bridge: Another bridge, as log φ − log q: a function of log π − log q, or a pair of
            arrays at the x and at the y. `lambda l: l / 2` is the geometric bridge. φ must vanish
            wherever π or q does.
        mirrored: For the warp of `symmetrize`: a pair of arrays with log π − log q at the mirror
            images of the x and of the y, about a centre of symmetry of q.
        chains: Whether the arrays at the x have shape `(chain, draw)`.
        max_iterations: For the optimal bridge.

    Returns:
        An `Estimate` of log Z, with "overlap" and "iterations" in its `details`.

    Examples:
        >>> import jax, isopt
        >>> x, z = jax.random.normal(jax.random.key(0), (2, 10_000))
        >>> log_ratio = lambda x: -0.5 * x**2 - jax.scipy.stats.norm.logpdf(x, 0.5)
        >>> round(float(isopt.normalizers.bridge(log_ratio(x), log_ratio(0.5 + z)).value), 1)
        0.9

    References:
        Meng and Wong (1996), Simulating ratios of normalizing constants via a simple identity.
    """
    target, offset = as_chains("at_target", at_target, chains)
    ratios = Sides(target, as_logs(at_proposal, "at_proposal", offset)[0])
    chains = chains or by_chain(at_target, "at_target")[1] is not None
    if ratios.proposal.ndim != 1 or ratios.proposal.size < 2:
        raise ValueError(
            f"at_proposal must be a vector of at least 2, but has shape {ratios.proposal.shape}."
        )
    if mirrored is not None:
        ratios = Sides(*map(_log_average, ratios, _as_sides("mirrored", mirrored, ratios, chains, offset)))
    if callable(log_bridge):
        sides = ratios.target if chains else ratios.target[0], ratios.proposal
        if offset:  # the function expects the ratios as they were given
            sides = shifted(sides[0], offset), shifted(sides[1], offset)
        log_bridge = tuple(map(log_bridge, sides))
    middle = None if log_bridge is None else _as_sides("log_bridge", log_bridge, ratios, chains)
    result = _bridge(ratios, middle, as_count("max_iterations", max_iterations, 1, 2**30))
    return log_z_as_value(result, offset)._warn()


def _log_average(first: Array, second: Array) -> Array:
    return jnp.logaddexp(first, second) - math.log(2)


def _symmetric(log_density: Callable[..., Any], centre: PyTree, x: PyTree, *args: Any) -> Array:
    image = jax.tree.map(lambda middle, leaf: 2 * middle - leaf, centre, lists_to_arrays(x))
    return _log_average(log_density(x, *args), log_density(image, *args))


@public
def symmetrize(log_density: Callable[..., Any], centre: PyTree) -> Callable[..., Array]:
    """The symmetrising warp: the log of (π(x) + π(2c − x)) / 2, which has the same Z and no skew.

    A proposal that is symmetric about c overlaps it better than it does π. Its ratio to that proposal
    is the same at x and at 2c − x, so draws from π serve `bridge` as they are.

    Args:
        log_density: The target at one point, as `log_density(x, *args)`. It must be −inf outside its support.
        centre: c, shaped like a point.

    Examples:
        >>> import isopt
        >>> warped = isopt.normalizers.symmetrize(lambda x: x - 2.0**x, 1.0)
        >>> bool(warped(0.0) == warped(2.0))
        True

    References:
        Meng and Schilling (2002), Warp bridge sampling.
    """
    if not callable(log_density):
        raise TypeError(f"log_density must be a function of one point, but got {log_density!r:.60}.")
    density = log_density if isinstance(log_density, Partial) else Partial(log_density)
    return Partial(
        _symmetric, density, jax.tree.map(lambda c: as_real("centre", c), unpacked(centre, "centre"))
    )
