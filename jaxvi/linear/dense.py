"""Dense solves."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

AUTOMATIC_LIMIT = 2500
"""The most unknowns for which a dense factorisation is chosen without being asked for."""

LIMIT = 8192
"""The most unknowns for which one is made at all: 512 MiB in float64, and several copies."""

TINY = 32
"""The most unknowns for which `eliminate` beats LAPACK."""


def require_fit(size: int, what: str, alternative: str) -> None:
    """Refuse a dense matrix that would not fit, before any memory is asked for."""
    if size > LIMIT:
        raise ValueError(
            f"{what} needs a dense {size} x {size} matrix ({8 * size**2 / 2**30:.1f} GiB in "
            f"float64), but the limit is {LIMIT} variables and rows together. Use {alternative}."
        )


def factor(matrix: Array) -> Callable[..., Array]:
    """Return `solve(b, transposed)` from one LU factorisation."""
    factors = lu_factor(matrix, check_finite=False)
    return lambda b, transposed: lu_solve(factors, b, trans=int(transposed), check_finite=False)


@jax.custom_batching.custom_vmap
def eliminate(matrix: Array, b: Array) -> Array:
    """Solve a tiny system for one or more right-hand sides, without pivoting.

    The leading minors must be positive, as those of a regularised monotone matrix are.
    """
    return _gauss_jordan(matrix[..., None], b[..., None])[..., 0]


@eliminate.def_vmap
def _eliminate_batch(size: int, batched: list[bool], matrix: Array, b: Array) -> tuple[Array, bool]:
    def items_last(array: Array, has_items: bool) -> Array:
        if has_items:
            return jnp.moveaxis(array, 0, -1)
        return jnp.broadcast_to(array[..., None], (*array.shape, size))

    return jnp.moveaxis(_gauss_jordan(*map(items_last, (matrix, b), batched)), -1, 0), True


def _gauss_jordan(matrices: Array, b: Array) -> Array:
    """Vectorised over items on the last axis: several times faster than a LAPACK call for each."""
    size = len(b)

    def pivot(table: Array, k: Array | int) -> tuple[Array, Array, Array]:
        return table, table[k] / table[k, k][None], table[:, k]

    def clear(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The pivot's row and column come in the carry, so that the table is updated in place.
        table, row, column = carry
        is_pivot = (jnp.arange(size) == k)[:, None, None]
        return pivot(jnp.where(is_pivot, row[None], table - column[:, None] * row[None]), k + 1)

    table = jnp.concatenate([matrices, b.reshape(size, -1, b.shape[-1])], 1)
    return jax.lax.fori_loop(0, size, clear, pivot(table, 0))[0][:, size:].reshape(b.shape)
