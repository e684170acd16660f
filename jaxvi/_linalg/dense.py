"""Dense solves."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jaxvi._jax.lanes import LAPACK_CAN_DEADLOCK, grouped, items_last

AUTOMATIC_LIMIT = 2500
"""The most unknowns for which a derivative, or a batch with shared matrices, is factorised."""

NEWTON_LIMIT = 4096
"""Up to here a Newton step's LU (128 MiB) is worth its cost: it copes with what stalls GMRES."""

LIMIT = 8192
"""The most unknowns for which one is made at all: 512 MiB in float64, and several copies."""

TINY = 32
"""The most unknowns for which `invert` beats LAPACK."""


def require_fit(size: int, what: str, alternative: str) -> None:
    """Refuse a dense matrix that would not fit, before any memory is asked for."""
    if size > LIMIT:
        raise ValueError(
            f"{what} needs a dense {size} x {size} matrix ({8 * size**2 / 2**30:.1f} GiB in "
            f"float64), but the limit is {LIMIT} variables and rows together. Use {alternative}."
        )


def lu(matrix: Array) -> tuple[Array, Array]:
    """The LU factors and their pivots."""
    return _guarded(lambda matrix, _: lu_factor(matrix, check_finite=False))(matrix, None)


def factor(matrix: Array) -> Callable[..., Array]:
    """Return `solve(b, transposed)` from one LU factorisation."""
    factors = lu(matrix)

    def solve(b: Array, transposed: bool) -> Array:
        trans = int(transposed)
        return _guarded(lambda factors, b: lu_solve(factors, b, trans, check_finite=False))(
            factors, b
        )

    return solve


def _guarded(call: Callable) -> Callable:
    """Go item by item where several CPU devices could be in LAPACK at once."""
    overlaps = jax.default_backend() == "cpu" and jax.local_device_count() > 1
    return grouped(call, lambda _: 1) if LAPACK_CAN_DEADLOCK and overlaps else call


@items_last
def invert(matrices: Array) -> Array:
    """Invert a tiny matrix by Gauss-Jordan elimination, without pivoting.

    In a batch this is several times faster than a LAPACK call for each item. The leading minors
    must be positive, as those of a regularised monotone matrix are.
    """

    def sweep(k: Array, table: Array) -> Array:
        is_pivot = jnp.arange(len(table))[:, None] == k
        row = jnp.where(is_pivot, 1, table[k]) / table[k, k][None]
        rest = jnp.where(is_pivot[None], 0, table) - table[:, k][:, None] * row[None]
        return jnp.where(is_pivot[:, None], row[None], rest)

    return jax.lax.fori_loop(0, len(matrices), sweep, matrices)
