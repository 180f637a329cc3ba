"""Two processes share one fit and one estimate, through jax.distributed on this machine.

On a cluster, start `work` once on each host, and let `jax.distributed.initialize()` find the others.
"""

import argparse
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp

import isopt


def log_density(x, shapes):
    """The logs of independent gamma variables: E[exp(x)] = shapes, and Z = Π Γ(shapes)."""
    return (shapes * x - jnp.exp(x)).sum()


def work(rank, address, tol, folder):
    jax.config.update("jax_platforms", "cpu")
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=rank,
        coordinator_bind_address=address,  # by default it listens on every interface
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    mesh = jax.make_mesh((jax.device_count(),), ("draws",))
    # Every process makes the same call, with the same key and data, and gets the whole result.
    result = isopt.estimate(
        jax.random.key(0),
        log_density,
        lambda x, shapes: jnp.exp(x),
        init=[0.0, 0.0, 0.0],
        args=([10.0, 20.0, 30.0],),
        tol=tol,
        mesh=mesh,
    )
    print(f"Process {rank}, with {jax.local_device_count()} of {mesh.size} devices:\n{result}", flush=True)
    isopt.save(Path(folder, f"{rank}.isopt"), result)
    jax.distributed.shutdown()


def launch(folder):
    # JAX's CPU collectives listen at the host's name, and take no other address.
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        print("Skipped: this host's name is not a loopback address, so the run would not stay private.")
        return False
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, *sys.argv[1:], "--folder", folder, "--address", address]
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    workers = [subprocess.Popen([*command, "--rank", str(rank)], env=direct) for rank in range(2)]
    try:
        return any(worker.wait(timeout=300) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a loose tolerance")
    parser.add_argument("--folder", help="keep each process's result there")
    parser.add_argument("--rank", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--address", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.rank is None:
        with tempfile.TemporaryDirectory() as scratch:
            sys.exit(launch(options.folder or scratch))
    work(options.rank, options.address, 5e-3 if options.quick else 1e-4, options.folder)
