"""The solvers. Each has a folder, which a row of `MODES` names, and which defines `SOLVER`."""

from importlib import import_module

from .._method.options import Request
from .solver import Solver


def solver_for(request: Request) -> Solver:
    return import_module(f"{__name__}.{request.mode_traits.solver}").SOLVER(request)


def merges_copies(request: Request) -> bool:
    """Copies of a row cannot mislead a solver that runs as printed, or that seeks an optimum."""
    return solver_for(request).takes_advice and not request.penalised
