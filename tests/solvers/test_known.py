"""Problems with known answers, crossed with the solvers."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvi
from jaxvi import Affine, Problem, sets, solve
from tests import problems
from tests.problems import KNOWN, POSITIVE, affine, numpy_residual

SOLVERS = {
    "default": None,
    "accelerated": jaxvi.AcceleratedADM(),
    "semismooth": jaxvi.NewtonADM("semismooth"),
    "interior": jaxvi.NewtonADM("interior"),
    "krylov": jaxvi.NewtonADM(linear="krylov"),
    "factored": jaxvi.FactoredADM(),
    "inexact": jaxvi.InexactADM(),
}
NONLINEAR = ["capped cournot", "logarithm", "undefined outside", "tiny f", "steep far out"]
CASES = [(name, "default") for name in KNOWN]
CASES += [(name, solver) for name in NONLINEAR for solver in ("accelerated", "semismooth")]


@pytest.mark.parametrize(("name", "solver"), CASES)
def test_known_answer(name, solver):
    known = KNOWN[name]
    sol = solve(known.problem, known.start, solver=SOLVERS[solver]).raise_for_status()
    # A first method that fails must not hide behind its fallback.
    assert solver != "default" or sol.steps <= 30
    for part in "xyz":
        if getattr(known, part) is not None:
            assert_allclose(getattr(sol, part), getattr(known, part), rtol=2e-6, atol=1e-5)


def mixed(dtype=np.float64):
    """Asymmetric, with equalities, inequalities and both kinds of bound."""
    rng = np.random.default_rng(0)
    N, S, A, G = (rng.normal(size=(rows, 8)) / 3 for rows in (8, 8, 2, 3))
    x = rng.uniform(size=8)
    arrays = {"M": N @ N.T + S - S.T + 0.3 * np.eye(8), "q": rng.normal(size=8), "A": A, "b": A @ x}
    arrays |= {"G": G, "h": G @ x + 0.01, "lower": np.zeros(8), "upper": np.ones(8)}
    return {name: array.astype(dtype) for name, array in arrays.items()}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("solver", list(SOLVERS)[1:])
def test_every_solver_cold_and_warm(solver, dtype):
    arrays = mixed(dtype)
    with jax.numpy_dtype_promotion("strict"):
        sol = solve(affine(**arrays), solver=SOLVERS[solver]).raise_for_status()
        assert sol.status == jaxvi.Status.CONVERGED
    assert sol.x.dtype == sol.y.dtype == sol.z.dtype == dtype
    assert numpy_residual(sol, **arrays) <= (1e-6 if dtype == np.float64 else 6e-5)
    assert_allclose(sol.residual, numpy_residual(sol, **arrays), atol=10 * np.finfo(dtype).eps)
    assert sol.x.min() >= 0 and sol.x.max() <= 1 and sol.z.min() >= 0
    if dtype == np.float64:
        assert solve(affine(**arrays), sol, solver=SOLVERS[solver]).steps <= 1


@pytest.mark.core
def test_a_warm_start_saves_steps_on_a_nearby_problem():
    arrays = mixed()
    moved = affine(**arrays | {"q": arrays["q"] + 1e-4})
    for solver in (SOLVERS["accelerated"], SOLVERS["inexact"]):
        warm = solve(moved, solve(affine(**arrays), solver=solver), solver=solver)
        assert warm.converged
        assert 0 < warm.steps < solve(moved, solver=solver).steps


def test_transport_market():
    start = {"x": np.zeros((2, 3)), "w": np.zeros(2), "p": np.zeros(3)}
    sol = solve(Problem(problems.transport, POSITIVE), start)
    assert sol.converged
    assert_allclose(sol.x["p"], [0.225, 0.153, 0.126], atol=1e-5)
    assert_allclose(sol.x["w"], 0, atol=1e-5)
    assert_allclose(sol.x["x"].sum(0), [325, 300, 275], atol=1e-5)


def test_kojima_shindo_is_right_or_not_converged():
    answers = np.array([[6**0.5 / 2, 0, 0, 0.5], [1, 0, 3, 0]])
    starts = np.random.default_rng(0).uniform(0, 3, (20, 4))
    sols = [solve(Problem(problems.kojima_shindo, POSITIVE), start) for start in starts]
    errors = [np.abs(answers - np.asarray(sol.x)).max(1).min() for sol in sols if sol.converged]
    assert len(errors) >= 15
    assert max(errors) < 1e-4


@pytest.mark.parametrize("solver", ["default", "accelerated", "factored"])
def test_hp_hard(solver):
    arrays = problems.hp_hard(100)
    sol = solve(affine(**arrays), solver=SOLVERS[solver])
    assert sol.converged
    assert numpy_residual(sol, **arrays) <= 1e-6


def test_monotone_lcps(data):
    for name, lcp in json.loads((data / "lcp" / "monotone.json").read_text()).items():
        arrays = {"M": np.array(lcp["M"], float), "q": np.array(lcp["q"], float)}
        sol = solve(affine(**arrays))
        assert sol.converged, name
        assert numpy_residual(sol, **arrays) <= 1e-6, name


def test_float32_at_a_kink_and_far_out():
    nearest = lambda c: solve(Problem(lambda x: x - c, POSITIVE), jnp.zeros(2, "float32"))
    c = jnp.array([[0, 1], [1e4, -1e4]], "float32")
    together = jax.vmap(nearest)(c)
    assert together.converged.all()
    for x in (together.x, np.array([nearest(row).x for row in c])):
        assert_allclose(x, [[0, 1], [1e4, 0]], rtol=2e-6, atol=1e-4)


@pytest.mark.parametrize("solver", ["default", "accelerated"])
def test_matrix_game_on_simplices(solver):
    C = np.random.default_rng(0).normal(size=(20, 15))
    f = lambda x: (-C @ x[1], C.T @ x[0])
    problem = Problem(f, sets.Product(sets.Simplex(), sets.Simplex()))
    sol = solve(problem, (np.zeros(20), np.zeros(15)), solver=SOLVERS[solver]).raise_for_status()
    assert np.max(C @ sol.x[1]) - np.min(C.T @ sol.x[0]) < 1e-5


@pytest.mark.parametrize("solver", ["default", "accelerated", "krylov"])
def test_nearest_correlation_matrix(solver):
    target = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
    problem = Problem(lambda X: X - target, sets.PSDCone(), A=jnp.diagonal, b=np.ones(3))
    sol = solve(problem, np.eye(3), solver=SOLVERS[solver]).raise_for_status()
    assert_allclose(sol.x[0], [1, 0.7607, 0.1573], atol=1e-4)


@pytest.mark.parametrize("solver", ["accelerated", "semismooth", "interior"])
def test_f_is_only_evaluated_in_the_domain(solver):
    seen = []

    def f(x):
        jax.debug.callback(seen.append, x)
        return 5 * x - jnp.array([9.0, -4, 1])

    solve(
        Problem(f, sets.Box(0.1, 0.7), A=[1, 2, 3], b=2), solver=SOLVERS[solver]
    ).raise_for_status()
    assert np.min(seen) >= 0.1 and np.max(seen) <= 0.7


@pytest.mark.core
def test_a_solver_of_ones_own():
    class Extragradient(jaxvi.solvers.Solver):
        def init(self, system, start):
            return start

        def step(self, system, state):
            u = jnp.concatenate([state.x, state.dual])
            trial = system.project_pair(u - 0.3 * system.F(u))
            x, dual = system.split(system.project_pair(u - 0.3 * system.F(trial)))
            return state._replace(x=x, dual=dual)

    sol = solve(Problem(Affine(np.eye(2), [0, 1]), A=[1, 1], b=1), solver=Extragradient())
    assert sol.solver == "Extragradient"
    assert_allclose(sol.x, [1, 0], atol=1e-5)
