"""The paper's algorithms, as printed. Only their step, batch size and epochs are chosen."""

from dataclasses import replace

from ..._data.problem import Problem
from ..._engine.plan import Steps
from ..._method.options import Settings
from ..solver import Schedule, Solver, StreamPlace, Supply
from ..state import Start
from .choosing import choose, choose_for_call, choose_for_stream
from .plan import PaperPlan
from .steps import step_ceiling


class PaperSolver(Solver):
    plan_type = PaperPlan

    def choose(self, problem: Problem, start: Start, supply: Supply) -> Settings:
        if supply.pace:
            return choose_for_call(problem, self.request, start, supply.pace)
        if supply.kind == "chunks":
            return choose_for_stream(problem, self.request, start, supply.rows)
        return choose(problem, self.request, start)

    def schedule(
        self, problem: Problem, settings: Settings, start: Start, supply: Supply
    ) -> Schedule:
        return (Schedule if self.request.step_size else CappedSchedule)(PaperPlan, settings, start)


class CappedSchedule(Schedule):
    def chunk_steps(self, chunk: Problem, at: StreamPlace) -> Steps:
        """A stream cannot start again, so a step that we chose must be safe for each chunk."""
        steps = super().chunk_steps(chunk, at)
        ceiling = step_ceiling(chunk, self.settings, self.settings.batch_size)
        return replace(steps, first=min(steps.first, ceiling), last=min(steps.last, ceiling))


SOLVER = PaperSolver
