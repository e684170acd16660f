"""Steps 1 and 2 of the inexact ADM, shared by every solver that predicts and corrects."""

from typing import NamedTuple

from jax import Array

from jaxvi._jax.arrays import norm
from jaxvi.solvers.system import System


class Prediction(NamedTuple):
    """A solution x̃ of the subproblem (6), with its multipliers ỹ from (5) and its error ξ."""

    x: Array
    dual: Array
    error: Array


def update_dual(system: System, x: Array, dual: Array, beta: Array) -> Array:
    """The multiplier step (5), clipped at 0 for inequalities."""
    return system.project_dual(dual - beta * system.slack(x))


def predict(system: System, x: Array, dual: Array, r: Array, beta: Array) -> Prediction:
    """The closed form (9), with step 1/r and penalty β."""
    force = system.f(x) - system.C.T @ update_dual(system, x, dual, beta)
    trial = system.project(x - force / r)
    trial_dual = update_dual(system, trial, dual, beta)
    return Prediction(trial, trial_dual, force - (system.f(trial) - system.C.T @ trial_dual))


def is_accurate(x: Array, prediction: Prediction, r: Array, v: Array | float) -> Array:
    """The criterion (13): ‖ξ‖ <= v r ‖x - x̃‖. False if ξ is not finite."""
    return norm(prediction.error) <= v * r * norm(x - prediction.x)


def correct(prediction: Prediction, r: Array) -> Array:
    """The correction (14): x̃ + ξ/r. With (13) it gives the descent (23), projected on X or not."""
    return prediction.x + prediction.error / r
