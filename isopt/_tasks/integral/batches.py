"""Training draws, and what the integrand is at them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from isopt._core.box import Box
from isopt._core.control import always, compiled, is_eager
from isopt._core.function import Function
from isopt._core.pytrees import finite_or, pytree
from isopt._sampling.sobol import Sobol
from isopt._sampling.source import REPLICATES
from isopt._tasks.integral.region import Region, farthest
from isopt._weights.estimators import norm
from isopt.proposals._base import Proposal


def host(value: Any) -> Any:
    """Outside `jit`, a NumPy value: arithmetic on it compiles nothing."""
    return np.asarray(value) if is_eager() else value


def log_heights(values: Array, log_scales: Array) -> Array:
    return (jnp.log(jnp.abs(values)) - finite_or(log_scales, 0)[:, None]).max(0)


class Batch(NamedTuple):
    """Draws in the unbounded coordinates y of a box, in adjacent replicates."""

    y: Array
    log_q: Array  # of y
    log_jacobian: Array  # of x = box.constrain(y)
    values: Array  # (outputs, n): f at x, with zero for what is not finite
    is_invalid: Array

    @property
    def log_ratios(self) -> Array:
        """log |f / q|."""
        return jnp.log(jnp.abs(self.values)) + (self.log_jacobian - self.log_q)

    @property
    def log_scales(self) -> Array:
        """The estimate of log ∫|f| for each output."""
        return logsumexp(self.log_ratios, axis=1) - math.log(self.log_q.size)

    @property
    def log_heights(self) -> Array:
        """log |f| / ∫|f|, for the output where it is largest."""
        return log_heights(self.values, self.log_scales)

    def log_terms(self, log_scales: Array | None = None) -> Array:
        """log ‖f / ∫|f|‖ / q. Outputs count equally, whatever their sizes, and the mean is about 1."""
        log_scales = self.log_scales if log_scales is None else log_scales
        relative = self.log_ratios - finite_or(log_scales, jnp.inf)[:, None]
        if len(relative) == 1:
            return relative[0]
        return 0.5 * (
            logsumexp(2 * relative, axis=0) - jnp.log(jnp.maximum((log_scales > -jnp.inf).sum(), 1))
        )

    def summary(self) -> "Summary":
        log_scales = self.log_scales
        ratios = jnp.sign(self.values) * jnp.exp(self.log_ratios - finite_or(log_scales, 0)[:, None])
        means = ratios.reshape(len(ratios), REPLICATES, -1).mean(2)
        errors = norm(means - means.mean(1, keepdims=True)) / math.sqrt(REPLICATES * (REPLICATES - 1))
        return Summary(log_scales, means.mean(1), errors, (ratios**2).mean(1).max())


class Summary(NamedTuple):
    """What a batch says of the integral. Means and errors are relative to ∫|f|."""

    log_scales: Array
    means: Array
    errors: Array
    second_moment: Array  # of |f / q|, for the worst output


def unit_points(key: Array, dim: int, count: int) -> Array:
    """Sobol points in adjacent replicates."""
    return Sobol.of(key, dim, REPLICATES).points(0, count // REPLICATES)


@compiled("count", is_brief=always)
def _draw(key: Array, index: Any, proposal: Proposal, box: Box, count: int) -> tuple[Array, ...]:
    assert proposal.unit_dim is not None
    u = unit_points(jax.random.fold_in(key, index), proposal.unit_dim, count)
    y, log_q = proposal._push(u)
    return u, y, log_q, *box.constrain(y)


@compiled(is_brief=always)
def _evaluate(f: Function, region: Region, x: Array) -> tuple[Array, Array]:
    values, counts = f(region.place(x)[0]), (jnp.abs(x) < farthest()).all(0)
    is_invalid = ~jnp.isfinite(values).all(0) & counts
    return jnp.where(counts, finite_or(values, 0), 0), is_invalid


@pytree
class Problem:
    """The integrand as training sees it: without derivatives."""

    f: Function
    region: Region
    box: Box

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """f at points of the box, with zero for what is not finite; and where that was."""
        return _evaluate(self.f, self.region, x)

    def draw(self, key: Array, index: Any, proposal: Proposal, count: int) -> tuple[Array, Batch]:
        """Points of the unit cube, and the batch that a proposal over y makes of them."""
        u, y, log_q, x, log_jacobian = _draw(key, index, proposal, self.box, count)
        return u, Batch(y, log_q, log_jacobian, *self.evaluate(x))
