"""Sparse matrices for JAX, padded to a few sizes so that a new matrix rarely needs compiling."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxvi.traffic._checks import Values, is_traced

WIDTH = 8
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def room_for(count: float, least: int = 1) -> int:
    """Return the least power of two that holds `count`, but no less than `least`."""
    return max(least, 1 << (max(int(count), 1) - 1).bit_length())


def pad(values: Values, size: int, fill: float = 0) -> Values:
    """Lengthen the last axis."""
    if is_traced(values):
        extra = [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])]
        return jnp.pad(values, extra, constant_values=fill)
    values = np.asarray(values)
    padded = np.full((*values.shape[:-1], size), fill, values.dtype)
    padded[..., : values.shape[-1]] = values
    return padded


def strips_of(matrix: sparse.csr_array) -> np.ndarray:
    """Return how many strips each row of a matrix fills."""
    return -(-np.diff(matrix.indptr) // WIDTH)


class SignMatrix(eqx.Module):
    """A sparse matrix of 1 and -1, with each row cut into strips of `WIDTH` entries.

    Summing a strip by gathers and scattering only the sums is several times faster on a CPU than
    scattering every entry. An entry is a position in the vector (v, -v, 0).
    """

    entries: Array
    rows: Array
    height: int = eqx.field(static=True)

    @staticmethod
    def of(matrix: sparse.csr_array, shape: tuple[int, int], room: int) -> "SignMatrix":
        """Pad a matrix to a larger shape and to `room` strips."""
        strips = strips_of(matrix)
        shift = WIDTH * (np.cumsum(strips) - strips) - matrix.indptr[:-1]
        places = np.arange(matrix.nnz) + np.repeat(shift, np.diff(matrix.indptr))
        entries = np.full(room * WIDTH, 2 * shape[1], np.int32)
        entries[places] = matrix.indices + shape[1] * (matrix.data < 0)
        # Empty strips that all fell on one row would have to be added one after another.
        rows = np.arange(room, dtype=np.int32) % shape[0]
        rows[: strips.sum()] = np.repeat(np.arange(len(strips)), strips)
        by_place = entries.reshape(room, WIDTH).T.copy()
        return SignMatrix(jax.device_put(by_place), jax.device_put(rows), shape[0])

    @jax.jit
    def __matmul__(self, vector: Array) -> Array:
        signed = jnp.concatenate([vector, -vector, jnp.zeros(1, vector.dtype)])
        sums = sum(signed.at[entries].get(**_IN_RANGE) for entries in self.entries)
        return jnp.zeros(self.height, vector.dtype).at[self.rows].add(sums, **_IN_RANGE)


def product(matrix: sparse.sparray, vector: Values, height: int | None = None) -> Values:
    """Multiply a matrix of 1 and -1 by plain or traced numbers, which may be padded."""
    height = matrix.shape[0] if height is None else height
    if not is_traced(vector):
        return pad(matrix @ np.asarray(vector)[: matrix.shape[1]], height)
    matrix = matrix.tocsr()
    room = room_for(strips_of(matrix).sum(), least=1024)
    return SignMatrix.of(matrix, (height, len(vector)), room) @ vector
