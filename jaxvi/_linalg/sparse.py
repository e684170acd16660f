"""Sparse matrices: the form that a problem stores, and the form that multiplies fast.

Short rows of similar length are padded to one width, which XLA multiplies in one pass of gathers.
Long or uneven rows are scattered into the result.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.compiling import has_tracers
from jaxvi._linalg.operators import Operator

_MOST_PADDING = 2.5
_LONGEST_ROW = 16


class SparseMatrix(eqx.Module):
    """Coordinates and values, with the padded layout of each direction where that pays."""

    values: Array
    rows: Array
    columns: Array
    by_row: Array | None
    by_column: Array | None
    shape: tuple[int, int] = eqx.field(static=True)

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    def operator(self, dtype: Any) -> "Sparse":
        """Lay the values out for products in the given dtype."""
        values = self.values.astype(dtype)
        return Sparse(
            _Rows.of(values, self.rows, self.columns, self.by_row, self.shape[0]),
            _Rows.of(values, self.columns, self.rows, self.by_column, self.shape[1]),
        )

    def __matmul__(self, x: Array) -> Array:
        x = jnp.asarray(x)
        return self.operator(jnp.result_type(self.values, x)) @ x


def is_sparse(matrix: Any) -> bool:
    """Whether this is a SciPy or JAX sparse matrix. Neither package is imported to find out."""
    return hasattr(matrix, "tocoo") or hasattr(matrix, "nse")


def from_sparse(matrix: Any, name: str) -> SparseMatrix:
    """Convert a SciPy matrix, or a JAX BCOO or BCSR one. A 1-D matrix is one row."""
    if hasattr(matrix, "tocoo"):
        # Entries run along the longer side, so that random access stays in the shorter vector.
        is_wide = matrix.ndim == 2 and matrix.shape[1] > matrix.shape[0]
        matrix = (matrix.tocsc() if is_wide else matrix).tocoo()
        values, coordinates = matrix.data, matrix.coords
    else:
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
        indices = matrix.indices
        values, coordinates = (
            matrix.data,
            (indices if has_tracers(indices) else np.asarray(indices)).T,
        )
    if matrix.ndim not in (1, 2):
        raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}.")
    shape = (matrix.shape[0] if matrix.ndim == 2 else 1), matrix.shape[-1]
    rows, columns = coordinates if matrix.ndim == 2 else (0 * coordinates[0], coordinates[0])
    by_row, by_column = _layout(rows, shape[0]), _layout(columns, shape[1])
    rows, columns = jnp.asarray(rows, jnp.int32), jnp.asarray(columns, jnp.int32)
    return SparseMatrix(jnp.asarray(values), rows, columns, by_row, by_column, shape)


def _layout(rows: Any, count: int) -> Array | None:
    """Entry [k, i] is the position of row i's k-th value, or one past the last value."""
    if has_tracers(rows) or rows.size == 0 or rows.max() >= count:
        return None
    lengths = np.bincount(rows, minlength=count)
    if lengths.max() > _LONGEST_ROW or lengths.max() * count > _MOST_PADDING * max(
        rows.size, count
    ):
        return None
    order = np.argsort(rows, kind="stable")
    rank = np.arange(rows.size) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    slots = np.full((lengths.max(), count), rows.size, np.int32)
    slots[rank, rows[order]] = order
    return jnp.asarray(slots)


class _Rows(eqx.Module):
    """The rows of a matrix: padded to one width, or listed entry by entry with their `owners`."""

    values: Array
    columns: Array
    owners: Array | None
    count: int = eqx.field(static=True)

    @staticmethod
    def of(values: Array, rows: Array, columns: Array, slots: Array | None, count: int) -> "_Rows":
        if slots is None:
            return _Rows(values, columns, rows, count)
        take = lambda array: array.at[slots].get(mode="fill", fill_value=0)
        return _Rows(take(values), take(columns), None, count)

    def product(self, x: Array, entry: Callable[[Array], Array] = lambda v: v) -> Array:
        if self.values.size == 0:
            return jnp.zeros(self.count, x.dtype)
        term = lambda values, columns: entry(values * jnp.take(x, columns, mode="clip"))
        if self.owners is not None:
            return jax.ops.segment_sum(term(self.values, self.columns), self.owners, self.count)
        # An unrolled sum fuses with its gathers into one pass.
        return sum(
            map(term, self.values[1:], self.columns[1:]), term(self.values[0], self.columns[0])
        )


class Sparse(Operator):
    """A sparse matrix, stored once for each direction of product."""

    forward: _Rows
    backward: _Rows

    @property
    def shape(self) -> tuple[int, int]:
        return self.forward.count, self.backward.count

    @property
    def dtype(self) -> jnp.dtype:
        return self.forward.values.dtype

    @property
    def T(self) -> "Sparse":
        return Sparse(self.backward, self.forward)

    def __matmul__(self, x: Array) -> Array:
        return self.forward.product(x)

    def dense(self) -> Array:
        rows = self.forward
        owners = jnp.arange(rows.count)[None, :] if rows.owners is None else rows.owners
        return jnp.zeros(self.shape, self.dtype).at[owners, rows.columns].add(rows.values)

    def row_squares(self, scale: Array) -> Array:
        return self.forward.product(scale, jnp.square)
