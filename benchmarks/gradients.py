"""What a gradient costs, in solves and in memory."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi
from benchmarks.measuring import jit_in_turns, ms, print_table, timed, timed_jit, with_peak_memory
from tests.problems import POSITIVE
from tests.workloads import standard_form


def cost(count, n):
    M, A, q, b = standard_form(count, n, n // 5).values()

    def one(q, b):
        problem = jaxvi.Problem(lambda x: M @ x + 0.1 * jnp.tanh(x) + q, POSITIVE, A=A, b=b)
        return jnp.sum(jaxvi.solve(problem, solver=jaxvi.AcceleratedADM()).x ** 2)

    loss = (lambda q: jax.vmap(one)(q, b).sum()) if count > 1 else (lambda q: one(q[0], b[0]))
    value, both = jit_in_turns([loss, jax.value_and_grad(loss)], q)
    assert np.isfinite(both.result[1]).all()
    return [n, count, ms(value.seconds), ms(both.seconds), f"{both.seconds / value.seconds:.2f}"]


def matrix_free(n, timer):
    def loss(q):
        f = lambda x: 3 * x - 1.5 * jnp.roll(x, 1) - 0.5 * jnp.roll(x, -1) + jnp.tanh(x) + q
        problem = jaxvi.Problem(f, POSITIVE, A=jnp.sum, b=0.3 * n)
        return jnp.sum(jaxvi.solve(problem, jnp.zeros(n)).x ** 2)

    run = timer(jax.grad(loss), np.random.default_rng(0).normal(size=n), repeats=2)
    assert np.isfinite(run.result).all()
    return run.seconds


def main():
    # First, because a new process starts with its parent's peak.
    timers = {"outside jit": timed, "under jit": timed_jit}
    large = {how: with_peak_memory(matrix_free, 100_000, timer) for how, timer in timers.items()}
    rows = [cost(count, n) for n in (10, 50, 200) for count in (1, 256)]
    header = ["n", "Items", "Solve", "Value and gradient", "Ratio"]
    print_table("Gradients through AcceleratedADM", header, rows)
    for how, (seconds, peak) in large.items():
        print(f"\nA matrix-free gradient at n = 100,000, {how}: {ms(seconds)}, peak {peak:.2f} GB.")


if __name__ == "__main__":
    main()
