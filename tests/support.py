"""Assertions that several test files share."""

import contextlib

import jax
import numpy as np


def assert_within(value, truth, stderr, sigmas=4.5):
    """Every leaf of `value` lies within so many standard errors of the truth."""
    flat = (
        np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]) for tree in (value, truth, stderr)
    )
    value, truth, stderr = flat
    assert np.all(np.isfinite(stderr)), stderr
    assert np.all(np.abs(value - truth) <= sigmas * stderr), f"{value} ± {stderr} is far from {truth}"


def assert_right(result, truth, *, log_z=None, stderr_below=np.inf, sigmas=4.5):
    """An estimate is ok, agrees with the truth, and has an error small enough for that to mean something."""
    assert np.all(result.ok), result.message
    assert_within(result.value, truth, result.stderr, sigmas)
    assert max(np.max(leaf) for leaf in jax.tree.leaves(result.stderr)) < stderr_below
    if log_z is not None:
        assert_within(result.log_z, log_z, result.log_z_stderr, sigmas)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that is compiled, or fetched from the persistent cache."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
