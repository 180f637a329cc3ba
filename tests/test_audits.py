"""A bound on a bias widens the error, and a bias without one sets the status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from isopt import Estimate, Status
from isopt._core.audit import Audit, Errors, finalize

RUN = Estimate(
    value={"a": jnp.ones(2)},
    stderr={"a": jnp.array([0.3, 0.0])},
    status=jnp.int32(0),
    num_evaluations=jnp.float32(100),
    log_z=jnp.float32(0),
    log_z_stderr=jnp.float32(0.03),
    converged=jnp.array(True),
)


@pytest.mark.parametrize("apply", [finalize, jax.jit(finalize)], ids=["plain", "jit"])
@pytest.mark.parametrize(
    ("allowed", "status", "converged"),
    [(0.06, 0, True), (0.045, 0, False), (0.01, Status.UNREACHED_MASS, False)],
)
def test_a_bias_widens_then_ends_convergence_then_fails(apply, allowed, status, converged):
    bias = Errors({"a": np.array([0.4, 0.0])}, np.float32(0.04))
    audit = Audit("missed", bias, if_excessive=Status.UNREACHED_MASS)
    result = apply(RUN, [audit], Errors({"a": np.ones(2)}, np.float32(allowed)))
    np.testing.assert_allclose(result.stderr["a"], [0.5, 0], rtol=1e-6)
    np.testing.assert_allclose(result.log_z_stderr, 0.05, rtol=1e-6)
    np.testing.assert_allclose(result.fit_report["missed"].findings["widening"], 5 / 3, rtol=1e-6)
    assert (result.status, result.converged) == (status, converged)


def test_the_first_status_wins_and_ends_convergence():
    audits = [
        Audit("a"),
        Audit("b", status=Status.IMPROPER.value),
        Audit("c", status=Status.MANY_MODES.value),
    ]
    result = finalize(RUN, audits, Errors())
    assert (result.status, result.converged) == (Status.IMPROPER, False)
