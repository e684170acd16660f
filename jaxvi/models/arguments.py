"""Reading the arguments that several builders share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxvi import Problem
from jaxvi._inputs.arrays import read_array
from jaxvi._linalg.sparse import is_jax_sparse, is_scipy_sparse


def function(value: Any, name: str) -> Callable:
    """Return a user's function in the form that a `Problem` holds: a pytree that `jit` takes."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, but got {value!r}.")
    return Problem(value).f


def numbers(value: Any, name: str) -> jax.Array:
    """Return a float array. Integers become weakly typed, so that they leave float32 alone."""
    array = read_array(value, name)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else 1.0 * array


def one_each(value: Any, count: int, name: str, owner: str) -> jax.Array:
    """Return one number for each of `count` owners, such as firms; a scalar serves for all."""
    array = numbers(value, name)
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} has shape {array.shape}. "
            f"Expected a scalar, or shape ({count},): one number for each {owner}."
        )
    return jnp.broadcast_to(array, (count,))


def gradient(scalar: Callable, name: str, x: Any, *args: Any) -> Any:
    """Return the gradient in x of a user's function, which must return one number."""

    def value(x: Any) -> jax.Array:
        result = numbers(scalar(x, *args), f"The value of {name}")
        if result.size != 1:
            raise ValueError(f"{name} must return one number, but returned shape {result.shape}.")
        return result.reshape(())

    return jax.grad(value)(x)


def transposable(matrix: Any, name: str) -> Any:
    """Return a matrix of floats that has `.T`, sparse if it was given so."""
    if hasattr(matrix, "to_bcoo"):
        matrix = matrix.to_bcoo()
    if not (is_scipy_sparse(matrix) or is_jax_sparse(matrix)):
        return numbers(matrix, name)
    return matrix if jnp.issubdtype(matrix.dtype, jnp.floating) else matrix.astype(float)
