"""Reads the arrays and matrices that a user gives, in any of their forms."""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.layout import as_array
from jaxvi._jax.tracing import as_pytree
from jaxvi._linalg.sparse import SparseMatrix, from_sparse, is_jax_sparse, is_scipy_sparse

Matrix: TypeAlias = Array | SparseMatrix | Callable


def read_matrix(matrix: Any, name: str) -> Matrix | None:
    """An array, a sparse matrix or a function, in the form that a pytree can hold."""
    if matrix is None or isinstance(matrix, SparseMatrix):
        return matrix
    if is_scipy_sparse(matrix) or is_jax_sparse(matrix):
        return from_sparse(matrix, name)
    return as_pytree(matrix) if callable(matrix) else read_array(matrix, name)


def read_vector(vector: Any, name: str) -> Array | None:
    """An array; a dict is flattened, as the value of a function that returns one is."""
    if isinstance(vector, dict):
        return jnp.concatenate([jnp.ravel(read_array(v, name)) for v in jax.tree.leaves(vector)])
    return None if vector is None else read_array(vector, name)


def read_array(value: Any, name: str) -> Array:
    try:
        array = as_array(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, but has dtype {array.dtype}.")
    return array


def takes_args(function: Any) -> bool:
    """Whether this is a function that needs a second argument, which is then `args`."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    return sum(p.kind in positional and p.default is p.empty for p in parameters) == 2
