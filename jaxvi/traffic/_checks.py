"""Checks of per-link and per-pair values, with errors that say which entry is wrong."""

import importlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvi.traffic._types import Values

# The most rows of a matrix that is read or skimmed. In float64, so many take 3.2 GB.
MOST_ZONES = 20_000


class EntryError(ValueError):
    """One link or pair is wrong. A reader turns `index` into a line of its file."""

    def __init__(self, message: str, table: str = "link", index: int = 0) -> None:
        super().__init__(message)
        self.table = table
        self.index = index


def is_traced(*trees: Any) -> bool:
    """Return whether a JAX transformation follows any of these values."""
    if len(trees) == 1 and isinstance(trees[0], np.ndarray):  # a shortcut for the solver's steps
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def concrete(value: Values) -> np.ndarray:
    """Return the numbers of a value, without the derivative that may be taken of it."""
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
    if is_traced(value):
        raise TypeError(
            "traffic assignment finds its paths on the host, so it cannot run under jax.jit or "
            "jax.vmap. Call jax.grad, jax.jacfwd or jax.jacrev without jit (the solver inside is "
            "compiled anyway), and use assign_scenarios for a batch of demands."
        )
    return np.asarray(value, dtype=float)


def frozen(tree: Any) -> Any:
    """Return a pytree with plain numbers in place of the values that a derivative follows."""
    return jax.tree.map(lambda leaf: concrete(leaf) if is_traced(leaf) else leaf, tree)


def array_module(*trees: Any) -> Any:
    """Return `jax.numpy` for traced values, and else NumPy, which always keeps float64."""
    return jnp if is_traced(*trees) else np


def one_for_each(name: str, value: Any, table: str, count: int) -> Values:
    """Return one float for each link or pair, from as many or from a single number."""
    traced = is_traced(value)
    try:
        array = jnp.asarray(value, dtype=float) if traced else np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} has shape {array.shape}; give one number, or one for each of the "
            f"{count} {table}s"
        )
    return array_module(array).broadcast_to(array, (count,))


def first_invalid(
    values: np.ndarray, *, negative: bool = False, infinite: bool = False
) -> tuple[int, str] | None:
    """Return the position and fault of the first NaN, or forbidden negative or infinite value."""
    faults = {
        "is not a number": np.isnan(values),
        "is negative": (values < 0) & (not negative),
        "is infinite": np.isinf(values) & (not infinite),
    }
    for fault, found in faults.items():
        if found.any():
            index = int(np.argmax(found))
            return index, f"{fault} ({values.flat[index]:g})"
    return None


def single_number(name: str, value: Any) -> Values:
    """Return one finite number that is not negative."""
    numbers = concrete(value)
    if numbers.shape != ():
        raise ValueError(f"{name} must be one number, not an array of shape {numbers.shape}")
    if invalid := first_invalid(numbers):
        raise ValueError(f"{name} {invalid[1]}")
    return value if is_traced(value) else float(numbers)


def optional_library(name: str, purpose: str, extra: str) -> Any:
    """Import a library that only some features need, or raise with the remedy."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(f"{purpose} needs {name}: pip install 'jaxvi[{extra}]'") from None
