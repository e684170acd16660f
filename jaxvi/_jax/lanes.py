"""Control flow that stays cheap under `vmap`, where a plain `cond` would run both branches."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

PyTree = Any

LAPACK_CAN_DEADLOCK = jax.__version_info__ < (0, 12)
"""Older jaxlibs wait for their own thread pool, so batched LAPACK calls must not overlap."""


@jax.custom_batching.custom_vmap
def any_item(condition: Array) -> Array:
    """Whether the condition holds for any item of the batch, if there is one. Never batched."""
    return condition


@any_item.def_vmap
def _any_item_batched(_size: int, _batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return any_item(jnp.any(condition, axis=0)), False


@jax.custom_batching.custom_vmap
def stand_ins(is_sound: Array, arrays: list[Array]) -> tuple[list[Array], list[Array]]:
    """Give each unsound item of a batch the arrays of a sound one, if there is any.

    Also returns, for each array, whether a sound item owns it. What the batch shares stays shared.
    """
    return arrays, [is_sound] * len(arrays)


@stand_ins.def_vmap
def _stand_ins_batched(size: int, batched: list[Any], is_sound: Array, arrays: list) -> tuple:
    is_sound, has_items = jnp.broadcast_to(is_sound, (size,)), batched[1]
    if size:
        source = jnp.where(is_sound, jnp.arange(size), jnp.argmax(is_sound))
        arrays = jax.tree.map(lambda own, array: array[source] if own else array, has_items, arrays)
    # An outer batch may have a sound item where this one has none.
    arrays, owned = stand_ins(jnp.any(is_sound), arrays)
    owned = jax.tree.map(lambda own, shared: is_sound if own else shared, has_items, owned)
    return (arrays, owned), (has_items, has_items)


def items_last(function: Callable[..., Array]) -> Callable[..., Array]:
    """Make a function of one item from one whose arrays hold the items on their last axis.

    There a CPU's vector units can run over them, which they hardly do over a short vector. An array
    that the items share has length 1 on that axis.
    """
    one = jax.custom_batching.custom_vmap(
        lambda *arrays: function(*(array[..., None] for array in arrays))[..., 0]
    )

    @one.def_vmap
    def many(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        turn = lambda array, has_items: jnp.moveaxis(array if has_items else array[None], 0, -1)
        result = jnp.moveaxis(function(*map(turn, arrays, batched)), -1, 0)
        return jnp.broadcast_to(result, (size, *result.shape[1:])), True

    return one


def group_width(entries: int, size: int) -> int:
    """How many of `size` items, with vectors of that many entries, to work on at once.

    On a CPU a group should stay in the cache; an accelerator wants all the work that it can get.
    """
    return max(1, min(512, 2**13 // entries)) if jax.default_backend() == "cpu" else size


def map_in_groups(function: Callable, width: int, batched: PyTree, inputs: PyTree) -> PyTree:
    """As `vmap(function)(inputs)`, one group of at most `width` items after another.

    `batched` tells which leaves of `inputs` have the batch axis. A group takes every k-th item, so
    that a batch that is sharded over devices stays sharded within each group.
    """
    run, items = _split(function, batched, inputs)
    size = len(items[0])
    groups = -(-size // max(width, 1))
    if groups <= 1:
        return run(items)
    width = -(-size // groups)

    def deal(leaf: Array) -> Array:
        padding = [(0, groups * width - size)] + [(0, 0)] * (leaf.ndim - 1)
        padded = jnp.pad(leaf, padding, mode="edge") if groups * width > size else leaf
        return padded.reshape(width, groups, *leaf.shape[1:]).swapaxes(0, 1)

    collect = lambda leaf: leaf.swapaxes(0, 1).reshape(groups * width, *leaf.shape[2:])[:size]
    return jax.tree.map(collect, jax.lax.map(run, [deal(leaf) for leaf in items]))


def grouped(function: Callable, width: Callable[[int], int]) -> Callable:
    """Make `vmap` run `function(matrices, vectors)` in groups of `width(size)` items.

    Items that share their matrices, as the rows of a Jacobian do, stay together.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def in_groups(size: int, batched: list[Any], *inputs: PyTree) -> tuple[PyTree, PyTree]:
        most = width(size) if any(jax.tree.leaves(batched[0])) else size
        results = map_in_groups(lambda inputs: function(*inputs), most, tuple(batched), inputs)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def update_where(
    needed: Array, function: Callable, width: int, batched: PyTree, inputs: PyTree, old: PyTree
) -> PyTree:
    """Replace the needed items of `old` by `function((inputs, old))`, and pay for no others."""
    width = min(width, len(needed))
    everything = jax.tree.map(lambda _: True, old)
    run, items = _split(function, (batched, everything), (inputs, old))
    fixed = items[: len(items) - len(jax.tree.leaves(old))]

    def serve(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        waiting, results = carry
        # Spare lanes repeat a waiting item, and so never prolong the group.
        (group,) = jnp.nonzero(waiting, size=width, fill_value=jnp.argmax(waiting))
        take = lambda leaf: leaf.at[group].get(mode="promise_in_bounds")
        put = lambda leaf, new: leaf.at[group].set(new, mode="promise_in_bounds")
        new = run([take(leaf) for leaf in (*fixed, *jax.tree.leaves(results))])
        return put(waiting, False), jax.tree.map(put, results, new)

    return jax.lax.while_loop(lambda c: any_item(jnp.any(c[0])), serve, (needed, old))[1]


def _split(function: Callable, batched: PyTree, inputs: PyTree) -> tuple[Callable, list[Array]]:
    """The vectorised function of the batched leaves alone, and those leaves."""
    leaves, structure = jax.tree.flatten(inputs)
    flags = jax.tree.leaves(batched)

    def one(items: list[Array]) -> PyTree:
        own = iter(items)
        merged = [next(own) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
        return function(jax.tree.unflatten(structure, merged))

    return jax.vmap(one), [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
