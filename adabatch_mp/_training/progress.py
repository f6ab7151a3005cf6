"""The progress bar."""

import sys
import threading
import time
from contextlib import suppress
from typing import Any

PATIENCE = 1.0  # seconds before a training counts as long
UNWRITABLE = (AttributeError, OSError, ValueError)  # standard error is absent, broken or closed


class Progress:
    """Shown always, never, or (None) on a terminal or in a notebook once training proves long."""

    def __init__(self, wanted: bool | None) -> None:
        if not isinstance(wanted, bool | None):
            raise TypeError(f"progress must be True, False or None; got {wanted!r}")
        self.enabled = _is_watched() if wanted is None else wanted
        self.due = time.monotonic() + (PATIENCE if wanted is None else 0)
        self.total: int | None = None
        self.bar: Any = None

    def show(self, rows: float, loss: float | None = None) -> None:
        if not self.enabled or time.monotonic() < self.due:
            return
        try:
            self._draw(int(rows), loss)
        except UNWRITABLE:  # no reason to lose the model
            self.enabled = False

    def _draw(self, rows: int, loss: float | None) -> None:
        if self.bar is None:
            self.bar = _open_bar(self.total, rows)
        if loss is not None:
            self.bar.set_postfix_str(f"loss {loss:.4g}", refresh=False)
        self.bar.total = self.total and max(self.total, rows)
        self.bar.update(rows - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            with suppress(*UNWRITABLE):
                self.bar.close()
            self.bar = None


def _is_watched() -> bool:
    with suppress(*UNWRITABLE):
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    return False


def _open_bar(total: int | None, rows: int) -> Any:
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # no thread, which a later fork would have to worry about
        _lock = threading.RLock()  # and no semaphore

        def __del__(self) -> None:
            """Do nothing: `Progress` closes the bar, and old tqdm raises here if drawing failed."""

    return Bar(
        total=total, initial=rows, unit=" rows", unit_scale=True, desc="training", miniters=1
    )
