"""Korpelevich's extragradient method."""

from jax import Array

from jaxvi.solvers._first_order.baseline import Baseline, BaselineState
from jaxvi.solvers.system import System


class Extragradient(Baseline):
    """Look one step ahead, and move along the direction found there.

        ū = P(u - t F(u)),    u⁺ = P(u - t F(ū)).

    From G. M. Korpelevich, *The extragradient method for finding saddle points and other problems*
    (1976). Here u is x with the multipliers, and F is the map of `System`.

    Args:
        step_size: The step t, below 1 / L for an L-Lipschitz F. By default t adapts so that
            t‖F(ū) - F(u)‖ <= 0.9 ‖ū - u‖.

    Examples:
        >>> game = jaxvi.Problem(jaxvi.Affine([[0, 1], [-1, 0]], [-0.5, 0.5]), sets.Box(-1, 1))
        >>> sol = jaxvi.solve(game, solver=jaxvi.solvers.Extragradient())
        >>> [round(v, 3) for v in sol.x.tolist()]
        [0.5, 0.5]
    """

    _takes_packets = True

    def step(self, system: System, state: BaselineState) -> BaselineState:
        u, F, t, _ = state
        ahead = system.project_pair(u - t * F)
        F_ahead = system.F(ahead)
        new = system.project_pair(u - t * F_ahead)
        return self._backtrack(state, BaselineState(new, system.F(new), t), ahead, F_ahead, 0.9)

    def _evaluations(self, system: System, state: BaselineState, steps: Array) -> Array:
        return 2 * steps + 1
