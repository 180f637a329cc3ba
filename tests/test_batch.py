import math
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_right

import isopt

WIDE = isopt.proposals.normal(0.0, 2.0)
MEANS = np.array([-1.0, 0.0, np.nan, 0.5, 1.0], np.float32)
GOOD = ~np.isnan(MEANS)


def shifted(x, mean):
    return -0.5 * (x - mean) ** 2


def solve(key, means, **options):
    return isopt.batch(isopt.estimate, key, shifted, args=(means,), proposal=WIDE, **options)


def pick(results, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], results)


@pytest.mark.parametrize("block_size", [None, 2])
def test_a_bad_problem_spoils_no_other_and_warns_once(key, block_size):
    with pytest.warns(isopt.ReliabilityWarning, match="1 of 5") as caught:
        results = solve(key, MEANS, block_size=block_size)
    assert len(caught) == 1
    assert results.status[2] == isopt.Status.NOT_FINITE
    assert_right(pick(results, GOOD), MEANS[GOOD], log_z=0.5 * math.log(2 * math.pi), stderr_below=1.1e-3)
    alone = isopt.estimate(jax.random.split(key, 5)[4], shifted, args=(MEANS[4],), proposal=WIDE)
    np.testing.assert_allclose(results.value[4], alone.value, atol=0.1 * alone.stderr)
    assert results.proposal is None


def test_it_differentiates_under_jit_and_can_keep_proposals(key):
    def total(means):
        results = solve(key, means, block_size=3, keep_proposals=True)
        return (results.value * jnp.arange(4)).sum(), results.proposal

    slopes, proposals = jax.jit(jax.grad(total, has_aux=True))(MEANS[GOOD])
    np.testing.assert_allclose(slopes, np.arange(4), atol=0.03)
    assert {len(leaf) for leaf in jax.tree.leaves(proposals)} == {4}


def test_bounds_may_differ_and_bad_ones_become_a_status(key):
    with pytest.warns(isopt.ReliabilityWarning):
        results = solve(key, [0.0, 0.0, 0.0], lower=0.0, per_problem={"upper": [1.0, -1.0, 2.0]})
    assert results.status[1] == isopt.Status.BAD_BOUNDS
    assert_right(pick(results, [0, 2]), stats.truncnorm(0, [1, 2]).mean(), stderr_below=1e-3)


def test_blocks_compile_once_but_see_a_changed_closure(key):
    state, traces = {"shift": 0.0}, []

    def task(key, args):
        traces.append(None)
        return isopt.Estimate(args[0] + state["shift"], jnp.zeros(()), jnp.int32(0), jnp.ones(()))

    assert isopt.batch(task, key, args=(np.arange(7),), block_size=3).value.tolist() == list(range(7))
    assert len(traces) == 1
    state["shift"] = 1.0
    assert isopt.batch(task, key, args=(np.arange(7),), block_size=3).value.tolist() == list(range(1, 8))


def exactly(value):
    return isopt.Estimate(value, jnp.zeros(()), jnp.int32(0), jnp.ones(()))


def test_working_memory_does_not_grow_with_the_problems(key):
    def task(key, args):
        return exactly(jnp.sin(args[0] * jnp.arange(10_000)).cumsum().max())

    def working_bytes(count):
        run = jax.jit(lambda scales: isopt.batch(task, key, args=(scales,)))
        return run.lower(np.ones(count)).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(6400) < 1.2 * working_bytes(64)


def test_other_threads_still_warn(key):
    def task(key, args):
        with ThreadPoolExecutor() as other:
            other.submit(isopt.ess, [np.nan]).result()
        return exactly(args[0])

    with pytest.warns(isopt.ReliabilityWarning, match="NaN"):
        isopt.batch(task, key, args=([1.0],))


@pytest.mark.parametrize("block_size", [None, 2])
def test_each_row_of_a_frame_is_a_problem(key, block_size):
    frame = pd.DataFrame({"size": [3_000_000_000, 1], "site": ["a", "b"]}, index=[1, 0])
    results = isopt.batch(
        lambda key, args, extra: exactly(args[0]["size"] * extra),
        key,
        args=(frame,),
        per_problem={"extra": pd.Series([2.0, 3.0])},
        block_size=block_size,
    )
    assert results.value.tolist() == [6e9, 3]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"args": ()}, ValueError, "one entry for each problem"),
        ({"args": (np.zeros(0),)}, ValueError, "one entry for each problem"),
        ({"args": (np.zeros(3), 1.0)}, ValueError, "close over"),
        ({"args": (np.zeros(3),), "per_problem": {"upper": np.ones(4)}}, ValueError, r"\(4,\)"),
        ({"args": np.zeros(3)}, TypeError, "must be a tuple"),
        ({"per_problem": {"upper": [1.0]}, "upper": 1.0}, TypeError, "not in both"),
        ({"args": (np.zeros(3),), "block_size": 0}, ValueError, "block_size"),
        ({"args": (np.zeros(3),), "tol": -1}, ValueError, "tol"),
    ],
)
def test_bad_batches_are_refused(key, options, error, message):
    with pytest.raises(error, match=message):
        isopt.batch(isopt.estimate, key, shifted, proposal=WIDE, **options)


class TestProgress:
    @pytest.fixture(autouse=True)
    def _needs_tqdm(self):
        pytest.importorskip("tqdm")

    def test_it_shows_the_stage_the_evaluations_and_the_error(self, key, capsys):
        result = isopt.estimate(key, shifted, args=(1.0,), proposal=WIDE, progress=True)
        jax.effects_barrier()
        shown = capsys.readouterr().err
        count = pytest.importorskip("tqdm").tqdm.format_sizeof(float(result.num_evaluations))
        assert "sampling" in shown
        assert f"done: {count} evaluations" in shown
        assert f"error {result.stderr:.2g}" in shown

    def test_it_adds_nothing_when_off_and_nothing_for_each_lane_when_on(self, key):
        def callbacks(lanes, progress):
            def one(mean):
                return isopt.estimate(key, shifted, args=(mean,), proposal=WIDE, progress=progress)

            return str(jax.make_jaxpr(jax.vmap(one))(np.zeros(lanes))).count("debug_callback")

        assert callbacks(2, False) == 0
        assert 0 < callbacks(2, True) == callbacks(50, True)

    def test_a_batch_counts_its_problems(self, key, capsys):
        solve(key, MEANS[GOOD], progress=True)
        assert "75% of 4 problems" in capsys.readouterr().err

    def test_a_broken_display_does_not_end_the_run(self, key, monkeypatch):
        monkeypatch.setattr("tqdm.auto.tqdm", None)
        assert solve(key, MEANS[GOOD], progress=True).ok.all()
