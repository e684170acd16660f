"""A summary of everything that a Python function can read besides its arguments.

A cache keyed on the function alone would solve yesterday's problem after a notebook cell rebinds
a global. Equal fingerprints mean that tracing the function again would give the same program.
"""

import enum
import functools
import hashlib
import sys
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

_MOST_OBJECTS = 2000
_ATOMS = (type(None), bool, int, str, bytes, range, enum.Enum, np.dtype, types.EllipsisType)
_NUMBERS = (float, complex, np.generic, slice)
_LIBRARIES = {"jax", "jaxlib", "jaxvi", "numpy", "scipy", "optax", "equinox"}
_LIBRARIES |= sys.stdlib_module_names - {"__main__"}


class _Opaque(Exception):
    """The function reads state that cannot be summarised."""


class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def fingerprint(value: Any) -> Hashable | None:
    """Return a summary of the state that `value` can reach, or None where that is in doubt."""
    try:
        return _summary(value, {}, ())
    except (_Opaque, RecursionError):
        return None


def digest(array: np.ndarray) -> Hashable:
    """Return a key for an array's contents."""
    contents = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return array.shape, array.dtype, hashlib.sha1(contents.data, usedforsecurity=False).digest()


def _summary(value: Any, seen: dict[int, Any], names: tuple[str, ...]) -> Any:
    if isinstance(value, _ATOMS):
        return type(value), value
    if isinstance(value, _NUMBERS):
        return type(value), repr(value)
    if isinstance(value, jax.core.Tracer) or len(seen) > _MOST_OBJECTS:
        raise _Opaque
    if isinstance(value, np.ndarray) and value.dtype != object:
        return digest(value)
    if isinstance(value, jax.Array) or _is_library_code(value):
        return _Same(value)
    if id(value) in seen and not isinstance(value, types.ModuleType):
        return seen[id(value)][0]
    seen[id(value)] = (len(seen), value)
    if isinstance(value, types.FunctionType):
        names = tuple(_names(value.__code__))
    elif isinstance(value, types.ModuleType):
        # Only the attributes that the function names matter, as in `settings.price`.
        parts = [vars(value)[name] for name in names if name in vars(value)]
        return tuple(_summary(part, seen, names) for part in parts if part is not value)
    return type(value), tuple(_summary(part, seen, names) for part in _parts(value, names))


def _is_library_code(value: Any) -> bool:
    if isinstance(value, types.CodeType | np.ufunc | jax.numpy.ufunc):
        return True
    if isinstance(value, types.ModuleType):
        return value.__name__.partition(".")[0] in _LIBRARIES
    if isinstance(value, types.BuiltinFunctionType):
        return isinstance(value.__self__, types.ModuleType)
    home = str(getattr(value, "__module__", ""))
    if home.partition(".")[0] not in _LIBRARIES:
        return False
    if isinstance(value, types.FunctionType):
        # What a library builds round a user's function, as `jax.grad` does, is not its own code.
        return (
            getattr(sys.modules.get(home), value.__name__, None) is value or not value.__closure__
        )
    return isinstance(value, type) or hasattr(value, "__wrapped__")


def _parts(value: Any, names: tuple[str, ...]) -> list[Any]:
    if isinstance(value, dict):
        return [*value.keys(), *value.values()]
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, types.FunctionType):
        return _function_parts(value, names)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords, getattr(value, "__dict__", None)]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, type):
        members = vars(value).items()
        own = [v for k, v in members if k == "__call__" or not k.startswith(("__", "_abc"))]
        return [*own, *value.__bases__]
    if hasattr(value, "__wrapped__") and hasattr(value, "lower"):
        return [value.__wrapped__]
    if hasattr(value, "__dict__") and vars(value):
        return [type(value), vars(value)]
    raise _Opaque


def _function_parts(function: types.FunctionType, names: tuple[str, ...]) -> list[Any]:
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError as error:
        raise _Opaque from error
    scope = function.__globals__
    used = [scope[name] for name in names if name in scope]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *cells, *used]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
