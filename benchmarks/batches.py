"""Batches of small problems, beside DAQP, OSQP and qpax. `--plot` redraws the docs' picture."""

import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi
from benchmarks import paper, peers
from benchmarks.measuring import ROOT, Timing, ms, print_table, timed_jit, with_gradient
from tests import problems


class Row(NamedTuple):
    """`runs` maps a solver's name to its timing, whose result is the error of each item's x."""

    work: str
    runs: dict[str, Timing]
    floor: float


def draw(count, n, m, own_matrices=False):
    rng = np.random.default_rng(0)
    N = rng.normal(size=(count, n, n) if own_matrices else (n, n))
    M = N @ N.swapaxes(-1, -2) / n + 0.1 * np.eye(n)
    if own_matrices:
        S = rng.normal(size=N.shape) / np.sqrt(n)
        M += S - S.swapaxes(1, 2)
    A = rng.normal(size=(m, n))
    return M, A, rng.normal(size=(count, n)), rng.uniform(size=(count, n)) @ A.T


def exact(M, A, q, b, guess):
    """The solution to rounding, by NumPy: swap entries of a guessed support until it is optimal."""
    free, m = guess > 1e-7, len(b)
    for _ in range(100):
        kkt = np.block([[M[np.ix_(free, free)], -A[:, free].T], [A[:, free], np.zeros((m, m))]])
        u, x = np.linalg.solve(kkt, np.concatenate([-q[free], b])), np.zeros_like(q)
        x[free] = u[:-m]
        wrong = np.where(free, x, M @ x + q - A.T @ u[-m:]) < -1e-12
        if not wrong.any():
            return x
        free[np.argmax(wrong)] ^= True
    raise RuntimeError("found no reference solution")


def solve_one(M, A, q, b):
    return jaxvi.solve(problems.affine(M=M, q=q, A=A, b=b))


def ours(M, A, q, b):
    sol = jaxvi.batch(solve_one, (0 if M.ndim == 3 else None, None, 0, 0))(M, A, q, b)
    return sol.x, sol.steps


def with_errors(runs, data):
    M, A, q, b = data
    matrices, guesses = np.broadcast_to(M, (len(q), *M.shape[-2:])), np.array(runs["jaxvi"].result)
    truth = np.array([exact(matrices[k], A, q[k], b[k], guesses[k]) for k in range(len(q))])
    error = lambda run: run._replace(result=np.abs(np.asarray(run.result) - truth).max(1))
    return {name: error(run) for name, run in runs.items() if run}


def affine_row(work, data, rate):
    run, size = timed_jit(ours, *data), sum(data[1].shape)
    runs = {"jaxvi": run._replace(result=run.result[0]), "DAQP": peers.daqp(*data)}
    if data[0].ndim == 2:
        runs |= {"OSQP": peers.osqp(*data), "qpax": peers.qpax(*data)}
    inversions = len(data[0]) if data[0].ndim == 3 else 1
    flops = 2 * size**2 * int(run.result[1].sum()) + 2 * size**3 * inversions
    return Row(work, with_errors(runs, data), flops / rate)


def gradient_row(data, solve_floor, rate):
    runs = {
        "jaxvi": timed_jit(with_gradient(lambda *data: ours(*data)[0]), *data),
        "qpax": peers.qpax(*data, gradient=True),
    }
    runs = {name: run._replace(result=run.result[0][1]) for name, run in runs.items() if run}
    flops = len(data[2]) * 2 / 3 * sum(data[1].shape) ** 3
    return Row("The first, value and gradient", with_errors(runs, data), solve_floor + flops / rate)


def paper_row(rate):
    def one(x0):
        sol = jaxvi.solve(problems.paper(10.0, 5), x0)
        return sol.x, sol.steps

    run = timed_jit(jaxvi.batch(one), paper.STARTS)
    runs = {"jaxvi": run._replace(result=run.result[0])}
    runs["hand-written loop"] = timed_jit(jax.vmap(paper.jax_loop), paper.STARTS)
    # A step needs f once, and about 400 operations for its 6 x 6 system.
    f_once = timed_jit(jnp.arctan, paper.STARTS).seconds
    floor = float(run.result[1].mean()) * (f_once + 400 * len(paper.STARTS) / rate)
    errors = {name: r._replace(result=np.abs(r.result - 2).max(1)) for name, r in runs.items()}
    return Row("16,384 starts of the paper's example", errors, floor)


def table(rows):
    for row in rows:
        own = row.runs["jaxvi"].seconds
        for name, run in row.runs.items():
            is_ours, misses = name == "jaxvi", int(np.sum(~(run.result <= 1e-5)))
            yield [
                row.work * is_ours,
                name,
                ms(run.seconds),
                f"floor {ms(row.floor)}" if is_ours else f"{run.seconds / own:.1f}×",
                f"{run.compiling:.1f} s" if run.compiling else "",
                f"{np.max(run.result):.0e}" + f" ({misses} over 1e-5)" * bool(misses),
            ]


def plot(rows):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        len(rows),
        figsize=(7, 7),
        sharex=True,
        layout="constrained",
        height_ratios=[len(row.runs) for row in rows],
    )
    for row, ax in zip(rows, axes, strict=True):
        seconds = [run.seconds for run in row.runs.values()]
        colours = ["C0" if name == "jaxvi" else "0.7" for name in row.runs]
        ax.bar_label(ax.barh(list(row.runs), seconds, color=colours), map(ms, seconds), padding=3)
        ax.set_title(row.work, loc="left", fontsize=10)
        ax.invert_yaxis()
    axes[-1].set(xscale="log", xlim=(1e-3, 10), xlabel="warm time in seconds (shorter is better)")
    figure.savefig(ROOT / "docs" / "batches.png", dpi=90)


def main():
    square = np.ones((1500, 1500))
    rate = 2 * 1500**3 / timed_jit(jnp.matmul, square, square).seconds
    shared = draw(1024, 50, 10)
    rows = [
        affine_row("1024 problems, n = 50, m = 10, shared M and A", shared, rate),
        affine_row("4096 problems, n = 10, m = 3, shared", draw(4096, 10, 3), rate),
        affine_row("1024 asymmetric, n = 20, m = 4, own M", draw(1024, 20, 4, True), rate),
        paper_row(rate),
    ]
    rows.append(gradient_row(shared, rows[0].floor, rate))
    header = ["Work", "Solver", "Time", "Over jaxvi", "Compile", "Error in x"]
    print_table(f"Batches; matrix products run at {rate / 1e9:.0f} GFLOP/s", header, table(rows))
    if "--plot" in sys.argv:
        plot(rows)


if __name__ == "__main__":
    main()
