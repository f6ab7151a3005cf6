"""`adabatch export`: a model for a database, ONNX Runtime or LIBLINEAR."""

from argparse import Namespace

from .._errors import warn
from .._model.export import format_of
from .._model.export.liblinear import first_index
from .._model.model import Model, contents_of, load_model
from .messages import say
from .paths import check_outputs


def run(args: Namespace) -> None:
    check_outputs([args.output], [args.model])
    model, format = load_model(args.model), format_of(args.output, args.format)
    model.export(args.output, format, dialect=args.dialect, table=args.table, sparse=args.sparse)
    if model.columns is not None:
        usage = (
            f"for {args.dialect}" if format == "sql" else "for ONNX: it takes each column by name"
        )
    else:
        usage = _usage_in_onnx(model) if format == "onnx" else _usage_in_liblinear(model)
    say(f"saved {args.output} {usage}")


def _usage_in_onnx(model: Model) -> str:
    usage = f"for ONNX: it takes {model.coef_.shape[-1]:,} columns of {model.coef_.dtype}"
    if model.hash_bits:
        warn("the columns are hashes: hash each index as docs/files.rst shows, before scoring")
    elif model.index_base is not None:
        usage += f", and column 0 is the files' index {model.index_base}"
    return usage


def _usage_in_liblinear(model: Model) -> str:
    if model.index_base is None:
        return "for LIBLINEAR: its index 1 is the first column"
    if model.index_base < first_index(contents_of(model)):
        warn("the training files' indices start at 0 and LIBLINEAR's at 1: add 1 to each index")
        return "for LIBLINEAR"
    return "for LIBLINEAR, with the indices of the training files"
