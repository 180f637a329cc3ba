"""Beyond the dimensions where a full covariance is affordable, add its main directions to a diagonal one.

In the units of the diagonal, the best normal has the precision C = −E[∇²log π]. Differences of gradients
give products C v, and a block Krylov space gives the eigenvectors whose eigenvalues are furthest from 1.
In a hierarchy these are few: a global mean trades off against all its effects at once.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isopt._core import scalars
from isopt._core.control import compiled, is_concrete, when
from isopt._core.pytrees import epsilon, finite_or, matmul, real_dtype, select, take
from isopt._core.report import Info
from isopt.fitting._density.gaussian import GaussianVI, num_probes, probes
from isopt.fitting._density.modes import ModeSearch
from isopt.fitting._density.problem import DensityProblem
from isopt.fitting._flows import components
from isopt.fitting._stage import Budget, Problem, State
from isopt.fitting._target import Target
from isopt.proposals._affine import Affine, LowRank
from isopt.proposals._base import Proposal
from isopt.proposals._choice import as_logits
from isopt.proposals._defensive import floor_weights
from isopt.proposals._flow import MAX_DENSE_DIM
from isopt.proposals._mixture import UNUSED, Mixture, stacked


def is_diagonal(problem: Problem, state: State, budget: Budget) -> bool:
    """The condition that a search has left diagonal normals, and that a gradient is there to improve them."""
    assert isinstance(problem, DensityProblem)
    has_gradient = problem.target.has_gradient and not state.notes["modes"].used_differences
    return problem.dim > MAX_DENSE_DIM and has_gradient


@dataclasses.dataclass(frozen=True)
class LowRankFit:
    """Give each diagonal normal of `ModeSearch` the few directions in which it is most wrong.

    The normal becomes x = m + D (I + U diag(s − 1) Uᵀ) z, with D diagonal and U orthonormal. Each round
    corrects D, takes U and s = λ^(−½) from the eigenpairs of −D E[∇²log π] D with the largest |log λ|, and
    moves m by a Newton step. A round that lowers the evidence bound is undone. Memory is linear in the
    dimension. It follows `ModeSearch` beyond 512 dimensions, and needs a gradient. For `fit` and `estimate`.

    Attributes:
        rank: The columns of U. Each adds four operations to each coordinate of a draw.
        depth: Blocks of `rank` vectors in the Krylov space of a round. The first is the last round's U.
        num_pairs: Antithetic pairs of draws over which the curvature is averaged.
        reach: The step of a difference of gradients, in standard deviations.
        max_rounds: For one normal. A normal target needs about four.
        max_change: The most that one round multiplies a width by, since a flat direction asks for any.
        tolerance: It stops when a round gains less than so many nats, beyond the noise of the bound.
        good_enough: A variance of log w at which the diagonal is kept. Each direction that it gets badly
            wrong adds about 0.5.

    References:
        Musco and Musco (2015), Randomized block Krylov methods for stronger and faster approximate
        singular value decomposition.
    """

    rank: int = 32
    depth: int = 4
    num_pairs: int = 8
    reach: float = 0.5
    max_rounds: int = 16
    max_change: float = 10.0
    tolerance: float = 0.01
    good_enough: float = 0.05

    def __call__(self, key: Array, problem: Problem, state: State, budget: Budget) -> tuple[State, Info]:
        problem = problem._as(DensityProblem, self, "fit and estimate")
        if "modes" not in state.notes or not is_diagonal(problem, state, budget):
            raise ValueError(
                f"LowRankFit must follow ModeSearch, on a density with a gradient "
                f"in more than {MAX_DENSE_DIM} dimensions."
            )
        if not 1 <= self.rank <= self.rank * self.depth <= problem.dim:
            raise ValueError(f"rank and depth must be positive, with a product of at most {problem.dim}.")
        problem._show("fitting correlations", budget)
        modes = state.notes["modes"]
        cost = num_probes(problem.dim) + 2 * self.num_pairs * (self.rank * self.depth + 1)
        rounds = scalars.integer(scalars.minimum(budget.left / (cost * modes.num_modes), self.max_rounds))
        rounds *= modes.log_weight_variance > self.good_enough
        if is_concrete(rounds) and rounds == 0:
            return state, Info("low-rank fit", 0, {"variance": state.variance})
        z = jax.device_put(probes(problem.dim).astype(real_dtype()))
        fitted = _fit_all(problem.target, modes.normals(problem.layout), z, rounds, self)
        log_weight_variance, rounds = scalars.read((fitted.log_weight_variance, fitted.rounds))
        log_weight_variance = scalars.where(rounds > 0, log_weight_variance, modes.log_weight_variance)
        modes = dataclasses.replace(modes, log_weight_variance=log_weight_variance)
        state = state.replace(proposal=fitted.proposal, variance=modes.variance).note(modes=modes)
        return state, Info("low-rank fit", rounds * cost, {"variance": modes.variance})


class _Measurement(NamedTuple):
    """The bound at a normal, and its gradients."""

    frame: LowRank
    bound: Array
    log_weight_variance: Array
    shift_slope: Array  # in the units of the diagonal
    scale_slope: Array  # along `log_scale`


def _evaluate(target: Target, frame: LowRank, offsets: Array) -> tuple[Array, Array]:
    """Values and slopes at offsets from the mean. Offsets and slopes are in the units of the diagonal."""
    scale = jnp.exp(frame.log_scale)
    return target.value_and_slope(frame.shift[:, None] + scale[:, None] * offsets, scale, jnp.zeros(()))


def _measure(target: Target, frame: LowRank, z: Array) -> _Measurement:
    offsets = frame.stretched(z)
    values, slopes = _evaluate(target, frame, offsets)
    is_inside = values > -jnp.inf
    share_inside = is_inside.mean(dtype=z.dtype)
    penalty = GaussianVI.edge_penalty * (1 - share_inside) - jnp.log(share_inside)  # as in `fit_gaussian`
    log_weights = values + 0.5 * ((z**2).sum(0) - len(z))
    highest = log_weights.max()
    # The normal's own slope is a control variate, so that an exact fit has no noise.
    surplus = jnp.where(is_inside, finite_or(slopes + frame.stretched(z, -1), 0), 0)
    level = highest + (log_weights - highest).mean(where=is_inside)
    return _Measurement(
        frame=frame,
        bound=finite_or(level + frame.log_det - penalty, -jnp.inf),
        log_weight_variance=finite_or((log_weights - highest).var(where=is_inside) + penalty, jnp.inf),
        shift_slope=surplus.mean(1),
        scale_slope=(surplus * offsets).mean(1),
    )


def _precisions(frame: LowRank, directions: Array) -> Array:
    """Of the normal along each column, in the units of its diagonal."""
    return (frame.stretched(directions, -1) ** 2).sum(0)


def _ritz_pairs(
    target: Target, frame: LowRank, units: Array, start: Array, z: Array, options: LowRankFit
) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of diag(units) C diag(units), within the Krylov space of `start`."""
    dim, rank = start.shape
    anchors = frame.stretched(z[:, : options.num_pairs])

    def odd_slopes(offsets: Array) -> Array:
        slopes = _evaluate(target, frame, jnp.hstack([offsets, -offsets]))[1]
        return jnp.subtract(*jnp.split(slopes, 2, axis=1)) / 2

    at_anchors = odd_slopes(anchors).mean(1, keepdims=True)

    def curvature_times(block: Array) -> Array:
        directions = units[:, None] * block
        lengths = options.reach * jax.lax.rsqrt(_precisions(frame, directions))[None]
        steps = lengths * directions
        moved = jax.lax.map(lambda anchor: odd_slopes(anchor[:, None] + steps), anchors.T).mean(0)
        return finite_or(units[:, None] * (at_anchors - moved) / lengths, 0)

    def extend(index: Array, space: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, images, block = space
        # Householder's QR stays orthonormal even where the space has no new direction to offer.
        whole = jnp.linalg.qr(jax.lax.dynamic_update_slice_in_dim(basis, block, index * rank, 1))[0]
        block = jax.lax.dynamic_slice_in_dim(whole, index * rank, rank, 1)
        image = curvature_times(block)
        basis = jax.lax.dynamic_update_slice_in_dim(basis, block, index * rank, 1)
        return basis, jax.lax.dynamic_update_slice_in_dim(images, image, index * rank, 1), image

    empty = jnp.zeros((dim, rank * options.depth))
    basis, images, _ = jax.lax.fori_loop(0, options.depth, extend, (empty, empty, start))
    values, vectors = jnp.linalg.eigh(matmul(basis.T, images))
    return values, matmul(basis, vectors)


def _step(target: Target, at: _Measurement, z: Array, damping: Array, options: LowRankFit) -> LowRank:
    """The next normal: its diagonal, then its axes, then its mean."""
    old = at.frame
    # The bound's curvature along log Dᵢ is 1 + Σᵢᵢ (Σ⁻¹)ᵢᵢ, which is 2 for an independent coordinate.
    variances, precisions = (1 + matmul(old.axes**2, jnp.expm1(k * old.log_stretch)) for k in (2, -2))
    excess = 1 - 2 * at.scale_slope / (1 + jnp.maximum(variances * precisions, 1))
    least = options.max_change**-2
    units = jnp.clip(excess, least, 1 / least) ** (-damping / 2)

    start = jnp.where(old.log_stretch[None] == 0, z[:, -options.rank :], old.axes / units[:, None])
    curvatures, axes = _ritz_pairs(target, old, units, start, z, options)
    before = _precisions(old, units[:, None] * axes)
    log_stretch = -0.5 * (jnp.log(before) + damping * jnp.log(jnp.maximum(curvatures / before, least)))
    kept = jax.lax.top_k(jnp.abs(log_stretch), options.rank)[1]
    new = LowRank(old.shift, old.log_scale + jnp.log(units), axes[:, kept], log_stretch[kept])

    move = new.stretched((units * at.shift_slope)[:, None])
    return dataclasses.replace(new, shift=new.forward(damping * move)[:, 0])


class _Fit(NamedTuple):
    rounds: Array
    best: _Measurement
    damping: Array  # 1 for a full step, and 0 when there is no more to gain


def _unmeasured(diagonal: Affine, rank: int) -> _Fit:
    zeros, infinity = jnp.zeros_like(diagonal.shift), jnp.full((), jnp.inf, real_dtype())
    frame = LowRank(diagonal.shift, diagonal.log_scale, jnp.zeros((zeros.size, rank)), jnp.zeros(rank))
    return _Fit(jnp.int32(0), _Measurement(frame, -infinity, infinity, zeros, zeros), jnp.ones(()))


def _fit(target: Target, first: _Fit, z: Array, max_rounds: Array, options: LowRankFit) -> _Fit:
    """The first round only measures the diagonal normal."""

    def advance(fit: _Fit) -> _Fit:
        is_first, best = fit.rounds == 0, fit.best
        frame = when(~is_first, lambda: _step(target, best, z, fit.damping, options), best.frame)
        found = _measure(target, frame, z)
        gain = found.bound - best.bound
        variance = jnp.minimum(found.log_weight_variance, best.log_weight_variance)
        noise = jnp.sqrt(2 * variance / z.shape[1]) + 4 * epsilon() * jnp.abs(found.bound)
        is_tie = jnp.abs(gain) < noise + options.tolerance
        is_better = jnp.where(is_tie, found.log_weight_variance == variance, gain > 0)
        damping = jnp.where(is_better, jnp.minimum(2 * fit.damping, 1), fit.damping / 4)
        is_over = ~is_first & is_tie & jnp.isfinite(noise)
        return _Fit(fit.rounds + 1, select(is_better, found, best), jnp.where(is_over, 0, damping))

    return jax.lax.while_loop(lambda fit: (fit.rounds < max_rounds) & (fit.damping > 0.05), advance, first)


class _Fitted(NamedTuple):
    proposal: Proposal
    log_weight_variance: Array
    rounds: Array


@compiled("options", is_brief=lambda target, *_: target.is_cheap)
def _fit_all(target: Target, normals: Proposal, z: Array, max_rounds: Array, options: LowRankFit) -> _Fitted:
    """Fit each normal in turn, and weigh them by their new bounds."""
    flows, log_weights = components(normals)
    is_used = log_weights > UNUSED / 2

    def fit_one(item: tuple[Affine, Array]) -> _Fit:
        return _fit(target, _unmeasured(item[0], options.rank), z, item[1], options)

    fits = jax.lax.map(fit_one, (flows.frame, is_used * max_rounds))
    flows = dataclasses.replace(flows, frame=fits.best.frame)
    is_measured = fits.best.bound > -jnp.inf
    shares = jax.nn.softmax(jnp.where(is_measured.any(), fits.best.bound, log_weights))
    variance = jnp.where(shares > 0, shares * fits.best.log_weight_variance, 0).sum()
    logits = as_logits(floor_weights(shares, ModeSearch.weight_floor, is_used.astype(shares.dtype)))
    proposal = stacked(flows, logits) if isinstance(normals, Mixture) else take(flows, 0)
    return _Fitted(proposal, variance, fits.rounds.sum())
