"""`jaxvi paper`: Tables I and II of Sun and Liu, computed and set beside the published figures."""

import argparse
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxvi
from jaxvi import models


class _Table(NamedTuple):
    name: str
    rho: float
    beta: float
    steps: tuple[int, ...]
    errors: tuple[float, ...]


_STARTS = (
    (25, 0, 0, 0, 0),
    (10, 0, 0, 0, 0),
    (10, 0, 10, 0, 10),
    (0, 2.5, 2.5, 2.5, 2.5),
    (1,) * 5,
)
_PUBLISHED = (
    _Table(
        "I",
        10.0,
        0.05,
        (76, 68, 75, 59, 67),
        (7.0157e-7, 6.2158e-7, 6.5362e-7, 1.1179e-6, 6.8233e-7),
    ),
    _Table(
        "II",
        20.0,
        0.01,
        (188, 153, 172, 124, 145),
        (4.3137e-6, 3.6115e-6, 4.4592e-6, 4.0293e-6, 3.7776e-6),
    ),
)
_ROW_SCALE = 5.0  # The paper's listing multiplies A and b by 5, and its tables depend on that.
_LINE = "{:<25}{:>6}{:>11}{:>12}{:>12}{:>16}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command takes none."""


def run(arguments: argparse.Namespace) -> int:
    """Print both tables. Returns 1 if a solve failed."""
    starts, converged = jnp.array(_STARTS, float), True
    for table in _PUBLISHED:
        problem = models.paper_example(table.rho, _ROW_SCALE)
        verbatim = jaxvi.InexactADM(beta=table.beta, r=1 / table.beta, stop="step")
        paper, default = (_solve_all(problem, starts, solver) for solver in (verbatim, None))
        _print_table(table, paper, default)
        converged &= bool(paper.converged.all() & default.converged.all())
    return 0 if converged else 1


def _solve_all(
    problem: jaxvi.Problem, starts: jax.Array, solver: jaxvi.InexactADM | None
) -> jaxvi.Solution:
    return jax.vmap(lambda x0: jaxvi.solve(problem, x0, solver=solver, tol=1e-6))(starts)


def _print_table(table: _Table, paper: jaxvi.Solution, default: jaxvi.Solution) -> None:
    print(f"Table {table.name}: rho = {table.rho:g}, beta = {table.beta:g}, r = 1/beta")
    print(_LINE.format("start", "steps", "published", "error", "published", "default solver"))
    errors = np.linalg.norm(np.asarray(paper.x) - 2, axis=1)
    for k, start in enumerate(_STARTS):
        steps = int(paper.steps[k]), table.steps[k]
        both_errors = f"{errors[k]:.4e}", f"{table.errors[k]:.4e}"
        print(_LINE.format(str(start), *steps, *both_errors, f"{default.steps[k]} steps"))
    print()
