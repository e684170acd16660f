"""Published problems with nonlinear constraints, and their known solutions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvi import Constraint, models, sets


class Program(NamedTuple):
    """Minimise `cost` with g >= 0 in its first entries and g = 0 in its last `equalities`."""

    cost: Any
    g: Any
    start: Any
    x: Any
    equalities: int = 0
    lower: Any = None
    upper: Any = None

    def problem(self):
        def values(x):
            return jnp.array(self.g(*x))

        count = len(self.g(*self.start))
        upper = np.where(np.arange(count) < count - self.equalities, np.inf, 0)
        return models.minimize(
            lambda x: self.cost(*x),
            domain=sets.Box(self.lower, self.upper),
            constraints={"g": Constraint(values, lower=0, upper=upper)},
            start=np.array(self.start, float),
        )


# Hock and Schittkowski, Test Examples for Nonlinear Programming Codes (1981), by their numbers.
HOCK_SCHITTKOWSKI = {
    6: Program(lambda a, b: (1 - a) ** 2, lambda a, b: [10 * (b - a**2)], [-1.2, 1], [1, 1], 1),
    10: Program(
        lambda a, b: a - b, lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1], [-10, 10], [0, 1]
    ),
    11: Program(
        lambda a, b: (a - 5) ** 2 + b**2, lambda a, b: [b - a**2], [4.9, 0.1], [1.234773, 1.524664]
    ),
    12: Program(
        lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
        lambda a, b: [25 - 4 * a**2 - b**2],
        [0, 0],
        [2, 3],
    ),
    14: Program(
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        lambda a, b: [1 - a**2 / 4 - b**2, a - 2 * b + 1],
        [2, 2],
        [(7**0.5 - 1) / 2, (7**0.5 + 1) / 4],
        equalities=1,
    ),
    22: Program(
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        lambda a, b: [2 - a - b, b - a**2],
        [2, 2],
        [1, 1],
    ),
    34: Program(
        lambda a, b, c: -a,
        lambda a, b, c: [b - jnp.exp(a), c - jnp.exp(b)],
        [0, 1.05, 2.9],
        [np.log(np.log(10)), np.log(10), 10],
        lower=0,
        upper=[100, 100, 10],
    ),
    43: Program(
        lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        lambda a, b, c, d: [
            8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
            10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
            5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
        ],
        [0, 0, 0, 0],
        [0, 1, 2, -1],
    ),
    65: Program(
        lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
        lambda a, b, c: [48 - a**2 - b**2 - c**2],
        [-5, 5, 0],
        [3.650461821, 3.650461690, 4.620417556],
        lower=[-4.5, -4.5, -5],
        upper=[4.5, 4.5, 5],
    ),
    66: Program(
        lambda a, b, c: 0.2 * c - 0.8 * a,
        lambda a, b, c: [b - jnp.exp(a), c - jnp.exp(b)],
        [0, 1.05, 2.9],
        [0.1841264879, 1.202167873, 3.327322322],
        lower=0,
        upper=[100, 100, 10],
    ),
    71: Program(
        lambda a, b, c, d: a * d * (a + b + c) + c,
        lambda a, b, c, d: [a * b * c * d - 25, a**2 + b**2 + c**2 + d**2 - 40],
        [1, 5, 5, 1],
        [1, 4.7429994, 3.8211503, 1.3794082],
        equalities=1,
        lower=1,
        upper=5,
    ),
    100: Program(
        lambda a, b, c, d, e, f, g: (
            (a - 10) ** 2
            + 5 * (b - 12) ** 2
            + c**4
            + 3 * (d - 11) ** 2
            + (10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g)
        ),
        lambda a, b, c, d, e, f, g: [
            127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
            282 - 7 * a - 3 * b - 10 * c**2 - d + e,
            196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
            -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
        ],
        [1, 2, 0, 4, 0, 1, 1],
        [2.330499, 1.951372, -0.4775414, 4.365726, -0.6244870, 1.038131, 1.594227],
    ),
}
