"""Spreading work over the devices of a mesh.

Inputs and results are the same on every device, so nothing outside these functions is sharded, and
every process of a cluster can read every result.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh, PartitionSpec


def as_mesh(mesh: Any) -> Mesh | None:
    """A user's mesh. It is used as it is, since JAX refuses to combine arrays from different meshes."""
    if mesh is not None and not (isinstance(mesh, Mesh) and mesh.axis_names):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh, but got {mesh!r:.60}.")
    return mesh


def is_in_shard_map() -> bool:
    """Whether the code runs once on each device."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def no_mesh() -> AbstractContextManager[Any]:
    """Hide the mesh of `jax.set_mesh` while tracing, or the trace could not run inside `shard_map`."""
    if is_in_shard_map():
        return nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def all_axes() -> tuple[str, ...]:
    """Inside `on_every_device`, the mesh's axes, which collectives treat as one."""
    return jax.sharding.get_abstract_mesh().axis_names


def on_every_device(fn: Callable[..., Any], mesh: Mesh | None) -> Callable[..., Any]:
    """Run `fn` on each device with the same inputs. It must return the same outputs on each."""
    if mesh is None:
        return fn
    return jax.shard_map(fn, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False)


def split_along(axis: int, fn: Callable[..., Any], mesh: Mesh | None) -> Callable[..., Any]:
    """Give each device a share of an axis of all inputs but the first, and join the results along it."""
    if mesh is None:
        return fn

    def share(leaf: Array) -> Array:
        size = leaf.shape[axis] // mesh.size
        return jax.lax.dynamic_slice_in_dim(leaf, jax.lax.axis_index(mesh.axis_names) * size, size, axis)

    def join(leaf: Array) -> Array:
        return jax.lax.all_gather(leaf, mesh.axis_names, axis=axis % leaf.ndim, tiled=True)

    def shared_out(common: Any, *inputs: Any) -> Any:
        return jax.tree.map(join, fn(common, *jax.tree.map(share, inputs)))

    return on_every_device(shared_out, mesh)


def split_points(fn: Callable[[Any, Any, Any], Any], mesh: Mesh) -> Callable[..., Any]:
    """Give each device a share of the points in `fn(common, rows, keys) -> rows`."""
    return split_along(-1, fn, mesh)
