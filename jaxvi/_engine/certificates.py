"""Proofs that a problem has no solution, read from the direction in which the iterates drift.

Let d be a direction in which U goes on for ever. If dᵀF(u) < 0 at every u in U, no u is a solution,
whether or not f is monotone. For affine F, dᵀF(u) = dᵀF(0) + gᵀu with g = F'ᵀd, and its largest
value over U is known. Where d moves only the multipliers, f drops out, and this is Farkas's proof
that the rows cannot be met. A nonlinear f can only be sampled, so it gets no other.

A computed g "leaks" a little in directions in which U is unbounded. A proof is accepted only if
each such entry is within the rounding of its own terms, so that it is exact for matrices that
differ from the given ones by `Precision.proof`, entry by entry.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._engine.stopping import Norms
from jaxvi._jax.arrays import (
    each_item,
    finite,
    join,
    larger,
    maxima,
    positions,
    positive_or,
    sums,
    total,
)
from jaxvi._jax.loops import packet_loop
from jaxvi._linalg.operators import Operator
from jaxvi._linalg.precision import Precision
from jaxvi._linalg.saddle import Saddle
from jaxvi.solvers.base import Allowance
from jaxvi.solvers.system import System
from jaxvi.status import Status

_MOST_SWEEPS = 30
_TRIAL_SWEEPS = 4  # A direction that still leaks a tenth of its terms after so many is given up.
_SAFETY = 1e3  # The proof must hold with this many times the rounding of its own sum.


class _Purified(NamedTuple):
    """A direction on its way to a proof, by Craig's conjugate gradients on its leaks."""

    direction: Array
    search: Array
    leak_squares: Array
    is_open: Array
    is_proof: Array
    sweeps: Array


def certify(
    system: System,
    norms: Norms,
    u: Array,
    drift: Array,
    allowance: Allowance,
    is_wanted: Array,
    is_feasible: Array,
) -> tuple[Array, Array]:
    """Return the status that the drift proves, or -1, and the direction that proves it."""
    is_x = positions(system.size, u) < system.n
    # What is tiny beside the rest of its block is the part of the iterates that still settles.
    weighted = jnp.abs(drift) * join(jnp.ones_like(u[: system.n]), norms.rows)
    in_x, in_dual = maxima(jnp.where(is_x, weighted, 0), jnp.where(is_x, 0, weighted))
    drift = jnp.where(weighted > Precision.of(u).sharp * jnp.where(is_x, in_x, in_dual), drift, 0)

    def attempt(kind: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        """Try the multipliers' drift alone (0), that of x alone (1), or both (2)."""
        status, certificate = found
        candidate = jnp.where(jnp.where(is_x, kind > 0, kind != 1), drift, 0)
        candidate /= positive_or(jnp.where(kind > 0, in_x, in_dual), 1)
        is_open = is_wanted & (status < 0) & (is_feasible == (kind > 0))
        result = _purify(system, u, candidate, allowance, is_open)
        proved = jnp.where(kind > 0, Status.NO_SOLUTION.value, Status.INFEASIBLE.value)
        return (
            jnp.where(result.is_proof, proved, status).astype(np.int32),
            jnp.where(result.is_proof, result.direction, certificate),
        )

    nothing = each_item(-1, u, np.int32), jnp.zeros_like(u)
    kinds = 1 if not system.is_affine else 3 if len(system.d) else 2
    return jax.lax.fori_loop(0 if len(system.d) else 1, kinds, attempt, nothing)


def can_certify(system: System) -> bool:
    return system.is_affine or len(system.d) > 0


def _purify(
    system: System, u: Array, direction: Array, allowance: Allowance, is_open: Array
) -> _Purified:
    precision, zeros = Precision.of(u), jnp.zeros_like(u)
    if system.is_affine:
        derivative, offset = system.derivative(system.jacobian(u)), system.offset
    else:
        derivative, offset = (
            Saddle(_Zero(u[: system.n]), system.C),
            join(zeros[: system.n], -system.d),
        )
    transposed = derivative.T

    def sweep(old: _Purified) -> _Purified:
        d = _recession(system, u, old.direction)
        g, terms = transposed @ d, jnp.sqrt(transposed.row_squares(d))
        if not system.is_box:
            terms = join(system._pooled(terms[: system.n]), system.split(terms)[1])
        support, leak = _support(system, u, g)
        relative = jnp.where(leak == 0, 0, leak / terms)
        # The proof must rule out even the points that would pass the stopping test.
        margin = jnp.abs(d) * (allowance.force - allowance.noise) + 10 * jnp.abs(leak * u)
        margin += _SAFETY * precision.proof * jnp.abs(d * offset)
        margin += precision.rounding * jnp.where(g == 0, 0, terms * jnp.abs(support))
        value, squares = sums(d * offset + (g - leak) * support + margin, relative**2)
        worst = maxima(jnp.where(jnp.isnan(relative), np.inf, jnp.abs(relative)))[0]
        is_proof = old.is_open & (value < 0) & (worst <= precision.proof)
        is_hopeful = (value < 0) & ((worst < 0.1) | (old.sweeps < _TRIAL_SWEEPS))
        goes_on = old.is_open & ~is_proof & is_hopeful & (old.sweeps < _MOST_SWEEPS)

        # Each entry of d changes in proportion to itself, so that zeros stay zeros.
        gradient = jnp.abs(d) * (derivative @ finite(relative / terms))
        search = gradient + finite(squares / old.leak_squares) * old.search
        moved = d - finite(squares / total(search**2)) * jnp.abs(d) * search
        moved = jnp.where(jnp.abs(moved) < 0.01 * jnp.abs(d), 0, moved)
        d = jnp.where(old.is_open, jnp.where(goes_on, moved, d), old.direction)
        return _Purified(d, search, squares, goes_on, old.is_proof | is_proof, old.sweeps + 1)

    no = each_item(False, u, bool)
    start = _Purified(direction, zeros, each_item(0, u), is_open, no, jnp.zeros((), np.int32))
    return packet_loop(lambda state: jnp.any(state.is_open), sweep, start, no.shape)


def _recession(system: System, u: Array, d: Array) -> Array:
    """The part of d along which U goes on for ever."""
    d = jnp.where(jnp.where(d > 0, system.upper == np.inf, system.lower == -np.inf), d, 0)
    if system.is_box or not system.is_affine:
        return d
    x, (dx, d_dual), precision = u[: system.n], system.split(d), Precision.of(u)
    horizon = precision.huge**0.9
    dx = (system.project(x + horizon * dx) - x) / horizon
    return join(jnp.where(jnp.abs(dx) > precision.eps, dx, 0), d_dual)


def _support(system: System, u: Array, g: Array) -> tuple[Array, Array]:
    """Split g into a leak, along which U goes on, and a normal of U at a point. Returns both."""
    bound = jnp.where(g > 0, system.upper, system.lower)
    support, leak = finite(bound), jnp.where(jnp.isinf(bound), g, 0)
    if system.is_box:
        return support, leak
    x, n = u[: system.n], system.n
    reach = larger(maxima(jnp.abs(x))[0], 1) / Precision.of(u).eps ** 1.5
    far = system.project(x + reach * g[:n])
    return join(far, system.split(support)[1]), join((far - x) / reach, system.split(leak)[1])


class _Zero(Operator):
    """Stands for the Jacobian of a nonlinear f, which no proof may use."""

    x: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.x), len(self.x)

    @property
    def like(self) -> Array:
        return self.x

    @property
    def T(self) -> "_Zero":
        return self

    def __matmul__(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def row_squares(self, scale: Array, probes: int = 0) -> Array:
        return jnp.zeros_like(scale)
