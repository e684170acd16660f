"""Closed convex sets with cheap projections, for use as a problem's `domain`."""

from jaxvi.sets.balls import Ball, L1Ball
from jaxvi.sets.base import Set
from jaxvi.sets.boxes import Box, NonNegative, Reals
from jaxvi.sets.cones import PSDCone, SecondOrderCone
from jaxvi.sets.custom import Custom
from jaxvi.sets.halfspace import Halfspace
from jaxvi.sets.product import Product
from jaxvi.sets.simplex import Simplex

__all__ = [
    "Ball",
    "Box",
    "Custom",
    "Halfspace",
    "L1Ball",
    "NonNegative",
    "PSDCone",
    "Product",
    "Reals",
    "SecondOrderCone",
    "Set",
    "Simplex",
]
