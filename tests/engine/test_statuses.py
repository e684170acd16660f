"""Solves that fail: each says why, soon, and with a proof where there is one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvi
from jaxvi import Affine, Problem, SolveError, Status, sets, solve
from tests import families
from tests.problems import PAPER_STARTS, POSITIVE, affine, numpy_residual, paper

SOLVERS = [None, jaxvi.AcceleratedADM(), jaxvi.InexactADM(), jaxvi.FactoredADM()]


@pytest.mark.parametrize("solver", SOLVERS)
def test_contradictory_rows_and_an_endless_push(solver):
    A = np.array([[1.0, 1], [2, 2], [0, 0]])
    b = np.array([2.0, 5, 0])
    sol = solve(Problem(Affine(np.eye(2), [-3.0, 0]), POSITIVE, A=A, b=b), solver=solver)
    assert sol.status == Status.INFEASIBLE
    assert np.all(A.T @ sol.certificate.y <= 1e-9) and b @ sol.certificate.y > 0.01

    sol = solve(
        Problem(Affine(0 * np.eye(2), [-1.0, 1]), POSITIVE, A=0 * A, b=0 * b), solver=solver
    )
    assert sol.status == Status.NO_SOLUTION
    assert sol.steps < 200
    assert_allclose(sol.certificate.x, [1, 0], atol=1e-9)
    assert "certificate.x" in sol.message


def test_a_constant_push_in_both_precisions():
    for dtype in (np.float64, np.float32):
        push = lambda upper: solve(Problem(lambda x: -1.0, sets.Box(0, upper)), dtype(0))  # noqa: B023
        assert push(np.inf).status == Status.NO_SOLUTION
        assert push(1e6).converged
        assert_allclose(push(1e6).x, 1e6, rtol=2e-6)


def test_near_misses_are_told_apart():
    rng = np.random.default_rng(0)
    for _ in range(30):
        arrays = families.infeasible(rng, gap=1e-3)
        sol = solve(affine(**arrays))
        _, y, z = jax.device_get(sol.certificate)
        assert sol.status == Status.INFEASIBLE
        assert z.min() >= 0 and np.max(arrays["A"].T @ y - arrays["G"].T @ z) <= 1e-8
        assert arrays["b"] @ y - arrays["h"] @ z > 1e-6

        touching = arrays | {"h": arrays["h"] + 1e-3}
        assert numpy_residual(solve(affine(**touching)).raise_for_status(), **touching) <= 1e-6


def test_rays_can_be_checked():
    rng = np.random.default_rng(0)
    for _ in range(30):
        arrays = families.endless(rng)
        sol = solve(affine(**arrays))
        ray = np.asarray(sol.certificate.x)
        assert sol.status == Status.NO_SOLUTION
        assert ray.min() >= -1e-9 and arrays["q"] @ ray < 0
        assert np.abs(arrays["A"] @ ray).max() < 1e-8 and np.abs(arrays["M"] @ ray).max() < 1e-6


@pytest.mark.parametrize(
    ("domain", "edge"), [(sets.Ball(1.0), 5.0), (sets.Simplex(1.0), 4.0), (sets.Box(0, 1), 7.0)]
)
def test_a_row_that_just_misses_the_domain(domain, edge):
    status = lambda b: solve(Problem(lambda x: x, domain, A=[3, 4], b=b)).status
    assert status(edge + 1e-3) == Status.INFEASIBLE
    assert status(edge - 1e-3) == Status.CONVERGED


def test_far_solutions_are_not_taken_for_none():
    far = lambda M, q, G, h: solve(
        affine(M=np.array(M), q=np.array(q), G=np.array(G), h=np.array(h))
    )
    for sol, x in [
        (far([[1e-9, 0], [0, 1.0]], [-1.0, 0], [[0.0, 0]], [1.0]), [1e9, 0]),
        (far([[0, 1e-7], [-1e-7, 0]], [-1.0, 1], [[0.0, 0]], [1.0]), [1e7, 1e7]),
        (far([[0.0, 0], [0, 0]], [1.0, 1], [[1, -1e-6]], [-1.0]), [0, 1e6]),
    ]:
        assert sol.converged
        assert_allclose(sol.x, x, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("solver", [None, jaxvi.AcceleratedADM()])
def test_nan_and_infinity(solver):
    def attempt(shift=1.0, b=1.0, a=1.0, start=0.0, wall=np.inf):
        f = lambda x, p: jnp.where(x.sum() > p[1], jnp.nan, x - p[0])
        problem = Problem(f, POSITIVE, A=np.array([a, 1]), b=np.array(b), args=(shift, wall))
        return solve(problem, np.full(2, start), solver=solver)

    assert attempt().converged
    for name in ("shift", "b", "a", "start"):
        for value in (np.nan, np.inf):
            sol = attempt(**{name: value})
            assert (sol.status, sol.steps) == (Status.NON_FINITE, 0)
    sol = attempt(wall=0.5)
    assert sol.status in (Status.NON_FINITE, Status.STALLED)
    assert "finite" in sol.message
    assert sol.steps < 1000


def test_a_map_that_is_not_monotone_is_named():
    sol = solve(Problem(lambda x: -x - 1, POSITIVE), np.ones(2))
    assert not sol.converged
    assert "not monotone" in sol.message


def test_traced_values_out_of_range():
    def item(lower, tol, offset):
        problem = Problem(lambda x: x, sets.Box(lower, 1.0), A=lambda x: x.sum() + offset, b=1)
        return solve(problem, jnp.zeros(2), tol=tol, solver=jaxvi.InexactADM())

    sol = jax.vmap(item)(*jnp.array([[0, 2, 0, 0], [1e-6, 1e-6, -1, 1e-6], [0, 0, 0, 1]]))
    assert sol.status.tolist() == [Status.CONVERGED] + [Status.INVALID_INPUT] * 3
    with pytest.raises(SolveError, match=r"INVALID_INPUT for 3 of 4 items \(1, 2, 3\).*lower <="):
        sol.raise_for_status()
    assert "1 CONVERGED, 3 INVALID_INPUT" in repr(sol)


def test_running_out_of_steps_returns_the_best_point_and_the_worst_entries():
    problem = Problem(lambda x: {"p": x["p"] - 1}, A=[0, 1, 0], b=9)
    sol = solve(problem, {"p": np.array([1.0, 1, 4])}, max_steps=0)
    assert sol.status == Status.MAX_STEPS
    assert sol.worst() == [("row A[0]", 8), ("x['p'][2]", 3)]
    assert sol.residual == jaxvi.residual(problem, sol.x, sol.y, sol.z) == 8
    assert "max_steps" in repr(sol)


def test_history_has_an_entry_for_each_step():
    def run(start, max_steps):
        solver = jaxvi.AcceleratedADM()
        return solve(paper(), start, solver=solver, history=50, iterates=True, max_steps=max_steps)

    sol = jax.jit(jax.vmap(run))(PAPER_STARTS[:2], jnp.array([100, 7]))
    assert sol.status.tolist() == [Status.CONVERGED, Status.MAX_STEPS]
    assert sol.steps[1] == 7
    assert np.isfinite(sol.history.residual).sum(1).tolist() == (sol.steps + 1).tolist()
    assert_allclose(sol.history.x[:, 0], PAPER_STARTS[:2])
    assert_allclose(sol.history.residual[0, sol.steps[0]], sol.residual[0])
    point = sol.history.x[1, 3], sol.history.y[1, 3]
    assert_allclose(sol.history.residual[1, 3], jaxvi.residual(paper(), *point))
    assert np.all(sol.history.r[1, :8] > 0) and np.all(sol.history.beta[1, :8] > 0)


def test_a_tolerance_below_rounding_ends_soon():
    sol = solve(paper(), PAPER_STARTS[0], tol=0, rtol=0)
    assert sol.status == Status.STALLED or sol.residual == 0
    assert sol.steps < 500
    assert_allclose(sol.x, 2, atol=1e-13)
