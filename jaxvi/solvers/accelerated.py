"""The paper's step, with scaling, step sizes that tune themselves, and extrapolation."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import each_item, finite, join, norm, positions, positive_or, select, sums
from jaxvi._jax.layout import as_point, ravel
from jaxvi._linalg.jacobian import Jacobian
from jaxvi._linalg.operators import Operator
from jaxvi._linalg.precision import Precision
from jaxvi.solvers._first_order.anderson import Anderson
from jaxvi.solvers._first_order.restarts import Epoch
from jaxvi.solvers._scaling import equilibrate, with_costs
from jaxvi.solvers.base import Solver
from jaxvi.solvers.correction import correct, predict
from jaxvi.solvers.system import Iterate, System, Units

_V = 0.95  # The constant of (13).
_AIM = 0.6  # A new r aims at this ratio ‖ξ‖ / (r‖x - x̃‖).
_GROWTH = 1.01  # A guess whose residual grew by more than this is dropped.
_PENALTY_SHARE = 0.5  # β‖C‖² / r: the part of (13) that the rows use up.


class _StepSize(NamedTuple):
    """r, and what is known of how far it could fall.

    Attributes:
        slope: The steepest slope of f that was seen since r was last reviewed.
        calm: The steps since then.
        wait: The steps between reviews. It doubles whenever (13) fails.
    """

    r: Array
    slope: Array
    calm: Array
    wait: Array


class _Plain(NamedTuple):
    """The last plain step T(u) that was kept, with the weighted residual u - T(u) and its norm."""

    image: Array
    residual: Array
    size: Array


class AcceleratedState(NamedTuple):
    """`penalty` is β / r. `is_guess` tells that u is an extrapolation, which may yet be dropped."""

    units: Units
    penalty: Array
    u: Array
    is_guess: Array
    plain: _Plain
    step_size: _StepSize
    anderson: Anderson
    epoch: Epoch
    steps: Array


class AcceleratedADM(Solver):
    """The inexact ADM in equilibrated units, with adaptive r and β, Anderson steps and restarts.

    It needs only values of f, products with A and G, and projections, so it suits large, sparse
    and matrix-free problems on any set. It evaluates f only in X.

    Args:
        memory: The number of earlier steps that an Anderson step mixes.
        diagonal: An estimate of the diagonal of f's Jacobian, shaped as x, from which the
            variables are scaled. By default the Jacobian is probed at the start.

    Examples:
        >>> problem = jaxvi.Problem(lambda x: jnp.log(x) + 3, domain=sets.NonNegative())
        >>> round(float(jaxvi.solve(problem, 5.0, solver=jaxvi.AcceleratedADM()).x), 3)
        0.05
    """

    memory: int = eqx.field(static=True)
    diagonal: Array | None

    stride: ClassVar[int] = 5

    _takes_packets = True

    def __init__(self, memory: int = 8, diagonal: Any = None) -> None:
        if not isinstance(memory, int) or memory < 1:
            raise ValueError(f"memory must be a positive integer, but is {memory!r}.")
        self.memory = memory
        self.diagonal = None if diagonal is None else ravel(as_point(diagonal))

    def init(self, system: System, start: Iterate) -> AcceleratedState:
        units = equilibrate(system, self._jacobian(system, start.x))
        units = with_costs(units, system, start.x, system._tangent(system.f(start.x)))
        scaled = system.scaled(units)
        u = join(*units.enter(start.x, start.dual))
        one = each_item(1, u)
        r = positive_or(start.r, 2 * one)
        return AcceleratedState(
            units=units,
            penalty=_PENALTY_SHARE / positive_or(scaled.C.norm(steps=12), 1) ** 2,
            u=u,
            is_guess=each_item(False, u, bool),
            plain=_Plain(u, jnp.zeros_like(u), one * jnp.inf),
            step_size=_StepSize(r, 0 * one, 0 * one, one),
            anderson=Anderson.empty(min(self.memory, system.size + 1), u),
            epoch=Epoch.first(u, 0.5 * one),
            steps=jnp.zeros((), jnp.int32),
        )

    def step(self, system: System, state: AcceleratedState) -> AcceleratedState:
        system, r = system.scaled(state.units), state.step_size.r
        plain, ratio = _plain_step(system, state.u, r, state.penalty)
        # A guess is kept only if the plain step from it has a smaller residual.
        is_worse = state.is_guess & ~(plain.size <= _GROWTH * state.plain.size)
        is_kept = (ratio <= _V) & ~is_worse
        kept = select(is_kept, plain, state.plain)
        epoch, restarts, mean = state.epoch.advance(system, kept.image, r * kept.size, state.steps)
        # On an LP, f has no slope to hold r up, so r follows how far the multipliers move.
        floor = epoch.weight / jnp.sqrt(state.penalty) if system.size > system.n else 0 * r
        step_size = select(is_worse, state.step_size, _adapt(state.step_size, ratio, floor))
        steady = step_size.r == r

        continues = is_kept & steady & jnp.isfinite(state.plain.size)
        changes = plain.image - state.plain.image, plain.residual - state.plain.residual
        anderson = state.anderson.push(*changes, continues)
        guess = jnp.where(restarts, mean, anderson.extrapolate(kept.image, kept.residual))
        # Residuals under different r do not compare.
        is_sound = steady & is_kept
        kept = kept._replace(size=jnp.where(is_sound, kept.size, jnp.inf))
        is_guess = is_sound & (continues | restarts)
        u = system.project_pair(jnp.where(is_guess, guess, kept.image))
        return AcceleratedState(
            state.units,
            state.penalty,
            u,
            is_guess,
            kept,
            step_size,
            anderson,
            epoch,
            state.steps + 1,
        )

    def report(self, system: System, state: AcceleratedState) -> Iterate:
        x, dual = state.units.leave(*system.split(state.plain.image))
        return Iterate(
            x, system.project_dual(dual), state.step_size.r, state.step_size.r * state.penalty
        )

    def _evaluations(self, system: System, state: AcceleratedState, steps: Array) -> Array:
        return 2 * steps + 1

    def _check(self, system: System) -> None:
        if self.diagonal is not None and len(self.diagonal) != system.n:
            raise ValueError(f"diagonal has {len(self.diagonal)} entries, but x has {system.n}.")

    def _jacobian(self, system: System, x: Array) -> Operator:
        """The Jacobian from which to scale: along X, since slopes across it slow no step."""
        self._check(system)
        if self.diagonal is None:
            if system.is_affine or system.is_box:
                return system.jacobian(x)
            tangent = system._tangent
            return Jacobian(lambda p: tangent(system.f(x + tangent(p))), 0 * x, system.n)
        diagonal = self.diagonal.astype(x.dtype)
        return Jacobian(lambda v: diagonal * v, x, system.n)


def _plain_step(system: System, u: Array, r: Array, penalty: Array) -> tuple[_Plain, Array]:
    """T(u) by (9), (5) and (14), and the ratio that (13) bounds."""
    x, dual = system.split(u)
    trial = predict(system, x, dual, r, r * penalty)
    trial = trial._replace(error=system._tangent(trial.error))
    image = join(system.project(correct(trial, r)), trial.dual)
    # The G-norm of Lemma 3.2, over sqrt(r).
    weights = jnp.where(positions(system.size, u) < system.n, 1, 1 / (r * jnp.sqrt(penalty)))
    residual = weights * (u - image)
    move, size, error = map(jnp.sqrt, sums((x - trial.x) ** 2, x**2, trial.error**2))
    # An error at the level of rounding says nothing about r.
    ratio = jnp.where(error == 0, 0, error / (r * (move + 0.5 * Precision.of(x).rounding * size)))
    return _Plain(image, residual, norm(residual)), ratio


def _adapt(step_size: _StepSize, ratio: Array, floor: Array) -> _StepSize:
    """Raise r when (13) fails; lower it after a calm spell, and wait longer after each failure."""
    fails = ~(ratio <= _V)
    steepest = jnp.maximum(step_size.slope, finite(ratio * step_size.r))
    is_due = step_size.calm + 1 >= step_size.wait
    wanted = jnp.maximum(jnp.maximum(steepest / _AIM, floor), 0.1 * step_size.r)
    moves = (is_due & (wanted < 0.6 * step_size.r)) | (floor > 1.5 * step_size.r)
    raised = step_size.r * jnp.clip(positive_or(ratio, 2) / _AIM, 1.5, 10)
    r = jnp.where(fails, raised, jnp.where(moves, wanted, step_size.r))
    resets = fails | is_due
    return _StepSize(
        r=r,
        slope=jnp.where(resets, 0, steepest),
        calm=jnp.where(resets, 0, step_size.calm + 1),
        wait=jnp.where(fails, jnp.minimum(2 * step_size.wait, 64), step_size.wait),
    )
