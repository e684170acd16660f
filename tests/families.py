"""Random problems of the kinds that are hard for solvers, as dictionaries of NumPy arrays."""

import operator

import jax
import numpy as np
import scipy.sparse


def stacked(draw, count, seed=0):
    rng = np.random.default_rng(seed)
    items = [draw(rng) for _ in range(count)]
    return {name: np.stack([item[name] for item in items]) for name in items[0]}


def cast(arrays, dtype):
    return {name: array.astype(dtype) for name, array in arrays.items()}


def items(arrays, sol):
    """The data and the solution of each item of a batch."""
    for k in range(len(sol.status)):
        yield jax.tree.map(operator.itemgetter(k), (arrays, sol))


def matrix_game(rng, size=50):
    C, zero = rng.normal(size=(size, size)), np.zeros((size, size))
    A = np.kron(np.eye(2), np.ones(size))
    return {
        "M": np.block([[zero, -C], [C.T, zero]]),
        "q": np.zeros(2 * size),
        "A": A,
        "b": np.ones(2),
    }


def linear_program(rng, rows=40, n=100):
    A = rng.normal(size=(rows, n))
    q = A.T @ rng.normal(size=rows) + rng.uniform(size=n)
    return {"M": np.zeros((n, n)), "q": q, "A": A, "b": A @ rng.uniform(size=n)}


def ill_conditioned_qp(rng, n=50, rows=10):
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    A = rng.normal(size=(rows, n))
    M = Q @ np.diag(np.logspace(-4, 4, n)) @ Q.T
    return {"M": M, "q": rng.normal(size=n), "A": A, "b": A @ rng.uniform(size=n)}


def copied_market(rng, regions=10):
    """The transport market, whose flows are not unique, in identical regions."""
    cost = 0.09 * np.array([2.5, 1.7, 1.8, 2.5, 1.8, 1.4]) * rng.uniform(0.5, 2)
    B = np.vstack([-np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3))])
    M = np.block([[np.zeros((6, 6)), -B.T], [B, np.zeros((5, 5))]])
    q = np.concatenate([cost, [350, 600, -325, -300, -275]])
    return {"M": np.kron(np.eye(regions), M), "q": np.tile(q, regions)}


def planted(rng, n=12, equalities=4, inequalities=5):
    """A solvable problem: degenerate, short of rank, and with f and each row scaled at random."""
    low_rank = lambda: rng.normal(size=(n, n)) * (np.arange(n) < rng.integers(0, n + 1))[None, :]
    N, U, V = low_rank(), low_rank(), rng.normal(size=(n, n)) * rng.integers(0, 2)
    M = N @ N.T + U @ V.T - V @ U.T
    x = rng.uniform(size=n) * 10 ** rng.uniform(-1, 2)
    # 0: free; 1: inside its bounds; 2, 3: at its lower or upper bound; 4: fixed.
    kind = rng.choice(5, n, p=[0.1, 0.3, 0.4, 0.15, 0.05])
    lower = np.select([kind == 0, np.isin(kind, (2, 4))], [-np.inf, x], x - rng.uniform(size=n))
    room = np.where(rng.uniform(size=n) < 0.6, np.inf, rng.uniform(size=n))
    upper = np.select([kind == 0, kind >= 3], [np.inf, x], x + room)
    often_zero = lambda count: rng.uniform(size=count) * (rng.uniform(size=count) < 0.6)
    force = often_zero(n) * np.select([kind == 2, kind == 3], [1, -1], 0)
    rows = rng.normal(size=(equalities + inequalities, n))
    rows *= rng.uniform(size=rows.shape) < rng.uniform(0.3, 1.5)
    for target in rng.permutation(len(rows))[: rng.integers(0, 4)]:
        rows[target] = rng.integers(-1, 2, 2) @ rows[rng.integers(0, len(rows), 2)]
    A, G = rows[:equalities], rows[equalities:]
    is_active = rng.uniform(size=inequalities) < 0.6
    z, slack = often_zero(inequalities) * is_active, rng.uniform(size=inequalities) * ~is_active
    q = force - M @ x + A.T @ rng.normal(size=equalities) - G.T @ z
    gain, (a, g) = (
        10 ** rng.uniform(-6, 6),
        np.split(10 ** rng.uniform(-6, 6, len(rows)), [equalities]),
    )
    scaled = {"A": a[:, None] * A, "b": a * (A @ x), "G": g[:, None] * G, "h": g * (G @ x + slack)}
    return {"M": gain * M, "q": gain * q, "lower": lower, "upper": upper, **scaled}


def infeasible(rng, gap=1e-3, n=12):
    """x >= 0, with an inequality that a mix of the equalities contradicts by `gap`."""
    N, A = rng.normal(size=(n, n)) * rng.integers(0, 2), rng.normal(size=(4, n))
    x = rng.uniform(size=n) * (np.arange(n) < n // 2)
    row = rng.normal(size=4) @ A + rng.uniform(size=n) * (x == 0)
    q = A.T @ rng.normal(size=4) + rng.uniform(size=n)
    return {
        "M": N @ N.T,
        "q": q,
        "A": A,
        "b": A @ x,
        "G": row[None],
        "h": np.array([row @ x - gap]),
    }


def endless(rng, n=12):
    """Feasible, with a ray in x >= 0 that the rows and M do not see and along which q falls."""
    ray = rng.uniform(size=n) * (np.arange(n) < 4)
    blind = np.eye(n) - np.outer(ray, ray) / (ray @ ray)
    N, A = blind @ rng.normal(size=(n, n)) * rng.integers(0, 2), rng.normal(size=(3, n)) @ blind
    q = blind @ rng.normal(size=n) - ray
    return {"M": N @ N.T, "q": q, "A": A, "b": A @ rng.uniform(size=n)}


def large_sparse(rng, n):
    """An asymmetric tridiagonal M, and an equality for every 50 variables, each in two rows."""
    M = scipy.sparse.diags([-1.2, 3.0, -0.8], [-1, 0, 1], shape=(n, n), format="csr")
    rows, columns = rng.integers(0, n // 50, 2 * n), np.repeat(np.arange(n), 2)
    A = scipy.sparse.csr_array((rng.normal(size=2 * n), (rows, columns)), (n // 50, n))
    return {"M": M, "q": rng.normal(size=n), "A": A, "b": A @ rng.uniform(size=n)}


def is_solved(sol, arrays, tol=1e-6):
    """What `converged` promises, in the user's units and with f and the rows brought to size 1."""
    M, q, A, b, G, h = (arrays[name] for name in "MqAbGh")
    x, y, z = map(np.asarray, (sol.x, sol.y, sol.z))
    terms = M @ x, q, -A.T @ y, G.T @ z
    gain = max(np.linalg.norm(M, 2), np.abs(M @ x + q).max()) or 1
    norms = [np.where(np.any(C, 1), np.linalg.norm(C, axis=1), 1) for C in (A, G)]
    for f_unit, a_unit, g_unit in ((1, 1, 1), (gain, *norms)):
        force = sum(terms) / f_unit
        checks = [
            (
                np.clip(force, x - arrays["upper"], x - arrays["lower"]),
                np.abs(terms).max() / f_unit + np.abs(x).max(),
            ),
            ((A @ x - b) / a_unit, np.abs(A) @ np.abs(x) / a_unit),
            (np.minimum(z * g_unit / f_unit, (h - G @ x) / g_unit), np.abs(G) @ np.abs(x) / g_unit),
        ]
        if not all(np.all(np.abs(error) <= 1.001 * tol + 1e-14 * size) for error, size in checks):
            return False
    return True
