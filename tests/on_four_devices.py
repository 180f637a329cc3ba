"""Run by test_devices.py, in a process of its own: the number of devices is fixed when JAX starts."""

import importlib.util
import sys
from unittest import mock

import jax
import numpy as np
import optax

import isopt

SGD = optax.sgd(0.05)  # Adam would hide a gradient that is too large by the number of devices


def shifted(x, mean):
    return -0.5 * ((x - mean) ** 2).sum()


def run(mesh):
    key, wide, mean = jax.random.key(0), isopt.proposals.normal([0.0, 0.0], 2.0), np.array([1.0, -1.0])
    streaming = {"proposal": wide, "tol": 0, "max_evaluations": 7 * 2**13, "mesh": mesh}
    return {
        "stream": isopt.estimate(key, shifted, args=(mean,), **streaming),
        "adapt": isopt.adapt(
            key, shifted, wide, args=(mean,), num_steps=20, optimizer=SGD, mesh=mesh
        ).proposal,
    }


def run_and_count_devices(task):
    """The result, and the most devices that one of its programs ran on."""
    with mock.patch("jax.shard_map", wraps=jax.shard_map) as shared:
        jax.clear_caches()
        result = task()
    return result, max((call.kwargs["mesh"].size for call in shared.call_args_list), default=1)


def other_tasks(mesh):
    """Each result, with the number of devices that shared its draws."""
    key, draws = jax.random.key(0), np.random.default_rng(0).standard_normal(1000)
    options = {"args": (0.0,), "mesh": mesh, "progress": importlib.util.find_spec("tqdm") is not None}
    tail, flat = isopt.proposals.normal(3.0), isopt.proposals.uniform(0.0, 3.0)
    annealing = {"init": 0.0, "method": "annealed", "tol": 0.005}
    tasks = {
        "evidence": lambda: isopt.evidence(key, shifted, draws, family="normal", **options),
        "annealed": lambda: isopt.estimate(key, shifted, lambda x, _: x**2, **annealing, **options),
        "probability": lambda: isopt.probability(key, lambda x, mean: x - mean - 3, proposal=tail, **options),
        "integrate": lambda: isopt.integrate(key, shifted, 0.0, 3.0, proposal=flat, **options),
    }
    return {name: run_and_count_devices(task) for name, task in tasks.items()}


def in_users_shard_map(mesh):
    """Each device finds its own mean, scale · (own + 1), and its slopes in both."""
    key, wide = jax.random.key(0), isopt.proposals.normal(0.0, 3.0)

    def solve(own, scale):
        def log_density(x, own_again):
            return (
                shifted(x, scale * (own_again + 1))
                + jax.numpy.logaddexp(x, own[0])
                - jax.nn.softplus(x - own[0])
            )

        return isopt.estimate(key, log_density, args=(own[0],), proposal=wide, tol=0.003).value[None]

    rows = jax.P(mesh.axis_names)
    solve_all = jax.shard_map(solve, mesh=mesh, in_specs=(rows, jax.P()), out_specs=rows)
    with jax.set_mesh(mesh):
        own = jax.device_put(np.arange(4.0), rows)
        return jax.jit(jax.value_and_grad(lambda *inputs: solve_all(*inputs).sum(), (0, 1)))(own, 0.5)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    key, mesh = jax.random.key(0), jax.make_mesh((2, 2), ("hosts", "cores"))
    with jax.set_mesh(mesh):
        results = {"four": run(mesh)}
    results["one"] = run(None)
    results["shard_map"] = in_users_shard_map(mesh)
    means, wide = np.linspace(-1, 1, 5)[:, None], isopt.proposals.normal([0.0], 2.0)
    results["batch"] = isopt.batch(isopt.estimate, key, shifted, args=(means,), proposal=wide, mesh=mesh)
    isopt.save(sys.argv[1], results | other_tasks(mesh))
