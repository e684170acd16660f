"""The entries of a sparse Jacobian from a few products, once `colouring` has chosen them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvi._jax.module import Struct, static


class Colouring(Struct):
    """The entries of a Jacobian, and the products that give them.

    Attributes:
        rows, columns: The coordinates of the entries, sorted by row and then by column.
        column_colours, row_colours: The forward product that each column is in, and the reverse
            product that each row is in.
        sources: Each entry's place in the results of all the products, laid end to end.
        shape: The shape of the Jacobian.
        forward, reverse: The numbers of products.
    """

    rows: Any
    columns: Any
    column_colours: Any
    row_colours: Any
    sources: Any
    shape: tuple[int, int] = static()
    forward: int = static()
    reverse: int = static()


def jacobian_values(
    function: Callable[[jax.Array], jax.Array], x: jax.Array, colouring: Colouring
) -> jax.Array:
    """Return the entries of the Jacobian at the vector x, in the order of `colouring.rows`.

    A slope that is not finite spoils only the rows that it occurs in, and its own column in the
    long rows, since a product multiplies it by the zeros of the other colours.
    """

    def derivative_along(direction: jax.Array) -> jax.Array:
        return jax.jvp(function, (x,), (direction,))[1]

    products = []
    if colouring.forward:
        directions = _indicators(colouring.column_colours, colouring.forward, x.dtype)
        products.append(jax.vmap(derivative_along)(directions).ravel())
    if colouring.reverse:
        value, pull_back = jax.vjp(function, x)
        weights = _indicators(colouring.row_colours, colouring.reverse, value.dtype)
        products.append(jax.vmap(pull_back)(weights)[0].ravel())
    if not products:
        return jnp.zeros(0, x.dtype)
    results = jnp.concatenate(products).at[colouring.sources]
    return results.get(mode="promise_in_bounds", wrap_negative_indices=False)


def _indicators(colours: np.ndarray | jax.Array, count: int, dtype: np.dtype) -> jax.Array:
    return (jnp.arange(count, dtype=jnp.int32)[:, None] == colours[None, :]).astype(dtype)
