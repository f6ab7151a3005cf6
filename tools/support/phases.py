"""The time of each phase of a fit, found by wrapping the package's private functions."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from adabatch_mp._engine import placement
from adabatch_mp._engine.engine import Engine
from adabatch_mp._parallel import keeping
from adabatch_mp._solvers.adaptive import AdaptiveSolver
from adabatch_mp._solvers.paper import PaperSolver
from adabatch_mp._training import driver, train
from adabatch_mp._training.training import Training

PHASES = {
    "checking": [(train, "check_problem")],
    "choosing": [(driver, "condition"), (AdaptiveSolver, "choose"), (PaperSolver, "choose")],
    "starting": [(placement, "start_team"), (Engine, "__init__")],
    "packing": [(Engine, "take")],
    "epochs": [(Engine, "epoch")],
    "collecting": [(Training, "result"), (keeping, "keep")],
}


@contextmanager
def phases(clock: Callable[[], float]) -> Iterator[dict[str, float]]:
    """Add up the time of each phase. What one phase calls of another counts for the caller."""
    spent, inside = dict.fromkeys(PHASES, 0.0), False

    def wrap(phase: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **options: Any) -> Any:
            nonlocal inside
            if inside:
                return function(*arguments, **options)
            inside, start = True, clock()
            try:
                return function(*arguments, **options)
            finally:
                inside = False
                spent[phase] += clock() - start

        return wrapper

    with ExitStack() as stack:
        for phase, places in PHASES.items():
            for owner, name in places:
                stack.enter_context(patch.object(owner, name, wrap(phase, getattr(owner, name))))
        start = clock()
        yield spent
        spent["other"] = clock() - start - sum(spent.values())
