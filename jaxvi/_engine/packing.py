"""A packet's system in the form that the methods take, and what a whole batch can share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvi._engine.situation import Situation
from jaxvi._jax.batched import Batch
from jaxvi._jax.layout import Flat
from jaxvi._jax.packets import Packet
from jaxvi._linalg.operators import Dense, Operator
from jaxvi._linalg.resolvent import Resolvent
from jaxvi._linalg.saddle import Saddle
from jaxvi._linalg.sparse import Sparse
from jaxvi.sets import Set
from jaxvi.solvers._first_order.splitting import make_resolvent
from jaxvi.solvers._scaling import equilibrate, without_costs
from jaxvi.solvers.system import AffineMap, System, Units

_LARGEST_FORMED = 1000  # Up to so many variables, a matrix given as a function is worth forming.
# F' is formed in one piece up to the first size, and up to the second if most of it is M.
_LARGEST_ALWAYS_WHOLE = 24
_LARGEST_WHOLE = 200


class Shared(NamedTuple):
    """What follows from the matrices of an affine problem alone, if a batch shares these."""

    units: Units | None = None
    resolvent: Resolvent | None = None


def system_of(packet: Packet, forms_matrices: bool) -> System:
    """The packet of a system as one system, with its items on the last axis."""
    system = packet.items_last(is_opaque=lambda node: isinstance(node, Flat | Set))
    if not forms_matrices:
        return system
    most = _LARGEST_FORMED if system.size <= 2 * _LARGEST_FORMED else 0
    system = system.replace(C=system.C.explicit(most))
    if not isinstance(system.map, AffineMap):
        return system
    system = system.replace(map=system.map.replace(M=system.map.M.explicit(most)))
    derivative = Saddle(system.jacobian(system.d), system.C)
    whole: Operator
    if system.structure.is_sparse and packet.width and (entries := derivative.entries()):
        whole = Sparse(entries.values, entries.rows, entries.columns, derivative.shape)
    elif system.size <= min(max(2 * system.n, _LARGEST_ALWAYS_WHOLE), _LARGEST_WHOLE):
        whole = Dense(derivative.dense())
    else:
        return system
    return system.replace(whole=AffineMap(whole, system.offset))


def share(batch: Batch, situation: Situation, width: int | None, with_resolvent: bool) -> Shared:
    """Do once, on the first item, what is the same for all that share their matrices."""
    sample = batch.packet(0 if width is None else np.zeros(1, np.int32)).part(_first_system)
    system = system_of(sample, forms_matrices=with_resolvent)
    units = equilibrate(system, system.jacobian(system.d))
    if not with_resolvent:
        return Shared(units)
    is_bounded = None
    if system.is_box:
        has_lower = batch.any_item(lambda tree: _first_system(tree).lower, jnp.isfinite)
        has_upper = batch.any_item(lambda tree: _first_system(tree).upper, jnp.isfinite)
        is_bounded = (has_lower | has_upper)[: system.n]
    scaled = system.scaled(without_costs(units))
    return Shared(units, make_resolvent(scaled, is_bounded, situation.kept()))


def _first_system(arguments: Any) -> System:
    return getattr(arguments[0], "system", arguments[0])
