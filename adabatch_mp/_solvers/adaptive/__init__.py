"""The default solver: AdaBatch's average under Adagrad, which tunes itself while it trains."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._data.parameters import FeatureArrays
from ..._data.problem import Problem
from ..._method.options import Settings
from ..._model.model import Model
from ..solver import FACTOR_FIELDS, Pace, Schedule, Solver, Supply
from ..state import OptimiserState, Start
from .choosing import choose
from .plan import AdaptivePlan, Tuning
from .revision import RevisingSchedule
from .schedule import BRIEF_EPOCHS, CYCLES, STEADY, AdaptiveSchedule, FactorSchedule

# A model that has weights but no state goes on as if each had had this many large gradients.
GENTLE_SQUARES = 32


class AdaptiveSolver(Solver):
    plan_type, whitens, merges, takes_advice, takes_step = AdaptivePlan, True, True, True, False
    sweeps_tables = True
    kept_fields = "squares", "allowance", "slack", *FACTOR_FIELDS
    signed_fields = "weights", "slack"

    def resume(self, model: Model | None) -> OptimiserState:
        state = OptimiserState.of_model(model)
        untrained = STEADY if self.request.penalised else Tuning()
        if model is None:
            return replace(state, tuning=untrained)
        if "squares" in state.fields:
            if model.options.get("l1") == self.request.l1:
                return state
            # Shrinkage that another l1 saved up would go on holding weights at 0.
            return replace(state, fields=state.only("squares", *FACTOR_FIELDS))
        trained = np.append(np.atleast_2d(model.coef_).any(axis=0), model.intercept_.any())
        squares = trained[:, None] * model.coef_.dtype.type(GENTLE_SQUARES)
        # These weights came from elsewhere. A large initial sum makes the scale change slowly.
        tuning = Tuning(scale_squares=GENTLE_SQUARES**2) if trained.any() else untrained
        return replace(
            state, tuning=tuning, fields=FeatureArrays(state.only(*FACTOR_FIELDS), squares=squares)
        )

    def weigh(self, batch: Problem, pace: Pace) -> Problem:
        if batch.mean_weight == pace.mean_weight:
            return batch
        weights = np.ones(len(batch)) if batch.sample_weight is None else batch.sample_weight
        weights = weights * (batch.mean_weight / pace.mean_weight)
        return replace(batch, sample_weight=weights.astype(batch.dtype))

    def choose(self, problem: Problem, start: Start, supply: Supply) -> Settings:
        return choose(problem, self.request, start, supply)

    def schedule(
        self, problem: Problem, settings: Settings, start: Start, supply: Supply
    ) -> Schedule:
        if settings.factors and settings.schedule == CYCLES and not settings.penalised:
            return FactorSchedule(settings, start)
        if supply.kind != "whole" or settings.factors:
            return AdaptiveSchedule(settings, start)
        if settings.advised or not problem.is_large:
            return AdaptiveSchedule(settings, start, many_epochs=settings.epochs > BRIEF_EPOCHS)
        # Only under CYCLES does the first epoch not depend on the number of epochs.
        if settings.schedule != CYCLES or settings.penalised or settings.patience:
            return AdaptiveSchedule(settings, start)
        return RevisingSchedule(problem, settings, start, open_ended=not self.request.epochs)

    def reported(self, settings: Settings) -> dict[str, Any]:
        schedule = None if settings.schedule == CYCLES else settings.schedule
        return super().reported(settings) | {"step_size": None, "schedule": schedule}


SOLVER = AdaptiveSolver
