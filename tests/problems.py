"""Problems with known answers, and a residual that shares no code with the library."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvi import Affine, Problem, sets

POSITIVE = sets.NonNegative()


class Known(NamedTuple):
    problem: Problem
    start: Any
    x: Any
    y: Any = None
    z: Any = None


PAPER_M = np.array(
    [
        [0.726, -0.949, 0.266, -1.193, -0.504],
        [1.645, 0.678, 0.333, -0.217, -1.443],
        [-1.016, -0.225, 0.769, 0.934, 1.007],
        [1.063, 0.567, -1.144, 0.550, -0.548],
        [-0.259, 1.453, -1.073, 0.509, 1.026],
    ]
)
PAPER_Q = np.array([5.308, 0.008, -0.938, 1.024, -1.312])
PAPER_STARTS = np.array(
    [[25, 0, 0, 0, 0], [10, 0, 0, 0, 0], [10, 0, 10, 0, 10], [0, 2.5, 2.5, 2.5, 2.5], [1] * 5]
)


def paper(rho=10.0, row_scale=1.0):
    f = lambda x, rho: PAPER_M @ x + rho * jnp.arctan(x - 2) + PAPER_Q
    return Problem(f, POSITIVE, A=row_scale * np.ones(5), b=10.0 * row_scale, args=rho)


def cournot(x):
    total = x.sum()
    price = (5000 / total) ** (1 / 1.1)
    cost = np.array([10.0, 8, 6, 4, 2]) + (x / 5) ** (1 / np.array([1.2, 1.1, 1, 0.9, 0.8]))
    return cost - price * (1 - x / (1.1 * total))


def river(x):
    linear, square = np.array([0.10, 0.12, 0.15]), np.array([0.01, 0.05, 0.01])
    return linear + 2 * square * x - 3 + 0.01 * (x.sum() + x)


def transport(v):
    cost = 0.09 * np.array([[2.5, 1.7, 1.8], [2.5, 1.8, 1.4]])
    return {
        "x": v["w"][:, None] + cost - v["p"][None, :],
        "w": np.array([350.0, 600]) - v["x"].sum(1),
        "p": v["x"].sum(0) - np.array([325.0, 300, 275]),
    }


def kojima_shindo(x):
    a, b, c, d = x
    return jnp.array(
        [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
    )


ROAD = np.array(
    [[10, 0, 0, 5, 0], [0, 15, 0, 0, 5], [0, 0, 20, 0, 0], [2, 0, 0, 20, 0], [0, 1, 0, 0, 25]]
)

KNOWN = {
    "paper": Known(paper(), PAPER_STARTS[0], [2] * 5, y=[2]),
    "cournot": Known(
        Problem(cournot, POSITIVE),
        np.full(5, 10.0),
        [36.932510816, 41.818141660, 43.706578522, 42.659239743, 39.178952517],
    ),
    "capped cournot": Known(
        Problem(cournot, POSITIVE, G=np.ones(5), h=100),
        np.full(5, 10.0),
        [14.050085643, 17.798385274, 20.907189891, 23.111433551, 24.132905641],
        z=[18.195671651],
    ),
    "river": Known(
        Problem(river, POSITIVE, G=[[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]], h=[100, 100]),
        None,
        [21.144796015, 16.027853447, 2.725962701],
        z=[0.574359999, 0],
    ),
    "harker": Known(
        Problem(Affine([[2, 8 / 3], [1.25, 2]], [-34, -24.25]), POSITIVE, G=[1, 1], h=15),
        None,
        [5, 9],
    ),
    "two-way road": Known(
        Problem(
            Affine(ROAD, [1000, 950, 3000, 1000, 1300]),
            POSITIVE,
            A=[[1, 1, 1, 0, 0], [0, 0, 0, 1, 1]],
            b=[210, 120],
        ),
        None,
        [120, 90, 0, 70, 50],
        y=[2550, 2640],
    ),
    "f zero at the start": Known(
        Problem(lambda x: np.array([1.0, 3]) * x, A=[1, 1], b=4), np.zeros(2), [3, 1]
    ),
    "solved at the start": Known(
        Problem(lambda x: np.array([1.0, 3]) * x, A=[1, 1], b=0), np.zeros(2), [0, 0]
    ),
    "infinite bounds": Known(
        Problem(
            lambda x: x - np.array([2.0, -3, 5]),
            sets.Box(np.array([-np.inf, 0, -np.inf]), np.array([1, np.inf, np.inf])),
        ),
        None,
        [1, 0, 5],
    ),
    "no rows": Known(
        Problem(lambda x: x - np.array([3, -0.5]), sets.Box(-1, 1), A=np.zeros((0, 2)), b=[]),
        None,
        [1, -0.5],
    ),
    "integer start": Known(Problem(lambda x: 2 * x - 1, sets.Box(0, 3)), 0, 0.5),
    "logarithm": Known(Problem(lambda x: jnp.log(x) + 3, POSITIVE), 5, np.exp(-3)),
    "logarithm from 0": Known(Problem(lambda x: jnp.log(x) + 3, POSITIVE), 0, np.exp(-3)),
    "tiny f": Known(
        Problem(lambda x: 1e-6 * (x - np.array([1.0, 3])), A=[1, -1], b=0), np.zeros(2), [2, 2]
    ),
    "tiny row": Known(Problem(lambda x: x, A=[1e-9, 1e-9], b=4e-9), np.zeros(2), [2, 2]),
    "repeated rows": Known(
        Problem(lambda x: x - np.array([3.0, 0]), A=[[1, 1], [2, 2], [0, 0]], b=[2, 4, 0]),
        None,
        [2.5, -0.5],
    ),
    "undefined outside": Known(
        Problem(lambda x: x**1.5 + np.array([1.0, 3]), POSITIVE, A=[1, 1], b=1), None, [1, 0]
    ),
    "uneven slopes": Known(Problem(lambda x: np.array([1, 1e-4]) * (x - 1)), np.zeros(2), [1, 1]),
    "flat far out": Known(Problem(lambda x: jnp.arctan(x - 1)), np.array([30.0, -5]), [1, 1]),
    "steep far out": Known(Problem(lambda x: jnp.exp(x) - 2), 20.0, np.log(2)),
    "infinite slope": Known(Problem(lambda x: jnp.sqrt(x) - 2, POSITIVE), 0.0, 4),
}


def hp_hard(n, seed=0):
    rng = np.random.default_rng(seed)
    N, S = rng.uniform(-5, 5, (2, n, n))
    M = N @ N.T + np.triu(S) - np.triu(S).T + np.diag(rng.uniform(0, 0.3, n))
    return {"M": M, "q": rng.uniform(-500, 0, n), "A": np.ones((1, n)), "b": np.array([1.0 * n])}


def affine(M=None, q=None, lower=None, upper=None, **rows):
    domain = POSITIVE if lower is None else sets.Box(lower, upper)
    return Problem(Affine(M, q), domain, **rows)


def numpy_residual(sol, M=None, q=None, A=None, b=None, G=None, h=None, lower=0, upper=np.inf):
    x, y, z = map(np.asarray, (sol.x, sol.y, sol.z))
    force, parts = q + (0 if M is None else M @ x), []
    if A is not None:
        force = force - A.T @ y
        parts.append(A @ x - b)
    if G is not None:
        force = force + G.T @ z
        parts.append(np.minimum(z, h - G @ x))
    return np.abs(np.concatenate([np.clip(force, x - upper, x - lower), *parts])).max()
