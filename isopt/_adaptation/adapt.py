"""Adapt a given proposal with a given objective and optimiser."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from isopt._adaptation import gradients
from isopt._adaptation.descend import descend
from isopt._core.checks import as_count, as_key, check_choice
from isopt._core.control import compiled
from isopt._core.devices import as_mesh
from isopt._core.function import Function, stage_scalar
from isopt._core.progress import report
from isopt._core.pytrees import pytree
from isopt._core.status import Status, describe, first_failure, warn_unless_ok
from isopt.proposals._base import Proposal, trainable
from isopt.proposals._foreign import as_given, as_proposal


class History(NamedTuple):
    """One entry for each step, measured on that step's batch before its update."""

    loss: Array
    ess: Array


@pytree
class Adaptation:
    """What `adapt` returns.

    Attributes:
        proposal: The adapted proposal, of the type that was given.
        history: `history.loss` and `history.ess`, with one entry for each step.
        status: An `isopt.Status` code, judged on the last tenth of the steps.
        num_skipped: Steps that were skipped, because their gradient was not finite.
    """

    proposal: Any
    history: History
    status: Array
    num_skipped: Array

    @property
    def ok(self) -> Array:
        """Whether the last steps had usable weights and a finite loss."""
        return self.status == Status.OK.value

    @property
    def message(self) -> str:
        """The cause of the status, and a remedy. Not available under `jit`."""
        return describe(self.status)


@functools.lru_cache(maxsize=32)
def _default_optimizer(num_steps: int) -> optax.GradientTransformation:
    # A short memory for the second moment lets steps recover once the first, large gradients pass.
    return optax.adam(optax.cosine_decay_schedule(0.05, num_steps, 0.01), b2=0.99)


def as_optimizer(optimizer: Any, num_steps: int) -> optax.GradientTransformation:
    """A user's optimiser, or for None the default."""
    if optimizer is None:
        return _default_optimizer(num_steps)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an Optax optimiser, such as optax.adam(0.01), but got {optimizer!r:.60}."
        )
    return optimizer


def judge_batches(batches: gradients.Batch, skipped: Array, count: int) -> Array:
    steps = batches.loss.size
    last = jax.tree.map(lambda leaf: leaf[-max(steps // 10, 1) :], batches)
    return first_failure(
        (jnp.any(last.status == Status.NOT_FINITE) | (2 * skipped > steps), Status.NOT_FINITE),
        (jnp.all(last.status == Status.ZERO_WEIGHTS), Status.ZERO_WEIGHTS),
        (jnp.any(batches.status == Status.INFINITE_DIVERGENCE), Status.INFINITE_DIVERGENCE),
        (last.ess.mean() < min(2, 0.1 * count), Status.LOW_ESS),
    )


@compiled("divergence", "optimizer", "steps", "count", "path", "progress")
def adapt_to(
    key: Array,
    target: Function,
    proposal: Proposal,
    divergence: gradients.Divergence,
    optimizer: optax.GradientTransformation,
    steps: int,
    count: int,
    path: bool,
    progress: bool = False,
) -> Adaptation:
    """`adapt` without its checks and its warning."""
    target, proposal = jax.lax.stop_gradient((target, proposal))

    def loss(proposal: Proposal, key: Array, step: Array) -> tuple[Array, gradients.Batch]:
        report(progress, "adapting", (step + 1.0) * count)
        return gradients.surrogate(proposal, key, target, divergence, count, path=path)

    proposal, batches, skipped = descend(key, proposal, loss, optimizer, steps, history=steps)
    report(progress, "done", float(steps * count), skipped)  # an input from the loop keeps it last
    return Adaptation(
        proposal, History(batches.loss, batches.ess), judge_batches(batches, skipped, count), skipped
    )


def adapt(
    key: Array,
    log_density: Callable[..., Any],
    proposal: Any,
    *,
    objective: str = "chi2",
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int = 1000,
    num_samples: int = 256,
    args: tuple[Any, ...] = (),
    gradient: str = "auto",
    mesh: Any = None,
    progress: bool = False,
) -> Adaptation:
    """Move a proposal toward a target by stochastic gradient descent, as one `lax.scan`.

    Each step is θ ← θ + optimizer(∇ D(π̄, q_θ)), with the gradient of `isopt.objectives`. Leaves
    that `proposals.trainable` masks never reach the optimiser.

    Args:
        key: A JAX random key.
        log_density: The target at one point, as `log_density(x, *args)`. It may be unnormalised.
        proposal: Where to start. It should overlap the target; `isopt.fit` needs no such start.
        objective: "chi2", "forward_kl", "reverse_kl", "jeffreys" or "jensen_shannon".
        optimizer: Any first-order Optax optimiser. By default Adam, from a rate of 0.05 down to 0.0005.
        num_steps: The number of steps.
        num_samples: Draws in each step.
        args: Further arguments of `log_density`.
        gradient: "auto", "path" or "score"; see `isopt.objectives`.
        mesh: A `jax.sharding.Mesh` whose devices share the evaluations.
        progress: Whether to show a progress line.

    Examples:
        >>> import jax, isopt
        >>> start = isopt.proposals.normal(0.0, 3.0)
        >>> adapted = isopt.adapt(jax.random.key(0), lambda x: -2 * (x - 1) ** 2, start).proposal
        >>> round(float(adapted.loc), 1), round(float(adapted.scale), 1)
        (1.0, 0.5)

    References:
        Akyildiz and Míguez (2021), Convergence rates for optimised adaptive importance samplers.
    """
    check_choice("objective", objective, gradients.DIVERGENCES)
    steps, count = as_count("num_steps", num_steps, maximum=2**31 - 1), as_count("num_samples", num_samples)
    proposal, divergence = as_proposal(proposal), gradients.DIVERGENCES[objective]
    if not any(jax.tree.leaves(trainable(proposal))):
        raise ValueError(
            "This proposal has nothing to adapt. Choose a family with parameters; for a distribution "
            "from NumPyro or Distrax, use isopt.interop.from_distribution(build, params)."
        )
    target = stage_scalar(log_density, proposal.layout, args).on(as_mesh(mesh))
    path = gradients.uses_path(gradient, proposal, target)
    gradients.check_batch(count, divergence, path)
    optimizer = as_optimizer(optimizer, steps)
    result = adapt_to(as_key(key), target, proposal, divergence, optimizer, steps, count, path, progress)
    warn_unless_ok(result.status)
    return Adaptation(as_given(result.proposal), result.history, result.status, result.num_skipped)
