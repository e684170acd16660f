"""Derivatives of the solution, against closed forms and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxvi
from jaxvi import Affine, Problem, Status, sets, solve
from tests.problems import POSITIVE

# One method and no fallback compiles fastest; the rule is the same for all solvers.
NEWTON = jaxvi.NewtonADM("semismooth")


def x_of(problem, start=None, **options):
    return solve(problem, start, **{"solver": NEWTON, **options}).x


def both_modes(function, at):
    return jax.jit(lambda at: (jax.jacfwd(function)(at), jax.jacrev(function)(at)))(at)


def test_infinite_bounds_give_no_nan():
    box = sets.Box(jnp.array([-jnp.inf, 0, -jnp.inf]), jnp.array([1, jnp.inf, jnp.inf]))
    shifted = lambda c: x_of(Problem(lambda x: x - c, box))
    for jacobian in both_modes(shifted, jnp.array([2.0, -3, 5])):
        assert_allclose(jacobian, np.diag([0, 0, 1]), atol=1e-12)


@pytest.mark.core
def test_closed_over_value_in_every_order_of_modes():
    root = lambda t: solve(Problem(lambda x: t * x - 6), 0.0, tol=1e-12).x
    assert_allclose(jax.grad(root)(2.0), -1.5)
    for outer in (jax.jacfwd, jax.jacrev):
        for inner in (jax.jacfwd, jax.jacrev):
            assert_allclose(outer(inner(root))(2.0), 1.5)


def test_projection_on_a_simplex_given_as_a_row():
    nearest = lambda c: x_of(Problem(lambda x: x - c, POSITIVE, A=jnp.ones(3), b=1))
    for jacobian in both_modes(nearest, jnp.array([0.6, 0.2, -1])):
        assert_allclose(jacobian, [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]], atol=1e-10)


@pytest.mark.core
def test_a_failed_item_is_nan_but_poisons_nothing_when_masked():
    def item(slope, shift, b):
        f = lambda x: jnp.array([1.0, slope]) * (x - shift)
        return solve(Problem(f, sets.Box(0, 1), A=[1, 1], b=b), solver=NEWTON)

    def loss(slope, shift, b, masked):
        sol = jax.vmap(item, (None, 0, 0))(slope, shift, b)
        return jnp.sum(jnp.where(sol.converged | ~masked, sol.x[:, 0], 0)), sol

    gradient = jax.jit(jax.grad(loss, (0, 2), has_aux=True))
    data = 1.0, jnp.array([0, 0, 0, jnp.nan]), jnp.array([1, 3, 0.5, 1])
    (in_slope, in_b), sol = gradient(*data, True)
    assert sol.status.tolist() == [0, Status.INFEASIBLE, 0, Status.NON_FINITE]
    assert_allclose(sol.x[::2], [[0.5, 0.5], [0.25, 0.25]], atol=1e-6)
    assert_allclose(in_slope, (1 + 0.5) / 4, atol=1e-6)
    assert_allclose(in_b, [0.5, 0, 0.5, 0], atol=1e-9)
    (in_slope, in_b), _ = gradient(*data, False)
    assert np.isnan(in_slope)
    assert_allclose(in_b, [0.5, np.nan, 0.5, np.nan], atol=1e-9)


def test_a_failed_item_does_not_poison_a_shared_matrix():
    def loss(M, q):
        sol = jax.vmap(lambda q: solve(Problem(Affine(M, q)), solver=NEWTON))(q)
        return jnp.sum(jnp.where(sol.converged, sol.x[:, 0], 0))

    q = jnp.array([[-1.0, -2], [jnp.nan, 0]])
    assert_allclose(jax.jit(jax.grad(loss))(jnp.eye(2), q), [[-1, -2], [0, 0]], atol=1e-6)


def through_a_logarithm(W, q):
    """x = exp(-W⁻¹q); a failed item's derivative in W would be 0 × NaN."""
    return solve(Problem(lambda x: W @ jnp.log(x) + q), jnp.ones(len(q)), solver=NEWTON, tol=1e-10)


def test_failed_items_poison_nothing_in_nested_batches_or_second_derivatives():
    def loss(t, q):
        one = lambda q: through_a_logarithm(t * jnp.eye(2), q)
        sol = jax.vmap(jax.vmap(one))(q)
        return jnp.sum(jnp.where(sol.converged, sol.x[..., 0], 0))

    both = jax.jit(jax.value_and_grad(jax.grad(loss)))
    # The first row fails whole, and the second in its first item.
    q = np.full((2, 3, 2), np.nan)
    assert both(1.0, q) == (0, 0)
    q[1, 1:] = [[0.5, 0], [1, 0]]
    c = q[1, 1:, 0]
    assert_allclose(both(1.0, q), [c @ np.exp(-c), (c**2 - 2 * c) @ np.exp(-c)], atol=1e-8)


def test_a_batchs_gradient_does_not_copy_what_f_shares():
    n, size = 100, 4096
    loss = lambda W, q: jax.vmap(through_a_logarithm, (None, 0))(W, q).x.sum()
    program = jax.jit(jax.grad(loss, (0, 1))).lower(np.eye(n), np.zeros((size, n)))
    assert f"{size}x{n}x{n}x" not in program.as_text()
    assert f"{size}x{n}x" in program.as_text()


def test_forward_mode_is_nan_for_a_failed_solve():
    unsolved = lambda c: x_of(Problem(lambda x: x - c), jnp.zeros(2), max_steps=0)
    assert np.isnan(jax.jvp(unsolved, (jnp.ones(2),), (jnp.array([1.0, -1]),))[1]).all()


def test_repeated_and_empty_rows():
    A = np.array([[1.0, 1], [2, 2], [0, 0]])
    point = lambda p: x_of(Problem(lambda x: x - p[:2], A=A, b=p[2] * np.array([1, 2, 0])))
    for jacobian in both_modes(point, jnp.array([3.0, 0, 2])):
        assert_allclose(jacobian, [[0.5, -0.5, 0.5], [-0.5, 0.5, 0.5]], atol=1e-7)


def test_what_is_not_unique_stays_small():
    """Rows that depend on each other up to rounding, each moved alone: no solution is near."""
    rows = np.random.default_rng(0).normal(size=(2, 4))
    A = np.vstack([rows, 0.3 * rows[0] - 0.7 * rows[1]])
    multipliers = lambda b: solve(Problem(lambda x: x, A=A, b=b), solver=NEWTON).y
    for jacobian in both_modes(multipliers, A @ np.ones(4)):
        assert np.abs(jacobian).max() < 100
        assert_allclose(A.T @ jacobian @ A, np.linalg.pinv(rows) @ rows, atol=1e-7)


def test_an_infinite_slope_is_harmless_behind_a_bound_and_nan_elsewhere():
    def second(c, mix):
        f = lambda x: jnp.array([jnp.sqrt(x[0]) + 1, x[1] - c + (jnp.sqrt(x[0]) if mix else 0)])
        return x_of(Problem(f, POSITIVE), jnp.array([0.0, 2]))[1]

    assert_allclose(jax.grad(second)(2.0, False), 1)
    assert np.isnan(jax.grad(second)(2.0, True))


def test_asymmetric_map_and_tiny_cotangent():
    M = np.array([[1.0, 2], [-2, 1]])
    pull = jax.vjp(lambda c: x_of(Problem(lambda x: M @ x - c), jnp.zeros(2)), jnp.ones(2))[1]
    for size in (1, 1e-8):
        rows = [pull(size * row)[0] for row in jnp.eye(2)]
        assert_allclose(rows, size * np.array([[0.2, -0.4], [0.4, 0.2]]), rtol=1e-12)


def test_float32_at_a_kink():
    nearest = lambda c: x_of(Problem(lambda x: x - c, POSITIVE), jnp.zeros(2, "float32"))
    c = jnp.array([[0, 1], [1e4, -1e4]], "float32")
    jacobians = jax.jit(jax.vmap(jax.jacrev(nearest)))(c)
    assert jacobians.dtype == jnp.float32
    assert 0 <= jacobians[0, 0, 0] <= 1
    assert_allclose(jacobians[1], np.diag([1, 0]), atol=1e-6)


def test_vertex_of_a_linear_program_with_and_without_smoothing():
    def vertex(p, smoothing=None):
        problem = Problem(Affine(None, p[:2]), POSITIVE, A=[1, 1], b=p[2])
        return x_of(problem, smoothing=smoothing)

    p = jnp.array([1.0, 2, 3])
    assert_allclose(jax.jacrev(vertex)(p), [[0, 0, 1], [0, 0, 0]], atol=1e-9)
    # At w = (3, -1) the smoothed slopes θ act as springs of stiffness (1 - θ)/θ.
    slopes = 0.5 * (1 + np.array([3, -1]) / np.sqrt(np.array([9, 1]) + 4 * 0.1))
    response = 1 / np.sum((1 - slopes) / slopes)
    assert_allclose(vertex(p, 0.1), [3, 0], atol=1e-6)
    assert_allclose(jax.jacrev(vertex)(p, 0.1)[0, :2], [-response, response], rtol=1e-5)


def test_flows_that_are_not_unique():
    """Two of three paths are the same road, so only their sum is determined."""
    links = np.array([[1.0, 1, 0], [0, 0, 1]])

    def flows(toll):
        f = lambda x: links.T @ (links @ x + jnp.array([toll, 0]))
        return links @ x_of(Problem(f, sets.Simplex(2.0)), jnp.ones(3))

    for jacobian in both_modes(flows, 0.5):
        assert_allclose(jacobian, [-0.5, 0.5], atol=1e-7)


def test_start_and_static_arguments_under_scan():
    def f(x, args):
        return x ** args["power"] - args["levels"][args["pick"]] * (args["kind"] == "plain")

    def final(level, start):
        args = {
            "power": 3,
            "kind": "plain",
            "levels": level * jnp.arange(3.0),
            "pick": jnp.array(2),
        }
        step = lambda x, _: (x_of(Problem(f, args=args), x, tol=1e-10), None)
        return jax.lax.scan(step, start, length=2)[0]

    assert_allclose(jax.grad(final, (0, 1))(4.0, 1.0), [1 / 6, 0], atol=1e-8)


def test_values_of_a_sparse_matrix():
    where = np.array([[0, 0], [1, 1], [0, 1]])

    def first(values):
        M = sparse.BCOO((values, where), shape=(2, 2))
        return x_of(Problem(Affine(M, [-3.0, -1])))[0]

    assert_allclose(jax.jit(jax.grad(first))(jnp.ones(3)), [-2, 1, -1], atol=1e-5)


@pytest.mark.parametrize("rows", [1, 30])
def test_large_systems_go_without_a_matrix(rows, monkeypatch):
    # A poor preconditioner needs more products than this, and the derivative is then NaN.
    monkeypatch.setattr("jaxvi._engine.linear_solves._MOST_PRODUCTS", 60)
    n, rng = 3000, np.random.default_rng(0)
    M = scipy.sparse.diags([-1.5, 3, -0.5], [-1, 0, 1], shape=(n, n)).tocsr()
    A, q, weights = (
        scipy.sparse.kron(np.ones((1, n // rows)), scipy.sparse.eye(rows)).tocsr(),
        *rng.normal(size=(2, n)),
    )

    def loss(q):
        problem = Problem(Affine(M, q), POSITIVE, A=A, b=np.full(rows, 600 / rows))
        x = x_of(problem, solver=jaxvi.AcceleratedADM(), tol=1e-10)
        return weights @ x, x

    gradient, x = jax.grad(loss, has_aux=True)(q)
    free = np.asarray(x) > 1e-8
    kkt = scipy.sparse.bmat([[M[free][:, free], A[:, free].T], [A[:, free], None]]).tocsc()
    expected = np.zeros(n)
    adjoint = scipy.sparse.linalg.spsolve(kkt.T, np.r_[weights[free], np.zeros(rows)])
    expected[free] = -adjoint[:-rows]
    assert_allclose(gradient, expected, atol=1e-7)
    assert_allclose(jax.jvp(lambda q: loss(q)[0], (q,), (weights,))[1], expected @ weights)


def test_an_iterative_solve_that_fails_gives_nan():
    n = 3000
    slopes = jnp.ones(n).at[0].set(0)
    first = lambda c: x_of(
        Problem(lambda x: slopes * x - c), jnp.zeros(n), solver=jaxvi.InexactADM()
    )[0]
    assert np.isnan(jax.grad(first)(jnp.zeros(n))).all()


SIZE = 9
DOMAINS = {
    "reals": lambda p: sets.Reals(),
    "orthant": lambda p: POSITIVE,
    "box": lambda p: sets.Box(p - 1.0, 0.6 * p),
    "simplices": lambda p: sets.Simplex(p * jnp.array([1.0, 2]), sizes=[4, 5]),
    "ball": lambda p: sets.Ball(p, 0.1 * p),
    "l1 ball": lambda p: sets.L1Ball(3 * p),
    "halfspace": lambda p: sets.Halfspace(p + jnp.arange(SIZE), -p),
    "cone": lambda p: sets.SecondOrderCone(),
    "matrices": lambda p: sets.PSDCone(),
    "product": lambda p: sets.Product([sets.Ball(p), sets.Box(0, p)], sizes=[4, 5]),
    "custom": lambda p: sets.Custom(lambda x: jnp.minimum(x, 0.5 * p)),
}
CASES = [(name, NEWTON, 1) for name in DOMAINS]
CASES += [("box", jaxvi.InexactADM(), 1), ("ball", jaxvi.AcceleratedADM(), 2)]
CASES += [("simplices", jaxvi.NewtonADM("interior"), 2), ("orthant", jaxvi.FactoredADM(), 1)]


@pytest.mark.parametrize(("name", "solver", "copies"), CASES)
def test_against_central_differences(name, solver, copies):
    """Every datum moves at once, along a random direction; `copies` repeats the rows of A."""
    rng = np.random.default_rng(1)
    N, S = rng.normal(size=(2, SIZE, SIZE)) / 3
    A, G = rng.normal(size=(2, 2, SIZE))
    inside = DOMAINS[name](1.0).smooth_project(0.1 * jnp.ones(SIZE), 0.1)
    data = {"M": N @ N.T + S - S.T + np.eye(SIZE), "q": -3 * rng.normal(size=SIZE) - 1, "p": 1.0}
    data |= {"A": A, "b": A @ inside, "G": G, "h": G @ inside + 0.05, "bend": 0.3}
    flat, unravel = ravel_pytree(data)
    direction, weights = rng.normal(size=flat.size), rng.normal(size=SIZE + 4)

    def loss(t):
        d = unravel(flat + t * direction)
        f = lambda x: d["M"] @ x + d["q"] + d["bend"] * jnp.tanh(x)
        f = Affine(d["M"], d["q"]) if isinstance(solver, jaxvi.FactoredADM) else f
        rows = {"A": jnp.tile(d["A"], (copies, 1)), "b": jnp.tile(d["b"], copies)}
        problem = Problem(f, DOMAINS[name](d["p"]), G=d["G"], h=d["h"], **rows)
        sol = solve(problem, jnp.zeros(SIZE), solver=solver, tol=1e-13, max_steps=50_000)
        y = sol.y.reshape(copies, 2).sum(0)
        return jnp.sin(weights @ jnp.concatenate([sol.x, y, sol.z]) / 10)

    @jax.jit
    def derivatives(t):
        (value, reverse), (forward, second) = jax.jvp(jax.value_and_grad(loss), (t,), (1.0,))
        return value, reverse, forward, second

    step = 1e-5
    before, (_, reverse, forward, second), after = map(derivatives, (-step, 0.0, step))
    assert abs(reverse) > 1e-3
    assert_allclose([reverse, forward], (after[0] - before[0]) / (2 * step), rtol=1e-6, atol=1e-6)
    assert_allclose(second, (after[1] - before[1]) / (2 * step), rtol=1e-4)


def test_gradients_agree_with_qpax():
    qpax = pytest.importorskip("qpax")
    rng, n = np.random.default_rng(0), 12
    N, A, G = rng.normal(size=(n, n)), rng.normal(size=(3, n)), rng.normal(size=(8, n))
    point, weights = rng.normal(size=(2, n))
    data = N, 10 * rng.normal(size=n), A, A @ point, G, G @ point + rng.uniform(size=8)
    gram = lambda N: N @ N.T + jnp.eye(n)

    def ours(N, q, A, b, G, h):
        return weights @ x_of(Problem(Affine(gram(N), q), A=A, b=b, G=G, h=h), tol=1e-10)

    def theirs(N, *rest):
        return weights @ qpax.solve_qp_primal(gram(N), *rest, solver_tol=1e-8, target_kappa=1e-8)

    # Not in G: qpax 0.1.4 scales that gradient by z once too often, against its own differences.
    with jax.numpy_rank_promotion("allow"):
        gradients = [jax.jit(jax.grad(loss, (0, 1, 2, 3, 5)))(*data) for loss in (ours, theirs)]
    assert_allclose(*(ravel_pytree(gradient)[0] for gradient in gradients), atol=1e-5)
