"""What the benchmarks share: options, timing, tables and figures."""

import argparse
import tempfile
import time
from pathlib import Path

import jax
import numpy as np


def parser(description):
    """Options with `--quick`, a small size that only checks that the script runs."""
    options = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    options.add_argument("--quick", action="store_true", help="run at a small size, and keep no figure")
    return options


def timed(fn, *args, **kwargs):
    """The result of a call, and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(fn(*args, **kwargs))
    return result, time.perf_counter() - start


def best_seconds(fn, repeats=3):
    """The least time of several calls, after one that compiles."""
    timed(fn)
    return min(timed(fn)[1] for _ in range(repeats))


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def print_table(header, rows):
    """A Markdown table, printed row by row, with floats to three digits."""

    def cell(value):
        if not isinstance(value, float | np.floating):
            return str(value)
        return f"{float(f'{value:.3g}'):,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"

    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)
    print()


def save_figure(figure, name, quick):
    """Write a figure into the docs, or for a quick run into nothing that lasts."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) if quick else Path(__file__).parents[1] / "docs" / "figures"
        folder.mkdir(exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=110, bbox_inches="tight")
