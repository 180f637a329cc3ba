"""Where the streaming loop gets its chunks of draws."""

import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isopt._core.control import always, compiled
from isopt._core.function import block_size
from isopt._core.invalid import excused
from isopt._core.keys import subkey
from isopt._core.powers import power_of_two_from, power_of_two_within
from isopt._core.pytrees import finite_or, pytree, static
from isopt._sampling.sobol import Chunks, Sobol
from isopt.proposals._base import Proposal, open_uniform

REPLICATES = 16
MIN_DRAWS = 2 * REPLICATES
MAX_DRAWS = 2**36  # each replicate has 2³² Sobol points
_SLIGHT = 30.0  # nats below the largest weight


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static shape of a run: a chunk holds `size` draws, a power of two, for each replicate.

    The error of R nets of n points falls as R^−½ n^−α, with α up to 3/2, so long nets beat many. Where
    replicates are `paired`, each two are the halves of one net. The mean has the error of the long nets,
    and the scatter of the halves, at most twice that, has the degrees of freedom for an error bar.

    Attributes:
        min_paired: The fewest replicates of a paired run. It is below `REPLICATES`, so that a fit may take
            a quarter of a budget that is a power of two before the nets are halved.
    """

    min_paired: ClassVar[int] = 12

    replicates: int
    size: int
    max_chunks: int
    sobol: bool = True
    paired: bool = False

    @property
    def chunk(self) -> int:
        return self.replicates * self.size

    @classmethod
    def of(
        cls,
        max_draws: int,
        width: int,
        *,
        fill: bool,
        paired: bool = False,
        sobol: bool = True,
        devices: int = 1,
        lanes: int = 1,
        usual_draws: int = MAX_DRAWS,
        max_chunk: int = MAX_DRAWS,
    ) -> Self:
        """A plan for draws of `width` numbers each.

        Sobol points are best in powers of two. So where all draws will be used (`fill`), it is the
        number of replicates that takes up the slack. Only then is their length known, to pair them.
        """
        paired = paired and fill and sobol and max_draws < MAX_DRAWS // 4
        least = cls.min_paired if paired else REPLICATES
        per_replicate = power_of_two_within(max(max_draws // least, 1))
        replicates = max_draws // per_replicate if fill else REPLICATES
        # The diagnostics keep one large term for each place in a chunk, and want a thousand.
        largest = 4096 if jax.default_backend() == "cpu" else max(min(2**18 // lanes, usual_draws), 4096)
        chunk = min(max(block_size(width, lanes), 1024), power_of_two_within(min(largest, max_chunk)))
        share = (1 if fill else 4) * power_of_two_from(devices)
        size = min(chunk // REPLICATES, max(per_replicate // share, 1))
        return cls(replicates, size, max(max_draws // (replicates * size), 1), sobol, paired)


def sobol_draws(key: Array, proposal: Proposal, count: int, replicates: int = 1) -> tuple[Array, Array]:
    """One batch in adjacent replicates, with log densities. Without a `unit_dim`, it is plain draws."""
    if proposal.unit_dim is None:
        return proposal._draw(key, count)
    return proposal._push(Sobol.of(key, proposal.unit_dim, replicates).points(0, count // replicates))


@compiled("dim", "plan", is_brief=always, is_trivial=lambda key, dim, plan: dim * plan.chunk <= 2**17)
def _sobol_chunks(key: Array, dim: int, plan: Plan) -> Chunks:
    sobol = Sobol.of(key, dim, plan.replicates)
    return (sobol.paired(plan.size * plan.max_chunks) if plan.paired else sobol).chunks(plan.size)


@pytree
class Source:
    """Chunks of draws, by index, so that any device or any later pass can make the same ones."""

    proposal: Proposal
    key: Array
    sobol: Chunks | None
    plan: Plan = static()

    @classmethod
    def of(cls, key: Array, proposal: Proposal, plan: Plan) -> Self:
        dim = proposal.unit_dim if plan.sobol else None
        return cls(proposal, key, None if dim is None else _sobol_chunks(key, dim, plan), plan)

    def _keys(self, index: ArrayLike) -> tuple[Array, Array]:
        key = subkey(self.key, index)
        return subkey(key, 0), subkey(key, 1)

    def _unit(self, index: ArrayLike) -> Array | None:
        if self.sobol is not None:
            return self.sobol.points(index)
        dim = self.proposal.unit_dim
        return None if dim is None else open_uniform(self._keys(index)[0], (dim, self.plan.chunk))

    def chunk(self, index: ArrayLike) -> tuple[Array, Array, Array]:
        """Points, their log densities, and a key for any noise in evaluating them."""
        (draw_key, noise_key), u = self._keys(index), self._unit(index)
        x, log_q = self.proposal._draw(draw_key, self.plan.chunk) if u is None else self.proposal._push(u)
        return x, log_q, noise_key

    def forgive(self, index: ArrayLike, x: Array, log_q: Array, log_weights: Array, values: Array) -> Array:
        """Give no weight to draws that overflowed only because lengthened tails sent them so far."""
        if (u := self._unit(index)) is None or (is_remote := self.proposal._is_remote(u)) is None:
            return log_weights
        is_slight = log_weights < finite_or(log_weights, -jnp.inf).max() - _SLIGHT
        hides_values = is_remote & is_slight & ~jnp.isfinite(values).all(0)
        is_lost = ~(jnp.isfinite(x).all(0) & jnp.isfinite(log_q))
        return jnp.where(
            is_lost | hides_values, -jnp.inf, excused(log_weights, is_remote & jnp.isnan(log_weights))
        )
