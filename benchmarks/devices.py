"""Two CPU devices on a mesh against two independent processes, each pinned to a core.

The density is a logistic regression with 10 coefficients and 5,000 rows. It also counts the bytes
that each device hands to collectives in one round.
"""

import argparse
import math
import os
import subprocess
import sys

import common
import jax
import jax.numpy as jnp
import numpy as np

import isopt

DIM, ROWS = 10, 5000


def log_likelihood(beta, signed_features):
    return -jnp.logaddexp(0, signed_features @ beta).sum()


def centred_problem():
    """Features that come with their negatives, which puts the mode and the mean at zero, and a proposal."""
    features = np.random.default_rng(0).normal(size=(ROWS // 2, DIM)).astype(np.float32)
    proposal = isopt.proposals.student_t(5, np.zeros(DIM), 2.2 / math.sqrt(ROWS))
    return np.vstack([features, -features]), proposal


def make_run(devices, draws):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", devices)
    features, proposal = centred_problem()
    options = {
        "args": (features,),
        "proposal": proposal,
        "mesh": jax.make_mesh((devices,), ("draws",)) if devices > 1 else None,
    }
    return lambda: isopt.estimate(jax.random.key(0), log_likelihood, tol=0, max_evaluations=draws, **options)


def work(devices, draws):
    """Compile, then time one run for each line of input, so that all workers start together."""
    run = make_run(devices, draws)
    print(common.timed(run)[1], flush=True)
    for _ in sys.stdin:
        result, seconds = common.timed(run)
        print(float(result.num_evaluations) / seconds, flush=True)


def throughput(core_sets, draws, repeats):
    """The most draws a second, summed over one worker for each set of cores."""
    workers = [
        subprocess.Popen(
            [sys.executable, __file__, "--worker", str(len(cores)), str(len(cores) * draws)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            preexec_fn=lambda cores=cores: os.sched_setaffinity(0, cores),
        )
        for cores in core_sets
    ]
    totals = []
    for remaining in range(repeats, -1, -1):
        totals.append(sum(float(worker.stdout.readline()) for worker in workers))
        for worker in workers if remaining else ():
            print(file=worker.stdin, flush=True)
    for worker in workers:
        worker.communicate()
    return max(totals[1:])


def collectives(jaxpr):
    """The bytes of each operand of a collective."""
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("psum", "pmax", "all_gather"):
            yield from (var.aval.size * var.aval.dtype.itemsize for var in equation.invars)
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from collectives(inner)


def compare(draws, repeats):
    available = sorted(os.sched_getaffinity(0))
    first, second = available[0], available[-1]
    apart, together = (throughput(sets, draws, repeats) for sets in ([[first], [second]], [[first, second]]))
    rows = [("two pinned processes", apart, "100%"), ("two devices", together, f"{together / apart:.0%}")]
    common.print_table(("", "draws a second", "share"), rows)
    sizes = list(collectives(jax.make_jaxpr(make_run(2, 2**20))().jaxpr))
    print(
        f"In a round with {DIM} outputs, each device contributes {sum(sizes):,} bytes in {len(sizes)} arrays."
    )


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("--worker", type=int, nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        work(*options.worker)
    else:
        compare(*((2**10, 1) if options.quick else (2**15, 3)))
