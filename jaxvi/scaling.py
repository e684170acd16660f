"""Equilibration: units in which the rows and columns of [[J, Cᵀ], [C, 0]] have norms near 1."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi.numerics import finite, largest, positive_or
from jaxvi.operators import Operator
from jaxvi.system import System, Units

_SWEEPS = 4
_WIDEST = 24  # Columns are scaled by at most 2 to this power, either way.


def equilibrate(system: System, J: Operator, least_slope: Array | float = 0.0) -> Units:
    """Ruiz's iteration in the 2-norm. The result does not depend on the scale of f or of a row.

    Args:
        system: The problem, in the user's units.
        J: The Jacobian of f.
        least_slope: A floor on the size of J, which is 0 for a linear program.
    """
    C = system.C
    gain = 1 / positive_or(jnp.maximum(largest(finite(J.row_norms())), least_slope), 1)
    unit_rows = lambda columns: positive_or(jax.lax.rsqrt(C.row_squares(columns)), 1)

    def sweep(_: int, columns: Array) -> Array:
        squares = gain**2 * finite(J.row_squares(columns)) + C.T.row_squares(unit_rows(columns))
        squares = system.apply(system.domain.pool, columns**2 * squares)
        return columns * jax.lax.rsqrt(jnp.sqrt(positive_or(squares, 1)))

    columns = jax.lax.fori_loop(0, _SWEEPS, sweep, jnp.ones(system.n, system.d.dtype))
    # Rounding towards the mean leaves columns of like size alone, however noisy their estimates.
    exponents = jnp.log2(columns)
    middle = jnp.mean(exponents)
    exponents = jnp.clip(jnp.trunc(exponents - middle), -_WIDEST, _WIDEST)
    columns = _power_of_two(exponents)
    return Units(columns, unit_rows(columns), gain * jnp.exp2(2 * middle))


def slope_of_values(system: System, x: Array, f: Array) -> Array:
    """The size of f over the size of x, where the rows tell how large x must become."""
    reach = largest(finite(system.d / system.C.row_norms()))
    return largest(finite(f)) / jnp.maximum(jnp.maximum(largest(x), reach), 1)


def unscaled(system: System) -> Units:
    """The user's own units."""
    dtype = system.d.dtype
    return Units(jnp.ones(system.n, dtype), jnp.ones_like(system.d), jnp.ones((), dtype))


def _power_of_two(exponents: Array) -> Array:
    """Exactly, which `exp2` does not promise."""
    magnitude = (1 << jnp.abs(exponents).astype(jnp.int32)).astype(exponents.dtype)
    return jnp.where(exponents < 0, 1 / magnitude, magnitude)
