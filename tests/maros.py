"""Reads the Maros-Meszaros quadratic programs."""

import csv

import numpy as np
import scipy.io
import scipy.sparse


def optima(folder):
    with open(folder / "optima.csv") as file:
        return {
            row["name"]: (int(row["rows"]), float(row["optimum"])) for row in csv.DictReader(file)
        }


def read(folder, name):
    """Return the arrays of the problem, with sparse matrices, and the objective's constant."""
    raw = scipy.io.loadmat(folder / f"{name}.mat")
    q, low, high = (raw[key].ravel().astype(float) for key in "qlu")
    low[low <= -1e19], high[high >= 1e19] = -np.inf, np.inf
    n, rows = len(q), scipy.sparse.csr_array(raw["A"]).astype(float)
    rows, lower, upper, low, high = rows[:-n], low[-n:], high[-n:], low[:-n], high[:-n]
    equal = low == high
    above, below = ~equal & (high < np.inf), ~equal & (low > -np.inf)
    arrays = {
        "M": scipy.sparse.csr_array(raw["P"]).astype(float),
        "q": q,
        "A": rows[equal],
        "b": low[equal],
        "G": scipy.sparse.vstack([rows[above], -rows[below]]),
        "h": np.concatenate([high[above], -low[below]]),
    }
    return arrays | {"lower": lower, "upper": upper}, float(raw["r"].item())


def objective(arrays, constant, x):
    return 0.5 * x @ (arrays["M"] @ x) + arrays["q"] @ x + constant
