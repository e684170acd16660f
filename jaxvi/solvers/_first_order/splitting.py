"""The classical ADM (4)-(5) for affine f, with X split off from the linear subproblem.

This is the Douglas-Rachford splitting of (3) in the metric R = diag(r, 1/β). From a point w it
takes u = P_U(w), solves (F' + R) ũ = R (2u - w) - F(0), and moves w by a multiple of ũ - u.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.arrays import (
    clip,
    diagonal_matrix,
    each_item,
    join,
    larger,
    matvec,
    positions,
    positive_or,
    shared,
    total,
    unrolled_matvec,
)
from jaxvi._jax.types import VectorMap
from jaxvi._linalg import dense
from jaxvi._linalg.operators import Operator, take
from jaxvi._linalg.precision import Precision
from jaxvi._linalg.resolvent import FullResolvent, PartialResolvent, Resolvent
from jaxvi.solvers._balanced import BalancedMethod
from jaxvi.solvers.base import Round
from jaxvi.solvers.system import Iterate, System

_RELAXATION = 1.7
_EXACT_STEPS = 20  # So many steps at the end of a round are taken at full precision.
_LEAST_SLOPE = 0.01  # Keeps a singular M from drawing r down to 0.
_EASY_R = 0.6  # The best r for a well-conditioned M whose largest row has norm 1.


class SplittingState(NamedTuple):
    """The resolvent is None where the system brings one, for all items to share."""

    resolvent: Resolvent | None
    w: Array


class Splitting(BalancedMethod):
    """The steps of `FactoredADM`.

    Attributes:
        begins_in_float32: On a box, a long round takes its first steps so, at twice the speed.
    """

    begins_in_float32: bool = eqx.field(static=True, default=False)

    stride: ClassVar[int] = 20
    weighs_costs: ClassVar[bool] = False

    def init(self, system: System, start: Iterate) -> SplittingState:
        own = None if system.structure.resolvent else make_resolvent(system)
        u = join(start.x, start.dual)
        resolvent = _resolvent(system, SplittingState(own, u))
        # At a solution w = u - R⁻¹F(u). Entries without a bound have nothing to hold F back.
        held_back = jnp.where(_is_eliminated(resolvent), 0, system.F(u) / resolvent.metric)
        return SplittingState(own, u - held_back)

    def step(self, system: System, state: SplittingState) -> SplittingState:
        return self._steps(system, state, 1)

    def report(self, system: System, state: SplittingState) -> Iterate:
        metric = _resolvent(system, state).metric
        r, beta = each_item(metric[0], state.w), each_item(1 / metric[-1], state.w)
        return Iterate(*system.split(system.project_pair(state.w)), r, beta)

    def _advance(
        self, system: System, state: SplittingState, round: Round
    ) -> tuple[SplittingState, Array]:
        steps = jnp.broadcast_to(round.steps, round.is_running.shape)
        return self._steps(system, state, round.steps), steps

    def _steps(self, system: System, state: SplittingState, steps: Array | int) -> SplittingState:
        resolvent, w = _resolvent(system, state), state.w
        relaxation = jnp.where(_is_eliminated(resolvent), 1, _RELAXATION).astype(w.dtype)
        if isinstance(resolvent, PartialResolvent):
            return state._replace(w=self._steps_on_kept(system, resolvent, relaxation, w, steps))
        offset = -matvec(resolvent.matrix, jnp.broadcast_to(system.offset, w.shape))
        step = _Step.of(resolvent.matrix, resolvent.metric, offset, relaxation)
        if system.is_box:
            return state._replace(w=self._iterate(step, system.bounds(), w, steps))
        return state._replace(w=step.iterate(system.project_pair, w, steps))

    def _steps_on_kept(
        self, system: System, resolvent: PartialResolvent, relaxation: Array, w: Array, steps: Any
    ) -> Array:
        """The eliminated entries hardly act on the others, so the steps leave them out."""
        kept, metric = resolvent.kept, resolvent.metric
        bounds = take(system.lower, kept), take(system.upper, kept)
        # If some entries with a bound are not kept, every step has to be one on all entries.
        runs = jnp.where(resolvent.is_complete, jnp.minimum(steps, 1), steps)

        def run(_: int, w: Array) -> Array:
            reflected = metric * (2 * system.project_pair(w) - w)
            offset = matvec(resolvent.matrix, reflected.at[kept].set(0) - system.offset)
            step = _Step.of(resolvent.core, *(take(v, kept) for v in (metric, offset, relaxation)))
            part = self._iterate(step, bounds, take(w, kept), steps - runs)
            # One last step on all entries brings the eliminated ones up to date.
            w, reflected = w.at[kept].set(part), 2 * clip(part, *bounds) - part
            trial = offset + matvec(resolvent.columns, take(metric, kept) * reflected)
            return w + relaxation * (trial - system.project_pair(w))

        return jax.lax.fori_loop(0, runs, run, w)

    def _iterate(self, step: "_Step", bounds: tuple[Array, Array], w: Array, steps: Any) -> Array:
        """Take the steps in a box."""
        if self.begins_in_float32 and w.dtype != np.float32:
            count = larger(steps - _EXACT_STEPS, 0)
            single = jax.tree.map(lambda v: v.astype(np.float32), (step, bounds, w))
            w = jnp.where(count > 0, self._iterate(*single, count).astype(w.dtype), w)  # type: ignore[call-arg]
            steps -= count
        return step.iterate(lambda v: clip(v, *bounds), w, steps)


class _Step(NamedTuple):
    """The step as w⁺ = inertia·w + matrix·(2u - w) + offset, on all entries of u or on some."""

    inertia: Array
    matrix: Array
    offset: Array

    @staticmethod
    def of(inverse: Array, metric: Array, offset: Array, relaxation: Array) -> "_Step":
        """For ũ = inverse·metric·(2u - w) + offset."""
        # With u = (w + (2u - w)) / 2, the step is linear in w and in its reflection 2u - w.
        matrix = relaxation[:, None] * inverse * metric[None] - diagonal_matrix(relaxation / 2)
        return _Step(1 - relaxation / 2, matrix, relaxation * offset)

    def iterate(self, project: VectorMap, w: Array, steps: Array | int) -> Array:
        def step(_: int, w: Array) -> Array:
            return self.inertia * w + unrolled_matvec(self.matrix, 2 * project(w) - w) + self.offset

        return jax.lax.fori_loop(0, steps, step, w)


def make_resolvent(system: System, is_bounded: Any = None, kept: int | None = None) -> Resolvent:
    """The factor of a system in balanced units. It reads neither q nor d, so a batch can share it.

    Args:
        is_bounded: Which variables have a bound in any item; all, if this is left out.
        kept: How many entries to keep, if the others are to be eliminated.
    """
    M = system.jacobian(system.C.ones(1))
    # The entries that are kept also feel the stiffness of those that are eliminated.
    r = _typical_slope(M, system.structure.is_sparse) * (1 if kept is None else 2)
    is_bounded = np.ones(system.n, bool) if is_bounded is None else is_bounded
    has_bound = jnp.concatenate([is_bounded, np.arange(len(system.d)) >= system.equalities])
    weights = jnp.where(positions(system.size, system.d) < system.n, r, 1 / r)
    tiny = Precision.of(r).weak_regularisation
    metric = jnp.where(shared(has_bound, system.d), weights, tiny)
    if kept is None:
        return FullResolvent.of(system.derivative(M), metric)
    return PartialResolvent.of(system.derivative(M), metric, has_bound, kept)


def _resolvent(system: System, state: SplittingState) -> Resolvent:
    resolvent = state.resolvent or system.structure.resolvent
    assert resolvent is not None
    return resolvent


def _is_eliminated(resolvent: Resolvent) -> Array:
    return resolvent.metric < 2 * Precision.of(resolvent.metric).weak_regularisation


def _typical_slope(M: Operator, is_sparse: bool) -> Array:
    """Twice the geometric mean of M's singular values, since bounds cut off the smallest ones.

    For a tiny M a constant does as well, and for a sparse one the norms of its rows.
    """
    if M.shape[0] <= dense.TINY:
        return jnp.full((), _EASY_R, M.dtype)
    if is_sparse:
        logarithm = total(jnp.log(M.row_norms() + _LEAST_SLOPE))
    else:
        logarithm = dense.log_determinant(M.dense(), shift=_LEAST_SLOPE)
    return 2 * positive_or(jnp.exp(logarithm / M.shape[0]), 1)
