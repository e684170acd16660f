"""Optax's optimisers as solvers."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import join
from jaxvi._jax.layout import ravel
from jaxvi._jax.types import PyTree
from jaxvi.solvers.base import Solver
from jaxvi.solvers.system import Iterate, System


class OptaxState(NamedTuple):
    u: Array
    optimizer: Any


class FromOptax(Solver):
    """An Optax optimiser that takes f for its gradient, with a projection after each step.

        u⁺ = P(u + update(F(u))).

    The optimiser's parameters are x as you shape it, or with rows the pair (x, multipliers).
    Most optimisers are made for minimisation, and circle round the solution of a game or a problem
    with rows; `optax.optimistic_gradient_descent` is made for these. There is no objective, so an
    optimiser cannot use a line search.

    Examples:
        >>> import optax
        >>> problem = jaxvi.Problem(lambda x: x - 2, sets.Box(0, 1))
        >>> float(jaxvi.solve(problem, 0.0, solver=jaxvi.solvers.FromOptax(optax.adam(0.1))).x)
        1.0
    """

    optimizer: Any = eqx.field(static=True)

    def __init__(self, optimizer: Any) -> None:
        import optax  # It takes as long to import as the rest of the package.

        if not isinstance(optimizer, optax.GradientTransformation):
            raise TypeError(
                f"optimizer must be an Optax optimiser, such as optax.adam(0.1): got {optimizer!r}."
            )
        self.optimizer = optimizer

    def init(self, system: System, start: Iterate) -> OptaxState:
        u = join(start.x, start.dual)
        return OptaxState(u, self.optimizer.init(_as_parameters(system, u)))

    def step(self, system: System, state: OptaxState) -> OptaxState:
        gradient, parameters = (_as_parameters(system, v) for v in (system.F(state.u), state.u))
        try:
            updates, optimizer = self.optimizer.update(gradient, state.optimizer, parameters)
        except TypeError as error:
            error.add_note(
                "FromOptax has no objective to give to an optimiser. Turn its line search off, "
                "as in optax.lbfgs(0.5, linesearch=None)."
            )
            raise
        return OptaxState(system.project_pair(state.u + ravel(updates, state.u.dtype)), optimizer)

    def report(self, system: System, state: OptaxState) -> Iterate:
        unknown = jnp.full((), jnp.nan, state.u.dtype)
        return Iterate(*system.split(state.u), unknown, unknown)


def _as_parameters(system: System, u: Array) -> PyTree:
    x, dual = system.split(u)
    return (system.layout.unflatten(x), dual) if len(dual) else system.layout.unflatten(x)
