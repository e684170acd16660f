"""What a solve returns, and how it explains itself."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi.status import ADVICE, NOT_MONOTONE, USE_FLOAT64, Status

PyTree = Any

_MOST_NAMED = 8


class Parts(NamedTuple):
    """One number for each variable (`x`), equality (`y`) and inequality (`z`)."""

    x: PyTree
    y: Array
    z: Array


class History(NamedTuple):
    """Entry k is the state after k steps, or NaN past the end. Iterates are kept on request."""

    residual: Array
    r: Array
    beta: Array
    x: PyTree | None = None
    y: Array | None = None
    z: Array | None = None


class SolveError(RuntimeError):
    """Raised by `Solution.raise_for_status`."""


class Solution(eqx.Module):
    """The result of `solve`: a pytree, so that a batch of solutions is one `Solution`.

    Attributes:
        x: The solution, or the best point found. It lies in X.
        y: The multipliers of Ax = b.
        z: The multipliers of Gx <= h, never negative.
        status: A `Status` code.
        residual: The value of `jaxvi.residual` at (x, y, z).
        steps: The steps taken, by all solvers together.
        violations: The entries whose largest magnitude is `residual`.
        certificate: The proof of `INFEASIBLE` (`.y`, `.z`) or `NO_SOLUTION` (`.x`); else zero.
        monotone: False if two iterates showed that f is not monotone.
        r: The last proximal weight, in the solver's own units.
        beta: The last penalty, in the solver's own units.
        history: A `History`, if `solve` was asked for one.
    """

    x: PyTree
    y: Array
    z: Array
    status: Array
    residual: Array
    steps: Array
    violations: Parts
    certificate: Parts
    monotone: Array
    r: Array
    beta: Array
    history: History | None
    solver_index: Array
    solver_names: tuple[str, ...] = eqx.field(static=True)

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`, per item."""
        return self.status == int(Status.CONVERGED)

    @property
    def solver(self) -> Any:
        """The name of the solver that produced x; for a batch, an array of names."""
        names = np.take(self.solver_names, np.asarray(self.solver_index), mode="clip")
        return names if names.ndim else str(names)

    @property
    def message(self) -> str:
        """The outcome in words: for each kind of failure its items, its cause and a remedy."""
        status = np.asarray(self.status)
        failures = [Status(code) for code in np.unique(status) if code != Status.CONVERGED]
        if not failures:
            return "Converged."
        lines = [self._describe(failure, status == failure) for failure in failures]
        if np.any(~np.asarray(self.monotone) & (status != Status.CONVERGED)):
            lines.append(NOT_MONOTONE)
        if self.residual.dtype == jnp.float32 and {Status.MAX_STEPS, Status.STALLED} & {*failures}:
            lines.append(f"This solve ran in float32, which limits its accuracy. {USE_FLOAT64}")
        return "\n".join(lines)

    def worst(self, count: int = 5) -> list[tuple[str, float]]:
        """Name the variables and rows that are furthest from holding, with their violations."""
        if self.status.ndim:
            raise ValueError("worst() needs one item: take jax.tree.map(lambda a: a[i], sol).")
        return _largest_entries(self.violations, count)

    def raise_for_status(self) -> "Solution":
        """Raise a `SolveError` with `message` unless every item converged; else return self."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "raise_for_status() needs concrete values: return the solution from jit or vmap "
                "and call it outside, or use sol.converged inside."
            )
        if not np.all(self.converged):
            raise SolveError(self.message)
        return self

    def _describe(self, failure: Status, failed: np.ndarray) -> str:
        items = np.argwhere(failed)
        first = jax.tree.map(lambda leaf: leaf[tuple(items[0])], self)
        is_proved = failure == Status.INFEASIBLE
        entries = _largest_entries(first.certificate if is_proved else first.violations, 3)
        worst = ", ".join(f"{n} ({v:.1e})" for n, v in entries if not v < 1e-3 * entries[0][1])
        heading = "In conflict" if is_proved else "Furthest off"
        subject, where = failure.name, ""
        if failed.ndim:
            names = [
                str(i[0] if failed.ndim == 1 else tuple(i)) for i in items[:_MOST_NAMED].tolist()
            ]
            listed = ", ".join(names + ["..."] * (len(items) > _MOST_NAMED))
            subject += f" for {len(items)} of {failed.size} items ({listed})"
            where = f" in item {names[0]}"
        return f"{subject}: {ADVICE[failure]}" + f" {heading}{where}: {worst}." * bool(worst)

    def __repr__(self) -> str:
        if not eqx.is_array(self.status) or isinstance(self.status, jax.core.Tracer):
            return f"Solution(status={self.status}, x={self.x})"
        status, steps = np.asarray(self.status), np.asarray(self.steps)
        if status.ndim:
            codes, counts = np.unique(status, return_counts=True)
            tally = ", ".join(f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True))
            head = f"batch of shape {status.shape}: {tally}; at most {steps.max(initial=0)} steps"
        else:
            head = f"{Status(int(status)).name} after {steps} steps of {self.solver}"
        lines = [f"{head}, residual {np.max(np.asarray(self.residual), initial=0):.1e}"]
        with np.printoptions(precision=6, threshold=12, edgeitems=3, suppress=True):
            lines.append(f"x = {jax.tree.map(np.asarray, self.x)}")
            lines += [f"{k} = {np.asarray(v)}" for k, v in (("y", self.y), ("z", self.z)) if v.size]
        if np.any(status != Status.CONVERGED):
            lines.append(self.message)
        return "Solution(\n  " + "\n".join(lines).replace("\n", "\n  ") + "\n)"


def _largest_entries(parts: Parts, count: int) -> list[tuple[str, float]]:
    """The names and magnitudes of the largest entries that are not 0, NaN first."""
    variables = jax.tree.leaves_with_path(parts.x)
    blocks = [(f"x{jax.tree_util.keystr(path)}", leaf) for path, leaf in variables]
    entries = []
    for name, block in (*blocks, ("row A", parts.y), ("row G", parts.z)):
        sizes = np.abs(np.asarray(block))
        for flat in np.argsort(sizes, axis=None)[::-1][:count]:
            index = [int(i) for i in np.unravel_index(flat, sizes.shape)]
            entries.append((f"{name}{index or ''}", float(sizes.flat[flat])))
    entries.sort(key=lambda entry: -np.inf if np.isnan(entry[1]) else -entry[1])
    return [entry for entry in entries[:count] if entry[1] != 0]
