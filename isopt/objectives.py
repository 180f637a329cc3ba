"""Divergences between a target π̄ and a proposal q, as losses for your own Optax loop.

Each is a pure function `(proposal, key, log_density, num_samples, *, args=(), gradient="auto")`.
Its value estimates the divergence from `num_samples` draws. Its `jax.grad` in the proposal
estimates the divergence's gradient. That is not the derivative of the noisy value, so use an
optimiser without a line search. Weights are self-normalised, so π may be unnormalised, and
small batches are biased.

`gradient` is "path", "score" or "auto". The path form has no variance at q = π̄, but is wrong
where the density jumps. "auto" takes it if `log_density` has a gradient and neither compares nor
rounds the point. The score form needs only the density's values.

`chi2` minimises the variance of importance sampling, but is violent far from its optimum.
Start with `forward_kl` there.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from isopt._adaptation import gradients
from isopt._core.checks import as_count, as_key, as_tolerance
from isopt._core.control import compiled, is_concrete
from isopt._core.entry import public
from isopt._core.function import Function, stage_scalar
from isopt._core.pytrees import PyTree
from isopt._core.status import warn_unless_ok
from isopt.proposals._base import Proposal, ProposalLike
from isopt.proposals._foreign import as_proposal

__all__ = ["Objective", "chi2", "forward_kl", "jeffreys", "jensen_shannon", "renyi", "reverse_kl"]


class Objective(Protocol):
    """A loss that `isopt.adapt` can minimise, as each function of this module is.

    It is given the proposal, a fresh key, the density at one point with its `args` bound, and the
    number of draws. Its `jax.grad` in the proposal is the direction that `adapt` descends.

    Examples:
        >>> import jax, isopt
        >>> def log_variance(proposal, key, log_density, num_samples):
        ...     x = jax.lax.stop_gradient(proposal.sample(key, num_samples))
        ...     return (jax.vmap(log_density)(x) - proposal.log_prob(x)).var()
        >>> start, log_density = isopt.proposals.normal(0.0), lambda x: -2 * (x - 1) ** 2
        >>> adapted = isopt.adapt(jax.random.key(0), log_density, start, objective=log_variance).proposal
        >>> round(float(adapted.loc), 1), round(float(adapted.scale), 1)
        (1.0, 0.5)
    """

    def __call__(
        self, proposal: PyTree, key: Array, log_density: Callable[[PyTree], Array], num_samples: int, /
    ) -> Array:
        """One real number."""


@compiled("count", "path")
def _evaluate(
    proposal: Proposal, key: Array, target: Function, divergence: gradients.Divergence, count: int, path: bool
) -> tuple[Array, gradients.Batch]:
    return gradients.surrogate(proposal, key, target, divergence, count, path=path)


def _loss(
    divergence: gradients.Divergence,
    proposal: ProposalLike,
    key: Array,
    log_density: Callable[..., ArrayLike],
    num_samples: int,
    args: tuple[PyTree, ...],
    gradient: str,
) -> Array:
    proposal = as_proposal(proposal)
    count = as_count("num_samples", num_samples)
    target = stage_scalar(log_density, proposal.layout, args)
    path = gradients.uses_path(gradient, proposal, target)
    gradients.check_batch(count, divergence, path)
    as_tree = divergence if isinstance(divergence, Partial) else Partial(divergence)
    loss, batch = _evaluate(proposal, as_key(key), target, as_tree, count, path)
    warn_unless_ok(batch.status)
    return loss


@public
def chi2(
    proposal: ProposalLike,
    key: Array,
    log_density: Callable[..., ArrayLike],
    num_samples: int,
    *,
    args: tuple[PyTree, ...] = (),
    gradient: str = "auto",
) -> Array:
    """log(1 + χ²) = log E_q[(π̄/q)²]: the log of N/ESS.

    Examples:
        >>> import jax, isopt
        >>> proposal, key = isopt.proposals.normal(0.5), jax.random.key(0)
        >>> round(float(isopt.objectives.chi2(proposal, key, lambda x: -0.5 * x**2, 10**6)), 2)
        0.25

    References:
        Dieng, Tran, Ranganath, Paisley and Blei (2017), Variational inference via χ upper bound minimization.
    """
    return _loss(gradients.chi2, proposal, key, log_density, num_samples, args, gradient)


@public
def forward_kl(
    proposal: ProposalLike,
    key: Array,
    log_density: Callable[..., ArrayLike],
    num_samples: int,
    *,
    args: tuple[PyTree, ...] = (),
    gradient: str = "auto",
) -> Array:
    """E_π̄[log(π̄/q)]. Its minimiser covers all of the target; a normal matches its moments.

    Examples:
        >>> import jax, isopt
        >>> proposal, key = isopt.proposals.normal(0.4), jax.random.key(0)
        >>> round(float(isopt.objectives.forward_kl(proposal, key, lambda x: -0.5 * x**2, 10**6)), 2)
        0.08

    References:
        Cappé et al. (2008), Adaptive importance sampling in general mixture classes.
    """
    return _loss(gradients.forward_kl, proposal, key, log_density, num_samples, args, gradient)


@public
def reverse_kl(
    proposal: ProposalLike,
    key: Array,
    log_density: Callable[..., ArrayLike],
    num_samples: int,
    *,
    args: tuple[PyTree, ...] = (),
    gradient: str = "auto",
) -> Array:
    """E_q[log(q/π̄)]. Its minimiser seeks one mode. It is infinite if q draws where π̄ is zero.

    Examples:
        >>> import jax, isopt
        >>> proposal, key = isopt.proposals.normal(0.4), jax.random.key(0)
        >>> round(float(isopt.objectives.reverse_kl(proposal, key, lambda x: -0.5 * x**2, 10**6)), 2)
        0.08

    References:
        Roeder, Wu and Duvenaud (2017), Sticking the landing.
    """
    return _loss(gradients.reverse_kl, proposal, key, log_density, num_samples, args, gradient)


@public
def jeffreys(
    proposal: ProposalLike,
    key: Array,
    log_density: Callable[..., ArrayLike],
    num_samples: int,
    *,
    args: tuple[PyTree, ...] = (),
    gradient: str = "auto",
) -> Array:
    """The sum of forward and reverse KL: E_q[(π̄/q − 1) log(π̄/q)].

    Examples:
        >>> import jax, isopt
        >>> proposal, key = isopt.proposals.normal(0.5), jax.random.key(0)
        >>> round(float(isopt.objectives.jeffreys(proposal, key, lambda x: -0.5 * x**2, 10**6)), 2)
        0.25

    References:
        Jeffreys (1946), An invariant form for the prior probability in estimation problems.
    """
    return _loss(gradients.jeffreys, proposal, key, log_density, num_samples, args, gradient)


@public
def jensen_shannon(
    proposal: ProposalLike,
    key: Array,
    log_density: Callable[..., ArrayLike],
    num_samples: int,
    *,
    args: tuple[PyTree, ...] = (),
    gradient: str = "auto",
) -> Array:
    """(KL(π̄‖m) + KL(q‖m)) / 2, with m = (π̄ + q) / 2. It is at most log 2.

    Examples:
        >>> import jax, isopt
        >>> proposal, key = isopt.proposals.normal(0.5), jax.random.key(0)
        >>> round(float(isopt.objectives.jensen_shannon(proposal, key, lambda x: -0.5 * x**2, 10**6)), 2)
        0.03

    References:
        Lin (1991), Divergence measures based on the Shannon entropy.
    """
    return _loss(gradients.jensen_shannon, proposal, key, log_density, num_samples, args, gradient)


@public
def renyi(
    proposal: ProposalLike,
    key: Array,
    log_density: Callable[..., ArrayLike],
    num_samples: int,
    *,
    alpha: ArrayLike = 0.5,
    args: tuple[PyTree, ...] = (),
    gradient: str = "auto",
) -> Array:
    """log E_q[(π̄/q)^α] / (α − 1), for α > 0.

    α = 1 is forward KL, and α = 2 is `chi2`. Divided by α, it tends to reverse KL as α falls to 0.
    `alpha` may be traced, so it can follow a schedule.

    Examples:
        >>> import jax, isopt
        >>> proposal, key = isopt.proposals.normal(0.5), jax.random.key(0)
        >>> round(float(isopt.objectives.renyi(proposal, key, lambda x: -0.5 * x**2, 10**6)), 2)
        0.06

    References:
        Li and Turner (2016), Rényi divergence variational inference.
    """
    alpha = as_tolerance("alpha", alpha)
    if is_concrete(alpha) and not 0 < np.asarray(alpha) < np.inf:
        raise ValueError(
            f"alpha must be positive and finite, but got {alpha}. For the limit at 0, use reverse_kl."
        )
    divergence = Partial(gradients.renyi, alpha)
    return _loss(divergence, proposal, key, log_density, num_samples, args, gradient)
