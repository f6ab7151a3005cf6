"""The one path of every training: set up, run the backend's passes, and return the model."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from contextlib import AbstractContextManager, closing
from dataclasses import replace

from .._data.conditioning import Conditioning
from .._data.problem import Problem, check_magnitude, threads_for
from .._engine.engine import Store, check_memory
from .._engine.placement import Placement
from .._errors import DivergenceError, named
from .._method.options import Request, Settings
from .._model.model import Model
from .._solvers import merges_copies, solver_for
from .._solvers.factor_search import choose_penalty
from .._solvers.factors import USUAL_RANK
from .._solvers.solver import Schedule, Supply
from .._solvers.state import OptimiserState, Start
from .checkpoint import Checkpoint, fingerprint
from .conditioning import condition
from .copies import sample_of, warns_of_copies
from .source import Source, parameters_of
from .training import Monitor, Pass, Training


class Backend(ABC):
    """Where the rows are, and what passes over them. The driver calls these in their order."""

    problem: Problem  # the source's, conditioned
    placement: Placement  # known once it is open
    retries = 0  # how often it can start again if a step that we chose diverges

    def expect(self, source: Source, request: Request) -> None:  # noqa: B027
        """Check the source's rows as they are, and begin any work on them."""

    def without_copies(self, problem: Problem) -> Problem:
        """Only a backend that has all the rows at once can merge their copies."""
        return problem

    @abstractmethod
    def prepare(self, conditioning: Conditioning) -> Supply:
        """Get ready the rows beyond `problem`, if there are any."""

    def fingerprint(self, unconditioned: Problem) -> str:
        return fingerprint(unconditioned)

    @abstractmethod
    def open(self, schedule: Schedule) -> AbstractContextManager[Store]: ...

    @abstractmethod
    def passes(self, training: Training) -> Generator[Pass, None, None]:
        """Train on an epoch or a chunk at a time, until the training is finished."""

    def check_result(self, training: Training) -> None:  # noqa: B027
        pass


def fit(source: Source, request: Request, backend: Backend, monitor: Monitor) -> Model:
    """Every rank of the problem's group calls this."""
    if source.problem.factored:  # a table's encoding has called for them
        request = replace(request, factors=request.factors or USUAL_RANK)
    settings, start, supply = _set_up(source, request, backend, monitor)
    # A checkpoint of the first release resumes in the mode that was the default then.
    solver = solver_for(replace(request, mode=settings.mode))
    backend.retries = 0 if request.step_size else backend.retries
    while True:
        schedule = solver.schedule(backend.problem, settings, start, supply)
        with closing(monitor.progress), backend.open(schedule) as store:
            training = Training(store, solver, schedule, source, backend.placement, monitor)
            del store  # a stream replaces it
            training.begin(backend.problem)
            try:
                with closing(backend.passes(training)) as passes:
                    for done in passes:
                        if training.record(done):
                            break
                backend.check_result(training)
                return training.result()
            except DivergenceError as error:
                own, training.failure = error is training.failure, None
                if not (backend.retries and own):
                    raise
        del training
        backend.retries -= 1
        settings = replace(settings, step_size=settings.step_size / 4)
        if monitor.checkpoint:
            monitor.checkpoint.saved = None


def check_factors(problem: Problem) -> None:
    if (outputs := problem.task.outputs) > 1:
        raise ValueError(
            f"{named('factors')} needs one output, as with two classes or one target; "
            f"these labels have {outputs}"
        )


def _set_up(
    source: Source, request: Request, backend: Backend, monitor: Monitor
) -> tuple[Settings, Start, Supply]:
    solver, init = solver_for(request), source.init
    if not len(source.problem):
        raise ValueError("every row has a weight of zero; there is nothing to train on")
    if request.factors:
        check_factors(source.problem)
    with source.problem.group.together():
        check_memory(source.problem.rows.n_features, source.problem, request, solver.plan_type)
    backend.expect(source, request)
    raw = source.hand_over()
    check_magnitude(raw, request)
    given, known = None if init is None else parameters_of(init, raw), solver.resume(init)
    # A table's copies were already looked for, when it was encoded.
    minds_copies = merges_copies(request) and not source.encoder.conditions
    distinct = backend.without_copies(raw) if minds_copies else raw
    backend.problem, state = condition(distinct, solver, known, source.encoder)
    supply = backend.prepare(state.conditioning)._replace(advice=source.advice)
    if supply.kind == "partitions":  # the moments are those of a sample, which stands for them all
        state = replace(
            state, moments=state.moments._replace(rows=known.moments.rows + int(supply.rows))
        )
        if minds_copies:
            warns_of_copies(sample_of(raw, int(supply.rows)), int(supply.rows))

    saved = None
    if monitor.checkpoint_path is not None:
        data = backend.fingerprint(raw)
        monitor.checkpoint = Checkpoint(monitor.checkpoint_path, raw, data, source, given, request)
        saved = monitor.checkpoint.saved
    if saved:  # the first release saved no state, and did not condition
        state = saved.state or replace(OptimiserState(), moments=state.moments)
        state = replace(state, factored=raw.factored and raw.factored[1:])
        kept_copies = not saved.state or state.moments.rows == known.moments.rows + len(raw)
        resumed = raw if kept_copies else distinct
        backend.problem = state.conditioning.apply(resumed, threads_for(request))

    if request.factors and not state.factor_penalty:
        penalty = supply.advice.factor_penalty if supply.advice else 0.0
        if not (penalty or raw.factored):
            penalty = choose_penalty(backend.problem, request, supply.rows)
        state = replace(state, factor_penalty=penalty)
    if given and state.conditioning:
        given = Conditioning().converted(given, state.conditioning)
    own = raw.own_features
    state = replace(state, fields=state.fields.between(own.start, own.stop))
    start = Start(given and given.take(own), state, known.moments.rows)
    return saved.settings if saved else solver.choose(backend.problem, start, supply), start, supply
