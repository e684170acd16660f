"""A packet's system in the form that the methods take, and what a whole batch can share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvi._engine.methods import first_items
from jaxvi._engine.situation import Situation
from jaxvi._jax.batched import Batch
from jaxvi._jax.layout import Flat
from jaxvi._jax.packets import Packet
from jaxvi._linalg.resolvent import Resolvent
from jaxvi.sets import Set
from jaxvi.solvers._scaling import equilibrate, without_costs
from jaxvi.solvers.factored import make_resolvent
from jaxvi.solvers.system import AffineMap, System, Units

_LARGEST_FORMED = 1000  # Up to so many variables, a matrix given as a function is worth forming.


class Shared(NamedTuple):
    """What follows from the matrices of an affine problem alone."""

    balanced: Units | None = None
    resolvent: Resolvent | None = None

    def attached_to(self, system: System) -> System:
        structure = system.structure.replace(resolvent=self.resolvent)
        return system.replace(balanced=self.balanced, structure=structure)

    def head(self, width: int | None) -> "Shared":
        """For the first items of a packet. A method that takes one at a time has no resolvent."""
        return Shared(first_items(self.balanced, width), self.resolvent if width else None)


def system_of(packet: Packet, forms_matrices: bool) -> System:
    """The packet of a system as one system, with its items on the last axis."""
    system = packet.items_last(is_opaque=lambda node: isinstance(node, Flat | Set))
    if not forms_matrices:
        return system
    most = _LARGEST_FORMED if system.size <= 2 * _LARGEST_FORMED else 0
    if isinstance(system.map, AffineMap):
        system = system.replace(map=system.map.replace(M=system.map.M.explicit(most)))
    return system.replace(C=system.C.explicit(most))


def balance(system: System) -> Shared:
    """The units of an affine system."""
    return Shared(equilibrate(system, system.jacobian(system.d)))


def share(batch: Batch, situation: Situation, width: int | None, with_resolvent: bool) -> Shared:
    """Do once, on the first item, what is the same for all that share their matrices."""
    sample = batch.packet(0 if width is None else np.zeros(1, np.int32)).part(_first_system)
    system = system_of(sample, forms_matrices=with_resolvent)
    units = balance(system).balanced
    if not with_resolvent:
        return Shared(units)
    assert units is not None
    is_bounded = None
    if system.is_box:
        has_lower = batch.any_item(lambda tree: _first_system(tree).lower, jnp.isfinite)
        has_upper = batch.any_item(lambda tree: _first_system(tree).upper, jnp.isfinite)
        is_bounded = (has_lower | has_upper)[: system.n]
    return Shared(
        units, make_resolvent(system.scaled(without_costs(units)), is_bounded, situation.kept())
    )


def _first_system(arguments: Any) -> System:
    return getattr(arguments[0], "system", arguments[0])
