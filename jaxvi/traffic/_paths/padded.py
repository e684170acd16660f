"""Sparse matrices for JAX, padded to a few sizes so that a new matrix rarely needs compiling."""

import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxvi.traffic._checks import is_traced
from jaxvi.traffic._types import Matrix, Values

WIDTH = 8
_ENTRIES_AT_ONCE = 2_000_000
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


def strips_of(entries: np.ndarray) -> np.ndarray:
    """Return how many strips the rows of a matrix fill, from their numbers of entries."""
    return -(-entries // WIDTH)


class SignMatrix(eqx.Module):
    """A sparse matrix of 1 and -1, with each row cut into strips of `WIDTH` entries.

    Summing a strip by gathers and scattering only the sums is several times faster on a CPU than
    scattering every entry. An entry is a position in the vector (v, -v, 0).
    """

    entries: Values
    rows: Values
    height: int = eqx.field(static=True)

    @staticmethod
    def of(matrix: sparse.sparray, shape: tuple[int, int], room: int) -> "SignMatrix":
        """Pad a CSR matrix, or the transpose of a CSC one, to a shape and to `room` strips."""
        length = np.diff(matrix.indptr)
        strips = strips_of(length)
        shift = WIDTH * (np.cumsum(strips) - strips) - matrix.indptr[:-1]
        places = np.repeat(shift, length)
        places += np.arange(len(places))
        entries = np.full((room, WIDTH), 2 * shape[1], np.int32)
        entries.ravel()[places] = matrix.indices + np.int32(shape[1]) * (matrix.data < 0)
        # Empty strips that all fell on one row would have to be added one after another.
        rows = np.arange(room, dtype=np.int32) % shape[0]
        rows[: strips.sum()] = np.repeat(np.arange(len(strips)), strips)
        return SignMatrix(entries.T.copy(), rows, shape[0])

    @jax.jit
    def __matmul__(self, vector: Array) -> Array:
        signed = jnp.concatenate([vector, -vector, jnp.zeros(1, vector.dtype)])
        sums = sum(signed.at[entries].get(**_IN_RANGE) for entries in self.entries)
        return jnp.zeros(self.height, vector.dtype).at[self.rows].add(sums, **_IN_RANGE)


def product(matrix: Matrix, vector: Values, height: int | None = None) -> Values:
    """Multiply a matrix of 1 and -1 by plain or traced numbers, and pad the result."""
    if height is None and type(matrix) is type(vector) is np.ndarray:
        return matrix.dot(vector)  # on a small network the tests below cost as much as this
    if not is_traced(vector):
        result = _plain_product(matrix, np.asarray(vector))
        return result if height is None else pad(result, height)
    height = matrix.shape[0] if height is None else height
    matrix = sparse.csr_array(matrix)
    room = room_for(strips_of(np.diff(matrix.indptr)).sum(), least=1024)
    return SignMatrix.of(matrix, (height, len(vector)), room) @ vector


def _plain_product(matrix: Matrix, vector: np.ndarray) -> np.ndarray:
    """Multiply slice by slice, as SciPy widens each one-byte entry to the vector's eight."""
    if matrix.dtype != np.int8 or matrix.nnz <= _ENTRIES_AT_ONCE:
        return matrix @ vector
    rows = matrix if matrix.format == "csr" else matrix.T
    cuts = np.linspace(0, rows.shape[0], 2 + matrix.nnz // _ENTRIES_AT_ONCE).astype(int)
    slices = [slice(*ends) for ends in itertools.pairwise(cuts)]
    if rows is matrix:
        return np.concatenate([rows[part] @ vector for part in slices])
    return functools.reduce(np.add, (rows[part].T @ vector[part] for part in slices))
