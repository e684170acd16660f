"""Checks the options of `solve`."""

from typing import Any

import jax
import numpy as np

from jaxvi._linalg.precision import Precision
from jaxvi.status import USE_FLOAT64

_DEFAULT_MAX_STEPS = 10_000
_MOST_STEPS = 2**30
_DEFAULT_HISTORY = 1000
_MOST_HISTORY_NUMBERS = 2**27  # That is 1 GiB in float64, and the loop holds a few copies.


def check_tolerances(dtype: Any, tol: Any, rtol: Any, max_steps: Any) -> tuple[Any, Any, Any]:
    """Return tol, rtol and max_steps as arrays, so that a new value does not compile again."""
    given = {"tol": tol, "rtol": rtol, "max_steps": max_steps}
    known = {k: v for k, v in given.items() if v is not None and not isinstance(v, jax.core.Tracer)}
    for name, value in known.items():
        if isinstance(value, str) or np.ndim(value) or not 0 <= value < np.inf:
            raise ValueError(f"{name} must be a finite number, at least 0, but is {value!r}.")
    if known.get("max_steps", 0) % 1:
        raise ValueError(f"max_steps must be a whole number, but is {max_steps!r}.")
    precision = Precision.of(np.zeros((), dtype))
    if (
        not precision.is_double
        and 0 < known.get("tol", 0) < precision.eps
        and not known.get("rtol")
    ):
        raise ValueError(
            f"tol={tol:g} is below what float32 can reach: expected at least {precision.eps:.1e}, "
            f"or the default of {precision.default_tol:g}. {USE_FLOAT64}"
        )
    tol = precision.default_tol if tol is None else tol
    rtol = precision.rounding if rtol is None else rtol
    max_steps = _DEFAULT_MAX_STEPS if max_steps is None else max_steps
    max_steps = min(max_steps, _MOST_STEPS) if "max_steps" in known else max_steps
    return _cast(tol, dtype), _cast(rtol, dtype), _cast(max_steps, np.int32)


def _cast(value: Any, dtype: Any) -> Any:
    return value.astype(dtype) if isinstance(value, jax.core.Tracer) else np.array(value, dtype)


def check_history(history: Any, iterates: bool, width: int) -> int:
    """Return the number of rows to record, each of `width` numbers."""
    most = _MOST_HISTORY_NUMBERS // width
    if history is True or (iterates and not history):
        return max(1, min(_DEFAULT_HISTORY, most))
    if not isinstance(history, int | np.integer | None) or (history or 0) < 0:
        raise ValueError(f"history must be a Python integer, at least 0, but is {history!r}.")
    history = int(history or 0)
    if history > most:
        remedy = ", or leave out iterates=True" if iterates else ""
        raise ValueError(
            f"history={history} would hold {history * width:,} numbers, but the limit is "
            f"{_MOST_HISTORY_NUMBERS:,}. Ask for at most history={most}{remedy}."
        )
    return history
