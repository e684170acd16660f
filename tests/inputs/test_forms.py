"""The forms that input may take, and the errors for those that it may not."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose

import jaxvi
from jaxvi import Affine, Problem, sets, solve, solvers

FORMS = {
    "numpy": lambda M: M,
    "list": lambda M: M.tolist(),
    "table": pd.DataFrame,
    "csr": scipy.sparse.csr_matrix,
    "csc": scipy.sparse.csc_array,
    "bcoo": sparse.BCOO.fromdense,
    "padded bcoo": lambda M: sparse.BCOO.fromdense(M, nse=M.size),
    "bcsr": sparse.BCSR.fromdense,
    "function": lambda M: lambda x: M @ x,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.core
def test_every_form_of_matrix_gives_the_same_system(form):
    rng, n = np.random.default_rng(0), 90
    M, A, G = (rng.normal(size=(m, n)) * (rng.uniform(size=(m, n)) < 0.1) for m in (n, 60, 50))
    A[0] = 1  # One full row rules out the padded layout.
    q, b, h, x, y, z = (rng.normal(size=m) for m in (n, 60, 50) * 2)
    problem = Problem(Affine(FORMS[form](M), q), A=FORMS[form](A), b=b, G=FORMS[form](G), h=h)
    expected = np.concatenate([M @ x + q - A.T @ y + G.T @ z, A @ x - b, h - G @ x])
    system, _ = solvers.prepare(problem)
    assert_allclose(system.F(np.concatenate([x, y, z])), expected, atol=1e-12)
    assert_allclose(system.C.dense(), np.vstack([A, -G]), atol=1e-12)
    assert_allclose(problem.f(x), M @ x + q, atol=1e-12)


def test_pytrees_are_flattened_in_leaf_order():
    f = lambda x: {"b": x["b"], "a": x["a"] - 1}
    problem = Problem(f, A=[[1, 0, 0, 0, 2]], b=[4])
    sol = solve(problem, {"b": 0, "a": np.zeros((2, 2))})
    assert_allclose(sol.x["a"], [[1.6, 1], [1, 1]], atol=1e-6)
    assert_allclose(sol.x["b"], 1.2, atol=1e-6)


def test_a_tuple_of_numbers_may_be_a_vector():
    assert jaxvi.residual(Problem(lambda x: np.eye(2) @ x - 1), (1, 3)) == 2
    assert jaxvi.residual(Problem(lambda x: (x[0], 2 * x[1])), (1, 3)) == 6


def test_a_problem_is_an_immutable_pytree():
    problem = Problem(lambda x, t: x - t, sets.Box(0, 1), A=scipy.sparse.eye(2), b=[0, 0], args=3.0)
    assert jax.jit(jaxvi.residual)(problem, jnp.zeros(2)) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.b = 1


@pytest.mark.core
def test_a_map_with_only_a_reverse_rule():
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))
    root = lambda c: solve(Problem(lambda x: cube(x) - c), 1.0, tol=1e-10).x
    assert_allclose(jax.value_and_grad(root)(8.0), [2, 1 / 12])


@pytest.mark.core
def test_infinite_limits_of_rows():
    def solution(h):
        return solve(Problem(lambda x: x - 3, G=np.eye(2), h=h))

    sol = solution([1, np.inf])
    assert_allclose([*sol.x, *sol.z], [1, 3, 2, 0], atol=1e-6)
    limits = np.array([[1, np.inf], [np.inf, np.inf], [np.inf, 2]])
    slopes = jax.jit(jax.vmap(jax.jacrev(lambda h: solution(h).x)))(limits)
    assert_allclose(slopes, [np.diag(row) for row in np.isfinite(limits)], atol=1e-9)
    assert not solution([1, -np.inf]).converged


def test_pandas_objects_and_scalars_go_wherever_arrays_do():
    series = pd.Series([3.0, 3.0], ["a", "b"])
    box = sets.Box(0 * series, series - [0, 2.5])
    table = pd.DataFrame(np.eye(2), columns=["a", "b"])
    sol = solve(Problem(Affine(table, -series), box, G=table, h=1.0), series, z0=series)
    assert_allclose(sol.x, [1, 0.5], atol=1e-6)
    sol = solve(Problem(lambda x, c: x - c, sets.Ball(1.0, series), args=series), series - 9)
    assert_allclose(sol.x, 3, atol=1e-6)
    assert_allclose(jaxvi.batch(jnp.sum)(table), 1)


@pytest.mark.parametrize("form", ["list", "table", "csc", "bcoo"])
def test_one_triangle_of_p_gets_a_warning(form):
    P = np.array([[2.0, 1], [0, 2]])
    for side, triangle in {"upper": P, "lower": P.T}.items():
        with pytest.warns(UserWarning, match=f"{side} triangle"):
            jaxvi.models.qp(FORMS[form](triangle), [1, 1])
    jaxvi.models.qp(FORMS[form](P + P.T), [1, 1])  # Any warning here would be an error.


def test_rows_given_as_functions_can_use_args():
    def first(weight):
        rows = {"A": lambda x, w: w * x[0] + x[1], "b": 2, "G": lambda x, w: w * x[2], "h": -1}
        return solve(Problem(lambda x, w: x, args=weight, **rows), jnp.zeros(3)).x

    x, slope = jax.jvp(first, (2.0,), (1.0,))
    assert_allclose(x, [0.8, 0.4, -0.5], atol=1e-6)
    assert_allclose(slope, [-0.24, -0.32, 0.25], atol=1e-6)


same = lambda x: x
X = np.zeros(2)
BAD = {
    r"A was given without b": lambda: Problem(same, A=[1, 1]),
    r"h was given without G": lambda: Problem(same, h=1),
    r"A has shape \(1, 3\).*expected shape \(rows, 2\)": lambda: solve(
        Problem(same, A=[[1, 1, 1]], b=1), X
    ),
    r"h has shape \(2,\).*expected shape \(1,\)": lambda: solve(
        Problem(same, G=[1, 1], h=[1, 2]), X
    ),
    r"q has shape \(3,\)": lambda: solve(Problem(Affine(np.eye(2), [1, 2, 3])), X),
    r"Affine gives 3 values": lambda: solve(Problem(Affine(np.ones((3, 2)))), X),
    r"A must be a rectangular array": lambda: Problem(same, A=[[1, 2], [3]], b=[1, 2]),
    r"f must be a function": lambda: Problem(np.eye(2)),
    r"domain must be a set": lambda: Problem(same, domain=sets.NonNegative),
    r"f must return the shape of x, \(2,\), but returned \(\)": lambda: solve(Problem(jnp.sum), X),
    r"f must be traceable.*jax.numpy": lambda: solve(Problem(lambda x: np.exp(x)), X),
    r"x0 is needed": lambda: solve(Problem(same)),
    r"y0 has shape \(2,\)": lambda: solve(Problem(same, A=[1, 1], b=1), y0=X),
    r"tol must be.*-1": lambda: solve(Problem(same), X, tol=-1),
    r"rtol must be.*nan": lambda: solve(Problem(same), X, rtol=np.nan),
    r"max_steps must be a whole": lambda: solve(Problem(same), X, max_steps=2.5),
    r"float32.*jax_enable_x64": lambda: solve(Problem(same), X.astype("float32"), tol=1e-10),
    r"solver must be an instance": lambda: solve(Problem(same), X, solver=jaxvi.NewtonADM),
    r"v must lie in \(0, 1\), but is 1.5": lambda: jaxvi.InexactADM(v=1.5),
    r"beta must lie in": lambda: jaxvi.InexactADM(beta=0),
    r"stop must be": lambda: jaxvi.InexactADM(stop="never"),
    r"FactoredADM needs f to be": lambda: solve(Problem(jnp.tanh), X, solver=jaxvi.FactoredADM()),
    r"interior.*Ball": lambda: solve(
        Problem(same, sets.Ball()), X, solver=jaxvi.NewtonADM("interior")
    ),
    r"history=1000000000 .*limit is 134,217,728": lambda: solve(
        Problem(same), X, history=10**9, iterates=True
    ),
    r"smoothing must lie in": lambda: solve(Problem(same), X, smoothing=-1.0),
}


@pytest.mark.parametrize("message", BAD)
@pytest.mark.core
def test_bad_input_names_its_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()
