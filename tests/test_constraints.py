"""Named constraints: their solutions, marginals, derivatives, messages and errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxvi
from jaxvi import Constraint, Problem, Status, models, sets, solve
from tests.published import HOCK_SCHITTKOWSKI

TARGET = np.array([3.0, 0, 4])


def nearest(**constraints):
    return Problem(lambda x: x - TARGET, constraints=constraints, start=np.zeros(3))


@pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)
def test_hock_schittkowski(number):
    program = HOCK_SCHITTKOWSKI[number]
    sol = solve(program.problem()).raise_for_status()
    assert_allclose(sol.x, program.x, atol=1e-5)

    # The multipliers that balance the cost's gradient in the variables that no bound holds.
    x = np.asarray(sol.x)
    gradient = jax.grad(lambda x: program.cost(*x))(x)
    normals = jax.jacfwd(lambda x: jnp.array(program.g(*x)))(x)
    is_active = np.abs(np.array(program.g(*x))) < 1e-4
    bounds = [np.inf if side is None else np.array(side) for side in (program.lower, program.upper)]
    is_free = (np.abs(x - bounds[0]) > 1e-4) & (np.abs(x - bounds[1]) > 1e-4)
    multipliers = np.zeros(len(normals))
    multipliers[is_active] = np.linalg.lstsq(normals[is_active][:, is_free].T, gradient[is_free])[0]
    assert_allclose(sol.marginals["g"], multipliers, atol=1e-5)


def test_harkers_game_with_a_limit_that_binds_one_player():
    """Harker (1991). The limit on x₁ + x₂ holds for the second player alone."""
    costs = [
        lambda x: x[0] ** 2 + 8 / 3 * x[0] * x[1] - 34 * x[0],
        lambda x: x[1] ** 2 + 5 / 4 * x[0] * x[1] - 24.25 * x[1],
    ]

    def play(limit):
        own = [None, {"room": Constraint(jnp.sum, upper=limit)}]
        return solve(
            models.nash(costs, domain=sets.Box(0, 10), player_constraints=own), jnp.zeros(2)
        )

    sol = jax.vmap(play)(jnp.array([15.0, 13.5]))
    assert sol.converged.all()
    for x, marginal, limit in zip(
        np.asarray(sol.x), sol.marginals["room"], [15, 13.5], strict=True
    ):
        assert_allclose(x[0], np.clip(17 - 4 / 3 * x[1], 0, 10), atol=1e-5)
        assert_allclose(x[1], min(12.125 - 0.625 * x[0], limit - x[0]), atol=1e-5)
        assert_allclose(marginal, 2 * x[1] + 1.25 * x[0] - 24.25, atol=1e-5)


def test_players_with_nonlinear_constraints_of_one_name():
    """Each wants to be at 2, and is held inside an ellipse that the other's choice narrows."""
    costs = {"a": lambda x: (x["a"] - 2) ** 2, "b": lambda x: (x["b"] - 2) ** 2}
    own = {
        "a": {"reach": Constraint(lambda x: x["a"] ** 2 + x["b"] ** 2 / 4, upper=1.25)},
        "b": {"reach": Constraint(lambda x: x["b"] ** 2 + x["a"] / 2, upper=1.5)},
    }
    sol = solve(models.nash(costs, player_constraints=own), {"a": 0.0, "b": 0.0})
    assert_allclose([sol.x["a"], sol.x["b"]], 1, atol=1e-5)
    assert_allclose([sol.marginals["reach"][player] for player in "ab"], -1, atol=1e-5)


@pytest.mark.core
def test_the_derivative_of_the_cost_in_a_limit_is_its_marginal():
    def cost(limits):
        constraints = {
            "norm": Constraint(lambda x: x @ x, upper=limits["norm"]),
            "sum": Constraint(jnp.sum, equals=limits["sum"]),
            "ramp": Constraint(jnp.diff, lower=limits["ramp"], upper=9),
        }
        sol = solve(nearest(**constraints), tol=1e-10)
        return jnp.sum((sol.x - TARGET) ** 2) / 2, sol.marginals

    limits = {"norm": [4.0, 30, 9], "sum": [2.0, 6, 1], "ramp": [[-1.0, -1], [-2, -9], [-9, -9]]}
    limits = {name: np.array(value) for name, value in limits.items()}
    slopes, marginals = jax.jit(jaxvi.batch(jax.grad(cost, has_aux=True)))(limits)
    for name in limits:
        assert np.abs(marginals[name]).max() > 0.1
        assert_allclose(slopes[name], marginals[name], atol=1e-7)
    assert marginals["norm"].max() <= 0 <= marginals["ramp"].min()


def test_marginals_are_differentiable_in_what_g_closes_over():
    def marginal(weight):
        disc = Constraint(lambda x: weight * x @ x, upper=1)
        return solve(
            Problem(lambda x: x - TARGET, sets.Ball(9.0), constraints={"disc": disc}), 0 * TARGET
        ).marginals["disc"]

    def exact(weight):
        return (1 - 5 * weight**0.5) / (2 * weight)

    assert_allclose(jax.value_and_grad(marginal)(4.0), jax.value_and_grad(exact)(4.0), rtol=1e-5)


@pytest.mark.parametrize(
    "g", [np.ones((1, 3)), scipy.sparse.csr_array(np.ones((1, 3))), lambda x: x.sum()[None]]
)
def test_a_linear_constraint_is_one_more_row(g):
    problem = nearest(total=Constraint(g, lower=1, upper=4))
    assert jaxvi.solvers.prepare(problem)[0].is_affine
    sol = solve(problem)
    assert_allclose(sol.x, TARGET - 1, atol=1e-6)
    assert_allclose(sol.marginals["total"], [-1], atol=1e-6)
    assert sol.y.size == sol.z.size == 0
    assert solve(problem, sol).steps == 0


@pytest.mark.parametrize("g", [lambda x: x[0] + 1, lambda x: jnp.logaddexp(x[0] + 1, -99)])
def test_a_soft_constraint_is_broken_at_its_price(g):
    def soft(penalty):
        return solve(nearest(cap=Constraint(g, upper=2, penalty=penalty)))

    sol = jax.vmap(soft)(jnp.array([0.5, 5, np.inf, 0, -1]))
    assert_allclose(sol.x[:4, 0], [2.5, 1, 1, 3], atol=1e-5)
    assert_allclose(sol.marginals["cap"][:4], [-0.5, -2, -2, 0], atol=1e-5)
    assert sol.status[4] == Status.INVALID_INPUT


@pytest.mark.parametrize(
    "small", [Constraint(np.eye(3), upper=1), Constraint(lambda x: x @ x, upper=1)]
)
def test_constraints_in_conflict_are_named(small):
    idle = Constraint(lambda x: x[0] - x[1], upper=50)
    sol = solve(nearest(small=small, large=Constraint(jnp.sum, lower=9), idle=idle))
    assert not sol.converged
    assert "'large', 'small'" in sol.message and "penalty" in sol.message
    assert "idle" not in sol.message
    assert any(name.startswith(("small", "large")) for name, _ in sol.worst())


def test_names_stay_text_in_a_notebook():
    problem = nearest(**{"<b>a & b</b>": Constraint(jnp.sum, upper=4)})
    table = solve(problem)._repr_html_()
    assert "&lt;b&gt;a &amp; b&lt;/b&gt;" in table and "<b>" not in table
    assert "CONVERGED" in table and "residual" in table
    table = jax.vmap(lambda steps: solve(problem, max_steps=steps))(
        jnp.array([0, 99, 99])
    )._repr_html_()
    assert "<th>MAX_STEPS</th>" in table and ">2</td>" in table


BAD = {
    "has no limit": {},
    "equals beside": {"equals": 1, "upper": 2},
    "lower is 2 and upper is 1": {"lower": 2, "upper": 1},
    "does not broadcast": {"upper": np.ones(5)},
    "penalty must be at least 0": {"upper": 1, "penalty": -1},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_the_constraint(message):
    with pytest.raises(ValueError, match=f"'ramp'.*{message}"):
        solve(nearest(ramp=Constraint(jnp.diff, **BAD[message])))
