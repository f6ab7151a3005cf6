"""`train`: input → checked problem → settings → workers → model."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

from .._data.problem import (
    Problem,
    check_magnitude,
    check_problem,
    check_some_weight,
    check_two_classes,
    threads_for,
)
from .._engine.engine import Engine, check_memory
from .._engine.placement import copy_ahead, place, team_for
from .._engine.plan import make_plan
from .._engine.storage import plan_storage
from .._errors import DivergenceError
from .._features.encoder import Encoder
from .._method.options import Extras, Request, Settings, check_arguments, lists_arguments
from .._model.model import Model, check_width, matrix_encoder, task_of
from .._parallel.memory import private_zeros
from .checkpoint import Checkpoint
from .choosing import choose
from .choosing.columns import condition
from .epochs import Training
from .experience import Experience
from .origin import Origin
from .revision import may_keep_to_hard_rows
from .schedule import for_small_data
from .start import DIVERGED, check_init, weights_of_init
from .watch import Watch, check_validation, check_validation_width

RETRIES = 40  # each quarters an automatic step
WORSE_THAN_NOTHING = 1.5  # times the starting loss, in the last epoch


@lists_arguments()
def train(X: Any, y: Any, **options: Any) -> Model:
    """Fit a linear model to the rows of X, sparse or dense, and the labels or values y.

    Minimises  mean(sample_weight · loss(X·w + b, y)) + Σ r_k (l2/2 · w_k² + l1 · |w_k|).

    mode
        "auto" tunes itself while it trains, and with a `step_size` means "adabatch". Those give
        the same model for any number of workers, up to rounding. "wild_adabatch" is the paper's
        lock-free variant; "saga" solves a penalised problem exactly. Also "hogwild",
        "wild_minibatch", "sgd", "minibatch", "preconditioned", "inverse_frequency", "adagrad",
        "svrg", "adabatch_svrg" and "adabatch_saga".
    workers
        The number of processes. 1: this process. -1: all usable CPUs. None: as many threads or
        processes as pay off.
    loss
        "logistic", "hinge" or "squared_hinge"; for regression, "squared", "huber" (linear from
        a residual of `huber_delta`), "quantile" (at `quantile`) or "poisson" (for counts).
    exposure
        For "poisson": how long each row was observed. The model gives counts per unit of it.
    epochs, batch_size, step_size
        None: chosen from the data. `Model.options` has the choices.
    schedule
        "linear" decay of the step to 0, or "constant". None: the mode's own.
    l2, l1, penalty_weighting
        r_k is 1 ("uniform") or the share of rows that hold feature k ("frequency").
    sample_weight, class_weight
        As in scikit-learn. Rows of weight 0 are left out.
    shuffle, seed
        A new order each epoch: of the rows, or on large data of their batches. False: their own.
    validation, patience
        (X, y) or (X, y, exposure) to score after each epoch. With `patience`, stop after that many
        epochs without a gain, and return the best weights.
    tol
        SVRG and SAGA stop when no weight moves in an epoch by more than tol × the largest weight.
    init
        A model to go on from.
    checkpoint
        A file written after each epoch. The same call, made again, resumes from it.
    barrier, start_method, pin
        "auto", "native" or "multiprocessing"; "thread" or a start method of `multiprocessing`;
        "node", "core" or None.
    progress
        Show a bar. None: on a terminal or in a notebook, if the run is long.
    callback
        Called with the current model after each epoch. A true result stops training.

    Raises ValueError or TypeError for bad input, DivergenceError if a given step is too large,
    and WorkerError if a worker dies.
    """
    request, extras = check_arguments(options)
    init, watch = extras.init, Watch(extras)
    check_init(init, request, options)
    encoder = matrix_encoder(init).learn(X)
    rows, task = encoder.encode(X).X, init and task_of(init)
    problem = check_problem(rows, y, extras.sample_weight, request, task, exposure=extras.exposure)
    if init:
        check_width(init, problem.rows.n_features, X)
    watch.validation = check_validation(extras.validation, problem, request, encoder)
    if watch.validation is not None:
        check_validation_width(watch.validation.rows.n_features, problem.rows.n_features)
    return fit(problem, encoder, request, extras, watch)


def fit(
    problem: Problem,
    encoder: Encoder,
    request: Request,
    extras: Extras,
    watch: Watch,
    choose: Callable[[Problem, Request, Origin], Settings] = choose,
) -> Model:
    """Train on a checked problem. Every rank of its group calls this."""
    check_some_weight(problem)
    if extras.init is None:
        check_two_classes(problem)
    with problem.group.together():
        check_memory(problem.rows.n_features, problem, request)
    copy_ahead(problem.rows, request)
    start = None if extras.init is None else weights_of_init(extras.init, problem)
    if extras.checkpoint is not None:
        watch.checkpoint = Checkpoint(extras.checkpoint, problem, watch.validation, start, request)
    saved = watch.checkpoint and watch.checkpoint.saved
    if saved and saved.experience:
        experience = saved.experience
        problem = experience.conditioning.apply(problem, threads_for(request))
    else:
        # The first release did not condition. So the step in one of its checkpoints is treated as
        # given, which turns conditioning off.
        asked = saved.settings if saved else request
        check_magnitude(problem, asked)
        problem, experience = condition(
            problem, asked, Experience.of_model(extras.init, asked), encoder
        )
    origin = Origin.of(start, experience, problem)
    settings = saved.settings if saved else choose(problem, request, origin)
    if settings.mode_traits.adapts and not (saved or problem.is_large):
        origin = for_small_data(origin, settings.epochs)
    passes = expected_passes(settings)
    placement = place(problem, settings, passes)
    notes_errors = may_keep_to_hard_rows(problem, settings)

    retries = 0 if request.step_size else RETRIES
    while True:
        with closing(watch.progress), team_for(placement, problem) as team:
            plan = plan_storage(make_plan(problem, settings), problem, placement, passes)
            engine = Engine(team, plan, problem, placement.barrier)
            engine.take(problem, notes_errors)
            training = Training(
                engine, origin, problem.task, encoder, placement, watch, plan.n_features
            )
            training.errors = private_zeros([len(problem)], problem.dtype) if notes_errors else None
            training.begin(problem)
            try:
                limit = WORSE_THAN_NOTHING if retries else DIVERGED
                training.run_epochs(problem, limit, open_ended=not request.epochs)
                return training.result()
            except DivergenceError as error:
                own, training.failure = error is training.failure, None
                if not (retries and own):
                    raise
        del engine, training
        retries, settings = retries - 1, replace(settings, step_size=settings.step_size / 4)
        if watch.checkpoint:
            watch.checkpoint.saved = None


def expected_passes(settings: Settings) -> int:
    return min(settings.epochs, 20) if settings.tol or settings.patience else settings.epochs
