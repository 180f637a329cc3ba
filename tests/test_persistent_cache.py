"""A second process finds every program of a one-call estimate in JAX's persistent cache."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import isopt

SCRIPT = """
import collections, sys, jax, numpy as np, isopt
events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.rsplit("/")[-1]]))
mean = np.float32(sys.argv[1])
assert isopt.estimate(jax.random.key(0), lambda x, mean: -0.5 * (x - mean) ** 2, init=0.0, args=(mean,)).ok
print(events["cache_hits"], events["cache_misses"])
"""


@pytest.mark.slow
def test_new_data_in_a_new_process_compile_nothing(tmp_path):
    environment = os.environ | {
        "PYTHONPATH": str(Path(isopt.__file__).parents[1]),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def hits_and_misses(mean):
        output = subprocess.check_output([sys.executable, "-c", SCRIPT, mean], env=environment, text=True)
        return tuple(map(int, output.split()))

    stored = hits_and_misses("1.0")[1]
    assert stored >= 2
    assert hits_and_misses("-3.0") == (stored, 0)
