"""Other solvers in their best form, on x >= 0, Ax = b with f = Mx + q for many (q, b)."""

import os
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from benchmarks.measuring import in_fresh_process, peer, timed, timed_jit, with_gradient


def _limits(n, b, infinity):
    """The upper and lower limits of x, then of Ax, for every item."""
    return (np.hstack([np.full((len(b), n), side), b]) for side in (infinity, 0.0))


def daqp(M, A, q, b):
    """One `Model`: its factor is reused where M is shared, and its workspace where it is not."""
    if not (module := peer("daqp")):
        return None
    (upper, lower), is_shared = _limits(q.shape[1], b, 1e30), M.ndim == 2
    sense = np.repeat(np.array([0, 5], np.int32), A.shape[::-1])

    def reused():
        model, x = module.Model(), np.empty_like(q)
        model.setup(M, q[0], A, upper[0], lower[0], sense)
        for k in range(len(q)):
            model.update(f=q[k], bupper=upper[k], blower=lower[k])
            x[k] = model.solve()[0]
        return x

    def fresh():
        solve = lambda k: module.solve(M[k], q[k], A, upper[k], lower[k], sense, is_avi=True)[0]
        return np.array([solve(k) for k in range(len(q))])

    return timed(reused if is_shared else fresh, repeats=15)


def osqp(M, A, q, b):
    """One factorisation, with updates of the vectors."""
    if not (module := peer("osqp")):
        return None
    upper, lower = _limits(q.shape[1], b, np.inf)
    matrices = map(scipy.sparse.csc_matrix, (np.triu(M), np.vstack([np.eye(len(M)), A])))
    solver = module.OSQP()
    settings = {"eps_abs": 1e-7, "eps_rel": 0, "verbose": False, "max_iter": 100_000}
    solver.setup(next(matrices), q[0], next(matrices), lower[0], upper[0], **settings)

    def solve(k):
        solver.update(q=q[k], l=lower[k], u=upper[k])
        return solver.solve(raise_error=False).x.copy()

    return timed(lambda: np.array([solve(k) for k in range(len(q))]), repeats=2)


def qpax(M, A, q, b, gradient=False):
    """Under `jit(vmap)`, in a process of its own."""
    if not peer("qpax"):
        return None
    # Its batched LAPACK calls overlap, and before JAX 0.12 hang unless XLA has threads to spare.
    with mock.patch.dict(os.environ, PJRT_NPROC=str(max(4, os.cpu_count()))):
        return in_fresh_process(_qpax, (M, A, q, b), gradient)


def _qpax(data, gradient):
    solve, size = peer("qpax").solve_qp_primal, len(data[0])
    G, h = -jnp.eye(size), jnp.zeros(size)
    one = lambda M, A, q, b: solve(M, q, A, b, G, h, solver_tol=1e-9, target_kappa=1e-9)
    many = jax.vmap(one, (None, None, 0, 0))
    return jax.device_get(timed_jit(with_gradient(many) if gradient else many, *data, repeats=2))
