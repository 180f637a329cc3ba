"""A user's own `jax.pure_callback`."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import isopt
from isopt._core.tracing import trace

PROPOSAL = isopt.proposals.normal(np.zeros(2), 1.0)


def test_on_one_core_nothing_deadlocks_and_ctrl_c_stops_the_run():
    script = Path(__file__).with_name("on_one_core.py")
    paths = os.pathsep.join(filter(None, [str(script.parents[1]), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": paths}
    done = subprocess.run(
        [sys.executable, script], env=environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize(
    ("method", "shapes"),
    [
        (None, ((), ())),
        ("sequential", ((), ())),
        ("expand_dims", ((2, 1), (1, 3))),
        ("broadcast_all", ((2, 3), (2, 3))),
    ],
)
def test_each_vmap_method_hands_over_what_jax_documents(method, shapes):
    def add(x, y):
        assert (x.shape, y.shape) == shapes
        return x + y

    x, y = np.float32([1, 2]), np.float32([10, 20, 30])
    traced = trace(lambda x, y: jax.pure_callback(add, x, x, y, vmap_method=method), x[0], y[0])
    table = jax.jit(jax.vmap(jax.vmap(traced, (None, 0)), (0, None)))(x, y)
    np.testing.assert_array_equal(table, x[:, None] + y)


def test_an_exception_arrives_as_itself(key):
    def fail(x):
        raise ZeroDivisionError("in the solver")

    with pytest.raises(ZeroDivisionError, match="in the solver"):
        isopt.sample(key, lambda x: jax.pure_callback(fail, x[0], x), PROPOSAL, 8)


def test_float64_survives_the_callbacks_thread(x64):
    x = np.full(2**16, 1 + 1e-12)
    traced = trace(lambda x: jax.pure_callback(np.negative, x, x), x)
    np.testing.assert_array_equal(jax.jit(traced)(x), -x)
