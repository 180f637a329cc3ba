"""Where each wave of the search for modes starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.keys import murmur
from isopt._core.pytrees import real_dtype, take
from isopt._sampling.sobol import fixed_points
from isopt.fitting._density.blur import Blur
from isopt.fitting._density.search import (
    FROM_PEAK,
    NO_TRIAL,
    Plan,
    Search,
    affordable,
    bookkeeping,
    is_wave_due,
    wants_blur,
)
from isopt.fitting._target import apply
from isopt.proposals._base import normal_quantile


class Wave(NamedTuple):
    """The arguments of `maximize`."""

    starts: Array
    frame: Array
    seed: Array
    iterations: Array
    blur: Blur | None
    patience: Array


def _trial_start(plan: Plan, search: Search) -> tuple[Array, Array]:
    """The mean and widths that a trial climbs from."""
    peak = take(search.peaks, (..., search.peaks.values.argmax()))
    is_peak, width = search.trial == FROM_PEAK, plan.options.trial_width * plan.spread
    return jnp.where(is_peak, peak.points, plan.init), jnp.where(is_peak, peak.scales, width)


@bookkeeping
def plan_wave(plan: Plan, search: Search, key: Array) -> Wave:
    """The next climb. It has no iterations while a peak is waiting."""
    is_trial, is_blurred = search.trial != NO_TRIAL, wants_blur(plan, search)
    dim, count = search.peaks.points.shape
    best = take(search.found.affine, search.found.log_mass.argmax())
    seed = murmur(jax.random.key_data(key).ravel()[-1] + murmur(search.waves.astype(jnp.uint32)))
    # A random shift modulo 1 compiles far sooner than a scrambling, and is enough to place starts.
    shift = murmur(np.arange(dim, dtype=np.uint32)[:, None] + seed) * 2.0**-32
    u = fixed_points(dim, count).astype(real_dtype()) + shift
    z = normal_quantile(u - jnp.floor(u))
    # Consecutive Sobol points are balanced, so each radius gets starts in all directions.
    columns = np.arange(count)[None]
    lane = jnp.where(is_blurred, 2 * columns % count, columns)  # only the first half then start
    offsets = jnp.array([1, 3, 10, 30], real_dtype())[lane * 4 // count] * z
    first = plan.init[:, None] + plan.spread * offsets * (lane > 0)
    around_init = plan.init[:, None] + plan.spread * 3 * offsets
    around_best = best.shift[:, None] + apply(best.factor, 4 * offsets)
    later = jnp.where(lane // max(count // 8, 1) % 2, around_best, around_init)
    # The first wave's other peaks go on. A start exactly on its peak would learn nothing of its width.
    nudged = search.peaks.points + apply(search.frame, 0.2 * search.peaks.scales * z)
    goes_on = search.is_open & (search.waves == 1) & ~is_blurred
    starts = jnp.where(search.waves == 0, first, jnp.where(goes_on, nudged, later))

    origin, widths = _trial_start(plan, search)
    starts = jnp.where(is_trial, origin[:, None], starts)
    frame = jnp.where(is_trial, search.frame, best.factor)  # the first wave's frame is the user's units
    blur = Blur(is_blurred, is_trial, widths) if plan.can_blur else None
    iterations = affordable(
        0.4 * (plan.budget - search.spent), plan.lbfgs_cost, plan.options.lbfgs.max_iterations
    )
    is_due = is_wave_due(plan, search) | (is_trial & plan.can_blur)
    # A start that is cut short gets a normal of its own, which in many dimensions costs more than waiting.
    fits_stragglers = (search.waves > 0) & ~is_blurred & ~is_trial
    patience = affordable(plan.options.usual_fit * plan.gaussian_cost, plan.lbfgs_cost, iterations)
    return Wave(starts, frame, seed, is_due * iterations, blur, fits_stragglers * patience)
