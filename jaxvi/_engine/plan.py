"""Which solvers run, and in what order. Only the static structure of a problem decides."""

from typing import NamedTuple

from jaxvi._engine.loop import Stage
from jaxvi._linalg.dense import AUTOMATIC_LIMIT, NEWTON_LIMIT, TINY
from jaxvi.sets import Reals
from jaxvi.solvers import AcceleratedADM, FactoredADM, InexactADM, NewtonADM, Solver
from jaxvi.solvers._second_order.semismooth import SemismoothNewton
from jaxvi.solvers.system import System

_KINDS = (InexactADM, AcceleratedADM, NewtonADM, FactoredADM)
_ACCELERATED, _NEWTON, _FACTORED = 1, 2, 3

_SMALL = 1000  # Up to this size, Newton steps come first.


class Setting(NamedTuple):
    """The circumstances of a solve.

    Attributes:
        is_warm: The start is an earlier solution, or an earlier stage's point.
        is_batch: The solve is under `vmap`.
        is_shared: f is affine, and the batch shares M, A and G.
    """

    is_warm: bool
    is_batch: bool = False
    is_shared: bool = False


def solver_names(solver: Solver | None) -> tuple[str, ...]:
    """The names among which `Stage.index` chooses."""
    kinds = _KINDS if solver is None or type(solver) in _KINDS else (*_KINDS, type(solver))
    return tuple(kind.__name__ for kind in kinds)


def plan(system: System, solver: Solver | None, setting: Setting) -> list[Stage]:
    """The stages of a solve. Each takes over the items that those before it left open."""
    if solver is None:
        return _default(system, setting)
    if type(solver) is NewtonADM:
        return _newton(solver, system, setting)
    if type(solver) is FactoredADM:
        finish = Stage(SemismoothNewton("lu"), _FACTORED, budget=200)
        return [_factored_start(), finish, Stage(solver, _FACTORED)]
    return [Stage(solver, solver_names(solver).index(type(solver).__name__))]


def _default(system: System, setting: Setting) -> list[Stage]:
    factored_limit = AUTOMATIC_LIMIT if setting.is_shared else TINY
    if setting.is_batch and system.is_affine and system.size <= factored_limit:
        return [_factored_start(), *_newton(NewtonADM(), system, Setting(is_warm=True))]
    newton, accelerated = _newton(NewtonADM(), system, setting), AcceleratedADM()
    if system.size > _SMALL:
        # A Krylov step can cost thousands of first-order ones, so those get most of the steps.
        budget = 3000 if system.size <= NEWTON_LIMIT else None
        return [Stage(accelerated, _ACCELERATED, budget, reserve=0.05), *newton]
    if system.is_polyhedral:
        return newton
    return [*newton, Stage(accelerated, _ACCELERATED)]


def _factored_start() -> Stage:
    return Stage(FactoredADM(), _FACTORED, budget=60, run_up=40, certify=False)


def _newton(solver: NewtonADM, system: System, setting: Setting) -> list[Stage]:
    methods = solver.methods(system)
    if len(methods) == 1:
        return [Stage(methods[0], _NEWTON)]
    interior, semismooth = methods
    is_tiny = system.size <= TINY and solver.linear != "krylov"
    # On a tiny system the first method goes without pivoting, which is faster; the second pivots.
    quick = lambda method: type(method)("elimination") if is_tiny else method
    if setting.is_warm or (is_tiny and system.is_affine):
        return [Stage(quick(semismooth), _NEWTON, 20, certify=False), Stage(interior, _NEWTON)]
    # There a test costs half as much as a step, and a barrier takes some steps to fade.
    run_up = 4 if is_tiny and not isinstance(system.domain, Reals) else 1
    first = Stage(quick(interior), _NEWTON, 200, run_up=run_up, certify=not is_tiny)
    return [first, Stage(semismooth, _NEWTON)]
