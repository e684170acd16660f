"""Traces a user's function, and explains what goes wrong with it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxvi._jax.layout import Layout
from jaxvi._jax.tracing import Traced, trace
from jaxvi._jax.types import PyTree

_TRACER_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


def trace_function(name: str, function: Callable, x: PyTree, *args: PyTree) -> Traced:
    """Trace a function that must return real numbers. Errors speak of it by `name`."""
    try:
        traced = trace(function, x, *args)
    except _TRACER_ERRORS as error:
        raise TypeError(
            f"{name} must be traceable by JAX, but it used x as a concrete value. Call jax.numpy "
            "in place of NumPy or math, and jnp.where in place of a Python `if`."
        ) from error
    except (TypeError, ValueError, IndexError, KeyError) as error:
        error.add_note(f"This came from {name}, called with x of shape {Layout.of(x)}.")
        raise
    if any(jnp.issubdtype(v.dtype, jnp.complexfloating) for v in jax.tree.leaves(traced.output)):
        raise TypeError(f"{name} must return real numbers, but returned complex ones.")
    return traced
