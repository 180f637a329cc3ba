"""Measure a singularity where several limits meet, as that of 1 / (x + y) does.

A batch seldom has a draw near all of those limits at once. A map fitted to draws alone therefore gets
tails that are too light, and then draws even fewer there.
"""

import dataclasses
import math

import numpy as np
from jax import Array

from isopt._core import scalars
from isopt._core.host import finite_or, on_host, xp
from isopt.fitting._integral.problem import Batch, Integral, log_heights


@dataclasses.dataclass(frozen=True)
class CornerProbe:
    """Approach the corner nearest to a survey's highest point, to a share δ of the way from the middle.

    If |f| grows as δ⁻ᵖ, a density Π xⱼ^(−aⱼ) with Σ aⱼ = p keeps f/q bounded on the way. Each axis takes
    a part of p in proportion to the fall in log |f| when it alone is left behind.

    Attributes:
        distances: The two δ. Nearer, a formula such as 1 − cos x would cancel.
        min_overlap: The falls add up to p · |log δ| for a product of powers, which draws do fit, and to
            m times that for m limits that are singular only together. It must be this many times.
        exponents: Below the least, the tail is harmless. The most keeps the map finite if f diverges.
        max_dim: The points take memory as its square.
    """

    distances: tuple[float, float] = (1 / 32, 1 / 512)
    min_overlap: float = 1.4
    exponents: tuple[float, float] = (0.25, 0.9)
    max_dim: int = 64

    def cost(self, dim: int) -> int:
        return dim + 2 if 1 < dim <= self.max_dim else 0

    @on_host
    def __call__(self, problem: Integral, survey: Batch) -> Array:
        """aⱼ at the lower and at the upper limits, as `(2, dim)`. It is 0 where there is no such corner."""
        if not self.cost(problem.dim):
            return scalars.real(np.zeros((2, problem.dim)))
        lower, upper = problem.box.lower, problem.box.upper
        log_scales = survey.log_scales
        top = survey.x[:, log_heights(survey.values, log_scales).argmax()]
        is_upper = upper - top < top - lower
        # Toward the one limit of an open range, the flat proposal is already heavier than any power.
        widths = finite_or(upper - lower, 0)
        corner = xp.where(widths > 0, xp.where(is_upper, upper, lower), top)
        to_middle = xp.where(is_upper, -widths, widths) / 2

        far, near = self.distances
        # The columns: a far point, a near one, and the near one with each axis in turn left in the middle.
        shares = np.full((problem.dim, problem.dim + 2), near)
        shares[:, 0] = far
        shares[:, 2:][np.diag_indices(problem.dim)] = 1
        points = corner[:, None] + scalars.real(shares) * to_middle[:, None]
        heights = log_heights(scalars.read(problem.evaluate(points)[0]), log_scales)

        power = (heights[1] - heights[0]) / math.log(far / near)
        falls = xp.maximum(heights[1] - heights[2:], 0)
        exponents = finite_or(power * falls / falls.sum(), 0)
        least, most = self.exponents
        is_singular = (exponents >= least) & (falls.sum() > self.min_overlap * power * -math.log(near))
        return scalars.real(
            xp.where(is_singular & xp.stack([~is_upper, is_upper]), xp.minimum(exponents, most), 0)
        )
