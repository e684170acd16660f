"""The paper's tables, rule (17) and Lemma 3.2."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxvi
from jaxvi import InexactADM, Problem, Status, solve, solvers
from jaxvi.cli import main
from tests.problems import PAPER_STARTS, POSITIVE, paper

TABLES = [
    (10.0, 0.05, [76, 68, 75, 59, 67], [7.0157e-7, 6.2158e-7, 6.5362e-7, 1.1179e-6, 6.8233e-7]),
    (
        20.0,
        0.01,
        [188, 153, 172, 124, 145],
        [4.3137e-6, 3.6115e-6, 4.4592e-6, 4.0293e-6, 3.7776e-6],
    ),
]


@pytest.mark.parametrize(("rho", "beta", "steps", "errors"), TABLES)
@pytest.mark.core
def test_tables(rho, beta, steps, errors):
    solver = InexactADM(beta=beta, r=1 / beta, stop="step")
    sol = jax.vmap(lambda x0: solve(paper(rho, 5), x0, solver=solver, tol=1e-6))(PAPER_STARTS)
    assert sol.converged.all()
    assert sol.steps.tolist() == steps
    assert_allclose(np.linalg.norm(sol.x - 2, axis=1), errors, rtol=5e-5)


def test_the_command_prints_what_it_computed(capsys):
    assert main(["paper"]) == 0
    rows = [
        line.split(")")[1].split() for line in capsys.readouterr().out.splitlines() if ")" in line
    ]
    assert [int(row[0]) for row in rows] == TABLES[0][2] + TABLES[1][2]
    assert all(row[0] == row[1] and row[2] == row[3] and int(row[4]) <= 40 for row in rows)


@pytest.mark.parametrize("solver", [None, jaxvi.AcceleratedADM()])
def test_few_steps_whatever_the_scale_of_the_row(solver):
    for rho in (10.0, 20.0):
        for scale in (1, 5, 1e4):
            for start in PAPER_STARTS:
                sol = solve(paper(rho, scale), start, solver=solver)
                assert sol.converged
                assert sol.steps <= 40
                assert_allclose(sol.x, 2, atol=1e-6)
                assert_allclose(sol.y, 2 / scale, rtol=1e-5)


def test_beta_and_r_are_batched():
    def item(beta, r):
        return solve(paper(10.0, 5), PAPER_STARTS[0], solver=InexactADM(beta, r, stop="step"))

    sol = jax.vmap(item)(jnp.array([0.05, 0.05, -1]), jnp.array([20, 0.5, 20]))
    assert sol.status.tolist() == [Status.CONVERGED, Status.DIVERGED, Status.INVALID_INPUT]
    assert sol.steps[0] == 76


def test_r_rises_where_the_estimate_of_the_slope_was_local():
    problem = Problem(lambda x: 50 * jnp.arctan(x))
    sol = solve(problem, 100.0, solver=InexactADM())
    assert sol.converged
    assert jaxvi.lipschitz(problem.f, 100.0) < 25 < 50 < sol.r


@pytest.mark.parametrize("n", [4, 300])
def test_lipschitz(n):
    M = np.random.default_rng(0).normal(size=(n, n))
    assert_allclose(jaxvi.lipschitz(lambda x: M @ x, np.ones(n)), np.linalg.norm(M, 2), rtol=0.02)


def planted(seed):
    """A monotone problem with its solution (x*, y*), and a start."""
    rng = np.random.default_rng(seed)
    N, S, A = rng.normal(size=(6, 3)), rng.normal(size=(6, 6)), rng.normal(size=(2, 6))
    M, w, y = N @ N.T + S - S.T, rng.normal(size=6), rng.normal(size=2)
    x = np.maximum(w, 0)
    return M, A.T @ y + (x - w) - M @ x, A, x, y, 3 * rng.uniform(size=6)


def distance(x, y, x_star, y_star, r, beta):
    return r * np.sum((x - x_star) ** 2) + np.sum((y - y_star) ** 2) / beta


init = jax.jit(lambda solver, *rest: solver.init(*rest))
step = jax.jit(lambda solver, *rest: solver.step(*rest))


@given(st.integers(0, 2**32), st.floats(0.01, 10), st.floats(0.1, 0.99))
def test_rule_17_gives_13_and_the_descent_23(seed, beta, v):
    M, q, A, x_star, y_star, x0 = planted(seed)
    system, start = solvers.prepare(Problem(jaxvi.Affine(M, q), POSITIVE, A=A, b=A @ x_star), x0)
    solver = InexactADM(beta=beta, v=v)
    state = init(solver, system, start)
    r = (np.linalg.norm(M, 2) + beta * np.linalg.norm(A.T @ A, 2)) / v
    for _ in range(15):
        x, y, trial = map(np.asarray, (state.x, state.dual, state.prediction.x))
        error = (M + beta * A.T @ A) @ (x - trial)
        assert_allclose(state.r, r)
        assert_allclose(state.prediction.error, error, atol=1e-10)
        assert np.linalg.norm(error) <= v * r * np.linalg.norm(x - trial) + 1e-12
        state = step(solver, system, state)
        gain = beta * np.sum((A @ (trial - x_star)) ** 2) + r * (1 - v**2) * np.sum(
            (x - trial) ** 2
        )
        after = distance(state.x, state.dual, x_star, y_star, r, beta)
        assert after + gain <= distance(x, y, x_star, y_star, r, beta) * (1 + 1e-12)


@given(st.integers(0, 2**32))
def test_another_predictor_fits_the_same_correction(seed):
    """Many projected steps on (6), whose ξ is far smaller than the closed form's."""
    M, q, A, x_star, y_star, x = planted(seed)
    b, beta, H = A @ x_star, 0.5, M + 0.5 * A.T @ A
    r, trial = 0.3 * np.linalg.norm(H, 2), x
    force = lambda t: H @ t + q - beta * A.T @ b + r * (t - x)
    for _ in range(200):
        w = trial - force(trial) / (20 * r)
        trial = np.maximum(w, 0)
    prediction = solvers.Prediction(
        trial, -beta * (A @ trial - b), 20 * r * (trial - w) - force(trial)
    )
    assert solvers.is_accurate(x, prediction, r, 0.5)
    after = distance(solvers.correct(prediction, r), prediction.dual, x_star, y_star, r, beta)
    assert after <= distance(x, 0, x_star, y_star, r, beta) - 0.75 * r * np.sum((x - trial) ** 2)
