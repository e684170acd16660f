"""Which solvers run, and in what order. Only the static structure of a problem decides."""

from jaxvi.linear.dense import AUTOMATIC_LIMIT
from jaxvi.loop import Stage
from jaxvi.solvers import AcceleratedADM, FactoredADM, InexactADM, NewtonADM, Solver
from jaxvi.system import System

_KINDS = (InexactADM, AcceleratedADM, NewtonADM, FactoredADM)
_ACCELERATED, _NEWTON, _FACTORED = 1, 2, 3

_TINY = 32
_SMALL = 1000
_FACTORED_STEPS = 100


def solver_names(solver: Solver | None) -> tuple[str, ...]:
    """The names among which `Stage.index` chooses."""
    kinds = _KINDS if solver is None or type(solver) in _KINDS else (*_KINDS, type(solver))
    return tuple(kind.__name__ for kind in kinds)


def plan(system: System, solver: Solver | None, is_warm: bool, is_shared: bool) -> list[Stage]:
    """The stages of a solve. Each takes over the items that those before it left open.

    Args:
        system: The problem.
        solver: The user's choice, if any.
        is_warm: Whether the start is an earlier solution.
        is_shared: Whether the solve is one of a batch that shares M, A and G.
    """
    if solver is None:
        return _default(system, is_warm, is_shared)
    if type(solver) is NewtonADM:
        return _newton(solver, system, is_warm)
    if type(solver) is FactoredADM:
        finish = (
            NewtonADM("semismooth", "dense").methods(system)[0] if system.size <= 8192 else solver
        )
        return [
            Stage(solver, _FACTORED, _FACTORED_STEPS, certify=False),
            Stage(finish, _FACTORED, 200),
            Stage(solver, _FACTORED),
        ]
    kind = type(solver)
    return [Stage(solver, _KINDS.index(kind) if kind in _KINDS else len(_KINDS))]


def _default(system: System, is_warm: bool, is_shared: bool) -> list[Stage]:
    if is_shared and system.is_affine and system.size <= AUTOMATIC_LIMIT:
        first = Stage(FactoredADM(), _FACTORED, _FACTORED_STEPS, certify=False)
        return [first, *_default(system, is_warm=True, is_shared=False)]
    newton = _newton(NewtonADM(), system, is_warm)
    if system.size > _SMALL:
        return [Stage(AcceleratedADM(), _ACCELERATED, 2000), *newton]
    if system.is_polyhedral:
        return newton
    return [*newton, Stage(AcceleratedADM(), _ACCELERATED)]


def _newton(solver: NewtonADM, system: System, is_warm: bool) -> list[Stage]:
    methods = solver.methods(system)
    if len(methods) == 1:
        return [Stage(methods[0], _NEWTON)]
    interior, semismooth = methods
    if is_warm or system.size <= _TINY:
        return [Stage(semismooth, _NEWTON, 20, certify=False), Stage(interior, _NEWTON)]
    return [Stage(interior, _NEWTON, 200), Stage(semismooth, _NEWTON)]
