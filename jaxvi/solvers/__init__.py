"""The solvers, and the parts from which to write another."""

from jaxvi._inputs.start import prepare
from jaxvi.solvers.accelerated import AcceleratedADM
from jaxvi.solvers.base import Solver
from jaxvi.solvers.correction import Prediction, correct, is_accurate, predict, update_dual
from jaxvi.solvers.factored import FactoredADM
from jaxvi.solvers.inexact import InexactADM
from jaxvi.solvers.newton import NewtonADM
from jaxvi.solvers.system import Iterate, System

__all__ = [
    "AcceleratedADM",
    "FactoredADM",
    "InexactADM",
    "Iterate",
    "NewtonADM",
    "Prediction",
    "Solver",
    "System",
    "correct",
    "is_accurate",
    "predict",
    "prepare",
    "update_dual",
]
