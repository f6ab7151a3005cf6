"""Measures of speed, memory, scaling and quality, one subcommand each.

    python tools/targets.py breakdown spam.train.svm --workers 12

The time to a target loss is in peers.py, and the speed of given epochs in throughput.py.
"""

import argparse
import warnings
from collections.abc import Callable

import targets_instructions
import targets_memory
import targets_parts
import targets_quality
import targets_speed
from common import Data, Report, add_common_arguments, keep_to_cores, load

from adabatch_mp._method.modes import MODES
from adabatch_mp._parallel.topology import usable_cpu_count

Measure = Callable[[Data, argparse.Namespace, Report], None]


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(dest="command", required=True)

    def command(measure: Measure, default_set: str, fit: bool = False) -> Callable[..., object]:
        """With `fit`, it takes the options of the fit that it measures."""
        summary = (measure.__doc__ or "").splitlines()[0]
        sub = commands.add_parser(measure.__name__, help=summary, description=measure.__doc__)
        sub.set_defaults(measure=measure)
        add_common_arguments(sub, [default_set])
        sub.add_argument("--cores", type=int, help="use no more than these")
        if fit:
            sub.add_argument("--mode", choices=MODES, default="adabatch")
            for name, kind in (("--epochs", int), ("--batch-size", int), ("--step-size", float)):
                sub.add_argument(name, type=kind, help="default: automatic")
        return sub.add_argument

    small, large, cpus = "generated:spam", "generated:url:0.27", usable_cpu_count()
    add = command(targets_speed.optimum, small)
    solvers = [name for name, mode in MODES.items() if mode.variance_reduced]
    add("--modes", nargs="+", choices=solvers, default=["adabatch_saga"])
    add("--peers", nargs="*", choices=targets_speed.SOLVERS, default=list(targets_speed.SOLVERS))
    add("--gap", type=float, default=1e-6)
    add("--most-epochs", type=int, default=100)
    add("--saga-in-float64", action="store_true", help="scikit-learn's, which stalls on many rows")
    add = command(targets_speed.file, large)
    add("--flags", default="", help="for us, as in --flags='--epochs 2'")
    add("--vw-flags", nargs="+", default=[""], help="each is a run, as in ' -l 2 --adaptive'")
    command(targets_speed.predict, small)
    command(targets_speed.rows, large, fit=True)("--workers", type=int)
    command(targets_speed.workers, small, fit=True)("--counts", nargs="+", type=int)
    command(targets_speed.neighbour, small, fit=True)("--workers", type=int, default=cpus)
    command(targets_memory.memory, large, fit=True)("--workers", type=int, default=cpus)
    command(targets_memory.stream, large)
    command(targets_parts.breakdown, small, fit=True)("--workers", type=int)
    for measure in (targets_parts.scaling, targets_instructions.instructions):
        command(measure, large, fit=True)("--counts", nargs="+", type=int, default=[2, 4, 12])
    add = command(targets_quality.tiny, small)
    add("--rows", type=int, default=50)
    add("--runs", type=int, default=20)
    add("--skip", type=int, default=0, help="runs of rows to pass over")
    return parser


def main() -> None:
    args = make_parser().parse_args()
    measure = vars(args).pop("measure")
    warnings.filterwarnings("ignore", ".*usable CPU")  # `scaling` asks for more on purpose
    if args.cores:
        keep_to_cores(args.cores)
    report = Report(args.command, args)
    for data in map(load, args.sets):
        measure(data.with_two_classes(), args, report)
    report.add_geometric_means()


if __name__ == "__main__":
    main()
