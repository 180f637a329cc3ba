"""Adapt a given proposal with a given objective and optimiser."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from isopt._adaptation import gradients
from isopt._adaptation.descend import descend
from isopt._core.afresh import fingerprint, run_afresh
from isopt._core.checks import as_count, as_key, check_choice
from isopt._core.control import compiled
from isopt._core.devices import as_mesh
from isopt._core.entry import public
from isopt._core.function import Function, stage_scalar
from isopt._core.progress import report
from isopt._core.pytrees import PyTree, pytree
from isopt._core.status import HasStatus, Status, first_failure, warn_unless_ok
from isopt.objectives import Objective
from isopt.proposals._base import Proposal, ProposalLike, trainable
from isopt.proposals._foreign import as_given, as_proposal, with_parameters


class History(NamedTuple):
    """One entry for each step, measured on that step's batch before its update."""

    loss: Array
    ess: Array


@pytree
class Adaptation(HasStatus):
    """What `adapt` returns.

    Attributes:
        proposal: The adapted proposal, of the type that was given.
        history: `history.loss` and `history.ess`, with one entry for each step.
        status: An `isopt.Status` code: whether the last tenth of the steps had usable weights and a
            finite loss.
        num_skipped: Steps that were skipped, because no draw had weight or the update was not finite.
    """

    proposal: PyTree
    history: History
    status: Array
    num_skipped: Array


@functools.lru_cache(maxsize=32)
def _default_optimizer(num_steps: int) -> optax.GradientTransformation:
    # A short memory for the second moment lets steps recover once the first, large gradients pass.
    return optax.adam(optax.cosine_decay_schedule(0.05, num_steps, 0.01), b2=0.99)


def as_optimizer(
    optimizer: optax.GradientTransformation | None, num_steps: int
) -> optax.GradientTransformation:
    """A user's optimiser, or for None the default."""
    if optimizer is None:
        return _default_optimizer(num_steps)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an Optax optimiser, such as optax.adam(0.01), but got {optimizer!r:.60}."
        )
    if isinstance(optimizer, optax.MultiSteps):  # it passes the loss on, but its type does not say so
        return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    return optimizer


def optimizer_fingerprint(optimizer: optax.GradientTransformation, params: PyTree) -> Hashable:
    """Changes with whatever the optimiser reads, such as the table of a schedule."""
    optimizer = optax.with_extra_args_support(optimizer)

    def first_step(params: PyTree) -> PyTree:
        def value_fn(params: PyTree) -> Array:
            return optax.tree.vdot(params, params)

        state = optimizer.init(params)
        return optimizer.update(params, state, params, value=value_fn(params), grad=params, value_fn=value_fn)

    return fingerprint(first_step, params)


def check_trainable(proposal: Proposal) -> None:
    if not any(jax.tree.leaves(trainable(proposal))):
        raise ValueError(
            "This proposal has nothing to adapt. Choose a family with parameters, and make a class of your "
            "own a pytree. For a distribution from NumPyro or Distrax, use "
            "isopt.interop.from_distribution(build, params)."
        )


def judge_batches(batches: gradients.Batch, skipped: Array, count: int) -> Array:
    steps = batches.loss.size
    last = jax.tree.map(lambda leaf: leaf[-max(steps // 10, 1) :], batches)
    num_not_finite = skipped - jnp.sum(batches.status == Status.ZERO_WEIGHTS)
    return first_failure(
        (jnp.any(last.status == Status.NOT_FINITE) | (2 * num_not_finite > steps), Status.NOT_FINITE),
        (jnp.all(last.status == Status.ZERO_WEIGHTS), Status.ZERO_WEIGHTS),
        (jnp.any(batches.status == Status.INFINITE_DIVERGENCE), Status.INFINITE_DIVERGENCE),
        (last.ess.mean() < min(2, 0.1 * count), Status.LOW_ESS),
    )


@dataclasses.dataclass(frozen=True)
class _Divergence:
    """The loss of a built-in objective."""

    divergence: gradients.Divergence
    count: int
    path: bool

    def __call__(self, proposal: Proposal, key: Array, target: Function) -> tuple[Array, gradients.Batch]:
        return gradients.surrogate(proposal, key, target, self.divergence, self.count, path=self.path)


@dataclasses.dataclass(frozen=True)
class _UserLoss:
    """The loss of a user's objective. It returns one number, so a batch of its own shows the weights."""

    objective: Objective
    count: int

    def __call__(self, proposal: Proposal, key: Array, target: Function) -> tuple[Array, gradients.Batch]:
        def log_density(x: PyTree) -> Array:
            return target(proposal.layout.ravel(x)[:, None])[0]

        value = self.objective(as_given(proposal), key, log_density, self.count)
        if not isinstance(value, Array) or value.shape != () or not jnp.issubdtype(value.dtype, jnp.floating):
            raise TypeError(f"objective must return one real number, but returned {value!r:.60}.")
        held = jax.lax.stop_gradient(proposal)
        _, batch = gradients.surrogate(held, key, target, gradients.forward_kl, self.count, path=False)
        status = first_failure(
            (batch.status != Status.OK, batch.status),
            (value == jnp.inf, Status.INFINITE_DIVERGENCE),
            (~jnp.isfinite(value), Status.NOT_FINITE),
        )
        return value, gradients.Batch(value, batch.ess, status)


def _minimise(
    loss: _Divergence | _UserLoss,
    optimizer: optax.GradientTransformation,
    steps: int,
    progress: bool,
    key: Array,
    target: Function,
    proposal: Proposal,
) -> Adaptation:
    target, proposal = jax.lax.stop_gradient((target, proposal))

    def step_loss(given: PyTree, key: Array, step: Array) -> tuple[Array, gradients.Batch]:
        report(progress, "adapting", (step + 1.0) * loss.count)
        return loss(with_parameters(proposal, given), key, target)

    # The optimiser sees the user's own tree, which its masks and labels describe.
    adapted, batches, skipped = descend(
        key, as_given(proposal), step_loss, optimizer, steps, history=steps, is_empty=gradients.Batch.is_empty
    )
    report(progress, "done", float(steps * loss.count), skipped)  # an input from the loop keeps it last
    status = judge_batches(batches, skipped, loss.count)
    return Adaptation(with_parameters(proposal, adapted), History(batches.loss, batches.ess), status, skipped)


_minimise_by_default = compiled("loss", "optimizer", "steps", "progress")(_minimise)


def is_default(optimizer: optax.GradientTransformation, num_steps: int) -> bool:
    """The default optimiser reads nothing that can change, so its trace may be reused."""
    return optimizer is _default_optimizer(num_steps)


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
    """`adapt` to a built-in objective, without its checks and its warning."""
    loss = _Divergence(divergence, count, path)
    if is_default(optimizer, steps):
        return _minimise_by_default(loss, optimizer, steps, progress, key, target, proposal)
    return run_afresh(functools.partial(_minimise, loss, optimizer, steps, progress), key, target, proposal)


@public
def adapt(
    key: Array,
    log_density: Callable[..., ArrayLike],
    proposal: ProposalLike,
    *,
    objective: str | Objective = "chi2",
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int = 1000,
    num_samples: int = 256,
    args: tuple[PyTree, ...] = (),
    gradient: str = "auto",
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Adaptation:
    """Move a proposal toward a target by stochastic gradient descent, as one `lax.scan`.

    Each step is θ ← θ + optimizer(∇ D(π̄, q_θ)), with the gradient of `isopt.objectives`. Leaves
    that `proposals.trainable` masks never reach the optimiser.

    Args:
        key: A JAX random key.
        log_density: The target at one point, as `log_density(x, *args)`. It may be unnormalised.
        proposal: Where to start. It should overlap the target; `isopt.fit` needs no such start.
        objective: "chi2", "forward_kl", "reverse_kl", "jeffreys" or "jensen_shannon". Or any
            `isopt.objectives.Objective`, such as `functools.partial(isopt.objectives.renyi, alpha=0.3)`.
        optimizer: Any Optax optimiser. By default Adam, from a rate of 0.05 down to 0.0005.
        num_steps: The number of steps.
        num_samples: Draws in each step.
        args: Further arguments of `log_density`.
        gradient: "auto", "path" or "score"; see `isopt.objectives`. A callable gets any but "auto".
        mesh: A `jax.sharding.Mesh` whose devices share the evaluations of a named objective.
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
    key = as_key(key)
    steps = as_count("num_steps", num_steps, maximum=2**31 - 1)
    count = as_count("num_samples", num_samples)
    optimizer = as_optimizer(optimizer, steps)
    start = as_proposal(proposal)
    check_trainable(start)
    target = stage_scalar(log_density, start.layout, args).on(as_mesh(mesh))
    if callable(objective):
        if mesh is not None:
            raise ValueError("An objective of your own evaluates the density itself, and so takes no mesh.")
        check_choice("gradient", gradient, gradients.FORMS)
        options = {} if gradient == "auto" else {"gradient": gradient}
        loss = _UserLoss(functools.partial(objective, **options), count)
        result = run_afresh(
            functools.partial(_minimise, loss, optimizer, steps, progress), key, target, start
        )
    else:
        check_choice("objective", objective, gradients.DIVERGENCES)
        divergence = gradients.DIVERGENCES[objective]
        path = gradients.uses_path(gradient, start, target)
        gradients.check_batch(count, divergence, path)
        result = adapt_to(key, target, start, divergence, optimizer, steps, count, path, progress)
    warn_unless_ok(result.status)
    return dataclasses.replace(result, proposal=as_given(result.proposal))
