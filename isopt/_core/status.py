"""Why a result can or cannot be trusted."""

import contextlib
import contextvars
import enum
import inspect
import os
import warnings
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isopt._core.control import is_concrete


class ReliabilityWarning(UserWarning):
    """Warns, outside `jit`, of a result that is not `ok`."""


class Status(enum.IntEnum):
    """The codes in a result's `status`. Each has a `message` that names the cause and a remedy.

    Examples:
        >>> import isopt
        >>> isopt.Status(0).name
        'OK'
    """

    message: str

    def __new__(cls, code: int, message: str = "") -> Self:
        member = int.__new__(cls, code)
        member._value_, member.message = code, message
        return member

    OK = 0, "The error bar can be trusted."
    NOT_FINITE = (
        1,
        "A log density or log weight was NaN or +inf, or a value with positive weight was not finite. "
        "Return -inf where the density is zero, declare lower and upper, or guard the overflow. "
        "If rounding is the cause, as in a Cholesky factor that fails, enable float64.",
    )
    ZERO_WEIGHTS = (
        2,
        "Every weight is zero: the density was -inf at all draws. Start init inside the support, "
        "declare lower and upper, or use a proposal that covers the target.",
    )
    BAD_BOUNDS = 3, "A lower bound is not below its upper bound, or is NaN. Check lower and upper."
    NO_HITS = (
        4,
        "The function was zero at every draw, so the result is no evidence that the truth is zero. "
        "Use a proposal that reaches where it is not zero; for a rare event, use isopt.probability.",
    )
    FEW_HITS = (
        5,
        "A handful of draws carry all the variance, so the error bar is a guess. Use more draws or a "
        "proposal adapted to the function; for a rare event, use isopt.probability.",
    )
    LOW_ESS = (
        6,
        "The effective sample size is too small: the proposal misses most of the target. Use a better "
        "proposal or more draws; for a model, use isopt.posterior or method='annealed'.",
    )
    HEAVY_TAIL = (
        7,
        "The weights, or the weighted values, have a tail so heavy that their variance may be infinite. "
        "Use a proposal with heavier tails or reparameterise, and check that the expectation exists.",
    )
    IMPROPER = (
        8,
        "The density seems to have no finite integral: it is flat or grows in some direction. "
        "Add a proper prior, or declare lower and upper.",
    )
    INFINITE_DIVERGENCE = (
        9,
        "The divergence is infinite, because the proposal draws where the density is zero. "
        "Use objective='forward_kl' or 'chi2', or a proposal with the target's support.",
    )
    OUT_OF_RANGE = (
        10,
        "The result overflows or underflows this precision. Rescale the function, check log_z, "
        "or enable float64.",
    )
    MANY_MODES = (
        11,
        "The search found more separated modes than the proposal holds. Raise max_modes, "
        "or break the symmetry that makes them, for example by ordering labels.",
    )
    UNRESOLVED_DENSITY = (
        12,
        "This precision cannot resolve the density: the log density is too large, or the target too narrow "
        "for its distance from 0. Enable float64, or centre the log density and the parameters.",
    )
    UNREACHED_MASS = (
        13,
        "Some mass lies where the proposal almost never draws, as in the neck of a funnel or at the end of a "
        "bent ridge, so the estimate is biased. Use isopt.posterior or method='annealed'. If you did, "
        "write effects non-centred, or give scales priors that vanish at 0.",
    )
    POOR_MIXING = (
        20,
        "The chain moved too seldom after its burn-in for its error to be known. Raise pool_size or "
        "num_steps, use a better proposal, or start from a point that the proposal covers.",
    )
    TRUNCATED = (
        21,
        "The budget ended before the coupled chains met, so the estimate is biased. Use budget='soft', "
        "more evaluations or a better proposal.",
    )
    EVENT_NOT_REACHED = (
        25,
        "The score stayed below 0: the event is impossible, or the search ended before it. details['level'] "
        "is the level reached. Check the sign of score and the bounds, or raise max_evaluations.",
    )
    FLAT_SCORE = (
        26,
        "The score had the same negative value at every draw, so nothing leads to the event, if there is "
        "one. Return a margin that grows toward the event, or pass a proposal that reaches it.",
    )
    MANY_REGIONS = (
        27,
        "The event has more separate regions than the search could hold or afford, so the estimate is too "
        "low. Raise max_regions and max_evaluations, or split the event into parts.",
    )
    ABOVE_ONE = (
        28,
        "The probability came out above 1, so Z is too small. Check log_z, or declare lower and upper "
        "and reparameterise so that the whole density is found.",
    )
    PARTIAL_SUPPORT = (
        30,
        "The proposals' supports barely overlap, and this scheme or heuristic leaves part of the target to "
        "a proposal that never draws there. Use scheme='N3' with the balance or power heuristic.",
    )
    UNCOVERED = (
        31,
        "The target, or the integrand, is not zero in a region where no proposal can draw. "
        "Add a proposal that covers it, or declare lower and upper.",
    )
    DISAGREEMENT = (
        32,
        "The estimates differ by more than their errors allow, so one is biased or its error too small. "
        "Check that they estimate the same quantity, and that each proposal covers the target.",
    )
    BAD_COVARIANCE = 33, "The covariance is not positive definite. Drop an estimate that repeats others."
    UNRESOLVED = (
        34,
        "The quadrature did not settle: the variance may be infinite, or the grid too coarse. "
        "Give the proposal heavier tails, list jumps and peaks in breaks, or raise num_nodes.",
    )
    ITERATION_LIMIT = (
        35,
        "The iteration had not converged when it reached its limit. Allow more iterations or rounds.",
    )
    POOR_OVERLAP = (
        36,
        "The draws from the target and from the proposal barely overlap. Use more draws or a closer "
        "proposal, reparameterise the model, and check that the draws come from this density.",
    )
    DRAWS_MISMATCH = (
        37,
        "The draws do not follow the density. Check that both come from the same model, data and "
        "parameterisation, Jacobians included, and that the chains have mixed and hold no warm-up.",
    )
    DRAWS_OUTSIDE = (
        38,
        "A draw lies outside the bounds, or where the density is zero, so it cannot have come from it. "
        "Give the draws, the bounds and the density in the same parameterisation.",
    )
    DEGENERATE_DRAWS = (
        39,
        "A coordinate of the draws is constant or a linear function of the others, as in a simplex, or the "
        "chains barely moved. Keep only the free parameters, and check the sampler.",
    )
    FEW_DRAWS = (
        40,
        "The draws are too few, or so autocorrelated, that they are worth under ten independent ones. "
        "Run the chains for longer, and check that they agree with each other.",
    )
    HEAVY_AUXILIARY = (
        41,
        "The auxiliary density's tails are too heavy, so the variance may be infinite. "
        "Make it narrower than the target, or use isopt.evidence.",
    )
    HARMONIC_MEAN = (
        42,
        "The harmonic mean nearly always has infinite variance and overstates the evidence. "
        "Use isopt.evidence on the same draws.",
    )
    COARSE_LADDER = (
        43,
        "The temperatures are too far apart for the error bar to hold, or do not run from 0 to 1. "
        "Use more of them, placed by isopt.normalizers.schedule.",
    )
    PARTICLES_DISAGREE = (
        44,
        "Groups of particles disagree widely, so the moves did not keep up with the density. "
        "Raise max_evaluations, or tighten very wide priors. In anneal and temper, raise num_particles, "
        "num_temperatures or max_steps, or pass a better kernel.",
    )
    DIVERGENT = (
        45,
        "The integral of |f| seems to diverge: toward a limit, f grows like 1/distance or falls like 1/x, or "
        "worse. Move the limit, subtract the singular part, or rewrite a formula that cancels there.",
    )
    NOT_COVERED = (
        46,
        "The proposal never draws from a part of the box where f is not zero. Leave out proposal, or pass "
        "one that was made for these limits.",
    )
    UNRELIABLE_FOLDS = (
        70,
        "Some observations are so influential that the draws say little about the posterior without them. "
        "isopt.loo repairs such folds; if it could not, raise max_refits or reparameterise the model.",
    )


def first_failure(*checks: tuple[ArrayLike, ArrayLike]) -> Array:
    """The status of the first `(failed, status)` pair that failed, else OK."""
    status = jnp.int32(Status.OK)
    for failed, code in reversed(checks):
        status = jnp.where(failed, jnp.asarray(code, jnp.int32), status)
    return status


def combine(*statuses: ArrayLike) -> Array:
    """The first status that is not OK."""
    return first_failure(*((jnp.not_equal(status, 0), status) for status in statuses))


def describe(status: Any) -> str:
    """The message of a status, or a count of the messages in a batch of them."""
    codes = np.asarray(status)
    if codes.ndim == 0:
        return Status(int(codes)).message
    counts = zip(*np.unique(codes, return_counts=True), strict=True)
    return "\n".join(f"{n} of {codes.size}: {Status(int(code)).message}" for code, n in counts)


class HasStatus:
    """What every result reads from its `status`."""

    status: Any

    @property
    def ok(self) -> Array:
        """Whether the status is `Status.OK`, so that the numbers and their errors can be trusted."""
        return self.status == Status.OK.value

    @property
    def message(self) -> str:
        """The cause of the status, and a remedy. Not available under `jit`."""
        return describe(self.status)


_is_muted = contextvars.ContextVar("is_muted", default=False)


@contextlib.contextmanager
def muted_statuses() -> Iterator[None]:
    """Hold back the warnings about statuses, in this thread alone."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


def warn_unless_ok(status: Any) -> None:
    """Warn at the user's call, if Python can read the status."""
    if not is_concrete(status) or _is_muted.get():
        return
    # Waiting raises the error of a run that failed, as for lack of memory. Reading would hang.
    if np.any(np.asarray(jax.block_until_ready(status)) != Status.OK):
        warn(describe(status))


def warn(message: str) -> None:
    """Issue a `ReliabilityWarning` that points at the user's call."""
    warnings.warn(message, ReliabilityWarning, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    return depth


def is_tail_status(status: Any) -> Any:
    """Whether a status is a verdict on the largest terms, which a task may have better means to judge."""
    return (status == Status.HEAVY_TAIL.value) | (status == Status.FEW_HITS.value)
