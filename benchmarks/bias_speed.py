"""The time of br_snis against the paper's procedure and its rivals, and its growth with the samples.

The problem is that of bias.py. Every function is compiled first, and returns all that it computes.
"""

import functools

import jax
import jax.numpy as jnp
from bias import NUM_SAMPLES, coupled, draw
from common import best_seconds, parser, print_table

import isopt

KEY = jax.random.key(0)


def as_published(key, log_weights, values, pool_size):
    """k permutations, each with a chain over its k pools, of which only the last is recorded."""
    num_pools = log_weights.size // pool_size

    def step(state, pool):
        key, pool_log_weights, pool_values = pool
        logits, candidates = jnp.append(state[0], pool_log_weights), jnp.append(state[1], pool_values)
        pick = jax.random.categorical(key, logits)
        return (logits[pick], candidates[pick]), jax.nn.softmax(logits) @ candidates

    def chain(key):
        order_key, key = jax.random.split(key)
        order = jax.random.permutation(order_key, log_weights.size).reshape(num_pools, pool_size)
        pools = jax.random.split(key, num_pools), log_weights[order], values[order]
        return jax.lax.scan(step, (-jnp.inf, 0.0), pools)[1][-1]

    return jax.vmap(chain)(jax.random.split(key, num_pools)).mean()


def measure(fn, *arrays, repeats=20):
    """Milliseconds and megabytes."""
    program = jax.jit(fn).lower(KEY, *arrays).compile()
    memory = program.memory_analysis()
    size = memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes
    return 1e3 * best_seconds(lambda: program(KEY, *arrays), repeats), size / 1e6


def against_the_paper(pool_sizes):
    arrays = draw(KEY, NUM_SAMPLES)
    for size in pool_sizes:
        theirs = measure(functools.partial(as_published, pool_size=size), *arrays, repeats=3)[0]
        ours = measure(functools.partial(isopt.br_snis, pool_size=size), *arrays)[0]
        yield size, theirs, ours, theirs / ours


def growth(counts):
    for count in counts:
        yield f"{count:,}", *measure(isopt.br_snis, *draw(KEY, count), repeats=5)


def rivals(names):
    estimators = {
        "SNIS": lambda key: isopt.snis(*draw(key, NUM_SAMPLES)),
        "jackknife": lambda key: isopt.snis(*draw(key, NUM_SAMPLES), method="jackknife"),
        "BR-SNIS": lambda key: isopt.br_snis(jax.random.fold_in(key, 1), *draw(key, NUM_SAMPLES)),
        "coupled": lambda key: coupled(key, "hard"),
    }
    for name in list(estimators)[names]:
        yield name, measure(estimators[name])[0]


def main():
    quick = parser(__doc__).parse_args().quick
    header = ["pool size", "the paper's procedure, ms", "br_snis, ms", "times faster"]
    print_table(header, against_the_paper([512] if quick else [128, 512]))
    print_table(
        ["samples", "ms", "MB"], growth([NUM_SAMPLES * 10**power for power in range(1 if quick else 3)])
    )
    print_table(["estimator", "ms, drawing included"], rivals(slice(1 if quick else None)))


if __name__ == "__main__":
    main()
