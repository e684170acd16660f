"""The estimate of L_f that rule (17) needs."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import finite, larger, largest, pseudo_random, shared
from jaxvi._jax.packets import apply_to_items
from jaxvi._jax.types import VectorMap
from jaxvi._linalg.operators import Operator
from jaxvi.solvers.system import System

_EXACT_LIMIT = 200  # Up to this size a spectral norm is exact; beyond, it takes power iteration.
_SPREADS = (0.0, 0.01, 0.1, 1.0)  # How far the sampled points lie from x, relative to its size.


def largest_slope(system: System, x: Array) -> Array:
    """The largest finite norm of the Jacobian at points of X around x."""
    if system.is_affine:
        return spectral_norm(system.jacobian(x))

    def exact_slope(f: VectorMap, point: Array) -> Array:
        return jnp.linalg.norm(finite(jax.jacfwd(f)(point)), 2)

    def slope(offset: Array) -> Array:
        point = system.project(x + larger(largest(x), 1) * shared(offset, x))
        if system.n <= _EXACT_LIMIT:
            return apply_to_items(system.map, exact_slope, point)
        return finite(spectral_norm(system.jacobian(point)))

    directions = pseudo_random((len(_SPREADS), system.n), x.dtype)
    return jnp.max(jax.lax.map(slope, jnp.array(_SPREADS, x.dtype)[:, None] * directions), axis=0)


def spectral_norm(operator: Operator) -> Array:
    """Exact for a small matrix, else by power iteration."""
    if min(operator.shape) > 0 and max(operator.shape) <= _EXACT_LIMIT:
        return jnp.linalg.norm(finite(operator.dense()), 2, axis=(0, 1))
    return operator.norm(steps=50)
