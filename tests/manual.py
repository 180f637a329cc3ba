"""Run the code on a page of the manual, and compare what it prints with what the page shows.

A `python` block that prints is followed by a `text` block with its output. To write those outputs afresh:

    python tests/manual.py docs/tutorial.md
"""

import math
import os
import re
import subprocess
import sys
import tempfile
from decimal import Decimal
from pathlib import Path

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(?P<code>.*?)^```\n(?:\n*```text\n(?P<shown>.*?)^```)?", re.S | re.M)
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?")
END_OF_BLOCK = "<end of block>"

ERROR_COLUMNS = {"stderr", "mcse"}
# Another processor rounds differently, and may so take another path to the same answer, at another cost.
COSTS = re.compile(r"\b(evaluations|ESS|Pareto k)\b")
MAX_ERRORS_APART, MAX_RATIO_OF_ERRORS, SHARE_WITHOUT_ERROR = 4, 4, 0.05


def run(folder, *arguments):
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": paths, "PYTHONUTF8": "1"}
    command = [sys.executable, *arguments]
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, encoding="utf-8", timeout=600
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done


def examples_of(page):
    return list(EXAMPLE.finditer(page.read_text(encoding="utf-8")))


def outputs_of(page, folder):
    """What each block prints, when all run as one script. A warning is allowed only beside its status."""
    script = Path(folder, "page.py")
    blocks = [f"{example['code']}print({END_OF_BLOCK!r})\n" for example in examples_of(page)]
    script.write_text("".join(blocks), encoding="utf-8")
    done = run(folder, script)
    assert done.stderr.count("ReliabilityWarning:") <= done.stdout.count("NOT OK"), done.stderr[-3000:]
    return done.stdout.split(END_OF_BLOCK + "\n")[:-1]


def differences(shown, printed):
    """The pairs of lines whose words differ, or whose numbers differ by more than their errors allow."""
    shown, printed = ([line for line in text.splitlines() if line.strip()] for text in (shown, printed))
    if len(shown) != len(printed):
        return [("\n".join(shown), "\n".join(printed))]
    header, found = "", []
    for ours, theirs in zip(shown, printed, strict=True):
        if ERROR_COLUMNS & set(ours.split()) or "runs  evaluations" in ours:
            header = ours
        if words(ours) != words(theirs) or not numbers_agree(ours, theirs, header):
            found.append((ours, theirs))
    return found


def words(line):
    return NUMBER.sub(" ", line).split()


def numbers(text):
    return [Decimal(number.replace(",", "")) for number in NUMBER.findall(text)]


def numbers_agree(ours, theirs, header):
    if ours == header or COSTS.search(header):
        return True
    if " ± " in ours:
        return all(map(estimates_agree, with_errors(ours), with_errors(theirs)))
    if COSTS.search(ours):
        return True
    rows = row_of(ours, header), row_of(theirs, header)
    if all(rows):
        return rows_agree(*rows)
    ours, theirs = numbers(ours), numbers(theirs)
    return len(ours) == len(theirs) and all(map(is_close, ours, theirs))


def with_errors(line):
    return [numbers(pair) for pair in re.findall(f"{NUMBER.pattern} ± {NUMBER.pattern}", line)]


def row_of(line, header):
    """The numbers of a table's row by column, if it has an error. A row with two, as log Z, has no more."""
    cells = numbers(" ".join(cell for cell in line.split() if NUMBER.fullmatch(cell)))
    columns = ["error" if name in ERROR_COLUMNS else name for name in header.split()]
    if "error" not in columns or len(cells) < 2:
        return None
    if len(cells) < len(columns):
        return {"value": cells[0], "error": cells[1]}
    return dict(zip(["value", *columns[1:]], cells[-len(columns) :], strict=True))


def rows_agree(ours, theirs):
    """A standard deviation or a quantile has no error of its own in a table, and is judged by the sd."""
    spread = float(ours.get("sd", math.inf))
    others = ours.keys() - {"value", "error", "ess", "ESS"}
    return estimates_agree(*((row["value"], row["error"]) for row in (ours, theirs))) and all(
        is_close(ours[name], theirs[name], spread / 3) for name in others
    )


def estimates_agree(ours, theirs):
    low, high = sorted(map(float, (ours[1], theirs[1])))
    allowed = MAX_ERRORS_APART * math.hypot(low, high)
    return high <= MAX_RATIO_OF_ERRORS * low and is_close(ours[0], theirs[0], allowed)


def is_close(shown, printed, allowed=None):
    if allowed is None:
        allowed = SHARE_WITHOUT_ERROR * abs(float(shown))
    exponent = shown.as_tuple().exponent
    last_digit = 10.0**exponent if exponent else 0
    return abs(float(shown - printed)) <= allowed + 1.001 * last_digit


def refresh(page):
    with tempfile.TemporaryDirectory() as folder:
        outputs = iter(outputs_of(page, folder))

    def with_output(example):
        output = next(outputs)
        if not output:
            return f"```python\n{example['code']}```\n"
        ending = "\n" if example["shown"] is None else ""
        return f"```python\n{example['code']}```\n\n```text\n{output}```{ending}"

    page.write_text(EXAMPLE.sub(with_output, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name))
