"""Malitsky and Tam's forward-reflected-backward method."""

import jax.numpy as jnp

from jaxvi.solvers._first_order.baseline import Baseline, BaselineState
from jaxvi.solvers.system import Iterate, System


class ForwardReflected(Baseline):
    """One value of f a step: the last change in F stands in for a look ahead.

        u⁺ = P(u - t F(u) - t⁻ (F(u) - F(u⁻))),

    where u⁻ and t⁻ are the last point and step. From Y. Malitsky and M. K. Tam, *A forward-backward
    splitting method for monotone inclusions without cocoercivity* (2020).

    Args:
        step_size: The step t, below 1 / (2L) for an L-Lipschitz F. By default t adapts so that
            t‖F(u⁺) - F(u)‖ <= 0.49 ‖u⁺ - u‖.

    Examples:
        >>> game = jaxvi.Problem(jaxvi.Affine([[0, 1], [-1, 0]], [-0.5, 0.5]), sets.Box(-1, 1))
        >>> sol = jaxvi.solve(game, solver=jaxvi.solvers.ForwardReflected())
        >>> [round(v, 3) for v in sol.x.tolist()]
        [0.5, 0.5]
    """

    _takes_packets = True

    def init(self, system: System, start: Iterate) -> BaselineState:
        state = super().init(system, start)
        return state._replace(memory=jnp.zeros_like(state.u))

    def step(self, system: System, state: BaselineState) -> BaselineState:
        u, F, t, reflection = state
        new = system.project_pair(u - t * F - reflection)
        F_new = system.F(new)
        return self._backtrack(
            state, BaselineState(new, F_new, t, t * (F_new - F)), new, F_new, 0.49
        )
