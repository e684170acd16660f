"""The dual active-set method of Goldfarb and Idnani, for few variables and many inequalities.

It starts at the unconstrained minimum and adds the most violated constraint, dropping those whose
multipliers fall to 0 on the way. A step updates two n × n matrices, and factorises nothing.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvi._jax.arrays import (
    any_entry,
    each_item,
    inner,
    join,
    largest,
    matvec,
    maxima,
    positions,
    shared,
    split,
    sums,
    total,
)
from jaxvi._linalg.dense import invert
from jaxvi._linalg.precision import Precision
from jaxvi.solvers._balanced import BalancedMethod
from jaxvi.solvers._second_order.method import step_until_pause
from jaxvi.solvers.base import Round, count
from jaxvi.solvers.system import Iterate, System

_WARM_PRIORITY = 1e3  # The violations of constraints that were active at the start count so much.


class _Halfspaces(NamedTuple):
    """All constraints as normal·x >= limit: the rows, the equalities reversed, and the bounds."""

    normals: Array
    limits: Array

    @staticmethod
    def of(system: System) -> "_Halfspaces":
        C, d, n, m = system.C.dense(), system.d, system.n, system.equalities
        identity = shared(jnp.eye(n, dtype=d.dtype), d)
        limits = jnp.where(system.upper[n:] > 0, d, -np.inf)  # An infinite limit fixes its z at 0.
        return _Halfspaces(
            join(C, -split(C, m)[0], identity, -identity),
            join(limits, -split(d, m)[0], system.lower[:n], -system.upper[:n]),
        )


class ActiveSetState(NamedTuple):
    """The active constraints sit in n slots.

    Attributes:
        free: M⁻¹ on the null space of the active normals. It maps a force to the move of x.
        response: Maps a force to the changes of the active multipliers.
        active: The constraint in each slot, or -1.
        entering: The constraint that is being added, or -1. Its multiplier is `pending`.
        priority: A weight for each constraint's violation.
        slack: The violation that is taken for rounding.
    """

    x: Array
    free: Array
    response: Array
    multipliers: Array
    active: Array
    entering: Array
    pending: Array
    priority: Array
    slack: Array


class DualActiveSet(BalancedMethod):
    """It needs a symmetric positive definite M, a box, and rows without penalties."""

    stride: ClassVar[int] = 1000

    weighs_costs: ClassVar[bool] = False

    def init(self, system: System, start: Iterate) -> ActiveSetState:
        zeros = jnp.zeros_like(start.x)
        inverse = invert(system.jacobian(zeros).dense())
        x = -matvec(inverse, system.f(zeros))
        free = jnp.broadcast_to(inverse, (system.n, *x.shape))
        was_active = join(start.dual > 0, split(start.dual, system.equalities)[0] < 0)
        was_active = join(was_active, jnp.zeros((2 * system.n, *x.shape[1:]), bool))
        return ActiveSetState(
            x=x,
            free=free,
            response=jnp.zeros_like(free),
            multipliers=zeros,
            active=jnp.full(x.shape, -1, np.int32),
            entering=count(-1, x),
            pending=each_item(0, x),
            priority=jnp.where(was_active, _WARM_PRIORITY, 1).astype(x.dtype),
            slack=Precision.of(x).regularisation * largest(x),
        )

    def step(self, system: System, state: ActiveSetState) -> ActiveSetState:
        return _step(_Halfspaces.of(system), system.jacobian(state.x).dense(), state)[0]

    def report(self, system: System, state: ActiveSetState) -> Iterate:
        rows, m = len(system.d), system.equalities
        is_in_slot = positions(rows + m, state.x)[:, None] == state.active[None]
        dual, opposite = split(total(jnp.where(is_in_slot, state.multipliers[None], 0), 1), rows)
        dual = dual - join(opposite, jnp.zeros_like(split(dual, m)[1]))
        unknown = each_item(np.nan, state.x)
        return Iterate(state.x, dual, unknown, unknown)

    def _applies(self, system: System, state: ActiveSetState) -> Array:
        inverse, precision = state.free, Precision.of(state.x)
        is_diagonal = positions(system.n, state.x)[:, None] == positions(system.n, state.x)[None]
        is_unfit = ~(jnp.abs(inverse - inverse.swapaxes(0, 1)) < precision.half_digits)
        is_unfit |= is_diagonal & ~((inverse > 0) & (inverse < 1 / precision.half_digits))
        return ~any_entry(is_unfit.reshape(system.n**2, *inverse.shape[2:]))

    def _advance(
        self, system: System, state: ActiveSetState, round: Round
    ) -> tuple[ActiveSetState, Array]:
        halfspaces, M = _Halfspaces.of(system), system.jacobian(state.x).dense()
        return step_until_pause(lambda state: _step(halfspaces, M, state), state, round)


def _step(halfspaces: _Halfspaces, M: Array, state: ActiveSetState) -> tuple[ActiveSetState, Array]:
    """Add or drop one constraint. Also returns whether nothing is left to do."""
    precision, slots = Precision.of(state.x), positions(len(state.x), state.x)
    # The barriers keep XLA from computing a product again in each kernel that uses it.
    limits = halfspaces.limits
    violations = limits - matvec(halfspaces.normals, state.x)
    violations -= state.slack + precision.regularisation * jnp.abs(limits)
    worst = _last_at_maximum(lax.optimization_barrier(violations * state.priority))
    entering = lax.optimization_barrier(jnp.where(state.entering < 0, worst, state.entering))
    normal, limit = (_row(table, jnp.maximum(entering, 0)) for table in halfspaces)
    move, shift = matvec(state.free, normal), matvec(state.response, normal)
    reached, curvature = sums(normal * state.x, normal * move)

    # Go until the constraint holds, or until a multiplier reaches 0 and its constraint leaves.
    is_independent = curvature > 100 * precision.rounding
    to_constraint = jnp.where(is_independent, (limit - reached) / curvature, np.inf)
    is_falling = (state.active >= 0) & (shift > precision.rounding)
    rates = jnp.where(is_falling, shift / jnp.maximum(state.multipliers, precision.tiny**0.5), 0)
    fastest, vacancy = maxima(rates, jnp.where(state.active < 0, slots + 1, 0))
    adds = to_constraint * fastest <= 1
    length = jnp.where(adds, to_constraint, 1 / fastest)
    # With neither in reach the problem is infeasible, which the next method will prove.
    is_live = (entering >= 0) & (length < np.inf)
    length = jnp.where(is_live, length, 0)
    is_slot = is_live & (slots == jnp.where(adds, vacancy - 1, _last_at_maximum(rates)))
    pending = state.pending + length

    # Either change is one of rank 1 in both matrices.
    leaving = total(jnp.where(is_slot[:, None], state.response, 0))
    force = matvec(M, leaving)
    change = jnp.where(adds, move, leaving)
    scaled = jnp.where(is_live, change / jnp.where(adds, curvature, inner(leaving, force)), 0)
    response = (
        state.response
        - jnp.where(adds, shift, matvec(state.response, force))[:, None] * scaled[None]
    )
    goes_on = is_live & ~adds
    new = state._replace(
        x=state.x + length * move,
        free=state.free + jnp.where(adds, -change, change)[:, None] * scaled[None],
        response=jnp.where(is_slot[:, None], jnp.where(adds, scaled, 0)[None], response),
        multipliers=jnp.where(
            is_slot, jnp.where(adds, pending, 0), state.multipliers - length * shift
        ),
        active=jnp.where(is_slot, jnp.where(adds, entering, -1), state.active),
        entering=jnp.where(goes_on, entering, -1),
        pending=jnp.where(goes_on, pending, 0),
    )
    return new, ~is_live


def _last_at_maximum(v: Array) -> Array:
    """The position of the largest entry, or -1 if none is positive. `argmax` is far slower."""
    is_top = (v > 0) & (v == maxima(v)[0])
    return maxima(jnp.where(is_top, positions(len(v), v) + 1, 0))[0] - 1


def _row(table: Array, index: Array) -> Array:
    """Each item's own row of a table."""
    if index.ndim == 0 or table.shape[-1] == 1:
        rows = table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return rows if index.ndim == 0 else jnp.moveaxis(rows[..., 0], 0, -1)
    index = index.reshape((1,) * (table.ndim - 1) + index.shape)
    return jnp.take_along_axis(table, index, 0, mode="promise_in_bounds")[0]
