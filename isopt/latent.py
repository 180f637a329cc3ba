"""Losses for models with latent variables, such as variational autoencoders.

The encoder's output for one observation is a proposal over the latent point z, and the decoder
with its prior is a function `log_joint(z, *args)`. Use `jax.vmap` for a batch of observations.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from isopt._core.checks import as_count, as_key, check_choice
from isopt._core.control import compiled
from isopt._core.entry import own_settings, public
from isopt._core.function import Function, stage_scalar
from isopt._core.pytrees import finite_or, safe_divide
from isopt._core.status import Status, warn_unless_ok
from isopt._weights.br_snis import Schedule, bias_reduced_weights
from isopt._weights.estimators import weight_status
from isopt._weights.pools import normalise_pools
from isopt.proposals._base import Proposal, hold_frozen, open_uniform
from isopt.proposals._foreign import as_proposal

__all__ = ["iwae_loss"]


@jax.custom_jvp
def _scale_slope(z: Array, factor: Array) -> Array:
    """`z`, with its derivative multiplied. XLA sees the same `z`, and evaluates the decoder only once."""
    return z


@_scale_slope.defjvp
@own_settings()
def _scale_slope_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[0], primals[1] * tangents[0]


def _draw(key: Array, proposal: Proposal, count: int, path: bool) -> tuple[Array, Array, Array]:
    """Points, their log densities, and the log probability of whatever in them has no path gradient."""
    if not path:
        z = stop_gradient(stop_gradient(proposal)._draw(key, count)[0])
        log_q = proposal._log_density(z)
        return z, log_q, log_q
    if not proposal._has_path:  # the user vouches for `sample`
        return *proposal._draw(key, count), jnp.zeros(count)
    assert proposal.unit_dim is not None
    u = open_uniform(key, (proposal.unit_dim, count))
    return *proposal._push(u), proposal._log_choice(u)


def _gain(log_weights: Array, log_total: Array, shares: Array) -> Array:
    """By how much each draw lifts the bound above that of the other draws, which does not depend on it."""
    count, is_top = shares.size, jnp.arange(shares.size) == shares.argmax()
    without_top = normalise_pools(jnp.where(is_top, -jnp.inf, log_weights))[0]
    others = jnp.where(is_top, without_top, log_total + jnp.log1p(-jnp.where(is_top, 0, shares)))
    return finite_or(log_total - math.log(count) - finite_or(others - math.log(max(count - 1, 1)), 0), 0)


@compiled("count", "doubly", "path", "schedule")
def _loss(
    proposal: Proposal,
    key: Array,
    target: Function,
    count: int,
    doubly: bool,
    path: bool,
    schedule: Schedule | None,
) -> tuple[Array, Array]:
    proposal, (draw_key, chain_key) = hold_frozen(proposal), jax.random.split(key)
    z, log_q, log_choice = _draw(draw_key, proposal, count, path)
    log_weights = stop_gradient(target)(stop_gradient(z)) - stop_gradient(log_q)
    status, log_weights = weight_status(log_weights), finite_or(log_weights, -jnp.inf)
    log_total, shares = normalise_pools(log_weights)

    # Each draw has one coefficient for the decoder's parameters, and another for its own path.
    for_decoder = shares if schedule is None else bias_reduced_weights(chain_key, log_weights, schedule)
    for_path, for_choice = shares, _gain(log_weights, log_total, shares)
    if doubly:
        for_path, for_choice, log_q = shares**2, for_choice - shares, stop_gradient(proposal)._log_density(z)
    z = _scale_slope(z, safe_divide(for_path, for_decoder))
    if target.may_jump:  # a density that is cut off often has NaN derivatives where it is zero
        z = jnp.where(log_weights > -jnp.inf, z, stop_gradient(z[:, shares.argmax(), None]))
    carrier = (for_decoder * finite_or(target(z), 0) - for_path * log_q + for_choice * log_choice).sum()

    bound = jnp.where(status == Status.NOT_FINITE, jnp.nan, log_total - math.log(count))
    return -bound - (carrier - stop_gradient(carrier)), status


@public
def iwae_loss(
    proposal: Any,
    key: Array,
    log_joint: Callable[..., Any],
    num_samples: int,
    *,
    args: tuple[Any, ...] = (),
    gradient: str = "standard",
    reparameterized: bool | None = None,
    pool_size: int | None = None,
    burn_in: int | None = None,
) -> Array:
    """Minus the importance-weighted bound on log p(x): −log mean(w), with w = p(x, z) / q(z | x).

    One sample gives the loss of a plain variational autoencoder, and many give −log p(x). Its
    `jax.grad` reaches the encoder through `proposal`, and the decoder through `args` and
    closed-over values. Only first derivatives are meaningful. The loss is NaN after a log weight
    of NaN or +inf, and inf if all weights are zero.

    Args:
        proposal: q(z | x), built from the encoder's output.
        key: A JAX random key.
        log_joint: log p(x, z) at one latent point, as `log_joint(z, *args)`.
        num_samples: The number of latent points.
        args: Further arguments of `log_joint`, such as the decoder's parameters and x.
        gradient: "standard" differentiates the bound. "dreg", the doubly reparameterised form, has
            the same mean, and for the encoder far less noise: Σ w̄² ∂log w/∂z · ∂z/∂φ. "br_snis"
            gives the decoder Σ W ∇ log p(x, z), with the weights W of `isopt.br_snis`, which is
            nearer to ∇ log p(x); the encoder's gradient is the standard one.
        reparameterized: Whether to differentiate through the draws. By default, only if the proposal
            has `from_unit`. Say True if its own `sample` is reparameterised, and False if
            `log_joint` jumps in z. Without it, and for a mixture's choice of component, the score
            function with a leave-one-out baseline stands in, so z may be discrete.
        pool_size: For "br_snis"; see `isopt.br_snis`.
        burn_in: For "br_snis"; see `isopt.br_snis`.

    Examples:
        >>> import jax, isopt
        >>> from jax.scipy.stats import norm
        >>> log_joint = lambda z, x: norm.logpdf(z) + norm.logpdf(x, z)
        >>> posterior = isopt.proposals.normal(0.5, 0.5**0.5)  # exact for x = 1, so the bound is tight
        >>> round(float(isopt.latent.iwae_loss(posterior, jax.random.key(0), log_joint, 8, args=(1.0,))), 4)
        1.5155

    References:
        Burda, Grosse and Salakhutdinov (2016), Importance weighted autoencoders.
        Tucker, Lawson, Gu and Maddison (2019), Doubly reparameterized gradient estimators for
        Monte Carlo objectives.
        Mnih and Rezende (2016), Variational inference for Monte Carlo objectives.
    """
    check_choice("gradient", gradient, ("standard", "dreg", "br_snis"))
    proposal, count = as_proposal(proposal), as_count("num_samples", num_samples, maximum=2**31 - 1)
    if gradient != "br_snis" and (pool_size is not None or burn_in is not None):
        raise ValueError(f"pool_size and burn_in belong to gradient='br_snis', but gradient is {gradient!r}.")
    if reparameterized and set(proposal.layout.kinds) != {"real"}:
        raise ValueError("reparameterized=True needs real latent points, but the proposal draws integers.")
    schedule = Schedule.of(count, pool_size, burn_in) if gradient == "br_snis" else None
    path = proposal._has_path if reparameterized is None else bool(reparameterized)
    target = stage_scalar(log_joint, proposal.layout, args, "log_joint")
    loss, status = _loss(proposal, as_key(key), target, count, gradient == "dreg", path, schedule)
    warn_unless_ok(status)
    return loss
