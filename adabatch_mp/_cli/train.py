"""`adabatch train`: check the flags and paths, train on svmlight files or a table, save, report."""

import os
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._errors import named
from .._method.checks import check_integer
from .._method.options import Request, check_arguments
from .._model.model import Model, load_model
from .._readers.dialect import check_csv
from .._training.svmlight import SvmlightTraining, can_reread, estimate_rows
from . import plot
from .arguments import CSV_FLAGS, csv_of
from .inputs import Inputs, open_inputs
from .messages import say
from .paths import check_outputs
from .reading import zero_based
from .report import ReadReport, report_columns, report_model

HYDRA_VARIABLE = "HYDI_CONTROL_FD"  # set by the launcher of MPICH and of libraries built on it
TABLE_FLAGS = (
    "label",
    "cross",
    "column",
    "weight",
    "exposure",
    "time",
    "groups",
    "monotone",
    *CSV_FLAGS,
)
SVMLIGHT_FLAGS = ("hash_bits", "multilabel", "index_base", "sample_weight", "float64")


def run(args: Namespace) -> None:
    if args.mpi:
        _run_with_mpi(args)
        return
    init = _check_flags(args)
    _check_paths(args)
    with open_inputs(args.files) as inputs:
        model = _library_call(args, init, inputs)()
    _finish(args, model)


def _run_with_mpi(args: Namespace) -> None:
    from .._cluster.mpi import MPI
    from .._cluster.mpi.group import open_group

    world = MPI.COMM_WORLD

    def on_all_ranks(call: Callable[..., Any], *arguments: Any) -> Any:
        """If the call raises on any rank, it raises on all."""
        with open_group(None) as group, group.together():
            return call(*arguments)

    def look() -> Inputs | None:
        """Only at a regular file, because the bytes of a pipe would be lost."""
        if world.rank == 0:
            _check_paths(args)
            if can_reread(args.files[0]) or os.path.isdir(args.files[0]):
                with open_inputs(args.files) as inputs:
                    return inputs
        return None

    try:
        init = on_all_ranks(_check_flags, args)
        inputs = world.bcast(on_all_ranks(look))
        train = on_all_ranks(_library_call, args, init, inputs, world.reduce)
        with open_group(None) as group:
            model = train(group)
    except Exception:
        if world.rank == 0:
            raise
        return  # every rank has the error; the root reports it, and sets mpiexec's status
    if world.rank == 0:
        _finish(args, model, world.size)


def _library_call(
    args: Namespace, init: Model | None, inputs: Any, total: Callable[[Any], Any] = lambda own: own
) -> Callable[..., Model]:
    """The call that trains. With --mpi it takes the group, and `inputs` may be None."""
    options, is_table = _options(args, init), _is_table(args, init, inputs)
    request = check_arguments(options)[0]
    report = ReadReport(args, request.loss_traits.classifies, is_table, total)
    options["validation"] = args.validation
    if is_table:
        return _table_call(args, inputs, options, report)
    reading = _svmlight_options(args, init, request)
    if args.dask is not None:
        raise ValueError(f"{inputs.description}, and --dask is for tables; try --mpi")
    if args.mpi:
        from .._cluster.mpi.svmlight import MpiSvmlightTraining

        return partial(MpiSvmlightTraining(reading, options, report).on_ranks, paths=args.files)
    if args.sample_weight:
        options["sample_weight"] = args.sample_weight
    training, files = SvmlightTraining(reading, options, report), inputs.for_svmlight()
    if args.stream:
        rows = args.rows or estimate_rows(args.files)
        return partial(training.streamed, files, args.classes, rows)
    return partial(training.in_memory, files, args.files)


def _table_call(
    args: Namespace, inputs: Inputs, options: dict[str, Any], report: ReadReport
) -> Callable[..., Model]:
    from .._training.tables.spec import TableSpec  # which loads pyarrow
    from .._training.tables.train import fit_table

    said = {"label": args.label, "weight": args.weight, "exposure": args.exposure}
    said |= {"columns": dict(args.column or ()), "crosses": _crosses(args.cross)}
    said |= {"csv": csv_of(args) or None, "time": args.time, "groups": args.groups}
    said["monotone"] = dict(args.monotone or ()) or None
    spec = TableSpec(**said, classes=args.classes, stream=args.stream or None, rows=args.rows)

    def with_mpi(group: Any) -> Model:
        from .._cluster.mpi.tables import set_up_table

        group.agree({"a table's files": tuple(args.files)})
        return set_up_table(group, args.files, spec, options, report)()

    def with_dask() -> Model:
        from .._cluster.dask import connect
        from ..dask import train_table

        with connect(args.dask):
            return train_table(args.files, **said, **options)

    if args.mpi or args.dask is not None:
        return with_mpi if args.mpi else with_dask
    return partial(fit_table, inputs.for_tables(), spec, options, report)


def _options(args: Namespace, init: Model | None) -> dict[str, Any]:
    """The options of `train` that the flags stand for."""
    inherited = {"loss": init.options["loss"], "init": init} if init else {}
    return inherited | ({"progress": False} if args.quiet else {}) | args.options


def _svmlight_options(args: Namespace, init: Model | None, request: Request) -> dict[str, Any]:
    multilabel = args.multilabel or bool(init and init.multilabel)
    if init and args.hash_bits not in (None, init.hash_bits):
        raise ValueError(f"--hash-bits {args.hash_bits} differs from the hashing of {args.init}")
    if init and multilabel and not init.multilabel:
        raise ValueError(f"--multilabel does not fit {args.init}, which has one label a row")
    if multilabel and not request.loss_traits.classifies:
        raise ValueError(f"--multilabel needs a classification loss; got {request.loss}")
    return {
        "zero_based": zero_based(args, init),
        "hash_bits": init.hash_bits if init else args.hash_bits,
        "multilabel": multilabel,
        "dtype": np.float64 if args.float64 else init.coef_.dtype if init else np.float32,
        "workers": request.workers,
    }


def _crosses(given: list[list[str]] | None) -> str | list[tuple[str, ...]] | None:
    if given in (None, [["auto"]], [["pairs"]]):
        return given[0][0] if given else "auto"
    if given == [["none"]]:
        return None
    for names in given or ():
        if not 2 <= len(names) <= 4:
            raise ValueError(
                "--cross takes 2 to 4 columns, as in --cross user,ad, or else the one word none "
                f"or pairs; got {','.join(names)!r}"
            )
    return [tuple(names) for names in given or ()]


def _is_table(args: Namespace, init: Model | None, inputs: Inputs | None) -> bool:
    """Flags and --init say what kind of data is meant. Otherwise the content does."""
    given = _given(args)
    for_tables = [named(flag) for flag in TABLE_FLAGS if flag in given]
    for_svmlight = [
        named("zero_based", not args.index_base) if flag == "index_base" else named(flag)
        for flag in SVMLIGHT_FLAGS
        if flag in given
    ]
    if init:
        is_matrix = init.columns is None
        (for_svmlight if is_matrix else for_tables).append(f"the model {args.init}")
    if for_tables and for_svmlight:
        raise ValueError(f"{for_tables[0]} is for tables, and {for_svmlight[0]} for svmlight files")
    # Labels such as 1,3 with no features look like CSV.
    multilabel = args.multilabel or (init and init.multilabel)
    if inputs and inputs.is_table and for_svmlight and not multilabel:
        raise ValueError(f"{inputs.description}, and {for_svmlight[0]} is for svmlight files")
    return bool(for_tables or (inputs and inputs.is_table and not for_svmlight))


def _given(args: Namespace) -> set[str]:
    flags = {name for name, value in vars(args).items() if value is not None and value is not False}
    return flags | set(args.options)


def _check_flags(args: Namespace) -> Model | None:
    """Refuse what cannot work before anything is read, and return the model of --init."""
    if args.mpi and "-" in _inputs(args) and HYDRA_VARIABLE in os.environ:
        raise ValueError(
            "MPICH's mpiexec aborts once 64 kB are waiting on standard input, so --mpi cannot read "
            "it (-); pass a file, which may be compressed, or a named pipe"
        )
    given = _given(args)
    clashes = {
        "stream": ("mpi", "sample_weight", "patience", "tol", "checkpoint"),
        "mpi": ("sample_weight",),
        "dask": ("mpi", "stream"),
    }
    for name, others in clashes.items():
        for other in others:
            if {name, other} <= given:
                raise ValueError(f"{named(other)} does not go with --{name}")
    for name, needed in (("classes", "stream"), ("rows", "stream"), ("patience", "validation")):
        if name in given and needed not in given:
            raise ValueError(f"--{name} needs --{needed}")
    if args.rows is not None:
        check_integer("rows", args.rows)
    if _inputs(args).count("-") > 1:
        raise ValueError("standard input (-) can be read only once")
    check_csv(csv_of(args))
    init = load_model(args.init) if args.init else None
    check_arguments(_options(args, init))
    return init


def _inputs(args: Namespace) -> list[str]:
    return [path for path in (*args.files, args.validation, args.sample_weight) if path is not None]


def _check_paths(args: Namespace) -> None:
    """Refuse missing inputs and unwritable outputs before anything is read."""
    taken = [path for path in _inputs(args) if path != "-"]
    for path in taken:
        if not args.mpi:  # where the files may be on other machines
            os.stat(path)
    if args.stream and args.options.get("epochs", 1) > 1:
        for path in args.files:
            if not (can_reread(path) or os.path.isdir(path)):
                raise ValueError(f"--stream with several epochs cannot read {path} again")
    check_outputs([args.output, args.plot, args.options.get("checkpoint")], taken)
    if args.plot:
        plot.check_drawable(args.plot)


def _finish(args: Namespace, model: Model, ranks: int | None = None) -> None:
    if model.columns is not None and not args.quiet:
        report_columns(model)
    model.save(args.output)
    if not args.quiet:
        report_model(model, ranks)
        say(f"saved {args.output}")
    if args.plot:
        plot.draw_learning_curve(model, args.plot)
