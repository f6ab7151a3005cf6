"""From each rank's arguments to one problem: check them, agree on them, share out the features."""

import hashlib
import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._data.labels import Task, check_sample_weight, check_y, combine_weights, encode, find_task
from ..._data.matrix import MAX_ROWS, as_rows, check_rows
from ..._data.problem import Problem, check_size
from ..._data.rows import Rows
from ..._errors import blaming
from ..._method.options import Options, check_options
from ..._model.model import Model, column_map_kept, feature_weights, task_of
from ..._readers.columns import ColumnMap, column_map_of
from ..._training.epochs import Clock, Watch
from ..._training.fit import check_like_training, fit, split_validation, train
from ..._training.progress import Progress
from ..._training.start import check_init
from .exchange import agree_on_cuts, exchange
from .group import MpiGroup


@dataclass(frozen=True)
class Share:
    """This rank's own rows, checked, in the width and precision of the whole."""

    rows: Rows
    squared_norms: np.ndarray
    targets: np.ndarray
    sample_weight: np.ndarray | None
    task: Task
    column_map: ColumnMap | None


def check_arguments(group: MpiGroup, given: Mapping[str, Any]) -> tuple[dict[str, Any], Options]:
    """Fill in the defaults of `train`, and see that all ranks ask for the same training."""
    with group.together():
        bound = inspect.signature(train).bind(None, None, **given)
        bound.apply_defaults()
        arguments = bound.arguments
        options = check_options(arguments)
        _check_suits_ranks(options)
        init, checkpoint = arguments["init"], arguments["checkpoint"]
        check_init(init, options)
        shared = options.shaping()
        shared["init"] = init and _digest(init)
        shared["checkpoint"] = None if checkpoint is None else os.fspath(checkpoint)
    group.agree(shared)
    return arguments, replace(options, workers=1)


def _check_suits_ranks(options: Options) -> None:
    if options.mode_traits.lock_free and not options.mode_traits.sequential:
        raise ValueError(
            f"mode={options.mode!r} is lock-free: its workers write to the same weights in shared "
            "memory, which MPI ranks do not have; use a race-free mode, such as 'adabatch'"
        )
    if options.workers not in (None, 1):
        raise ValueError(
            f"workers={options.workers} cannot be used with MPI, where each rank is one worker; "
            "start a rank for each core"
        )


def _digest(model: Model) -> str:
    classes = None if model.classes_ is None else model.classes_.tolist()
    facts = (classes, model.intercept_.tolist(), model.multilabel, column_map_kept(model))
    digest = hashlib.sha256(repr(facts).encode())
    digest.update(feature_weights(model).data)
    return f"model {digest.hexdigest()[:16]}"


def set_up(group: MpiGroup, X: Any, y: Any, given: Mapping[str, Any]) -> Callable[[], Model]:
    """Return the call that trains. It holds no reference to X, which may be freed first."""
    clock = Clock()
    arguments, options = check_arguments(group, given)
    init, validation = arguments["init"], arguments["validation"]
    validates = group.any(validation is not None)
    with group.together():
        watch = Watch(clock, Progress(arguments["progress"]), arguments["callback"])
        watch.progress.enabled &= group.is_root
        # Not every rank needs rows to validate on, but `patience` needs some rank to have them.
        pair = None if validates and validation is None else split_validation(validation, options)

    share = _check_share(group, X, y, arguments["sample_weight"], options, init and task_of(init))
    watch.column_map = share.column_map or column_map_kept(init)
    held_out = None
    if validates:
        held_out = _check_validation(group, pair or (None, None), share, options, watch.column_map)

    cuts = agree_on_cuts(group, share.rows)
    group.first_feature = int(cuts[group.rank])
    problem = _distribute(group, share, cuts, options.class_weight)
    if held_out:
        watch.validation = _distribute(group, held_out, cuts, None)
    return partial(fit, problem, options, watch, init, arguments["checkpoint"])


def _check_share(
    group: MpiGroup,
    X: Any,
    y: Any,
    sample_weight: Any,
    options: Options,
    task: Task | None,
    dtype: np.dtype | None = None,
) -> Share:
    """A rank without rows has no say in the precision, the labels or the column map."""
    classifies = options.loss_traits.classifies
    with group.together():
        if X is None or (isinstance(X, list | tuple) and not X):
            X = np.empty((0, 0))
        rows = as_rows(X, dtype)
        y = check_y([] if y is None and not rows else y, len(rows), classifies)
        sample_weight = check_sample_weight(sample_weight, len(rows))
    lengths, widths, dtypes = zip(
        *group.collect((len(rows), rows.n_features, rows.values.dtype)), strict=True
    )
    check_size(sum(lengths), max(widths))
    if sum(lengths) > MAX_ROWS:
        raise ValueError(f"the ranks have {sum(lengths)} rows in all; the limit is {MAX_ROWS}")
    dtype = np.result_type(*(dtype for n, dtype in zip(lengths, dtypes, strict=True) if n))
    column_map = _agree_on_column_map(group, column_map_of(X) if rows else None)
    task = task or _agree_on_task(group, y, classifies)

    with group.together():
        rows = rows if rows.values.dtype == dtype else as_rows(X, dtype)
        rows, squared_norms = check_rows(rows, 1)
        columns = task.outputs if task.classes is None or task.multilabel else 1
        targets = encode(y, task, dtype) if rows else np.empty((0, columns), dtype)
    if group.any(sample_weight is not None) and sample_weight is None:
        sample_weight = np.ones(len(rows))
    rows = replace(rows, n_features=max(widths))
    return Share(rows, squared_norms, targets, sample_weight, task, column_map)


def _agree_on_column_map(group: MpiGroup, column_map: ColumnMap | None) -> ColumnMap | None:
    name = "how their files were read (give load_svmlight the same zero_based and hash_bits)"
    return group.agree({name: column_map} if column_map else {}).get(name)


def _agree_on_task(group: MpiGroup, y: np.ndarray, classifies: bool) -> Task:
    form = {
        "the number of columns of y": y[:1].size,
        "the type of the labels": {"U": "strings", "S": "bytes"}.get(y.dtype.kind, "numbers"),
    }
    group.agree(form if len(y) else {})
    tasks = [task for task in group.collect(find_task(y, classifies) if len(y) else None) if task]
    if not classifies or tasks[0].multilabel:
        return tasks[0]
    return Task.of_classes(np.unique(np.concatenate([task.classes for task in tasks])))


def _check_validation(
    group: MpiGroup,
    pair: tuple[Any, Any],
    training: Share,
    options: Options,
    column_map: ColumnMap | None,
) -> Share:
    with blaming("validation"):
        share = _check_share(group, *pair, None, options, training.task, training.rows.values.dtype)
        width, expected = share.rows.n_features, training.rows.n_features
        check_like_training(width, share.column_map, expected, column_map)
    return share


def _distribute(
    group: MpiGroup, share: Share, cuts: np.ndarray, class_weight: Mapping[Any, float] | str | None
) -> Problem:
    targets, squared_norms = group.join(share.targets), group.join(share.squared_norms)
    weights = None if share.sample_weight is None else group.join(share.sample_weight)
    weights = combine_weights(weights, class_weight, targets, share.task)
    rows = exchange(group, share.rows, cuts)
    return Problem(rows, targets, None, squared_norms, share.task, group).weighted(weights)
