"""What the command tells its user, on standard error."""

import re
import sys
from contextlib import suppress

# The library's messages name arguments; the user of the command knows flags.
_FLAGS = {
    r"multilabel=True": "--multilabel",
    r"zero_based=False": "the indices are taken to start at 1",
    r"validation=\(X, y\)": "--validation FILE",
    r"pass validation and patience": "pass --validation and --patience",
    r"(classes|rows)=(?!\S)": r"--\1",
    r"or None to have it chosen": "or leave it out to have it chosen",
    r"use train(, which does)?(?!\w)": "leave out --stream",
    r"class_weight='balanced'": "--class-weight balanced",
    r"pass a dict": "pass pairs such as 1=5,-1=1",
    r"""(loss|mode|barrier|workers|schedule)=["']?(\w+)["']?""": r"--\1 \2",
    r"(hash|step|batch|class|sample|huber)_(bits|size|weight|delta)(?![\w/-]|\.\w)": r"--\1-\2",
}


def in_flags(message: str) -> str:
    for pattern, flag in _FLAGS.items():
        message = re.sub(rf"(?<!\S){pattern}", flag, message)
    return message


def say(line: str) -> None:
    """Nobody listening is no reason to lose a model."""
    if sys.stderr:
        with suppress(OSError):
            sys.stderr.write(line + "\n")


def label_text(label: object) -> str:
    """A label as a file has it: 1, not 1.0 or True."""
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    if isinstance(label, bool) or (isinstance(label, float) and label.is_integer()):
        return str(int(label))
    return str(label)
