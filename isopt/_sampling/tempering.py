"""Sequential Monte Carlo along base · exp(β · tilt), from β = 0 to 1."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isopt._core.progress import report
from isopt._core.pytrees import finite_or, take
from isopt._sampling.moves import Effort, Kernel, Path, Swarm, move
from isopt._weights.resample import draw_indices
from isopt._weights.tempered import temper_to_ess

_KEPT = 0.6  # the share of effective particles that an adaptive step keeps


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


def _next_beta(beta: Array, tilt: Array) -> Array:
    """The largest β whose incremental weights exp(Δβ · tilt) keep `_KEPT` of the particles effective."""
    step = temper_to_ess(tilt, max_kept=_KEPT).exponent  # it may be 10⁻²⁰ under a vague prior
    resolvable = 1e-4 * beta
    return jnp.minimum(beta + jnp.maximum(step, resolvable), 1)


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
    """Move, reweight and resample at each temperature, up to and including β = 1.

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
    size = count // groups

    def visit(state: Ascent) -> Ascent:
        index = state.visits
        beta = state.betas[state.visits]
        move_key, pick_key = jax.random.split(jax.random.fold_in(key, index))
        steps = jnp.minimum(max_steps, jnp.floor((allowance - state.effort.spent) / count))
        swarm, effort = move(move_key, path, beta, state.swarm, state.effort, steps, kernel)
        report(progress, "tempering", effort.spent)
        tilt = swarm.tilt - finite_or(swarm.tilt.max(), 0)
        following = jnp.minimum(index + 1, last)
        chosen = jnp.where(adaptive & (following < last), _next_beta(beta, tilt), state.betas[following])
        log_weights = jnp.where(tilt > -jnp.inf, (chosen - beta) * tilt, -jnp.inf).reshape(groups, size)
        picks = jax.vmap(lambda k, w: draw_indices(k, w, size))(
            jax.random.split(pick_key, groups), log_weights
        )
        picks = (jnp.maximum(picks, 0) + size * jnp.arange(groups)[:, None]).ravel()
        return Ascent(
            take(swarm, (..., jnp.where(beta < 1, picks, jnp.arange(count)))),
            effort,
            state.betas.at[following].set(chosen),
            state.tilts.at[index].set(swarm.tilt),
            index + 1,
            jnp.where(index == 0, swarm.points, state.warmed),
        )

    def unfinished(state: Ascent) -> Array:
        is_done = state.betas[jnp.maximum(state.visits - 1 - linger, 0)] >= 1
        return ~is_done & (state.visits <= last) & (state.effort.spent + count <= allowance)

    tilts = jnp.zeros((betas.size, count), swarm.tilt.dtype)
    return jax.lax.while_loop(
        unfinished, visit, Ascent(swarm, effort, betas, tilts, jnp.int32(0), swarm.points)
    )
