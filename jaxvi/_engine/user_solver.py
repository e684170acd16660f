"""A solver that is written for one item, made to serve a packet."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.module import static
from jaxvi._jax.packets import Mapped, Packet
from jaxvi.solvers.base import Solver, State
from jaxvi.solvers.system import Iterate, System


class UserSolver(Solver):
    """It holds each item's solver and system itself. Its state has the items on the first axis."""

    pair: Any

    def __init__(self, packet: Packet) -> None:
        """Take a packet of the pair (solver, system)."""
        self.pair = packet.tree if packet.width is None else Mapped.of(packet)

    def init(self, system: System, start: Iterate) -> State:
        return self._each(lambda solver, system, start: solver.init(system, start), start, -1, 0)

    def step(self, system: System, state: State) -> State:
        return self._each(lambda solver, system, state: solver.step(system, state), state, 0, 0)

    def report(self, system: System, state: State) -> Iterate:
        def report(solver: Solver, system: System, state: State) -> Iterate:
            return Iterate(*(jnp.asarray(v, system.d.dtype) for v in solver.report(system, state)))

        return self._each(report, state, 0, -1)

    def step_length(self, state: State) -> Array | None:
        return self._each(lambda solver, _, state: solver.step_length(state), state, 0, 0)

    def _evaluations(self, system: System, state: State, steps: Array) -> Array:
        if np.shape(counted := getattr(state, "evaluations", ())) == steps.shape:
            return jnp.asarray(counted, np.int32)
        in_init, in_step = self._each(_count_calls, state, 0, 0)
        return in_init + in_step * steps

    def _each(self, function: Callable, value: Any, in_axis: int, out_axis: int) -> Any:
        if not isinstance(self.pair, Mapped):
            return function(*self.pair, value)
        return self.pair.map(
            lambda pair, value: function(*pair, value), value, in_axes=in_axis, out_axes=out_axis
        )


class _Counter:
    calls = 0


class _CountingSystem(System):
    counter: Any = static(default=None)

    def f(self, x: Array) -> Array:
        self.counter.calls += 1
        return System.f(self, x)


def _count_calls(solver: Solver, system: System, state: State) -> tuple[Array, Array]:
    """How many calls of f a trace of `init` makes, and a trace of `step`."""

    def calls_in(method: Callable, argument: Any) -> Array:
        counting = _CountingSystem(**vars(system), counter=_Counter())
        jax.eval_shape(lambda argument: method(counting, argument), argument)
        return jnp.asarray(counting.counter.calls, np.int32)

    x, dual = system.split(system.lower)
    return calls_in(solver.init, Iterate(x, dual, x[0], x[0])), calls_in(solver.step, state)
