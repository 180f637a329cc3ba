"""The code in the README and the docs, the examples and the benchmarks all run.

All but the README's are slow, so they run only with `pytest -m slow`.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def code_of(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    )


def run(folder, *arguments):
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": paths}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done


def name_of(path):
    return f"{path.parent.name}/{path.name}"


def test_readme(tmp_path):
    done = run(tmp_path, "-c", code_of(ROOT / "README.md"))
    assert "log Z" in done.stdout
    assert "NOT OK" not in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in sorted(ROOT.glob("docs/*.md")) if code_of(page)], ids=name_of
)
def test_docs_page(tmp_path, page):
    script = tmp_path / "page.py"
    script.write_text(code_of(page), encoding="utf-8")
    assert "ReliabilityWarning" not in run(tmp_path, script).stderr


SCRIPTS = [path for folder in ("examples", "benchmarks") for path in sorted(ROOT.glob(f"{folder}/*.py"))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", [path for path in SCRIPTS if "__main__" in path.read_text(encoding="utf-8")], ids=name_of
)
def test_script(tmp_path, script):
    assert run(tmp_path, script, "--quick").stdout
