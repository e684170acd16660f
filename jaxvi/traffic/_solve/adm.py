"""The equilibrium on the known paths, for a `travel_time` function: the ADM, compiled.

It converges for any monotone costs. The loop is written here, not left to `solve`, because the
measure of a traffic equilibrium is a sum over travellers, their excess cost, where that of `solve`
is a maximum over variables.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi import AcceleratedADM, Problem, solvers
from jaxvi.traffic._paths.choices import Choices
from jaxvi.traffic._paths.padded import pad
from jaxvi.traffic._solve.costs import ArcTimes
from jaxvi.traffic._solve.limits import Queues
from jaxvi.traffic._solve.restricted import Options, Restricted, Room
from jaxvi.traffic._solve.task import Task

_LEAST_ROOM = Room(options=1024, strips=1024)
_STEPS_BETWEEN_TESTS = 8


class _Run(NamedTuple):
    state: Any
    excess: Array
    steps: Array


class PaddedADM:
    """Solves the tasks of round after round, padded alike so that they share compiled code."""

    def __init__(self, times: ArcTimes) -> None:
        self._times, self._room = jax.device_put(times), _LEAST_ROOM

    def __call__(
        self, choices: Choices, charge: np.ndarray, tasks: list[Task], will_grow: bool
    ) -> list[tuple[np.ndarray, int]]:
        """Return for each task the flows of the options, and the steps that it took."""
        self._room = self._room.fitting(choices, spare=2.0 if will_grow else 1.2)
        arcs, size = self._times.size, self._room.options
        options, charge = jax.device_put((Options.of(choices, self._room, arcs), pad(charge, size)))
        running = []  # JAX solves one task while Python prepares the next
        for task in tasks:
            # Idle queues in place of none, so that adding limits needs no compiling.
            queues = task.queues or np.zeros((len(Queues._fields), arcs))
            restricted = Restricted(
                options,
                self._times,
                Queues(*(pad(values, arcs) for values in queues)),
                total=pad(task.total, options.choice_count),
                start=pad(task.start, size),
                flow=pad(task.flow, arcs),
                charge=charge,
            )
            diagonal = pad(task.curvature, size, task.curvature.mean())
            running.append(_equilibrate(restricted, diagonal, task.excess, task.max_steps))
        return [(np.asarray(x)[: len(choices)], int(steps)) for x, steps in running]


@jax.jit
def _equilibrate(
    restricted: Restricted, diagonal: Array, excess: Array, max_steps: Array
) -> tuple[Array, Array]:
    problem = Problem(restricted, domain=restricted.domain)
    system, start = solvers.prepare(problem, restricted.start)
    solver = AcceleratedADM(diagonal=diagonal)

    def step(_: int, state: Any) -> Any:
        return solver.step(system, state)

    def advance(run: _Run) -> _Run:
        state = jax.lax.fori_loop(0, _STEPS_BETWEEN_TESTS, step, run.state)
        x = solver.report(system, state).x
        return _Run(state, x @ restricted.regret(x), run.steps + _STEPS_BETWEEN_TESTS)

    def unfinished(run: _Run) -> Array:
        return ~(run.excess <= excess) & (run.steps < max_steps)

    first = _Run(solver.init(system, start), jnp.asarray(jnp.inf), jnp.asarray(0))
    last = jax.lax.while_loop(unfinished, advance, first)
    return solver.report(system, last.state).x, last.steps
