"""Pickles of the first release name two private classes, in modules that have since moved.

Both were named tuples, and both load as plain tuples. New pickles name only public classes.
"""

import sys


class _PlainTuple(tuple):
    def __new__(cls, *fields: object) -> tuple:  # type: ignore[misc]
        return fields


ColumnMap = Pace = _PlainTuple


def register() -> None:
    for module in ("_io", "_io.columns", "_partial"):
        sys.modules[f"{__package__}.{module}"] = sys.modules[__name__]
