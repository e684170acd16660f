"""Newton steps along an interior path, where X is made of bounds and simplices.

The bounds on x and on z get a barrier; the sums of simplices become rows. Each step is Mehrotra's
predictor and corrector on the subproblem (6) centred at the current point, with r near 0.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.arrays import (
    clip,
    each_item,
    finite,
    join,
    larger,
    largest,
    maxima,
    norm,
    positions,
    positive_or,
    select,
    smaller,
    split,
    sums,
)
from jaxvi._jax.loops import packet_loop
from jaxvi._linalg.kkt import KKT, Factorisation
from jaxvi._linalg.operators import Operator
from jaxvi._linalg.precision import Precision
from jaxvi.solvers._second_order.method import NewtonMethod, jacobian_for
from jaxvi.solvers._second_order.polyhedron import (
    Barriers,
    as_box,
    both_sides,
    into_domain,
    is_summed,
    net,
    with_sums,
)
from jaxvi.solvers.base import Allowance, count
from jaxvi.solvers.system import Iterate, System

_MOST_HALVINGS = 30
_LOWEST_R = 1e-3  # As a share of the factorisation's least safe r.
_RETRY_GAIN = 100  # r grows by this factor after a step that is not finite.
_PLAINLY_HELD = 1e4  # A force so many times its gap shows that the entry will end on its bound.


class _Point(NamedTuple):
    """u, with its gaps to the bounds and the forces that these exert: one row for each side."""

    u: Array
    gaps: Array
    forces: Array

    def plus(self, length: Array | float, change: "_Point") -> "_Point":
        return jax.tree.map(lambda value, delta: value + length * delta, self, change)


class InteriorState(NamedTuple):
    """`error` is the method's own estimate of how far the point is from passing the test."""

    point: _Point
    F: Array
    r: Array
    error: Array
    evaluations: Array


class InteriorNewton(NewtonMethod):
    """A primal-dual interior path. It takes about as many steps for every item of a batch.

    Attributes:
        spread: Multiplies the first gaps and forces. Each factor of 100 costs about five steps. But
            where the solution lies far beyond them, the steps jam against the barriers.
    """

    factorisation: Factorisation = eqx.field(static=True)
    spread: Any = np.float32(1)

    def typical_point(self, system: System, x: Array) -> Array:
        """On a bound f may be far steeper than anywhere on the path, and would spoil the units."""
        u = _start(system, x)
        return into_domain(system, _centred(as_box(system), u, 1.0, 1.0).u[: system.n])

    def init(self, system: System, start: Iterate) -> InteriorState:
        u, system = _start(system, start.x), as_box(system)
        # The barriers start as far off as the point may have to move.
        is_x = positions(len(u), u) < system.n
        slack = system.F(u) if system.whole else join(u[: system.n], system.slack(u[: system.n]))
        reach = larger(largest(jnp.where(is_x, 0, slack)), 1)
        if system.is_affine and system.has_upper_bounds:
            reach = larger(reach, Barriers.of(system).typical_width() / 4)
        reach *= self.spread
        point = _centred(system, u, reach if system.is_affine else 1.0, reach)
        F = _F(system, point.u)  # With no multipliers yet, its first part is about f.
        forces = point.forces * larger(largest(jnp.where(is_x, finite(F), 0)) / reach, 1)
        r, error = each_item(self.factorisation.least_r(u), u), each_item(np.inf, u)
        return InteriorState(point._replace(forces=forces), F, r, error, count(2, u))

    def report(self, system: System, state: InteriorState) -> Iterate:
        x, dual = system.split(_on_bounds(as_box(system), state))
        own_rows = split(dual, len(dual) - len(system.d))[1]
        return Iterate(into_domain(system, x), own_rows, state.r, 1 / state.r)

    def _step(
        self, system: System, state: InteriorState, allowance: Allowance | None
    ) -> tuple[InteriorState, Array]:
        given, system = system, as_box(system)
        J = jacobian_for(self.factorisation, system, into_domain(system, state.point.u[: system.n]))
        change, length = self._direction(system, J, state)
        length, F, evaluations = _damp(system, J, state, change, jnp.minimum(1, length))
        point, error, force = state.point.plus(length, change), jnp.zeros_like(F), jnp.ones_like(F)
        if allowance is not None:
            tolerance = Precision.of(F).default_tol  # For the rows of simplices, which have none.
            force, distance = (with_sums(given, v, tolerance) for v in allowance[:2])
            error = clip(
                F / force, *((point.u - b) / distance for b in (system.upper, system.lower))
            )
        # The proximal term holds the step back by r·change. Where that is much of what is left to
        # do, as along nearly dependent rows, r falls further than is safe for every problem.
        error, bias, is_unsound = maxima(
            jnp.abs(error), state.r * jnp.abs(change.u) / force, ~jnp.isfinite(F + point.u)
        )
        r = jnp.where(bias > 0.1 * larger(error, 1), 0.1 * state.r, state.r)
        r = larger(r, _LOWEST_R * self.factorisation.least_r(F))
        new = InteriorState(point, F, r, error, state.evaluations + evaluations)
        pauses = is_unsound | (error <= 1) | ~(error < 0.9 * state.error)
        # A factorisation without pivoting can cancel a pivot to 0. A larger r keeps it from that.
        retry = state._replace(r=smaller(_RETRY_GAIN * state.r, 1))
        return select(is_unsound, retry, new), pauses

    def _direction(self, system: System, J: Operator, state: InteriorState) -> tuple[_Point, Array]:
        """The step, and the length at which it comes close to the boundary."""
        barriers, point, F = Barriers.of(system), state.point, state.F
        nearness = jnp.where(barriers.is_present, 1 / point.gaps, 0)
        stiffness, softness = point.forces * nearness, 1 / positive_or(point.forces, 1)
        slope = jnp.where(barriers.is_fixed, 0, 1 / (1 + both_sides(stiffness)))
        kkt = KKT(system.derivative(J), slope, state.r)
        solve = self.factorisation.solver(kkt, system.structure)
        mu = barriers.mean(point.gaps * point.forces)

        def towards(target: Array, kept: Array) -> _Point:
            """The Newton step after which each gap times its force is `target`.

            It keeps the share `kept` of the residual. Removing that faster than the barrier
            would send the multipliers to infinity where the feasible set has no interior.
            """
            push = target * nearness
            u = solve(net(push) - F + kept * (F - net(point.forces)))
            gaps = jnp.where(barriers.is_present, barriers.inward(u), 0)
            return _Point(u, gaps, push - point.forces - stiffness * gaps)

        def correct(_: int, carry: tuple) -> tuple:
            change = towards(*carry[0])
            # The length at which the first gap or force reaches 0.
            rates = larger(-change.gaps * nearness, -change.forces * softness)
            longest = 1 / maxima(functools.reduce(larger, rates))[0]
            length = jnp.minimum(1, longest)
            ahead = point.plus(length, change)
            centring = barriers.mean(ahead.gaps * ahead.forces) / positive_or(mu, 1)
            centring = jnp.clip(centring, 0, 1) ** 3
            second_order = jnp.minimum(1, 3 * length) * change.gaps * change.forces
            return (centring * mu - second_order, centring), change, longest

        # The predictor, then the corrector: a loop, so that the solve is compiled once.
        start = (jnp.zeros_like(point.gaps), jnp.zeros_like(mu)), point, mu
        _, change, longest = jax.lax.fori_loop(0, 2, correct, start)
        # The margin fades with the barrier, or it would limit the last steps to a linear rate.
        least_margin = 3 * Precision.of(mu).half_digits
        return change, longest * (1 - jnp.clip(0.01 * mu, least_margin, 0.01))


def _F(system: System, u: Array) -> Array:
    """F, with f taken at the nearest point of X."""
    if system.is_affine:
        return system.F(u)
    x, dual = system.split(u)
    return join(system.f(into_domain(system, x)) - system.C.T @ dual, system.slack(x))


def _start(system: System, x: Array) -> Array:
    """u for `as_box(system)`. Simplices start inside their faces but on their sums, and so in X.

    Multipliers are not taken over: a failed solver's may have run off along repeated rows.
    """
    if system.simplices is not None:
        rows, totals = system.simplices
        centres = rows.T @ (totals / larger(rows @ rows.ones(1), 1))
        centres = centres if system.units is None else centres / system.units.columns
        x = jnp.where(is_summed(system), 0.2 * x + 0.8 * centres, x)
    return with_sums(system, join(x, jnp.zeros_like(system.d)), 0)


def _centred(system: System, u: Array, reach: Array | float, force: Array | float) -> _Point:
    """u moved off its bounds, by `reach` where there is room, with forces of like size."""
    barriers = Barriers.of(system)
    margin = jnp.minimum(reach + 1e-3 * jnp.abs(u), 0.25 * barriers.widths)
    inside = jnp.clip(u, system.lower + margin, system.upper - margin)
    if system.simplices is not None:
        stays = join(is_summed(system), jnp.zeros(system.d.shape, bool))
        inside = jnp.where(stays, u, inside)
    gaps = larger(jnp.abs(inside[None] - barriers.values), Precision.of(u).eps)
    gaps = jnp.where(barriers.is_present, gaps, 1)
    # A distant bound gets a weaker force, so that it does not dominate the mean of gap times force.
    forces = jnp.where(barriers.is_present, force * jnp.minimum(1, 100 * reach / gaps), 0)
    return _Point(inside, gaps, forces)


def _on_bounds(system: System, state: InteriorState) -> Array:
    """u with the entries that a bound plainly holds put on it, or just beyond."""
    point = state.point
    shift = net(jnp.where(point.forces > _PLAINLY_HELD * point.gaps, 2 * point.gaps, 0))
    if system.is_affine:
        return point.u - shift

    def where_still_held() -> Array:
        # A steep f, such as a logarithm, turns round between the entry and its bound.
        is_x = positions(len(shift), shift) < system.n
        change = _F(system, point.u - jnp.where(is_x, shift, 0)) - state.F
        return point.u - jnp.where(~is_x | (change / net(point.forces) > -0.5), shift, 0)

    return jax.lax.cond(jnp.any(shift != 0), where_still_held, lambda: point.u)


def _damp(
    system: System, J: Operator, state: InteriorState, change: _Point, length: Array
) -> tuple[Array, Array, Array | int]:
    """Halve the step until F keeps to its linear model.

    Returns the length, F there, and the values of f that it took.
    """
    u = state.point.u
    if system.is_affine:
        return length, system.F(u + length * change.u), 1
    predicted = system.derivative(J) @ change.u
    residual, force_change = sums((state.F - net(state.point.forces)) ** 2, net(change.forces) ** 2)
    scale = jnp.sqrt(residual) + jnp.sqrt(force_change)
    noise = Precision.of(u).half_digits * (jnp.abs(state.F) + jnp.abs(u))

    def attempt(carry: tuple) -> tuple:
        attempts, length, _, fits = carry
        length = jnp.where(fits, length, length / (2 << attempts // 6).astype(length.dtype))
        F = _F(system, u + length * change.u)
        miss = norm(jnp.maximum(jnp.abs(F - state.F - length * predicted) - noise, 0))
        attempts += ~fits
        # An item that is already lost must not keep its packet halving.
        is_lost = ~jnp.isfinite(scale + length) | (attempts >= _MOST_HALVINGS)
        return attempts, length, F, (miss <= 0.5 * length * scale) | is_lost

    start = count(0, u), 2 * length, state.F, each_item(False, u, bool)
    attempts, length, F, _ = packet_loop(lambda c: ~jnp.all(c[3]), attempt, start, length.shape)
    return length, F, attempts
