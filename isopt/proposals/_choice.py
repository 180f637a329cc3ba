"""Proposals that first choose one of their parts."""

import jax
import jax.numpy as jnp
from jax import Array

from isopt.proposals._base import Proposal
from isopt.proposals._mixture import UNUSED


def as_logits(weights: Array) -> Array:
    """Finite, also for a weight of zero."""
    return jnp.maximum(jnp.log(weights), UNUSED)


class Choice(Proposal):
    """The first coordinate of the unit cube picks a part, and the others a point in it."""

    logits: Array

    @property
    def weights(self) -> Array:
        """The probability of each part."""
        return jax.nn.softmax(self.logits)

    @property
    def unit_dim(self) -> int:
        return self.layout.size + 1

    @property
    def _has_path(self) -> bool:
        return False
