"""The solvers. Each has a folder, which a row of `MODES` names, and which defines `SOLVER`."""

from importlib import import_module

from .._method.options import Request
from .solver import Solver


def solver_for(request: Request) -> Solver:
    return import_module(f"{__name__}.{request.mode_traits.solver}").SOLVER(request)
