"""The one place where evidence of bias becomes an error bar or a status.

A bias that has a bound b widens the error: stderr ← √(stderr² + b²). A status is for a bias that
has no bound, or whose bound is above both the tolerance and the error.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax

from isopt._core import scalars
from isopt._core.box import Box
from isopt._core.control import is_concrete
from isopt._core.pytrees import PyTree, pytree, static
from isopt._core.report import FitReport, Info
from isopt._core.result import Estimate
from isopt._core.scalars import Scalar
from isopt._core.status import Status


@pytree
class Errors:
    """A size for each error of a result. None stands for zero."""

    value: PyTree = None  # shaped like `stderr`
    log_z: Scalar = None

    def pairs(self, other: "Errors") -> list[tuple[Scalar, Scalar]]:
        """The sizes that both have."""
        parts = (self.value, other.value), (self.log_z, other.log_z)
        leaves = [map(jax.tree.leaves, pair) for pair in parts if all(part is not None for part in pair)]
        return [pair for mine, theirs in leaves for pair in zip(mine, theirs, strict=True)]

    def widened(self, bias: "Errors") -> "Errors":
        def add(errors: PyTree, bounds: PyTree) -> PyTree:
            return errors if errors is None or bounds is None else jax.tree.map(scalars.hypot, errors, bounds)

        return Errors(add(self.value, bias.value), add(self.log_z, bias.log_z))


@pytree
class Audit:
    """What one check for bias found."""

    name: str = static()
    bias: Errors = dataclasses.field(default_factory=Errors)  # bounds on it
    status: Scalar = 0  # of a bias that has no bound
    if_excessive: Status = static(default=Status.OK)  # of a bound above both the tolerance and the error
    evaluations: Scalar = 0
    runs: Scalar = 1  # 0 where the check was skipped at run time

    def is_excessive(self, result: Estimate, allowed: Errors) -> Scalar:
        """Whether the bound is above both the result's error and the tolerance."""
        return _is_excessive(self.bias, Errors(result.stderr, result.log_z_stderr), allowed)


def bounds_audit(box: Box | None) -> list[Audit]:
    """Traced bounds cannot raise an error, so they get a status."""
    if box is None or is_concrete(box):
        return []
    return [Audit("bounds", status=scalars.where(box.is_valid, 0, Status.BAD_BOUNDS.value))]


def _largest_ratio(numerators: Errors, denominators: Errors) -> Scalar:
    """Over all errors. 0/0 and ∞/∞ count as 0."""
    ratios = [scalars.divide(*pair) for pair in numerators.pairs(denominators)]
    peaks = [scalars.largest(scalars.where(ratio > 0, ratio, 0)) for ratio in ratios if ratio.size]
    return functools.reduce(scalars.maximum, peaks, scalars.real(0))


def _is_excessive(bias: Errors, errors: Errors, allowed: Errors) -> Scalar:
    return _largest_ratio(bias, errors.widened(allowed)) > 1


def _verdict(audit: Audit, errors: Errors, allowed: Errors) -> Scalar:
    if audit.if_excessive is Status.OK:
        return audit.status
    excessive = scalars.where(_is_excessive(audit.bias, errors, allowed), audit.if_excessive.value, 0)
    return scalars.where(audit.status != 0, audit.status, excessive)


def finalize(
    result: Estimate, audits: Sequence[Audit], allowed: Errors, report: FitReport | None = None
) -> Estimate:
    """The result with every audit applied, and with the report of its fit and its audits.

    Args:
        result: Of the final run. Its `converged` speaks of the errors before they are widened.
        audits: The first status among them wins, also over the run's own, since it names a cause.
        allowed: The errors that the tolerance allows. A widening beyond them ends `converged`.
        report: Of the fit.
    """
    first = errors = scalars.read(Errors(result.stderr, result.log_z_stderr))
    allowed = scalars.read(allowed)
    rows = []
    for audit in scalars.read(list(audits)):
        wider = errors.widened(audit.bias)
        widening = scalars.maximum(_largest_ratio(wider, errors), 1)
        findings = {"widening": widening, "status": _verdict(audit, errors, allowed)}
        rows.append(Info(audit.name, audit.evaluations, findings, audit.runs))
        errors = wider

    status = scalars.read(result.status)
    for row in reversed(rows):
        status = scalars.where(row.findings["status"] != 0, row.findings["status"], status)
    converged = scalars.read(result.converged)
    if converged is not None:
        still_allowed = jax.tree.map(scalars.maximum, _shared(allowed, first), _shared(first, allowed))
        converged = converged & (status == 0) & (_largest_ratio(errors, still_allowed) <= 1)
    changes = {
        "stderr": errors.value,
        "log_z_stderr": errors.log_z,
        "status": scalars.integer(status),
        "converged": converged,
    }
    report = (report or FitReport()) + FitReport(audits=tuple(rows))
    return dataclasses.replace(result, **jax.device_put(changes), fit_report=report)


def _shared(errors: Errors, other: Errors) -> Errors:
    """The parts of `errors` that `other` has too."""
    return Errors(
        None if other.value is None else errors.value, None if other.log_z is None else errors.log_z
    )
