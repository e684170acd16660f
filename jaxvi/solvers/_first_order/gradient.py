"""Accelerated projected-gradient steps, which guess the active set of a QP with few rows.

They need one product with M each, and no factorisation. Newton steps finish from their guess.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import each_item, larger, norm, positive_or, pseudo_random, shared, sums
from jaxvi._linalg.precision import Precision
from jaxvi.solvers._balanced import BalancedMethod
from jaxvi.solvers.system import Iterate, System

_MOMENTUM = 0.75
_POWER_STEPS = 5
_SAFETY = 1.15  # A few power steps underestimate ‖M‖.


class GradientState(NamedTuple):
    lipschitz: Array
    x: Array
    previous: Array
    dual: Array


class ProjectedGradient(BalancedMethod):
    """Nesterov's method, on a box. Momentum needs a symmetric M, which is tested on a probe.

    The projection on the rows is not exact: each step improves their multipliers once, by a Newton
    step for each row alone.
    """

    stride: ClassVar[int] = 30

    weighs_costs: ClassVar[bool] = False

    def init(self, system: System, start: Iterate) -> GradientState:
        M = system.jacobian(start.x)
        v = jnp.broadcast_to(_probe(start.x), start.x.shape)
        v = jax.lax.fori_loop(0, _POWER_STEPS, lambda _, v: M @ (v / positive_or(norm(v), 1)), v)
        # The largest row of M has norm 1 in these units.
        return GradientState(larger(_SAFETY * norm(v), 1), start.x, start.x, start.dual)

    def step(self, system: System, state: GradientState) -> GradientState:
        length = 1 / state.lipschitz
        ahead = state.x + _MOMENTUM * (state.x - state.previous)
        target = ahead - length * system.f(ahead)
        trial = system.project(target + length * (system.C.T @ state.dual))
        # A row yields to its multiplier through the variables that no bound holds.
        yielding = system.C.row_squares(system.is_inside(trial).astype(trial.dtype))
        yielding = larger(yielding, 2 / system.n) * (1 + 0.25 * (len(system.d) - 1))
        dual = system.project_dual(state.dual - system.slack(trial) / (length * yielding))
        x = system.project(target + length * (system.C.T @ dual))
        return state._replace(x=x, previous=state.x, dual=dual)

    def report(self, system: System, state: GradientState) -> Iterate:
        return Iterate(state.x, state.dual, state.lipschitz, each_item(jnp.nan, state.x))

    def _applies(self, system: System, state: GradientState) -> Array:
        M, probe = system.jacobian(state.x), _probe(state.x)
        image = M @ probe
        skew, size = sums((image - M.T @ probe) ** 2, image**2)
        return skew < Precision.of(probe).half_digits * size


def _probe(x: Array) -> Array:
    return shared(pseudo_random((len(x),), x.dtype) + 0.5, x)
