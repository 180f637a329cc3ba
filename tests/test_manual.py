"""The manual's code prints what the manual shows, and the examples and the benchmarks run.

All but the README's are slow, so they run only with `pytest -m slow`, or `pytest -m benchmark`.
"""

import inspect
import re

import pytest
from manual import ROOT, differences, examples_of, outputs_of, run

import isopt

README = ROOT / "README.md"
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if examples_of(page)]
SCRIPTS = [
    pytest.param(path, marks=mark)
    for folder, mark in {"examples": pytest.mark.slow, "benchmarks": pytest.mark.benchmark}.items()
    for path in sorted(ROOT.glob(f"{folder}/*.py"))
    if folder == "examples" or "__main__" in path.read_text(encoding="utf-8")
]


def name_of(path):
    return str(path.relative_to(ROOT))


@pytest.mark.parametrize(
    "page", [README, *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES)], ids=name_of
)
def test_page_prints_what_it_shows(tmp_path, page):
    for example, printed in zip(examples_of(page), outputs_of(page, tmp_path), strict=True):
        if example["shown"] is not None:
            assert not differences(example["shown"], printed)


SHOWN = """\
      estimate  stderr
b[0]    1.2340   0.001
log Z   -7.185   0.002
4,096 evaluations, ESS 3,000, Pareto k 0.10
ok
slope 2.000 ± 0.010
"""


@pytest.mark.parametrize(
    ("old", "new", "agrees"),
    [
        ("1.2340", "1.2370", True),
        ("4,096", "16,384", True),
        ("2.000", "2.030", True),
        ("1.2340", "1.2440", False),
        ("-7.185", "7.185", False),
        ("0.002", "0.02", False),
        ("2.000", "2.090", False),
        ("ok", "NOT OK", False),
        ("ok\n", "", False),
    ],
)
def test_outputs_are_compared_within_their_errors(old, new, agrees):
    assert (not differences(SHOWN, SHOWN.replace(old, new))) == agrees


@pytest.mark.parametrize("script", SCRIPTS, ids=name_of)
def test_script(tmp_path, script):
    assert run(tmp_path, script, "--quick").stdout


def test_every_status_has_its_row():
    rows = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/status.md").read_text(encoding="utf-8"), re.M)
    assert sorted(["OK", *rows]) == sorted(status.name for status in isopt.Status)


def test_every_public_module_is_in_the_reference():
    modules = {name for name in isopt.__all__ if inspect.ismodule(getattr(isopt, name))}
    assert modules == {page.stem for page in ROOT.glob("docs/reference/*.md")}


def test_links_outside_the_site_lead_to_files():
    for page in README, ROOT / "CONTRIBUTING.md":
        for link in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert (ROOT / link).exists()
