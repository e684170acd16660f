"""A general sparse factorisation, which runs on the host. It is for arrays on a CPU only."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.types import VectorMap
from jaxvi._linalg.kkt import KKT, Factorisation, all_entries

if TYPE_CHECKING:
    from jaxvi._linalg.structure import Structure


@dataclasses.dataclass(frozen=True)
class Host(Factorisation):
    """The result is NaN where the factor would be too large, and another method takes over."""

    def factorise(self, kkt: KKT, structure: "Structure") -> VectorMap:
        rows, columns, values = all_entries(*kkt.balanced_entries(), kkt.diagonal, kkt.n)
        root, call = jnp.sqrt(kkt.slope), functools.partial(_solve_on_host, kkt.n)

        def solve(b: Array) -> Array:
            # The host keeps the factor of the latest values, so that the call can stay pure.
            result = jax.ShapeDtypeStruct(b.shape, b.dtype)
            inputs = rows, columns, values, root * b
            return root * jax.pure_callback(call, result, *inputs, vmap_method="sequential")

        return solve


def _solve_on_host(n: int, rows: Array, columns: Array, values: Array, b: Array) -> np.ndarray:
    from jaxvi._linalg import host_solver  # It needs SciPy, which takes long to import.

    stacks = (np.asarray(v).reshape(len(v), -1) for v in (values, b))
    return host_solver.solve(np.asarray(rows), np.asarray(columns), *stacks, n=n).reshape(b.shape)  # type: ignore[misc]
