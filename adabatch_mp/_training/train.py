"""`train`, on a matrix in memory."""

from typing import Any

from .._data.problem import check_problem
from .._method.options import lists_arguments
from .._model.model import Model, check_width, matrix_encoder, task_of
from .driver import fit
from .in_memory import InMemory
from .source import Source, check_call, check_validation, check_validation_width
from .training import Monitor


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
        a residual of `huber_delta`), "quantile" (at `quantile`); or with a log link, "poisson" (for
        counts), "gamma" (for amounts above 0) or "tweedie" (for amounts with many zeros).
    factors
        The rank of a factorisation machine: the margin gains Σ_{j<k} (v_j·v_k) x_j x_k, and
        `Model.factors_` has the v. For one output, in "auto", "adabatch", "wild_adabatch" and
        "minibatch". `l2` and `l1` act on w alone; held-out rows choose the penalty on v.
    exposure
        Under a log link: how long each row was observed. The model predicts per unit of it.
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
    request, extras = check_call(options)
    init, monitor = extras.init, Monitor(extras)
    encoder = matrix_encoder(init).learn(X)
    rows, task = encoder.encode(X).X, init and task_of(init)
    problem = check_problem(rows, y, extras.sample_weight, request, task, exposure=extras.exposure)
    if init:
        check_width(init, problem.rows.n_features, X)
    validation = check_validation(extras.validation, problem, request, encoder)
    check_validation_width(validation, problem)
    return fit(Source(problem, encoder, validation, init), request, InMemory(), monitor)
