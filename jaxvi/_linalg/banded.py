"""The factorisation of a K that is block tridiagonal in some order, as staged models are.

Variables that J does not couple are eliminated first, which leaves smaller blocks. A few dense rows
form a border. All of it is pure JAX, so it runs across a packet and on any device.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.arrays import (
    computed_once,
    each_item,
    join,
    larger,
    largest,
    matmul,
    matvec,
    maxima,
    positions,
    shared,
    split,
)
from jaxvi._jax.module import Struct, static
from jaxvi._jax.types import VectorMap
from jaxvi._linalg.dense import invert
from jaxvi._linalg.kkt import KKT, Factorisation, all_entries
from jaxvi._linalg.operators import take
from jaxvi._linalg.precision import Precision

if TYPE_CHECKING:
    from jaxvi._linalg.structure import Structure

_MOST_REFINEMENTS = 4


class Bands(Struct):
    """Where the entries of K go. `ordering.find_bands` works that out from the pattern.

    A target is a position in the array of blocks, of shape (blocks, 3, width, width), which holds
    the blocks left of, on and right of the diagonal. One past its end means nowhere.

    Attributes:
        order: For each row of the blocks, its position in u; the size of u where it is padding.
        slots: For each entry of u, its row in the blocks; one past the last if it has none.
        is_eliminated: Which variables are eliminated first.
        pairs: Eliminating a column adds the products of each two of its entries in C. Of shape
            (3, depth, sums), this holds each term's two entries, and 0 where it is padding.
        sum_targets: The target of each sum, and its mirror image across the diagonal.
        border: The positions in u of the dense rows.
    """

    order: Any
    slots: Any
    is_eliminated: Any | None
    pairs: Any
    sum_targets: Any
    border: Any
    width: int = static()


@dataclasses.dataclass(frozen=True)
class Banded(Factorisation):
    """Block LU without pivoting, by the structure's bands, with iterative refinement."""

    def factorise(self, kkt: KKT, structure: "Structure") -> VectorMap:
        bands = structure.bands
        assert bands is not None
        solve, growth = (_bordered_solver if len(bands.border) else _band_solver)(kkt, bands)
        is_exact = growth < 1 / Precision.of(growth).third_of_digits
        return lambda b: _refined(kkt, solve, b, is_exact)


def targets_of(rows: Any, columns: Any, width: int, length: int) -> Any:
    """The targets of entries in these rows and columns of the blocks, in NumPy or in JAX."""
    block, other = rows // width, columns // width
    target = ((2 * block + other + 1) * width + rows % width) * width + columns % width
    is_inside = (rows < length) & (columns < length)
    return is_inside * target + ~is_inside * (3 * length * width)


def _band_solver(kkt: KKT, bands: Bands) -> tuple[VectorMap, Array]:
    """The solve, and the inverse of the smallest pivot, by which it magnifies rounding errors."""
    (J, C), root, n = kkt.balanced_entries(), jnp.sqrt(kkt.slope), kkt.n
    rows, columns, values = all_entries(J, C, kkt.diagonal, n)
    targets = targets_of(
        take(bands.slots, rows), take(bands.slots, columns), bands.width, len(bands.order)
    )
    width, count = bands.width, len(bands.order) // bands.width
    blocks, inverse_pivots = jax.ops.segment_sum(values, targets, count * 3 * width**2), None
    if bands.is_eliminated is not None:
        on_diagonal = jnp.where(shared(J.rows == J.columns, root), J.values, 0)
        pivots = kkt.diagonal[:n] + jax.ops.segment_sum(on_diagonal, J.rows, n)
        inverse_pivots = jnp.where(shared(bands.is_eliminated, root) > 0, 1 / pivots, 0)
        blocks = _add_products(blocks, C.values * take(inverse_pivots, C.columns), C.values, bands)
    left, middle, right = blocks.reshape(count, 3, width, width, *values.shape[1:]).swapaxes(0, 1)
    is_padding = (bands.order == len(root)).reshape(count, width, 1) & np.eye(width, dtype=bool)
    middle = jnp.where(shared(is_padding, root), 1, middle)
    solve_blocks, growth = _block_solver(left, middle, right)
    if inverse_pivots is not None:
        growth *= larger(largest(inverse_pivots), 1)

    def solve_reduced(b: Array) -> Array:
        ordered = computed_once(b).at[bands.order].get(mode="fill", fill_value=0)
        x = solve_blocks(ordered.reshape(count, width, *b.shape[1:])).reshape(ordered.shape)
        return x.at[bands.slots].get(mode="fill", fill_value=0)

    def solve(b: Array) -> Array:
        if inverse_pivots is None:
            return root * solve_reduced(root * b)
        compliance = kkt.slope[:n] * inverse_pivots
        for_x, for_rows = split(b, n)
        reduced = join(for_x, for_rows - kkt.C @ (compliance * for_x))
        x, dual = split(root * solve_reduced(root * reduced), n)
        return join(x + compliance * (for_x + kkt.C.T @ dual), dual)

    return solve, growth


def _add_products(blocks: Array, divided: Array, entries: Array, bands: Bands) -> Array:
    """Add C·diag(pivots)⁻¹·Cᵀ, from the entries of C with and without their pivots."""
    divided, entries = computed_once(divided), computed_once(entries)
    terms = [
        jnp.where(shared(is_term, entries), take(divided, first) * take(entries, second), 0)
        for first, second, is_term in zip(*bands.pairs[:2], bands.pairs[2] > 0, strict=True)
    ]
    sums = functools.reduce(jnp.add, terms)
    for targets in bands.sum_targets:
        blocks = blocks.at[targets].add(sums, mode="drop")
    return blocks


def _block_solver(lefts: Array, middles: Array, rights: Array) -> tuple[VectorMap, Array]:
    """Thomas's algorithm on blocks. Vectors have the shape (blocks, width)."""

    def factorise(above: Array, row: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
        left, middle, right = row
        inverse = invert(middle - matmul(left, above))
        reduced = matmul(inverse, right)
        return reduced, (inverse, reduced)

    inverses, reduced = lax.scan(factorise, jnp.zeros_like(lefts[0]), (lefts, middles, rights))[1]

    def times(block: Array, v: Array) -> Array:
        return matmul(block, v[:, None])[:, 0] if v.ndim == 1 else matvec(block, v)

    def forward(before: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        left, inverse, b = row
        y = times(inverse, b - times(left, before))
        return y, y

    def backward(after: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        x = row[1] - times(row[0], after)
        return x, x

    def solve(b: Array) -> Array:
        zero = jnp.zeros_like(b[0])
        y = lax.scan(forward, zero, (lefts, inverses, b))[1]
        return lax.scan(backward, zero, (reduced, y), reverse=True)[1]

    return solve, largest(inverses.reshape(-1, *inverses.shape[3:]))


def _bordered_solver(kkt: KKT, bands: Bands) -> tuple[VectorMap, Array]:
    """Solve with the border's multipliers held at 0, and then for them by a Schur complement."""
    units = shared(bands.border[:, None] == jnp.arange(len(kkt.slope))[None], kkt.slope)
    is_border = jnp.any(units, axis=0)
    held = kkt._replace(slope=jnp.where(is_border, 0, kkt.slope))
    solve_band, growth = _band_solver(held, bands)
    plain, slope = kkt._replace(r=0.0), take(kkt.slope, bands.border)

    def response(unit: Array) -> tuple[Array, Array]:
        """The move with one unit of a border's multiplier, and its effect on the border's rows."""
        move = unit - solve_band(plain.regularised(unit))
        return move, take(plain.regularised(move), bands.border)

    units = jnp.broadcast_to(units, (len(units), *kkt.slope.shape)).astype(slope.dtype)
    moves, schur = (v.swapaxes(0, 1) for v in lax.map(response, units))
    index = positions(len(slope), slope)
    diagonal = jnp.where(index[:, None] == index[None], take(kkt.diagonal, bands.border), 0)
    inverse = invert(slope[:, None] * schur + diagonal)

    def solve(b: Array) -> Array:
        move = solve_band(b)
        left = take(b - plain.regularised(move), bands.border)
        return move + matvec(moves, matvec(inverse, slope * left))

    return solve, growth * larger(largest(inverse.reshape(-1, *inverse.shape[2:])), 1)


def _refined(kkt: KKT, solve: VectorMap, b: Array, is_exact: Array) -> Array:
    """Iterative refinement, for the digits that small pivots cost."""
    is_free, root = kkt.slope > 0, jnp.sqrt(kkt.slope)
    stiffness = jnp.where(is_free, (1 - kkt.slope) / kkt.slope, 0)

    def residual_of(move: Array) -> tuple[Array, Array]:
        left = jnp.where(is_free, b - kkt.regularised(move) - stiffness * move, 0)
        error, size = maxima(jnp.abs(root * left), jnp.abs(root * b))
        return left, error / size

    def refine(carry: tuple) -> tuple:
        count, move, residual, error, is_open = carry
        trial = move + solve(residual)
        left, new_error = lax.cond(
            jnp.all(is_exact), lambda _: (residual, error), residual_of, trial
        )
        is_taken = is_open & ((count == 0) | (new_error < error))
        is_worth_more = (new_error > Precision.of(b).half_digits) & (new_error < 0.5 * error)
        goes_on = is_open & is_worth_more & ~is_exact
        return count + 1, jnp.where(is_taken, trial, move), left, new_error, goes_on

    def is_unfinished(carry: tuple) -> Array:
        return (carry[0] <= _MOST_REFINEMENTS) & jnp.any(carry[4])

    start = 0, jnp.zeros_like(b), b, each_item(jnp.inf, b), each_item(True, b, bool)
    return lax.while_loop(is_unfinished, refine, start)[1]
