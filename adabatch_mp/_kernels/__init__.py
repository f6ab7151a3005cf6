"""The compiled modules. `loops` is the build of kernels/loops.pxi that suits this CPU."""

import os
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from .system import instruction_sets

# A universal2 build for macOS has no AVX2 module, even where the CPU could run one.
USABLE = [name for name in instruction_sets() if find_spec(f".{name}", __name__)]

if TYPE_CHECKING:
    from . import portable as loops
else:
    _name = os.environ.get("ADABATCH_ISA") or USABLE[-1]
    if _name not in USABLE:
        raise ImportError(f"ADABATCH_ISA is {_name!r}; this machine runs {USABLE}")
    loops = import_module(f".{_name}", __name__)

__all__ = ["loops"]
