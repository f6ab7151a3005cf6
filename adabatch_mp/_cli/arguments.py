"""The flags and the help. Nothing here may import NumPy."""

import argparse
import csv
import re
from collections.abc import Callable, Mapping
from dataclasses import Field, fields
from functools import partial, wraps
from typing import Any, NoReturn, get_args, get_origin

from .._method.losses import LOSSES
from .._method.options import OBJECTIVE, PLACEMENT, Request
from .messages import as_flag

FORMATS = "CSV, TSV, Parquet, JSON Lines, Vowpal Wabbit, fastText or svmlight"
CSV_FLAGS = ("separator", "encoding", "missing")
EXAMPLES = {
    "train": [
        "adabatch train clicks.csv --label click -o model.npz",
        "adabatch train clicks.vw --cross user,ad -o model.npz",
        "adabatch train train.svm -o model.npz",
        "adabatch train train.svm -o model.npz --l2 1e-5 --validation test.svm --patience 2",
        "zcat day*.gz | adabatch train - -o model.npz --stream --hash-bits 22",
    ],
    "predict": [
        "adabatch predict model.npz today.csv --probabilities --id user > scores.csv",
        "adabatch predict model.npz test.svm > labels.txt",
    ],
    "explain": ["adabatch explain model.npz today.csv --top 3 --id user"],
    "evaluate": ["adabatch evaluate model.npz test.csv --plot calibration.png"],
    "inspect": ["adabatch inspect model.npz --plot effects.png"],
    "export": [
        "adabatch export model.npz -o model.onnx",
        "adabatch export model.npz -o model.sql --dialect duckdb --table visits",
        "adabatch export model.npz -o model.txt --format liblinear",
    ],
    "demo": ["adabatch demo"],
}


class CommandParser(argparse.ArgumentParser):
    def __init__(self, *, examples: list[str], **settings: Any) -> None:
        super().__init__(
            epilog="\n  ".join(["examples:", *examples]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # or a new flag could break a script
            **settings,
        )
        self._negative_number_matcher = re.compile(r"-\.?\d")  # as in --classes -1,0,1

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"adabatch: error: {message}; see {self.prog} --help\n")


class ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print("adabatch-mp", version("adabatch-mp"))
        parser.exit()


def make_parser() -> CommandParser:
    parser = CommandParser(
        prog="adabatch",
        description="Train large sparse linear models from tables, text or svmlight files.",
        examples=[lines[0] for lines in EXAMPLES.values()],
    )
    parser.add_argument("--version", action=ShowVersion, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, **settings: Any) -> CommandParser:
        return commands.add_parser(
            name, help=summary, description=summary, examples=EXAMPLES[name], **settings
        )

    usage = "adabatch train FILE... -o MODEL [options]"
    _add_training(
        command(
            "train", "Fit a model and save it. Settings left out are chosen for you.", usage=usage
        )
    )
    predict = _add_scoring(command("predict", "Print a prediction for each row."))
    flag = predict.add_mutually_exclusive_group().add_argument
    flag(
        "--probabilities",
        action="store_true",
        help="of the larger label if there are two, else of each label in rising order",
    )
    flag("--margins", action="store_true", help="x.w + b, in the same columns")
    flag("--top", type=int, metavar="N", help="the N likeliest labels, each with its probability")
    _add_output(predict)
    explain = _add_scoring(command("explain", "Print the main reasons for each row's margin."))
    explain.add_argument("--top", type=int, default=3, metavar="N", help="reasons (default: 3)")
    _add_output(explain)
    evaluate = _add_scoring(command("evaluate", "Score a model on labelled rows."))
    flag = evaluate.add_argument
    flag("--json", action="store_true", help="print one JSON object")
    flag("--label", metavar="COLUMN", help="a table's labels (default: the column of training)")
    flag("--calibration", action="store_true", help="list predicted and observed, in ten bins")
    flag("--plot", metavar="IMAGE", help="draw those bins (.png, .svg, .pdf)")
    flag = command("inspect", "Show a model's columns and its strongest features.").add_argument
    flag("model", metavar="MODEL", help="a saved model")
    flag("--top", type=int, default=20, metavar="N", help="features to list (default: 20)")
    flag("--json", action="store_true", help="print one JSON object")
    flag("--plot", metavar="IMAGE", help="draw each column's effect (.png, .svg, .pdf)")
    flag = command("export", "Write a model as SQL, ONNX or for LIBLINEAR.").add_argument
    flag("model", metavar="MODEL", help="a saved model")
    flag("-o", "--output", metavar="FILE", required=True, help="where to write it")
    flag("--format", choices=("onnx", "sql", "liblinear"), help="default: by the name's ending")
    flag("--dialect", choices=("duckdb", "sqlite", "postgres"), help="SQL: the database")
    flag("--table", metavar="NAME", help="SQL: the table to score")
    flag("--sparse", action="store_true", help="ONNX: take indices and values, not dense rows")
    command("demo", "Train on a generated click log, and compare AdaBatch with mini-batches.")
    return parser


def _add_output(parser: CommandParser) -> None:
    flag = parser.add_argument
    flag("--csv", action="store_true", help="write CSV, with a header")
    flag(
        "--id", action="extend", type=names, metavar="A,B", help="copy these columns; implies --csv"
    )
    flag("--verbatim", action="store_true", help="in CSV, keep cells such as =1+1 unguarded")


def _add_scoring(parser: CommandParser) -> CommandParser:
    parser.add_argument("model", metavar="MODEL", help="a saved model")
    parser.add_argument("files", metavar="FILE", nargs="+", help="rows; - for standard input")
    _add_index_base(parser, "for a model that was not trained from a file")
    _add_csv(parser, "as given in training, or else recognised")
    return parser


def _add_csv(parser: CommandParser, default: str) -> None:
    flag = parser.add_argument_group(f"CSV files (default: {default})").add_argument
    flag("--separator", metavar="CHARACTER", help=r"what stands between cells; '\t' for a tab")
    flag("--encoding", metavar="NAME", help="the text's encoding, such as cp1251 or shift_jis")
    text = "the words for a missing value; '' for none but an empty cell; repeatable"
    flag("--missing", action="extend", type=names, metavar="A,B", help=text)


def csv_of(args: argparse.Namespace) -> dict[str, Any]:
    """The argument `csv` that the flags stand for."""
    given = {name: getattr(args, name) for name in CSV_FLAGS if getattr(args, name) is not None}
    if "missing" in given:
        given["missing"] = [word for word in given["missing"] if word]
    return given


def _add_index_base(parser: Any, remark: str) -> None:
    flag = parser.add_mutually_exclusive_group().add_argument
    for name, base in (("--zero-based", 0), ("--one-based", 1)):
        text = f"indices start at {base}" + f" ({remark})" * (base == 0)
        flag(name, dest="index_base", action="store_const", const=base, help=text)


class TrainOption(argparse.Action):
    """Gathers in `args.options` only the flags given, so that `train` alone has the defaults."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        value = self.const if self.nargs == 0 else values
        namespace.options = {**namespace.options, self.dest: value}


def _add_training(parser: CommandParser) -> None:
    parser.set_defaults(options={})
    flag = parser.add_argument
    flag("files", metavar="FILE", nargs="+", help=f"{FORMATS}; - for standard input")
    flag("-o", "--output", metavar="MODEL", required=True, help="where to save the model")
    flag("-q", "--quiet", action="store_true", help="print only warnings and errors")
    flag("--validation", metavar="FILE", help="rows to score after each epoch")
    flag("--plot", metavar="IMAGE", help="draw the learning curve (.png, .svg, .pdf)")
    flag("--init", metavar="MODEL", help="a model to go on from")

    flag = parser.add_argument_group("tables").add_argument
    flag("--label", metavar="COLUMN", help="the column to predict, by name or position from 1")
    flag("--weight", metavar="COLUMN", help="the column that has each row's weight")
    flag("--exposure", metavar="COLUMN", help="under a log link: what each label was taken over")
    flag("--time", metavar="COLUMN", help="the rows to be scored will be later in this column")
    text = "the rows to be scored will have other values in this column, which is no feature"
    flag("--groups", metavar="COLUMN", help=text)
    text = (
        "cross these columns; repeatable; none for no crosses, pairs to choose only crosses of two "
        "(default: chosen from the data)"
    )
    flag("--cross", action="append", type=names, metavar="A,B", help=text)
    text = "the prediction never falls (1), or never rises (-1), with this column; repeatable"
    flag("--monotone", action="append", type=column_sign, metavar="NAME=SIGN", help=text)
    text = (
        "read it as a category, number, text or date, or ignore it; date:%%d/%%m/%%Y or date:ms "
        "gives a date's spelling; repeatable"
    )
    flag("--column", action="append", type=column_kind, metavar="NAME=KIND", help=text)
    _add_csv(parser, "recognised")

    group = parser.add_argument_group("svmlight files")
    flag = group.add_argument
    flag("--hash-bits", type=int, metavar="N", help="hash the indices into 2**N features")
    flag("--multilabel", action="store_true", help="rows have labels such as 1,3")
    flag("--float64", action="store_true", help="train in double precision")
    flag("--sample-weight", metavar="FILE", help="a weight for each row, one a line")
    _add_index_base(group, "default: if an index 0 occurs")

    flag = parser.add_argument_group("large data").add_argument
    flag("--stream", action="store_true", help="hold only a few chunks of rows in memory")
    flag("--classes", type=labels, metavar="A,B,C", help="with --stream: all the labels")
    flag("--rows", type=int, metavar="N", help="with --stream: about how many rows there are")
    flag("--mpi", action="store_true", help="train across the ranks that mpiexec starts")
    flag("--dask", metavar="ADDRESS", help="train on a table with this Dask scheduler's workers")

    groups = {name: parser.add_argument_group(name) for name in ("objective", "method", "running")}
    objective = {*OBJECTIVE, *(loss.option for loss in LOSSES.values())}
    for option in fields(Request):
        usual = "running" if option.name in PLACEMENT else "method"
        _add_option(groups["objective" if option.name in objective else usual], option)
    flag = partial(groups["running"].add_argument, action=TrainOption)
    flag("--checkpoint", metavar="FILE", help="written after each epoch; a rerun resumes from it")
    flag("--progress", nargs=0, const=True, help="show the bar even when not on a terminal")


def _add_option(group: Any, option: Field[Any]) -> None:
    """The flag for one row of the table of options."""
    name, default, about = option.name, option.default, option.metadata["about"]
    flag = partial(group.add_argument, action=TrainOption, dest=name)
    if isinstance(default, bool):
        text = f"do not {about}" if default else about
        flag(as_flag(name, (not default,)), nargs=0, const=not default, help=text)
        return
    kind = (get_args(option.type) or [option.type])[0]
    read, metavar = _READERS[get_origin(kind) or kind]

    @wraps(read, updated=())  # argparse names the type in its errors
    def value(text: str) -> Any:
        return None if text == "none" and option.metadata["optional"] else read(text)

    if default is not None:
        about += ", none" * option.metadata["optional"] + f" (default: {default})"
    flag(as_flag(name, ()), type=value, metavar=metavar, help=about)


def names(text: str) -> list[str]:
    """Separated by commas. As in CSV, a name that holds a comma goes in double quotes."""
    return next(csv.reader([text.replace("\n", " ")], skipinitialspace=True)) or [""]


def column_kind(text: str) -> tuple[str, str]:
    """A name may hold an equals sign, and so may a date's spelling."""
    name, mark, spelling = text.partition("=date:")
    name, _, kind = (name, mark, f"date:{spelling}") if mark else text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"expected NAME=KIND, as in zip=category; got {text!r}")
    return name, kind


def column_sign(text: str) -> tuple[str, int]:
    name, _, sign = text.rpartition("=")
    if not name or sign not in ("1", "+1", "-1"):
        raise argparse.ArgumentTypeError(f"expected NAME=1 or NAME=-1; got {text!r}")
    return name, int(sign)


def _as_labels(texts: list[str]) -> list[Any]:
    """Numbers or truth values if all are, as a file's labels would be read. 007 is a name."""
    words = [text.strip() for text in texts]
    if {word.lower() for word in words} <= {"true", "false"}:
        return [word.lower() == "true" for word in words]
    try:
        return words if any(re.match(r"0\d", word) for word in words) else list(map(float, words))
    except ValueError:
        return words


def labels(text: str) -> list[Any]:
    return sorted(set(_as_labels(names(text))))


def class_weights(text: str) -> dict[Any, float] | str:
    if text == "balanced":
        return text
    try:
        classes, weights = zip(*(pair.rsplit("=", 1) for pair in names(text)), strict=True)
        return dict(zip(_as_labels(list(classes)), map(float, weights), strict=True))
    except ValueError:
        expected = "expected balanced, or pairs such as 1=5,-1=1"
        raise argparse.ArgumentTypeError(f"{expected}; got {text!r}") from None


# For each type of option: what reads it, and what stands for it in the help.
_READERS: dict[Any, tuple[Callable[[str], Any], str]] = {
    int: (int, "N"),
    float: (float, "X"),
    str: (str, "NAME"),
    Mapping: (class_weights, "WEIGHTS"),
}
