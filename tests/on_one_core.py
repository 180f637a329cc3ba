"""Run by `test_callbacks.py` in a process of its own, where XLA has one thread for all its work."""

import os

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import signal

import jax
import numpy as np
import pytest
from scipy import special
from support import assert_right

import isopt
from isopt._core.tracing import trace

key = jax.random.key(0)


def on_host(fn, x, shape=(), **options):
    return jax.pure_callback(fn, jax.ShapeDtypeStruct(shape, x.dtype), x, **options)


def bell(x):
    return np.exp(-(x**2).sum(-1))


for f in (
    lambda x: on_host(bell, x, vmap_method="expand_dims"),
    lambda x: on_host(bell, x),
    isopt.blackbox(bell, vectorized=True),
):
    box = isopt.proposals.uniform(np.zeros(3), np.ones(3))
    result = isopt.integrate(key, f, np.zeros(3), np.ones(3), proposal=box, rtol=0, max_evaluations=2**17)
    assert_right(result, (np.sqrt(np.pi) / 2 * special.erf(1)) ** 3, stderr_below=1e-4)


# Large inputs, also to the callbacks in derivative rules.
def sine(x):
    return on_host(np.sin, x, x.shape)


def cosine(x):
    return on_host(np.cos, x, x.shape)


forward = jax.custom_jvp(sine)
forward.defjvp(lambda x, dx: (sine(x[0]), cosine(x[0]) * dx[0]))
backward = jax.custom_vjp(sine)
backward.defvjp(lambda x: (sine(x), x), lambda x, dy: (cosine(x) * dy,))
x = np.ones((4, 2**17), np.float32)
for fn in (forward, backward):
    traced = trace(lambda x, fn=fn: fn(2 * x).sum(), x[0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(traced)))(x)
    np.testing.assert_allclose(values, 2**17 * np.sin(2), rtol=1e-2)
    np.testing.assert_allclose(slopes, 2 * np.cos(2), rtol=1e-5)

# Ctrl-C ends a run at once, on whichever thread XLA calls back, and the next run is whole.
calls = []


def interrupted(x):
    calls.append(x)
    if len(calls) == 3:
        signal.raise_signal(signal.SIGINT)
    return -0.5 * x**2


def run():
    normal = isopt.proposals.normal(0.0, 1.5)
    return isopt.estimate(key, isopt.blackbox(interrupted), proposal=normal, max_evaluations=4096)


signal.signal(signal.SIGINT, signal.default_int_handler)
for _ in range(3):
    calls.clear()
    with pytest.raises(KeyboardInterrupt):
        run()
    assert len(calls) == 3
result = run()
assert_right(result, 0.0, log_z=np.log(2 * np.pi) / 2)
assert len(calls) == 3 + result.num_evaluations
