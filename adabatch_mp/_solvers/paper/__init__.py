"""The paper's algorithms, as printed. Only their step, batch size and epochs are chosen.

Below, B is the batch size and p_k the share of rows that hold feature k.

- With an automatic step, the rules act on conditioned columns.
- An epoch visits each row once. A short last batch keeps the B of the others.
- Each row that holds feature k brings 1/p_k of that feature's penalty, so a step costs only its
  non-zeros. The penalty is a proximal step, which stays stable for the rarest feature. It is taken
  once a batch, or in the lock-free modes once an entry. Where several workers slice a batch, its
  common features take it once.
- SVRG and SAGA store one derivative a row and add the mean gradient in the same way, divided by
  p_k. They converge linearly with smooth losses; with `hinge` they only come near the optimum.
- SVRG's snapshot is the last iterate, not the mean that the paper analyses. The mean would need a
  pass over all weights at each step, or a clock for each feature, and would lose L1's zeros.
- The intercept is a feature of every row. It starts at the best constant model, and its step is
  multiplied by mean‖x‖² / √(non-zeros a row), or under `adagrad` by the root of that. So with an
  automatic step and no penalty, the predictions do not depend on the unit of X.
"""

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
