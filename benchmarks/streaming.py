"""The streaming loop with a given proposal: its rate beside two baselines, and its peak memory.

Pin it to one core: taskset -c 0 python benchmarks/streaming.py
"""

import multiprocessing
import resource

import jax
import jax.numpy as jnp
import numpy as np
from common import best_seconds, parser, print_table

import isopt

DIM, MEAN, SCALE = 10, 0.1, 1.2


def cheap(x):
    return -0.5 * ((x - MEAN) ** 2).sum()


def streamed(log_density, proposal, draws):
    """Only the time matters here, and jit keeps a poor proposal from warning."""
    run = jax.jit(
        lambda key: isopt.estimate(key, log_density, proposal=proposal, tol=0, max_evaluations=draws)
    )
    return lambda: run(jax.random.key(0))


def against_plain_jax(draws):
    @jax.jit
    def plain(key):
        z = jax.random.normal(key, (draws, DIM))
        return jax.nn.softmax(jax.vmap(cheap)(SCALE * z) + 0.5 * (z**2).sum(1)) @ (SCALE * z)

    ours = best_seconds(streamed(cheap, isopt.proposals.normal(np.zeros(DIM), SCALE), draws))
    theirs = best_seconds(lambda: plain(jax.random.key(0)))
    return "10-d normal", "draw all, vmap, softmax", draws / ours / 1e6, draws / theirs / 1e6, theirs / ours


def against_the_likelihood(name, draws):
    from posteriors import POSTERIORS  # slow to import, and the memory runs do not need it

    dim, log_density = POSTERIORS[name]()
    proposal = isopt.proposals.normal(np.zeros(dim), 0.1)
    points = proposal.sample(jax.random.key(0), draws)

    def alone(block, axis):
        blocks = jnp.moveaxis(points.reshape(-1, block, dim), 1, 1 + axis)
        run = jax.jit(lambda blocks: jax.lax.map(jax.vmap(log_density, axis), blocks))
        return best_seconds(lambda: run(blocks), 2)

    ours = best_seconds(streamed(log_density, proposal, draws))
    theirs = min(alone(block, axis) for block in (64, 256, 1024) for axis in (0, 1))
    return (
        name,
        "the density alone, best of 6 layouts",
        draws / ours / 1e6,
        draws / theirs / 1e6,
        theirs / ours,
    )


def peak_megabytes(draws):
    jax.block_until_ready(streamed(cheap, isopt.proposals.normal(np.zeros(DIM), SCALE), draws)())
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main():
    quick = parser(__doc__).parse_args().quick
    # First, because a child inherits its parent's peak.
    sizes = (10**5,) if quick else (10**7, 10**8)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        print_table(
            ["draws", "peak MB"], [(f"{size:,}", pool.apply(peak_megabytes, (size,))) for size in sizes]
        )
    rows = [against_plain_jax(2**16 if quick else 2**22)]
    names = ["diabetes linear"] if quick else ["breast cancer logistic", "diabetes linear"]
    rows += [against_the_likelihood(name, 2**12 if quick else 2**17) for name in names]
    print_table(["target", "baseline", "isopt, M draws/s", "baseline, M draws/s", "ratio"], rows)


if __name__ == "__main__":
    main()
