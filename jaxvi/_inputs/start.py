"""The point from which a solve sets out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._inputs.checks import Checked, check
from jaxvi._jax.arrays import split
from jaxvi._jax.lanes import any_item
from jaxvi._jax.layout import ravel
from jaxvi.problem import Problem
from jaxvi.solution import Solution
from jaxvi.solvers.system import Iterate, System

PyTree = Any


class Start(NamedTuple):
    """A checked start as the user gave it; None for what was left out."""

    x: PyTree
    y: Array | None = None
    z: Array | None = None
    r: Array | None = None
    beta: Array | None = None
    solver_index: Array | None = None

    def dual(self, system: System) -> Array:
        """y and z in one vector, zero where absent."""
        blocks = zip((self.y, self.z), split(system.d, system.equalities), strict=True)
        filled = [jnp.zeros_like(like) if given is None else given for given, like in blocks]
        return ravel(filled, system.d.dtype)

    def iterate(self, system: System) -> Iterate:
        """The start projected on X, and moved inside if f is not finite there, as log(0) is not."""
        dtype = system.d.dtype
        x = system.project(ravel(self.x, dtype))
        if not system.is_affine:
            x = _where_f_is_finite(system, x)
        r, beta = (jnp.asarray(jnp.nan if v is None else v, dtype) for v in (self.r, self.beta))
        return Iterate(x, system.project_dual(self.dual(system)), r, beta)


def check_start(
    problem: Problem, x0: PyTree, y0: Any, z0: Any, names: tuple[str, str] = ("y0", "z0")
) -> tuple[Checked, Start]:
    """Check a problem with its start, which may be an earlier `Solution`."""
    sizes: tuple[Array, ...] = ()
    if isinstance(x0, Solution):
        if x0.status.ndim:
            raise ValueError(
                f"x0 is a batch of solutions, of shape {x0.status.shape}, but expected one. "
                "Map over it with jax.vmap."
            )
        y0, z0 = x0.y if y0 is None else y0, x0.z if z0 is None else z0
        x0, sizes = x0.x, (x0.r, x0.beta, x0.solver_index)
    checked, x = check(problem, x0)
    y = _multipliers(y0, names[0], "A", checked.equalities.count)
    z = _multipliers(z0, names[1], "G", checked.inequalities.count)
    return checked, Start(x, y, z, *sizes)


def prepare(problem: Problem, x0: PyTree = None) -> tuple[System, Iterate]:
    """Return what a solver's `init` takes, to drive it by hand.

    Example:
        >>> system, start = jaxvi.solvers.prepare(jaxvi.Problem(lambda x: x - 1), jnp.zeros(1))
        >>> solver = jaxvi.InexactADM(r=2.0)
        >>> state = solver.step(system, solver.init(system, start))
        >>> solver.report(system, state).x.tolist()
        [0.25]
    """
    checked, start = check_start(problem, x0, None, None)
    system = checked.system()
    return system, start.iterate(system)


def _where_f_is_finite(system: System, x: Array) -> Array:
    is_unsound = ~jnp.all(jnp.isfinite(system.f(x)))

    def move() -> Array:
        inside = system.apply(lambda x: system.domain.smooth_project(x, 1.0), x)
        return jnp.where(is_unsound, system.project(inside), x)

    return jax.lax.cond(any_item(is_unsound), move, lambda: x)


def _multipliers(value: Any, name: str, matrix: str, count: int) -> Array | None:
    if value is None:
        return None
    array = jnp.asarray(value)
    if array.size != count:
        raise ValueError(
            f"{name} has shape {array.shape}, but {matrix} has {count} rows: "
            f"expected shape ({count},)."
        )
    return array
