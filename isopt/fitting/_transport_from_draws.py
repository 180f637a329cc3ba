"""The recipe `method="hierarchical"` of `evidence`."""

import math

import jax.numpy as jnp
from jax import Array

from isopt._core.control import always, compiled
from isopt._core.pytrees import finite_or
from isopt._core.report import FitReport
from isopt.fitting._combinators import best_of, chain, when
from isopt.fitting._density.hierarchy import HierarchicalTransport
from isopt.fitting._draws import DrawsProblem, Sample
from isopt.fitting._stage import Budget, Problem, Stage, State, is_unfinished
from isopt.proposals._affine import Affine
from isopt.proposals._base import Proposal
from isopt.proposals._flow import long_tailed


@compiled(is_brief=always)
def _bulk_variance(proposal: Proposal, held_out: Sample) -> Array:
    """The variance of log w, as (IQR / 1.349)². The few draws far down a neck cost a bridge little."""
    log_weights = held_out.values - proposal._log_density(held_out.points)
    low, high = jnp.quantile(log_weights, jnp.array([0.25, 0.75]))
    return finite_or(((high - low) / 1.349) ** 2, jnp.inf)


def _measure(key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, FitReport]:
    assert isinstance(problem, DrawsProblem)
    return state.replace(variance=_bulk_variance(state.proposal, problem.held_out)), FitReport()


@compiled(is_brief=always)
def _diagonal_frame(points: Array) -> Affine:
    return Affine.from_factor(points.mean(1), points.std(1))


def _drop_correlations(key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, FitReport]:
    """A transport learns how the effects follow the hyperparameters, but cannot undo noise among them."""
    assert isinstance(problem, DrawsProblem)
    proposal = long_tailed(_diagonal_frame(problem.train.points))
    return state.replace(proposal=proposal, variance=math.inf), FitReport()


def hierarchical_recipe() -> Stage:
    """The first normal or a hierarchical transport, whichever fits the held-out draws better."""
    transport = HierarchicalTransport(tolerable_variance=0.0)  # each round reaches further down a neck
    return when(is_unfinished, best_of(_measure, chain(_drop_correlations, transport, _measure)))
