"""Imports point down the layers, and the core install needs no extra."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import isopt

LAYERS = [
    {"_core"},
    {"_weights"},
    {"proposals"},
    {"_sampling"},
    {"_adaptation", "fitting", "objectives", "optimal"},
    {"mis", "noisy", "normalizers", "ebm", "theory", "latent"},
    {"_tasks"},
    {"_reuse"},
    {"interop", "_posterior", "plot", "_files"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
ROOT = Path(isopt.__file__).parent
SOURCES = sorted(path.relative_to(ROOT) for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py")


def imported_parts(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_down():
    upward = [
        (str(path), ".".join(parts))
        for path in SOURCES
        for parts in imported_parts((ROOT / path).read_text(encoding="utf-8"))
        if parts[0] == "isopt" and LEVEL[parts[1]] > LEVEL[path.parts[0].removesuffix(".py")]
    ]
    assert not upward


@pytest.mark.parametrize("name", isopt.__all__)
def test_public_names_are_documented(name):
    assert getattr(isopt, name).__doc__


def test_import_loads_no_extra_and_starts_no_backend():
    extras = {"matplotlib", "numpyro", "blackjax", "distrax", "flowjax", "arviz_base", "tqdm", "pymc"}
    code = f"import sys, jax, isopt; assert not {extras} & set(sys.modules)"
    code += "; jax.config.update('jax_num_cpu_devices', 2)"  # refused once a backend has started
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT.parent)
