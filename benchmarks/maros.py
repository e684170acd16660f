"""Maros-Meszaros quadratic programs with default options, beside PIQP and OSQP."""

import sys

import numpy as np
import scipy.sparse

import jaxvi
from benchmarks.measuring import DATA, ms, peer, print_table, timed
from tests import maros
from tests.problems import affine

csc = scipy.sparse.csc_matrix


def ours(arrays):
    sol = jaxvi.solve(affine(**arrays))
    return np.asarray(sol.x), bool(sol.converged), f"{sol.steps} {sol.solver}"


def piqp(module, a):
    solver = module.SparseSolver()
    solver.settings.eps_abs, solver.settings.eps_rel = 1e-6, 1e-14
    rows = csc(a["A"]), a["b"], csc(a["G"]), None, a["h"]
    solver.setup(csc(a["M"]), a["q"], *rows, a["lower"], a["upper"])
    solved = solver.solve() == module.PIQP_SOLVED
    return np.array(solver.result.x), solved


def osqp(module, a):
    rows = csc(scipy.sparse.vstack([a["A"], a["G"], scipy.sparse.eye(len(a["q"]))]))
    lower = np.concatenate([a["b"], np.full(len(a["h"]), -np.inf), a["lower"]])
    upper = np.concatenate([a["b"], a["h"], a["upper"]])
    solver, settings = module.OSQP(), {"eps_abs": 1e-6, "eps_rel": 1e-14, "max_iter": 200_000}
    solver.setup(
        csc(scipy.sparse.triu(a["M"])), a["q"], rows, lower, upper, verbose=False, **settings
    )
    result = solver.solve(raise_error=False)
    return result.x, result.info.status == "solved"


def verdict(run, arrays, constant, optimum):
    x, solved = run.result[:2]
    if not solved:
        return "failed"
    is_right = abs(maros.objective(arrays, constant, x) - optimum) <= 1e-4 * max(abs(optimum), 1)
    return ms(run.seconds) if is_right else "wrong"


def main():
    folder = DATA / "maros_meszaros"
    if not folder.is_dir():
        sys.exit(f"The problems are not in {folder}.")
    peers = [(run, module) for run in (piqp, osqp) if (module := peer(run.__name__))]
    rows = []
    for name, (_, optimum) in maros.optima(folder).items():
        arrays, constant = maros.read(folder, name)
        runs = [timed(ours, arrays, repeats=2)]
        runs += [timed(run, module, arrays, repeats=2) for run, module in peers]
        cells = [verdict(run, arrays, constant, optimum) for run in runs]
        rows.append([name, len(arrays["q"]), runs[0].result[2], *cells])
    solved = [
        sum(cell[-1] == "s" for cell in column) for column in list(zip(*rows, strict=True))[3:]
    ]
    header = [
        "Problem",
        "n",
        "Steps, last solver",
        "jaxvi",
        *(run.__name__.upper() for run, _ in peers),
    ]
    print_table("Maros-Meszaros", header, [*rows, ["Solved", "", "", *solved]])


if __name__ == "__main__":
    main()
