"""16,384 starts of the paper's example, beside the paper's loop in NumPy and in JAX."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi
from benchmarks.measuring import ms, print_table, timed, timed_jit
from tests.problems import PAPER_M, PAPER_Q, paper

STARTS = np.random.default_rng(0).uniform(0, 10, (16_384, 5))
BETA, ROW, TOTAL = 0.05, np.full(5, 5.0), 50.0


def advance(xp, x, y):
    """One step of the paper, and its length."""
    f = lambda x: PAPER_M @ x + 10 * xp.arctan(x - 2) + PAPER_Q
    value = f(x)
    trial = xp.maximum(x - BETA * (value - ROW * (y - BETA * (ROW @ x - TOTAL))), 0)
    error = value - f(trial) + BETA * ROW * (ROW @ (x - trial))
    change = -BETA * (ROW @ trial - TOTAL)
    return trial + BETA * error, y + change, xp.linalg.norm(x - trial) + abs(change)


def numpy_loop(x):
    state = x, 0.0, np.inf
    while state[2] >= 1e-6:
        state = advance(np, *state[:2])
    return state[0]


def jax_loop(x):
    step = lambda state: advance(jnp, *state[:2])
    return jax.lax.while_loop(lambda state: state[2] >= 1e-6, step, (x, 0.0, jnp.inf))[0]


def ours(solver):
    return lambda x0: jaxvi.solve(paper(10.0, 5), x0, solver=solver).x


def main():
    first, second = (timed(ours(None), start, repeats=1).seconds for start in STARTS[:2])
    verbatim = jaxvi.InexactADM(BETA, 1 / BETA, stop="step")
    runs = {
        "NumPy loop": timed(lambda: np.array([numpy_loop(x) for x in STARTS]), repeats=1),
        "The same loop under `jit(vmap)`": timed_jit(jax.vmap(jax_loop), STARTS),
        "`InexactADM`": timed_jit(jax.vmap(ours(verbatim)), STARTS),
        "`AcceleratedADM`": timed_jit(jax.vmap(ours(jaxvi.AcceleratedADM())), STARTS),
        "Default solver": timed_jit(jax.vmap(ours(None)), STARTS),
    }
    base = runs["NumPy loop"].seconds
    rows = [
        [
            name,
            ms(t.seconds),
            f"{base / t.seconds:.0f}×",
            f"{t.compiling:.1f} s",
            f"{abs(t.result - 2).max():.0e}",
        ]
        for name, t in runs.items()
    ]
    print_table("The paper's example", ["Method", "Time", "Speed-up", "Compile", "Error"], rows)
    print(f"\nOne solve outside jit: {ms(first)} the first time, then {ms(second)}.")


if __name__ == "__main__":
    main()
