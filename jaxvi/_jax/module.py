"""The bases of the package's pytrees."""

import dataclasses
from typing import Any, Self, dataclass_transform

import equinox as eqx
import jax


class Module(eqx.Module):
    """The base of what users build or subclass: an Equinox module that `jax.jit` can hash."""

    # Equinox's own bound methods compare the arrays, which may be traced.
    __getattribute__ = object.__getattribute__

    def __hash__(self) -> int:
        return id(self)


def static(**options: Any) -> Any:
    """Mark a field of a `Struct` as part of its structure, so that a new value compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Struct:
    """The base of internal pytrees: a frozen dataclass, far cheaper to build than a module."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]
