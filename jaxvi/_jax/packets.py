"""Packets: a few items of a batch that are worked on together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.compiling import Skeleton, separate
from jaxvi._jax.module import Struct, static
from jaxvi._jax.types import PyTree


class Packet(NamedTuple):
    """A pytree for several items.

    Attributes:
        tree: Its own arrays have a first axis of items; the shared ones are as for one item.
        is_own: The same pytree, with True in place of each own array.
        width: The number of items; None for one item, with no such axis anywhere.
    """

    tree: PyTree
    is_own: PyTree
    width: int | None

    def part(self, pick: Callable[[PyTree], PyTree]) -> "Packet":
        """The packet of a part of the pytree."""
        return Packet(pick(self.tree), pick(self.is_own), self.width)

    def head(self, width: int | None) -> "Packet":
        """The first items."""
        if width == self.width:
            return self
        index = 0 if width is None else slice(width)
        tree = jax.tree.map(lambda a, is_own: a[index] if is_own else a, self.tree, self.is_own)
        return Packet(tree, self.is_own, width)

    def items_last(self, is_opaque: Callable[[Any], bool] = lambda _: False) -> PyTree:
        """The pytree in the form that `arrays` describes, with the items on the last axis.

        Shared integers are indices, and stay as they are. Opaque nodes become `Mapped`.
        """
        if self.width is None:
            return self.tree

        def convert(node: Any, is_own: Any) -> Any:
            if is_opaque(node):
                return Mapped.of(Packet(node, is_own, self.width))
            if is_own:
                return jnp.moveaxis(node, 0, -1)
            is_float = isinstance(node, Array) and jnp.issubdtype(node.dtype, jnp.floating)
            return node[..., None] if is_float else node

        return jax.tree.map(convert, self.tree, self.is_own, is_leaf=is_opaque)


class Mapped(Struct):
    """Something that is written for one item, such as a user's function, serving a packet."""

    arrays: list[Array]
    skeleton: Skeleton = static()
    axes: tuple[int | None, ...] = static()
    width: int = static()

    @staticmethod
    def of(packet: Packet) -> "Mapped":
        assert packet.width is not None
        arrays, skeleton = separate(packet.tree)
        others = {position for position, _, _ in skeleton.others}
        flags = [f for k, f in enumerate(jax.tree.leaves(packet.is_own)) if k not in others]
        return Mapped(arrays, skeleton, tuple(0 if f else None for f in flags), packet.width)

    @property
    def is_shared(self) -> bool:
        return 0 not in self.axes

    def map(
        self, function: Callable, *inputs: PyTree, in_axes: Any = -1, out_axes: Any = -1
    ) -> Any:
        """`function(the thing, *inputs)` for each item."""
        size = None if self.is_shared and inputs else self.width
        axes = in_axes if isinstance(in_axes, tuple) else (in_axes,) * len(inputs)
        return jax.vmap(
            lambda arrays, *inputs: function(self.skeleton.fill(arrays), *inputs),
            (list(self.axes), *axes),
            out_axes,
            axis_size=size,
        )(self.arrays, *inputs)

    def apply(self, function: Callable[[Any, Array], Array], v: Array) -> Array:
        """`function(the thing, v)` for a vector, which stays shared only if the thing is too."""
        return self.map(
            function, v if self.is_shared else jnp.broadcast_to(v, (len(v), self.width))
        )

    def __call__(self, v: Array) -> Array:
        return self.apply(lambda function, v: function(v), v)


def apply_to_items(thing: Any, function: Callable[[Any, Array], Array], v: Array) -> Array:
    """`function(thing, v)`, whether the thing serves one item or is `Mapped`."""
    return thing.apply(function, v) if isinstance(thing, Mapped) else function(thing, v)
