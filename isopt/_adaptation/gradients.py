"""One estimator of value and gradient for every divergence.

A divergence gives each draw two coefficients. `score` multiplies ∇ log q at a fixed point, and
`path` multiplies ∇ log w along the draw's path, with the parameters inside log q held fixed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isopt._core.checks import check_choice
from isopt._core.function import Function
from isopt._core.pytrees import finite_or, safe_divide
from isopt._core.status import Status, first_failure
from isopt._sampling.sobol import Sobol
from isopt.proposals._base import Proposal, hold_frozen, open_uniform


class Terms(NamedTuple):
    value: Array
    score: Array  # for each draw, the coefficient of ∇ log q
    path: Array  # and that of ∇ log w


# Maps the logs of the weights, normalised to mean 1, to `Terms`.
Divergence = Callable[[Array], Terms]


def reverse_kl(log_ratios: Array) -> Terms:
    """−E_q[log w]. The score form takes the mean of the other draws as its baseline."""
    count = log_ratios.size
    is_finite = jnp.isfinite(log_ratios)
    finite = jnp.where(is_finite, log_ratios, 0)
    baseline = safe_divide(finite.sum(), is_finite.sum())
    score = jnp.where(is_finite, baseline - finite, 0) / max(count - 1, 1)
    return Terms(-log_ratios.mean(), score, -jnp.ones(count) / count)


def renyi_over_alpha(alpha: ArrayLike, log_ratios: Array) -> Terms:
    """D_α / α, which tends to reverse KL as α tends to 0."""
    count = log_ratios.size
    is_finite = jnp.isfinite(log_ratios)
    finite = jnp.where(is_finite, log_ratios, 0)
    powered = jnp.where(is_finite, alpha * finite, -1e30)
    tilted = jax.nn.softmax(powered)
    near_one = jnp.abs(alpha - 1) < 1e-3  # where the formula is 0/0, and forward KL takes its place
    value = (jax.nn.logsumexp(powered) - math.log(count)) / jnp.where(near_one, 1, alpha - 1)
    # The score has mean zero, so taking 1/N from its coefficients only removes noise.
    return Terms(
        jnp.where(near_one, (tilted * finite).sum(), value) / alpha, (1 / count - tilted) / alpha, -tilted
    )


def renyi(alpha: ArrayLike, log_ratios: Array) -> Terms:
    return Terms(*(term * alpha for term in renyi_over_alpha(alpha, log_ratios)))


def forward_kl(log_ratios: Array) -> Terms:
    return renyi(1.0, log_ratios)


def chi2(log_ratios: Array) -> Terms:
    return renyi(2.0, log_ratios)


def jeffreys(log_ratios: Array) -> Terms:
    return Terms(*map(jnp.add, forward_kl(log_ratios), reverse_kl(log_ratios)))


def jensen_shannon(log_ratios: Array) -> Terms:
    count = log_ratios.size
    ratios = jnp.exp(log_ratios)
    log_middle = jnp.log1p(ratios) - math.log(2)
    value = 0.5 * (ratios * finite_or(log_ratios, 0) - (1 + ratios) * log_middle).mean()
    return Terms(value, -0.5 * log_middle / count, -0.5 * ratios / (1 + ratios) / count)


DIVERGENCES = {fn.__name__: fn for fn in (chi2, forward_kl, reverse_kl, jeffreys, jensen_shannon)}
FORMS = ("auto", "path", "score")


def uses_path(gradient: str, proposal: Proposal, target: Function) -> bool:
    """Resolve a user's choice of gradient. The path form is wrong across a jump."""
    check_choice("gradient", gradient, FORMS)
    if gradient != "path":
        return gradient == "auto" and proposal._has_path and not target.may_jump and target.has_gradient
    if not (proposal._has_path and target.has_gradient):
        raise ValueError(
            "gradient='path' needs a differentiable log_density, and a proposal with a continuous "
            "density and from_unit. Use gradient='score'."
        )
    return True


def check_batch(count: int, divergence: Divergence, path: bool) -> None:
    if count < 2 and not (divergence is reverse_kl and path):
        raise ValueError(
            "num_samples must be at least 2: with one draw the normalised weight is always 1, so the "
            "gradient no longer depends on the divergence. 128 is a good choice."
        )


class Batch(NamedTuple):
    """What one batch says about a proposal."""

    loss: Array
    ess: Array
    status: Array

    def is_empty(self) -> Array:
        """Whether no draw had weight."""
        return self.ess == 0


def surrogate(
    proposal: Proposal,
    key: Array,
    target: Callable[[Array, Array], Array],
    divergence: Divergence,
    count: int,
    *,
    path: bool | Array,
    sobol: bool = False,
    widen: Callable[[Proposal], Proposal] = lambda proposal: proposal,
) -> tuple[Array, Batch]:
    """A loss whose value estimates the divergence, and whose gradient in the proposal estimates its gradient.

    `path` chooses the form of the gradient. If it is traced, both forms are compiled. `widen` gives the
    proposal to draw from: the gradient still vanishes at q = π̄, but attends to where that one draws.
    """
    stop = jax.lax.stop_gradient
    proposal = hold_frozen(proposal)
    noise_key = jax.random.fold_in(key, 1)
    if proposal.unit_dim is None:
        x = stop(proposal)._draw(key, count)[0]
    else:
        dim = proposal.unit_dim
        u = Sobol.of(key, dim).points(0, count) if sobol else open_uniform(key, (dim, count))
        x = widen(stop(proposal) if path is False else proposal)._push(u)[0]
    point = stop(x)

    if path is False:
        log_q = proposal._log_density(point)
        log_weights = target(point, noise_key) - stop(log_q)
    else:
        log_weights, pull = jax.vjp(lambda x: target(x, noise_key) - stop(proposal)._log_density(x), point)
        slope = stop(pull(jnp.ones(count))[0])

    is_usable = jnp.isfinite(log_weights)
    usable = jnp.where(is_usable, log_weights - stop(finite_or(log_weights, -jnp.inf).max()), -1e30)
    log_ratios = jnp.where(is_usable, jax.nn.log_softmax(usable) + math.log(count), -jnp.inf)
    value, *coefficients = divergence(log_ratios)
    score, along_path = (jnp.where(is_usable.any(), stop(c), 0) for c in coefficients)

    # Its gradient is Σ path · ∇ₓ log w · ∇x, or Σ score · ∇ log q. Its value is taken out below.
    carrier = jnp.zeros(())
    if path is not False:
        # One draw with a NaN slope must not spoil its batch.
        pulls = jnp.where(is_usable & jnp.isfinite(slope).all(0) & path, along_path * slope, 0)
        carrier += (pulls * finite_or(x - point, 0)).sum() + path * (score * proposal._log_choice(u)).sum()
    if path is not True:
        log_q = log_q if path is False else proposal._log_density(point)
        carrier += (jnp.where(path, 0, score) * finite_or(log_q, 0)).sum()

    is_invalid = jnp.any(~is_usable & (log_weights != -jnp.inf))
    status = first_failure(
        (is_invalid, Status.NOT_FINITE),
        (~is_usable.any(), Status.ZERO_WEIGHTS),
        (value == jnp.inf, Status.INFINITE_DIVERGENCE),
    )
    value = jnp.where(is_usable.any(), value, jnp.where(is_invalid, jnp.nan, jnp.inf))
    ess = safe_divide(count**2.0, jnp.exp(2 * log_ratios).sum())
    return value + (carrier - stop(carrier)), stop(Batch(value, ess, status))
