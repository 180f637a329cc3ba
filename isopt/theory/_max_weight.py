"""The largest normalised weight, by ascent from the heaviest draws."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.box import Box
from isopt._core.checks import as_count, as_key
from isopt._core.control import compiled
from isopt._core.entry import public
from isopt._core.function import stage_scalar
from isopt._core.logs import is_unresolved, log_ratio
from isopt._core.pytrees import PyTree, epsilon, finite_or, pytree, real_dtype
from isopt._core.result import Estimate
from isopt._core.status import Status, first_failure
from isopt._sampling.standard import Guarded
from isopt._sampling.weighted import Weighted
from isopt._weights.estimators import self_normalised
from isopt.fitting._density.lbfgs import LBFGS, maximize
from isopt.fitting._target import Target
from isopt.optimal._optimum import PointFn
from isopt.proposals._base import Proposal, ProposalLike
from isopt.proposals._foreign import as_proposal

_ASCENT = LBFGS(max_iterations=500, tolerance=1e-6)
_NUM_STARTS = 8  # among the draws, and as many again beyond them
_NUM_RAYS = 256  # draws that are also tried further out, since w may fall and then rise again
_STRETCHES = 2.0, 4.0, 16.0, 128.0, 2048.0
_FAR, _NEAR = 1e3, 1e-5  # in spreads of the draws: from their centre, and from a bound
_RETREAT, _MAX_RISE = 0.8, 0.05  # a bounded w gains under so many nats on the last fifth of the way there


@pytree
class _LogWeight(Target):
    """log w at x(y). It has no Jacobian, since a ratio of densities needs none."""

    proposal: Proposal

    def points(self, y: Array) -> Array:
        return y if self.box is None else self.box.constrain(y)[0]

    def with_rounding(self, y: Array) -> tuple[Array, Array]:
        x = self.points(y)
        log_pi, log_q = self.function(x), self.proposal._log_density(x)
        rounding = 4 * epsilon() * finite_or(jnp.abs(log_pi) + jnp.abs(log_q), 0)
        return log_ratio(log_pi, log_q), rounding

    def __call__(self, y: Array, key: Array | None = None) -> Array:
        """Less its rounding, which far out would pass for a peak."""
        log_weights, rounding = self.with_rounding(y)
        return log_weights - rounding

    def value_and_gradient(self, y: Array) -> tuple[Array, Array]:
        values, pull = jax.vjp(self, y)
        return values, pull(jnp.ones_like(values))[0]


class _Spread(NamedTuple):
    centre: Array
    scale: Array


def _supported(log_weights: Array) -> Array:
    """The indices of `_NUM_RAYS` draws that have weight, repeated if there are too few."""
    counts = jnp.cumsum(log_weights > -jnp.inf)
    return jnp.searchsorted(counts, 1 + jnp.arange(_NUM_RAYS) % jnp.maximum(counts[-1], 1))


def _spread_of(rows: Array) -> _Spread:
    """The median and the range between the quartiles."""
    low, centre, high = jnp.sort(rows)[:, np.arange(1, 4) * _NUM_RAYS // 4].T
    return _Spread(centre, jnp.where(high > low, high - low, 1))


def _heaviest(y: Array, log_weights: Array) -> Array:
    return y[:, jax.lax.top_k(finite_or(log_weights, -jnp.inf), _NUM_STARTS)[1]]


def _is_at_an_end(x: Array, spread: _Spread, box: Box | None) -> Array:
    """Whether a point is as good as at infinity, or on a bound."""
    is_far = jnp.abs(x - spread.centre) > _FAR * spread.scale
    if box is None:
        return is_far.any()
    gap = jnp.minimum(x - box.lower, box.upper - x)
    return (is_far | (gap < _NEAR * spread.scale + 4 * epsilon() * jnp.abs(x))).any()


class _Peak(NamedTuple):
    y: Array
    converged: Array
    is_unbounded: Array
    is_uncovered: Array
    num_evaluations: Array


def _climb(log_weight: _LogWeight, x: Array, log_weights: Array) -> _Peak:
    box = log_weight.box
    y = x if box is None else box.unconstrain(x)[0]
    typical = _supported(log_weights)
    centre, scale = _spread_of(y[:, typical])
    rays = y[:, typical] - centre[:, None]
    probes = centre[:, None] + jnp.hstack([stretch * rays for stretch in _STRETCHES])
    at_probes = log_weight(probes)
    starts = jnp.hstack([_heaviest(y, log_weights), _heaviest(probes, at_probes)])
    limit = jnp.int32(_ASCENT.max_iterations)
    peaks, iterations = maximize(log_weight, starts, scale, jnp.uint32(0), limit, _ASCENT)

    best = peaks.values.argmax()
    top = peaks.points[:, best, None]
    if box is not None:  # y can run on after x has rounded to the bound, where a pole would look flat
        top = box.unconstrain(log_weight.points(top))[0]
    rise = peaks.values[best] - log_weight(centre[:, None] + _RETREAT * (top - centre[:, None]))[0]
    is_at_an_end = _is_at_an_end(log_weight.points(top)[:, 0], _spread_of(x[:, typical]), box)
    is_unbounded = is_at_an_end & (rise > _MAX_RISE)
    spent = probes.shape[1] + 2 + iterations * starts.shape[1] * log_weight.slope_cost
    return _Peak(top, peaks.converged[best], is_unbounded, jnp.any(at_probes == jnp.inf), spent)


@compiled("count", is_brief=lambda _, log_weight, count: log_weight.function.program.work * count < 1e9)
def _max_weight(key: Array, log_weight: _LogWeight, count: int) -> Estimate:
    box = log_weight.box
    x, log_q = jax.lax.stop_gradient(log_weight.proposal)._draw(key, count)
    log_weights, x = Weighted(Guarded.of(log_weight.function), None, box)(x, log_q, key)
    run = self_normalised(log_weights, ())
    assert run.log_z is not None and run.log_z_stderr is not None and run.ess is not None

    peak = _climb(*jax.lax.stop_gradient((log_weight, x, log_weights)))
    # At a peak, the derivative of the largest value is that at a fixed point.
    log_top, rounding = (part[0] for part in log_weight.with_rounding(peak.y))
    omega = jnp.maximum(jnp.exp(log_top - run.log_z), 1)
    omega = jnp.where(peak.is_unbounded | peak.is_uncovered, jnp.inf, omega)
    status = first_failure(
        (False if box is None else ~box.is_valid, Status.BAD_BOUNDS),
        ((run.status == Status.NOT_FINITE) | (run.status == Status.ZERO_WEIGHTS), run.status),
        (peak.is_uncovered, Status.UNCOVERED),
        (is_unresolved(run.log_z), Status.UNRESOLVED_DENSITY),
        (omega == jnp.inf, Status.HEAVY_TAIL),
        (run.status != 0, run.status),
        (~peak.converged, Status.ITERATION_LIMIT),
    )
    details = {
        "point": log_weight.proposal.layout.unravel(log_weight.points(peak.y)[:, 0]),
        "second_moment": jnp.clip(count / run.ess, 1, omega),
    }
    return dataclasses.replace(
        run,
        value=omega,
        stderr=omega * jnp.hypot(run.log_z_stderr, rounding + _ASCENT.tolerance),
        status=status,
        num_evaluations=count + peak.num_evaluations.astype(real_dtype()),
        details=details,
    )


@public
def max_weight(
    key: Array,
    log_density: PointFn,
    proposal: ProposalLike,
    *,
    args: tuple[PyTree, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    num_samples: int = 2**16,
) -> Estimate:
    """ω = sup w/Z, the largest normalised weight, in any dimension. The bounds of this module ask for it.

    Z comes from importance sampling, and its error is most of `stderr`. The supremum comes from L-BFGS,
    started at the heaviest draws and at points far beyond them. That search is local: it can miss a
    narrow peak that no start is near, or stop short along a jump that is not in `lower` or `upper`.
    Weights that grow without limit give inf, with the status `HEAVY_TAIL`. Beside a finite value, that
    status says that `num_samples` is too small for Z.

    Args:
        key: A JAX random key.
        log_density: The target at one point, as `log_density(x, *args)`. It may be unnormalised.
        proposal: q, over real points.
        args: Further arguments of `log_density`.
        lower: Lower bounds of the target, broadcastable to the point.
        upper: Upper bounds.
        num_samples: The draws that estimate Z.

    Returns:
        An `Estimate` of ω. `details` holds the `"point"` where w is largest, and `"second_moment"`,
        the draws' estimate of ρ = E_q[w²]/Z².

    Examples:
        >>> import jax, isopt
        >>> wide = isopt.proposals.normal(0.0, 3.0)
        >>> round(float(isopt.theory.max_weight(jax.random.key(0), lambda x: -0.5 * x**2, wide).value), 1)
        3.0

    References:
        Cardoso, Samsonov, Thin, Moulines and Olsson (2022), BR-SNIS, assumption A1.
    """
    q = as_proposal(proposal)
    if set(q.layout.kinds) != {"real"}:
        raise TypeError("proposal must draw real points, since the weight is climbed along its gradient.")
    count = as_count("num_samples", num_samples, _NUM_RAYS, 2**27 // q.layout.size)
    log_weight = _LogWeight(stage_scalar(log_density, q.layout, args), Box.of(q.layout, lower, upper), q)
    return _max_weight(as_key(key), log_weight, count)._warn()
