"""What a fit did and what it cost, stage by stage."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from isopt._core import scalars
from isopt._core.control import is_concrete
from isopt._core.pytrees import pytree, real_dtype, static
from isopt._core.scalars import Scalar
from isopt._core.status import Status


@pytree
class Info:
    """What a stage spent and found: one row of a `FitReport`.

    Attributes:
        name: The row's label.
        evaluations: Points at which the user's function was evaluated.
        findings: Numbers to show, by name. For a stage that ran more than once, the last.
        runs: How often it ran. Under `jit`, a stage that was skipped has a row with 0.

    Examples:
        >>> import isopt
        >>> isopt.fitting.Info("Laplace", 40, {"height": -1.5}).findings
        {'height': -1.5}
    """

    name: str = static()
    evaluations: Scalar = 0
    findings: dict[str, Scalar] = dataclasses.field(default_factory=dict)
    runs: Scalar = 1


def _merged(first: Info, second: Info) -> Info:
    findings = first.findings | {
        name: scalars.where(second.runs > 0, value, first.findings.get(name, value))
        for name, value in second.findings.items()
    }
    return Info(first.name, first.evaluations + second.evaluations, findings, first.runs + second.runs)


def _number(value: Scalar) -> str:
    """One number, or the range of a batch."""
    if not np.size(value):
        return "none"
    ends = float(np.min(value)), float(np.max(value))
    texts = [f"{end:,.0f}" if 1000 <= abs(end) < 1e12 else f"{end:.3g}" for end in ends]
    return " to ".join(dict.fromkeys(texts))


def _findings(info: Info) -> str:
    ran = np.asarray(info.runs) > 0  # in a batch, the other problems hold zeros
    findings = {name: np.asarray(value)[ran] for name, value in sorted(info.findings.items())}
    shown = {name: f"{name} {_number(value)}" for name, value in findings.items()}
    if "status" in shown:
        codes = np.unique(findings["status"])
        shown["status"] = " or ".join(Status(int(code)).name for code in codes)
    return ", ".join(shown.values())


@pytree
class FitReport:
    """What each stage of a fit found and spent, and each widening of the error bar.

    A pytree that prints as a table. `report[name]` is the row of that name. In a batch, each number
    has the batch's shape, and prints as a range.

    Attributes:
        stages: An `Info` for each stage, in the order in which they first ran.
        audits: An `Info` for each check for bias. Its finding `widening` is the largest factor by which
            it multiplied an error bar, and `status` the code that it gave.

    Examples:
        >>> from isopt.fitting import FitReport, Info
        >>> FitReport((Info("Laplace", 40, {"height": -1.5}),))
        stage    runs  evaluations  found
        Laplace     1           40  height -1.5
    """

    stages: tuple[Info, ...] = ()
    audits: tuple[Info, ...] = ()

    @property
    def evaluations(self) -> Scalar:
        """The evaluations of all rows."""
        return sum((scalars.read(info.evaluations) for info in self.stages + self.audits), scalars.real(0))

    def __getitem__(self, name: str) -> Info:
        rows = {info.name: info for info in self.stages + self.audits}
        if name not in rows:
            raise KeyError(f"The report has no row {name!r}. It has {list(rows)}.")
        return rows[name]

    def __add__(self, later: "FitReport | Info") -> "FitReport":
        """Rows of the same name add up."""

        def joined(rows: tuple[Info, ...]) -> tuple[Info, ...]:
            by_name: dict[str, Info] = {}
            for row in map(_in_working_types, rows):
                by_name[row.name] = _merged(by_name[row.name], row) if row.name in by_name else row
            return tuple(by_name.values())

        later = FitReport((later,)) if isinstance(later, Info) else later
        return FitReport(joined(self.stages + later.stages), joined(self.audits + later.audits))

    def __iter__(self) -> Iterator[Info]:
        return iter(self.stages + self.audits)

    def _rows(self) -> Iterator[tuple[str, str, str, str]]:
        for heading, rows in ("stage", self.stages), ("audit", self.audits):
            shown = [info for info in rows if np.any(info.runs)]
            if shown:
                yield heading, "runs", "evaluations", "found"
            for info in shown:
                yield info.name, _number(info.runs), _number(info.evaluations), _findings(info)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if not (is_concrete(leaves) and all(isinstance(leaf, jax.typing.ArrayLike) for leaf in leaves)):  # type: ignore[arg-type]
            return f"FitReport(stages={self.stages!r}, audits={self.audits!r})"
        cells = list(scalars.read(self)._rows())
        if not cells:
            return "Nothing was fitted."
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}  {d}" for a, b, c, d in cells]
        return "\n".join(line.rstrip() for line in lines)


def _in_working_types(info: Info) -> Info:
    """A loop's state must keep its types, whatever numbers a stage reports."""
    findings = {name: scalars.real(value) for name, value in info.findings.items()}
    return Info(info.name, scalars.real(info.evaluations), findings, scalars.integer(info.runs))


def aligned(*reports: tuple[FitReport, tuple[int, ...]]) -> list[FitReport]:
    """Reports, each given with its batch shape, with the same rows and findings. Those added hold zeros."""

    def filled(own: tuple[Info, ...], everyone: list[Info], shape: tuple[int, ...]) -> tuple[Info, ...]:
        labels: dict[str, set[str]] = {}
        for info in everyone:
            labels.setdefault(info.name, set()).update(info.findings)
        by_name = {info.name: info for info in own}
        rows = []
        for name, wanted in labels.items():
            row = by_name.get(name) or Info(
                name, np.zeros(shape, real_dtype()), {}, np.zeros(shape, np.int32)
            )
            blanks = {label: np.zeros(shape, real_dtype()) for label in wanted - set(row.findings)}
            rows.append(dataclasses.replace(row, findings=row.findings | blanks))
        return tuple(rows)

    stages = [info for report, _ in reports for info in report.stages]
    audits = [info for report, _ in reports for info in report.audits]
    return [
        FitReport(filled(report.stages, stages, shape), filled(report.audits, audits, shape))
        for report, shape in reports
    ]
