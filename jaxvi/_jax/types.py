"""The type aliases that the whole package shares."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from jax import Array, ShapeDtypeStruct

PyTree: TypeAlias = Any
"""Nested containers of arrays, as `jax.tree` understands them."""

Tree = TypeVar("Tree")
"""A pytree whose type a function keeps."""

VectorMap: TypeAlias = Callable[[Array], Array]
"""A function from one flat vector to another."""

Like: TypeAlias = Array | ShapeDtypeStruct
"""A vector of which only the dtype and the axis of items matter."""
