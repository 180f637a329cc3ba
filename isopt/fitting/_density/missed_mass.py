"""Look for mass that a proposal almost never reaches, as in the neck of a funnel.

There the weights are huge, but so rare that no run shows them. So walkers move by Metropolis
steps that leave the target invariant, in the normal coordinates that the proposal maps. Those
whose weight grows are split, and share their mass: a weighted ensemble, after Huber and Kim (1996).
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core import scalars
from isopt._core.audit import Audit, Errors
from isopt._core.control import compiled, when
from isopt._core.keys import subkey
from isopt._core.pytrees import finite_or, matmul
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar
from isopt._core.status import Status
from isopt._sampling.moves import crank_nicolson
from isopt._sampling.replay import Record
from isopt._sampling.sobol import Sobol
from isopt.fitting._density.problem import DensityProblem
from isopt.fitting._stage import Budget, State
from isopt.fitting._target import Target
from isopt.proposals._base import Proposal, normal_quantile


class Missed(NamedTuple):
    mass: Scalar  # a bound, as a share of all
    evaluations: Scalar

    def audit(self, result: Estimate, record: Record) -> Audit:
        """Missing a share m of the mass lowers log Z by m, and moves a mean by about m deviations."""
        status = scalars.read(result.status)
        mass = self.mass * ((status == Status.OK.value) | (status == Status.HEAVY_TAIL.value))
        bias = Errors(jax.tree.map(lambda sd: mass * sd, scalars.read(record.sd)), mass)
        runs = scalars.integer(self.evaluations > 0)
        return Audit("missed mass", bias, if_excessive=Status.UNREACHED_MASS, runs=runs)


@dataclasses.dataclass(frozen=True)
class MissedMass:
    """How `Refinement` bounds the mass that a flow misses in a neck, by a weighted ensemble of walkers.

    Attributes:
        num_walkers: A power of two.
        max_steps: Of each. They get at most a third of what is left of the budget.
        fresh_steps: The first steps draw independently, to seed the walkers.
        last_steps: The mass is averaged over these.
        strides: The range of the Crank–Nicolson step, where 1 is an independent draw.
        greed: Walkers are shared out by mass × weight to this power.
        plain_odds: Of a walker that is chosen by mass alone. Without such, the bulk's mass would drift.
        undercount: The factor from the mass found to its bound. Walkers only begin to fill a neck.
    """

    num_walkers: int = 1024
    max_steps: int = 128
    fresh_steps: int = 16
    last_steps: int = 16
    strides: tuple[float, float] = (0.25, 0.75)
    greed: float = 1.5
    plain_odds: float = 0.5
    undercount: float = 50.0

    def weigh(
        self, key: Array, problem: DensityProblem, state: State, budget: Budget, unseen_variance: float
    ) -> Missed | None:
        """None unless a flow may have been trained on the modes of a search."""
        if not {"modes", "flow_rounds"} <= set(state.notes):
            return None
        funds = (float(budget.total) - budget.spent) / 3
        steps = scalars.integer(scalars.minimum(funds / self.num_walkers, self.max_steps))
        is_wanted = state.notes["modes"].has_neck & (state.notes["flow_rounds"] > 0)
        is_wanted &= steps >= 2 * (self.fresh_steps + self.last_steps)
        # One draw of this weight, relative to the mean, would move a run by about its whole error.
        level = scalars.minimum(scalars.divide(0.05, problem.tol), (unseen_variance * budget.total) ** 0.5)
        level = scalars.real(scalars.maximum(level, 50))
        mass = when(
            is_wanted,
            lambda: mass_above(key, problem.target, state.proposal, level, steps, self),
            scalars.real(0),
        )
        return Missed(
            self.undercount * scalars.read(mass), scalars.real(is_wanted * steps * self.num_walkers)
        )


class _Walkers(NamedTuple):
    z: Array
    log_weights: Array
    log_masses: Array  # their sum estimates Z


def _resampled(walkers: _Walkers, favour: Array, offset: Array, options: MissedMass) -> _Walkers:
    """Systematic resampling by mass × favour, which keeps the expected mass of every region."""
    count = options.num_walkers
    shares = jnp.exp(walkers.log_masses)
    favour = favour / matmul(shares, favour) + options.plain_odds
    edges = jnp.cumsum(shares * favour)
    index = jnp.searchsorted(edges, (jnp.arange(count) + offset) / count * edges[-1])
    return _Walkers(
        walkers.z[:, index], walkers.log_weights[index], jnp.log(edges[-1] / favour[index] / count)
    )


@compiled("options", is_brief=lambda key, target, *_: target.is_cheap)
def mass_above(
    key: Array, target: Target, proposal: Proposal, level: Array, num_steps: Array, options: MissedMass
) -> Array:
    """The share of the target's mass whose weight is over `level` times the mean."""
    assert proposal.unit_dim is not None
    dim, count = proposal.unit_dim, options.num_walkers
    shortest, longest = options.strides

    def step(index: Array, carry: tuple[_Walkers, Array]) -> tuple[_Walkers, Array]:
        old, found = carry
        is_fresh = index < options.fresh_steps
        u = Sobol.of(subkey(key, index), dim + 2).points(0, count)
        stride = jnp.where(is_fresh, 1, shortest + (longest - shortest) * u[:1])
        z = crank_nicolson(old.z, stride, normal_quantile(u[2:]))
        y, log_q = proposal._push(0.5 + 0.5 * jax.lax.erf(z / math.sqrt(2)))
        log_weights = finite_or(target(y) - log_q, -1e30)  # a log of zero that survives subtraction

        # A move takes the share of its walker's mass that is its chance of acceptance.
        log_share = jnp.where(is_fresh, -jnp.log1p(index), jnp.minimum(log_weights - old.log_weights, 0))
        moved = jnp.where(is_fresh, log_weights - math.log(count), old.log_masses) + log_share
        stayed = old.log_masses + jnp.log(-jnp.expm1(log_share))
        log_masses = jnp.append(stayed, moved)
        log_z = jax.nn.logsumexp(log_masses)
        both = _Walkers(jnp.hstack([old.z, z]), jnp.append(old.log_weights, log_weights), log_masses - log_z)

        heights = both.log_weights - log_z
        share = matmul(jnp.exp(both.log_masses), (heights > jnp.log(level)).astype(z.dtype))
        found += jnp.where(index >= num_steps - options.last_steps, share / options.last_steps, 0)
        favour = jnp.exp(options.greed * jnp.clip(heights, 0, jnp.log(level)))
        new = _resampled(both, favour, u[1, 0], options)
        return new._replace(log_masses=new.log_masses + log_z), found

    start = _Walkers(jnp.zeros((dim, count)), jnp.zeros(count), jnp.zeros(count))
    return jax.lax.fori_loop(jnp.int32(0), num_steps, step, (start, jnp.zeros(())))[1]
