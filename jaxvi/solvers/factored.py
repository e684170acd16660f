"""The classical ADM (4)-(5) for affine f, with X split off from the linear subproblem.

This is the Douglas-Rachford splitting of (3) in the metric R = diag(r, 1/β). From a point w it
takes u = P_U(w), solves (F' + R) ũ = R (2u - w) - F(0), and moves w by a multiple of ũ - u.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.arrays import clip, each_item, join, matvec, positions, positive_or, shared
from jaxvi._jax.types import VectorMap
from jaxvi._linalg import dense
from jaxvi._linalg.operators import take
from jaxvi._linalg.precision import Precision
from jaxvi._linalg.resolvent import Resolvent
from jaxvi.solvers._scaling import equilibrate, without_costs
from jaxvi.solvers.base import Round, Solver
from jaxvi.solvers.system import Iterate, System, Units

_RELAXATION = 1.7
_EASY_R = 0.6  # The best r for a well-conditioned M whose largest row has norm 1.


class FactoredState(NamedTuple):
    """The units and the resolvent are None where the system brings them, for all items to share."""

    units: Units | None
    resolvent: Resolvent | None
    w: Array


class FactoredADM(Solver):
    """One factorisation, then one matrix product a step. It needs an affine f.

    In a batch that shares M, A and G, the factorisation is made once and a step is one product of
    matrices. `solve` finishes the items that converge slowly by exact solves on their active sets.
    The factor is dense, so there may be at most 8192 variables and rows.

    Example:
        >>> problem = jaxvi.Problem(jaxvi.Affine(jnp.eye(2), [-1.0, 1.0]), sets.NonNegative())
        >>> [round(v, 3) for v in jaxvi.solve(problem, solver=jaxvi.FactoredADM()).x.tolist()]
        [1.0, 0.0]
    """

    stride: ClassVar[int] = 20

    _takes_packets = True

    def init(self, system: System, start: Iterate) -> FactoredState:
        self._check(system)
        state = FactoredState(None, None, start.x)
        if system.structure.resolvent is None:
            units = without_costs(system.balanced or equilibrate(system, system.jacobian(start.x)))
            state = FactoredState(units, make_resolvent(system.scaled(units)), start.x)
        units, resolvent = _factor(system, state)
        u = join(*units.enter(start.x, start.dual))
        # At a solution w = u - R⁻¹F(u). Entries without a bound have nothing to hold F back.
        held_back = system.scaled(units).F(u) / resolvent.metric
        return state._replace(w=u - jnp.where(_is_eliminated(resolvent), 0, held_back))

    def step(self, system: System, state: FactoredState) -> FactoredState:
        return self._steps(system, state, 1)

    def report(self, system: System, state: FactoredState) -> Iterate:
        units, resolvent = _factor(system, state)
        x, dual = units.leave(*system.split(system.scaled(units).project_pair(state.w)))
        r, beta = each_item(resolvent.metric[0], x), each_item(1 / resolvent.metric[-1], x)
        return Iterate(x, system.project_dual(dual), r, beta)

    def _check(self, system: System) -> None:
        if not system.is_affine:
            raise TypeError(
                "FactoredADM needs f to be affine, such as a jaxvi.Affine(M, q), and constraints "
                "to be linear. Use NewtonADM() instead."
            )
        dense.require_fit(system.size, "FactoredADM", "AcceleratedADM() or the default solver")

    def _advance(
        self, system: System, state: FactoredState, round: Round
    ) -> tuple[FactoredState, Array]:
        steps = jnp.broadcast_to(round.steps, round.is_running.shape)
        return self._steps(system, state, round.steps), steps

    def _steps(self, system: System, state: FactoredState, steps: Array | int) -> FactoredState:
        units, resolvent = _factor(system, state)
        system, metric, w = system.scaled(units), resolvent.metric, state.w
        relaxation = jnp.where(_is_eliminated(resolvent), 1, _RELAXATION).astype(w.dtype)
        offset = -matvec(resolvent.matrix, system.F(jnp.zeros_like(w)))
        whole = _Splitting(resolvent.matrix, metric, offset, relaxation)
        if (kept := resolvent.kept) is None:
            return state._replace(w=whole.iterate(system.project_pair, w, steps))

        # The eliminated entries hardly act on the others, so all steps but the last leave them out.
        assert resolvent.core is not None and resolvent.is_complete is not None
        lower, upper = take(system.lower, kept), take(system.upper, kept)
        offset += matvec(resolvent.matrix, (metric * w).at[kept].set(0))
        part = _Splitting(resolvent.core, *(take(v, kept) for v in (metric, offset, relaxation)))
        last = jnp.where(resolvent.is_complete, jnp.minimum(steps, 1), steps)
        moved = part.iterate(lambda v: clip(v, lower, upper), take(w, kept), steps - last)
        return state._replace(w=whole.iterate(system.project_pair, w.at[kept].set(moved), last))


class _Splitting(NamedTuple):
    """The step, on all entries of u or on some: ũ = matrix·metric·(2u - w) + offset."""

    matrix: Array
    metric: Array
    offset: Array
    relaxation: Array

    def iterate(self, project: VectorMap, w: Array, steps: Array | int) -> Array:
        # With u = (w + reflected) / 2, the step is linear in w and in its reflection 2u - w.
        half, index = self.relaxation / 2, positions(len(w), w)
        diagonal = jnp.where(index[:, None] == index[None], half[:, None], 0)
        matrix = self.relaxation[:, None] * self.matrix * self.metric[None] - diagonal
        inertia, offset = 1 - half, self.relaxation * self.offset

        def step(_: int, w: Array) -> Array:
            return inertia * w + matvec(matrix, 2 * project(w) - w) + offset

        return jax.lax.fori_loop(0, steps, step, w)


def make_resolvent(system: System, is_bounded: Any = None, kept: int | None = None) -> Resolvent:
    """The factor of a system in balanced units. It reads neither q nor d, so a batch can share it.

    Args:
        is_bounded: Which variables have a bound in any item; all, if this is left out.
        kept: How many entries to keep, if the others are to be eliminated.
    """
    M = system.jacobian(system.C.ones(1))
    r = _typical_slope(M.dense())
    is_bounded = np.ones(system.n, bool) if is_bounded is None else is_bounded
    has_bound = jnp.concatenate([is_bounded, np.arange(len(system.d)) >= system.equalities])
    weights = jnp.where(positions(system.size, system.d) < system.n, r, 1 / r)
    tiny = Precision.of(r).weak_regularisation
    resolvent = Resolvent.of(M, system.C, jnp.where(shared(has_bound, system.d), weights, tiny))
    return resolvent if kept is None else resolvent.keeping(has_bound, kept)


def _factor(system: System, state: FactoredState) -> tuple[Units, Resolvent]:
    if state.units is not None and state.resolvent is not None:
        return state.units, state.resolvent
    assert system.balanced is not None and system.structure.resolvent is not None
    return without_costs(system.balanced), system.structure.resolvent


def _is_eliminated(resolvent: Resolvent) -> Array:
    return resolvent.metric < 2 * Precision.of(resolvent.metric).weak_regularisation


def _typical_slope(M: Array) -> Array:
    """Twice the geometric mean of M's singular values, since bounds cut off the smallest ones.

    For a tiny M a constant does as well, and costs nothing.
    """
    if len(M) <= dense.TINY:
        return jnp.full((), _EASY_R, M.dtype)
    return 2 * positive_or(jnp.exp(dense.log_determinant(M, shift=0.01) / len(M)), 1)
