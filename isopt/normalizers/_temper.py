"""log Z from a prior and a likelihood alone."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from isopt._core.box import Box
from isopt._core.checks import as_args, as_count, as_key, check_choice
from isopt._core.control import compiled, is_concrete
from isopt._core.devices import as_mesh
from isopt._core.entry import public
from isopt._core.function import Function, stage, stage_scalar
from isopt._core.layout import Layout, point_layout
from isopt._core.progress import report
from isopt._core.pytrees import PyTree, finite_or, pytree, real_dtype, safe_divide
from isopt._core.result import Estimate
from isopt._core.status import Status, first_failure
from isopt._sampling.moves import Kernel, first_swarm, trace_kernel
from isopt._sampling.reweight import log_z_change
from isopt._sampling.source import REPLICATES
from isopt._sampling.tempering import Ascent, ascend
from isopt._sampling.user_kernel import SamplerFactory
from isopt._weights.bridge import log_z_estimate
from isopt._weights.chains import is_significant
from isopt._weights.estimators import with_rounding
from isopt._weights.replicates import replicate_error
from isopt.normalizers import _schedule
from isopt.normalizers._ladder import as_betas, curve_of, trapezoid_error, trapezoid_weights

_PILOT_TEMPERATURES = 128  # at most
_MAX_SCATTER = 1.0  # nats among the groups, beyond which their mean is too skewed for its error bar
_MIN_SHARE = 0.05  # of effective particles in one step
_MAX_NUMBERS = 2**30
_BRIEF_WORK = 1e8  # of moving all particles once at each temperature

_Carry = tuple[Array, Array, Array]  # from the pilot to the run: temperatures, evaluations, invalid draws


@pytree
class _Model:
    """A prior and a likelihood, over all of space."""

    log_prior: Function
    log_likelihood: Function | None
    box: Box | None

    @property
    def work(self) -> float:
        """Of moving one particle once."""
        parts = self.log_prior, self.log_likelihood
        return sum(part.program.work + 50 for part in parts if part is not None)

    def constrain(self, y: Array) -> tuple[Array, ArrayLike]:
        return (y, 0) if self.box is None else self.box.constrain(y)

    def __call__(self, y: Array) -> tuple[Array, Array]:
        x, log_jacobian = self.constrain(y)
        log_prior = self.log_prior(x) + log_jacobian
        return log_prior, jnp.zeros_like(log_prior) if self.log_likelihood is None else self.log_likelihood(x)


def _joint(model: _Model, y: Array) -> Array:
    return jnp.add(*model(y))


def _draw(key: Array, _: Array, sample_prior: Callable[..., PyTree], *args: PyTree) -> PyTree:
    draw = sample_prior(key, *args)
    point_layout(draw, "A draw from sample_prior")
    if whole := set(Layout.of(draw, keep_integers=True).kinds) - {"real"}:
        raise TypeError(
            f"sample_prior must draw floats, since they are moved by a random walk, but drew {whole.pop()}. "
            "Sum discrete parameters out of the likelihood."
        )
    return draw


def _has_drifted(drawn: Array, moved: Array) -> Array:
    """Whether moves that keep the prior changed the place or the width of the draws from it."""
    middle = jnp.median(drawn, axis=1, keepdims=True)
    spread = jnp.median(jnp.abs(drawn - middle), axis=1, keepdims=True)

    def features(y: Array) -> Array:
        z = jnp.tanh(safe_divide(y - middle, 2 * spread))
        return jnp.vstack([z, jnp.abs(z), jnp.abs(z).mean(0)])

    changes = features(moved) - features(drawn)
    count = drawn.shape[1]
    return is_significant(safe_divide(changes.mean(1), changes.std(1) / math.sqrt(count)), count - 1)


def _summarise(end: Ascent, count: int) -> Estimate:
    """Each group's product of mean weights is unbiased for Z, and their scatter gives the error."""
    betas = end.betas[:count]
    level = finite_or(end.swarm.tilt.max(), 0)  # taken out of every log likelihood, against rounding
    values = (end.tilts[:count] - level).reshape(count, REPLICATES, -1)
    widths = jnp.diff(betas)[:, None, None]
    log_weights = jnp.where(widths > 0, widths * values[:-1], 0)
    logs = (jax.nn.logsumexp(log_weights, axis=2) - math.log(values.shape[2])).sum(0)
    log_z = level + (jax.nn.logsumexp(logs) - math.log(REPLICATES))
    stderr = replicate_error(jax.nn.softmax(logs) - 1 / REPLICATES)
    ess = 1 / (jax.nn.softmax(log_weights.reshape(count - 1, -1)) ** 2).sum(1).max()

    curve = curve_of(values.reshape(count, -1))
    groups = curve_of(values)
    integrals = (trapezoid_weights(betas)[:, None] * groups.mean).sum(0) + jnp.log(groups.share[0])
    status = first_failure(
        (jnp.all(logs == -jnp.inf), Status.ZERO_WEIGHTS),
        ((betas[0] != 0) | (betas[-1] != 1) | ~jnp.all(widths >= 0), Status.COARSE_LADDER),
        (~(ess >= _MIN_SHARE * curve.share[0] * values[0].size), Status.COARSE_LADDER),
        (~(logs.std(ddof=1) <= _MAX_SCATTER), Status.PARTICLES_DISAGREE),
    )
    details = {
        "betas": betas,
        "log_likelihoods": end.tilts[:count],
        "mean": level + curve.mean,
        "variance": curve.sd**2,
        "thermodynamic": level + integrals.mean(),
        "thermodynamic_stderr": with_rounding(
            replicate_error((integrals - integrals.mean()) / REPLICATES), 1 + abs(log_z)
        ),
        "discretization_error": trapezoid_error(betas, curve),
    }
    stderr = jnp.where(jnp.isfinite(log_z), with_rounding(stderr, 1 + jnp.abs(log_z)), jnp.inf)
    dof = jnp.asarray(REPLICATES - 1.0)
    return log_z_estimate(
        log_z,
        stderr,
        status,
        end.effort.spent,
        details=details,
        ess=ess,
        dof=dof,
        num_invalid=end.effort.num_invalid,
    )


@compiled("pilot", "particles", "progress", "brief", is_brief=lambda *_, brief: brief)
def _temper(
    key: Array,
    model: _Model,
    sampler: Function,
    betas: Array,
    max_steps: ArrayLike,
    pilot: str | None,
    particles: int,
    kernel: Kernel | None,
    progress: bool,
    *,
    brief: bool,
) -> tuple[Estimate, Array, Array]:
    """The estimate, and the particles at β = 0 and at β = 1. A pilot and the run share one loop body."""
    model, sampler, betas, kernel = jax.lax.stop_gradient((model, sampler, betas, kernel))
    count = betas.size
    box = model.box
    padding = jnp.ones(0 if pilot is None else max(_PILOT_TEMPERATURES - count, 0))

    def run(last: _Carry, index: Array) -> tuple[_Carry, tuple[Ascent, Array, Array]]:
        betas, spent, invalid = last
        draw_key, move_key = jax.random.split(jax.random.fold_in(key, index))
        x = sampler(jnp.zeros((1, particles)), draw_key)
        y = x if box is None else box.unconstrain(x)[0]
        swarm, effort = first_swarm(model, y)
        status = first_failure(
            (box is not None and ~box.is_valid, Status.BAD_BOUNDS),
            (~jnp.isfinite(x).all() | (effort.num_invalid > 0), Status.NOT_FINITE),
            (
                jnp.any(swarm.base == -jnp.inf) | (box is not None and ~box.contains(x).all()),
                Status.DRAWS_OUTSIDE,
            ),
        )
        effort = effort._replace(spent=effort.spent + spent, num_invalid=effort.num_invalid + invalid)
        end = ascend(
            move_key,
            model,
            swarm,
            effort,
            jnp.append(betas, padding),
            adaptive=index == 0,
            max_steps=max_steps,
            groups=REPLICATES,
            kernel=kernel,
            progress=progress,
        )
        if pilot is not None:
            curve = curve_of(end.tilts[jnp.minimum(jnp.arange(len(end.tilts)), end.visits - 1)])
            betas = _schedule.spread_nodes(end.betas, curve, count, pilot)
        return (betas, end.effort.spent, end.effort.num_invalid), (end, y, status)

    zero = jnp.zeros((), real_dtype())
    indices = jnp.arange(1 if pilot is None else 0, 2, dtype=jnp.int32)  # 0 is the pilot
    runs = jax.lax.scan(run, (jnp.sort(betas), zero, zero), indices)[1]
    end, y, status = jax.tree.map(lambda leaf: leaf[-1], runs)
    result = _summarise(end, count)
    status = first_failure(
        (status != 0, status),
        (end.effort.num_invalid > 0, Status.NOT_FINITE),
        (_has_drifted(y, end.warmed), Status.DRAWS_MISMATCH),
        (True, result.status),
    )
    draws = sampler.output.unravel(model.constrain(end.swarm.points)[0])
    details = {**(result.details or {}), "draws": draws}
    return dataclasses.replace(result, status=status, details=details), y, end.swarm.points


@public
def temper(
    key: Array,
    log_prior: Callable[..., ArrayLike],
    sample_prior: Callable[..., PyTree],
    log_likelihood: Callable[..., ArrayLike],
    *,
    args: tuple[PyTree, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    num_particles: int = 4096,
    num_temperatures: int = 64,
    schedule: str | Sequence[float] | ArrayLike = "optimal",
    kernel: SamplerFactory | None = None,
    max_steps: int = 20,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate log Z = log E_prior[L], by tempering particles through prior × L^β from β = 0 to 1.

    A pilot run chooses its temperatures as it goes, and measures where they should be. Fresh
    particles then climb that schedule in 16 groups, which are moved, reweighted and resampled at
    each temperature. Each group gives Ẑ = Πᵢ mean L^(βᵢ₊₁ − βᵢ), and their scatter gives the error.
    The derivative of `value` is E_posterior[∇ log(prior · L)] − E_prior[∇ log prior].

    Args:
        key: A JAX random key.
        log_prior: At one point, as `log_prior(x, *args)`. It may be unnormalised.
        sample_prior: `sample_prior(key, *args)` returns one draw from the prior: an array or a pytree,
            of floats.
        log_likelihood: At one point, as `log_likelihood(x, *args)`, with all its constants.
        args: Further arguments of all three functions.
        lower: Lower bounds, broadcastable to the point. Infinities are allowed.
        upper: Upper bounds.
        num_particles: Rounded up to a multiple of 16.
        num_temperatures: How many, 0 and 1 included.
        schedule: A method of `isopt.normalizers.schedule`, or the temperatures themselves. Only
            "optimal" and "variance" run a pilot.
        kernel: In place of the built-in move, which needs no gradient: a function such as
            `lambda log_density: blackjax.mala(log_density, 0.3)`. It is given a density over flat,
            unbounded, whitened vectors, so one step size suits every temperature. It must keep that
            density exactly, as a sampler with a Metropolis test does.
        max_steps: The most moves at one temperature. They end sooner once the particles have spread.
        mesh: A `jax.sharding.Mesh` whose devices share the evaluations of the built-in move.
        progress: Whether to show a progress line.

    Returns:
        An `Estimate` of log Z, whose `ess` is that of the longest step. `details` holds "draws" from
        the posterior; "betas", with the "log_likelihoods" at each and their "mean" and "variance"; and
        the trapezoid rule's "thermodynamic", "thermodynamic_stderr" and "discretization_error".

    Examples:
        >>> import jax, isopt
        >>> log_prior, log_likelihood = lambda x: -0.5 * x**2, lambda x: -49.5 * x**2
        >>> result = isopt.normalizers.temper(jax.random.key(0), log_prior, jax.random.normal, log_likelihood)
        >>> round(float(result.value), 1)  # −log 10
        -2.3

    References:
        Del Moral, Doucet and Jasra (2006), Sequential Monte Carlo samplers.
    """
    key = as_key(key)
    mesh = as_mesh(mesh)
    if not callable(sample_prior):
        raise TypeError(f"sample_prior must be a function of a key, but got {sample_prior!r:.60}.")
    if not (kernel is None or callable(kernel)):
        raise TypeError(f"kernel must be a function from a log density to a sampler, but got {kernel!r:.60}.")
    sampler = stage(_draw, Layout.vector(1), (sample_prior, *as_args(args)), "sample_prior", keyed=True)
    layout = sampler.output
    mesh = mesh if kernel is None else None
    model = _Model(
        stage_scalar(log_prior, layout, args, "log_prior").on(mesh),
        stage_scalar(log_likelihood, layout, args, "log_likelihood").on(mesh),
        Box.of(layout, lower, upper),
    )
    pilot = None
    if isinstance(schedule, str):
        check_choice("schedule", schedule, _schedule.FIXED + _schedule.PILOTED)
        pilot = schedule if schedule in _schedule.PILOTED else None
        betas = _schedule.schedule(num_temperatures, "uniform" if pilot else schedule)
        betas = jnp.sign(betas) if pilot else betas  # ones, for the pilot to overwrite
    else:
        betas = as_betas(schedule, "schedule")
    most = _MAX_NUMBERS // (max(betas.size, _PILOT_TEMPERATURES) + 8 * layout.size)
    particles = -(-as_count("num_particles", num_particles, 4 * REPLICATES, most) // REPLICATES) * REPLICATES
    steps = np.asarray(as_count("max_steps", max_steps, 1, 2**24), real_dtype())
    brief = model.work * particles * betas.size < _BRIEF_WORK
    step = None if kernel is None else trace_kernel(kernel, model, layout.size)
    result, first, last = _temper(
        key, model, sampler, betas, steps, pilot, particles, step, progress, brief=brief
    )
    if not is_concrete(model):
        prior = dataclasses.replace(model, log_likelihood=None)
        even = jnp.zeros(particles)
        log_z = result.value + log_z_change(jax.tree_util.Partial(_joint, model), last, even)
        log_z -= log_z_change(jax.tree_util.Partial(_joint, prior), first, even)
        result = dataclasses.replace(result, value=log_z, log_z=log_z)
    report(progress, "done", result.num_evaluations)
    return result._warn()
