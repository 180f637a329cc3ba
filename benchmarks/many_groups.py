"""Time and peak memory of `posterior` on a two-level normal model, against its exact means and log Z."""

import concurrent.futures
import multiprocessing
import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np
from common import parser, print_table

import isopt

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from two_levels import two_levels, two_levels_exact


def solve(groups):
    rng = np.random.default_rng(0)
    sigma = rng.uniform(0.5, 4, groups)
    y = rng.normal(rng.normal(1, 1.5, groups), sigma)
    start = time.process_time()
    post = isopt.posterior(jax.random.key(0), isopt.interop.from_numpyro(two_levels, y, sigma))
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    assert post.converged, post.message
    exact = two_levels_exact(y, sigma)
    scores = np.hstack([abs(post.mean[name] - mean) / post.mcse[name] for name, mean in exact.mean.items()])
    log_z_score = float(abs(post.log_z - exact.log_z) / post.log_z_stderr)
    return groups, seconds, peak, float(np.mean(scores < 2)), float(scores.max()), log_z_score


def main():
    sizes = [20] if parser(__doc__).parse_args().quick else [500, 5000]
    fresh = {"mp_context": multiprocessing.get_context("spawn"), "max_tasks_per_child": 1}
    with concurrent.futures.ProcessPoolExecutor(1, **fresh) as pool:
        header = ["groups", "CPU s", "peak MB", "within 2 mcse", "worst, in mcse", "log Z, in stderr"]
        print_table(header, pool.map(solve, sizes))


if __name__ == "__main__":
    main()
