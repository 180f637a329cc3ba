"""A whole posterior and its evidence in one call."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.sharding import Mesh

from isopt._core import clock
from isopt._core.box import Box
from isopt._core.checks import as_key, as_tolerance
from isopt._core.control import is_eager
from isopt._core.devices import as_mesh
from isopt._core.entry import public
from isopt._core.function import stage_scalar
from isopt._core.keys import subkey
from isopt._core.layout import Layout
from isopt._core.progress import report
from isopt._core.pytrees import PyTree
from isopt._core.report import FitReport
from isopt._core.status import warn, warn_unless_ok
from isopt._posterior.result import Posterior, as_posterior
from isopt._sampling.replay import with_derivatives
from isopt._sampling.stream import as_budget
from isopt._sampling.weighted import Weighted, stage_values
from isopt.fitting._density.centring import Centring
from isopt.fitting._density.recipes import FitOptions, FitRequest, fit_and_anneal
from isopt.fitting._stage import DEFAULT_BUDGET, Budget, Stage, as_start
from isopt.fitting._target import Target


class _Staged(NamedTuple):
    integrand: Weighted
    layout: Layout
    output: Layout
    start: Array
    report: FitReport


def _is_model(model: object) -> bool:
    return all(hasattr(model, name) for name in ("log_density", "constrain", "init"))


def _stage_model(key: Array, model: Any, init: PyTree, budget: int, mesh: Mesh | None) -> _Staged:
    layout, start = as_start(model.init if init is None else init)
    recentred = model._recentred() if hasattr(model, "_recentred") else None
    if recentred is None:
        values, output = stage_values(model.constrain, layout, ())
        return _Staged(
            Weighted(stage_scalar(model.log_density, layout, ()), values), layout, output, start, FitReport()
        )
    model, observations = recentred
    centred = Centring()(key, model, observations, layout, start, Budget.of(budget), mesh)
    integrand = Weighted(centred.log_density, centred.constrain)
    return _Staged(integrand, layout, centred.constrain.output, centred.start, FitReport() + centred.info)


def _stage_density(log_density: Any, init: PyTree, args: Any, lower: PyTree, upper: PyTree) -> _Staged:
    if not callable(log_density):
        raise TypeError(
            f"model must come from isopt.interop.from_numpyro or from_pymc, or be a log density, "
            f"but got {log_density!r:.60}."
        )
    if init is None:
        raise ValueError(
            "Give init, the structure of a point (zeros will do). If this function is a NumPyro model, "
            "pass isopt.interop.from_numpyro(model, ...) in its place."
        )
    layout, start = as_start(init)
    values, output = stage_values(None, layout, args)
    integrand = Weighted(stage_scalar(log_density, layout, args), values, Box.of(layout, lower, upper))
    return _Staged(integrand, layout, output, start, FitReport())


def _as_seconds(max_seconds: float | None) -> float | None:
    if max_seconds is None:
        return None
    if not is_eager():
        raise ValueError("max_seconds reads a clock, so it works only outside jit, vmap and grad.")
    if (
        isinstance(max_seconds, bool)
        or not isinstance(max_seconds, int | float | np.number)
        or not max_seconds > 0
    ):
        raise ValueError(f"max_seconds must be a positive number, or None, but got {max_seconds!r}.")
    return float(max_seconds)


@public
def posterior(
    key: Array,
    model: Any,
    *,
    init: PyTree = None,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    tol: float = 1e-2,
    method: str | Stage = "auto",
    max_evaluations: int = DEFAULT_BUDGET,
    max_seconds: float | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Posterior:
    """The means, standard deviations and quantiles of a posterior π, and its log evidence, log Z = log ∫π.

    It centres each effect of a model as far as the data warrant, and fits a proposal q that draws
    the hyperparameters first. Then 64 independent groups of particles anneal along q^(1−β) π^β by
    Hamiltonian moves, and go on moving until the tolerance is met. With Ẑ_g a group's estimate of Z and
    x̄_g its average, a mean is Σ Ẑ_g x̄_g / Σ Ẑ_g, and its error comes from the scatter of the groups. Z comes
    from bridge sampling between q's draws and the chains, or is mean(Ẑ_g) where those overlap too little.

    Args:
        key: A JAX random key.
        model: From `isopt.interop.from_numpyro` or `from_pymc`. Or a log density of one point, as
            `model(x, *args)`.
        init: For a log density, the structure of a point, and a first guess. Zeros will do.
        args: Further arguments of a log density.
        lower: Its lower bounds, broadcastable to the point. Infinities are allowed.
        upper: Its upper bounds.
        tol: The wanted standard error of each mean, as a share of its standard deviation. That of log Z is
            5 · tol nats. With 0 it goes on until the budget ends, or until a known bias outweighs the noise.
        method: What fits the proposal: "auto", "gaussian" for normals alone, "flow", or a stage.
        max_evaluations: The most points at which the density, with its gradient, is evaluated.
        max_seconds: After so much wall time the run ends as soon as it can, and returns what it has. A step
            that has begun is finished, compilation included, so allow some seconds more.
        mesh: A `jax.sharding.Mesh` whose devices share the particles.
        progress: Whether to show a progress line.

    Examples:
        >>> import jax, jax.numpy as jnp, isopt
        >>> log_density = lambda x: -0.5 * jnp.sum((x["mu"] - 3) ** 2)
        >>> post = isopt.posterior(jax.random.key(0), log_density, init={"mu": jnp.zeros(2)})
        >>> [round(float(mean), 1) for mean in post.mean["mu"]], round(float(post.log_z), 1), bool(post.ok)
        ([3.0, 3.0], 1.8, True)

    References:
        Del Moral, Doucet and Jasra (2006), Sequential Monte Carlo samplers.
        Meng and Wong (1996), Simulating ratios of normalizing constants via a simple identity.
        Papaspiliopoulos, Roberts and Sköld (2007), A general framework for the parametrization of
        hierarchical models.
    """
    key = as_key(key)
    tol = as_tolerance("tol", tol)
    budget = as_budget(max_evaluations)
    mesh = as_mesh(mesh)
    with clock.time_limit(_as_seconds(max_seconds)):
        if not _is_model(model):
            staged = _stage_density(model, init, args, lower, upper)
        elif len(args) or lower is not None or upper is not None:
            raise ValueError(
                "args, lower and upper are for a log density. A model holds its data and supports."
            )
        else:
            report(progress, "centring", 0)
            staged = _stage_model(subkey(key, 2), model, init, budget, mesh)
        request = FitRequest(
            Target(staged.integrand.log_density.on(mesh), staged.integrand.box),
            staged.start,
            staged.layout,
            FitOptions(method, progress=progress),
            integrand=staged.integrand,
            output=staged.output,
            tol=tol,
            budget=budget,
        )
        result, run = fit_and_anneal(key, request, staged.report)
        timed_out = clock.is_late() and not result.converged
    result = with_derivatives(result, run.record, staged.integrand, staged.output)
    report(progress, "done", result.num_evaluations)
    found = as_posterior(result, run, timed_out)
    if timed_out and not found.ok:
        warn(found.message)
    else:
        warn_unless_ok(found.status)
    return found
