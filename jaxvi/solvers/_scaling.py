"""Equilibration: units in which the rows and columns of [[J, Cᵀ], [C, 0]] have norms near 1."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import finite, largest, maxima, positive_or, sums
from jaxvi._jax.lanes import any_item
from jaxvi._linalg.operators import Operator
from jaxvi.solvers.system import System, Units

_MOST_SWEEPS = 8
_WIDEST = 24  # Columns are scaled by at most 2 to this power, either way.


def equilibrate(system: System, J: Operator, x: Array, f: Array) -> Units:
    """Ruiz's iteration in the 2-norm. The result does not depend on the scale of f or of a row.

    Args:
        system: The problem, in the user's units.
        J: The Jacobian of f at x.
        x: A typical point.
        f: The value there. It sets the gain where J is small, as in a linear program.
    """
    C, f = system.C, _without_prohibitive(system, x, finite(f))

    def sweep(carry: tuple[Array, Units, Array, Array]) -> tuple[Array, Units, Array, Array]:
        count, _, exponents, _ = carry
        columns = _power_of_two(exponents, x.dtype)
        rows = positive_or(jax.lax.rsqrt(C.row_squares(columns)), 1)
        own = columns**2 * finite(J.row_squares(columns))
        slope, value, size = maxima(jnp.sqrt(own), jnp.abs(columns * f), jnp.abs(x / columns))
        size = jnp.maximum(jnp.maximum(size, largest(rows * system.d)), 1)
        gain = 1 / positive_or(jnp.maximum(slope, value / size), 1)
        pool = lambda squares: system.apply(system.domain.pool, squares)
        change = _rebalance(pool(gain**2 * own), pool(columns**2 * C.T.row_squares(rows)))
        exponents = jnp.clip(exponents + change, -_WIDEST, _WIDEST)
        return count + 1, Units(columns, rows, gain), exponents, jnp.any(change != 0)

    unfinished = lambda carry: (carry[0] < _MOST_SWEEPS) & any_item(carry[3])
    start = jnp.asarray(0), unscaled(system), jnp.zeros(system.n, jnp.int32), jnp.asarray(True)
    return jax.lax.while_loop(unfinished, sweep, start)[1]


def _without_prohibitive(system: System, x: Array, f: Array) -> Array:
    """f without the costs on bounds, if these dwarf the others, as those of forbidden routes do."""
    free = jnp.where(system.is_inside(x), f, 0)
    most, most_free = maxima(jnp.abs(f), jnp.abs(free))
    return jnp.where((most_free > 0) & (most_free < 1e-3 * most), free, f)


def _rebalance(own: Array, shared: Array) -> Array:
    """The power t of 2 by which to scale each column, so that t⁴·own + t²·shared is about even."""
    exponents = 0.5 * jnp.log2(2 / (shared + jnp.sqrt(shared**2 + 4 * own)))
    is_known = jnp.isfinite(exponents)
    total, count = sums(finite(exponents), is_known.astype(own.dtype))
    # Rounding towards the mean leaves columns of like size alone, however noisy their estimates.
    return jnp.where(is_known, exponents - total / count, 0).astype(jnp.int32)


def unscaled(system: System) -> Units:
    """The user's own units."""
    dtype = system.d.dtype
    return Units(jnp.ones(system.n, dtype), jnp.ones_like(system.d), jnp.ones((), dtype))


def _power_of_two(exponents: Array, dtype: Any) -> Array:
    """Exactly, which `exp2` does not promise."""
    magnitude = (1 << jnp.abs(exponents)).astype(dtype)
    return jnp.where(exponents < 0, 1 / magnitude, magnitude)
