"""Measure the mass that a run's draws did not reach, as in a funnel's neck or at the end of a ridge.

Let W be the largest weight of a run. Given W, the other draws follow the proposal where w < W. So the run
has the bias of weights that are cut off at W, which no statistic of its own draws can show:

    log Z is low by  m = E_π̄[(1 − W/w)₊],   and a mean is low by  E_π̄[(1 − W/w)₊ (f − mean)].

Both are expectations under the target. Walkers start as weighted draws, and take Metropolis steps that
leave the target invariant, so their mass flows into whatever the draws left empty. Those of high weight
are split and the others merged, which keeps the expected mass of every region: a weighted ensemble.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core import scalars
from isopt._core.audit import Audit, Errors
from isopt._core.control import compiled, when
from isopt._core.function import Function
from isopt._core.keys import subkey
from isopt._core.layout import Layout
from isopt._core.pytrees import finite_or, matmul, select
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar
from isopt._core.status import Status
from isopt._sampling.replay import Record
from isopt._sampling.sobol import Sobol
from isopt.fitting._density.problem import DensityProblem
from isopt.fitting._stage import Budget
from isopt.fitting._target import Target
from isopt.proposals._base import Proposal


class _Run(NamedTuple):
    """What the walkers need to know of the run that they audit."""

    log_top: Scalar  # its largest log weight
    log_z: Scalar
    mean: Array  # flat
    error: Scalar  # of log Z
    tol: Scalar
    cost: Scalar  # in evaluations, with its fit


class _Found(NamedTuple):
    bias: Errors
    evaluations: Scalar


@dataclasses.dataclass(frozen=True)
class MissedMass:
    """How `Refinement` measures the bias from mass that a run did not reach, by a weighted ensemble.

    With W the run's largest weight, log Z is low by E[(1 − W/w)₊] under the target, and a mean by
    E[(1 − W/w)₊ (f − mean)]. Metropolis walkers estimate both, and `margin` times each joins its error.
    After a least effort, they stop if the mass exceeds the tolerance, or grows too slowly to reach the error.

    Attributes:
        num_walkers: With fewer, those in a small region all descend from one.
        num_seeds: Draws of the proposal that the walkers are picked from. Some dozens must fall at the
            edge of a region that holds a thousandth of the mass.
        num_steps: Metropolis steps in a round. Only its end needs the proposal's density, which is dear.
        min_rounds: Before the first judgement. In fewer, no walker may have crossed the edge.
        effort: Nor is there a judgement before they have spent this share of what the fit and the run did.
            A target that was hard to fit has edges that take long to find.
        max_rounds: Enough to fill about half of a neck in ten dimensions. 0 turns the audit off.
        reserved_share: Of the evaluations that the fit has left. It also gets what the run leaves.
        strides: The range of a step, in differences between two walkers. It is wide, since a ridge that
            bends is thinner than the cloud of walkers on it.
        least_gap: The fewest places, in the order of weight, between those two. Closer ones are often copies.
        memory: The share of its favour that a walker keeps in a round. Weights flicker near an edge,
            and a walker that is merged at every dip seldom gets across.
        margin: The bound over the estimate. The walkers' mean tends to the truth from below, and
            their median is about half of it.

    References:
        Huber and Kim (1996), Weighted-ensemble Brownian dynamics simulations for protein association
        reactions. Ter Braak (2006), A Markov chain Monte Carlo version of differential evolution.
    """

    num_walkers: int = 512
    num_seeds: int = 2**15
    num_steps: int = 4
    min_rounds: int = 16
    effort: float = 0.5
    max_rounds: int = 256
    reserved_share: float = 0.1
    strides: tuple[float, float] = (0.05, 1.0)
    least_gap: int = 4
    memory: float = 0.8
    margin: float = 2.0

    def reserve(self, budget: Budget) -> Scalar:
        """The evaluations to keep back from a run, lest it leave none for its audit."""
        most = self.num_seeds + self.max_rounds * self.num_steps * self.num_walkers
        share = self.reserved_share * (float(budget.total) - budget.spent)
        return scalars.real(scalars.minimum(share, float(most if self.max_rounds else 0)))

    def audit(
        self,
        key: Array,
        problem: DensityProblem,
        proposal: Proposal,
        result: Estimate,
        record: Record,
        funds: Scalar,
    ) -> tuple[Audit, Scalar]:
        """The audit of a run of `proposal`, and how many of the `funds` of evaluations it took.

        It is skipped if they do not pay for one round, and as many seeds.
        """
        is_wanted = self.max_rounds > 0 and funds >= 2 * self.num_steps * self.num_walkers
        cost = scalars.real(result.num_evaluations)
        run = _Run(record.reference, result.log_z, record.mean, result.log_z_stderr, problem.tol, cost)
        inputs = key, problem.target, problem.integrand.f, proposal, run, funds, problem.output, self
        errors = Errors(result.stderr, result.log_z_stderr)
        nothing = _Found(jax.tree.map(scalars.zeros_like, errors), scalars.real(0))
        found = scalars.read(when(is_wanted, lambda: _walk(*inputs), nothing))
        runs = scalars.integer(is_wanted)
        audit = Audit("missed mass", found.bias, if_excessive=Status.UNREACHED_MASS, runs=runs)
        return audit, found.evaluations


class _Walkers(NamedTuple):
    """In falling order of weight, once resampled."""

    points: Array
    log_density: Array
    log_weights: Array
    masses: Array  # shares of the target's
    favour: Array  # walkers for each unit of mass, up to a constant


def _resampled(walkers: _Walkers, count: int, offset: Array, resolution: Scalar, memory: float) -> _Walkers:
    """Systematic resampling by mass × favour, which keeps the expected mass of every region.

    The favour is 1 / (the mass of higher weight), so each decade of that mass gets as many walkers,
    down to the `resolution`.
    """
    order = jax.lax.top_k(walkers.log_weights.astype(jnp.float32), walkers.masses.size)[1]  # a fast sort
    masses = walkers.masses[order]
    favour = jnp.maximum(1 / (jnp.cumsum(masses) + resolution), memory * walkers.favour[order])
    edges = jnp.cumsum(masses * favour)
    spacing = edges[-1] / count
    ticks = jnp.minimum(jnp.arange(count) + offset, count - 0.01)  # or rounding may pick a massless one
    places = jnp.searchsorted(edges, ticks * spacing)
    chosen, favour = order[places], favour[places]
    return _Walkers(
        walkers.points[:, chosen],
        walkers.log_density[chosen],
        walkers.log_weights[chosen],
        spacing / favour,
        favour,
    )


def _log_uniform(u: Array, low: float, high: float) -> Array:
    return low * (high / low) ** u


def _jumps(u: Array, points: Array, options: MissedMass) -> Array:
    """Symmetric steps along the differences of random pairs, most of which are alike in weight.

    Such pairs tend to lie in one region, so the steps take its shape, however poorly the proposal fits it.
    """
    count = points.shape[1]
    first = (u[0] * count).astype(jnp.int32)
    second = (first + _log_uniform(u[1], options.least_gap, count / 2).astype(jnp.int32)) % count
    stride = _log_uniform(u[2], *options.strides)
    return jnp.where(u[3] < 0.5, stride, -stride) * (points[:, first] - points[:, second])


class _Progress(NamedTuple):
    walkers: _Walkers
    turn: Array  # the rounds of moves so far. It is negative while seeds are drawn.
    bias: Array  # of log Z, and then of each output


@compiled("output", "options", is_brief=lambda key, target, *_: target.is_cheap)
def _walk(
    key: Array,
    target: Target,
    f: Function | None,
    proposal: Proposal,
    run: _Run,
    funds: Scalar,
    output: Layout,
    options: MissedMass,
) -> _Found:
    """Seeds and moves share one loop, so that the target and the resampling compile once."""
    count, round_cost = options.num_walkers, options.num_steps * options.num_walkers
    num_batches = (jnp.minimum(options.num_seeds, funds / 2) // count).astype(jnp.int32)
    max_rounds = jnp.minimum(options.max_rounds, (funds - num_batches * count) // round_cost)
    min_rounds = jnp.maximum(options.min_rounds, options.effort * run.cost // round_cost)
    move_dim = 5 * options.num_steps  # four numbers make a jump, and one decides on it
    seed_dim = proposal.unit_dim or 0
    zeros = jnp.zeros(count)

    def draw(batch: Array, unit: Array) -> tuple[Array, Array]:
        return proposal._push(unit) if seed_dim else proposal._draw(subkey(key, -1 - batch), count)

    def advance(progress: _Progress) -> _Progress:
        old, turn, bias = progress
        batch, is_seeding = turn + num_batches, turn < 0
        unit = Sobol.of(subkey(key, batch), 1 + move_dim + seed_dim).points(0, count)
        offset, u = unit[0, 0], unit[1 : 1 + move_dim].reshape(options.num_steps, -1, count)
        seeds, log_q = when(is_seeding, lambda: draw(batch, unit[1 + move_dim :]), (old.points, zeros))

        def step(index: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            points = jnp.where(is_seeding, seeds, now[0] + _jumps(u[index], old.points, options))
            log_density = finite_or(target(points), -jnp.inf)
            is_accepted = is_seeding | (log_density - now[1] > jnp.log(u[index, 4]))
            return select(is_accepted, (points, log_density), now)

        steps = jnp.where(is_seeding, 1, options.num_steps)
        points, log_density = jax.lax.fori_loop(0, steps, step, (old.points, old.log_density))
        log_q = when(~is_seeding, lambda: proposal._log_density(points), log_q)
        # A seed that overflowed has no weight. A walker may have gone where the proposal's density is zero.
        log_weights = finite_or(log_density - log_q, jnp.where(is_seeding, -jnp.inf, jnp.inf))

        # The seeds' weights are cut off as the run's were. A batch joins the mean of those before it.
        seed_masses = jnp.exp(jnp.minimum(log_weights, run.log_top) - run.log_z) / count
        new_share = jnp.where(is_seeding, 1 / (batch + 1), 1)
        masses = jnp.where(is_seeding, seed_masses, old.masses / old.masses.sum())
        new = _Walkers(points, log_density, log_weights, new_share * masses, old.favour * ~is_seeding)
        old = old._replace(masses=(1 - new_share) * old.masses)
        both = jax.tree.map(lambda *parts: jnp.hstack(parts), old, new)
        walkers = _resampled(both, count, offset, run.error, options.memory)

        # A mean over the rounds, each weighted by its number, since the early ones have found less.
        now = when(~is_seeding, lambda: _bias(new, target, f, run), bias)
        return _Progress(walkers, turn + 1, bias + (now - bias) * 2 / (jnp.maximum(turn, 0) + 2))

    def goes_on(progress: _Progress) -> Array:
        turn, mass = progress.turn, progress.bias[0]
        # Under a reversible chain the mass that has left a set grows at most linearly with time.
        may_matter = mass * max_rounds > run.error * turn
        is_open = may_matter & (mass < jnp.hypot(run.error, run.tol))
        return (turn < max_rounds) & ((turn < min_rounds) | is_open)

    nobody = _Walkers(jnp.zeros((target.dim, count)), zeros, zeros, zeros, zeros)
    end = jax.lax.while_loop(goes_on, advance, _Progress(nobody, -num_batches, jnp.zeros(1 + output.size)))
    bounds = options.margin * jnp.abs(end.bias)
    evaluations = scalars.real(num_batches * count + end.turn * round_cost)
    return _Found(Errors(output.unravel_errors(bounds[1:]), bounds[0]), evaluations)


def _bias(walkers: _Walkers, target: Target, f: Function | None, run: _Run) -> Array:
    """Σ mass · (1 − W/w)₊, alone and then times f − mean."""
    missed = walkers.masses * -jnp.expm1(jnp.minimum(run.log_top - walkers.log_weights, 0))
    x = walkers.points if target.box is None else target.box.constrain(walkers.points)[0]
    deviations = (x if f is None else f(x)) - run.mean[:, None]
    return jnp.append(missed.sum(), matmul(finite_or(deviations, 0), missed))
