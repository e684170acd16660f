"""Newton steps on the subproblem (6), for any set.

With ũ = P_U(w), the normal map of (6) in x and the multipliers together is

    N(w) = F(ũ) + w - ũ + r (ũ - u^k) = -ξ,

so f is only seen in X, and (13) is a test on N. The penalty is β = 1/r.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import epsilon, join, norm, positive_or, select
from jaxvi._linalg.kkt import KKT, Method, Slope, jacobian
from jaxvi.solvers._scaling import equilibrate
from jaxvi.solvers.base import Solver
from jaxvi.solvers.correction import Prediction, correct, is_accurate
from jaxvi.solvers.system import Iterate, System, Units

_V = 0.9  # The constant of (13).
_GAIN = 0.7  # A point whose residual falls to this share of the best is accepted without (13).
_TRIES = 5


class _Point(NamedTuple):
    w: Array
    u: Array
    F: Array

    @property
    def residual(self) -> Array:
        return self.F + (self.w - self.u)


class SemismoothState(NamedTuple):
    units: Units
    point: _Point
    anchor: _Point
    centre: Array
    r: Array
    best: Array
    tries: Array


class SemismoothNewton(Solver):
    """Newton steps on (6) until (13) holds. r shrinks after easy subproblems, else it grows."""

    linear: Method = eqx.field(static=True)

    patience: ClassVar[int] = 100

    def init(self, system: System, start: Iterate) -> SemismoothState:
        J = jacobian(system, start.x, self.linear != "krylov")
        units = equilibrate(system, J, start.x, system.f(start.x))
        system = system.scaled(units)
        u = join(*units.enter(start.x, start.dual))
        F, nudge = system.F(u), epsilon(u) ** (1 / 3)
        # w is u plus the part of -F that X holds back.
        nudged = system.project_pair(u - nudge * F)
        point = _Point(nudged + (u - nudge * F - nudged) / nudge, nudged, F)
        size = norm(point.residual)
        r = jnp.clip(size, _least_r(u), 1e-4 if system.is_affine else 1e-2)
        return SemismoothState(units, point, point, u, r, size, jnp.zeros((), jnp.int32))

    def step(self, system: System, state: SemismoothState) -> SemismoothState:
        system, r = system.scaled(state.units), state.r
        point = self._newton(system, state)
        trial = Prediction(point.u, jnp.zeros(0), -point.residual - r * (point.u - state.centre))
        size, error = norm(point.residual), norm(trial.error)
        gains = size <= _GAIN * state.best
        accepted = gains | is_accurate(state.centre, trial, r, _V)
        fails = ~accepted & (~jnp.isfinite(size) | (state.tries + 1 >= _TRIES))

        lower = r * jnp.where(
            gains, jnp.minimum(0.2, size / state.best), jnp.where(state.tries < 2, 0.2, 1)
        )
        higher = jnp.maximum(10 * r, positive_or(0.1 * error / norm(point.u - state.centre), 0))
        centre = jnp.where(gains, point.u, system.project_pair(correct(trial, r)))
        anchor = select(accepted, point, state.anchor)
        return SemismoothState(
            units=state.units,
            point=select(fails, anchor, point),
            anchor=anchor,
            centre=jnp.where(accepted, centre, state.centre),
            r=jnp.where(accepted, jnp.fmax(lower, _least_r(r)), jnp.where(fails, higher, r)),
            best=jnp.where(gains, size, state.best),
            tries=jnp.where(accepted | fails, 0, state.tries + 1),
        )

    def report(self, system: System, state: SemismoothState) -> Iterate:
        return Iterate(*state.units.leave(*system.split(state.anchor.u)), state.r, 1 / state.r)

    def _newton(self, system: System, state: SemismoothState) -> _Point:
        point = state.point
        J = system.jacobian(point.u[: system.n])
        kkt = KKT(J, system.C, Slope.at(system, point.w), state.r)
        error = point.residual + state.r * (point.u - state.centre)
        w = point.w - kkt.solver(self.linear, 1e-3, 300)(error)
        u = system.project_pair(w)
        return _Point(w, u, system.F(u))


def _least_r(like: Array) -> float:
    return epsilon(like) ** 0.7
