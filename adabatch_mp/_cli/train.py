"""`adabatch train`: check the flags and paths, train on svmlight files or a table, save, report."""

import os
from argparse import Namespace
from functools import partial

from .._errors import named
from .._method.checks import check_integer
from .._method.options import check_arguments
from .._model.model import Model, load_model
from .._readers.dialect import check_csv
from . import plot
from .arguments import CSV_FLAGS, csv_of
from .inputs import Inputs, open_inputs
from .job import Job, options_of
from .messages import say
from .paths import check_outputs
from .reading import can_reread
from .report import report_model
from .svmlight_job import SvmlightJob

TABLE_FLAGS = ("label", "cross", "column", "weight", "exposure", *CSV_FLAGS)
SVMLIGHT_FLAGS = ("hash_bits", "multilabel", "index_base", "sample_weight", "float64")


def run(args: Namespace) -> None:
    if args.mpi:
        _run_with_mpi(args)
        return
    init = _check_flags(args)
    _check_paths(args)
    with open_inputs(args.files) as inputs:
        job = _job(args, init, inputs)
        model = job.train(inputs) if args.dask is None else job.train_with_dask(inputs)
    _finish(args, model)


def _run_with_mpi(args: Namespace) -> None:
    from .mpi import WORLD, check_standard_input, on_all_ranks

    def look() -> Inputs | None:
        """Only at a regular file, because the bytes of a pipe would be lost."""
        if WORLD.rank == 0:
            _check_paths(args)
            if can_reread(args.files[0]) or os.path.isdir(args.files[0]):
                with open_inputs(args.files) as inputs:
                    return inputs
        return None

    try:
        on_all_ranks(lambda: check_standard_input(_inputs(args)))
        init = on_all_ranks(partial(_check_flags, args))
        inputs = WORLD.bcast(on_all_ranks(look))
        model = on_all_ranks(partial(_job, args, init, inputs)).train_with_mpi()
    except Exception:
        if WORLD.rank == 0:
            raise
        return  # every rank has the error; the root reports it, and sets mpiexec's status
    if WORLD.rank == 0 and model is not None:
        _finish(args, model, WORLD.size)


def _job(args: Namespace, init: Model | None, inputs: Inputs | None) -> Job:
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
    if for_tables or (inputs and inputs.is_table and not for_svmlight):
        from .table_job import TableJob

        return TableJob(args, init)
    return SvmlightJob(args, init)


def _given(args: Namespace) -> set[str]:
    flags = {name for name, value in vars(args).items() if value is not None and value is not False}
    return flags | set(args.options)


def _check_flags(args: Namespace) -> Model | None:
    """Refuse what cannot work before anything is read, and return the model of --init."""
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
    check_arguments(options_of(args, init))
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
    model.save(args.output)
    if not args.quiet:
        report_model(model, ranks)
        say(f"saved {args.output}")
    if args.plot:
        plot.draw_learning_curve(model, args.plot)
