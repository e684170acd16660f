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

_TINY = 32


def require_fit(size: int, what: str, alternative: str) -> None:
    """Refuse a dense matrix that would not fit, before any memory is asked for."""
    if size > LIMIT:
        raise ValueError(
            f"{what} needs a dense {size} x {size} matrix ({8 * size**2 / 2**30:.1f} GiB in "
            f"float64), but the limit is {LIMIT} variables and rows together. Use {alternative}."
        )


def factor(matrix: Array) -> Callable[[Array, bool], Array]:
    """Return `solve(b, transposed)` from one LU factorisation."""
    factors = lu_factor(matrix, check_finite=False)
    return lambda b, transposed: lu_solve(factors, b, trans=int(transposed), check_finite=False)


def solve_positive(matrix: Array, b: Array) -> Array:
    """Solve one system whose leading minors are positive, as a regularised monotone one's are."""
    return _eliminate(matrix, b) if len(b) <= _TINY else factor(matrix)(b, False)


@jax.custom_batching.custom_vmap
def _eliminate(matrix: Array, b: Array) -> Array:
    return _gauss_jordan(matrix[..., None], b[..., None])[..., 0]


@_eliminate.def_vmap
def _eliminate_batch(size: int, batched: list[bool], matrix: Array, b: Array) -> tuple[Array, bool]:
    def items_last(array: Array, has_items: bool) -> Array:
        if has_items:
            return jnp.moveaxis(array, 0, -1)
        return jnp.broadcast_to(array[..., None], (*array.shape, size))

    return _gauss_jordan(*map(items_last, (matrix, b), batched)).T, True


def _gauss_jordan(matrices: Array, b: Array) -> Array:
    """Elimination without pivoting, vectorised over items on the last axis.

    For tiny systems this is several times faster than one LAPACK call for each.
    """
    size = len(b)

    def clear(k: Array, table: Array) -> Array:
        row = table[k] / table[k, k][None]
        is_pivot = (jnp.arange(size) == k)[:, None, None]
        return jnp.where(is_pivot, row[None], table - table[:, k][:, None] * row[None])

    return jax.lax.fori_loop(0, size, clear, jnp.concatenate([matrices, b[:, None]], 1))[:, size]
