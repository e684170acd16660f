"""The base of the methods that can tell for themselves when a point is worth a stopping test."""

import abc
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.arrays import select
from jaxvi._jax.loops import packet_loop
from jaxvi._linalg.kkt import Factorisation
from jaxvi._linalg.operators import Operator
from jaxvi.solvers._balanced import BalancedMethod
from jaxvi.solvers.base import Allowance, Round, State
from jaxvi.solvers.system import System


class NewtonMethod(BalancedMethod):
    """A method whose steps are costly, so that none should be taken in vain.

    It steps until its own residual is within the allowance, or stops falling. If the stopping test
    then disagrees, it goes on.
    """

    stride: ClassVar[int] = 25

    @abc.abstractmethod
    def _step(
        self, system: System, state: State, allowance: Allowance | None
    ) -> tuple[State, Array]:
        """Return the next state, and for each item whether to pause for a test."""

    def step(self, system: System, state: State) -> State:
        return self._step(system, state, None)[0]

    def _advance(self, system: System, state: State, round: Round) -> tuple[State, Array]:
        return step_until_pause(lambda s: self._step(system, s, round.allowance), state, round)


def step_until_pause(
    step: Callable[[State], tuple[State, Array]], state: State, round: Round
) -> tuple[State, Array]:
    """An item that has paused stands still, so that its result does not depend on its packet."""

    def advance(carry: tuple) -> tuple:
        state, taken, is_going = carry
        new, pauses = step(state)
        new = new if is_going.ndim == 0 else select(is_going, new, state)
        taken = taken + is_going
        return new, taken, is_going & ~pauses & (taken < round.steps)

    start = state, jnp.zeros(round.is_running.shape, np.int32), round.is_running & (round.steps > 0)
    return packet_loop(lambda c: jnp.any(c[2]), advance, start, round.is_running.shape)[:2]


def is_free(system: System, w: Array) -> Array:
    """Which entries of w no bound holds. One that is exactly on its bound is free to leave it."""
    return (system.lower <= w) & (w <= system.upper) & (system.lower < system.upper)


def jacobian_for(factorisation: Factorisation, system: System, x: Array) -> Operator:
    """The Jacobian of f, formed if the factorisation will need its entries anyway."""
    return system.jacobian(x).explicit(system.n if factorisation.forms_jacobian else 0)
