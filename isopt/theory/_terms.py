"""What the variances share: the terms under their integrals, and the form of their results."""

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core.function import Function, stage_scalar
from isopt._core.layout import Layout
from isopt._core.pytrees import PyTree, finite_or, real_dtype
from isopt._core.result import Estimate
from isopt._sampling.standard import Guarded
from isopt.noisy._models import Model
from isopt.optimal._optimum import PointFn, mean_and_variance
from isopt.proposals._mixture import Mixture
from isopt.theory._quadrature import Grid, Nodes, TargetAtNodes


def log_abs(values: Array) -> Array:
    return jnp.where(values == 0, -jnp.inf, jnp.log(jnp.abs(jnp.where(values == 0, 1, values))))


def log_sizes_of(target: TargetAtNodes, log_density: Array, values: Array) -> Array:
    return jnp.where(target.log_density == -jnp.inf, -jnp.inf, log_density + log_abs(values))


def log_rms_of(target: TargetAtNodes, log_variance: Function | None, nodes: Nodes) -> Array:
    """log √(π² + s²) / Z."""
    if log_variance is None:
        return target.log_density
    return 0.5 * jnp.logaddexp(2 * target.log_density, log_variance(nodes.x) - 2 * target.log_z)


def stage_target(
    target: PointFn, log_variance: PointFn | None, layout: Layout, args: tuple[PyTree, ...]
) -> tuple[Function, Function | None]:
    """log π and log s², of a plain density, a noise model, or a result of `optimal.noisy`."""
    log_mean, own_variance = mean_and_variance(target.optimum() if isinstance(target, Model) else target)
    if own_variance is not None and log_variance is not None:
        raise ValueError("This target is noisy, and knows its variance. Leave log_variance out.")
    log_variance = log_variance if own_variance is None else own_variance
    noise = None if log_variance is None else stage_scalar(log_variance, layout, args, "log_variance")
    return Guarded.of(stage_scalar(log_mean, layout, args)), noise


def per_output(output: Layout, rows: Array) -> PyTree:
    """The variance of a complex number is the sum of its parts'."""
    return jax.tree.map(lambda v: v.real + v.imag if jnp.iscomplexobj(v) else v, output.unravel(rows))


def as_estimate(
    value: PyTree, stderr: PyTree, status: Array, grid: Grid, details: dict[str, PyTree]
) -> Estimate:
    return Estimate(value, stderr, status, jnp.asarray(grid.num_evaluations, real_dtype()), details=details)


def log_densities_of(bank: Mixture, nodes: Nodes) -> Array:
    """log q_k at the nodes, with a row for each proposal."""
    rows = [jax.lax.map(lambda part: part._log_density(nodes.x), group) for group in bank.groups]
    return finite_or(jnp.vstack(rows), -jnp.inf)


def has_mass(log_terms: Array, nodes: Nodes) -> Array:
    """Where a node adds anything to an integral."""
    return log_terms + nodes.log_volumes > -80
