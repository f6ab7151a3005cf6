"""The test loss of one pass of `train_stream` in small chunks, over that of `train`.

Here a ratio below 1 is in our favour. The stream is not told how long it is.
"""

from argparse import ArgumentParser, Namespace
from functools import partial

from adabatch_mp import train, train_stream
from tools.support.arguments import add_sets
from tools.support.data import Data
from tools.support.report import Report
from tools.support.sets import TEXT_SETS
from tools.support.timing import timed


def add_arguments(parser: ArgumentParser) -> None:
    add_sets(parser, *TEXT_SETS)
    parser.add_argument("--chunk-rows", type=int, default=500)


def measure(data: Data, args: Namespace, report: Report) -> None:
    size = args.chunk_rows
    chunks = [(data.X[n : n + size], data.y[n : n + size]) for n in range(0, len(data.y), size)]
    seconds, streamed = timed(partial(train_stream, chunks, progress=False))
    in_memory = train(data.X, data.y, progress=False)
    losses = {"stream": data.test_loss(streamed), "in memory": data.test_loss(in_memory)}
    report.add(
        set=data.name,
        comparison="loss over that in memory",
        ratio=losses["stream"] / losses["in memory"],
        test_loss=losses,
        seconds=seconds,
    )
