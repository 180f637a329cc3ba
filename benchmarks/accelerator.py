"""The streaming and batch figures for the device at hand: a GPU or a TPU if JAX finds one, else the CPU.

Each time stands beside the error of its answers against a known truth, in standard errors. That should be
near 1: a device that computes wrongly shows here. It needs no package beyond isopt's own.
"""

import math

import batch
import common
import devices
import jax
import numpy as np
import streaming

import isopt

NUM_CHECKED = 10  # problems of the batch that quadrature solves too


def measure(run):
    """The result, the seconds of the first call, and those of a later one."""
    result, first = common.timed(run)
    return result, first, common.timed(run)[1]


def streaming_row(name, log_density, proposal, truth, draws):
    result, first, later = measure(streaming.streamed(log_density, proposal, draws))
    error = batch.rms((result.value - truth) / result.stderr)
    return name, f"{draws:,}", bool(result.ok), error, first, float(result.num_evaluations) / later / 1e6


def streaming_rows(draws, quick):
    normal = isopt.proposals.normal(np.zeros(streaming.DIM), streaming.SCALE)
    yield streaming_row("10-d normal", streaming.cheap, normal, streaming.MEAN, draws)
    if not quick:
        features, proposal = devices.centred_problem()
        name = f"logistic regression, {len(features):,} rows"
        yield streaming_row(name, lambda x: devices.log_likelihood(x, features), proposal, 0, draws // 64)


def batch_row(count):
    data = batch.make_data(count)
    results, first, later = measure(lambda: batch.run_isopt(*data))
    checked = min(count, NUM_CHECKED)
    truths = np.stack([batch.quadrature(data[0][i], data[1][i])[0] for i in range(checked)])
    error = batch.rms((results.value[:checked] - truths) / results.stderr[:checked])
    return f"{count:,}", f"{int(results.ok.sum()):,}", error, first, count / later


def main():
    options = common.parser(__doc__)
    options.add_argument("--draws", type=int, default=2**24, help="for the streaming loop")
    options.add_argument("--problems", type=int, default=1000, help="for the batch")
    chosen = options.parse_args()
    draws, problems = (2**16, 4) if chosen.quick else (chosen.draws, chosen.problems)
    jax.config.update("jax_enable_compilation_cache", chosen.quick)
    device = jax.devices()[0]
    print(f"Device: {device.device_kind} ({device.platform}), JAX {jax.__version__}.\n")

    common.print_table(
        ["streaming", "draws", "ok", "RMS error / stderr", "first call, s", "M draws/s, once compiled"],
        streaming_rows(draws, chosen.quick),
    )
    common.print_table(
        ["logistic regressions", "ok", "RMS error / stderr", "first call, s", "problems/s, once compiled"],
        [batch_row(problems)],
    )
    if peak := (device.memory_stats() or {}).get("peak_bytes_in_use"):
        print(f"The device's memory peaked at {math.ceil(peak / 2**20):,} MB.")
    speed = streaming.against_plain_jax(min(draws, 2**22))[-1]
    print(f"On the normal, streaming has {speed:.2f} times the rate of drawing all at once in plain JAX.")


if __name__ == "__main__":
    main()
