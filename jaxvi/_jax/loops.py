"""A `while_loop` that compiles to fewer kernels."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.types import Tree


def packet_loop(
    goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], start: Tree, items: tuple
) -> Tree:
    """As `lax.while_loop`, for the state of a packet whose numbers have the shape `items`.

    XLA compiles a kernel for each array of a loop's state. So the numbers travel as two arrays, one
    of floats and one of integers and flags.
    """
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, start))
    groups: dict[Any, list[int]] = {}
    for k, leaf in enumerate(leaves):
        if items and leaf.shape == items:
            groups.setdefault(np.int32 if leaf.dtype == bool else leaf.dtype.type, []).append(k)
    stacked = {k for group in groups.values() for k in group}

    def pack(state: Tree) -> tuple[list, list]:
        new = jax.tree.leaves(state)
        stacks = [
            jnp.stack([new[k].astype(dtype) for k in group]) for dtype, group in groups.items()
        ]
        return stacks, [None if k in stacked else leaf for k, leaf in enumerate(new)]

    def unpack(packed: tuple[list, list]) -> Tree:
        new = list(packed[1])
        for stack, group in zip(packed[0], groups.values(), strict=True):
            for row, k in enumerate(group):
                new[k] = jax.lax.index_in_dim(stack, row, 0, False).astype(leaves[k].dtype)
        return jax.tree.unflatten(structure, new)

    first = pack(jax.tree.unflatten(structure, leaves))
    return unpack(
        jax.lax.while_loop(lambda s: goes_on(unpack(s)), lambda s: pack(step(unpack(s))), first)
    )
