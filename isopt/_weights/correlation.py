"""How strongly the draws of Markov chains depend on each other."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from isopt._core.powers import power_of_two_from
from isopt._core.pytrees import PyTree, safe_divide
from isopt._core.result import Estimate
from isopt._core.status import Status, combine, first_failure

MIN_EFFECTIVE = 10  # draws; fewer say too little about their own variance


def correlation_time(terms: Array) -> Array:
    """How many draws of `(..., chain, draw)` terms are worth one independent draw: at least 1."""
    time = _along_chains(terms)
    if terms.shape[-2] > terms.shape[-1] > 1:  # the axes may be swapped, which jit hides from `check_axes`
        return jnp.maximum(time, _along_chains(terms.swapaxes(-2, -1)))
    return time


def _along_chains(terms: Array) -> Array:
    """Geyer's (1992) initial monotone sequence.

    All chains share one centre, so chains that disagree look correlated at every lag.
    """
    *batch, chains, length = terms.shape
    if length < 2:
        return jnp.ones(batch)
    # Shift first: the rounding of a nearly constant series' mean would pass for correlation.
    terms = jax.lax.stop_gradient(terms - terms[..., :1, :1])
    centred = terms - terms.mean((-2, -1), keepdims=True)
    centred = safe_divide(centred, jnp.abs(centred).max((-2, -1), keepdims=True))
    size = 2 * power_of_two_from(length)
    spectrum = jnp.fft.rfft(centred, size)
    covariances = jnp.fft.irfft((spectrum.real**2 + spectrum.imag**2).sum(-2), size)[..., : length // 2 * 2]
    pairs = safe_divide(covariances, covariances[..., :1]).reshape(*batch, -1, 2).sum(-1)
    time = 2 * jax.lax.cummin(jnp.maximum(pairs, 0), axis=len(batch)).sum(-1) - 1
    # Centring on the chains' own mean hides a part of the correlation.
    return jnp.clip(time * (1 + 4 * (time - 1) / (chains * length)), 1, chains * length)


def degrees_of_freedom(count: Any, time: Array) -> Array:
    """Of a variance that was summed over lags, which makes it noisier than that of independent draws."""
    return jnp.maximum((count - 1) / (2 * time - 1), 1)


class Dependence(NamedTuple):
    """What the correlation along chains does to the sums of some rows of terms."""

    inflation: Array | np.ndarray  # of each row's error: the root of its correlation time
    longest: Array | float  # correlation time
    num_draws: int | None  # None if they are independent

    @classmethod
    def of(cls, terms: Array, num_chains: int | None) -> Self:
        """From `(rows, chain × draw)` terms."""
        if num_chains is None:
            return cls(np.ones(len(terms), terms.dtype), 1.0, None)
        times = correlation_time(terms.reshape(len(terms), num_chains, terms.shape[1] // num_chains))
        return cls(jnp.sqrt(times), times.max(initial=1), terms.shape[1])

    def applied_to(self, result: Estimate) -> Estimate:
        """The result with the diagnostics of its slowest row."""
        if self.num_draws is None:
            return result
        assert result.ess is not None and result.dof is not None
        time = jnp.asarray(self.longest)
        few = first_failure((self.num_draws / time < MIN_EFFECTIVE, Status.FEW_DRAWS))
        dof = jnp.minimum(result.dof, degrees_of_freedom(self.num_draws, time))
        return dataclasses.replace(result, status=combine(result.status, few), ess=result.ess / time, dof=dof)


def check_axes(draws: PyTree, name: str, false_alarms: float = 1e-8, max_coordinates: int = 32) -> None:
    """Refuse `(chain, draw, ...)` arrays that are plainly `(draw, chain, ...)`.

    Chains are independent, so neighbours along the first axis must be uncorrelated. The test is
    Student's, on products of signs about the median, which no heavy tail disturbs.
    """
    for leaf in jax.tree.leaves(draws):
        chains, length = leaf.shape[:2]
        if chains < 4 or length < 2 or leaf.size == 0:
            continue
        series = np.asarray(leaf).real.reshape(chains, length, -1)[..., :max_coordinates].astype(float)
        with np.errstate(invalid="ignore"):
            signs = (series > np.median(series, axis=0)).astype(float)
        signs -= signs.mean(0)
        across = (signs[1:] * signs[:-1]).mean((1, 2))
        along = (signs[:, 1:] * signs[:, :-1]).mean()
        noise = across.std(ddof=1) / math.sqrt(across.size)
        if across.mean() > max(along, -special.stdtrit(across.size - 1, false_alarms) * noise, 0):
            raise ValueError(
                f"The axes of {name} seem to be swapped. With chains=True they are (chain, draw), here "
                f"{chains:,} chains of {length:,} draws, but neighbouring chains are more alike than "
                "successive draws. Use swapaxes(0, 1), as for the (step, walker) arrays of emcee."
            )
