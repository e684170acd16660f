"""Linear maps on flat vectors, behind one interface whatever form the user gave them in."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import dot, noise, norm, positive_or

_PROBES = 8


class Operator(eqx.Module):
    """A matrix that may never be formed."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abc.abstractmethod
    def dtype(self) -> jnp.dtype: ...

    @property
    @abc.abstractmethod
    def T(self) -> "Operator": ...

    @abc.abstractmethod
    def __matmul__(self, x: Array) -> Array: ...

    def dense(self) -> Array:
        """The matrix itself."""
        return jax.vmap(self.__matmul__, out_axes=1)(jnp.eye(self.shape[1], dtype=self.dtype))

    def row_squares(self, scale: Array) -> Array:
        """The squared norms of the rows of M·diag(scale); here estimated from products."""
        columns = self.shape[1]
        if columns <= _PROBES:
            return Dense(self.dense()).row_squares(scale)

        def add(total: Array, signs: Array) -> tuple[Array, None]:
            return total + (self @ jnp.where(signs, scale, -scale)) ** 2 / _PROBES, None

        signs = noise((_PROBES, columns), self.dtype) > 0
        return jax.lax.scan(add, jnp.zeros(self.shape[0], self.dtype), signs)[0]

    def row_norms(self) -> Array:
        """The Euclidean norms of the rows, or estimates of them."""
        return jnp.sqrt(self.row_squares(jnp.ones(self.shape[1], self.dtype)))

    def norm(self, steps: int = 20) -> Array:
        """The spectral norm, from below, by power iteration."""
        if 0 in self.shape:
            return jnp.zeros((), self.dtype)

        def iterate(_: int, v: Array) -> Array:
            return self.T @ (self @ (v / positive_or(norm(v), 1)))

        start = noise((self.shape[1],), self.dtype) + 0.5
        return jnp.sqrt(norm(jax.lax.fori_loop(0, steps, iterate, start)))


class Dense(Operator):
    """A matrix held in full."""

    matrix: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def dtype(self) -> jnp.dtype:
        return self.matrix.dtype

    @property
    def T(self) -> "Dense":
        return Dense(self.matrix.T)

    def __matmul__(self, x: Array) -> Array:
        return dot(x, self.matrix.T)

    def dense(self) -> Array:
        return self.matrix

    def row_squares(self, scale: Array) -> Array:
        return Dense(self.matrix**2) @ scale**2


class Derivative(Operator):
    """The Jacobian of a function at a point; for a linear function, the function's matrix."""

    function: Callable[[Array], Array]
    point: Array
    rows: int = eqx.field(static=True)
    transposed: bool = eqx.field(static=True, default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return (self.point.size, self.rows) if self.transposed else (self.rows, self.point.size)

    @property
    def dtype(self) -> jnp.dtype:
        return self.point.dtype

    @property
    def T(self) -> "Derivative":
        return Derivative(self.function, self.point, self.rows, not self.transposed)

    def __matmul__(self, x: Array) -> Array:
        if self.transposed:
            return jax.vjp(lambda p: self.function(p), self.point)[1](x)[0]
        return jax.jvp(lambda p: self.function(p), (self.point,), (x,))[1]


class Scaled(Operator):
    """diag(left)·M·diag(right). Never multiplied out, so that a batch can share M."""

    left: Array
    operator: Operator
    right: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def dtype(self) -> jnp.dtype:
        return self.operator.dtype

    @property
    def T(self) -> "Scaled":
        return Scaled(self.right, self.operator.T, self.left)

    def __matmul__(self, x: Array) -> Array:
        return self.left * (self.operator @ (self.right * x))

    def dense(self) -> Array:
        return self.left[:, None] * self.operator.dense() * self.right[None, :]

    def row_squares(self, scale: Array) -> Array:
        return self.left**2 * self.operator.row_squares(self.right * scale)


class Stacked(Operator):
    """One operator above another or, transposed, beside it."""

    first: Operator
    second: Operator
    axis: int = eqx.field(static=True, default=0)

    @property
    def shape(self) -> tuple[int, int]:
        (rows, columns), more = self.first.shape, self.second.shape[self.axis]
        return (rows, columns + more) if self.axis else (rows + more, columns)

    @property
    def dtype(self) -> jnp.dtype:
        return self.first.dtype

    @property
    def T(self) -> "Stacked":
        return Stacked(self.first.T, self.second.T, 1 - self.axis)

    def __matmul__(self, x: Array) -> Array:
        return self._combine(lambda operator, x: operator @ x, x)

    def dense(self) -> Array:
        return jnp.concatenate([self.first.dense(), self.second.dense()], self.axis)

    def row_squares(self, scale: Array) -> Array:
        return self._combine(lambda operator, x: operator.row_squares(x), scale)

    def _combine(self, apply: Callable[[Operator, Array], Array], x: Array) -> Array:
        if self.axis == 0:
            return jnp.concatenate([apply(self.first, x), apply(self.second, x)])
        split = self.first.shape[1]
        return apply(self.first, x[:split]) + apply(self.second, x[split:])


def stack(upper: Operator, lower: Operator) -> Operator:
    """Put one operator above another, in the simplest form."""
    if lower.shape[0] == 0:
        return upper
    if upper.shape[0] == 0:
        return lower
    both = Stacked(upper, lower)
    return Dense(both.dense()) if isinstance(upper, Dense) and isinstance(lower, Dense) else both


def negative(operator: Operator) -> Operator:
    """-M."""
    if isinstance(operator, Dense):
        return Dense(-operator.matrix)
    rows, columns = (jnp.ones(length, operator.dtype) for length in operator.shape)
    return Scaled(-rows, operator, columns)


def dense_if_small(operator: Operator, entries: int = 4096) -> Operator:
    """Form a matrix so small that a dense product is the cheapest."""
    rows, columns = operator.shape
    return Dense(operator.dense()) if max(rows, 1) * columns <= entries else operator
