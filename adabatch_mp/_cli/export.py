"""`adabatch export`: a matrix model for ONNX Runtime or LIBLINEAR."""

from argparse import Namespace

from .._errors import warn
from .._model.archive import replacing
from .._model.model import Model, load_model
from .messages import say
from .paths import check_outputs


def run(args: Namespace) -> None:
    check_outputs([args.output], [args.model])
    model = load_model(args.model)
    if model.columns is not None:
        raise ValueError(
            f"{args.model} was trained on a table. Its weights belong to hashed bins, words and "
            "crosses, which neither ONNX nor LIBLINEAR can compute from a row. Score it with "
            "adabatch predict or Model.predict, or follow the encoding in docs/tables.rst"
        )
    is_onnx = args.format == "onnx" if args.format else args.output.lower().endswith(".onnx")
    if args.sparse and not is_onnx:
        raise ValueError("--sparse is for ONNX; LIBLINEAR's input is always sparse")
    usage = _write_onnx(model, args) if is_onnx else _write_liblinear(model, args)
    say(f"saved {args.output} {usage}")


def _write_onnx(model: Model, args: Namespace) -> str:
    from .._model.export.onnx import to_onnx

    with replacing(args.output) as file:
        file.write(to_onnx(model, sparse=args.sparse))
    usage = f"for ONNX: it takes {model.coef_.shape[-1]:,} columns of {model.coef_.dtype}"
    if model.hash_bits:
        warn("the columns are hashes: hash each index as docs/files.rst shows, before scoring")
    elif model.index_base is not None:
        usage += f", and column 0 is the files' index {model.index_base}"
    return usage


def _write_liblinear(model: Model, args: Namespace) -> str:
    from .._model.export.liblinear import first_index, to_liblinear

    with replacing(args.output) as file:
        file.writelines(to_liblinear(model))
    if model.index_base is None:
        return "for LIBLINEAR: its index 1 is the first column"
    if model.index_base < first_index(model):
        warn("the training files' indices start at 0 and LIBLINEAR's at 1: add 1 to each index")
        return "for LIBLINEAR"
    return "for LIBLINEAR, with the indices of the training files"
