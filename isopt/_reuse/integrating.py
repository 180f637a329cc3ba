"""Integrated importance sampling, for an observation that has a latent value of its own.

Left out, such an observation returns its latent u to the prior, which may be far wider than the draws. The
ratio 1 / p(y | u, rest) then has no variance, while its conditional mean, 1 / p(y | rest), is tame. See Li,
Qiu, Zhang and Feng (2016), Approximating cross-validatory predictive evaluation in Bayesian latent variable
models with integrated IS and WAIC.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from isopt._core.control import compiled
from isopt._core.function import Function
from isopt._core.pytrees import epsilon
from isopt._reuse.evaluate import WideFunction, nan_as_zero, rounded
from isopt._reuse.sample import Sample


class LocalCoordinates(NamedTuple):
    """For each entry, the coordinate that is most its own."""

    coordinates: np.ndarray
    readers: np.ndarray  # how many entries read it; infinite if the entry reads no coordinate


def local_coordinates(pointwise: WideFunction, entries: np.ndarray, sample: Sample) -> LocalCoordinates:
    """Of the coordinates that each entry reads, the one that the fewest entries read.

    Ties go to the coordinate that moves the entry most.
    """
    dim = len(sample.points)
    best = np.zeros(entries.size, int)
    costs = np.full(entries.size, np.inf)
    # As many points as there are draws, so that no other program is needed. The last stays at the mean.
    for nudged in np.array_split(np.arange(dim), math.ceil(dim / (sample.size - 1))):
        points = np.repeat(sample.mean[:, None], sample.size, axis=1)
        points[nudged, np.arange(nudged.size)] += sample.sd[nudged]
        readers = sum((_changes(rows, nudged.size) > 0).sum(0) for rows in pointwise.rows(points, entries))
        places, least = [], []
        for rows in pointwise.rows(points, entries):
            changes = _changes(rows, nudged.size)
            # The whole part counts the readers, and the fraction breaks ties.
            cost = np.where(changes > 0, readers + 0.5 / (1 + changes), np.inf)
            places.append(nudged[cost.argmin(1)])
            least.append(cost.min(1))
        best = np.where(np.concatenate(least) < costs, np.concatenate(places), best)
        costs = np.minimum(costs, np.concatenate(least))
    return LocalCoordinates(best, np.floor(costs))


def _changes(rows: np.ndarray, count: int) -> np.ndarray:
    """How far the first columns lie from the last, or 0 where rounding could explain that."""
    with np.errstate(invalid="ignore"):
        changes = np.abs(rows[:, :count] - rows[:, -1:])
    return np.where(changes > 64 * epsilon() * (1 + np.abs(rows[:, -1:])), changes, 0)


@compiled()
def _along(function: Function, points: Array, coordinate: int, nodes: Array) -> Array:
    is_moved = (jnp.arange(len(points)) == coordinate)[:, None]
    return jax.lax.map(lambda node: function(jnp.where(is_moved, node, points)), nodes)


@dataclasses.dataclass(frozen=True)
class Orbits:
    """A quadrature whose nodes pass through the draw itself, so that it has no bias however coarse it is.

    The line is wrapped onto a circle by u = mean + sd · sinh(reach · logit t). The nodes are the draw's
    own t, turned by multiples of 1 / `num_nodes`. Each node would give the same set, so the mean of
    1 / p(y | u, rest) over it, weighted by the posterior, is a conditional mean. Too few nodes only add
    variance, which shows.

    Attributes:
        num_nodes: Each costs one evaluation of the model at every draw.
        reach: With 2, the nodes lie a quarter of an sd apart at the centre, and go out to thousands.
    """

    num_nodes: int = 32
    reach: float = 2.0

    def __call__(self, split: Function, sample: Sample, coordinate: int) -> np.ndarray:
        """log p(y | rest) at each draw. `split` gives the log density without y, and log p(y | θ)."""
        own = np.arcsinh((sample.points[coordinate] - sample.mean[coordinate]) / sample.sd[coordinate])
        turned = (special.expit(own / self.reach) + np.arange(self.num_nodes)[:, None] / self.num_nodes) % 1
        turned = np.clip(turned, 1e-12, 1 - 1e-12)
        angles = self.reach * special.logit(turned)
        nodes = sample.mean[coordinate] + sample.sd[coordinate] * np.sinh(angles)
        # log du/dt, up to a constant.
        log_widths = np.logaddexp(angles, -angles) - np.log(turned * (1 - turned))
        found = np.asarray(_along(split, rounded(sample.points), int(coordinate), rounded(nodes)), float)
        without, log_likelihood = nan_as_zero(np.where(found == np.inf, np.nan, found)).swapaxes(0, 1)
        log_shares = special.log_softmax(without + log_widths, axis=0)
        return special.logsumexp(log_shares + log_likelihood, axis=0)
