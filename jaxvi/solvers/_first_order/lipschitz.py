"""The estimate of L_f that rule (17) needs."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._inputs.checks import Checked, check
from jaxvi._jax.arrays import finite, largest, noise
from jaxvi._jax.layout import ravel
from jaxvi._linalg.operators import Operator
from jaxvi.problem import Problem
from jaxvi.sets import Set
from jaxvi.solvers.system import System

_EXACT_LIMIT = 200
_SPREADS = (0.0, 0.01, 0.1, 1.0)


def lipschitz(
    f: Callable | Problem, x: Any, *, args: Any = None, domain: Set | None = None
) -> Array:
    """Estimate the Lipschitz constant L_f that sets r in rule (17).

    It is the largest spectral norm of f's Jacobian at x and at three points near it. The Jacobian
    comes from `jax.jacfwd` up to 200 variables; beyond, power iteration uses products with it.
    It is a local estimate, not a bound.

    Args:
        f: The map, as for `Problem`; or a problem, which brings its own `args` and `domain`.
        x: The point.
        args: Passed on to f.
        domain: A set to which the sampled points are kept.

    Example:
        >>> round(float(jaxvi.lipschitz(lambda x: jnp.array([1.0, 3.0]) * x, jnp.zeros(2))), 3)
        3.0
    """
    problem = f if isinstance(f, Problem) else Problem(f, domain=domain, args=args)
    return _of_checked(*check(problem, x))


@eqx.filter_jit
def _of_checked(problem: Checked, x: Any) -> Array:
    return largest_slope(problem.system(), ravel(x, problem.dtype))


def largest_slope(system: System, x: Array) -> Array:
    """The largest finite norm of the Jacobian at points of X around x."""
    if system.is_affine:
        return spectral_norm(system.jacobian(x))

    def slope(offset: Array) -> Array:
        point = system.project(x + offset)
        if system.n <= _EXACT_LIMIT:
            return jnp.linalg.norm(finite(jax.jacfwd(system.f)(point)), 2)
        return finite(spectral_norm(system.jacobian(point)))

    spreads = jnp.array(_SPREADS, x.dtype)[:, None] * jnp.maximum(largest(x), 1)
    return jnp.max(jax.lax.map(slope, spreads * noise((len(_SPREADS), system.n), x.dtype)))


def spectral_norm(operator: Operator) -> Array:
    """Exact for a small matrix, else by power iteration."""
    if min(operator.shape) > 0 and max(operator.shape) <= _EXACT_LIMIT:
        return jnp.linalg.norm(finite(operator.dense()), 2)
    return operator.norm(steps=50)
