"""What the classical projection methods share: the pair u = (x, dual), and a step size."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvi._jax.arrays import each_item, join, positive_or, select, sums
from jaxvi._linalg.precision import Precision
from jaxvi.solvers.base import Solver, is_positive, setting
from jaxvi.solvers.system import Iterate, System

_GROWTH = 1.1  # The most by which an accepted step lets the next one grow.
_MARGIN = 0.8  # A new step size is this share of the largest that would have been accepted.


class BaselineState(NamedTuple):
    """u with the value F(u), the step size t, and whatever else a method remembers."""

    u: Array
    F: Array
    t: Array
    memory: Any = None


class Baseline(Solver):
    """A method on the variational inequality (3) in u, with no scaling or acceleration."""

    step_size: Array | None

    def __init__(self, step_size: ArrayLike | None = None) -> None:
        self.step_size = None if step_size is None else setting("step_size", step_size)

    def is_valid(self) -> Array:
        return is_positive(self.step_size)

    def init(self, system: System, start: Iterate) -> BaselineState:
        u = join(start.x, start.dual)
        t = positive_or(1 / start.r, 1) if self.step_size is None else self.step_size
        return BaselineState(u, system.F(u), each_item(t, u))

    def report(self, system: System, state: BaselineState) -> Iterate:
        return Iterate(*system.split(state.u), r=1 / state.t, beta=state.t)

    def _backtrack(
        self, old: BaselineState, new: BaselineState, trial: Array, F_trial: Array, bound: float
    ) -> BaselineState:
        """Take the step if t‖F(trial) - F(u)‖ <= bound·‖trial - u‖; else stay, with a smaller t."""
        if self.step_size is not None:
            return new
        longest = bound * inverse_slope(old.u, old.F, trial, F_trial)
        is_taken = (old.t <= longest) & jnp.isfinite(sums(new.F)[0])
        t = jnp.minimum(_MARGIN * positive_or(longest, np.inf), _GROWTH * old.t)
        t = jnp.where(is_taken, t, jnp.clip(t, 0.1 * old.t, 0.7 * old.t))
        return select(is_taken, new, old)._replace(t=t)


def inverse_slope(u: Array, F: Array, other: Array, F_other: Array) -> Array:
    """‖other - u‖ / ‖F(other) - F(u)‖, a local estimate of 1 / L. NaN if F is not finite."""
    move, change, size = map(jnp.sqrt, sums((other - u) ** 2, (F_other - F) ** 2, u**2))
    # A change at the level of rounding says nothing about the slope.
    return jnp.where(change == 0, np.inf, (move + Precision.of(u).rounding * size) / change)
