"""Anderson's extrapolation (type II) of a fixed-point iteration u -> T(u)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import diagonal_matrix, finite, inner, matvec, positions
from jaxvi._linalg.dense import invert
from jaxvi._linalg.precision import Precision


class Anderson(NamedTuple):
    """A ring of the latest differences of T(u) and of the weighted residual u - T(u).

    `cursor` advances in every step, whatever happens, so that a packet shares it.
    """

    images: Array
    residuals: Array
    gram: Array
    used: Array
    cursor: Array

    @staticmethod
    def empty(memory: int, u: Array) -> "Anderson":
        ring = jnp.zeros((memory, *u.shape), u.dtype)
        gram = jnp.zeros((memory, memory, *u.shape[1:]), u.dtype)
        return Anderson(ring, ring, gram, jnp.zeros(gram.shape[1:], bool), jnp.zeros((), jnp.int32))

    def push(self, image_change: Array, residual_change: Array, keep: Array) -> "Anderson":
        """Add a difference, or forget all of them unless `keep`."""
        k, is_new = self.cursor, positions(len(self.used), self.used) == self.cursor
        residual_change = jnp.where(keep, residual_change, 0)
        residuals = self.residuals.at[k].set(residual_change)
        overlaps = matvec(residuals, residual_change)
        gram = jnp.where(is_new[:, None], overlaps[None, :], self.gram)
        return Anderson(
            self.images.at[k].set(jnp.where(keep, image_change, 0)),
            residuals,
            jnp.where(is_new[None, :], overlaps[:, None], gram),
            (self.used | is_new) & keep,
            (k + 1) % len(self.used),
        )

    def extrapolate(self, image: Array, residual: Array) -> Array:
        """The mix of images whose mix of residuals is least."""
        gram = jnp.where(self.used[:, None] & self.used[None, :], self.gram, 0)
        # The term in the residual bounds the jump where T is a translation.
        diagonal = jnp.moveaxis(jnp.diagonal(gram), -1, 0)
        ridge = Precision.of(image).ridge * (diagonal + inner(residual, residual))
        gram += diagonal_matrix(jnp.where(self.used, ridge, 1))
        weights = matvec(invert(gram), jnp.where(self.used, matvec(self.residuals, residual), 0))
        return image - matvec(self.images.swapaxes(0, 1), finite(weights))
