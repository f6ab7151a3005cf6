"""The `adabatch` command. NumPy and SciPy load only once the arguments have been parsed."""

import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from .._errors import DivergenceError, WorkerError, speaking
from .arguments import make_parser
from .messages import COMMAND, say

EXPECTED = (ValueError, OSError, ImportError, MemoryError, DivergenceError, WorkerError)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    try:
        args = make_parser().parse_args(arguments)
        with warnings.catch_warnings(), speaking(COMMAND):
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda text, *_: say(f"adabatch: warning: {text}")
            import_module(f".{args.command}", __name__).run(args)
        if sys.stdout:
            sys.stdout.flush()
        return 0
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        return 128 + signal.SIGPIPE
    except EXPECTED as error:
        say(f"adabatch: error: {_describe(error)}")
        return 1
    finally:
        _drop_unwritable_output()


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(str(error).splitlines()) or type(error).__name__


def _drop_unwritable_output() -> None:
    """If output cannot be flushed, discard it. Python would otherwise print an error at exit."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            with suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
