"""The Jacobian of a function as an operator."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import finite
from jaxvi._jax.module import static
from jaxvi._jax.packets import Mapped, apply_to_items
from jaxvi._jax.types import Like
from jaxvi._linalg.compressed import Colouring, jacobian_values
from jaxvi._linalg.operators import Dense, Entries, Operator
from jaxvi._linalg.sparse import Sparse


class Jacobian(Operator):
    """The Jacobian of a function at a point; for a linear function, the function's matrix.

    Attributes:
        colouring: How to get its entries from a few products, if it is known to be sparse.
    """

    function: Callable[[Array], Array]
    point: Array
    rows: int = static()
    colouring: Colouring | None = None
    transposed: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return (len(self.point), self.rows) if self.transposed else (self.rows, len(self.point))

    @property
    def like(self) -> Like:
        function = self.function
        if isinstance(function, Mapped) and not function.is_shared:
            return jax.ShapeDtypeStruct((0, function.width), self.point.dtype)
        return self.point

    @property
    def T(self) -> "Jacobian":
        return self.replace(transposed=not self.transposed)

    def __matmul__(self, x: Array) -> Array:
        items = jnp.broadcast_shapes(self.like.shape[1:], x.shape[1:])
        point, x = (jnp.broadcast_to(v, (len(v), *items)) for v in (self.point, x))
        if self.transposed:
            return jax.vjp(lambda p: self.function(p), point)[1](x)[0]
        return jax.jvp(lambda p: self.function(p), (point,), (x,))[1]

    def entries(self) -> Entries | None:
        return None if self.colouring is None else self.explicit().entries()

    def explicit(self, most_columns: int = 8) -> Operator:
        """Slopes that are not finite become 0: they are harmless where a bound holds the entry."""
        if self.transposed:
            return self.T.explicit(most_columns).T
        if (colouring := self.colouring) is not None:
            values = apply_to_items(
                self.function, lambda f, x: jacobian_values(f, x, colouring), self.point
            )
            return Sparse(finite(values), colouring.rows, colouring.columns, self.shape)
        return Dense(finite(self.dense())) if self.shape[1] <= most_columns else self

    def row_squares(self, scale: Array, probes: int = 8) -> Array:
        explicit = self.explicit()
        if isinstance(explicit, Jacobian):
            return Operator.row_squares(self, scale, probes)
        return explicit.row_squares(scale)
