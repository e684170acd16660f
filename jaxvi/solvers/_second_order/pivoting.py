"""Primal-dual active-set steps: plain semismooth Newton steps, for an affine f on a box.

Each step guesses which bounds hold and solves exactly on that guess. From a good start it takes one
or two. It can cycle, so a plan follows it with a safer method.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import each_item, join, maxima
from jaxvi._linalg.kkt import KKT, Factorisation
from jaxvi._linalg.precision import Precision
from jaxvi._linalg.resolvent import PartialResolvent
from jaxvi.solvers._second_order.method import NewtonMethod, is_free
from jaxvi.solvers.base import Allowance
from jaxvi.solvers.system import Iterate, System


class BlockPivoting(NewtonMethod):
    """The state is w: u where no bound holds it, and else the bound less the force on it."""

    factorisation: Factorisation = eqx.field(static=True)

    # A shared resolvent is in the units of the matrices alone.
    weighs_costs: ClassVar[bool] = False

    def init(self, system: System, start: Iterate) -> Array:
        u = join(start.x, start.dual)
        return u - system.F(u)

    def report(self, system: System, state: Array) -> Iterate:
        r = each_item(self.factorisation.least_r(state), state)
        return Iterate(*system.split(system.project_pair(state)), r, 1 / r)

    def _applies(self, system: System, state: Array) -> Array | bool:
        resolvent = system.structure.resolvent
        return resolvent.is_complete if isinstance(resolvent, PartialResolvent) else True

    def _step(
        self, system: System, state: Array, allowance: Allowance | None
    ) -> tuple[Array, Array]:
        u, was_free = system.project_pair(state), is_free(system, state)
        F, derivative = system.F(u), system.derivative(system.jacobian(u))
        kkt = KKT(derivative, was_free.astype(u.dtype), self.factorisation.least_r(u))
        move = self.factorisation.solver(kkt, system.structure)(F)
        w = u - jnp.where(was_free, move, F - derivative @ move)
        # A vast move shows a singular system, as in a linear program far from its vertex.
        is_vast = ~(jnp.abs(move) < (1 + jnp.abs(u)) / Precision.of(u).third_of_digits)
        is_lost, has_changed = maxima(is_vast, is_free(system, w) != was_free)
        return jnp.where(is_lost, state, w), is_lost | ~has_changed
