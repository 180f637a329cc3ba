"""Multiple importance sampling through the streaming loop."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from isopt._core.audit import finalize
from isopt._core.box import Box
from isopt._core.checks import as_key, as_tolerance
from isopt._core.control import always, compiled, is_concrete, when
from isopt._core.devices import as_mesh
from isopt._core.entry import public
from isopt._core.function import stage, stage_scalar
from isopt._core.layout import Layout
from isopt._core.progress import report
from isopt._core.pytrees import PyTree, pytree, static
from isopt._core.result import Estimate
from isopt._core.status import Status
from isopt._sampling.judge import Goal
from isopt._sampling.sobol import mix
from isopt._sampling.source import MIN_DRAWS
from isopt._sampling.standard import allowed_errors, as_log_z, expectation, rounding_of, values_where_weighted
from isopt._sampling.stream import as_budget, stream
from isopt._sampling.weighted import Weighted, stage_values
from isopt.fitting._stage import DEFAULT_BUDGET
from isopt.mis._audit import NUM_PROBES, NUM_WITNESSES, blind_spots, gaps, matters, verdict
from isopt.mis._design import Design, as_bank
from isopt.proposals._base import Proposal


@pytree
class _Streamed:
    """A design as the streaming loop's proposal. Its "density" is what a draw's weight divides by."""

    design: Design
    key: Array
    sobol: bool = static()
    layout: Layout = static()

    _is_remote = Proposal._is_remote

    @property
    def unit_dim(self) -> int | None:
        """The first Sobol coordinate stratifies the sources. With `sobol`, the others make the points."""
        if not self.design.is_stratified:
            return None
        return self.design.bank.unit_dim if self.sobol else 1

    def _push(self, u: Array) -> tuple[Array, Array]:
        sources = self.design.bank._choose(u[0])
        if self.sobol:
            x = self.design.transport(u[1:], sources)
        else:  # the loop gives no key with Sobol points, but a hash of them tells the chunks apart
            bits = jax.lax.bitcast_convert_type(u[0].astype(jnp.float32), jnp.uint32)
            hashes = mix(bits ^ mix(jnp.arange(bits.size))).reshape(2, -1).sum(1, dtype=jnp.uint32)
            key = jax.random.fold_in(jax.random.fold_in(self.key, hashes[0]), hashes[1])
            x = self.design.place(key, sources)
        return x, self.design.weigh(x, sources).log_denominator

    def _draw(self, key: Array, count: int) -> tuple[Array, Array]:
        x, order = self.design.at_random(key, count)
        return x, self.design.weigh(x, order).log_denominator


@compiled("sobol", is_brief=always)
def _prepare(key: Array, design: Design, shares: Array, sobol: bool) -> tuple[_Streamed, Array, Array]:
    stream_key, point_key, audit_key = jax.random.split(key, 3)
    return _Streamed(design.with_shares(shares), point_key, sobol, design.layout), stream_key, audit_key


@compiled("output", "count", is_brief=always)
def _audited(
    key: Array,
    result: Estimate,
    design: Design,
    weighted: Weighted,
    log_z: Array | None,
    tol: Any,
    output: Layout,
    count: int,
) -> Estimate:
    """The result, with a status from a look at what it may have missed."""
    f, weighted = jax.lax.stop_gradient((weighted.f, dataclasses.replace(weighted, f=None)))
    if log_z is not None:
        fixed = jax.lax.stop_gradient(result)
        rounding = rounding_of(jax.lax.stop_gradient(log_z), fixed)
        result = finalize(result, [rounding], allowed_errors(fixed, tol))
    x, order = design.at_random(key, count)
    weighing = design.weigh(x, order, result.num_evaluations)
    probed, spent = gaps(design, weighted, x, weighing.log_mixture, key)

    def biases(x: Array, log_weights: Array) -> Array:
        return matters(log_weights, values_where_weighted(f, x, log_weights), result, output, log_z)

    has_gap, is_blind = when(spent > 0, lambda: biases(*probed), jnp.array(False)), jnp.array(False)
    if not design.is_safe:
        is_blind = biases(*blind_spots(x, weighted(x, weighing.log_mixture, key)[0], weighing.blind))
        spent += count
    status = verdict(result.status, has_gap, is_blind)
    if weighted.box is not None:
        status = jnp.where(weighted.box.is_valid, status, Status.BAD_BOUNDS)
    return dataclasses.replace(
        result,
        status=status,
        converged=jnp.asarray(result.converged) & (status == Status.OK),
        num_evaluations=result.num_evaluations + spent,
    )


def _stream(
    key: Array,
    design: Design,
    shares: Any,
    weighted: Weighted,
    output: Layout,
    log_z: Any,
    goal: Goal,
    max_evaluations: Any,
    sobol: bool,
    mesh: Any,
    progress: bool,
) -> Estimate:
    if design.has_sweeps and not (is_concrete(shares) and np.ptp(np.asarray(shares)) == 0):
        raise ValueError(
            f"Streaming scheme {design.scheme} needs a list of proposals with equal shares. "
            "For unequal counts, use isopt.mis.sample."
        )
    budget = as_budget(max_evaluations, 2 * MIN_DRAWS)
    count = min(budget // 8, NUM_PROBES if design.is_safe else NUM_WITNESSES)
    reserve = min(count, NUM_PROBES) + (0 if design.is_safe else count)
    has_sobol = bool(sobol) and design.bank.unit_dim is not None
    streamed, key, audit_key = _prepare(as_key(key), design, shares, has_sobol)
    integrand = expectation(weighted, log_z, 0.0)[0]
    options = {"mesh": as_mesh(mesh), "progress": progress}
    result = stream(key, cast(Proposal, streamed), integrand, output, goal, budget - reserve, **options)
    result = _audited(audit_key, result, streamed.design, weighted, log_z, goal.rtol, output, count)
    report(progress, "done", result.num_evaluations)
    return dataclasses.replace(result, proposal=streamed.design.bank)._warn()


@public
def estimate(
    key: Array,
    log_density: Callable[..., Any],
    proposals: Any,
    f: Callable[..., Any] | None = None,
    *,
    shares: Any = None,
    log_z: Any = None,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    scheme: str = "N3",
    heuristic: str = "balance",
    power: float = 2.0,
    cutoff: float = 0.1,
    strata: Callable[..., Any] | None = None,
    tol: float = 1e-3,
    max_evaluations: int = DEFAULT_BUDGET,
    sobol: bool = True,
    mesh: Any = None,
    progress: bool = False,
) -> Estimate:
    """E[f] and log Z from several proposals, in memory that does not grow with the draws.

    The weights are those of `sample`. Under N1 and N3, each of at least 16 independent replicates
    holds every proposal's share of its draws, to within a few. The error is the replicates' scatter,
    so it respects that. `value` and `log_z` are differentiable as in `isopt.estimate`.

    Args:
        key: A JAX random key.
        log_density: The target at one point, as `log_density(x, *args)`.
        proposals: A list of proposals, or a mixture.
        f: `f(x, *args)`, an array or a pytree. The identity by default.
        shares: The proportions of the draws, such as counts from `tune`. See `sample`.
        log_z: The log of ∫π, if known, for the unbiased estimate. Otherwise it is self-normalised.
        args: Further arguments of all functions.
        lower: Lower bounds of the target, broadcastable to the point.
        upper: Upper bounds.
        scheme: See `sample`. N2 and R2 need equal shares here.
        heuristic: See `weights`.
        power: See `weights`.
        cutoff: See `weights`.
        strata: See `sample`.
        tol: As in `isopt.estimate`. With `log_z`, the wanted error as a share of the value or of
            the standard deviation of one term, whichever is larger.
        max_evaluations: The most points at which `log_density` is evaluated.
        sobol: Whether N1 and N3 make their points from Sobol points. Other schemes never do.
        mesh: A `jax.sharding.Mesh` whose devices share the draws.
        progress: Whether to show a progress line.

    Examples:
        >>> import jax, jax.numpy as jnp, isopt
        >>> log_density = lambda x: jnp.logaddexp(-0.5 * (x + 9) ** 2, -0.5 * (x - 11) ** 2)
        >>> proposals = [isopt.proposals.normal(-9.0, 1.5), isopt.proposals.normal(11.0, 1.5)]
        >>> round(float(isopt.mis.estimate(jax.random.key(0), log_density, proposals).value), 1)
        1.0

    References:
        Elvira, Martino, Luengo and Bugallo (2019), Generalized multiple importance sampling.
    """
    (bank, shares), log_z = as_bank(proposals, shares), as_log_z(log_z)
    design = Design.of(bank, scheme, heuristic, power, cutoff, strata, args)
    values, output = stage_values(f, bank.layout, args)
    weighted = Weighted(
        stage_scalar(log_density, bank.layout, args), values, Box.of(bank.layout, lower, upper)
    )
    goal = expectation(weighted, log_z, as_tolerance("tol", tol))[1]
    return _stream(key, design, shares, weighted, output, log_z, goal, max_evaluations, sobol, mesh, progress)


def _flat(x: PyTree) -> float:
    return 0.0


@public
def integrate(
    key: Array,
    f: Callable[..., Any],
    proposals: Any,
    *,
    shares: Any = None,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    scheme: str = "N3",
    heuristic: str = "balance",
    power: float = 2.0,
    cutoff: float = 0.1,
    strata: Callable[..., Any] | None = None,
    rtol: float = 1e-4,
    atol: float = 0.0,
    max_evaluations: int = DEFAULT_BUDGET,
    sobol: bool = True,
    mesh: Any = None,
    progress: bool = False,
) -> Estimate:
    """The integral of f, of any sign, as Σ_k (1/n_k) Σ_i ω_k f / q_k over the draws of each proposal.

    It stops once each error is at most max(`rtol` · |value|, `atol`). The other arguments are
    those of `estimate`.

    Examples:
        >>> import jax, isopt
        >>> halves = [isopt.proposals.uniform(0.0, 1.0), isopt.proposals.uniform(1.0, 3.0)]
        >>> result = isopt.mis.integrate(jax.random.key(0), lambda x: x**2, halves, lower=0, upper=3)
        >>> round(float(result.value), 2)
        9.0

    References:
        Veach and Guibas (1995), Optimally combining sampling techniques for Monte Carlo rendering.
    """
    bank, shares = as_bank(proposals, shares)
    design = Design.of(bank, scheme, heuristic, power, cutoff, strata, args)
    values = stage(f, bank.layout, args, "f")
    weighted = Weighted(stage_scalar(_flat, bank.layout, ()), values, Box.of(bank.layout, lower, upper))
    goal, log_z = Goal(rtol=as_tolerance("rtol", rtol), atol=as_tolerance("atol", atol)), as_log_z(0.0)
    return _stream(
        key, design, shares, weighted, values.output, log_z, goal, max_evaluations, sobol, mesh, progress
    )
