"""The backend for rows that are all in memory: of one machine's team, or of MPI's ranks."""

import sys
from collections.abc import Generator, Iterator
from contextlib import contextmanager

import numpy as np

from .._data.conditioning import Conditioning
from .._data.problem import Problem, check_two_classes, threads_for
from .._engine.engine import Engine
from .._engine.placement import copy_ahead, place, team_for
from .._engine.storage import plan_storage
from .._errors import named, warn
from .._method.options import Request
from .._solvers import merges_copies
from .._solvers.solver import Pace, Schedule, Supply
from .copies import with_copies_merged
from .driver import Backend
from .source import Source
from .training import DIVERGED, LOSS_SAMPLE, Pass, Training, starting_loss

WORSE_THAN_NOTHING = 1.5  # times the starting loss, in the last epoch
CURVE_EPOCHS = 8  # after these, a point for each epoch is enough
LIKELY_EPOCHS = 20  # of a training that stops by itself


class InMemory(Backend):
    retries = 40

    def __init__(self, pace: Pace | None = None) -> None:
        """With a `pace`, the rows are those of one call of `partial_fit`."""
        self.pace = pace

    def expect(self, source: Source, request: Request) -> None:
        if source.init is None:
            check_two_classes(source.problem)
        copy_ahead(source.problem.rows.sparse, request)

    def without_copies(self, problem: Problem) -> Problem:
        return problem if self.pace else with_copies_merged(problem)

    def prepare(self, conditioning: Conditioning) -> Supply:
        if self.pace:
            return Supply("calls", float("inf"), pace=self.pace)
        return Supply("whole", len(self.problem))

    @contextmanager
    def open(self, schedule: Schedule) -> Iterator[Engine]:
        problem, settings, passes = self.problem, schedule.settings, schedule.settings.epochs
        if settings.tol or settings.patience:
            passes = min(passes, LIKELY_EPOCHS)
        self.placement = placement = place(problem, settings, passes)
        with team_for(placement, problem) as team:
            plan = plan_storage(schedule.plan(problem), problem, placement, passes)
            engine = Engine(team, plan, problem, placement.barrier)
            engine.take(problem)
            yield engine

    def passes(self, training: Training[Engine]) -> Generator[Pass, None, None]:
        problem, schedule, n = self.problem, training.schedule, len(self.problem)
        # One pass of bounded moves cannot diverge. A large loss then only means unfamiliar rows.
        self.baseline = sys.float_info.max / DIVERGED
        if training.solver.takes_step or schedule.settings.epochs > 1:
            self.baseline = starting_loss(problem, schedule.settings, schedule.start.parameters)
        while not training.finished:
            epoch = len(training.history)
            training.monitor.progress.total = n * schedule.settings.epochs
            with training.showing_progress(training.store, epoch * n):
                result = schedule.run_epoch(training.store, problem, epoch)
            settings = schedule.settings
            training.monitor.progress.total = n * settings.epochs
            is_last = epoch + 1 == settings.epochs
            limit = WORSE_THAN_NOTHING if is_last and self.retries else DIVERGED
            if not result.loss <= self.baseline * limit:
                raise training.diverged(f"epoch {epoch + 1}", result.loss)
            converged = bool(settings.tol and result.change <= settings.tol)
            gave_up = settings.tol and is_last and not (converged or training.solver.request.epochs)
            if gave_up and problem.group.is_root:
                warn(
                    f"the weights still moved by {result.change:.2g} in the last of {epoch + 1} "
                    f"epochs, more than {named('tol', settings.tol)}; scale the columns, or raise "
                    f"the penalty, {named('tol')} or {named('epochs')}"
                )
            curve = zip(*(part.tolist() for part in result.curve), strict=True)
            points = list(curve) if epoch < CURVE_EPOCHS else []
            yield Pass(epoch + 1, (epoch + 1) * n, result.loss, is_last or converged, points)

    def _match_total(self, training: Training) -> None:
        """A price list has to bring in what the rows cost, so under a log link a table's
        predictions add up to its labels. The paper's modes and an optimum are left alone."""
        problem, settings = self.problem, training.schedule.settings
        may_shift = training.source.encoder.conditions and merges_copies(settings)
        # With init the rows may be one odd day's, which must not set the whole model's level.
        may_shift &= training.source.init is None
        if may_shift and settings.loss_traits.has_log_link and settings.fit_intercept:
            parameters = (
                training.best.parameters(name="best") if training.best else training.publish()
            )
            with np.errstate(over="ignore"):
                means = np.exp(problem.margins(parameters, threads_for(settings)), dtype=float)
            predicted, observed = (
                np.average(each, 0, problem.sample_weight)
                for each in (means, problem.targets.astype(float))
            )
            if len(observed) == 1 and observed[0] > 0 and 0 < predicted[0] < np.inf:
                training.shift = float(np.log(observed[0] / predicted[0]))

    def check_result(self, training: Training) -> None:
        """An epoch's loss is taken before each update, so nothing has judged the last update."""
        self._match_total(training)
        if training.best is None and training.solver.takes_step:
            settings, sample = training.schedule.settings, self.problem.spaced(LOSS_SAMPLE)
            sample = sample.weighted(sample.sample_weight)
            loss = sample.mean_loss(settings.loss_traits, training.publish(), threads=1)
            before = starting_loss(sample, settings, training.schedule.start.parameters)
            if not loss <= DIVERGED**2 * max(self.baseline, before):  # a small sample is noisy
                raise training.diverged(f"epoch {len(training.history)}", loss)
