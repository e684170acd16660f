"""How a user states a problem."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._inputs.arrays import Matrix, read_matrix, read_vector, takes_args
from jaxvi._jax.arrays import dot
from jaxvi._jax.layout import Layout, as_point, ravel
from jaxvi._jax.module import Module
from jaxvi._jax.tracing import as_pytree
from jaxvi._jax.types import PyTree
from jaxvi._linalg.sparse import SparseMatrix
from jaxvi.constraint import Constraint, read_constraints
from jaxvi.sets import Reals, Set


class Affine(Module):
    """The map f(x) = Mx + q, given by its matrix.

    Args:
        M: A square array, nested list, SciPy or JAX sparse matrix, or linear function of x.
            `None` is the zero matrix. A matrix acts on x flattened.
        q: One number for each entry of x, or one for all; zero if absent.

    Examples:
        >>> jaxvi.Affine([[2.0, 0.0], [0.0, 1.0]], [1.0, 1.0])(jnp.ones(2)).tolist()
        [3.0, 2.0]
    """

    M: Matrix | None
    q: Array | None

    def __init__(self, M: Any, q: Any = None) -> None:
        if M is None and q is None:
            raise ValueError("Affine needs M or q, but both are None.")
        self.M = read_matrix(M, "M")
        self.q = read_vector(q, "q")

    def __call__(self, x: PyTree) -> PyTree:
        x = as_point(x)
        layout = Layout.of(x)
        flat = ravel(x)
        if self.M is None:
            value = jnp.zeros_like(flat)
        elif callable(self.M):
            value = ravel(self.M(x))
        else:
            value = self.M @ flat if isinstance(self.M, SparseMatrix) else dot(self.M, flat)
        return layout.unflatten(value if self.q is None else value + self.q.reshape(-1))


class Problem(eqx.Module):
    """Find a feasible x such that (x' - x)ᵀ f(x) >= 0 for every feasible x'.

    A feasible point lies in X, has Ax = b and Gx <= h, and meets the named constraints.

    With multipliers y and z >= 0, a solution has x = P_X(x - (f(x) - Aᵀy + Gᵀz)). A problem is an
    immutable pytree, so it can be built inside, or passed through, `jit`, `vmap` and `grad`.

    Args:
        f: A monotone map written with `jax.numpy`, or an `Affine`. It returns a value shaped as x,
            and may close over traced values.
        domain: The set X, from `jaxvi.sets`; all of space if absent.
        A: An array, nested list, DataFrame, SciPy or JAX sparse matrix, or linear function of x.
            A matrix acts on x flattened; a 1-D one is a single row.
        b: One number for each row of A, or one for all.
        G: As A, for the inequalities.
        h: As b. An entry may be infinite.
        args: If given, f is called as `f(x, args)`, and so is any function with two arguments
            that is given as a matrix or a constraint. Arrays and floats in it can change without
            a new compilation; other leaves are static.
        start: The start that `solve` uses when it is given none. It fixes the shape of x.
        constraints: A dict of `Constraint`s by name, which hold beside the rows of A and G.

    Examples:
        >>> problem = jaxvi.Problem(lambda x: jnp.array([1.0, 3.0]) * x, A=[1, 1], b=4)
        >>> [round(v, 3) for v in jaxvi.solve(problem).x.tolist()]
        [3.0, 1.0]
    """

    f: Callable
    domain: Set
    A: Matrix | None
    b: Array | None
    G: Matrix | None
    h: Array | None
    args: PyTree
    start: PyTree
    constraints: dict[str, Any]

    def __init__(
        self,
        f: Callable,
        domain: Set | None = None,
        A: Any = None,
        b: Any = None,
        G: Any = None,
        h: Any = None,
        args: PyTree = None,
        start: PyTree = None,
        constraints: Mapping[str, Constraint] | None = None,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function or an Affine, but is a {type(f).__name__}.")
        if not isinstance(domain, Set | None):
            raise TypeError(
                f"domain must be a set such as jaxvi.sets.NonNegative(), but is {domain!r}. "
                "Wrap a projection of your own in jaxvi.sets.Custom."
            )
        _check_pair(A, b, "A", "b")
        _check_pair(G, h, "G", "h")
        self.f = as_pytree(f)
        self.domain = Reals() if domain is None else domain
        self.A, self.b = read_matrix(A, "A"), read_vector(b, "b")
        self.G, self.h = read_matrix(G, "G"), read_vector(h, "h")
        self.args = args
        self.start = None if start is None else as_point(start)
        self.constraints = read_constraints(constraints)
        if isinstance(f, Affine) and args is not None:
            named = jax.tree.leaves(
                self.constraints, is_leaf=lambda node: isinstance(node, Constraint)
            )
            if not any(map(takes_args, (f.M, self.A, self.G, *(c.g for c in named)))):
                raise ValueError("args was given, but an Affine f takes none: put them in M and q.")

    @property
    def _affine(self) -> tuple[Matrix | None, Array | None] | None:
        """M and q, if f was given by them."""
        return (self.f.M, self.f.q) if isinstance(self.f, Affine) else None


def _check_pair(matrix: Any, vector: Any, matrix_name: str, vector_name: str) -> None:
    if (matrix is None) != (vector is None):
        given, absent = (matrix_name, vector_name)[:: 1 if vector is None else -1]
        raise ValueError(f"{given} was given without {absent}: expected both or neither.")
