"""The compiled modules. `loops` is the build of kernels/loops.pxi that suits this CPU."""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from .system import instruction_sets

if TYPE_CHECKING:
    from . import portable as loops
else:
    _name = os.environ.get("ADABATCH_ISA") or instruction_sets()[-1]
    if _name not in instruction_sets():
        raise ImportError(f"ADABATCH_ISA is {_name!r}; this machine runs {instruction_sets()}")
    loops = import_module(f".{_name}", __name__)

__all__ = ["loops"]
