"""The numerical example of Sun and Liu's paper on the inexact alternating direction method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxvi import Problem, sets
from jaxvi.models.arguments import numbers

_M = (
    (0.726, -0.949, 0.266, -1.193, -0.504),
    (1.645, 0.678, 0.333, -0.217, -1.443),
    (-1.016, -0.225, 0.769, 0.934, 1.007),
    (1.063, 0.567, -1.144, 0.550, -0.548),
    (-0.259, 1.453, -1.073, 0.509, 1.026),
)
_Q = (5.308, 0.008, -0.938, 1.024, -1.312)


def paper_example(rho: ArrayLike = 10.0, row_scale: ArrayLike = 1.0, **options: Any) -> Problem:
    """The paper's problem: f(x) = Mx + rho·arctan(x - 2) + q on x >= 0, Σx = 10.

    Its solution is x = (2, 2, 2, 2, 2), with y = 2 / row_scale.

    Args:
        rho: The weight of the nonlinear term. The paper takes 10 and 20.
        row_scale: A factor on both sides of Σx = 10. The paper's tables were made with 5.

    Examples:
        >>> import jaxvi
        >>> problem = jaxvi.models.paper_example(rho=20)
        >>> [round(value, 3) for value in jaxvi.solve(problem).x.tolist()]
        [2.0, 2.0, 2.0, 2.0, 2.0]
    """
    scale = numbers(row_scale, "row_scale")
    A, b = jnp.broadcast_to(scale, (1, 5)), jnp.broadcast_to(10 * scale, (1,))
    return Problem(_f, domain=sets.NonNegative(), A=A, b=b, args=numbers(rho, "rho"), **options)


def _f(x: jax.Array, rho: jax.Array) -> jax.Array:
    return jnp.array(_M, x.dtype) @ x + rho * jnp.arctan(x - 2) + jnp.array(_Q, x.dtype)
