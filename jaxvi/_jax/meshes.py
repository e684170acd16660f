"""The mesh of devices over which a batch is split: the user's if there is one, else our own."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxvi._jax.types import PyTree

_is_in_batch = contextvars.ContextVar("is_in_batch", default=False)


def choose_mesh(arguments: PyTree, devices: Sequence[Any] | None) -> Mesh | AbstractMesh:
    """The mesh of `jax.set_mesh`, or of an argument with explicit axes, or of the devices."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        meshes = (kind.sharding.mesh for kind in _types(arguments))
        mesh = next((other for other in meshes if other.explicit_axes), mesh)
    if mesh.empty or (mesh.size == 1 and not _is_split(arguments)):
        own = np.array(jax.devices() if devices is None else devices)
        # An outer batch has already spread its items over the devices.
        return Mesh(own if mesh.empty and not _is_in_batch.get() else own[:1], ("items",))
    if devices is not None and len(devices) != mesh.size:
        raise ValueError(
            f"devices has {len(devices)} entries, but the mesh in use has {mesh.size}. "
            "Leave devices out."
        )
    return mesh


def splits(mesh: Mesh | AbstractMesh) -> bool:
    """Whether a `shard_map` is needed: not on one device, and not inside another."""
    return mesh.size > 1 if isinstance(mesh, Mesh) else not mesh.manual_axes


@contextlib.contextmanager
def as_on_each_device(mesh: Mesh | AbstractMesh) -> Iterator[None]:
    """The context in which to trace a function that is then run on the devices of the mesh."""
    # A program keeps the mesh under which it was traced, so the user's must look as it will then.
    seen = jax.sharding.get_abstract_mesh()
    if isinstance(mesh, AbstractMesh) and splits(mesh):
        seen = mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Manual))
    token = _is_in_batch.set(True)
    try:
        with jax.sharding.use_abstract_mesh(seen):
            yield
    finally:
        _is_in_batch.reset(token)


def with_automatic_axes(run: Callable, mesh: AbstractMesh, items: list[Array]) -> Callable:
    """Let `run` pad and slice items, which explicit axes forbid. Its results lie as they do."""
    if not mesh.explicit_axes:
        return run
    axes = next(filter(None, (jax.typeof(leaf).sharding.spec[0] for leaf in items)), None)
    return jax.sharding.auto_axes(run, out_sharding=NamedSharding(mesh, PartitionSpec(axes)))


def refuse_explicit_axes(arrays: PyTree) -> None:
    """A solve regroups its items, which it cannot do across an explicit axis."""
    if _is_split(arrays):
        raise ValueError(
            "jax.vmap cannot map a solve over arrays that are sharded on an explicit mesh axis. "
            "Use jaxvi.batch in its place, or a mesh whose axis_types are Auto."
        )


def refuse_varying(arrays: PyTree) -> None:
    """Traced programs lack the casts from which `check_vma` sums a gradient over the devices."""
    is_in_shard_map = jax.sharding.get_abstract_mesh().manual_axes
    if is_in_shard_map and any(kind.manual_axis_type.varying for kind in _types(arrays)):
        raise ValueError("Inside jax.shard_map, jaxvi needs shard_map(..., check_vma=False).")


def _is_split(arrays: PyTree) -> bool:
    return any(any(kind.sharding.spec) for kind in _types(arrays))


def _types(tree: PyTree) -> list[Any]:
    return [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]
