"""Learn the best proposal from realisations alone.

The mean square of a noisy weight is ∫(m² + s²)/q. So the χ² objective, fed realisations and using
the score gradient, heads for q ∝ √(m² + s²) without knowing m or s.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import Partial

from isopt import optimal
from isopt._adaptation import gradients
from isopt._adaptation.adapt import Adaptation, adapt_to, as_optimizer
from isopt._core.box import Box
from isopt._core.checks import as_count, as_key, as_tolerance, check_finite
from isopt._core.control import always, compiled, held_fixed
from isopt._core.entry import public
from isopt._core.function import Function, stage_scalar
from isopt._core.keys import subkey
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree
from isopt._core.scalars import Scalar
from isopt._core.status import warn_unless_ok
from isopt._sampling.stream import as_budget
from isopt.fitting import Budget, FitReport, Stage, State, noisy_recipe
from isopt.fitting._method import Method, as_method
from isopt.fitting._noisy import NoisyProblem, least_batch
from isopt.fitting._stage import DEFAULT_BUDGET, as_start
from isopt.fitting._target import Target, unconstrained_start
from isopt.optimal._optimum import as_node
from isopt.proposals._affine import Affine
from isopt.proposals._base import Proposal
from isopt.proposals._foreign import as_given, as_proposal
from isopt.proposals._student import StudentT

MAX_DIM = 100
RECIPES = {"auto": noisy_recipe}
_MIN_BATCHES = 20  # ten rounds to find the mass, and ten steps to train
_DF = 5.0  # tails that bound most weights, with moments that can still be matched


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
    status: Scalar
    report: FitReport


@compiled(is_trivial=always)
def _first_guess(box: Box | None, start: Array, spread: Scalar) -> StudentT:
    """A Student-t three spreads wide, or as wide as the range of a coordinate that has two bounds."""
    scale = jnp.full(start.size, 3 * spread)
    if box is not None:
        scale = jnp.where(jnp.isfinite(box.upper - box.lower), 1, scale)
    frame = Affine.from_factor(unconstrained_start(box, start), jnp.diag(scale))
    return StudentT(frame, Layout.vector(start.size), _DF)


@held_fixed("layout", "method", "budget", "progress")
def _fit(
    key: Array,
    target: Target,
    start: Array,
    spread: Scalar,
    *,
    layout: Layout,
    method: Method,
    budget: int,
    progress: bool,
) -> Fitted:
    first = _first_guess(target.box, start, spread)
    problem = NoisyProblem(target.box, layout, progress, target, first.affine.shift, subkey(key, 0))
    state, report = method(subkey(key, 1), problem, State(first), Budget.of(budget))
    return Fitted(problem._to_user(state.proposal), state.status, report)


def fit_noisy(
    key: Array,
    target: Target,
    start: Array,
    layout: Layout,
    *,
    method: str | Stage,
    spread: float,
    budget: int,
    parts: int = 1,
    progress: bool = False,
) -> Fitted:
    """`fit` for a staged density, within one of so many parts of the budget."""
    recipe = as_method(method, RECIPES)
    check_finite("spread", spread := as_tolerance("spread", spread), positive=True)
    if target.dim > MAX_DIM:
        raise ValueError(
            f"A noisy density can be fitted in at most {MAX_DIM} dimensions, but init has {target.dim:,}. "
            "Pass a proposal."
        )
    if budget < (least := parts * _MIN_BATCHES * least_batch(target.dim)):
        raise ValueError(
            f"max_evaluations={budget:,} is too small to fit a proposal to a noisy density. "
            f"Allow at least {least:,}, or pass a proposal."
        )
    return _fit(
        key, target, start, spread, layout=layout, method=recipe, budget=budget // parts, progress=progress
    )


@public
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
    method: str | Stage = "auto",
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
        method: "auto", which is `isopt.fitting.noisy_recipe()`, or another stage.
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
    budget = as_budget(max_evaluations)
    fitted = fit_noisy(as_key(key), target, start, layout, method=method, spread=spread, budget=budget)
    warn_unless_ok(fitted.status)
    return as_given(fitted.proposal)


@public
def adapt(
    key: Array,
    log_density: Callable[..., Any],
    proposal: Any,
    f: Callable[..., Any] | None = None,
    *,
    mean: PyTree = None,
    optimizer: optax.GradientTransformation | None = None,
    num_steps: int = 300,
    num_samples: int = 1024,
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
