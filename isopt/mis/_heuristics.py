"""The rules ω that share a point among the proposals."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.checks import as_tolerance, check_choice, check_finite
from isopt._core.control import is_concrete
from isopt._core.pytrees import pytree, static

NAMES = ("balance", "power", "cutoff", "maximum", "uniform", "stratified")


@pytree
class Heuristic:
    power: Array
    cutoff: Array
    name: str = static()

    @classmethod
    def of(cls, name: str, power: Any, cutoff: Any, strata: Any) -> Self:
        check_choice("heuristic", name, NAMES)
        power, cutoff = as_tolerance("power", power), as_tolerance("cutoff", cutoff)
        check_finite("power", power, positive=True)
        if is_concrete(cutoff) and np.asarray(cutoff) > 1:
            raise ValueError(f"cutoff is a fraction of the largest density, at most 1, but got {cutoff}.")
        if (name == "stratified") != (strata is not None):
            raise ValueError("heuristic='stratified' needs strata, and no other heuristic takes them.")
        return cls(power, cutoff, name)

    @property
    def is_safe(self) -> bool:
        """Whether a weight is always within a fixed factor of the balance heuristic's."""
        return self.name not in ("uniform", "stratified")

    def log_scores(self, log_rates: Array, top: Array, in_stratum: Any) -> Array:
        """log ω up to a constant, from log(n_k q_k) and its largest value over the proposals."""
        is_positive = log_rates != -math.inf
        relative = jnp.where(is_positive, log_rates - top, 0)
        if self.name == "cutoff":
            is_positive &= ~(relative < jnp.log(self.cutoff))
        elif self.name == "maximum":
            is_positive &= ~(relative < 0)
        elif self.name == "stratified":
            is_positive &= in_stratum
        exponent = self.power if self.name == "power" else float(self.name in ("balance", "cutoff"))
        return jnp.where(is_positive, exponent * relative, -math.inf)
