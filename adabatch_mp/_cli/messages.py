"""What the command tells its user, on standard error."""

import shlex
import sys
from collections.abc import Mapping
from contextlib import suppress

from .._errors import Dialect, printable
from .._readers.labels import label_text

_SINGULAR = {"columns": "column", "crosses": "cross"}  # these flags are repeated


def as_flag(option: str, value: tuple[object, ...]) -> str:
    """An option of the library, with its value if there is one, as the command takes it."""
    name = _SINGULAR.get(option, option).removeprefix("fit_").replace("_", "-")
    match value:
        case (bool(zero),) if option == "zero_based":
            return "--zero-based" if zero else "--one-based"
        case () if option == "csv":
            return "--separator, --encoding or --missing"
        case (Mapping() as csv,) if option == "csv":
            return " ".join(_csv_flag(key, given) for key, given in csv.items())
        case () | (True,):
            return f"--{name}"
        case (False,):
            return f"--no-{name}"
        case (Mapping() as kinds,) if option == "columns":
            return " ".join(f"--{name} {shlex.quote(f'{k}={v}')}" for k, v in kinds.items())
        case (Mapping() as pairs,):
            return f"--{name} " + ",".join(f"{label_text(k)}={v:g}" for k, v in pairs.items())
    return f"--{name} {'none' if value[0] is None else value[0]}"


def _csv_flag(key: str, value: object) -> str:
    """Written so that it can be pasted into a shell."""
    items = value if isinstance(value, list | tuple) else [value]
    words = ["..." if item is ... else str(item) for item in items]
    if key == "missing":
        words = ['"' + w.replace('"', '""') + '"' if {*w} & {*',"'} else w for w in words]
    text = ",".join(words).replace("\t", r"\t")
    return f"--{key}{'=' if text.startswith('-') else ' '}{shlex.quote(text)}"


COMMAND = Dialect("command", as_flag)


def say(line: str) -> None:
    """A closed or broken standard error must not end the training."""
    if sys.stderr:
        with suppress(OSError):
            sys.stderr.write(printable(line) + "\n")
