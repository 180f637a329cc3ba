"""One proposal for several targets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jax.typing import ArrayLike

from isopt._core.entry import public
from isopt._core.pytrees import PyTree
from isopt._core.result import Estimate
from isopt.optimal._densities import as_f, from_pilot, make_term
from isopt.optimal._optimum import Optimum, PointFn, Term


def _one_each(name: str, value: PyTree, count: int) -> list[PyTree]:
    if value is None:
        return [None] * count
    if isinstance(value, dict) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0:
        raise ValueError(f"{name} must be a list with one entry for each target, but got {value!r:.60}.")
    if len(value) != count:
        raise ValueError(f"{name} must have one entry for each of {count} targets, but has {len(value)}.")
    return list(value)


def _as_targets(log_densities: object) -> list[PointFn]:
    if not isinstance(log_densities, list | tuple) or not log_densities:
        raise TypeError(
            "log_densities must be a list of functions, or one function that returns a vector, "
            f"but got {log_densities!r:.60}."
        )
    return list(log_densities)


@public
def several(
    log_densities: Sequence[PointFn] | PointFn,
    f: Sequence[PointFn] | PointFn | None = None,
    *,
    pilot: Sequence[Estimate] | Estimate | None = None,
    mean: PyTree = None,
    log_z: Sequence[ArrayLike] | ArrayLike | None = None,
) -> Optimum:
    """One proposal for expectations under several targets, with the least sum of variances.

    With `log_z` alone it is q ∝ ‖(f_m π̄_m)_m‖, for known Z_m. With `pilot` or `mean` it is
    q ∝ ‖((f_m − I_m) π̄_m)_m‖, for self-normalised estimates.

    Args:
        log_densities: A list of targets, or one function that returns a vector of log densities.
        f: One function for all targets, or, with a list of targets, a list with one for each.
        pilot: A list with an estimate for each target. For a vector of targets, one estimate
            with the targets on axis 0, as `jax.vmap` of `pilot` gives.
        mean: The I_m, in place of the pilot's.
        log_z: The log Z_m, in place of the pilot's. They set the targets' shares, so they are needed.

    Examples:
        >>> import isopt
        >>> targets = [lambda x: -0.5 * x**2, lambda x: -0.5 * (x - 2) ** 2]
        >>> round(float(isopt.optimal.several(targets, log_z=[0.0, 0.0])(1.0)), 4)  # log √2 − 1/2
        -0.1534

    References:
        Llorente and Martino (2025), Optimality in importance sampling: a gentle survey.
    """

    def term(log_density: PointFn, f: PyTree, pilot: PyTree, mean: PyTree, log_z: PyTree) -> Term:
        if pilot is not None or mean is not None:
            mean, log_z = from_pilot(pilot, mean, log_z)
        made = replace(make_term(log_density, log_z, "log_densities"), f=as_f(f), mean=mean)
        if made.log_z is None:
            raise ValueError("Several targets need log_z (zeros, if they are normalised), or else a pilot.")
        return made

    if callable(log_densities):
        return Optimum((replace(term(log_densities, f, pilot, mean, log_z), is_vector=True),))
    count = len(targets := _as_targets(log_densities))
    named = {"f": [f] * count if callable(f) else f, "pilot": pilot, "mean": mean, "log_z": log_z}
    columns = (_one_each(name, value, count) for name, value in named.items())
    return Optimum(tuple(term(*row) for row in zip(targets, *columns, strict=True)))


@public
def normalizers(
    log_densities: Sequence[PointFn] | PointFn, *, log_z: Sequence[ArrayLike] | ArrayLike | None = None
) -> Optimum:
    """q ∝ √Σ π_m², for the constants Z_m of several densities, such as one energy-based model at several θ.

    For one density it is the density itself.

    Args:
        log_densities: As in `several`.
        log_z: Rough log Z_m. With them the sum of relative variances is least; without, of absolute ones.

    Examples:
        >>> import jax.numpy as jnp, isopt
        >>> optimum = isopt.optimal.normalizers(lambda y: -jnp.array([1.0, 2.0]) * y**2)
        >>> round(float(jnp.exp(2 * optimum(0.0))), 4)
        2.0

    References:
        Llorente and Martino (2025), Optimality in importance sampling: a gentle survey.
    """
    if callable(log_densities):
        log_z = 0.0 if log_z is None else log_z
        return Optimum((replace(make_term(log_densities, log_z), z_weight=1.0, is_vector=True),))
    count = len(targets := _as_targets(log_densities))
    pairs = zip(targets, _one_each("log_z", np.zeros(count) if log_z is None else log_z, count), strict=True)
    return Optimum(tuple(replace(make_term(*pair, "log_densities"), z_weight=1.0) for pair in pairs))
