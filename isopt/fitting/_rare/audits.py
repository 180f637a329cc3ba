"""What the search for an event knows that the final run may not show. Biases are relative to the result."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core import scalars
from isopt._core.audit import Audit, Errors
from isopt._core.control import always, compiled
from isopt._core.pytrees import finite_or, real_dtype
from isopt._core.scalars import Scalar
from isopt._core.status import Status
from isopt._sampling.quantiles import Quantiles
from isopt._sampling.source import sobol_draws
from isopt.fitting._rare.cross_entropy import Survey
from isopt.fitting._rare.regions import Places
from isopt.fitting._stage import State
from isopt.proposals._base import Proposal, standard_normal
from isopt.proposals._charted import Chart
from isopt.proposals._patches import Patches


def unreached_event(state: State, run_status: Scalar) -> list[Audit]:
    """The cause of a failed run, if the level never rose to 0."""
    if "survey" not in state.notes:
        return []
    level, is_flat = scalars.read((state.notes["survey"].level.score, state.notes["survey"].is_flat))
    has_failed = (run_status != Status.OK.value) & (run_status != Status.NOT_FINITE.value)
    cause = scalars.where(is_flat, Status.FLAT_SCORE.value, Status.EVENT_NOT_REACHED.value)
    return [Audit("event reached", status=scalars.where(has_failed & (level < 0), cause, 0))]


def regions_left_out(state: State, log_probability: Scalar, num_draws: Scalar) -> list[Audit]:
    """The mass that the search has seen in the event, and that the run has probably not drawn from."""
    surplus = state.notes["regions"].surplus if "regions" in state.notes else None
    survey = state.notes.get("survey")
    if surplus is None and survey is None:
        return []
    bias = _undrawn_share(
        state.proposal, surplus, survey, scalars.real(log_probability), scalars.real(num_draws)
    )
    return [Audit("regions left out", Errors(bias), if_excessive=Status.MANY_REGIONS)]


def _is_trivial(proposal: Proposal, surplus: Places | None, survey: Survey | None, *_: Scalar) -> bool:
    return isinstance(proposal, Patches) and (survey is None or survey.pool.is_small(proposal))


@compiled(is_brief=always, is_trivial=_is_trivial)
def _undrawn_share(
    proposal: Proposal,
    surplus: Places | None,
    survey: Survey | None,
    log_probability: Array,
    num_draws: Array,
) -> Array:
    """Σ mᵢ exp(−λᵢ) / P, over points that stand for masses mᵢ.

    A run of n draws expects λᵢ = n Σⱼ mⱼ / wⱼ of them where the weights wⱼ = π/q are at least wᵢ. With
    probability exp(−λᵢ) it has none, and its error bar then knows nothing of that mass.
    """
    parts = []
    if survey is not None:
        parts.append((survey.pool.u, survey.pool.log_target, survey.log_masses))
    if surplus is not None:
        # A typical point of a region lies beside its design point, by a standard normal along the boundary.
        noise = np.random.default_rng(0).standard_normal(surplus.points.shape).astype(real_dtype())
        directions = surplus.directions
        u = (surplus.points + noise - directions * (directions * noise).sum(1, keepdims=True)).T
        parts.append((u, standard_normal(u), jnp.where(surplus.is_used, surplus.log_masses, -jnp.inf)))
    u, log_target, log_masses = map(jnp.hstack, zip(*parts, strict=True))
    log_inverse_weights = jnp.where(log_masses > -jnp.inf, proposal._log_density(u) - log_target, 0)
    log_inverse_weights, log_masses = jax.lax.sort((log_inverse_weights, log_masses), is_stable=False)
    expected = num_draws * jnp.cumsum(jnp.exp(log_masses + log_inverse_weights))
    share = jnp.exp(log_masses - log_probability - expected).sum()
    return jnp.where(jnp.isfinite(log_probability), jnp.minimum(share, 1), 0)


def rounding(key: Array, proposal: Proposal, transform: Chart | Quantiles | None) -> list[Audit]:
    """It matters for an event next to a bound other than 0, or far from 0 for its width."""
    if transform is None:
        return []
    return [Audit("rounding of the transform", Errors(_rounding_error(key, proposal, transform)))]


@compiled("count", is_brief=always)
def _rounding_error(key: Array, proposal: Proposal, transform: Chart | Quantiles, count: int = 256) -> Array:
    """The relative change in the mass that a proposal over u aims at, if each x moves by half a float."""
    u, log_q = sobol_draws(key, proposal, count)
    changes = jnp.minimum(finite_or(jnp.linalg.norm(u * transform.resolution(u), axis=0), 1), 1)  # in log φ
    # The cap stands in for the event: draws outside it have large weights, and the widest have none.
    log_weights = standard_normal(u) - log_q
    return 0.5 * (jax.nn.softmax(jnp.minimum(log_weights, jnp.median(log_weights))) * changes).sum()
