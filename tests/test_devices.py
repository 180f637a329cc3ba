import math
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special
from support import assert_right

import isopt

ROOT = Path(__file__).parents[1]


def run_script(path, *arguments):
    environment = os.environ | {"PYTHONPATH": str(Path(isopt.__file__).parents[1]), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, ROOT / path, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    path = tmp_path_factory.mktemp("devices") / "results.isopt"
    shown = run_script("tests/on_four_devices.py", path)
    return isopt.load(path) | {"shown": shown}


def test_four_devices_share_the_draws_of_one(results):
    one, four = results["one"]["stream"], results["four"]["stream"]
    assert_right(four, [1.0, -1.0], log_z=math.log(2 * math.pi), stderr_below=1e-3)
    assert four.num_evaluations == one.num_evaluations
    np.testing.assert_allclose(four.value, one.value, atol=0.1 * one.stderr.min())
    np.testing.assert_allclose([four.ess, *four.stderr], [one.ess, *one.stderr], rtol=0.02)


def test_four_devices_take_the_gradient_steps_of_one(results):
    one, four = results["one"]["adapt"], results["four"]["adapt"]
    assert np.all(np.abs(one.loc) > 0.3)
    np.testing.assert_allclose([four.loc, four.scale], [one.loc, one.scale], rtol=1e-4)


def test_four_devices_share_five_problems(results):
    assert_right(results["batch"], np.linspace(-1, 1, 5), stderr_below=2e-3)


@pytest.mark.parametrize(
    ("task", "truth"),
    [
        ("annealed", 1.0),
        ("evidence", 0.5 * math.log(2 * math.pi)),
        ("probability", special.ndtr(-3)),
        ("integrate", -4.5),
    ],
)
def test_the_other_tasks_run_on_four_devices_and_show_their_progress(results, task, truth):
    result, num_devices = results[task]
    assert_right(result, truth, stderr_below=0.01 * abs(truth))
    assert num_devices == 4
    count = pytest.importorskip("tqdm").tqdm.format_sizeof(float(result.num_evaluations))
    assert f"done: {count} evaluations" in results["shown"]


def test_in_a_users_shard_map_each_device_has_its_own_answer_and_slopes(results):
    total, (own_slopes, shared_slope) = results["shard_map"]
    np.testing.assert_allclose([total, *own_slopes, shared_slope], [5, 0.5, 0.5, 0.5, 0.5, 10], rtol=0.02)


@pytest.mark.slow
def test_two_processes_agree_with_each_other_and_with_the_truth(tmp_path):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("JAX's CPU collectives listen at the host's name, which here is not loopback.")
    run_script("examples/two_processes.py", "--quick", "--folder", tmp_path)
    first, second = (isopt.load(tmp_path / f"{rank}.isopt") for rank in range(2))
    shapes = np.array([10.0, 20.0, 30.0])
    assert_right(first, shapes, log_z=special.gammaln(shapes).sum(), stderr_below=0.02)
    jax.tree.map(np.testing.assert_array_equal, first, second)


def test_a_mesh_must_be_a_mesh(key):
    with pytest.raises(TypeError, match=r"jax\.make_mesh"):
        isopt.estimate(key, lambda x: -(x**2), init=0.0, mesh=jax.devices())
