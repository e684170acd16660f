"""One inverse of F' plus a diagonal, which serves every item that shares the matrices.

Only the entries of u that have a bound ever change their diagonal in K. So equalities and unbounded
variables are eliminated once, and an item's own system has a row for each bounded entry alone.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import diagonal_matrix, matvec
from jaxvi._jax.module import Struct
from jaxvi._jax.types import VectorMap
from jaxvi._linalg.dense import DenseFactorisation, inverse
from jaxvi._linalg.kkt import KKT, Factorisation
from jaxvi._linalg.operators import Operator, take
from jaxvi._linalg.precision import Precision

if TYPE_CHECKING:
    from jaxvi._linalg.structure import Structure


class FullResolvent(Struct):
    """S = (F' + diag(metric))⁻¹, as a matrix.

    Attributes:
        metric: Near 1 on the entries that may have a bound, and near 0 on the others.
    """

    metric: Array
    matrix: Array

    @staticmethod
    def of(derivative: Operator, metric: Array) -> "FullResolvent":
        return FullResolvent(metric, inverse(derivative.dense() + diagonal_matrix(metric)))


class PartialResolvent(Struct):
    """The same S for a batch in which few entries have a bound.

    Attributes:
        kept: The positions in u of the entries with a bound.
        columns: The columns of S at those positions.
        core: The rows and columns of S at those positions.
        is_complete: False if more entries turned out to have a bound than `kept` has room for.
    """

    metric: Array
    matrix: Array
    kept: Array
    columns: Array
    core: Array
    is_complete: Array

    @staticmethod
    def of(
        derivative: Operator, metric: Array, is_bounded: Array, count: int
    ) -> "PartialResolvent":
        """With `count` entries kept, the bounded ones first."""
        matrix = FullResolvent.of(derivative, metric).matrix
        kept = jnp.argsort(~is_bounded)[:count].astype(jnp.int32)
        columns = take(matrix.swapaxes(0, 1), kept).swapaxes(0, 1)
        is_complete = jnp.sum(is_bounded) <= count
        return PartialResolvent(metric, matrix, kept, columns, take(columns, kept), is_complete)


Resolvent = FullResolvent | PartialResolvent


@dataclasses.dataclass(frozen=True)
class Eliminated(Factorisation):
    """K through the structure's resolvent, on a box, by the Woodbury identity.

    The entries that are not kept have the resolvent's tiny metric in place of r.
    """

    inner: DenseFactorisation

    def least_r(self, like: Any) -> float:
        return Precision.of(like).weak_regularisation

    def solver(self, kkt: KKT, structure: "Structure") -> VectorMap:
        return self.factorise(kkt, structure)  # The resolvent has both multipliers of a row.

    def factorise(self, kkt: KKT, structure: "Structure") -> VectorMap:
        resolvent = structure.resolvent
        assert isinstance(resolvent, PartialResolvent)
        kept, columns, core = resolvent.kept, resolvent.columns, resolvent.core
        # z = S(b + y), where y = (metric - r - D) z lives on the kept entries. Times p, that is
        # p y = weight·z, with no infinite stiffness in it.
        slope = take(kkt.slope, kept)
        weight = take(kkt.slope * resolvent.metric - kkt.diagonal, kept)
        solve_core = self.inner.of_matrix(diagonal_matrix(slope) - weight[:, None] * core)

        def solve(b: Array) -> Array:
            free = matvec(resolvent.matrix, b)
            move = free + matvec(columns, solve_core(weight * take(free, kept)))
            return jnp.where(kkt.slope > 0, move, 0)

        return solve
