"""A mixture that climbs an integrand's peaks, by tempered, weighted EM."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from isopt._core import scalars
from isopt._core.control import always, compiled, repeat_while, when
from isopt._core.host import on_host, xp
from isopt._core.keys import subkey
from isopt._core.pytrees import epsilon, matmul, real_dtype, safe_divide, select, take
from isopt._core.report import Info
from isopt._core.scalars import Scalar
from isopt._weights.tempered import temper_to_ess
from isopt.fitting._em import responsibilities
from isopt.fitting._integral.parts import FIRST_PEAK, Explored, as_blend, batch_size, padded, rounds_allowed
from isopt.fitting._integral.peak_search import MAX_PEAKS, Peaks
from isopt.fitting._integral.problem import Batch, Integral, needed_note
from isopt.fitting._stage import Budget, Problem, State
from isopt.proposals._affine import Affine
from isopt.proposals._blend import Blend, to_bump_space
from isopt.proposals._choice import as_logits
from isopt.proposals._defensive import floor_weights
from isopt.proposals._mixture import UNUSED
from isopt.proposals._moments import weighted_moments
from isopt.proposals._spline import Flat


class _Components(NamedTuple):
    """The mixture between two rounds."""

    frames: Affine  # stacked
    is_active: Array
    masses: Array  # the share of ∫|f| that each part of the blend explains
    seeds: Array  # (dim, MAX_PEAKS): in the unit cube, where the components that are new should start
    is_new: Array
    quiet_rounds: Scalar  # since a step was last tempered, or a component added


class _Iteration(NamedTuple):
    explorer: Blend
    batch: Batch  # drawn from it
    following: _Components  # for the next round
    rounds: Scalar


def _survey_spacing(dim: int, size: int) -> float:
    """How far, along one axis, a point of the unit cube typically is from the nearest of a survey."""
    log_ball = dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1)
    return min(math.exp(-(math.log(size) + log_ball) / dim) / math.sqrt(dim), 0.25)


def _unused_frames(dim: int) -> Affine:
    zeros = scalars.real(np.zeros((MAX_PEAKS, dim, dim)))
    return Affine(zeros[:, 0], zeros[:, 0], zeros)


def _frames_around(flat: Flat, u: Array, width: float) -> Affine:
    """A frame for each column of `u`, about `width` wide in the unit cube, and well inside it."""
    room = jnp.minimum(width, 0.7 * jnp.minimum(u, 1 - u))
    y = flat._push(jnp.hstack([u - room, u, u + room]))[0]
    below, centre, above = jnp.split(to_bump_space(flat, y)[0].T, 3)
    resolution = 100 * epsilon() * (1 + jnp.abs(centre))
    scale = jnp.maximum(jnp.minimum(centre - below, above - centre), resolution)
    return Affine(centre, jnp.log(scale), _unused_frames(len(u)).lower)


@compiled("stage", "width", is_brief=always)
def _explorer(flat: Flat, components: _Components, stage: "MixtureEM", width: float) -> Blend:
    """The mixture to draw from next, with a small component at each new seed."""
    fresh = _frames_around(flat, components.seeds, width)
    frames = jax.vmap(select)(components.is_new, fresh, components.frames)
    floor = jnp.append(scalars.real([stage.flat_weight, 0]), components.is_active)
    weights = floor_weights(jnp.where(floor > 0, components.masses, 0), stage.equal_share, floor)
    return Blend(flat, None, frames, as_logits(weights), flat.layout)


def _m_step(
    frame: Affine, shares: Array, v: Array, log_terms: Array, stage: "MixtureEM"
) -> tuple[Affine, Array]:
    """Move one component toward the draws that it is responsible for. Also say if the step was tempered."""
    dim = len(v)
    shares = jnp.where(shares > stage.min_responsibility, shares, 0)
    least, most = (count * (dim + 2) for count in stage.ess_per_axis)
    wanted = jnp.clip(stage.kept_share * shares.sum(), least, most)
    weights, exponent = temper_to_ess(
        log_terms, wanted, shares=shares, max_exponent=stage.exponent, min_exponent=1e-4
    )
    is_tempered = exponent < 1

    # In the frame's own coordinates, where its covariance is the identity.
    moments = weighted_moments(jnp.where(weights > 0, frame.inverse(v), 0), weights)
    identity = np.eye(dim, dtype=real_dtype())
    mean_variance = (moments.ess * jnp.trace(moments.covariance) / dim + 1) / (moments.ess + 1)
    mean, covariance, ess = moments.shrunk(mean_variance * identity, stage.prior_per_axis * dim)
    covariance += jnp.where(is_tempered, stage.momentum, 0) * jnp.outer(mean, mean)
    covariance *= 1 + stage.inflation / math.sqrt(dim)
    pace = jnp.where(is_tempered, 1, stage.pace)
    covariance = pace * covariance + (1 - pace) * identity

    factor = matmul(frame.factor, jax.lax.linalg.cholesky(covariance, symmetrize_input=False))
    moved = Affine.from_factor(frame.forward(pace * mean[:, None])[:, 0], factor)
    resolution = 16 * epsilon() * (0.1 + jnp.abs(moved.shift))
    moved = dataclasses.replace(moved, log_scale=jnp.maximum(moved.log_scale, jnp.log(resolution)))
    is_sound = (ess > 0) & jnp.isfinite(factor + moved.shift).all()
    return select(is_sound, moved, frame), is_tempered & is_sound


def _is_duplicate(log_relative: Array, masses: Array, max_overlap: float) -> Array:
    """The lighter of each two components whose Bhattacharyya overlap ∫√(qⱼ qₖ) is above the limit."""
    roots = jnp.exp(log_relative / 2)
    overlaps = matmul(roots, roots.T) / roots.shape[1]
    is_later = np.tri(len(masses), k=-1, dtype=bool)
    is_lighter = (masses[:, None] < masses) | ((masses[:, None] == masses) & is_later)
    return ((overlaps > max_overlap) & is_lighter).any(1)


@compiled("stage", is_brief=always)
def _em_step(
    explorer: Blend, batch: Batch, quiet_rounds: Scalar, may_add: Scalar, stage: "MixtureEM"
) -> _Components:
    """Update the components from a batch of the explorer's, drop duplicates, and seed one at an outlier."""
    log_terms = batch.log_terms()
    terms = jnp.exp(log_terms)
    terms = safe_divide(terms, terms.sum())
    log_densities = explorer.part_densities(batch.y, jnp.exp(explorer.logits))
    shares = responsibilities(log_densities + explorer.logits[:, None], batch.log_q)
    masses = matmul(shares, terms)
    is_active = explorer.logits[FIRST_PEAK:] > UNUSED
    v = to_bump_space(explorer.flat, batch.y)[0]

    def update(index: Array, state: tuple[Affine, Array]) -> tuple[Affine, Array]:
        def step() -> tuple[Affine, Array]:
            frames, num_tempered = state
            frame, is_tempered = _m_step(take(frames, index), shares[FIRST_PEAK + index], v, log_terms, stage)
            frames = jax.tree.map(lambda stack, own: stack.at[index].set(own), frames, frame)
            return frames, num_tempered + is_tempered

        return when(is_active[index], step, state)

    frames, num_tempered = jax.lax.fori_loop(0, MAX_PEAKS, update, (explorer.bumps, np.int32(0)))
    log_relative = log_densities[FIRST_PEAK:] - batch.log_q
    is_active &= ~_is_duplicate(log_relative, masses[FIRST_PEAK:], stage.max_overlap)

    # While several components are still climbing, any of them may be about to explain an outlier.
    worst = terms.argmax()
    adds = may_add & (terms[worst] * batch.size > stage.outlier) & (num_tempered <= 1)
    is_new = adds & ~is_active & (np.arange(MAX_PEAKS) == is_active.argmin())
    seed = ndtr(explorer.flat.shrink(batch.y[:, worst, None])[0]).clip(1e-6, 1 - 1e-6)
    seeds = jnp.broadcast_to(seed, (len(seed), MAX_PEAKS))
    masses = jnp.maximum(masses, jnp.pad(is_new, (FIRST_PEAK, 0)) * terms[worst])
    quiet_rounds = jnp.where(is_new.any() | (num_tempered > 0), 0, quiet_rounds + 1)
    return _Components(frames, is_active | is_new, masses, seeds, is_new, quiet_rounds)


@on_host
def _with_wide_copies(blend: Blend, factors: tuple[float, ...], share: float) -> Blend:
    """On an open range, put wider copies of the heaviest component in the last places, if those are free."""
    assert blend.bumps is not None
    logits = blend.logits[FIRST_PEAK:]
    log_factors = scalars.real(np.pad(np.log(factors), (MAX_PEAKS - len(factors), 0)))
    is_copy = (log_factors != 0) & (logits <= UNUSED) & xp.any(blend.flat.open_sides > 0)
    frames = take(blend.bumps, xp.where(is_copy, logits.argmax(), np.arange(MAX_PEAKS)))
    frames = dataclasses.replace(frames, log_scale=frames.log_scale + (is_copy * log_factors)[:, None])
    logits = xp.where(xp.pad(is_copy, (FIRST_PEAK, 0)), math.log(share), blend.logits)
    return dataclasses.replace(blend, bumps=frames, logits=logits)


@dataclasses.dataclass(frozen=True)
class MixtureEM:
    """Fit a mixture with a component on each peak to |f|. For `integrate`, after a `PeakSearch`.

    A component is normal at its centre, with a full covariance and exponential tails. Each round draws a
    batch from the mixture, and moves each component to the moments of the draws, with the weights
    responsibility · |f/q|ᵅ. While a few draws dominate, α is lowered, so a component climbs step by step.

    Attributes:
        batch_share: The size of a batch, as a share of the survey's.
        share: Of the budget, for all rounds.
        rounds: The least and the most rounds that this share may come to.
        quiet_rounds: It stops after so many without tempering or a new component. They average out noise.
        start_width: Of a new component, in spacings of the survey, so that it reaches its peak.
        equal_share: Of the draws, shared equally, since a peak that is not yet climbed seems to have no mass.
        flat_weight: The flat proposal's part in that share, where a component has 1. It finds new peaks.
        exponent: The largest α. 1 matches moments; 2 minimises the variance, but is unstable.
        kept_share: Tempering keeps this share of a component's draws as its effective sample size ...
        ess_per_axis: ... within these multiples of dim + 2: enough for a mean, and for a covariance.
        min_responsibility: Less counts as none, or one draw on another peak would outweigh a component's own.
        prior_per_axis: The covariance is shrunk toward a sphere of its size, by so many draws for each axis.
        momentum: A tempered step adds this share of its square to the covariance, to keep up its speed.
        inflation: The covariance is multiplied by 1 + inflation / √dim. Too narrow costs more than too wide.
        pace: The share of an untempered step that is taken, which averages over rounds.
        max_overlap: Two components that overlap more are on one peak, and the lighter goes.
        outlier: A draw whose |f/q| is so many times the mean gets a component of its own ...
        adding_margins: ... but not in so many first rounds, nor last ones, where it could not climb.
        wide_copies: On an infinite range, the heaviest component ends with copies so many times as wide.
            Together they follow a power-law tail, of which a batch sees too little for EM.
        copy_share: The weight of each, unless a `Trial` chooses better.

    References:
        Cappé et al. (2008), Adaptive importance sampling in general mixture classes.
    """

    batch_share: float = 1 / 8
    share: float = 1 / 18
    rounds: tuple[int, int] = (8, 40)
    quiet_rounds: int = 6
    start_width: float = 1.3
    equal_share: float = 0.5
    flat_weight: float = 1 / 8
    exponent: float = 1.5
    kept_share: float = 0.1
    ess_per_axis: tuple[float, float] = (2.0, 10.0)
    min_responsibility: float = 1e-4
    prior_per_axis: float = 2.0
    momentum: float = 0.3
    inflation: float = 0.6
    pace: float = 0.75
    max_overlap: float = 0.8
    outlier: float = 20.0
    adding_margins: tuple[int, int] = (2, 5)
    wide_copies: tuple[float, ...] = (2.5, 6.0, 15.0)
    copy_share: float = 0.02

    def prepare(self, problem: Problem, state: State, budget: Budget) -> State:
        blend = as_blend(Integral.of(problem, self), state)
        logits = padded(blend.logits, FIRST_PEAK + MAX_PEAKS, UNUSED)
        frames = blend.bumps or _unused_frames(problem.dim)
        return state.replace(proposal=dataclasses.replace(blend, bumps=frames, logits=logits))

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, Info]:
        problem = Integral.of(problem, self)
        problem._show("climbing peaks", budget)
        peaks: Peaks = needed_note(state, "peaks", self, "PeakSearch")
        survey: Batch = state.notes["survey"]
        size = batch_size(survey, self.batch_share)
        max_rounds = rounds_allowed(budget, size, self.share, self.rounds)
        width = self.start_width * _survey_spacing(problem.dim, survey.size)

        def goes_on(last: _Iteration) -> Scalar:
            is_changing = scalars.read(last.following.quiet_rounds) < self.quiet_rounds
            return (last.rounds < max_rounds) & is_changing

        def one_round(last: _Iteration) -> _Iteration:
            explorer = _explorer(problem.flat, last.following, self, width)
            batch = problem.draw(subkey(key, last.rounds), explorer, size)[1]
            early, late = self.adding_margins
            may_add = (last.rounds >= early) & (last.rounds < max_rounds - late)
            following = _em_step(explorer, batch, last.following.quiet_rounds, may_add, self)
            return _Iteration(explorer, batch, following, last.rounds + 1)

        frames = _unused_frames(problem.dim)
        masses = scalars.real(xp.append(np.array([True, False]), peaks.is_found))
        components = _Components(frames, peaks.is_found, masses, peaks.u, peaks.is_found, np.int32(0))
        logits = padded(scalars.real([0]), masses.size, UNUSED)
        only_flat = Blend(problem.flat, None, frames, logits, problem.layout)
        last = repeat_while(
            goes_on, one_round, _Iteration(only_flat, problem.blank_batch(size), components, np.int32(0))
        )

        blend = dataclasses.replace(last.explorer, spline=as_blend(problem, state).spline)
        weights = xp.exp(blend.logits)
        explored = Explored(last.batch, scalars.real(weights * size * (last.rounds > 0)))
        findings = {"rounds": last.rounds, "components": (weights[FIRST_PEAK:] > 0).sum()}
        if problem.flat.may_be_open:
            blend = _with_wide_copies(blend, self.wide_copies, self.copy_share)
        state = state.replace(proposal=blend).note(mixture=explored)
        return state, Info("mixture EM", last.rounds * size, findings)
