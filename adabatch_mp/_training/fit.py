"""`train`: input → checked problem → chosen options → workers → model."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

from .._data.problem import Problem, check_magnitude, check_problem, check_two_classes
from .._engine.engine import Engine, check_memory
from .._engine.placement import place, problem_arrays, start_team
from .._engine.plan import make_plan
from .._engine.storage import plan_storage
from .._errors import DivergenceError, blaming
from .._method.options import Options, check_options
from .._model.archive import FilePath
from .._model.model import Model, column_map_kept, task_of
from .._readers.columns import ColumnMap, column_map_of
from .checkpoint import Checkpoint
from .choosing import choose
from .epochs import Clock, Run, Watch
from .progress import Progress
from .start import DIVERGED, check_init, is_divergence_of, weights_of_init

RETRIES = 40  # each quarters an automatic step
WORSE_THAN_NOTHING = 1.5  # times the starting loss, in the last epoch


def train(
    X: Any,
    y: Any,
    *,
    mode: str = "adabatch",
    workers: int | None = None,
    loss: str = "logistic",
    epochs: int | None = None,
    batch_size: int | None = None,
    step_size: float | None = None,
    schedule: str | None = None,
    l2: float = 0.0,
    l1: float = 0.0,
    penalty_weighting: str = "uniform",
    fit_intercept: bool = True,
    sample_weight: Any = None,
    class_weight: Mapping[Any, float] | str | None = None,
    huber_delta: float = 1.0,
    shuffle: bool = True,
    seed: int = 0,
    validation: tuple[Any, Any] | None = None,
    patience: int | None = None,
    tol: float | None = None,
    init: Model | None = None,
    checkpoint: FilePath | None = None,
    barrier: str = "auto",
    start_method: str | None = None,
    pin: str | None = "node",
    progress: bool | None = None,
    callback: Callable[[Model], object] | None = None,
) -> Model:
    """Fit a linear model to the rows of X, sparse or dense, and the labels or values y.

    Minimises  mean(sample_weight · loss(X·w + b, y)) + Σ r_k (l2/2 · w_k² + l1 · |w_k|).

    mode
        "adabatch" gives the same model for any number of workers; "wild_adabatch" is the paper's
        lock-free variant; "saga" solves a penalised problem exactly. Also "hogwild",
        "wild_minibatch", "sgd", "minibatch", "preconditioned", "inverse_frequency", "adagrad",
        "svrg", "adabatch_svrg" and "adabatch_saga".
    workers
        The number of processes. None: as many as pay off. 1: this process. -1: all usable CPUs.
    loss
        "logistic", "hinge" or "squared_hinge"; for regression, "squared" or "huber", which turns
        linear at a residual of `huber_delta`.
    epochs, batch_size, step_size
        None: chosen from the data. `Model.options` has the choices.
    schedule
        "linear" decay of the step to 0, or "constant". None: constant for SVRG and SAGA only.
    l2, l1, penalty_weighting
        r_k is 1 ("uniform") or the share of rows that hold feature k ("frequency").
    sample_weight, class_weight
        As in scikit-learn. Rows of weight 0 are left out.
    shuffle, seed
        A new order each epoch: of the rows, or on large data of their batches. False: their own.
    validation, patience
        (X, y) to score after each epoch. With `patience`, stop after that many epochs without a
        gain, and return the best weights.
    tol
        SVRG and SAGA stop when no weight moves in an epoch by more than tol × the largest weight.
    init
        A model to go on from.
    checkpoint
        A file written after each epoch. The same call, made again, resumes from it.
    barrier, start_method, pin
        "auto", "native" or "multiprocessing"; a start method of `multiprocessing`; "node", "core"
        or None.
    progress
        Show a bar. None: on a terminal or in a notebook, if the run is long.
    callback
        Called with the current model after each epoch. A true result stops training.

    Raises ValueError or TypeError for bad input, DivergenceError if a given step is too large,
    and WorkerError if a worker dies.
    """
    options = check_options(locals())
    check_init(init, options)
    watch = Watch(Clock(), Progress(progress), callback, column_map_of(X) or column_map_kept(init))
    problem = check_problem(X, y, sample_weight, options, task_of(init) if init else None)
    watch.validation = check_validation(validation, problem, options, watch.column_map)
    return fit(problem, options, watch, init, checkpoint)


def with_defaults(given: Mapping[str, Any]) -> Options:
    return check_options({**(train.__kwdefaults__ or {}), **given})


def split_validation(validation: Any, options: Options) -> tuple[Any, Any] | None:
    if validation is None:
        if options.patience:
            raise ValueError("patience needs validation=(X, y) to judge the epochs by")
        return None
    if not isinstance(validation, tuple | list) or len(validation) != 2:
        raise TypeError(f"validation must be a pair (X, y); got {type(validation).__name__}")
    return validation[0], validation[1]


def check_validation(
    validation: Any,
    problem: Problem,
    options: Options,
    column_map: ColumnMap | None,
    same_width: bool = True,
) -> Problem | None:
    pair = split_validation(validation, options)
    if pair is None:
        return None
    with blaming("validation"):
        unweighted = replace(options, class_weight=None)
        held_out = check_problem(*pair, None, unweighted, problem.task, problem.dtype)
        width = held_out.rows.n_features
        expected = problem.rows.n_features if same_width else width
        check_like_training(width, column_map_of(pair[0]), expected, column_map)
    return held_out


def check_like_training(
    width: int, column_map: ColumnMap | None, expected: int, expected_map: ColumnMap | None
) -> None:
    if width != expected:
        raise ValueError(f"X has {width} features, the training data {expected}")
    if column_map and expected_map and column_map != expected_map:
        raise ValueError(f"X was read with {column_map}, the training data with {expected_map}")


def fit(
    problem: Problem,
    requested: Options,
    watch: Watch,
    init: Model | None,
    checkpoint: FilePath | None,
) -> Model:
    """Train on a checked problem. Every rank of its group calls this."""
    if init is None:
        check_two_classes(problem)
    check_magnitude(problem, requested)
    with problem.group.together():
        check_memory(problem.rows.n_features, problem, requested)
    start = None if init is None else weights_of_init(init, problem, watch.column_map)
    if checkpoint is not None:
        watch.checkpoint = Checkpoint(checkpoint, problem, watch.validation, start, requested)
    saved = watch.checkpoint and watch.checkpoint.saved
    options = saved["options"] if saved else choose(problem, requested, start)
    passes = expected_passes(options)
    options = place(problem, options, passes)

    def attempt(options: Options, loss_limit: float) -> Model:
        with closing(start_team(options, inherited=problem_arrays(problem))) as team:
            plan = plan_storage(make_plan(problem, options), problem, options, passes)
            engine = Engine(team, plan, problem, options)
            engine.take(problem)
            run = Run(engine, problem.task, options, watch, must_converge=not requested.epochs)
            run.begin(problem, start)
            run.train(problem, start, loss_limit)
            return run.result()

    with closing(watch.progress):
        for _ in range(0 if requested.step_size else RETRIES):
            try:
                return attempt(options, WORSE_THAN_NOTHING)
            except DivergenceError as error:
                if not is_divergence_of(error, options):  # a callback may train too
                    raise
                assert options.step_size
                options = replace(options, step_size=options.step_size / 4)
            if watch.checkpoint:
                watch.checkpoint.saved = None
        return attempt(options, DIVERGED)


def expected_passes(options: Options) -> int:
    assert options.epochs
    return min(options.epochs, 20) if options.tol or options.patience else options.epochs
