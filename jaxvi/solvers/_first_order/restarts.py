"""Restarts and the primal weight, which make first-order steps converge on LP-like problems."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import each_item, positions, positive_or, select, sums
from jaxvi.solvers.system import System

_SHORTEST = 40  # The fewest steps of an epoch.
_DECAY = 0.2  # It ends when the residual has fallen to this share,
_LONGEST_SHARE = 0.36  # or when it has lasted this share of all steps so far.


class Epoch(NamedTuple):
    """The steps since the last restart.

    Attributes:
        origin: Where the epoch began.
        total: The sum of its points; iterates of a skew problem circle round their mean.
        length: The number of its points.
        size: The residual at its beginning.
        weight: The distance that the multipliers move over the distance that x moves.
    """

    origin: Array
    total: Array
    length: Array
    size: Array
    weight: Array

    @staticmethod
    def first(u: Array, weight: Array) -> "Epoch":
        zero = each_item(0, u)
        return Epoch(u, jnp.zeros_like(u), zero, zero + jnp.inf, weight)

    def advance(
        self, system: System, u: Array, size: Array, steps: Array
    ) -> tuple["Epoch", Array, Array]:
        """Add a point. Returns the next epoch, whether this one ended, and its mean."""
        going = self._replace(total=self.total + u, length=self.length + 1)
        is_long = going.length >= _LONGEST_SHARE * steps.astype(u.dtype)
        ends = (going.length >= _SHORTEST) & (is_long | (size <= _DECAY * self.size))
        squares, is_primal = (u - self.origin) ** 2, positions(len(u), u) < system.n
        primal, dual = sums(jnp.where(is_primal, squares, 0), jnp.where(is_primal, 0, squares))
        ratio = jnp.clip(positive_or(jnp.sqrt(dual / primal) / self.weight, 1), 0.01, 100)
        fresh = Epoch.first(u, self.weight * jnp.sqrt(ratio))._replace(size=size)
        return select(ends, fresh, going), ends, going.total / going.length
