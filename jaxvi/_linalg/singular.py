"""Solves with the matrix K of `kkt` at r = 0, where it may be singular."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import epsilon, largest, maxima, select
from jaxvi._jax.lanes import any_item, group_width, grouped
from jaxvi._linalg import dense
from jaxvi._linalg.kkt import KKT
from jaxvi._linalg.krylov import gmres

_MOST_TERMS = 100
_MOST_PRODUCTS = 20_000


def solve_singular(kkt: KKT, b: Array, transposed: bool) -> Array:
    """Solve with K or Kᵀ. Every part of the answer that the system determines is right.

    The part of b that is out of a small K's range is ignored; a large K gives NaN for it.
    """
    if b.size > dense.AUTOMATIC_LIMIT:
        return _iterative(kkt, b, transposed)
    direct = lambda kkt, b: _direct(kkt, b, transposed)
    return grouped(direct, functools.partial(group_width, 4 * b.size))(kkt, b)


class _Series(NamedTuple):
    b: Array
    terms: Array
    total: Array
    term: Array
    done: Array


def _direct(kkt: KKT, b: Array, transposed: bool) -> Array:
    """One factorisation of K under a tiny r, and a series whose terms each undo r's bias.

    The terms shrink fast, but for the part of b that is out of K's range: that repeats in every
    term, magnified by 1/r, which is how it is recognised and taken out.
    """
    eps, b_size = epsilon(b), largest(b)
    r = eps**0.75
    solve = dense.factor(kkt._replace(r=r).dense())
    zeros = jnp.zeros_like(b)
    begin = lambda b: _Series(b, jnp.zeros((), b.dtype), zeros, zeros, jnp.asarray(False))

    def add_term(carry: tuple[Array, _Series]) -> tuple[Array, _Series]:
        solves, old = carry
        term = solve(jnp.where(old.terms == 0, old.b, r * (kkt.slope @ old.term)), transposed)
        size, change, answer = maxima(abs(term), abs(term - old.term), abs(old.total))
        repeats = change < 0.2 * size
        vanishes = (old.terms > 0) & ~(size > eps**0.55 * answer)
        total = old.total + term - jnp.where(repeats, (old.terms + 1) * term, 0)
        new = _Series(old.b, old.terms + 1, total, term, vanishes | repeats)
        # Subtracting a large repeated term would leave its rounding error: begin again without it.
        new = select(repeats & (size > b_size), begin(old.b - r * (kkt.slope @ term)), new)
        return solves + 1, select(old.done, old, new)

    unfinished = lambda carry: (carry[0] < _MOST_TERMS) & any_item(~carry[1].done)
    series = jax.lax.while_loop(unfinished, add_term, (jnp.asarray(0), begin(b)))[1]
    return jnp.where(series.done, series.total, jnp.nan)


def _iterative(kkt: KKT, b: Array, transposed: bool) -> Array:
    """GMRES; NaN where that does not converge."""
    if transposed:
        # Kᵀ(b + P'v) = b if v solves a system of K's own form, with F' and F'ᵀ exchanged.
        other = kkt.adjoint
        return b + kkt.slope @ _iterative(other, b - other.apply_derivative(b), False)
    precondition = kkt.preconditioner(floor=1e-3)
    x, error = gmres(kkt.__matmul__, precondition, b, epsilon(b) ** 0.7, _MOST_PRODUCTS)
    return jnp.where(error <= epsilon(b) ** 0.5, x, jnp.nan)
