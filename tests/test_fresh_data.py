"""Every task reads data afresh, takes Python values in `args`, and compiles nothing for new data."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import compilations
from tasks import TASKS

pd = pytest.importorskip("pandas")
eqx = pytest.importorskip("equinox")


class Layer(eqx.Module):
    shift: jax.Array
    is_on: bool


@pytest.mark.parametrize("name", TASKS)
def test_new_data_give_the_new_answer_and_compile_nothing(name):
    frame = pd.DataFrame({"y": np.zeros(3), "site": ["a", "b", "c"]})
    module = types.ModuleType("settings")
    module.shift = np.zeros(2)

    class Model:
        shift = 0.0
        rows = np.zeros(2)

        def helper(self):
            return jnp.mean(self.rows)

        def log_density(self, x, size, flag, layer, number, array):
            closed_over = (
                jnp.mean(frame["y"].to_numpy()) + jnp.mean(module.shift) + Model.shift + self.helper()
            )
            given = jnp.full(size, number).mean() + array.mean() + (layer.shift if layer.is_on else 9)
            return -0.5 * (x - closed_over - (given if flag else 9)) ** 2

    model = Model()

    def answer(step):
        args = (3, True, Layer(np.float32(step), True), step, np.full(2, step))
        # Unusual settings ride along, since a test of their own would compile everything again.
        with jax.numpy_rank_promotion("raise"):
            return TASKS[name](jax.random.key(0, impl="rbg"), model.log_density, args)

    before = answer(0.0)
    # Seven sources move the mean by 0.2 each, so one that is stale shows.
    frame["y"] += 0.2
    module.shift += 0.2
    Model.shift = 0.2
    model.rows = np.full(2, 0.2)
    with compilations() as seen:
        after = answer(0.2)
    np.testing.assert_allclose([before, after], [0, 1.4], atol=0.1)
    assert not seen
