"""Tseng's forward-backward-forward method."""

from jax import Array

from jaxvi.solvers._first_order.baseline import Baseline, BaselineState
from jaxvi.solvers.system import System


class ForwardBackwardForward(Baseline):
    """A projected step, corrected by the change in F along it.

        ū = P(u - t F(u)),    u⁺ = P(ū - t (F(ū) - F(u))).

    From P. Tseng, *A modified forward-backward splitting method for maximal monotone mappings*
    (2000). The second projection is optional there; here it keeps f from being evaluated outside X.

    Args:
        step_size: The step t, below 1 / L for an L-Lipschitz F. By default t adapts so that
            t‖F(ū) - F(u)‖ <= 0.9 ‖ū - u‖.

    Examples:
        >>> game = jaxvi.Problem(jaxvi.Affine([[0, 1], [-1, 0]], [-0.5, 0.5]), sets.Box(-1, 1))
        >>> sol = jaxvi.solve(game, solver=jaxvi.solvers.ForwardBackwardForward())
        >>> [round(v, 3) for v in sol.x.tolist()]
        [0.5, 0.5]
    """

    _takes_packets = True

    def step(self, system: System, state: BaselineState) -> BaselineState:
        u, F, t, _ = state
        ahead = system.project_pair(u - t * F)
        F_ahead = system.F(ahead)
        new = system.project_pair(ahead - t * (F_ahead - F))
        return self._backtrack(state, BaselineState(new, system.F(new), t), ahead, F_ahead, 0.9)

    def _evaluations(self, system: System, state: BaselineState, steps: Array) -> Array:
        return 2 * steps + 1
