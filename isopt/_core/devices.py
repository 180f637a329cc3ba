"""Spreading work over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

AXIS = "isopt_draws"


def as_mesh(mesh: Any) -> Mesh | None:
    """All devices of a user's mesh along one automatic axis, whatever its own axes are."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh, but got {mesh!r:.60}.")
    return Mesh(np.ravel(mesh.devices), (AXIS,))


def on_every_device(fn: Callable[..., Any], mesh: Mesh | None) -> Callable[..., Any]:
    """Run `fn` on each device with the same inputs. It must return the same outputs on each."""
    if mesh is None:
        return fn
    return jax.shard_map(fn, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False)


def split_points(fn: Callable[[Any, Any, Any], Any], mesh: Mesh) -> Callable[[Any, Any, Any], Any]:
    """Give each device a share of the points in `fn(shared, rows, keys) -> rows`."""
    rows = PartitionSpec(None, AXIS)
    specs = PartitionSpec(), rows, PartitionSpec(AXIS)
    return jax.shard_map(fn, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
