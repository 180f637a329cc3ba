"""Learn the coordinates in which a density is close to a standard normal.

A slice of the density along each axis is integrated and matched to the normal quantiles. For
independent inputs that is the exact probability transform, far into the tails. Where it is not
exact, the weights make up the difference.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from isopt._adaptation.modes import Modes
from isopt._adaptation.target import Target
from isopt._core.control import always, compiled
from isopt._core.pytrees import epsilon, finite_or, real_dtype, select, take
from isopt._sampling.sobol import Sobol
from isopt.proposals._affine import Affine
from isopt.proposals._base import standard_normal
from isopt.proposals._charted import NUM_KNOTS, REACH, Chart
from isopt.proposals._patches import Patches

_FINE_NODES = 1025
_DEPTH = 300.0  # nats below its peak at which a slice is cut off
_TESTS = 16
_ROUNDING_DRAWS = 256


class Survey(NamedTuple):
    chart: Chart
    modes: Array  # (max_modes, dim), in the chart's coordinates
    is_transform: Array  # whether the chart is the probability transform of independent inputs
    is_exact: Array  # whether the density is a standard normal there, for all purposes


def num_nodes(dim: int, budget: int) -> int:
    """The points on each slice."""
    return next((count for count in (257, 129, 65) if 12 * count * dim <= budget), 33)


def chart_cost(dim: int, budget: int) -> int:
    return dim * num_nodes(dim, budget) + 8 * _TESTS


def _nodes(count: int) -> np.ndarray:
    """Dense near 0, and out to 10¹¹ widths for tails that fall as a power."""
    t = np.linspace(-1, 1, count)
    return np.sinh(5 * t + 10 * t**3 + 12 * t**9)


def _is_separable(target: Target, frame: Affine) -> Array:
    """Whether swapping coordinates between two points leaves the sum of their log densities alone."""
    generator, shape = np.random.default_rng(0), (target.dim, _TESTS)
    (a, b), swap = generator.uniform(-1.5, 1.5, (2, *shape)), generator.random(shape) < 0.5
    z = np.hstack([a, b, np.where(swap, b, a), np.where(swap, a, b)]).astype(real_dtype())
    values = target(frame.forward(jnp.asarray(z))).reshape(4, _TESTS)
    gap = jnp.abs(values[0] + values[1] - values[2] - values[3])
    is_inside = jnp.isfinite(values).all(0)
    agrees = gap < 0.01 + 8 * epsilon() * jnp.abs(values).max(0)
    return jnp.all(agrees | ~is_inside) & is_inside.any()


def _slices(target: Target, frame: Affine, count: int) -> Array:
    """The log density along each axis of the frame, below its peak there: `(dim, count)`."""
    nodes, dim = _nodes(count).astype(real_dtype()), target.dim

    def along(axis: Array) -> Array:
        return target(frame.forward((jnp.arange(dim) == axis)[:, None] * nodes))

    values = finite_or(jax.lax.map(along, jnp.arange(dim)), -jnp.inf)
    # An edge of the support lies somewhere between two nodes, so reach to the outer one.
    padded = jnp.pad(values, ((0, 0), (1, 1)), constant_values=-jnp.inf)
    values = jnp.where(values > -jnp.inf, values, jnp.maximum(padded[:, :-2], padded[:, 2:]))
    values = values - finite_or(values.max(1, keepdims=True), 0)
    return jnp.where(jnp.isfinite(values).any(1, keepdims=True), values, -0.5 * nodes**2).clip(-_DEPTH)


def _falling(slices: Array) -> Array:
    """Slices that never rise again on the way out from their middle."""
    middle = slices.shape[1] // 2
    left = jax.lax.cummin(slices[:, :middle], 1, reverse=True)
    return jnp.hstack([left, jax.lax.cummin(slices[:, middle:], 1)])


def _quantiles(slices: Array) -> Array:
    """The points of each slice that have the tail masses of the knots."""
    coarse, fine = _nodes(slices.shape[1]), _nodes(_FINE_NODES)
    # Far out, interpolate against log x, where a power tail is a straight line.
    middles, coarse = (np.arcsinh(x / 30).astype(real_dtype()) for x in ((fine[1:] + fine[:-1]) / 2, coarse))
    log_widths = np.log(np.diff(fine)).astype(real_dtype())
    masses = jax.vmap(lambda row: jnp.interp(middles, coarse, row))(slices) + log_widths
    masses -= jax.nn.logsumexp(masses, axis=1, keepdims=True)

    # Each half is summed from its own end, where the masses are small. The grid is symmetric.
    def accumulate(total: Array, mass: Array) -> tuple[Array, Array]:
        return (jnp.logaddexp(total, mass),) * 2

    both = jnp.vstack([masses, masses[:, ::-1]])
    tails = jax.lax.scan(accumulate, jnp.full(len(both), -jnp.inf, both.dtype), both.T)[1].T
    wanted = special.log_ndtr(np.linspace(-REACH, 0, NUM_KNOTS // 2 + 1)).astype(real_dtype())
    left, right = jnp.split(
        jax.vmap(lambda row: jnp.interp(wanted, row, fine[1:].astype(real_dtype())))(tails), 2
    )
    knots = jnp.hstack([left[:, :-1], -right[:, ::-1]])
    # Keep the map strictly increasing where a tail ends.
    ramp = np.linspace(-1, 1, NUM_KNOTS).astype(real_dtype())
    return knots + ramp * (1e-3 + 1e-3 * jnp.abs(knots))


def _overall_frame(modes: Modes) -> tuple[Affine, Affine]:
    """The heaviest mode's frame made diagonal, and a diagonal frame that spans all modes."""
    factors, weights = jax.vmap(lambda frame: frame.factor)(modes.frames), jax.nn.softmax(modes.logits)
    variances = factors**2 if factors.ndim == 2 else (factors**2).sum(2)
    lower = None if modes.frames.lower is None else jnp.zeros_like(modes.frames.lower[0])

    def average(rows: Array) -> Array:
        return jnp.where(weights[:, None] > 0, weights[:, None] * rows, 0).sum(0)

    centre = average(modes.frames.shift)
    spread = average(variances + (modes.frames.shift - centre) ** 2)
    heaviest = Affine(modes.frames.shift[0], 0.5 * jnp.log(variances[0]), lower)
    return heaviest, Affine(centre, 0.5 * jnp.log(spread), lower)


@compiled("count", is_brief=always)
def survey(target: Target, modes: Modes, count: int) -> Survey:
    """The chart of a density whose modes are known. It takes `chart_cost` evaluations."""
    diagonal, overall = _overall_frame(modes)
    frames = jax.tree.map(lambda *pair: jnp.stack(pair), diagonal, take(modes.frames, 0))
    is_separable = jax.lax.map(lambda frame: _is_separable(target, frame), frames)
    frame = take(frames, jnp.where(is_separable[0], 0, 1))
    is_single = modes.num_modes == 1
    is_transform = is_separable[0] | (is_single & is_separable[1])
    slices = _slices(target, frame, count)
    # A line may meet a curved ridge again, far out. That would tear a gap in the chart.
    knots = _quantiles(jnp.where(is_transform, slices, _falling(slices)))
    # Slices through one mode say nothing of the others, unless the inputs are independent.
    plain = Chart(jnp.broadcast_to(jnp.linspace(-REACH, REACH, NUM_KNOTS), knots.shape), overall, target.box)
    chart = select(is_single | is_separable[0], Chart(knots, frame, target.box), plain)
    places = finite_or(chart.straighten(modes.frames.shift.T)[0].T, 0)
    return Survey(chart, places, is_transform, is_transform & is_single & ~modes.has_edge & (count > 65))


@compiled(is_brief=always)
def rounding_error(key: Array, patches: Patches, chart: Chart) -> Array:
    """The relative change in the mass that `patches` aims at, if its points move by half a float.

    It matters for an event next to a bound other than 0, or far from 0 for its width.
    """
    u, log_q = patches._push(Sobol.of(key, len(chart.knots)).points(0, _ROUNDING_DRAWS))
    x, middle = chart.forward(u)[0], chart.forward(jnp.zeros((len(u), 1)))[0]
    moved = chart.inverse(jnp.nextafter(x, middle))[0]
    changes = jnp.minimum(finite_or(jnp.linalg.norm(moved**2 - u**2, axis=0) / 2, 1), 1)
    # The cap stands in for the event: draws outside it have large weights, and the widest have none.
    log_weights = standard_normal(u) - log_q
    return 0.5 * (jax.nn.softmax(jnp.minimum(log_weights, jnp.median(log_weights))) * changes).sum()
