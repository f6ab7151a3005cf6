"""Measure speed, quality or memory.

    python -m tools.measure NAME --help

Results are printed, and saved in results/NAME.json. A ratio above 1 is in our favour.
"""

import ast
import sys
import warnings
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from importlib import import_module
from pathlib import Path

from tools.support.arguments import add_common_arguments
from tools.support.report import Report
from tools.support.sets import load
from tools.support.timing import keep_to_cores

# Each file here is a measure. It has a docstring, `add_arguments(parser)`, and either
# `measure(data, args, report)`, which is called for each set, or `run(args, report)`.
MEASURES = {path.stem: path for path in sorted(Path(__file__).parent.glob("[!_]*.py"))}


def summary(path: Path) -> str:
    """Read without importing the file, as a measure may need packages that are not installed."""
    return (ast.get_docstring(ast.parse(path.read_text("utf-8"))) or "").splitlines()[0]


def main(arguments: list[str]) -> None:
    name = arguments[0] if arguments else "--help"
    if name not in MEASURES:
        print(__doc__, *(f"{n:14}{summary(path)}" for n, path in MEASURES.items()), sep="\n")
        raise SystemExit(None if name in ("-h", "--help") else f"\nthere is no measure {name!r}")
    module = import_module(f"tools.measure.{name}")
    parser = ArgumentParser(
        f"python -m tools.measure {name}",
        description=module.__doc__,
        formatter_class=RawDescriptionHelpFormatter,
    )
    add_common_arguments(parser)
    parser.add_argument("--cores", type=int, help="use no more than these")
    module.add_arguments(parser)
    args = parser.parse_args(arguments[1:])
    warnings.filterwarnings("ignore", ".*usable CPU")  # some measures ask for more on purpose
    if args.cores:
        keep_to_cores(args.cores)
    report = Report(name, args)
    if hasattr(module, "run"):
        module.run(args, report)
    else:
        for data in map(load, args.sets):
            module.measure(data, args, report)
    report.add_geometric_means()


if __name__ == "__main__":
    main(sys.argv[1:])
