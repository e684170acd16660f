"""Malitsky's golden ratio algorithm."""

import jax.numpy as jnp

from jaxvi._jax.arrays import select, total
from jaxvi.solvers._first_order.baseline import Baseline, BaselineState, inverse_slope
from jaxvi.solvers.system import Iterate, System

_GOLDEN_RATIO = (1 + 5**0.5) / 2
_ADAPTIVE_RATIO = 1.5  # Below the golden ratio, the step size has room to grow.
_FIRST_STEP = 1e-3  # The rule only reacts to a step, so the first one must be harmless.


class GoldenRatio(Baseline):
    """One value of f a step, taken from a running average of the points.

        ū = ((φ - 1) u + ū⁻) / φ,    u⁺ = P(ū - t F(u)).

    From Y. Malitsky, *Golden ratio algorithms for variational inequalities* (2020).

    Args:
        step_size: The step t, at most φ / (2L) for an L-Lipschitz F and the golden ratio φ. By
            default φ = 1.5, and t follows the paper's adaptive rule, which needs no search:
            t⁺ = min((1/φ + 1/φ²) t, φ² ‖u⁺ - u‖² / (4 t⁻ ‖F(u⁺) - F(u)‖²)).

    Examples:
        >>> game = jaxvi.Problem(jaxvi.Affine([[0, 1], [-1, 0]], [-0.5, 0.5]), sets.Box(-1, 1))
        >>> sol = jaxvi.solve(game, solver=jaxvi.solvers.GoldenRatio())
        >>> [round(v, 3) for v in sol.x.tolist()]
        [0.5, 0.5]
    """

    _takes_packets = True

    def init(self, system: System, start: Iterate) -> BaselineState:
        u, F, t, _ = super().init(system, start)
        if self.step_size is None:
            t = jnp.where(start.r > 0, t, _FIRST_STEP)
        return BaselineState(u, F, t, (u, t))

    def step(self, system: System, state: BaselineState) -> BaselineState:
        u, F, t, (average, last_t) = state
        phi = _ADAPTIVE_RATIO if self.step_size is None else _GOLDEN_RATIO
        average = ((phi - 1) * u + average) / phi
        new = system.project_pair(average - t * F)
        F_new = system.F(new)
        if self.step_size is not None:
            return BaselineState(new, F_new, t, (average, t))
        by_slope = (phi * inverse_slope(u, F, new, F_new)) ** 2 / (4 * last_t)
        next_t = jnp.minimum((1 / phi + 1 / phi**2) * t, by_slope)
        # Where f is not finite, as at the edge of a logarithm's domain, try again with less.
        is_finite = jnp.isfinite(total(F_new))
        return select(
            is_finite, BaselineState(new, F_new, next_t, (average, t)), state._replace(t=t / 4)
        )
