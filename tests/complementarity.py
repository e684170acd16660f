"""Classic complementarity models, from their published equations. Most are not monotone."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvi import Problem, sets
from tests.problems import cournot, kojima_shindo


class Model(NamedTuple):
    """f on lower <= x, with a start around which others are drawn."""

    f: Any
    start: Any
    lower: Any = 0.0

    def problem(self):
        return Problem(self.f, sets.Box(self.lower, None))

    def starts(self, count, spread=10.0, seed=0):
        """The usual start, and others with each entry up to `spread` times larger or smaller."""
        factors = spread ** np.random.default_rng(seed).uniform(-1, 1, (count, len(self.start)))
        factors[0] = 1
        return factors * np.array(self.start)

    def error(self, x):
        """The largest violation of complementarity."""
        return float(np.abs(np.minimum(self.f(jnp.asarray(x)), x - self.lower)).max())


def josephy(x):
    """Josephy (1979): Kojima and Shindo's model with other coefficients, and one solution."""
    return kojima_shindo(x) + jnp.array([0, -7 * x[2], 8 - 6 * x[3], 0])


def billups(x):
    """Billups (1995). A descent method stops at 0, which is no solution."""
    return (x - 1) ** 2 - 1.01


def mathiesen(x, share=0.75, labour=1.0, capital=2.0):
    """Mathiesen (1987): one activity and three goods, with the first price fixed at 1."""
    activity, wage, rent = x
    income = labour * wage + capital * rent
    return jnp.array(
        [wage + rent - 1, labour - activity - (1 - share) * income / wage, capital - activity]
    )


def watson(x):
    """Watson (1979): the gradient of exp ‖x - (-1, 0, 1, 2, 3)‖²."""
    shifted = x - jnp.arange(-1.0, 4)
    return 2 * shifted * jnp.exp(shifted @ shifted)


def small_economy(x, labour=8.0, capital=4.0, power=0.8):
    """Wage, employment, price and output, with CES technology."""
    w, L, p, y = x
    unit_cost = (w ** (1 - power) + 1) / 2 - p ** (1 - power)
    return jnp.array(
        [labour - L, L * w**power - y * p**power / 2, unit_cost, labour * w + capital - p * y]
    )


def exchange_economy(rng, goods, traders=5):
    """Scarf's (1967) pure exchange with CES demand. Returns the excess supply at given prices."""
    weights, endowments = rng.uniform(0.1, 1, (2, traders, goods))
    return {
        "weights": weights,
        "endowments": endowments,
        "sigma": rng.uniform(0.3, 2, (traders, 1)),
    }


def excess_supply(prices, economy):
    wishes = economy["weights"] * prices[None] ** -economy["sigma"]
    demand = wishes * ((economy["endowments"] @ prices) / (wishes @ prices))[:, None]
    return (economy["endowments"] - demand).sum(axis=0)


def _scarf(goods):
    economy = exchange_economy(np.random.default_rng(goods), goods)
    return Model(lambda p: excess_supply(jnp.append(p, 1), economy)[:-1], np.ones(goods - 1))


MODELS = {
    "Kojima-Shindo": Model(kojima_shindo, [1.0, 1, 1, 1]),
    "Josephy": Model(josephy, [1.0, 1, 1, 1]),
    "Billups": Model(billups, [0.1]),
    "Mathiesen": Model(mathiesen, [1.0, 1, 1]),
    "Watson": Model(watson, [0.5] * 5),
    "Cournot, five firms": Model(cournot, [10.0] * 5),
    "Small economy": Model(small_economy, [1.0, 4, 1, 8], -np.inf),
    "Exchange, 10 goods": _scarf(10),
}


def american_put(n, step=0.1, volatility=0.3, rate=0.05):
    """One implicit step back in time, on n prices up to 300, for a strike of 100."""
    i = np.arange(1, n + 1)
    payoff = np.maximum(100 - 300 * i / n, 0)
    diffusion, drift = step * volatility**2 * i**2 / 2, step * rate * i / 2

    def f(v):
        padded = jnp.concatenate([jnp.array([100.0]), v, jnp.zeros(1)])
        neighbours = (diffusion - drift) * padded[:-2] + (diffusion + drift) * padded[2:]
        return (1 + step * rate + 2 * diffusion) * v - neighbours - payoff

    return Problem(f, sets.Box(payoff, None), start=payoff)


def obstacle(side, load=10.0):
    """A membrane with a cubic reaction, fixed on the edge of a square and pressed on to a hill."""
    x, y = np.meshgrid(*[np.linspace(0, 1, side + 2)[1:-1]] * 2)
    hill = 0.3 - 3 * ((x - 0.5) ** 2 + (y - 0.4) ** 2)

    def f(u):
        padded = jnp.pad(u, 1)
        around = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
        return (4 * u - around) * (side + 1) ** 2 + 20 * u**3 + load

    return Problem(f, sets.Box(hill, None), start=np.zeros_like(hill))


def exchange_problem(economy):
    goods = economy["weights"].shape[1]
    start = jnp.full(goods, 1 / goods)
    return Problem(excess_supply, sets.Simplex(), args=economy, start=start)
