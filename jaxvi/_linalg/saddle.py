"""The derivative F' = [[J, -Cᵀ], [C, 0]] of the map of (3), as one operator."""

import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import finite, join, split
from jaxvi._jax.types import Like
from jaxvi._linalg.operators import Entries, Operator, like_all, negative


class Saddle(Operator):
    """F' by its blocks.

    Attributes:
        whole: The same matrix in one piece, where one product is cheaper than three.
    """

    J: Operator
    C: Operator
    whole: Operator | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return (sum(self.C.shape),) * 2

    @property
    def like(self) -> Like:
        return like_all(self.J.like, self.C.like)

    @property
    def T(self) -> "Saddle":
        return Saddle(self.J.T, negative(self.C), self.whole and self.whole.T)

    def __matmul__(self, u: Array) -> Array:
        """An infinite slope of f is passed over, as a bound may hold its entry."""
        if self.whole is not None:
            return self.whole @ u
        x, dual = split(u, self.C.shape[1])
        return join(finite(self.J @ x) - self.C.T @ dual, self.C @ x)

    def row_squares(self, scale: Array, probes: int = 8) -> Array:
        if self.whole is not None:
            return self.whole.row_squares(scale)
        x, dual = split(scale, self.C.shape[1])
        of_x = finite(self.J.row_squares(x, probes)) + self.C.T.row_squares(dual, probes)
        return join(of_x, self.C.row_squares(x, probes))

    def dense(self) -> Array:
        if self.whole is not None:
            return self.whole.dense()
        J, C = self.J.dense(), self.C.dense()
        corner = jnp.zeros((len(C), len(C), *C.shape[2:]), C.dtype)
        left, right = join(J, C), join(-C.swapaxes(0, 1), corner)
        return join(left.swapaxes(0, 1), right.swapaxes(0, 1)).swapaxes(0, 1)

    def entries(self) -> Entries | None:
        J, C = self.J.entries(), self.C.entries()
        return None if J is None or C is None else saddle_entries(J, C, self.C.shape[1])


def saddle_entries(J: Entries, C: Entries, n: int) -> Entries:
    """The entries of F' from those of its blocks."""
    return Entries(
        join(J.rows, C.rows + n, C.columns),
        join(J.columns, C.columns, C.rows + n),
        join(J.values, C.values, -C.values),
    )
