"""A problem in the one form that solvers see: flat vectors, one dtype, one block of rows."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import join, split
from jaxvi._jax.layout import Layout, ravel
from jaxvi._linalg.operators import Derivative, Operator, Scaled
from jaxvi.sets import NonNegative, Set


class Iterate(NamedTuple):
    """A flat point x, its multipliers (y, then z) and the step sizes; NaN where there are none."""

    x: Array
    dual: Array
    r: Array
    beta: Array


class Units(NamedTuple):
    """A change of units: x = columns·x̂, f̂ = gain·columns·f and Ĉ = diag(rows)·C·diag(columns).

    `columns` holds powers of two, so that a point of X stays in X exactly in either units.
    """

    columns: Array
    rows: Array
    gain: Array

    def enter(self, x: Array, dual: Array) -> tuple[Array, Array]:
        return x / self.columns, dual * self.gain / self.rows

    def leave(self, x: Array, dual: Array) -> tuple[Array, Array]:
        return x * self.columns, dual * self.rows / self.gain


class AffineMap(eqx.Module):
    """f(x) = Mx + q on flat vectors."""

    M: Operator
    q: Array

    def __call__(self, x: Array) -> Array:
        return self.M @ x + self.q


class System(eqx.Module):
    """The variational inequality (3) in u = (x, dual), with F(u) = (f(x) - Cᵀdual, Cx - d).

    C is A above -G and d is b above -h, so the first `equalities` rows ask for Cx = d and have free
    multipliers y; the others ask for Cx >= d and have multipliers z in `signs`, z >= 0.
    """

    map: Callable[[Array], Array]
    domain: Set
    C: Operator
    d: Array
    equalities: int = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    units: Units | None = None
    signs: Set = eqx.field(default_factory=NonNegative)

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.layout.size

    @property
    def size(self) -> int:
        """The number of variables and rows together."""
        return self.n + self.C.shape[0]

    @property
    def is_affine(self) -> bool:
        return isinstance(self.map, AffineMap)

    @property
    def is_equality(self) -> Array:
        return jnp.arange(self.C.shape[0]) < self.equalities

    @property
    def is_polyhedral(self) -> bool:
        """Whether X is made of bounds and simplices."""
        return jax.eval_shape(self.domain.bounds, self.layout.template(self.d.dtype)) is not None

    @property
    def is_box(self) -> bool:
        """Whether X is made of bounds alone."""
        sums = jax.eval_shape(
            lambda x: self.domain.equalities(x), self.layout.template(self.d.dtype)
        )
        return self.is_polyhedral and sums.size == 0

    def scaled(self, units: Units) -> "System":
        """The same problem in other units."""
        C = Scaled(units.rows, self.C, units.columns)
        return dataclasses.replace(self, C=C, d=units.rows * self.d, units=units)

    def f(self, x: Array) -> Array:
        """The user's map."""
        if self.units is None:
            return self.map(x)
        return self.units.gain * self.units.columns * self.map(self.units.columns * x)

    def jacobian(self, x: Array) -> Operator:
        """The Jacobian of f at x, not yet formed."""
        columns = 1 if self.units is None else self.units.columns
        if isinstance(self.map, AffineMap):
            plain = self.map.M
        else:
            plain = Derivative(self.map, columns * x, self.n)
        if self.units is None:
            return plain
        return Scaled(self.units.gain * self.units.columns, plain, self.units.columns)

    def project(self, x: Array) -> Array:
        """The projection on X."""
        if self.units is None:
            return self.apply(self.domain.project, x)
        return self.apply(self.domain.project, self.units.columns * x) / self.units.columns

    def apply(self, method: Callable, x: Array) -> Array:
        """Call a method of the domain on a flat vector."""
        with jax.default_matmul_precision("highest"):
            return ravel(method(self.layout.unflatten(x)), x.dtype)

    def slack(self, x: Array) -> Array:
        """Cx - d."""
        return self.C @ x - self.d

    def project_dual(self, dual: Array) -> Array:
        """Clip the multipliers of inequalities at 0."""
        if self.equalities == dual.size:
            return dual
        return jnp.where(self.is_equality, dual, self.signs.project(dual))

    def split(self, u: Array) -> tuple[Array, Array]:
        """u as (x, dual)."""
        x, dual = split(u, self.n)
        return x, dual

    def F(self, u: Array) -> Array:
        """The map of (3)."""
        x, dual = self.split(u)
        return join(self.f(x) - self.C.T @ dual, self.slack(x))

    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper bounds of u, where X is polyhedral."""
        columns = jnp.ones(self.n, self.d.dtype) if self.units is None else self.units.columns
        sides = self.domain.bounds(self.layout.unflatten(columns))
        assert sides is not None
        lower, upper = sides
        free = jnp.full(self.d.shape, jnp.inf, self.d.dtype)
        return (
            join(ravel(lower, free.dtype) / columns, jnp.where(self.is_equality, -free, 0)),
            join(ravel(upper, free.dtype) / columns, free),
        )

    def is_inside(self, x: Array) -> Array:
        """Which entries of x are on no bound; all, unless X is polyhedral."""
        if not self.is_polyhedral:
            return jnp.ones(self.n, bool)
        lower, upper = self.bounds()
        return (lower[: self.n] < x) & (x < upper[: self.n])

    def project_pair(self, u: Array) -> Array:
        """The projection on the set U of (3)."""
        x, dual = self.split(u)
        return join(self.project(x), self.project_dual(dual))
