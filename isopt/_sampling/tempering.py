"""Sequential Monte Carlo along base · exp(β · tilt), from β = 0 to 1."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core import scalars
from isopt._core.control import always, compiled, repeat_while, when
from isopt._core.keys import hashed_uniform, subkey
from isopt._core.progress import report
from isopt._core.pytrees import finite_or, real_dtype, take
from isopt._core.scalars import Scalar
from isopt._sampling.moves import Effort, Kernel, Path, Swarm, move
from isopt._weights.resample import locate
from isopt._weights.tempered import temper_to_ess

M = TypeVar("M")

_KEPT = 0.6  # the share of effective particles that an adaptive step keeps


class Rung(NamedTuple):
    """Where the particle loop stands. Its groups of particles never mix, so they are replicates."""

    swarm: Any  # a pytree with the particles on the last axis of each leaf, and a field `tilt`
    beta: Scalar
    visits: Scalar
    level: Scalar  # a guess at log Z, which is taken from each tilt so that sums do not round
    log_z: Array  # of each group up to this β, less β · level

    @classmethod
    def first(cls, swarm: Any, groups: int, level: Scalar = 0) -> Self:
        log_z = jax.device_put(np.zeros(groups, real_dtype()))
        return cls(swarm, scalars.real(0), scalars.integer(0), scalars.real(level), log_z)


@compiled("kept", is_trivial=always)
def next_beta(beta: Scalar, tilt: Array, kept: float = _KEPT) -> Array:
    """The largest β whose incremental weights exp(Δβ · tilt) keep this share of the particles effective."""
    step = temper_to_ess(tilt, max_kept=kept).exponent  # it may be 10⁻²⁰ under a vague prior
    resolvable = 1e-4 * beta
    return jnp.minimum(beta + jnp.maximum(step, resolvable), 1)


@compiled(is_brief=always, is_trivial=lambda key, rung, beta: rung.swarm.points.size <= 2**17)
def _resampled(key: Array, rung: Rung, beta: Scalar) -> tuple[Any, Array]:
    """The particles, resampled within their groups for a higher β, and the groups' log Z there."""
    groups = rung.log_z.size
    tilt = rung.swarm.tilt.reshape(groups, -1)
    size = tilt.shape[1]
    highest = finite_or(tilt.max(), 0)
    log_weights = jnp.where(tilt > -jnp.inf, (beta - rung.beta) * (tilt - highest), -jnp.inf)
    log_means = jax.nn.logsumexp(log_weights, 1) - math.log(size)
    weights = jnp.exp(log_weights - finite_or(log_means, 0)[:, None])
    # Systematic resampling, with one uniform offset for each group.
    offsets = hashed_uniform(subkey(key, rung.visits), groups)
    picks = jax.vmap(locate, (0, None, 0))(weights, jnp.arange(size) / size, offsets / size)
    picks = jnp.minimum(picks, size - 1) + size * jnp.arange(groups)[:, None]
    gain = log_means + (beta - rung.beta) * (highest - rung.level)
    return take(rung.swarm, (..., picks.ravel())), rung.log_z + gain


def climb(
    key: Array,
    start: Rung,
    memory: M,
    visit: Callable[[Rung, M], tuple[Any, Scalar, M]],
    goes_on: Callable[[Rung, M], Scalar],
) -> tuple[Rung, M]:
    """The one particle loop: move, then reweight and resample for the next β, unless β is 1 already.

    Args:
        key: For the resampling.
        start: See `Rung`.
        memory: Whatever the visits tune and record.
        visit: Gives the moved particles, the next β and the memory.
        goes_on: Whether to visit the rung.
    """

    def step(state: tuple[Rung, M]) -> tuple[Rung, M]:
        rung, memory = state
        swarm, beta, memory = visit(rung, memory)
        moved = rung._replace(swarm=swarm)
        swarm, log_z = when(rung.beta < 1, lambda: _resampled(key, moved, beta), (swarm, rung.log_z))
        return Rung(swarm, scalars.real(beta), rung.visits + 1, rung.level, log_z), memory

    return repeat_while(lambda state: goes_on(*state), step, (start, memory))


class Ascent(NamedTuple):
    swarm: Swarm
    effort: Effort
    betas: Array  # padded with ones
    tilts: Array  # (temperatures, particles), after the moves at each
    visits: Array
    warmed: Array  # the points after the moves at β = 0

    @property
    def has_arrived(self) -> Array:
        return self.betas[jnp.maximum(self.visits - 1, 0)] >= 1


def ascend(
    key: Array,
    path: Path,
    swarm: Swarm,
    effort: Effort,
    betas: Array,
    *,
    adaptive: ArrayLike,
    max_steps: ArrayLike,
    groups: int = 1,
    linger: int = 0,
    allowance: Array | float = math.inf,
    kernel: Kernel | None = None,
    progress: bool = False,
) -> Ascent:
    """`climb` by moves that need no gradient, up to and including β = 1, with a record of every tilt.

    Args:
        key: A key that nothing else uses.
        path: See `Path`.
        swarm: Draws from the base.
        effort: What has been spent so far.
        betas: From 0 to 1, padded with ones.
        adaptive: Whether to choose each β from the particles instead, in as many steps at most.
        max_steps: The most moves at one temperature.
        groups: Blocks of particles that never resample from each other, and so give an error bar.
        linger: Further rounds of moves at β = 1.
        allowance: Stop rather than spend more evaluations than this in all.
        kernel: See `Kernel`. None for the built-in move.
        progress: Whether to report each temperature.
    """
    count = swarm.base.size
    last = betas.size - 1

    def visit(rung: Rung, record: Ascent) -> tuple[Swarm, Array, Ascent]:
        index = rung.visits
        move_key = jax.random.split(jax.random.fold_in(key, index))[0]
        steps = jnp.minimum(max_steps, jnp.floor((allowance - record.effort.spent) / count))
        swarm, effort = move(move_key, path, rung.beta, rung.swarm, record.effort, steps, kernel)
        report(progress, "tempering", effort.spent)
        following = jnp.minimum(index + 1, last)
        adapts = adaptive & (following < last)
        beta = jnp.where(adapts, next_beta(rung.beta, swarm.tilt), record.betas[following])
        record = record._replace(
            effort=effort,
            betas=record.betas.at[following].set(beta),
            tilts=record.tilts.at[index].set(swarm.tilt),
            warmed=jnp.where(index == 0, swarm.points, record.warmed),
        )
        return swarm, beta, record

    def goes_on(rung: Rung, record: Ascent) -> Array:
        is_done = record.betas[jnp.maximum(rung.visits - 1 - linger, 0)] >= 1
        return ~is_done & (rung.visits <= last) & (record.effort.spent + count <= allowance)

    tilts = jnp.zeros((betas.size, count), swarm.tilt.dtype)
    blank = Ascent(swarm, effort, betas, tilts, jnp.int32(0), swarm.points)
    end, record = climb(key, Rung.first(swarm, groups)._replace(beta=betas[0]), blank, visit, goes_on)
    return record._replace(swarm=end.swarm, visits=end.visits)
