"""An integral as stages see it, and batches of draws with the integrand's values."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.box import Box
from isopt._core.control import always, compiled
from isopt._core.function import Function
from isopt._core.host import finite_or, log_mean_exp, on_host, xp
from isopt._core.pytrees import PyTree, epsilon, pytree, real_dtype, static
from isopt._core.scalars import Scalar
from isopt._sampling.sobol import Sobol
from isopt._sampling.source import REPLICATES
from isopt._weights.estimators import norm
from isopt.fitting._integral.region import Region, farthest
from isopt.fitting._stage import Problem, State
from isopt.proposals._base import Proposal
from isopt.proposals._spline import Flat


class Summary(NamedTuple):
    """What a batch says of each output. All but `log_scales` are relative to ∫|f|."""

    log_scales: Array  # log ∫|f|
    means: Array
    errors: Array
    rates: Array  # α, where the error falls as N^−α
    variance: Array  # of |f/q|, for the worst output
    support: Array  # how many draws that variance rests on: (Σr²)² / Σr⁴ of the ratios r
    signed_variance: Array  # of f/q, in the mean over the outputs


class Batch(NamedTuple):
    """Draws from a proposal q, in adjacent replicates."""

    x: Array  # in the box
    y: Array  # over all of space: x = box.constrain(y)
    log_q: Array  # the density of y
    log_jacobian: Array  # log |dx/dy|
    values: Array  # (outputs, n): f(x), with zero for what is not finite
    is_invalid: Array

    @property
    def size(self) -> int:
        return self.log_q.size

    @property
    def log_ratios(self) -> Array:
        """log |f/q|."""
        return xp.log(abs(self.values)) + (self.log_jacobian - self.log_q)

    @property
    def log_scales(self) -> Array:
        """The estimate of log ∫|f| for each output."""
        return log_mean_exp(self.log_ratios, 1)

    def log_terms(self, log_scales: Array | None = None) -> Array:
        """log t, where t is the root mean square over outputs of f / (q ∫|f|). Its mean is about 1."""
        log_scales = self.log_scales if log_scales is None else log_scales
        relative = self.log_ratios - finite_or(log_scales, np.inf)[:, None]
        if len(relative) == 1:
            return relative[0]
        share_seen = xp.maximum(xp.isfinite(log_scales).mean(dtype=real_dtype()), epsilon())
        return (log_mean_exp(2 * relative, 0) - xp.log(share_seen)) / 2

    @on_host
    def summary(self) -> Summary:
        log_scales = self.log_scales
        ratios = xp.sign(self.values) * xp.exp(self.log_ratios - finite_or(log_scales, 0)[:, None])
        estimates = ratios.reshape(len(ratios), REPLICATES, -1).mean(2)
        means = estimates.mean(1)
        scatter = estimates.std(1, ddof=1)
        second = (ratios**2).mean(1)
        fourth = (ratios**4).mean(1)
        # From one draw to the n of a replicate, the error fell from the sd to the scatter, by n^α.
        variances = second - means**2
        gains = xp.sqrt(variances) / scatter
        rates = xp.clip(finite_or(xp.log(gains) / math.log(self.size / REPLICATES), 0), 0.5, 1.5)
        support = finite_or(self.size * second**2 / fourth, self.size).min()
        errors = scatter / math.sqrt(REPLICATES)
        variance = xp.maximum(second.max() - 1, 0)
        return Summary(log_scales, means, errors, rates, variance, support, variances.mean())


def log_heights(values: Array, log_scales: Array) -> Array:
    """log |f| / ∫|f|, for the output where it is largest."""
    return (xp.log(abs(values)) - finite_or(log_scales, 0)[:, None]).max(0)


@compiled("count", is_brief=always)
def _draw(key: Array, proposal: Proposal, box: Box, count: int) -> tuple[Array, Array, Array, Array, Array]:
    assert proposal.unit_dim is not None
    u = Sobol.of(key, proposal.unit_dim, REPLICATES).points(0, count // REPLICATES)
    y, log_q = proposal._push(u)
    x, log_jacobian = box.constrain(y)
    return u, x, y, log_q, log_jacobian


@compiled(is_brief=always)
def _evaluate(f: Function, offset: Array, scale: Array, x: Array) -> tuple[Array, Array]:
    values = f(offset[:, None] + scale[:, None] * x)
    is_in_range = (jnp.abs(x) < farthest()).all(0)
    is_invalid = ~jnp.isfinite(values).all(0) & is_in_range
    return jnp.where(is_in_range, finite_or(values, 0), 0), is_invalid


@pytree
class Integral(Problem):
    """The problem of `integrate`."""

    box: Box
    f: Function
    region: Region
    flat: Flat  # the proposal that adapts to nothing
    rtol: Scalar
    atol: Scalar
    spends_all: bool = static()  # whether both are known to be 0

    @classmethod
    def of(cls, problem: Problem, stage: object) -> Self:
        return problem._as(cls, stage, "integrate")

    @property
    def init(self) -> Array:
        return jnp.zeros(self.dim)

    def _log_density(self, rows: Array) -> Array:
        x, log_jacobian = self.box.constrain(rows)
        return jnp.log(norm(self.evaluate(x)[0].T)) + log_jacobian

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """f at points of the box, with zero for what is not finite; and where that was."""
        return _evaluate(self.f, *self.region.placement, x)

    def draw(self, key: Array, proposal: Proposal, count: int) -> tuple[Array, Batch]:
        """Sobol points of the unit cube, and the batch that a proposal over y makes of them."""
        u, x, y, log_q, log_jacobian = _draw(key, proposal, self.box, count)
        return u, Batch(x, y, log_q, log_jacobian, *self.evaluate(x))

    def blank_batch(self, count: int) -> Batch:
        """What a loop's state holds until the first batch is drawn."""
        points = xp.zeros((self.dim, count), real_dtype())
        values = xp.zeros((self.f.output.size, count), real_dtype())
        return Batch(points, points, points[0], points[0], values, points[0] > 0)

    @on_host
    def allowed_errors(self, summary: Summary) -> Array:
        """What the tolerance allows each output, relative to ∫|f|. Rounding sets the least."""
        absolute = xp.where(self.atol > 0, xp.exp(xp.log(self.atol) - summary.log_scales), 0)
        return xp.maximum(xp.maximum(self.rtol * abs(summary.means), absolute), epsilon())


def needed_note(state: State, name: str, stage: object, source: str) -> PyTree:
    """A note that the stage `source` must have left."""
    if name not in state.notes:
        raise ValueError(f"The stage {type(stage).__name__} needs {source}() earlier in its chain.")
    return state.notes[name]
