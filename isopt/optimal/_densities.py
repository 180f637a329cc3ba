"""The table of optimal proposals."""

from dataclasses import replace

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from isopt._core.arrays import as_tree
from isopt._core.checks import as_real, as_tolerance, check_finite
from isopt._core.control import is_concrete
from isopt._core.entry import public
from isopt._core.pytrees import PyTree
from isopt._core.result import Estimate
from isopt.optimal._optimum import Optimum, PointFn, Term, as_node, noisy_term


def _identity(x: PyTree, *args: PyTree) -> PyTree:
    return x


def _halved(log_g: PointFn, x: PyTree, *args: PyTree) -> Array:
    return 0.5 * log_g(x, *args)


def _known(name: str, tree: PyTree) -> PyTree:
    tree = as_tree(tree, name)
    for leaf in jax.tree.leaves(tree):
        check_finite(name, leaf)
    return tree


def make_term(log_density: PointFn, log_z: PyTree, name: str = "log_density") -> Term:
    """The term of a target, with no integrand yet. A result of `noisy` keeps its variance."""
    if log_z is not None:
        log_z = _known("log_z", as_real("log_z", log_z))
    if (term := noisy_term(log_density)) is not None:
        return replace(term, z_weight=None, log_z=term.log_z if log_z is None else log_z)
    return Term(as_node(log_density, name), log_z=log_z)


def as_f(f: PointFn | None) -> PointFn:
    return as_node(_identity if f is None else f, "f")


def from_pilot(
    pilot: Estimate | None, mean: PyTree, log_z: ArrayLike | None
) -> tuple[PyTree, ArrayLike | None]:
    """I and log Z: those given, or else the pilot's."""
    if pilot is not None:
        if not isinstance(pilot, Estimate):
            raise TypeError(
                f"pilot must be an Estimate, as from isopt.optimal.pilot, but got {pilot!r:.60}. "
                "Give a known expectation as mean=."
            )
        mean = pilot.value if mean is None else mean
        log_z = pilot.log_z if log_z is None else log_z
    if mean is None:
        raise ValueError("This optimum holds E[f]. Give pilot=isopt.optimal.pilot(...), or a guess as mean=.")
    return _known("mean", mean), log_z


def _as_scale(scale: PyTree) -> PyTree:
    scale = _known("scale", scale)
    if is_concrete(scale) and any(np.any(np.asarray(leaf) < 0) for leaf in jax.tree.leaves(scale)):
        raise ValueError(f"scale must not be negative, but got {scale!r:.60}.")
    return scale


@public
def general(log_g: PointFn) -> Optimum:
    """q ∝ √g, which brings ∫g/q down to (∫√g)².

    Args:
        log_g: `log_g(x, *args)`, for any g ≥ 0.

    Examples:
        >>> import isopt
        >>> float(isopt.optimal.general(lambda x: -(x**2))(2.0))
        -2.0

    References:
        Llorente and Martino (2025), Optimality in importance sampling: a gentle survey.
    """
    return Optimum((Term(Partial(_halved, as_node(log_g, "log_g")), log_z=0.0, z_weight=1.0),), False)


@public
def standard(log_density: PointFn, f: PointFn | None = None, *, log_z: ArrayLike | None = None) -> Optimum:
    """q ∝ π‖f‖, for E[f] when Z is known. The least variance is (E‖f‖)² − ‖I‖².

    Args:
        log_density: The target at one point, as `log_density(x, *args)`, or a result of `noisy`.
        f: `f(x, *args)`, an array or a pytree. The identity by default.
        log_z: The log of ∫π. Only `efficiency` needs it.

    Examples:
        >>> import math, isopt
        >>> round(math.exp(isopt.optimal.standard(lambda x: 0.0)([3.0, 4.0])), 4)
        5.0

    References:
        Kahn and Marshall (1953), Methods of reducing sample size in Monte Carlo computations.
    """
    return Optimum((replace(make_term(log_density, log_z), f=as_f(f)),))


@public
def part(
    log_density: PointFn, f: PointFn | None = None, *, sign: int, log_z: ArrayLike | None = None
) -> Optimum:
    """q ∝ π max(±f, 0), which gives the integral of one part of f = f⁺ − f⁻ with no variance.

    Args:
        log_density: As in `standard`.
        f: `f(x, *args)`, one real number.
        sign: 1 for f⁺, or −1 for f⁻.
        log_z: As in `standard`.

    Examples:
        >>> import isopt
        >>> negative = isopt.optimal.part(lambda x: -0.5 * x**2, sign=-1)
        >>> float(negative(-1.0)), float(negative(1.0))
        (-0.5, -inf)

    References:
        Rainforth, Goliński, Wood and Zaidi (2020), Target-aware Bayesian inference.
    """
    if not isinstance(sign, int | float | np.number) or sign not in (1, -1):
        raise ValueError(f"sign must be 1 or -1, but got {sign!r:.60}.")
    return Optimum((replace(make_term(log_density, log_z), f=as_f(f), sign=int(sign)),))


@public
def snis(
    log_density: PointFn,
    f: PointFn | None = None,
    *,
    pilot: Estimate | None = None,
    mean: PyTree = None,
    log_z: ArrayLike | None = None,
    scale: PyTree = None,
) -> Optimum:
    """q ∝ π‖f − I‖, for the self-normalised estimate. The least variance is (E‖f − I‖)².

    It vanishes where f = I, and so is poor for Z. `joint` serves both.

    Args:
        log_density: As in `standard`.
        f: As in `standard`.
        pilot: A rough estimate of I and log Z, from `pilot` or `isopt.estimate`.
        mean: I, in place of the pilot's.
        log_z: log Z, in place of the pilot's. Only `efficiency` needs it.
        scale: The unit of each output's error, broadcastable to `f(x)`. 0 leaves an output out.

    Examples:
        >>> import isopt
        >>> float(isopt.optimal.snis(lambda x: -0.5 * (x + 1) ** 2, mean=-1.0)(0.0))
        -0.5

    References:
        Hesterberg (1988), Advances in importance sampling.
    """
    mean, log_z = from_pilot(pilot, mean, log_z)
    return Optimum((replace(make_term(log_density, log_z), f=as_f(f), mean=mean, scale=_as_scale(scale)),))


@public
def joint(
    log_density: PointFn,
    f: PointFn | None = None,
    *,
    pilot: Estimate | None = None,
    mean: PyTree = None,
    log_z: ArrayLike | None = None,
    scale: PyTree = None,
    z_weight: ArrayLike = 1.0,
) -> Optimum:
    """q ∝ π √(‖(f − I) / scale‖² + c²), which minimises Σ Var(Î) / scale² + c² Var(log Ẑ).

    `scale=1` and `z_weight=Z` minimise Var Î + Var Ẑ, which depends on the arbitrary scale of π.

    Args:
        log_density: As in `standard`.
        f: As in `standard`.
        pilot: As in `snis`.
        mean: As in `snis`.
        log_z: As in `snis`.
        scale: As in `snis`. By default the standard deviations that `pilot` found, or else 1.
        z_weight: c, the weight of the error of log Z.

    Examples:
        >>> import isopt
        >>> float(isopt.optimal.joint(lambda x: -0.5 * x**2, mean=0.0)(0.0))
        0.0

    References:
        Llorente and Martino (2025), Optimality in importance sampling: a gentle survey.
    """
    mean, log_z = from_pilot(pilot, mean, log_z)
    if scale is None and pilot is not None:
        scale = (pilot.details or {}).get("sd")
    z_weight = _known("z_weight", as_tolerance("z_weight", z_weight))
    term = make_term(log_density, log_z)
    return Optimum((replace(term, f=as_f(f), mean=mean, scale=_as_scale(scale), z_weight=z_weight),))


@public
def noisy(log_mean: PointFn, log_variance: PointFn, *, log_z: ArrayLike | None = None) -> Optimum:
    """q ∝ √(m² + s²), for Z when the target is seen through noise of mean m and variance s².

    Give the result as the target of any other function here for that row's noisy form.

    Args:
        log_mean: log m, as `log_mean(x, *args)`.
        log_variance: log s², as `log_variance(x, *args)`; −inf where there is no noise.
        log_z: The log of ∫m. Only `efficiency` needs it.

    Examples:
        >>> import math, isopt
        >>> optimum = isopt.optimal.noisy(lambda x: math.log(3), lambda x: math.log(16))
        >>> round(math.exp(optimum(0.0)), 4)
        5.0

    References:
        Llorente, Martino, Read and Delgado-Gómez (2022), Optimality in noisy importance sampling.
    """
    variance = as_node(log_variance, "log_variance")
    return Optimum((replace(make_term(log_mean, log_z, "log_mean"), z_weight=1.0, log_variance=variance),))
