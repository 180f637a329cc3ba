"""A trace is never stale, and equal programs are shared."""

import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from isopt._core.function import block_size, stage
from isopt._core.layout import Layout
from isopt._core.tracing import trace

X = jnp.array([0.5, 2.0])


def with_rule(kind, data):
    """The identity, whose derivative rule reads `data.scale`."""
    if kind == "jvp":
        fn = jax.custom_jvp(lambda x: x)
        fn.defjvp(lambda primals, tangents: (primals[0], data.scale * tangents[0]))
    else:
        fn = jax.custom_vjp(lambda x: x)
        fn.defvjp(lambda x: (x, None), lambda _, slope: (data.scale * slope,))
    return fn


READERS = {
    "a number": lambda data: lambda x: data.scale * x,
    "an array": lambda data: lambda x: np.full(2, data.scale) * x,
    "an array in a loop": lambda data: (
        lambda x: jax.lax.fori_loop(0, 1, lambda _, x: np.full(2, data.scale) * x, x)
    ),
}
BAKED = {
    "a number in a loop": lambda data: lambda x: jax.lax.fori_loop(0, 1, lambda _, x: data.scale * x, x),
    "an array in a new jit": lambda data: lambda x: jax.jit(lambda x: np.full(2, data.scale) * x)(x),
    "a forward rule": lambda data: with_rule("jvp", data),
    "a reverse rule": lambda data: with_rule("vjp", data),
}


@pytest.mark.parametrize("name", [*READERS, *BAKED])
def test_what_a_function_reads_is_read_afresh(name):
    data = types.SimpleNamespace(scale=2.0)
    fn = (READERS | BAKED)[name](data)
    slope = jax.jit(lambda traced: jax.grad(lambda x: traced(x).sum())(X))
    first = trace(fn, X)
    np.testing.assert_allclose(slope(first), 2)
    assert trace(fn, X).graph is first.graph
    data.scale = 3.0
    second = trace(fn, X)
    np.testing.assert_allclose(slope(second), 3)
    assert name in BAKED or second.graph is first.graph


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["plain", "in a new jit"])
def test_a_float64_array_edited_in_place_is_read_afresh(shape, wrap):
    data = np.zeros(shape)

    def fn(x):
        return wrap(lambda x: x + data)(x)

    earlier = jax.make_jaxpr(fn)(X)  # while this lives, JAX keeps its float32 copy of the data
    for step in (1, 2):
        data += 1
        np.testing.assert_allclose(trace(fn, X)(X), X + step)
    assert earlier.eqns


def test_a_callback_that_counts_its_calls_is_one_program():
    calls = 0

    def fn(x):
        def counted(x):
            nonlocal calls
            calls += 1
            return 2 * x

        return jax.pure_callback(counted, x, x)

    first = trace(fn, X)
    np.testing.assert_allclose(jax.vmap(first)(jnp.stack([X, X])), [2 * X] * 2)
    assert calls == 2
    assert trace(fn, X).graph is first.graph


def test_callbacks_over_other_data_differ():
    def scaled(scale):
        return trace(lambda x: jax.pure_callback(lambda x: scale * x, x, x), X)

    two, three = scaled(2), scaled(3)
    np.testing.assert_allclose([two(X), three(X)], [2 * X, 3 * X])


def test_closed_over_data_are_not_kept():
    data = jnp.arange(2.0)
    reference = weakref.ref(data)
    function = stage(lambda x, data=data: x * data, Layout.vector(2), (), "f")
    jax.jit(lambda function: function(X[:, None]))(function)
    del data, function
    jax.clear_caches()
    gc.collect()
    assert reference() is None


def test_only_what_python_must_read_is_static():
    def fn(x, size, count, flag):
        total = jax.lax.fori_loop(0, 2, lambda _, total: total + count, jnp.zeros(size))
        return total.sum() * (x if flag is True else -x)

    first, second = (stage(fn, Layout.vector(2), (3, count, True), "f") for count in (5, 7))
    assert first.program is second.program
    np.testing.assert_allclose(second(X[:, None])[:, 0], 42 * X)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@pytest.mark.parametrize("lanes", [1, 32, 4096])
def test_a_block_fits_in_memory(monkeypatch, backend, lanes):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    rows, sizes = np.ones(5000, np.float32), []

    def in_one_lane(scale):
        # Three arrays of 5,000 numbers are alive at once.
        function = stage(
            lambda x: (jnp.sin(x * rows) * jnp.cos(x * rows) + scale * x * rows).sum(),
            Layout.vector(1),
            (),
            "f",
        )
        sizes.append(block_size(function.program.width, function.lanes))
        assert function.program.width >= 10_000
        return scale

    jax.eval_shape(jax.vmap(in_one_lane), np.ones(lanes))
    assert sizes[0] * lanes * 10_000 * 4 <= 2**28
