"""How time and memory grow with the size of a problem or of a batch."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi
from benchmarks.measuring import ms, print_table, timed, timed_jit, with_peak_memory
from tests import families, workloads
from tests.problems import affine, numpy_residual


def sparse_problem(n):
    arrays = families.large_sparse(np.random.default_rng(0), n)
    run = timed(partial(jaxvi.solve, progress=False), affine(**arrays), repeats=3)
    assert numpy_residual(run.result, **arrays) <= 1e-6
    return run.seconds


def small_problems(count):
    def solve(data):
        sol = workloads.solve_all(data)
        return sol.x, sol.converged

    run = timed_jit(solve, workloads.standard_form(count, 10, 3), repeats=3)
    assert run.result[1].all()
    return run.seconds


def hard_item():
    """The time of 4096 easy items, and of the same batch with one ill-conditioned item."""

    def one(slopes):
        return jaxvi.solve(jaxvi.Problem(lambda x: slopes * (x - 1)), jnp.zeros(2)).x

    easy, solve = jnp.ones((4096, 2)), jax.jit(jaxvi.batch(one))
    runs = [timed(solve, slopes, repeats=30) for slopes in (easy, easy.at[77, 1].set(1e-4))]
    assert np.abs(runs[1].result - 1).max() < 1e-5
    return [run.seconds for run in runs]


def main():
    rows = []
    for work, function in [
        ("variables, sparse, an equality for every 50", sparse_problem),
        ("problems with n = 10, m = 3", small_problems),
    ]:
        runs = {size: with_peak_memory(function, size) for size in (100_000, 1_000_000)}
        for size, (seconds, peak) in runs.items():
            ratio = seconds / runs[100_000][0]
            rows.append([f"{size:,} {work}", ms(seconds), f"{ratio:.1f}", f"{peak:.2f} GB"])
    easy, hard = hard_item()
    rows.append(["4096 easy items", ms(easy), "1.0", ""])
    rows.append(["The same, one of condition 1e4", ms(hard), f"{hard / easy:.2f}", ""])
    print_table("Scale", ["Work", "Warm time", "Ratio", "Peak of the process"], rows)


if __name__ == "__main__":
    main()
