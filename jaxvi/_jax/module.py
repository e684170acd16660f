"""The base of the pytrees whose methods users call."""

import equinox as eqx


class Module(eqx.Module):
    """An Equinox module that `jax.jit` can hash, with its methods, although it holds arrays."""

    # Equinox's own bound methods compare the arrays, which may be traced.
    __getattribute__ = object.__getattribute__

    def __hash__(self) -> int:
        return id(self)
