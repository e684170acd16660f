"""Classic complementarity models from many starts, and free boundaries on large grids."""

import time

import jax
import numpy as np

import jaxvi
from benchmarks.measuring import ms, print_table, timed, with_peak_memory
from tests.complementarity import MODELS, american_put, obstacle

STARTS = 100
GRIDS = {
    "American put, n = 5,000": (american_put, 5000),
    "American put, n = 50,000": (american_put, 50_000),
    "American put, n = 10,000, a step of 1": (american_put, 10_000, 1.0),
    "Nonlinear obstacle, 200 × 200": (obstacle, 200),
}


def from_many_starts(name):
    model = MODELS[name]
    sol = jax.device_get(jax.vmap(lambda x: jaxvi.solve(model.problem(), x))(model.starts(STARTS)))
    errors = np.array([model.error(x) for x in sol.x[sol.converged]])
    steps = int(np.median(sol.steps[sol.converged]))
    return [name, len(model.start), np.sum(errors <= 1e-5), np.sum(errors > 1e-5), steps]


def on_a_grid(build, *settings):
    start = time.perf_counter()
    sol = jaxvi.solve(build(*settings), progress=False).raise_for_status()
    first = time.perf_counter() - start
    warm = timed(lambda: jaxvi.solve(build(*settings), progress=False), repeats=1)
    return [int(sol.steps), ms(first), ms(warm.seconds)]


def main():
    rows = []
    for work, arguments in GRIDS.items():
        cells, peak = with_peak_memory(on_a_grid, *arguments)
        rows.append([work, *cells, f"{peak:.2f} GB"])
    print_table("Free boundaries", ["Work", "Steps", "First call", "Warm", "Peak memory"], rows)
    header = ["Model", "n", f"Solved, of {STARTS} starts", "Falsely", "Median steps"]
    print_table("Complementarity models", header, map(from_many_starts, MODELS))


if __name__ == "__main__":
    main()
