"""A domain of bounds and simplices, as an interior path sees it: barriers and rows."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import epsilon, join, sums
from jaxvi._linalg.operators import Derivative, dense_if_small, stack
from jaxvi.sets import NonNegative, Reals, Simplex
from jaxvi.solvers.system import System


class Bounds(NamedTuple):
    """The bounds of u, a row for each side; which have a barrier; which entries are fixed."""

    values: Array
    present: Array
    fixed: Array
    widths: Array

    @staticmethod
    def of(system: System) -> "Bounds":
        lower, upper = system.bounds()
        # These sets have no upper side, and leaving it out saves work.
        is_one_sided = isinstance(system.domain, NonNegative | Reals | Simplex)
        values, fixed = jnp.stack([lower] if is_one_sided else [lower, upper]), lower >= upper
        # A bound beyond what the dtype resolves, such as 1e20, stands for none.
        present = (jnp.abs(values) < 1 / epsilon(lower) ** 1.1) & ~fixed[None]
        return Bounds(values, present, fixed, upper - lower)

    def typical_width(self) -> Array:
        """The geometric mean of the finite widths."""
        both = jnp.all(self.present, axis=0) & jnp.isfinite(self.widths)
        logs = jnp.where(both, jnp.log(self.widths), 0)
        total, count = sums(logs, both.astype(logs.dtype))
        return jnp.exp(total / jnp.maximum(count, 1))

    def inward(self, change: Array) -> Array:
        """How far a change of u widens the gap on each side."""
        return jnp.stack([change, -change][: len(self.values)])

    def mean(self, products: Array) -> Array:
        """The mean of gap times force, which is 0 where there is no barrier."""
        present = self.present.astype(products.dtype)
        total, count = sums(both_sides(products), both_sides(present))
        return total / jnp.maximum(count, 1)


def both_sides(sides: Array) -> Array:
    """The sum of the sides' rows. Unlike `jnp.sum`, it needs no kernel of its own."""
    return functools.reduce(jnp.add, sides)


def net(sides: Array) -> Array:
    """The lower side's row less the upper side's."""
    return sides[0] - sides[1] if len(sides) == 2 else sides[0]


def lifted(system: System) -> System:
    """The system with the sums of the domain's simplices as its first rows."""
    if system.is_box:
        return system
    rows, totals = _simplices(system)
    C = stack(dense_if_small(rows), system.C)
    d, equalities = join(totals, system.d), totals.size + system.equalities
    return dataclasses.replace(system, C=C, d=d, equalities=equalities)


def is_summed(system: System) -> Array:
    """Which variables belong to a simplex."""
    rows, totals = _simplices(system)
    return rows.T @ jnp.ones_like(totals) != 0


def into_domain(system: System, x: Array) -> Array:
    """Bring a point that is almost in X into it.

    Simplices are rescaled: a projection would shift them, and wipe out their tiny entries.
    """
    if system.is_box:
        return system.project(x)
    (rows, totals), (lower, upper) = _simplices(system), system.bounds()
    x, summed = jnp.clip(x, lower[: system.n], upper[: system.n]), is_summed(system)
    x = jnp.where(summed & (rows.T @ (rows @ x) == 0), 1, x)
    present = rows @ (x if system.units is None else system.units.columns * x)
    return x * jnp.where(summed, rows.T @ (totals / present), 1)


def _simplices(system: System) -> tuple[Derivative, Array]:
    """The rows that sum each simplex, and their totals, in the user's units."""
    excess = lambda x: system.apply(system.domain.equalities, x)
    origin = jnp.zeros(system.n, system.d.dtype)
    totals = -excess(origin)
    return Derivative(excess, origin, totals.size), totals
