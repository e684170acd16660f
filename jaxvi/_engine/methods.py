"""The methods of a plan behind one interface, so that one loop can run whichever is due."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.arrays import each_item, join, split
from jaxvi._jax.types import PyTree
from jaxvi.solvers.base import Round, Solver, State
from jaxvi.solvers.system import Iterate, System


class Report(NamedTuple):
    """A method's point after a round.

    Attributes:
        steps: The steps of this round.
        evaluations: The values of f since the method began.
        step_length: Stands in for the stopping test if the solver asks for that, else None.
    """

    point: Iterate
    steps: Array
    evaluations: Array
    step_length: Array | None


@dataclasses.dataclass(frozen=True)
class Method:
    """A solver with its view of a packet, of which it may serve only the first `width` items."""

    solver: Solver
    system: System
    width: int | None
    packet_width: int | None

    def init(self, start: Iterate) -> tuple[State, Array]:
        """The first state, and the items to which the method applies."""
        start = self._narrow(start)
        state = self.solver.init(self.system, start)
        return state, self._widen(
            each_item(self.solver._applies(self.system, state), start.x, bool)
        )

    def advance(self, state: State, round: Round, taken: Array) -> tuple[State, Report]:
        """Take a round of steps, after `taken` earlier ones."""
        solver, system = self.solver, self.system
        round, taken = Round(round.steps, *self._narrow(round[1:])), self._narrow(taken)
        state, steps = solver._advance(system, state, round)
        evaluations = solver._evaluations(system, state, taken + steps)
        report = Report(solver.report(system, state), steps, evaluations, solver.step_length(state))
        return state, self._widen(report)

    def _narrow(self, tree: PyTree) -> PyTree:
        return first_items(tree, self.width) if self.width != self.packet_width else tree

    def _widen(self, tree: PyTree) -> PyTree:
        if self.packet_width is None or self.width == self.packet_width:
            return tree
        full = self.packet_width

        def pad(leaf: Array) -> Array:
            leaf = leaf[..., None] if self.width is None else leaf
            padding = [(0, 0)] * (leaf.ndim - 1) + [(0, full - leaf.shape[-1])]
            return jnp.pad(leaf, padding)

        return jax.tree.map(pad, tree)


def first_items(tree: PyTree, width: int | None) -> PyTree:
    """The first items of arrays that have them on their last axis."""
    return jax.tree.map(lambda leaf: leaf[..., 0] if width is None else leaf[..., :width], tree)


class Methods:
    """Runs one of several methods, picked by a traced index.

    The branches of a `switch` must agree in their types, so the state of whichever method runs is
    kept as one flat vector. A single method keeps its state as it is.
    """

    def __init__(self, methods: list[Method], index: Array) -> None:
        self.methods, self.index = methods, index
        self.shapes: dict[int, PyTree] = {}

    def init(self, start: Iterate) -> tuple[PyTree, Array]:
        if len(self.methods) == 1:
            return self.methods[0].init(start)
        # Each method is traced once, to learn the size of its state, and replayed in the switch.
        replays = []
        for k, method in enumerate(self.methods):
            replay, (self.shapes[k], _) = _traced_once(method.init, start)
            replays.append(replay)
        length = max(_length(shapes) for shapes in self.shapes.values())

        def branch(replay: Callable) -> Callable:
            def run(start: Iterate) -> tuple[Array, Array]:
                state, applies = replay(start)
                return _flatten(state, length, start.x.dtype), applies

            return run

        return jax.lax.switch(self.index, [*map(branch, replays)], start)

    def advance(self, memory: PyTree, round: Round, taken: Array) -> tuple[PyTree, Report]:
        """Take a round of steps, after `taken` earlier ones."""
        if len(self.methods) == 1:
            return self.methods[0].advance(memory, round, taken)

        def branch(k: int) -> Callable:
            def run(memory: Array) -> tuple[Array, Report]:
                state, report = self.methods[k].advance(
                    _unflatten(memory, self.shapes[k]), round, taken
                )
                return _flatten(state, len(memory), memory.dtype), report

            return run

        return jax.lax.switch(self.index, [*map(branch, range(len(self.methods)))], memory)


def _traced_once(function: Callable, argument: PyTree) -> tuple[Callable, PyTree]:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(argument)

    def replay(argument: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(argument))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return replay, shapes


def _length(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes))


def _flatten(state: State, length: int, dtype: Any) -> Array:
    """The counters in a state are small enough for a float to hold exactly."""
    pieces = [jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(state)]
    return join(*pieces, jnp.zeros(length - _length(state), dtype))


def _unflatten(memory: Array, shapes: PyTree) -> State:
    leaves, structure = jax.tree.flatten(shapes)
    pieces = split(memory, *np.cumsum([math.prod(leaf.shape) for leaf in leaves]))
    pairs = zip(pieces, leaves, strict=False)  # The last piece is the padding.
    return structure.unflatten(
        piece.reshape(leaf.shape).astype(leaf.dtype) for piece, leaf in pairs
    )
