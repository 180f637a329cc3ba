"""Learn the best proposal from realisations alone.

The mean square of a noisy weight is ∫(m² + s²)/q. So the χ² objective, fed realisations and using
the score gradient, heads for q ∝ √(m² + s²) without knowing m or s.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial

from isopt import optimal
from isopt._adaptation import gradients
from isopt._adaptation.adapt import Adaptation, adapt_to, as_optimizer
from isopt._adaptation.descend import descend
from isopt._adaptation.fit import DEFAULT_BUDGET, as_start
from isopt._adaptation.target import Target
from isopt._core.box import Box
from isopt._core.checks import as_count, as_key, as_tolerance, check_finite
from isopt._core.control import compiled
from isopt._core.function import Function, stage_scalar
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, matmul, real_dtype
from isopt._core.status import warn_unless_ok
from isopt._sampling.stream import as_budget
from isopt.noisy._locate import DF, locate
from isopt.optimal._optimum import as_node
from isopt.proposals._affine import Affine
from isopt.proposals._base import Proposal
from isopt.proposals._bounded import bounded
from isopt.proposals._foreign import as_given, as_proposal
from isopt.proposals._mixture import stacked
from isopt.proposals._student import StudentT

MAX_DIM = 100
_BATCH, _STEPS, _ROUNDS = 1024, 200, 60
_DEFENSIVE_SHARE = 0.1
_MAX_MIXTURE_DIM = 6  # beyond it, realisations say too little to place several components


def _flat(x: PyTree, *args: Any) -> float:
    return 0.0


def _aimed(
    log_density: Callable[..., Any], factor: optimal.Optimum, key: Array, x: PyTree, *args: Any
) -> Array:
    log_realisation = log_density(key, x, *args)
    return log_realisation + jnp.where(log_realisation == -jnp.inf, 0, factor(x, *args))


def stage_noisy(log_density: Any, layout: Layout, args: Any, f: Any = None, mean: PyTree = None) -> Function:
    """Realisations of the density; with `f` or `mean`, times ‖f − mean‖."""
    if inspect.isfunction(log_density) and isinstance(args, tuple | list):
        try:
            inspect.signature(log_density, follow_wrapped=False).bind(None, None, *args)
        except TypeError as error:
            raise TypeError(
                f"A noisy log_density is called as log_density(key, x, *args), but this one refuses: {error}."
            ) from error
    if f is not None or mean is not None:
        factor = optimal.standard(_flat, f) if mean is None else optimal.snis(_flat, f, mean=mean)
        log_density = Partial(_aimed, as_node(log_density, "log_density"), factor)
    return stage_scalar(log_density, layout, args, keyed=True)


class Fitted(NamedTuple):
    proposal: Proposal
    spent: Any
    status: Any


def _train(key: Array, whitened: Callable[[Array, Array], Array], dim: int, batch: int, steps: int) -> Any:
    """A mixture for a target that has mean 0 and covariance I."""
    size = 4 if dim <= _MAX_MIXTURE_DIM else 1
    offsets = np.vstack([np.ones(dim), 0.4 * (-1.0) ** np.arange(1, dim + 1)]) / dim**0.5
    shifts = np.vstack([offsets, -offsets]) if size > 1 else np.zeros((1, dim))
    log_scales = jnp.full((size, dim), -0.3 if size > 1 else 0.0, real_dtype())
    frames = Affine(jnp.asarray(shifts, real_dtype()), log_scales, jnp.zeros((size, dim, dim)))

    def loss(proposal: Proposal, key: Array, step: Array) -> tuple[Array, Array]:
        return gradients.surrogate(proposal, key, whitened, gradients.chi2, batch, path=False)[0], step

    rate = optax.cosine_decay_schedule(0.05 * min(1, 3 / dim), steps, 0.01)
    optimizer = optax.chain(optax.clip_by_global_norm(4.0 * dim), optax.adam(rate, b2=0.99))
    start = stacked(StudentT(frames, Layout.vector(dim), DF), jnp.zeros(size))
    return descend(key, start, loss, optimizer, steps, history=steps, flat=True)[0]


@compiled("layout", "budget", is_brief=lambda _, target, *rest: target.is_cheap)
def _fit(key: Array, target: Target, start: Array, spread: Array, layout: Layout, budget: int) -> Fitted:
    target, start, spread = jax.lax.stop_gradient((target, start, spread))
    (locate_key, train_key), dim = jax.random.split(key), target.dim
    count = min(max(budget // (2 * _ROUNDS), 16 * dim, 128), max(4096, 128 * dim))
    scale = jnp.full(dim, 3 * spread)
    if target.box is not None:
        scale = jnp.where(jnp.isfinite(target.box.upper - target.box.lower), 1, scale)
    rounds = min(budget // (2 * count), _ROUNDS)
    found, status = locate(locate_key, target, target.unconstrain(start), scale, count, rounds)

    def whitened(z: Array, key: Array) -> Array:
        return target(found.shift[:, None] + matmul(found.factor, z), key)

    def to_points(frame: Affine) -> Affine:
        return Affine.from_factor(
            found.shift + matmul(found.factor, frame.shift), matmul(found.factor, frame.factor)
        )

    batch = min(count, _BATCH)
    steps = min(budget // (2 * batch), _STEPS)
    trained = _train(train_key, whitened, dim, batch, steps)
    # The untrained Student-t stays, in case noise has misled the training.
    frames = jax.tree.map(
        lambda own, safe: jnp.concatenate([own, safe[None]]),
        jax.vmap(to_points)(trained.groups[0].affine),
        Affine.from_factor(found.shift, found.factor),
    )
    logits = jnp.log(jnp.append((1 - _DEFENSIVE_SHARE) * trained.weights, _DEFENSIVE_SHARE))
    spent = found.rounds.astype(real_dtype()) * count + steps * batch
    return Fitted(bounded(stacked(StudentT(frames, layout, DF), logits), target.box), spent, status)


def fit_noisy(
    key: Array, target: Target, start: Array, spread: Any, layout: Layout, budget: int, parts: int = 1
) -> Fitted:
    """`fit` for a staged density, within one of so many parts of the budget."""
    check_finite("spread", spread := as_tolerance("spread", spread), positive=True)
    if target.dim > MAX_DIM:
        raise ValueError(
            f"A noisy density can be fitted in at most {MAX_DIM} dimensions, but init has {target.dim:,}. "
            "Pass a proposal."
        )
    if budget < (least := parts * 20 * max(16 * target.dim, 128)):
        raise ValueError(
            f"max_evaluations={budget:,} is too small to fit a proposal to a noisy density. "
            f"Allow at least {least:,}, or pass a proposal."
        )
    return _fit(key, target, start, spread, layout, budget // parts)


def fit(
    key: Array,
    log_density: Callable[..., Any],
    f: Callable[..., Any] | None = None,
    *,
    init: PyTree,
    mean: PyTree = None,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    max_evaluations: int = DEFAULT_BUDGET,
    spread: float = 1.0,
) -> Proposal:
    """Learn q ∝ √(m² + s²) from realisations, with no tuning and no gradient of the density.

    Rounds of tempered moment matching find the mass. A mixture of Student-t's then minimises the
    mean square of the noisy weights. It does not search for separated modes.

    Args:
        key: A JAX random key.
        log_density: The log of one realisation, as `log_density(key, x, *args)`; −inf for zero.
        f: Aim at the standard estimate of E[f] instead of Z: q ∝ ‖f‖ √(m² + s²).
        init: The structure of a point, and a first guess.
        mean: A rough E[f]. Aim at the self-normalised estimate: q ∝ ‖f − mean‖ √(m² + s²).
        args: Further arguments of both functions.
        lower: Lower bounds, broadcastable to the point.
        upper: Upper bounds.
        max_evaluations: The most realisations. A fit takes about 230,000 if it may.
        spread: The first draws lie about three times this far from `init`.

    Examples:
        >>> import jax, isopt
        >>> model = isopt.noisy.bernoulli(lambda x: -0.5 * (x - 5) ** 2, log_max=0.0)
        >>> proposal = isopt.noisy.fit(jax.random.key(0), model, init=0.0)
        >>> round(float(proposal.sample(jax.random.key(1), 1000).mean()))
        5

    References:
        Llorente, Martino, Read and Delgado-Gómez (2022), Optimality in noisy importance sampling.
    """
    layout, start = as_start(init)
    target = Target(stage_noisy(log_density, layout, args, f, mean), Box.of(layout, lower, upper))
    fitted = fit_noisy(as_key(key), target, start, spread, layout, as_budget(max_evaluations))
    warn_unless_ok(fitted.status)
    return fitted.proposal


def adapt(
    key: Array,
    log_density: Callable[..., Any],
    proposal: Any,
    f: Callable[..., Any] | None = None,
    *,
    mean: PyTree = None,
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int = 300,
    num_samples: int = _BATCH,
    args: tuple[Any, ...] = (),
) -> Adaptation:
    """Move a proposal of your own toward q ∝ √(m² + s²), by minimising log mean(w²) over realisations.

    Args:
        key: A JAX random key.
        log_density: As in `fit`.
        proposal: Where to start. It should overlap the target.
        f: As in `fit`.
        mean: As in `fit`.
        optimizer: As in `isopt.adapt`.
        num_steps: The number of steps.
        num_samples: Realisations in each step. Too few understate rare large ones, and bias the result.
        args: Further arguments of both functions.

    Examples:
        >>> import jax, isopt
        >>> model = isopt.noisy.bernoulli(lambda x: -0.5 * x**2, log_max=0.0)  # √p has variance 2
        >>> adapted = isopt.noisy.adapt(jax.random.key(0), model, isopt.proposals.normal(1.0, 3.0))
        >>> round(float(adapted.proposal.scale), 1)
        1.4

    References:
        Akyildiz and Míguez (2021), Convergence rates for optimised adaptive importance samplers.
    """
    steps = as_count("num_steps", num_steps, maximum=2**31 - 1)
    count = as_count("num_samples", num_samples, 2)
    given = as_proposal(proposal)
    target = stage_noisy(log_density, given.layout, args, f, mean)
    optimizer = as_optimizer(optimizer, steps)
    result = adapt_to(as_key(key), target, given, gradients.chi2, optimizer, steps, count, False)
    warn_unless_ok(result.status)
    return dataclasses.replace(result, proposal=as_given(result.proposal))
