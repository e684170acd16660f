"""Complementarity problems: variational inequalities on a box."""

from collections.abc import Callable
from typing import Any

from jaxvi import Affine, Problem, sets


def lcp(M: Any, q: Any, **options: Any) -> Problem:
    """The linear complementarity problem: x >= 0, Mx + q >= 0 and xᵀ(Mx + q) = 0.

    It is monotone when M + Mᵀ is positive semidefinite. M may be sparse or a linear function.

    Examples:
        >>> import jaxvi
        >>> problem = jaxvi.models.lcp([[2, 1], [0, 1]], [-4, 1])
        >>> [round(value, 3) for value in jaxvi.solve(problem).x.tolist()]
        [2.0, 0.0]
    """
    return ncp(Affine(M, q), **options)


def ncp(f: Callable, **options: Any) -> Problem:
    """The nonlinear complementarity problem: x >= 0, f(x) >= 0 and xᵀf(x) = 0.

    Examples:
        >>> import jaxvi
        >>> problem = jaxvi.models.ncp(lambda x: x**3 - 8)
        >>> [round(value, 3) for value in jaxvi.solve(problem, [1.0]).x.tolist()]
        [2.0]
    """
    return Problem(f, domain=sets.NonNegative(), **options)


def mcp(f: Callable, lower: Any = None, upper: Any = None, **options: Any) -> Problem:
    """The mixed complementarity problem on lower <= x <= upper.

    Each entry has f_i(x) = 0, or f_i(x) > 0 at its lower bound, or f_i(x) < 0 at its upper bound.
    The bounds take the forms of `sets.Box`.

    Examples:
        >>> import jaxvi
        >>> problem = jaxvi.models.mcp(lambda x: x - 2, lower=[0, 0], upper=[1, None])
        >>> [round(value, 3) for value in jaxvi.solve(problem).x.tolist()]
        [1.0, 2.0]
    """
    return Problem(f, domain=sets.Box(lower, upper), **options)
