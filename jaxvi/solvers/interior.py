"""Newton steps along an interior path, where X is made of bounds and simplices.

The bounds on x and on z get a barrier; the sums of simplices become rows. Each step is Mehrotra's
predictor and corrector on the subproblem (6) centred at the current point, with r near 0.
"""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxvi.lanes import any_item
from jaxvi.linear.kkt import KKT, Method, Slope, jacobian
from jaxvi.numerics import (
    epsilon,
    finite,
    join,
    largest,
    norm,
    positive_or,
    select,
    split,
    sums,
)
from jaxvi.operators import Derivative, Operator, dense_if_small, stack
from jaxvi.scaling import equilibrate
from jaxvi.sets import NonNegative, Reals, Simplex
from jaxvi.solvers.base import Solver
from jaxvi.system import Iterate, System, Units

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


class _Bounds(NamedTuple):
    """The bounds of u, a row for each side; which have a barrier; which entries are fixed."""

    values: Array
    present: Array
    fixed: Array
    widths: Array

    @staticmethod
    def of(system: System) -> "_Bounds":
        lower, upper = system.bounds()
        # These sets have no upper side, and leaving it out saves work.
        is_one_sided = isinstance(system.domain, NonNegative | Reals | Simplex)
        values, fixed = jnp.stack([lower] if is_one_sided else [lower, upper]), lower >= upper
        # A bound beyond what the dtype resolves, such as 1e20, stands for none.
        present = (jnp.abs(values) < 1 / epsilon(lower) ** 1.1) & ~fixed[None]
        return _Bounds(values, present, fixed, upper - lower)

    def typical_width(self) -> Array:
        """The geometric mean of the finite widths."""
        both = jnp.all(self.present, axis=0) & jnp.isfinite(self.widths)
        logs = jnp.where(both, jnp.log(self.widths), 0)
        total, count = sums(logs, both.astype(logs.dtype))
        return jnp.exp(total / jnp.maximum(count, 1))

    def inward(self, change: Array) -> Array:
        """How far a change of u widens the gap on each side."""
        return jnp.stack([change, -change][: len(self.values)])

    def mean(self, products: Array) -> Array:
        """The mean of gap times force, which is 0 where there is no barrier."""
        present = self.present.astype(products.dtype)
        total, count = sums(_total(products), _total(present))
        return total / jnp.maximum(count, 1)


class InteriorNewton(Solver):
    """A primal-dual interior path. It takes about as many steps for every item of a batch."""

    linear: Method = eqx.field(static=True)

    patience: ClassVar[int] = 40

    def init(self, system: System, start: Iterate) -> InteriorState:
        system = _lifted(system)
        J = jacobian(system, start.x, self.linear != "krylov")
        units = equilibrate(system, J, start.x, system.f(start.x))
        system = system.scaled(units)
        dual = jnp.pad(start.dual, (system.d.size - start.dual.size, 0))
        u = join(*units.enter(start.x, dual))
        bounds = _Bounds.of(system)
        x = u[: system.n]
        reach = jnp.maximum(largest(system.slack(x)), 1)
        if system.is_affine:
            reach = jnp.maximum(reach, bounds.typical_width() / 4)
        if not system.is_box:
            # Simplices start on their sums, so that the path stays in X.
            mu = jnp.maximum(largest(start.x), 1) ** 2
            inside = system.apply(lambda x: system.domain.smooth_project(x, mu), start.x)
            u = u.at[: system.n].set(inside / units.columns)
        point = _centred(system, bounds, u, reach if system.is_affine else 1.0, reach)
        f = system.f(system.project(point.u[: system.n]))
        point = point._replace(forces=point.forces * jnp.maximum(largest(finite(f)) / reach, 1))
        return InteriorState(units, point, f)

    def step(self, system: System, state: InteriorState) -> InteriorState:
        system = _lifted(system).scaled(state.units)
        bounds, point = _Bounds.of(system), state.point
        x, dual = system.split(point.u)
        J = jacobian(system, system.project(x), self.linear != "krylov")
        F = join(state.f - system.C.T @ dual, system.slack(x))
        change, length = self._direction(system, J, bounds, point, F)
        length, f = _damp(system, J, state, change, F, jnp.minimum(1, length))
        is_sound = jnp.isfinite(jnp.sum(change.u) + jnp.sum(f))
        point, f = select(is_sound, (point.plus(length, change), f), (point, state.f))
        return InteriorState(state.units, point, f)

    def report(self, system: System, state: InteriorState) -> Iterate:
        point = state.point
        # An entry that is plainly held by a bound is put on it.
        held = jnp.where(point.forces > 1e4 * point.gaps, 2 * point.gaps, 0)
        x, dual = state.units.leave(*system.split(point.u - _net(held)))
        dual = system.project_dual(split(dual, dual.size - system.d.size)[1])
        r = jnp.full((), _regularisation(x), x.dtype)
        return Iterate(system.project(x), dual, r, 1 / r)

    def _direction(
        self, system: System, J: Operator, bounds: _Bounds, point: _Move, F: Array
    ) -> tuple[_Move, Array]:
        """The step, and the length at which it comes close to the boundary."""
        nearness = jnp.where(bounds.present, 1 / point.gaps, 0)
        stiffness, slackness = point.forces * nearness, 1 / positive_or(point.forces, 1)
        slope = jnp.where(bounds.fixed, 0, 1 / (1 + _total(stiffness)))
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
            u = slope * solve(_net(push) - F + kept * (F - _net(point.forces)))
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

        # The predictor, then the corrector: a loop, so that the solve is compiled once.
        _, change, longest = jax.lax.fori_loop(0, 2, refine, ((0 * products, 0 * mu), point, mu))
        return change, longest * (1 - jnp.clip(mu, 1e-3, 1e-2))


def _lifted(system: System) -> System:
    """The system with the sums of the domain's simplices as its first rows."""
    if system.is_box:
        return system
    excess = lambda x: system.apply(system.domain.equalities, x)
    origin = jnp.zeros(system.n, system.d.dtype)
    totals = -excess(origin)
    C = stack(dense_if_small(Derivative(excess, origin, totals.size)), system.C)
    d, equalities = join(totals, system.d), totals.size + system.equalities
    return dataclasses.replace(system, C=C, d=d, equalities=equalities)


def _centred(
    system: System, bounds: _Bounds, u: Array, reach: Array | float, force: Array
) -> _Move:
    """u moved off its bounds, by `reach` where there is room, with forces of like size."""
    lower, upper = system.bounds()
    margin = jnp.minimum(reach + 1e-3 * jnp.abs(u), 0.25 * bounds.widths)
    inside = jnp.clip(u, lower + margin, upper - margin)
    if not system.is_box:
        inside = jnp.where(jnp.pad(_is_summed(system), (0, system.d.size)), u, inside)
    gaps = jnp.where(bounds.present, jnp.maximum(abs(inside[None] - bounds.values), epsilon(u)), 1)
    forces = jnp.where(bounds.present, force * jnp.minimum(1, 100 * reach / gaps), 0)
    return _Move(inside, gaps, forces)


def _is_summed(system: System) -> Array:
    """Which variables belong to a simplex."""
    total = lambda x: jnp.sum(system.apply(system.domain.equalities, x))
    return jax.grad(total)(jnp.zeros(system.n, system.d.dtype)) != 0


def _total(sides: Array) -> Array:
    """The sum of the sides' rows. Unlike `jnp.sum`, it needs no kernel of its own."""
    return functools.reduce(jnp.add, sides)


def _net(sides: Array) -> Array:
    """The lower side's row less the upper side's."""
    return sides[0] - sides[1] if len(sides) == 2 else sides[0]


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

    def attempt(carry: tuple) -> tuple:
        count, length, f, fits = carry
        length = jnp.where(fits, length, 0.5 * length)
        f = f_at(length)
        fits = norm(f - state.f - length * predicted) <= 0.5 * length * scale + noise
        # An item that is already lost must not keep its batch halving.
        return count + 1, length, f, fits | ~jnp.isfinite(scale + length)

    unfinished = lambda carry: (carry[0] < _HALVINGS) & any_item(~carry[3])
    start = jnp.asarray(0), 2 * length, state.f, jnp.asarray(False)
    return jax.lax.while_loop(unfinished, attempt, start)[1:3]


def _regularisation(like: Array) -> float:
    return epsilon(like) ** 0.75
