"""A domain of bounds and simplices, as an interior path sees it: barriers and rows."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.arrays import join, positive_or, split, sums
from jaxvi._linalg.operators import stack
from jaxvi._linalg.precision import Precision
from jaxvi.solvers.system import System


class Barriers(NamedTuple):
    """The bounds of u, with a row for the lower side and, if there is one, for the upper side.

    Attributes:
        is_present: Which bounds have a barrier.
        is_fixed: The entries whose bounds meet. They have none, and never move.
    """

    values: Array
    is_present: Array
    is_fixed: Array
    widths: Array

    @staticmethod
    def of(system: System) -> "Barriers":
        lower, upper = jnp.broadcast_arrays(system.lower, system.upper)
        values = jnp.stack([lower, upper] if system.has_upper_bounds else [lower])
        is_fixed = lower >= upper
        is_present = (jnp.abs(values) < Precision.of(lower).no_bound) & ~is_fixed[None]
        return Barriers(values, is_present, is_fixed, upper - lower)

    def typical_width(self) -> Array:
        """The geometric mean of the finite widths."""
        has_both = self.is_present[0] & self.is_present[-1] & jnp.isfinite(self.widths)
        logs = jnp.where(has_both, jnp.log(self.widths), 0)
        total, count = sums(logs, has_both.astype(logs.dtype))
        return jnp.exp(total / jnp.maximum(count, 1))

    def inward(self, change: Array) -> Array:
        """How far a change of u widens the gap on each side."""
        return jnp.stack([change, -change][: len(self.values)])

    def mean(self, products: Array) -> Array:
        """The mean of gap times force, which is 0 where there is no barrier."""
        total, count = sums(
            both_sides(products), both_sides(self.is_present.astype(products.dtype))
        )
        return total / jnp.maximum(count, 1)


def both_sides(sides: Array) -> Array:
    """The sum of the sides' rows. Unlike `jnp.sum`, it needs no kernel of its own."""
    return functools.reduce(jnp.add, sides)


def net(sides: Array) -> Array:
    """The lower side's row less the upper side's."""
    return sides[0] - sides[1] if len(sides) == 2 else sides[0]


def as_box(system: System) -> System:
    """The system on a box, with the sums of the domain's simplices as its first rows."""
    if system.is_box:
        return system
    assert system.simplices is not None
    rows, totals = system.simplices
    if system.units is not None:
        scale = positive_or(jax.lax.rsqrt(rows.row_squares(system.units.columns)), 1)
        rows, totals = rows.scaled(scale, system.units.columns), scale * totals
    return system.replace(
        C=stack(rows, system.C),
        d=join(totals, system.d),
        lower=with_sums(system, system.lower, -np.inf),
        upper=with_sums(system, system.upper, np.inf),
        equalities=len(totals) + system.equalities,
        geometry="box",
        whole=None,
    )


def with_sums(system: System, u: Array, value: Array | float) -> Array:
    """A vector over u, with entries for the rows that `as_box` adds."""
    if system.simplices is None:
        return u
    x, dual = split(u, system.n)
    shape = (len(system.simplices.totals), *jnp.broadcast_shapes(u.shape[1:], np.shape(value)[1:]))
    return join(x, jnp.broadcast_to(jnp.asarray(value, u.dtype), shape), dual)


def is_summed(system: System) -> Array:
    """Which variables belong to a simplex."""
    assert system.simplices is not None
    rows = system.simplices.rows
    return rows.T @ rows.ones(0) != 0


def into_domain(system: System, x: Array) -> Array:
    """Bring a point that is almost in X into it.

    Simplices are rescaled: a projection would shift them, and wipe out their tiny entries.
    """
    x = jnp.clip(x, system.lower[: system.n], system.upper[: system.n])
    if system.simplices is None:
        return x
    (rows, totals), summed = system.simplices, is_summed(system)
    x = jnp.where(summed & (rows.T @ (rows @ x) == 0), 1, x)
    present = rows @ (x if system.units is None else system.units.columns * x)
    return x * jnp.where(summed, rows.T @ (totals / present), 1)
