"""Newton steps along an interior path, where X is made of bounds and simplices.

The bounds on x and on z get a barrier; the sums of simplices become rows. Each step is Mehrotra's
predictor and corrector on the subproblem (6) centred at the current point, with r near 0.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxvi.lanes import any_item
from jaxvi.layout import ravel
from jaxvi.linear.kkt import KKT, Slope, jacobian
from jaxvi.numerics import epsilon, finite, largest, norm, positive_or, select
from jaxvi.operators import Derivative, Operator, dense_if_small, stack
from jaxvi.scaling import equilibrate, slope_of_values
from jaxvi.solvers.base import Solver
from jaxvi.system import Iterate, System, Units

_SIDES = (1.0, -1.0)  # How the gaps to the lower and the upper bound move with u.
_HALVINGS = 30


class _Move(NamedTuple):
    """u, with its gaps to the bounds and the forces that these exert: one row for each side."""

    u: Array
    gaps: Array
    forces: Array

    def plus(self, length: Array, change: "_Move") -> "_Move":
        return jax.tree.map(lambda value, delta: value + length * delta, self, change)


class InteriorState(NamedTuple):
    units: Units
    point: _Move
    f: Array
    steps: Array


class _Bounds(NamedTuple):
    """The bounds of u, a row for each side; which of them have a barrier; which entries are fixed."""

    values: Array
    present: Array
    fixed: Array

    @staticmethod
    def of(system: System) -> "_Bounds":
        assert system.units is not None
        template = system.layout.unflatten(system.units.columns)
        lower, upper = (
            ravel(side, system.d.dtype) for side in system.domain.bounds(template) or ()
        )
        lower = jnp.concatenate(
            [lower / system.units.columns, jnp.where(system.is_equality, -jnp.inf, 0 * system.d)]
        )
        upper = jnp.concatenate([upper / system.units.columns, jnp.full_like(system.d, jnp.inf)])
        values, fixed = jnp.stack([lower, upper]), lower >= upper
        # A bound beyond what the dtype resolves, such as 1e20, stands for none.
        return _Bounds(values, (jnp.abs(values) < 1 / epsilon(lower) ** 1.1) & ~fixed[None], fixed)

    def mean(self, products: Array) -> Array:
        count = jnp.sum(self.present.astype(products.dtype))
        return jnp.sum(jnp.where(self.present, products, 0)) / jnp.maximum(count, 1)


class InteriorNewton(Solver):
    """A primal-dual interior path. It takes about as many steps for every item of a batch."""

    is_dense: bool = eqx.field(static=True)

    patience: ClassVar[int] = 40

    def init(self, system: System, start: Iterate) -> InteriorState:
        system, extra = _lifted(system), system.size
        J = jacobian(system, start.x, self.is_dense)
        units = equilibrate(system, J, slope_of_values(system, start.x, system.f(start.x)))
        system = system.scaled(units)
        dual = jnp.pad(start.dual, (system.size - extra, 0))
        u = jnp.concatenate(units.enter(start.x, dual))
        bounds = _Bounds.of(system)
        reach = jnp.maximum(largest(system.slack(u[: system.n])), 1) if system.is_affine else 1.0
        point = _inside(system, bounds, u, reach)
        f = system.f(system.project(point.u[: system.n]))
        force = jnp.maximum(largest(finite(f)), reach)
        mu = force * reach
        forces = jnp.where(bounds.present, jnp.minimum(force, 100 * mu / point.gaps), 0)
        return InteriorState(units, point._replace(forces=forces), f, jnp.zeros((), jnp.int32))

    def step(self, system: System, state: InteriorState) -> InteriorState:
        system = _lifted(system).scaled(state.units)
        bounds, point = _Bounds.of(system), state.point
        x, dual = system.split(point.u)
        J = jacobian(system, system.project(x), self.is_dense)
        F = jnp.concatenate([state.f - system.C.T @ dual, system.slack(x)])
        change = self._direction(system, J, bounds, point, F)
        length = jnp.minimum(1, _boundary_share(bounds, point) * _longest(point, change))
        length, f = _damp(system, J, state, change, F, length)
        moved = point.plus(length, change)
        is_sound = jnp.all(jnp.isfinite(moved.u)) & jnp.all(jnp.isfinite(f))
        point, f = select(is_sound, (moved, f), (point, state.f))
        return InteriorState(state.units, point, f, state.steps + 1)

    def report(self, system: System, state: InteriorState) -> Iterate:
        point = state.point
        # An entry that is plainly held by a bound is put on it.
        held = jnp.where(point.forces > 1e4 * point.gaps, 2 * point.gaps, 0)
        x, dual = state.units.leave(*system.split(point.u - _net(held)))
        dual = system.project_dual(dual[dual.size - system.d.size :])
        r = jnp.full((), _regularisation(x), x.dtype)
        return Iterate(system.project(x), dual, r, 1 / r)

    def _direction(
        self, system: System, J: Operator, bounds: _Bounds, point: _Move, F: Array
    ) -> _Move:
        stiffness = point.forces / point.gaps
        slope = jnp.where(bounds.fixed, 0, 1 / (1 + jnp.sum(stiffness, axis=0)))
        kkt = KKT(J, system.C, Slope(*system.split(slope)), _regularisation(F))
        solve = kkt.solver(self.is_dense, 1e-6, 200)
        products = point.gaps * point.forces
        mu = bounds.mean(products)

        def towards(target: Array) -> _Move:
            """The Newton step after which each gap times its force is `target`."""
            push = jnp.where(bounds.present, target / point.gaps, 0)
            u = slope * solve(_net(push) - F)
            gaps = jnp.where(bounds.present, jnp.stack([u, -u]), 0)
            return _Move(u, gaps, push - point.forces - stiffness * gaps)

        def refine(_: int, carry: tuple[Array, _Move]) -> tuple[Array, _Move]:
            change = towards(carry[0])
            length = jnp.minimum(1, _longest(point, change))
            ahead = point.plus(length, change)
            centring = jnp.clip(bounds.mean(ahead.gaps * ahead.forces) / positive_or(mu, 1), 0, 1)
            second_order = jnp.minimum(1, 3 * length) * change.gaps * change.forces
            return centring**3 * mu - second_order, change

        # The predictor, then the corrector: a loop, so that the solve is compiled once.
        return jax.lax.fori_loop(0, 2, refine, (jnp.zeros_like(products), point))[1]


def _lifted(system: System) -> System:
    """The system with the sums of the domain's simplices as its first rows."""
    if system.is_box:
        return system
    sums = lambda x: system.apply(system.domain.equalities, x)
    origin = jnp.zeros(system.n, system.d.dtype)
    totals = -sums(origin)
    C = stack(dense_if_small(Derivative(sums, origin, totals.size)), system.C)
    d, equalities = jnp.concatenate([totals, system.d]), totals.size + system.equalities
    return dataclasses.replace(system, C=C, d=d, equalities=equalities)


def _inside(system: System, bounds: _Bounds, u: Array, reach: Array | float) -> _Move:
    """u moved off its bounds, by `reach` where there is room."""
    lower, upper = bounds.values
    margin = jnp.minimum(reach + 1e-3 * jnp.abs(u), 0.25 * (upper - lower))
    inside = jnp.clip(u, lower + margin, upper - margin)
    if not system.is_box:
        # Simplices start on their sums, so that the path stays in X.
        assert system.units is not None
        x = system.units.columns * u[: system.n]
        mu = jnp.maximum(largest(x), 1) ** 2
        x = system.apply(lambda x: system.domain.smooth_project(x, mu), x) / system.units.columns
        inside = inside.at[: system.n].set(x)
    gaps = jnp.stack([inside - lower, upper - inside])
    gaps = jnp.where(bounds.present, jnp.maximum(gaps, epsilon(u)), 1)
    return _Move(inside, gaps, jnp.zeros_like(gaps))


def _net(sides: Array) -> Array:
    """The lower side's row less the upper side's."""
    return sides[0] - sides[1]


def _longest(point: _Move, change: _Move) -> Array:
    """The step length at which the first gap or force reaches 0."""
    rates = jnp.minimum(change.gaps / point.gaps, change.forces / positive_or(point.forces, 1))
    return 1 / jnp.abs(jnp.min(rates, initial=0))


def _boundary_share(bounds: _Bounds, point: _Move) -> Array:
    """How close to the boundary a step may go: closer near the end."""
    return 1 - jnp.clip(bounds.mean(point.gaps * point.forces), 1e-3, 1e-2)


def _damp(
    system: System, J: Operator, state: InteriorState, change: _Move, F: Array, length: Array
) -> tuple[Array, Array]:
    """Halve the step until f keeps to its linear model. Returns the length and f there."""
    x, move = state.point.u[: system.n], change.u[: system.n]
    f_at = lambda length: system.f(system.project(x + length * move))
    if system.is_affine:
        return length, f_at(length)
    predicted = J @ move
    scale = norm(F - _net(state.point.forces)) + norm(_net(change.forces))
    noise = epsilon(x) ** 0.5 * (norm(state.f) + norm(x))

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, length, f, fits = carry
        length = jnp.where(fits, length, 0.5 * length)
        f = f_at(length)
        fits = norm(f - state.f - length * predicted) <= 0.5 * length * scale + noise
        return count + 1, length, f, fits

    unfinished = lambda carry: (carry[0] < _HALVINGS) & any_item(~carry[3])
    start = jnp.asarray(0), 2 * length, state.f, jnp.asarray(False)
    return jax.lax.while_loop(unfinished, attempt, start)[1:3]


def _regularisation(like: Array) -> float:
    return epsilon(like) ** 0.75
