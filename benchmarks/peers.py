"""Other solvers in their best form, on a batch in the form of `tests.workloads`."""

import os
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from benchmarks.measuring import in_fresh_process, peer, timed, timed_jit
from tests.workloads import count_of, is_own

_DAQP_INFINITY, _DAQP_EQUALITY = 1e30, 5


def _complete(data):
    """The data with every array present, and the vectors spelled out for each item."""
    count, n = count_of(data), data["q"].shape[-1]
    absent = {"A": np.zeros((0, n)), "b": np.zeros(0), "G": np.zeros((0, n)), "h": np.zeros(0)}
    data = absent | {"lower": np.zeros(n), "upper": np.full(n, np.inf)} | data
    vectors = ("q", "b", "h", "lower", "upper")
    return data | {k: np.broadcast_to(data[k], (count, data[k].shape[-1])).copy() for k in vectors}


def _rows_and_limits(data, infinity):
    """A above G, with the upper and lower limits of x and then of these rows."""
    items = np.broadcast_shapes(data["A"].shape[:-2], data["G"].shape[:-2])
    blocks = [np.broadcast_to(data[k], items + data[k].shape[-2:]) for k in "AG"]
    upper = np.hstack([data["upper"], data["b"], data["h"]])
    lower = np.hstack([data["lower"], data["b"], np.full_like(data["h"], -np.inf)])
    return np.concatenate(blocks, axis=-2), *np.clip([upper, lower], -infinity, infinity)


def daqp(data, repeats=10):
    """One `Model`, which is updated with what changes. An asymmetric M needs a call for each."""
    if not (module := peer("daqp")):
        return None
    data = _complete(data)
    M, q, (rows, upper, lower) = data["M"], data["q"], _rows_and_limits(data, _DAQP_INFINITY)
    sense = np.where(upper[0] == lower[0], _DAQP_EQUALITY, 0).astype(np.int32)
    own = {name: array for name, array in (("H", M), ("A", rows)) if array.ndim == 3}

    def matrix(array, k):
        return array[k] if array.ndim == 3 else array

    def reused():
        model, x = module.Model(), np.empty_like(q)
        model.setup(matrix(M, 0), q[0], matrix(rows, 0), upper[0], lower[0], sense)
        for k in range(len(q)):
            changed = {name: array[k] for name, array in own.items()}
            # With new matrices, the last item's active set is no guide.
            changed |= {"sense": sense} if own else {}
            model.update(f=q[k], bupper=upper[k], blower=lower[k], **changed)
            x[k] = model.solve()[0]
        return x

    def fresh():
        x = np.empty_like(q)
        for k in range(len(q)):
            arrays = matrix(M, k), q[k], matrix(rows, k), upper[k], lower[k], sense
            x[k] = module.solve(*arrays, is_avi=not is_symmetric)[0]
        return x

    is_symmetric = np.allclose(M, M.mT)
    forms = [fresh] * bool(own) + [reused] * is_symmetric
    return min((timed(form, repeats=repeats) for form in forms), key=lambda run: run.seconds)


def piqp(data, repeats=5):
    """The multistage solver, set up once and updated. It takes equalities and bounds."""
    if not (module := peer("piqp")):
        return None
    has_own_rows, data = is_own(data, "A"), _complete(data)
    csc = scipy.sparse.csc_matrix
    rows = [csc(A) for A in data["A"]] if has_own_rows else [csc(data["A"])]
    solver = module.SparseSolver()
    solver.settings.kkt_solver = module.KKTSolver.sparse_multistage
    solver.settings.eps_abs, solver.settings.eps_rel = 1e-7, 0
    # With its default gap, x is off by more than the 1e-5 at which we compare.
    solver.settings.eps_duality_gap_abs, solver.settings.eps_duality_gap_rel = 1e-9, 0
    bounds = {"x_l": data["lower"][0], "x_u": data["upper"][0]}
    solver.setup(csc(data["M"]), data["q"][0], rows[0], data["b"][0], **bounds)

    def solve(k):
        solver.update(b=data["b"][k], **{"A": rows[k]} if has_own_rows else {})
        solver.solve()
        return np.array(solver.result.x)

    return timed(lambda: np.array([solve(k) for k in range(len(data["b"]))]), repeats=repeats)


def qpax(data):
    """Under `jit(vmap)`, in a process of its own."""
    return in_qpax_process(_qpax, data) if peer("qpax") else None


def in_qpax_process(function, *arguments):
    # Its batched LAPACK calls overlap, and before JAX 0.12 hang unless XLA has threads to spare.
    with mock.patch.dict(os.environ, PJRT_NPROC=str(max(4, os.cpu_count()))):
        return in_fresh_process(function, *arguments)


def qpax_function(data):
    """The function from the data, or from one item of them, to x."""
    solve, whole = peer("qpax").solve_qp_primal, _complete(data)
    has_bound = np.isfinite(np.concatenate([whole["lower"][0], whole["upper"][0]]))
    identity = np.eye(whole["q"].shape[1])
    walls = np.vstack([-identity, identity])[has_bound]
    limits = np.concatenate([-whole["lower"][0], whole["upper"][0]])[has_bound]
    empty = {name: whole[name] if name in "AG" else np.zeros(0) for name in "AbGh"}

    def solve_one(arrays):
        M, q, A, b, G, h = (arrays[k] if k in arrays else empty[k] for k in "MqAbGh")
        G, h = jnp.vstack([G, walls]), jnp.concatenate([h, limits])
        return solve(M, q, A, b, G, h, solver_tol=1e-9, target_kappa=1e-9)

    def solve_all(data):
        axes = {name: 0 if is_own(data, name) else None for name in data}
        return (jax.vmap(solve_one, (axes,)) if 0 in axes.values() else solve_one)(data)

    return solve_all


def _qpax(data):
    return jax.device_get(timed_jit(qpax_function(data), data, repeats=1))
