"""Operations across the items of a `vmap`, for code that is written for one item."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_batching.custom_vmap
def any_item(condition: Array) -> Array:
    """Whether the condition holds for any item. On this, a `cond` runs only one of its branches."""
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
