"""Newton steps along an interior path, where X is made of bounds and simplices.

The bounds on x and on z get a barrier; the sums of simplices become rows. Each step is Mehrotra's
predictor and corrector on the subproblem (6) centred at the current point, with r near 0.
"""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import (
    epsilon,
    finite,
    join,
    largest,
    norm,
    positive_or,
    select,
    split,
)
from jaxvi._jax.lanes import any_item
from jaxvi._linalg.kkt import KKT, Method, Slope, jacobian
from jaxvi._linalg.operators import Operator
from jaxvi.solvers._scaling import equilibrate
from jaxvi.solvers._second_order.polyhedron import (
    Bounds,
    both_sides,
    into_domain,
    is_summed,
    lifted,
    net,
)
from jaxvi.solvers.base import Solver
from jaxvi.solvers.system import Iterate, System, Units

_HALVINGS = 30


class _Move(NamedTuple):
    """u, with its gaps to the bounds and the forces that these exert: one row for each side."""

    u: Array
    gaps: Array
    forces: Array

    def plus(self, length: Array | float, change: "_Move") -> "_Move":
        return jax.tree.map(lambda value, delta: value + length * delta, self, change)


class InteriorState(NamedTuple):
    units: Units
    point: _Move
    f: Array


class InteriorNewton(Solver):
    """A primal-dual interior path. It takes about as many steps for every item of a batch."""

    linear: Method = eqx.field(static=True)

    patience: ClassVar[int] = 40

    def init(self, system: System, start: Iterate) -> InteriorState:
        system = lifted(system)
        # Multipliers are not taken over: a failed solver's may have run off along repeated rows.
        dual = jnp.zeros_like(system.d)
        typical = start.x
        if not system.is_box:
            # Simplices start on their sums, so that the path stays in X.
            mu = jnp.maximum(largest(start.x), 1) ** 2
            inside = system.apply(lambda x: system.domain.smooth_project(x, mu), start.x)
            start = start._replace(x=jnp.where(is_summed(system), inside, start.x))
        if not system.is_affine:
            # On a bound f may be far steeper than anywhere on the path, and would spoil the units.
            typical = _centred(system, Bounds.of(system), join(start.x, dual), 1.0, 1.0).u
            typical = into_domain(system, typical[: system.n])
        J = jacobian(system, typical, self.linear != "krylov")
        units = equilibrate(system, J, typical, system.f(typical))
        system = system.scaled(units)
        u = join(*units.enter(start.x, dual))
        bounds = Bounds.of(system)
        x = u[: system.n]
        reach = jnp.maximum(largest(system.slack(x)), 1)
        if system.is_affine:
            reach = jnp.maximum(reach, bounds.typical_width() / 4)
        point = _centred(system, bounds, u, reach if system.is_affine else 1.0, reach)
        f = system.f(into_domain(system, point.u[: system.n]))
        point = point._replace(forces=point.forces * jnp.maximum(largest(finite(f)) / reach, 1))
        return InteriorState(units, point, f)

    def step(self, system: System, state: InteriorState) -> InteriorState:
        system = lifted(system).scaled(state.units)
        bounds, point = Bounds.of(system), state.point
        x, dual = system.split(point.u)
        J = jacobian(system, into_domain(system, x), self.linear != "krylov")
        F = join(state.f - system.C.T @ dual, system.slack(x))
        change, length = self._direction(system, J, bounds, point, F)
        length, f = _damp(system, J, state, change, F, jnp.minimum(1, length))
        is_sound = jnp.isfinite(jnp.sum(change.u) + jnp.sum(f))
        point, f = select(is_sound, (point.plus(length, change), f), (point, state.f))
        return InteriorState(state.units, point, f)

    def report(self, system: System, state: InteriorState) -> Iterate:
        x, dual = state.units.leave(*system.split(_on_bounds(system, state)))
        dual = system.project_dual(split(dual, dual.size - system.d.size)[1])
        r = jnp.full((), _regularisation(x), x.dtype)
        return Iterate(into_domain(system, x), dual, r, 1 / r)

    def _direction(
        self, system: System, J: Operator, bounds: Bounds, point: _Move, F: Array
    ) -> tuple[_Move, Array]:
        """The step, and the length at which it comes close to the boundary."""
        nearness = jnp.where(bounds.present, 1 / point.gaps, 0)
        stiffness, slackness = point.forces * nearness, 1 / positive_or(point.forces, 1)
        slope = jnp.where(bounds.fixed, 0, 1 / (1 + both_sides(stiffness)))
        kkt = KKT(J, system.C, Slope(*system.split(slope)), _regularisation(F))
        solve = kkt.solver(self.linear, 1e-6, 300)
        products = point.gaps * point.forces
        mu = bounds.mean(products)

        def towards(target: Array, kept: Array) -> _Move:
            """The Newton step after which each gap times its force is `target`.

            It keeps the share `kept` of the residual. Removing that faster than the barrier
            would send the multipliers to infinity where the feasible set has no interior.
            """
            push = target * nearness
            u = slope * solve(net(push) - F + kept * (F - net(point.forces)))
            gaps = jnp.where(bounds.present, bounds.inward(u), 0)
            return _Move(u, gaps, push - point.forces - stiffness * gaps)

        def refine(_: int, carry: tuple) -> tuple:
            change = towards(*carry[0])
            # The length at which the first gap or force reaches 0.
            rates = jnp.minimum(change.gaps * nearness, change.forces * slackness)
            longest = 1 / largest(jnp.minimum(functools.reduce(jnp.minimum, rates), 0))
            length = jnp.minimum(1, longest)
            ahead = point.plus(length, change)
            centring = jnp.clip(bounds.mean(ahead.gaps * ahead.forces) / positive_or(mu, 1), 0, 1)
            second_order = jnp.minimum(1, 3 * length) * change.gaps * change.forces
            return (centring**3 * mu - second_order, centring**3), change, longest

        # The predictor, then the corrector: a loop, so that a Krylov solve is compiled once.
        start = (jnp.zeros_like(products), jnp.zeros_like(mu)), point, mu
        _, change, longest = jax.lax.fori_loop(0, 2, refine, start, unroll=self.linear != "krylov")
        # The margin fades with the barrier, or it would limit the last steps to a linear rate.
        return change, longest * (1 - jnp.clip(0.01 * mu, epsilon(mu) ** 0.43, 0.01))


def _centred(
    system: System, bounds: Bounds, u: Array, reach: Array | float, force: Array | float
) -> _Move:
    """u moved off its bounds, by `reach` where there is room, with forces of like size."""
    lower, upper = system.bounds()
    margin = jnp.minimum(reach + 1e-3 * jnp.abs(u), 0.25 * bounds.widths)
    inside = jnp.clip(u, lower + margin, upper - margin)
    if not system.is_box:
        inside = jnp.where(jnp.pad(is_summed(system), (0, system.d.size)), u, inside)
    gaps = jnp.where(bounds.present, jnp.maximum(abs(inside[None] - bounds.values), epsilon(u)), 1)
    forces = jnp.where(bounds.present, force * jnp.minimum(1, 100 * reach / gaps), 0)
    return _Move(inside, gaps, forces)


def _on_bounds(system: System, state: InteriorState) -> Array:
    """u with the entries that a bound plainly holds put on it, or just beyond."""
    point, system = state.point, lifted(system).scaled(state.units)
    shift = net(jnp.where(point.forces > 1e4 * point.gaps, 2 * point.gaps, 0))
    if system.is_affine:
        return point.u - shift

    def where_still_held() -> Array:
        # A steep f, such as a logarithm, turns round between the entry and its bound.
        change = system.f(into_domain(system, (point.u - shift)[: system.n])) - state.f
        stays = jnp.pad(change, (0, system.d.size)) / net(point.forces) > -0.5
        return point.u - jnp.where(stays, shift, 0)

    return jax.lax.cond(any_item(jnp.any(shift != 0)), where_still_held, lambda: point.u)


def _damp(
    system: System, J: Operator, state: InteriorState, change: _Move, F: Array, length: Array
) -> tuple[Array, Array]:
    """Halve the step until f keeps to its linear model. Returns the length and f there."""
    x, move = state.point.u[: system.n], change.u[: system.n]
    f_at = lambda length: system.f(into_domain(system, x + length * move))
    if system.is_affine:
        return length, f_at(length)
    predicted = J @ move
    scale = norm(F - net(state.point.forces)) + norm(net(change.forces))
    noise = epsilon(x) ** 0.5 * (norm(state.f) + norm(x))

    def attempt(carry: tuple) -> tuple:
        count, length, f, fits = carry
        length = jnp.where(fits, length, length / (2 << count // 6))
        f = f_at(length)
        fits = norm(f - state.f - length * predicted) <= 0.5 * length * scale + noise
        # An item that is already lost must not keep its batch halving.
        return count + 1, length, f, fits | ~jnp.isfinite(scale + length)

    unfinished = lambda carry: (carry[0] < _HALVINGS) & any_item(~carry[3])
    start = jnp.asarray(0), 2 * length, state.f, jnp.asarray(False)
    return jax.lax.while_loop(unfinished, attempt, start)[1:3]


def _regularisation(like: Array) -> float:
    return epsilon(like) ** 0.75
