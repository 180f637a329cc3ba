"""Learn the coordinates in which a density is close to a standard normal."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from isopt._core.control import always, compiled
from isopt._core.pytrees import epsilon, finite_or, real_dtype, select, take
from isopt.fitting._density.modes import Modes
from isopt.fitting._rare.regions import Places
from isopt.fitting._target import Target
from isopt.proposals._affine import Affine
from isopt.proposals._charted import NUM_KNOTS, REACH, Chart
from isopt.proposals._mixture import UNUSED


class Transform(NamedTuple):
    chart: Chart
    modes: Places  # in the chart's coordinates
    is_normal: Array  # whether the chart is the probability transform of independent inputs
    is_exact: Array  # whether it is so accurate too that a standard normal serves to estimate Z


def _nodes(count: int) -> np.ndarray:
    """Dense near 0, and out to 10¹¹ widths for tails that fall as a power."""
    t = np.linspace(-1, 1, count)
    return np.sinh(5 * t + 10 * t**3 + 12 * t**9).astype(real_dtype())


@dataclasses.dataclass(frozen=True)
class MarginalTransform:
    """xⱼ = Fⱼ⁻¹(Φ(uⱼ)), with each Fⱼ integrated from a slice of the density through its mode.

    For independent inputs that is exact, far into the tails. Elsewhere the weights make up the difference.

    Attributes:
        node_counts: The points on a slice: the first of these that costs at most a twelfth of the budget.
            Below half of the first, the transform is too coarse to count as exact.
        fine_nodes: The points at which the interpolated slice is integrated.
        depth: A slice is cut off this many nats below its peak, far beyond the last knot.
        num_tests: Pairs of points in the test of independence.
        tolerance: Of that test, in nats.
    """

    node_counts: tuple[int, ...] = (257, 129, 65, 33)
    fine_nodes: int = 1025
    depth: float = 300.0
    num_tests: int = 16
    tolerance: float = 0.01

    def num_nodes(self, dim: int, total: int) -> int:
        return next((count for count in self.node_counts if 12 * count * dim <= total), self.node_counts[-1])

    def cost(self, dim: int, total: int) -> int:
        """The evaluations of the slices, and of four points for each test in each of two frames."""
        return dim * self.num_nodes(dim, total) + 8 * self.num_tests

    @compiled("self", "num_nodes", "capacity", is_brief=always)
    def fit(self, target: Target, modes: Modes, num_nodes: int, capacity: int) -> Transform:
        # The inputs may be independent as they are, or along the axes of the heaviest mode.
        diagonal, overall = _diagonal_frames(modes)
        frames = jax.tree.map(lambda *pair: jnp.stack(pair), diagonal, take(modes.frames, 0))
        as_given, along_axes = jax.lax.map(lambda frame: self._is_separable(target, frame), frames)
        frame = take(frames, jnp.where(as_given, 0, 1))
        is_single = modes.num_modes == 1
        is_normal = as_given | (is_single & along_axes)

        # A line may meet a curved ridge again, far out. That would tear a gap in the chart.
        slices = self._slices(target, frame, num_nodes)
        knots = self._quantiles(jnp.where(is_normal, slices, _monotone_tails(slices)))
        straight = jnp.broadcast_to(jnp.linspace(-REACH, REACH, NUM_KNOTS), knots.shape)
        # The marginals of dependent inputs are wider than their slices, so a slice may only lengthen a tail.
        median = knots[:, NUM_KNOTS // 2, None]
        lengthened = median + jnp.sign(straight) * jnp.maximum(jnp.abs(knots - median), jnp.abs(straight))
        knots = jnp.where(is_normal, knots, lengthened)
        # Slices through one mode say nothing of the others, unless the inputs are independent.
        chart = select(
            is_single | as_given, Chart(knots, frame, target.box), Chart(straight, overall, target.box)
        )
        found = Places.of(finite_or(chart.straighten(modes.frames.shift.T)[0], 0), modes.logits > UNUSED / 2)
        places = found.joined(Places.empty(capacity, target.dim)).part(np.s_[:capacity])
        is_fine = 2 * num_nodes > self.node_counts[0]
        return Transform(chart, places, is_normal, is_normal & is_single & ~modes.has_edge & is_fine)

    def _is_separable(self, target: Target, frame: Affine) -> Array:
        """Whether swapping coordinates between two points leaves the sum of their log densities alone."""
        generator = np.random.default_rng(0)
        a, b = generator.uniform(-1.5, 1.5, (2, target.dim, self.num_tests))
        swap = generator.random(a.shape) < 0.5
        z = np.hstack([a, b, np.where(swap, b, a), np.where(swap, a, b)]).astype(real_dtype())
        values = target(frame.forward(jnp.asarray(z))).reshape(4, self.num_tests)
        gap = jnp.abs(values[0] + values[1] - values[2] - values[3])
        is_inside = jnp.isfinite(values).all(0)
        agrees = gap < self.tolerance + 8 * epsilon() * jnp.abs(values).max(0)
        return jnp.all(agrees | ~is_inside) & is_inside.any()

    def _slices(self, target: Target, frame: Affine, count: int) -> Array:
        """The log density along each axis of the frame, below its peak there: `(dim, count)`."""
        nodes = _nodes(count)
        axes = jnp.arange(target.dim)
        values = jax.lax.map(lambda axis: target(frame.forward((axes == axis)[:, None] * nodes)), axes)
        values = finite_or(values, -jnp.inf)
        # An edge of the support lies somewhere between two nodes, so reach to the outer one.
        padded = jnp.pad(values, ((0, 0), (1, 1)), constant_values=-jnp.inf)
        values = jnp.where(values > -jnp.inf, values, jnp.maximum(padded[:, :-2], padded[:, 2:]))
        peaks = values.max(1, keepdims=True)
        return jnp.where(peaks > -jnp.inf, values - peaks, -0.5 * nodes**2).clip(-self.depth)

    def _quantiles(self, slices: Array) -> Array:
        """The points of each slice that have the tail masses of the knots."""
        fine = _nodes(self.fine_nodes)
        # Far out, interpolate against log x, where a power tail is a straight line.
        middles = np.arcsinh((fine[1:] + fine[:-1]) / 60)
        coarse = np.arcsinh(_nodes(slices.shape[1]) / 30)
        log_masses = jax.vmap(lambda row: jnp.interp(middles, coarse, row))(slices) + np.log(np.diff(fine))
        log_masses -= jax.nn.logsumexp(log_masses, axis=1, keepdims=True)

        def accumulate(total: Array, log_mass: Array) -> tuple[Array, Array]:
            total = jnp.logaddexp(total, log_mass)
            return total, total

        # Each half is summed from its own end, where the masses are small. The grid is symmetric.
        both = jnp.vstack([log_masses, log_masses[:, ::-1]])
        log_tails = jax.lax.scan(accumulate, jnp.full(len(both), -jnp.inf, both.dtype), both.T)[1].T
        wanted = special.log_ndtr(np.linspace(-REACH, 0, NUM_KNOTS // 2 + 1)).astype(real_dtype())
        left, right = jnp.split(jax.vmap(lambda row: jnp.interp(wanted, row, fine[1:]))(log_tails), 2)
        knots = jnp.hstack([left[:, :-1], -right[:, ::-1]])
        # Keep the map strictly increasing where a tail ends.
        ramp = np.linspace(-1, 1, NUM_KNOTS).astype(real_dtype())
        return knots + 1e-3 * ramp * (1 + jnp.abs(knots))


def _monotone_tails(slices: Array) -> Array:
    """Slices that never rise again on the way out from their middle."""
    middle = slices.shape[1] // 2
    left = jax.lax.cummin(slices[:, :middle], 1, reverse=True)
    return jnp.hstack([left, jax.lax.cummin(slices[:, middle:], 1)])


def _diagonal_frames(modes: Modes) -> tuple[Affine, Affine]:
    """The heaviest mode's frame made diagonal, and a diagonal frame that spans all modes."""
    factors = jax.vmap(lambda frame: frame.factor)(modes.frames)
    variances = factors**2 if factors.ndim == 2 else (factors**2).sum(2)
    weights = jax.nn.softmax(modes.logits)[:, None]
    lower = None if modes.frames.lower is None else jnp.zeros_like(modes.frames.lower[0])

    def average(rows: Array) -> Array:
        return jnp.where(weights > 0, weights * rows, 0).sum(0)

    centre = average(modes.frames.shift)
    spread = average(variances + (modes.frames.shift - centre) ** 2)
    heaviest = Affine(modes.frames.shift[0], 0.5 * jnp.log(variances[0]), lower)
    return heaviest, Affine(centre, 0.5 * jnp.log(spread), lower)
