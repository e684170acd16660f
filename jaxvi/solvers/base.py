"""What the loop asks of a solver."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.module import Module
from jaxvi.solvers.system import Iterate, System

State = Any


class Solver(Module):
    """A pure `init` and `step`. The stopping test, batching and derivatives come from `solve`.

    A state is any pytree of arrays. If it is not itself an `Iterate`, `report` extracts one.
    A solver is an Equinox module: keep its settings as arrays, or each value compiles anew.

    Attributes:
        stride: The steps between two stopping tests.
        patience: The steps without progress after which the solver is given up; None for never.
    """

    stride: ClassVar[int] = 1
    patience: ClassVar[int | None] = None

    @abc.abstractmethod
    def init(self, system: System, start: Iterate) -> State:
        """Return the state before the first step."""

    @abc.abstractmethod
    def step(self, system: System, state: State) -> State:
        """Return the state after one more step."""

    def _take_steps(self, system: System, state: State, count: Array) -> State:
        """Return the state after `count` more steps, the same number for all items of a batch."""
        return jax.lax.fori_loop(0, count, lambda _, state: self.step(system, state), state)

    def report(self, system: System, state: State) -> Iterate:
        """Return the state's point in the units of `system`, with x in X and z >= 0."""
        return state

    def is_valid(self) -> Array:
        """Whether the settings, which may be traced, are in range."""
        return jnp.asarray(True)

    def step_length(self, state: State) -> Array | None:
        """A length that replaces the residual in the stopping test; None keeps the residual."""
        return None


def setting(name: str, value: Any, upper: float = np.inf) -> Array:
    """Check that a number lies in (0, upper) unless it is traced, and make it an array."""
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be a number, but has shape {np.shape(value)}. Use jax.vmap.")
    if not isinstance(value, jax.core.Tracer) and not 0 < value < upper:
        raise ValueError(f"{name} must lie in (0, {upper:g}), but is {value}.")
    return jnp.asarray(value)
