"""Each builder against an answer from elsewhere, under `vmap` and `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxvi
from jaxvi import models, sets

FIRM_COSTS, FIRM_POWERS = np.array([10.0, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])


def five_firms(**options):
    def cost(x):
        power = 1 + 1 / FIRM_POWERS
        return FIRM_COSTS * x + 5 * (x / 5) ** power / power

    return models.cournot(lambda total: (5000 / total) ** (1 / 1.1), cost, **options)


def entries(x):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])


def solved(problem):
    return entries(jaxvi.solve(problem, tol=1e-9).raise_for_status().x)


def two_players(t):
    costs = [lambda x, t: (x[0] - t) ** 2, lambda x, t: (x[1] - 0.5) ** 2]
    return models.nash(costs, G=[1, 1], h=1, args=t, start=(0.0, 0.0))


TS = np.array([0.9, 1.0, 1.2])

# For t near 1: the problem, and its solution in closed form.
FAMILIES = {
    "lcp": (lambda t: models.lcp([[2 * t, 1], [0, 1]], [-4, 1]), lambda t: [2 / t, 0]),
    "ncp": (
        lambda t: models.ncp(lambda x: jnp.exp(x) - jnp.array([2 * t, 0.5]), start=[1, 1]),
        lambda t: [np.log(2 * t), 0],
    ),
    "mcp": (
        lambda t: models.mcp(lambda x, t: x**3 + x - 10, [0, None], [t, None], args=t),
        lambda t: [t, 2],
    ),
    "qp": (
        lambda t: models.qp([[1, 1], [-1, 3 * t]], [0, 0], A=[1, 1], b=4),
        lambda t: [12 * t / (1 + 3 * t), 4 / (1 + 3 * t)],
    ),
    "lp": (
        lambda t: models.lp([-1, -2], G=[t, 1], h=4, lb=0, ub=3),
        lambda t: [1 / t, 3],
    ),
    "minimize": (
        lambda t: models.minimize(
            lambda x: jnp.exp(x[0]) + t * jnp.exp(x[1]), A=[1, 1], b=0, start=[1, 1]
        ),
        lambda t: [np.log(t) / 2, -np.log(t) / 2],
    ),
    "minimax": (
        lambda t: models.minimax(
            lambda u, v, t: u**2 / 2 + t * u * v - v**2 / 2 + 3 * v,
            domain=(sets.Reals(), sets.Box(0, 1)),
            args=t,
            start=(0.0, 0.0),
        ),
        lambda t: [-t, 1],
    ),
    "matrix_game": (
        lambda t: models.matrix_game([[3 * t, 0], [0, 1]]),
        lambda t: np.array([1, 3 * t, 1, 3 * t]) / (1 + 3 * t),
    ),
    "nash": (two_players, lambda t: [0.25 + t / 2, 0.75 - t / 2]),
    "cournot": (
        lambda t: models.cournot(lambda total: 16 / total, [t, 3]),
        lambda t: 16 * np.array([3, t]) / (t + 3) ** 2,
    ),
    "linear_cournot": (
        lambda t: models.linear_cournot(10, t, [2, 3], cost_slope=[1, 0], capacity=[9, 1]),
        lambda t: [(8 - t) / (2 * t + 1), 1],
    ),
    "spatial_price": (
        lambda t: models.spatial_price(1, t, [10, 4], 1, [[1, 1]]),
        lambda t: [8 / (1 + t), 0],
    ),
    "projection": (
        lambda t: models.projection([2 * t, 1], G=[[1, 1], [0, -1]], h=[2, 0]),
        lambda t: [t + 0.5, 1.5 - t],
    ),
    "paper_example": (lambda t: models.paper_example(10 * t, 5 * t), lambda t: [2] * 5),
}


def side_by_side(problems):
    """Join independent problems into one, so that they share a compilation."""

    def value(problem, x):
        return problem.f(x) if problem.args is None else problem.f(x, problem.args)

    def rows(matrix, vector):
        owners = {name: p for name, p in problems.items() if getattr(p, matrix) is not None}
        product = lambda x: [getattr(p, matrix) @ entries(x[name]) for name, p in owners.items()]
        right = entries([1.0 * getattr(p, vector) for p in owners.values()])
        return {matrix: lambda x: entries(product(x)), vector: right}

    return jaxvi.Problem(
        lambda x: {name: value(problem, x[name]) for name, problem in problems.items()},
        domain=sets.Product({name: problem.domain for name, problem in problems.items()}),
        **rows("A", "b"),
        **rows("G", "h"),
    )


def ones_shaped_as_solution(problem):
    shapes = jax.eval_shape(lambda: jaxvi.solve(problem, solver=jaxvi.InexactADM()).x)
    return jax.tree.map(lambda leaf: np.ones(leaf.shape), shapes)


@pytest.fixture(scope="module")
def batch():
    start = {name: ones_shaped_as_solution(build(1.0)) for name, (build, _) in FAMILIES.items()}

    def first_entries(ts):
        problem = side_by_side({name: FAMILIES[name][0](t) for name, t in ts.items()})
        sol = jaxvi.solve(problem, start, solver=jaxvi.AcceleratedADM(), tol=1e-9)
        x = {name: entries(part) for name, part in sol.x.items()}
        return sum(part[0] for part in x.values()), (x, sol.converged)

    run = jax.jit(jax.vmap(jax.grad(first_entries, has_aux=True)))
    slopes, (x, converged) = run(dict.fromkeys(FAMILIES, TS))
    assert converged.all()
    return x, slopes


@pytest.mark.parametrize("name", FAMILIES)
def test_solutions_and_gradients_of_a_batch(name, batch):
    (x, slopes), answer = batch, FAMILIES[name][1]
    assert_allclose(x[name], [answer(t) for t in TS], atol=1e-7)
    expected = [(answer(t + 1e-6)[0] - answer(t - 1e-6)[0]) / 2e-6 for t in TS]
    assert_allclose(slopes[name], expected, atol=1e-6)


@pytest.mark.parametrize("build", [build for build, _ in FAMILIES.values()], ids=FAMILIES)
def test_a_problem_passes_through_jit(build):
    problem = build(1.0)
    assert jax.tree.structure(jax.eval_shape(lambda p: p, problem)) == jax.tree.structure(problem)


def test_murtys_lcp_is_solved_by_default():
    M = np.eye(40) + 2 * np.triu(np.ones((40, 40)), 1)
    assert_allclose(solved(models.lcp(M, -np.ones(40))), np.eye(40)[-1], atol=1e-7)


def test_lp_agrees_with_linprog():
    rng = np.random.default_rng(0)
    c, G, A, inside = (rng.normal(size=shape) for shape in (8, (5, 8), (2, 8), 8))
    h, b = G @ inside + 0.5, A @ inside
    expected = linprog(c, G, h, A, b, bounds=(-3, 3))
    sol = jaxvi.solve(models.lp(c, scipy.sparse.csr_array(G), h, A, b, -3, 3), tol=1e-9)
    assert_allclose(sol.x, expected.x, atol=1e-6)
    assert_allclose(sol.y, expected.eqlin.marginals, atol=1e-6)
    assert_allclose(sol.z, -expected.ineqlin.marginals, atol=1e-6)


def test_the_row_player_maximises():
    C = np.random.default_rng(1).normal(size=(3, 4))
    # Maximise the value v subject to Cᵀp >= v.
    best = linprog(
        [0, 0, 0, -1],
        np.c_[-C.T, np.ones(4)],
        np.zeros(4),
        [[1, 1, 1, 0]],
        [1],
        bounds=[(0, None)] * 3 + [(None, None)],
    )
    row, column = jaxvi.solve(models.matrix_game(C), tol=1e-9).x
    assert_allclose(row, best.x[:3], atol=1e-6)
    assert_allclose(column, -best.ineqlin.marginals, atol=1e-6)


def test_five_firms_with_a_cap_on_output():
    expected = [14.050085643, 17.798385274, 20.907189891, 23.111433551, 24.132905641]
    capped = five_firms(G=np.ones(5), h=100)
    assert jaxvi.residual(capped, expected, z=18.195671651) < 1e-7
    free = [36.932510816, 41.818141660, 43.706578522, 42.659239743, 39.178952517]
    assert jaxvi.residual(five_firms(), free) < 1e-7


def test_the_papers_multiplier_follows_the_row_scale():
    assert jaxvi.residual(models.paper_example(20, 5), np.full(5, 2.0), y=0.4) < 1e-12
    x = jnp.array([3.0, 2, 2, 2, 2])
    f = lambda rho: (problem := models.paper_example(rho)).f(x, problem.args)
    assert_allclose(f(20) - f(10), [2.5 * np.pi, 0, 0, 0, 0], atol=1e-12)


@pytest.mark.parametrize("form", [lambda C: C, BCOO.from_scipy_sparse, BCSR.from_scipy_sparse])
def test_sparse_matrices_give_the_same_map_and_stay_sparse(form):
    C = np.zeros((30, 30), int)
    C[0, 1], C[5, 3], C[2, 2] = 4, 2, -1
    u, v = np.arange(30.0), np.arange(30.0) ** 2
    sparse = form(scipy.sparse.csr_array(C))
    program, game = models.qp(sparse, np.ones(30)), models.matrix_game(sparse)
    assert_allclose(program.f(u), (C + C.T) @ u / 2 + 1)
    assert_allclose(game.f((u, v)), [-C @ v, C.T @ u])
    assert max(leaf.size for leaf in jax.tree.leaves((program.f, game.f))) < C.size


def test_spatial_prices_with_cross_effects():
    rng = np.random.default_rng(2)
    a, S, b, D, cost, x = (rng.random(shape) for shape in (2, (2, 2), 3, (3, 3), (2, 3), (2, 3)))
    supply, demand = a + S @ x.sum(1), b - D @ x.sum(0)
    expected = [[supply[i] + cost[i, j] - demand[j] for j in range(3)] for i in range(2)]
    assert_allclose(models.spatial_price(a, S, b, D, cost).f(x), expected)


def test_players_may_be_named_and_choose_vectors():
    costs = {"a": lambda x: jnp.sum(x["a"] ** 2) * x["b"], "b": lambda x: x["b"] * x["a"][0]}
    game = models.nash(costs, domain={"a": sets.Simplex(), "b": sets.Box(1, 2)})
    value = game.f({"a": jnp.array([1.0, 2.0]), "b": jnp.array(3.0)})
    assert_allclose(np.r_[value["a"], value["b"]], [6, 12, 1])
    assert jaxvi.residual(game, {"a": [0.5, 0.5], "b": 1.0}) < 1e-12


def test_players_may_share_one_array():
    game = two_players(1.0)
    assert_allclose(game.f(jnp.array([3.0, 1.0]), game.args), [4, 1])


@pytest.mark.parametrize(
    "build",
    [
        lambda v: models.qp(np.eye(2, dtype=int), v, lb=0),
        lambda v: models.matrix_game(np.diag(v)),
        lambda v: models.cournot(lambda total: 16 / total, v),
        lambda v: models.linear_cournot(10, 1, v),
        lambda v: models.spatial_price(1, 1, 10, 1, v[None]),
        lambda v: models.projection(v, A=[1, 1], b=1),
    ],
)
def test_float32_data_gives_a_float32_solution(build):
    problem = build(np.array([1, 2], np.float32))
    sol = jax.eval_shape(lambda: jaxvi.solve(problem, solver=jaxvi.InexactADM()))
    assert {leaf.dtype for leaf in jax.tree.leaves(sol.x)} == {np.dtype(np.float32)}


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda: models.qp(np.ones((2, 3)), [0, 0]), ValueError, r"P has shape \(2, 3\)"),
        (lambda: models.lp([1], lb=0, domain=sets.Ball()), ValueError, "domain or bounds"),
        (lambda: models.matrix_game([1, 2]), ValueError, r"C has shape \(2,\)"),
        (lambda: models.matrix_game([[1, 2], [3]]), TypeError, "C must be a rectangular"),
        (lambda: models.minimize(3), TypeError, "objective must be a function"),
        (lambda: models.nash(jnp.sum), TypeError, "a function for each player"),
        (lambda: models.nash([jnp.sum, 1]), TypeError, r"costs\[1\] must be a function"),
        (lambda: models.linear_cournot(9, 1, 2), ValueError, "one number for each firm"),
        (lambda: models.spatial_price([1, 2], 1, 1, 1, [[1]]), ValueError, "supply_intercept"),
        (lambda: jaxvi.solve(two_players(1.0), (0.0,) * 3), ValueError, "one for each player"),
        (lambda: jaxvi.solve(models.minimize(jnp.sin), [0, 0]), ValueError, "return one number"),
    ],
)
def test_bad_input_is_named(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()
