"""From each rank's arguments to one problem: check them, agree on them, share out the features."""

import hashlib
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._data.labels import (
    Task,
    check_sample_weight,
    check_targets,
    check_y,
    combine_weights,
    encode,
    find_task,
    offsets_of_exposure,
)
from ..._data.matrix import MAX_ROWS, as_rows, check_rows
from ..._data.problem import Problem, check_size
from ..._errors import blaming, named
from ..._features.encoder import Encoder
from ..._features.matrix import MatrixEncoder
from ..._method.options import ARGUMENTS, Extras, Request, check_arguments
from ..._model.model import Model, feature_weights, matrix_encoder, task_of
from ..._readers.columns import ColumnMap
from ..._training.driver import fit
from ..._training.in_memory import InMemory
from ..._training.source import (
    Source,
    check_init,
    check_patience,
    check_same_exposure,
    check_validation_width,
    split_rows,
)
from ..._training.training import Monitor
from .exchange import agree_on_cuts, exchange
from .group import MpiGroup


def agree_on_arguments(
    group: MpiGroup, given: Mapping[str, Any]
) -> tuple[Request, Extras, Monitor]:
    """Check the arguments of `train`, and see that all ranks ask for the same training."""
    with group.together():
        request, extras = check_arguments(given)
        _check_suits_ranks(request)
        check_init(extras.init, request, given if group.is_root else ARGUMENTS)  # one warning
        monitor, shared = Monitor(extras), request.shaping()
        monitor.progress.enabled &= group.is_root
        shared["init"] = extras.init and _digest(extras.init)
        shared["checkpoint"] = extras.checkpoint and os.fspath(extras.checkpoint)
    group.agree(shared)
    return replace(request, workers=1), extras, monitor


def _check_suits_ranks(request: Request) -> None:
    if request.mode_traits.lock_free:
        raise ValueError(
            f"{named('mode', request.mode)} is lock-free: its workers write to the same weights in "
            "shared memory, which MPI ranks do not have; use a race-free mode, such as 'adabatch'"
        )
    if request.factors:
        raise ValueError(f"{named('factors')} cannot be trained over MPI; use one machine, or Dask")
    if request.workers not in (None, 1):
        raise ValueError(
            f"{named('workers', request.workers)} cannot be used with MPI, where each rank is one "
            "worker; start a rank for each core"
        )


def _digest(model: Model) -> str:
    classes = None if model.classes_ is None else model.classes_.tolist()
    facts = (classes, model.intercept_.tolist(), model.multilabel, model._encoder.to_plain()[0])
    digest = hashlib.sha256(repr(facts).encode())
    digest.update(feature_weights(model).data)
    return f"model {digest.hexdigest()[:16]}"


def set_up(group: MpiGroup, X: Any, y: Any, given: Mapping[str, Any]) -> Callable[[], Model]:
    """Return the call that trains. It holds no reference to X, which may be freed first."""
    request, extras, monitor = agree_on_arguments(group, given)
    init, validation = extras.init, extras.validation
    validates = group.any(validation is not None)
    with group.together():
        # Not every rank needs rows to validate on, but `patience` needs some rank to have them.
        check_patience(validates or None, request)
        held = None if validation is None else split_rows(validation, "validation")
        own = matrix_encoder(init).learn(X if _has_rows(X) else None)

    encoder = _agree_on_encoder(group, own)
    share = _check_share(
        group, encoder, X, y, extras.sample_weight, extras.exposure, request, init and task_of(init)
    )
    held_out = None
    if validates:
        with blaming("validation"):
            (X, y, exposure), dtype = held or (None, None, None), share.dtype
            held_out = _check_share(
                group, encoder, X, y, None, exposure, request, share.task, dtype
            )
            check_same_exposure(held_out.offsets is not None, share.offsets is not None)
        check_validation_width(held_out, share)
    return ready_to_fit(group, Source(share, encoder, held_out, init), request, monitor)


def ready_to_fit(
    group: MpiGroup, own: Source, request: Request, monitor: Monitor
) -> Callable[[], Model]:
    """`own` has this rank's rows, if any. Their weights are not yet scaled."""
    cuts = agree_on_cuts(group, own.problem.matrix)
    group.first_feature = int(cuts[group.rank])
    problem = _distribute(group, own.problem, cuts, request.class_weight)
    validation = None if own.validation is None else _distribute(group, own.validation, cuts, None)
    source = replace(own, problem=problem, validation=validation)
    return partial(fit, source, request, InMemory(), monitor)


def _has_rows(X: Any) -> bool:
    if isinstance(X, list | tuple):
        return bool(X)
    return X is not None and getattr(X, "shape", (1,))[:1] != (0,)


def _check_share(
    group: MpiGroup,
    encoder: Encoder,
    X: Any,
    y: Any,
    sample_weight: Any,
    exposure: Any,
    request: Request,
    task: Task | None,
    dtype: np.dtype | None = None,
) -> Problem:
    """A rank without rows has no say in the precision or the labels."""
    classifies = request.loss_traits.classifies
    with group.together():
        if _has_rows(X):
            X = encoder.encode(X).X
        elif not hasattr(X, "shape"):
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
    task = task or agree_on_task(group, y, classifies)

    with group.together():
        rows = rows if rows.values.dtype == dtype else as_rows(X, dtype)
        rows, squared_norms = check_rows(rows, 1)
        columns = task.outputs if task.classes is None or task.multilabel else 1
        targets = encode(y, task, dtype) if rows else np.empty((0, columns), dtype)
        check_targets(targets, request.loss_traits)
        offsets = offsets_of_exposure(exposure, len(rows), request.loss_traits, dtype)
    (exposed,) = group.agree({"having an exposure": offsets is not None} if rows else {}).values()
    if not rows:
        offsets = np.empty(0, dtype) if exposed else None
    rows = replace(rows, n_features=max(widths))
    return Problem(rows, targets, sample_weight, squared_norms, task, offsets=offsets)


def _agree_on_encoder(group: MpiGroup, own: MatrixEncoder) -> MatrixEncoder:
    """The first rank that has names for its columns sets their order."""
    name = "how their files were read (give load_svmlight the same zero_based and hash_bits)"
    read = {} if own.index_base is None else {name: ColumnMap(own.index_base, own.hash_bits)}
    theirs = group.collect(own.names)
    union = tuple(dict.fromkeys(name for names in theirs for name in names or ()))
    all_names = own.names if len(set(theirs)) == 1 else union
    return MatrixEncoder(all_names, *group.agree(read).get(name, (None, own.hash_bits)))


def agree_on_task(group: MpiGroup, y: np.ndarray, classifies: bool) -> Task:
    form = {
        "the number of columns of y": y[:1].size,
        "the type of the labels": {"U": "strings", "S": "bytes"}.get(y.dtype.kind, "numbers"),
    }
    group.agree(form if len(y) else {})
    tasks = [task for task in group.collect(find_task(y, classifies) if len(y) else None) if task]
    if not classifies or tasks[0].multilabel:
        return tasks[0]
    return Task.of_classes(np.unique(np.concatenate([task.classes for task in tasks])))


def _distribute(group: MpiGroup, share: Problem, cuts: np.ndarray, class_weight: Any) -> Problem:
    targets, squared_norms = group.join(share.targets), group.join(share.squared_norms)
    weights = share.sample_weight
    if group.any(weights is not None):
        weights = group.join(np.ones(len(share)) if weights is None else weights)
    lengths = group.join(np.diff(share.matrix.spans)[:, 0].astype(np.uint32))
    rows = exchange(group, share.matrix, cuts)
    offsets = None if share.offsets is None else group.join(share.offsets)
    problem = Problem(
        rows, targets, None, squared_norms, share.task, group, lengths, offsets=offsets
    )
    problem = replace(problem, has_columns=share.has_columns)
    return problem.weighted(*combine_weights(weights, class_weight, targets, share.task))
