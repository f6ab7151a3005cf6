"""A feature's state in the paper's modes, and their sweeps: owners.pxi and lock_free.pxi."""

from typing import Any

from ..._engine.plan import Plan
from ..._kernels import loops
from ..._method.options import Request


class PaperPlan(Plan):
    @staticmethod
    def field_widths(request: Request, outputs: int) -> dict[str, int]:
        mode, needs = request.mode_traits, request.mode_traits.rule.needs
        remembers = mode.variance_reduced or needs == "squares"
        accumulates = remembers or (request.penalised and mode.split == "features")
        uniform_penalty = request.penalised and request.penalty_weighting == "uniform"
        return {
            "count": needs == "count" or accumulates,
            "factor": needs == "frequency",
            "rarity": uniform_penalty or mode.variance_reduced,
            "gradient": outputs * accumulates,
            "memory": outputs * remembers,
        }

    @property
    def linear_fields(self) -> dict[str, slice]:
        at, fields = self.layout, {"weights": slice(0, self.layout.outputs)}
        if at.memory and self.settings.mode_traits.estimate != "svrg":  # which rebuilds it
            fields["memory"] = slice(at.memory, at.memory + at.outputs)
        return fields

    @property
    def can_deal(self) -> bool:
        return not self.layout.gradient

    def sweep(self, prepared: loops.Prepared, steps: Any, buffers: Any, data: Any) -> None:
        (loops.owners_sweep if self.split == "features" else loops.lock_free_sweep)(prepared)
