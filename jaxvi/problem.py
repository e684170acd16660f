"""How a user states a problem."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import dot
from jaxvi._jax.layout import Layout, as_point, ravel
from jaxvi._jax.module import Module
from jaxvi._jax.tracing import as_pytree
from jaxvi._linalg.sparse import SparseMatrix, from_sparse, is_sparse
from jaxvi.sets import Reals, Set

PyTree = Any
Matrix = Array | SparseMatrix | Callable


class Affine(Module):
    """The map f(x) = Mx + q. Unlike a plain function, it lets a solver see the matrix.

    Args:
        M: A square array, nested list, SciPy or JAX sparse matrix, or linear function of x.
            `None` is the zero matrix. A matrix acts on x flattened.
        q: One number for each entry of x; zero if absent.

    Example:
        >>> jaxvi.Affine([[2.0, 0.0], [0.0, 1.0]], [1.0, 1.0])(jnp.ones(2)).tolist()
        [3.0, 2.0]
    """

    M: Matrix | None
    q: Array | None

    def __init__(self, M: Any, q: Any = None) -> None:
        if M is None and q is None:
            raise ValueError("Affine needs M or q, but both are None.")
        self.M = _as_matrix(M, "M")
        self.q = _as_vector(q, "q")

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
    """Find x in X with Ax = b and Gx <= h such that (x' - x)ᵀ f(x) >= 0 for every such x'.

    With multipliers y and z >= 0, a solution has x = P_X(x - (f(x) - Aᵀy + Gᵀz)). A problem is an
    immutable pytree, so it can be built inside, or passed through, `jit`, `vmap` and `grad`.

    Args:
        f: A monotone map written with `jax.numpy`, or an `Affine`. It returns a value shaped as x,
            and may close over traced values.
        domain: The set X, from `jaxvi.sets`; all of space if absent.
        A: An array, nested list, SciPy or JAX sparse matrix, or linear function of x. A matrix
            acts on x flattened; a 1-D one is a single row.
        b: One number for each row of A.
        G: As A, for the inequalities.
        h: One finite number for each row of G.
        args: If given, f is called as `f(x, args)`. Arrays and floats in it can change without
            a new compilation; other leaves are static.
        start: The start that `solve` uses when it is given none. It fixes the shape of x.

    Example:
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
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function or an Affine, but is a {type(f).__name__}.")
        if isinstance(f, Affine) and args is not None:
            raise ValueError("args was given, but an Affine f takes none: put them in M and q.")
        if not isinstance(domain, Set | None):
            raise TypeError(
                f"domain must be a set such as jaxvi.sets.NonNegative(), but is {domain!r}. "
                "Wrap a projection of your own in jaxvi.sets.Custom."
            )
        _check_pair(A, b, "A", "b")
        _check_pair(G, h, "G", "h")
        self.f = as_pytree(f)
        self.domain = Reals() if domain is None else domain
        self.A, self.b = _as_matrix(A, "A"), _as_vector(b, "b")
        self.G, self.h = _as_matrix(G, "G"), _as_vector(h, "h")
        self.args = args
        self.start = None if start is None else as_point(start)


def _check_pair(matrix: Any, vector: Any, matrix_name: str, vector_name: str) -> None:
    if (matrix is None) != (vector is None):
        given, absent = (matrix_name, vector_name)[:: 1 if vector is None else -1]
        raise ValueError(f"{given} was given without {absent}: expected both or neither.")


def _as_matrix(matrix: Any, name: str) -> Matrix | None:
    if matrix is None or isinstance(matrix, SparseMatrix):
        return matrix
    if is_sparse(matrix):
        return from_sparse(matrix, name)
    return as_pytree(matrix) if callable(matrix) else _as_array(matrix, name)


def _as_vector(vector: Any, name: str) -> Array | None:
    if isinstance(vector, dict):
        return jnp.concatenate([jnp.ravel(_as_array(v, name)) for v in jax.tree.leaves(vector)])
    return None if vector is None else _as_array(vector, name)


def _as_array(value: Any, name: str) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, but has dtype {array.dtype}.")
    return array
