"""Games: f lists each player's gradient in that player's own variables."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxvi import Affine, Constraint, Problem, sets
from jaxvi._linalg.sparse import is_jax_sparse, is_scipy_sparse
from jaxvi.constraint import read_constraints
from jaxvi.models.arguments import function, gradient, transposable


def matrix_game(C: Any, **options: Any) -> Problem:
    """The zero-sum game in which the column player pays the row player pᵀCq.

    x is the pair (p, q) of mixed strategies, and the row player maximises. C may be sparse.

    Examples:
        >>> import jaxvi
        >>> row, column = jaxvi.solve(jaxvi.models.matrix_game([[3, 0], [0, 1]])).x
        >>> [round(value, 3) for value in row.tolist()]
        [0.25, 0.75]
    """
    C = transposable(C, "C")
    if C.ndim != 2 or 0 in C.shape:
        raise ValueError(f"C has shape {C.shape}. Expected a matrix with at least one entry.")
    options.setdefault("start", tuple(jnp.full(count, 1 / count) for count in C.shape))
    domain = sets.Product(sets.Simplex(), sets.Simplex())
    return Problem(Affine(_skew_blocks(C)), domain=domain, **options)


def minimax(objective: Callable, *, domain: Any = None, **options: Any) -> Problem:
    """Find a saddle point of `objective(u, v)`: minimise over u and maximise over v.

    x is the pair (u, v). The objective is convex in u and concave in v; it is called as
    `objective(u, v, args)` when `args` is given. `domain` is one set, or a pair of sets.

    Examples:
        >>> import jaxvi
        >>> problem = jaxvi.models.minimax(lambda u, v: (u - 1) * (v - 2))
        >>> [round(float(part), 3) for part in jaxvi.solve(problem, (0.0, 0.0)).x]
        [1.0, 2.0]
    """
    f = Partial(_saddle_field, function(objective, "objective"))
    return Problem(f, domain=_joint_domain(domain), **options)


def nash(
    costs: Sequence[Callable] | Mapping[Any, Callable],
    *,
    domain: Any = None,
    player_constraints: Sequence[Any] | Mapping[Any, Any] | None = None,
    **options: Any,
) -> Problem:
    """The game in which player i chooses x[i] to minimise `costs[i](x)`.

    x is a tuple with an entry for each player, or a dict if `costs` is one. Each cost is called as
    `cost(x, args)` when `args` is given. `domain` is one set, or one for each player. Shared
    constraints (`A`, `G`, `constraints`) give the variational equilibrium: all players face the
    same multipliers.

    `player_constraints` has a dict of `Constraint`s, or None, for each player. They may involve the
    others' choices, and each multiplier acts on its own player only. Where several players use one
    name, `sol.marginals[name]` is a dict by player.

    Examples:
        >>> import jaxvi
        >>> costs = [lambda x: (x[0] - 1) ** 2, lambda x: (x[1] - 0.5) ** 2]
        >>> sol = jaxvi.solve(jaxvi.models.nash(costs, G=[1, 1], h=1), (0.0, 0.0))
        >>> [round(float(choice), 3) for choice in sol.x]
        [0.75, 0.25]
    """
    if not isinstance(costs, Mapping | Sequence) or not costs:
        raise TypeError(f"costs must be a list or dict with a function for each player: {costs!r}.")
    named = costs.items() if isinstance(costs, Mapping) else enumerate(costs)
    by_player = {player: function(cost, f"costs[{player!r}]") for player, cost in named}
    if player_constraints is not None:
        shared = read_constraints(options.get("constraints"))
        options["constraints"] = shared | _by_name(player_constraints, list(by_player), shared)
    return Problem(Partial(_own_gradients, by_player), domain=_joint_domain(domain), **options)


def _by_name(given: Any, players: list[Any], shared: dict[str, Any]) -> dict[str, Any]:
    """The players' own constraints, as `Problem` takes them."""
    if isinstance(given, Sequence) and len(given) == len(players):
        given = dict(zip(players, given, strict=True))
    if not isinstance(given, Mapping) or not set(given) <= set(players):
        raise ValueError(
            f"player_constraints must have a dict or None for each of the players {players}, "
            f"but is {given!r}."
        )
    named: dict[str, dict[Any, Constraint]] = {}
    for player, constraints in given.items():
        for name, constraint in read_constraints(constraints).items():
            if name in shared:
                raise ValueError(
                    f"The constraint {name!r} is both shared and player {player!r}'s own."
                )
            named.setdefault(name, {})[player] = constraint._of_player(player)
    return {name: own if len(own) > 1 else own.popitem()[1] for name, own in named.items()}


def _joint_domain(domain: Any) -> Any:
    return sets.Product(domain) if isinstance(domain, list | tuple | dict) else domain


def _skew_blocks(C: Any) -> Any:
    """Return [[0, -C], [Cᵀ, 0]] in a form as sparse as C."""
    if is_scipy_sparse(C):
        from scipy.sparse import block_array

        return block_array([[None, -C], [C.T, None]])
    if is_jax_sparse(C):
        return Partial(_skew_product, C)
    rows, columns = (jnp.zeros_like(C, shape=(count, count)) for count in C.shape)
    return jnp.block([[rows, -C], [C.T, columns]])


def _skew_product(C: Any, x: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
    return -(C @ x[1]), C.T @ x[0]


def _saddle_field(objective: Callable, x: Any, *args: Any) -> Any:
    _check_players(x, [0, 1])
    du, dv = gradient(lambda x: objective(x[0], x[1], *args), "objective", x)
    return _shaped_as(x, {0: du, 1: jax.tree.map(jnp.negative, dv)})


def _own_gradients(costs: dict[Any, Callable], x: Any, *args: Any) -> Any:
    _check_players(x, list(costs))
    own = {i: gradient(cost, f"costs[{i!r}]", x, *args)[i] for i, cost in costs.items()}
    return _shaped_as(x, own)


def _check_players(x: Any, players: list[Any]) -> None:
    is_scalar = isinstance(x, jax.Array) and x.ndim == 0
    given = [] if is_scalar else list(x if isinstance(x, dict) else range(len(x)))
    if set(given) != set(players):
        raise ValueError(f"x has the entries {given}. Expected one for each player: {players}.")


def _shaped_as(x: Any, by_player: dict[Any, Any]) -> Any:
    if isinstance(x, dict):
        return by_player
    parts = [by_player[player] for player in range(len(x))]
    if isinstance(x, jax.Array):
        return jnp.stack(parts)
    return jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves(parts))
